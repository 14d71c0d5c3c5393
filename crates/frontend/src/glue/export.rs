//! The macro that gives a heap the names of the C library's functions.

/// Exports a [`GlobalHeap`](crate::GlobalHeap) as `malloc`, `free` and the rest of glibc's
/// replaceable functions. In a `cdylib`, this one line makes a library for `LD_PRELOAD`.
///
/// ```no_run
/// # use rangeforge_ranges::*;
/// # type Spans = chain![PalRange, PagemapRegister, BestFit, Commit, GlobalLock, SmallBuddy];
/// # rangeforge_frontend::global_allocator! { struct Mine: rangeforge_frontend::MessagePassing<Spans>; }
/// rangeforge_frontend::export_malloc!(Mine);
/// ```
///
/// It uses static thread-local storage, so the library must be preloaded or linked, not opened with
/// `dlopen`. With `RANGEFORGE_STATS=1` it prints its report at exit, and with `RANGEFORGE_PURGER=1`
/// it starts a purger thread.
#[macro_export]
macro_rules! export_malloc {
    ($heap:ty) => {
        const _: () = {
            $crate::__private::pal::static_thread_slot!(struct RangeforgeSlot);
            $crate::__seat!(RangeforgeSlot, $heap, true);

            $crate::__export! {
                malloc(size: usize) -> *mut u8;
                calloc(count: usize, size: usize) -> *mut u8;
                realloc(object: *mut u8, size: usize) -> *mut u8;
                reallocarray(object: *mut u8, count: usize, size: usize) -> *mut u8;
                free(object: *mut u8) -> ();
                free_sized(object: *mut u8, size: usize) -> ();
                free_aligned_sized(object: *mut u8, align: usize, size: usize) -> ();
                posix_memalign(result: *mut *mut u8, align: usize, size: usize) -> ::core::ffi::c_int;
                aligned_alloc(align: usize, size: usize) -> *mut u8;
                memalign(align: usize, size: usize) -> *mut u8;
                valloc(size: usize) -> *mut u8;
                pvalloc(size: usize) -> *mut u8;
                malloc_usable_size(object: *mut u8) -> usize;
                malloc_trim(pad: usize) -> ::core::ffi::c_int;
                mallinfo2() -> $crate::__private::c_api::Mallinfo2;
            }

            #[used]
            #[unsafe(link_section = ".init_array")]
            static AT_LOAD: extern "C" fn() = $crate::__private::c_api::at_load::<RangeforgeSlot>;
            #[used]
            #[unsafe(link_section = ".fini_array")]
            static AT_EXIT: extern "C" fn() = $crate::__private::c_api::at_exit::<RangeforgeSlot>;
        };
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! __export {
    ($($name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        #[unsafe(no_mangle)]
        #[allow(unused_unsafe, clippy::unused_unit)]
        unsafe extern "C" fn $name($($argument: $type),*) -> $result {
            // SAFETY: C's rules for the function are what the callee asks.
            unsafe { $crate::__private::c_api::$name(RANGEFORGE, $($argument),*) }
        }
    )*};
}
