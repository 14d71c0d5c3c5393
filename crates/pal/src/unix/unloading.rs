//! Whether this code can be unloaded, and when it is, under glibc.

use core::ffi::{c_int, c_void};
use core::ptr;
use core::sync::atomic::{AtomicPtr, Ordering};

#[cfg(target_pointer_width = "32")]
use libc::Elf32_Phdr as Segment;
#[cfg(target_pointer_width = "64")]
use libc::Elf64_Phdr as Segment;

static ACTION: AtomicPtr<()> = AtomicPtr::new(ptr::null_mut());

/// Whether this code is known to be the program's own, which is never unloaded.
pub fn is_in_main_program() -> bool {
    // SAFETY: the kernel gives every program these two values, which describe its mapped headers.
    let segments = unsafe {
        let first =
            ptr::with_exposed_provenance::<Segment>(libc::getauxval(libc::AT_PHDR) as usize);
        core::slice::from_raw_parts(first, libc::getauxval(libc::AT_PHNUM) as usize)
    };
    let headers = segments.iter().find(|segment| segment.p_type == libc::PT_PHDR);
    let shift =
        headers.map_or(0, |own| segments.as_ptr().addr().wrapping_sub(own.p_vaddr as usize));
    let here = (&raw const ACTION).addr().wrapping_sub(shift);
    let holds_here = |segment: &Segment| {
        segment.p_type == libc::PT_LOAD
            && here.wrapping_sub(segment.p_vaddr as usize) < segment.p_memsz as usize
    };
    segments.iter().any(holds_here)
}

/// Has `action` run when `dlclose` unloads this library, after the library's other destructors. It
/// does not run when the process exits, nor on systems that cannot tell the two apart.
///
/// # Safety
///
/// `action` may count on no other thread running this library's code, and on nothing else.
pub unsafe fn on_unload(action: unsafe fn()) {
    // The loader runs the lowest priority last.
    #[used]
    #[unsafe(link_section = ".fini_array.00000")]
    static LAST_DESTRUCTOR: extern "C" fn() = last_destructor;

    ACTION.store(action as *mut (), Ordering::Relaxed);
}

extern "C" fn last_destructor() {
    let action = ACTION.load(Ordering::Relaxed);
    if !action.is_null() && is_called_by_dlclose() {
        // SAFETY: `on_unload` stored a function of this type. The code is about to be unmapped, so
        // no other thread can be running it.
        unsafe { core::mem::transmute::<*mut (), unsafe fn()>(action)() };
    }
}

/// The loader runs destructors alike for `dlclose` and for `exit`, during which other threads still
/// use the library. Only the call stack tells which it is. If that cannot be read, the answer is no.
fn is_called_by_dlclose() -> bool {
    // The unwinder that `std` links.
    unsafe extern "C" {
        fn _Unwind_Backtrace(
            visit: unsafe extern "C" fn(*mut c_void, *mut usize) -> c_int,
            caller: *mut usize,
        ) -> c_int;
        fn _Unwind_GetRegionStart(frame: *mut c_void) -> usize;
    }
    const GO_ON: c_int = 0;
    const STOP: c_int = 4;
    const DLCLOSE: *const () = libc::dlclose as *const ();
    const EXIT: *const () = libc::exit as *const ();

    /// Stops at the nearer of the two, for either can be called from within the other.
    unsafe extern "C" fn visit(frame: *mut c_void, caller: *mut usize) -> c_int {
        // SAFETY: the unwinder passes a live frame, and the pointer that it was given.
        unsafe {
            *caller = _Unwind_GetRegionStart(frame);
            if [DLCLOSE.addr(), EXIT.addr()].contains(&*caller) { STOP } else { GO_ON }
        }
    }

    let mut caller = 0;
    // SAFETY: `visit` only writes to `caller`, which outlives the call.
    unsafe { _Unwind_Backtrace(visit, &mut caller) };
    caller == DLCLOSE.addr()
}
