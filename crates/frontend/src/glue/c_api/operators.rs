//! C++'s `new` and `delete`.
//!
//! The C++ runtime has its own, over `malloc`. Ours exist so that a program that names only `new`
//! still needs this library, and so that the fast path is one call away.
//!
//! A program may replace any of them, or `malloc`, and the standard says that the others then lead
//! to its replacement: `new[]` calls `new`, and so on. So an operator uses the heap directly only
//! once a survey has found nothing replaced. Until then, or otherwise, it does as the runtime's would.
//!
//! The `nothrow` forms stay the runtime's, since they have to catch what `new` throws.

use super::natural_align;
use crate::glue::access::Access;
use core::ffi::{CStr, c_char};
use core::mem::transmute;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicBool, AtomicPtr, Ordering::Relaxed};
use rangeforge_pal::{Image, fatal};

/// The address of a function, whose type the context tells.
type Function = *const ();

/// In the order in which `__export_operators!` lists them.
#[derive(Clone, Copy)]
#[repr(u8)]
pub enum Operator {
    New,
    NewArray,
    NewAligned,
    NewArrayAligned,
    Delete,
    DeleteArray,
    DeleteAligned,
    DeleteArrayAligned,
    DeleteSized,
    DeleteArraySized,
    DeleteSizedAligned,
    DeleteArraySizedAligned,
}

use Operator::*;

const OPERATORS: usize = DeleteArraySizedAligned as usize + 1;

impl Operator {
    /// The operator that this one calls by default, if it does not call the C library.
    fn simpler(self) -> Option<Self> {
        match self {
            New | NewAligned | Delete | DeleteAligned => None,
            NewArray => Some(New),
            NewArrayAligned => Some(NewAligned),
            DeleteArray | DeleteSized => Some(Delete),
            DeleteArrayAligned | DeleteSizedAligned => Some(DeleteAligned),
            DeleteArraySized => Some(DeleteArray),
            DeleteArraySizedAligned => Some(DeleteArrayAligned),
        }
    }
}

/// What the linker bound each name to. Only assembly can ask that, so `__export_operators!` has the table.
#[repr(C)]
pub struct Bindings {
    operators: [Binding; OPERATORS],
    malloc: unsafe extern "C" fn(usize) -> *mut u8,
    aligned_alloc: unsafe extern "C" fn(usize, usize) -> *mut u8,
    free: unsafe extern "C" fn(*mut u8),
    /// These two are missing in a program that started without a C++ runtime.
    get_new_handler: Option<unsafe extern "C" fn() -> Function>,
    throw_bad_alloc: Function,
}

#[repr(C)]
struct Binding {
    name: *const c_char,
    ours: Function,
    bound: Function,
}

static NOTHING_IS_REPLACED: AtomicBool = AtomicBool::new(false);
/// Each operator's replacement in a library that comes after this one, which ours would hide.
static HIDDEN: [AtomicPtr<()>; OPERATORS] = [const { AtomicPtr::new(ptr::null_mut()) }; OPERATORS];

/// What `new` has to do next. Calls that may throw are left to `__export_operators!`.
pub enum Step {
    Return(*mut u8),
    /// Return what this other `new` does with the same arguments.
    Forward(Function),
    /// Call the new-handler or the function that throws, and try again.
    Call(Function),
}

impl Bindings {
    /// Looks for replacements, once: at load, or at an earlier operator's call.
    #[inline]
    pub fn survey(&self) {
        static BEGUN: AtomicBool = AtomicBool::new(false);
        if !BEGUN.load(Relaxed) && !BEGUN.swap(true, Relaxed) {
            NOTHING_IS_REPLACED.store(!self.find_replacements(), Relaxed);
        }
    }

    #[cold]
    fn find_replacements(&self) -> bool {
        let is_runtime = |image: &Image| image.find(c"_ZSt15get_new_handlerv").is_some();
        let mut found = false;
        for (binding, hidden) in self.operators.iter().zip(&HIDDEN) {
            let next = binding.in_later_image(|image, function| (function, is_runtime(image)));
            if let Some((replacement, false)) = next {
                hidden.store(replacement.cast_mut(), Relaxed);
                found = true;
            }
            found |= binding.bound != binding.ours;
        }
        let c_functions = [self.malloc as usize, self.aligned_alloc as usize, self.free as usize];
        let ours = |image: &Image| image.contains(ptr::from_ref(self).addr());
        let has_all = |image: &Image| c_functions.iter().all(|&function| image.contains(function));
        found || Image::find_loaded(|image| ours(image).then(|| has_all(image))) != Some(true)
    }

    /// The function that has to serve a call of `operator`, unless that is the C library's.
    fn deputy(&self, operator: Operator) -> Option<(Operator, Function)> {
        self.survey();
        if NOTHING_IS_REPLACED.load(Relaxed) {
            return None;
        }
        match NonNull::new(HIDDEN[operator as usize].load(Relaxed)) {
            Some(replacement) => Some((operator, replacement.as_ptr().cast_const())),
            None => operator.simpler().map(|other| (other, self.operators[other as usize].bound)),
        }
    }

    /// One try of a `new`, after its fast path has declined.
    pub fn step(&self, operator: Operator, size: usize, align: Option<usize>) -> Step {
        if let Some((_, function)) = self.deputy(operator) {
            return Step::Forward(function);
        }
        // Another `malloc` may refuse a size of zero, or one that is no multiple of the alignment.
        let size = size.max(1);
        // SAFETY: both functions answer any arguments with an object or null.
        let object = unsafe {
            match align {
                None => (self.malloc)(size),
                Some(align) => (self.aligned_alloc)(
                    align,
                    size.checked_next_multiple_of(align).unwrap_or(usize::MAX),
                ),
            }
        };
        if object.is_null() { self.after_refusal(operator) } else { Step::Return(object) }
    }

    #[cold]
    fn after_refusal(&self, operator: Operator) -> Step {
        if self.throw_bad_alloc.is_null() {
            // A C program has opened a C++ library, whose runtime's `new` will try again and throw.
            return match self.operators[operator as usize].in_later_image(|_, function| function) {
                Some(function) => Step::Forward(function),
                None => {
                    fatal(format_args!("`new` has no memory, and no C++ runtime to throw with"))
                }
            };
        }
        // SAFETY: `std::get_new_handler` has no preconditions.
        let handler = self.get_new_handler.map_or(ptr::null(), |get| unsafe { get() });
        Step::Call(if handler.is_null() { self.throw_bad_alloc } else { handler })
    }
}

impl Binding {
    /// Reads the first definition of the operator that was loaded after ours.
    fn in_later_image<R>(&self, read: impl Fn(&Image, Function) -> R) -> Option<R> {
        // SAFETY: the table's names end in a nul.
        let name = unsafe { CStr::from_ptr(self.name) };
        let mut is_later = false;
        Image::find_loaded(|image| {
            let function = if is_later { image.find(name) } else { None };
            is_later |= image.contains(self.ours.addr());
            function.map(|function| read(image, function))
        })
    }
}

#[inline(always)]
pub unsafe fn new_fast(
    heap: impl Access,
    size: usize,
    align: Option<usize>,
) -> Option<NonNull<u8>> {
    let align = natural_align(heap, size).max(align.unwrap_or(1));
    // SAFETY: C++ passes only alignments that are powers of two.
    NOTHING_IS_REPLACED.load(Relaxed).then(|| unsafe { heap.alloc_fast(size, align) })?
}

/// The heap is not told the size. Programs pass wrong ones, and glibc forgives that.
#[inline(always)]
pub unsafe fn delete(
    heap: impl Access,
    object: *mut u8,
    [size, align]: [usize; 2],
    operator: Operator,
    bindings: &Bindings,
) {
    // SAFETY: the caller gives up null or an object from the matching `new`.
    unsafe {
        if NOTHING_IS_REPLACED.load(Relaxed) {
            heap.free(object);
        } else {
            pass_delete_on(object, size, align, operator, bindings);
        }
    }
}

/// `extern "C"` cannot unwind, which lets `delete` end in a jump to it.
#[cold]
#[inline(never)]
unsafe extern "C" fn pass_delete_on(
    object: *mut u8,
    size: usize,
    align: usize,
    operator: Operator,
    bindings: &Bindings,
) {
    type Plain = unsafe extern "C" fn(*mut u8);
    type WithOne = unsafe extern "C" fn(*mut u8, usize);
    type WithTwo = unsafe extern "C" fn(*mut u8, usize, usize);
    // SAFETY: each function is called with its operator's parameters, as the program would have.
    unsafe {
        let Some((deputy, function)) = bindings.deputy(operator) else {
            return (bindings.free)(object);
        };
        match deputy {
            DeleteSizedAligned | DeleteArraySizedAligned => {
                transmute::<Function, WithTwo>(function)(object, size, align)
            }
            DeleteSized | DeleteArraySized => {
                transmute::<Function, WithOne>(function)(object, size)
            }
            DeleteAligned | DeleteArrayAligned => {
                transmute::<Function, WithOne>(function)(object, align)
            }
            _ => transmute::<Function, Plain>(function)(object),
        }
    }
}

/// Defines the operators over the access `RANGEFORGE`, and the table `RANGEFORGE_BINDINGS`.
#[doc(hidden)]
#[macro_export]
macro_rules! __export_operators {
    () => {
        $crate::__export_operators! {
            new {
                New: _Znwm(size) = None;
                NewArray: _Znam(size) = None;
                NewAligned: _ZnwmSt11align_val_t(size, align) = Some(align);
                NewArrayAligned: _ZnamSt11align_val_t(size, align) = Some(align);
            }
            delete {
                Delete: _ZdlPv() = [0, 0];
                DeleteArray: _ZdaPv() = [0, 0];
                DeleteAligned: _ZdlPvSt11align_val_t(align) = [0, align];
                DeleteArrayAligned: _ZdaPvSt11align_val_t(align) = [0, align];
                DeleteSized: _ZdlPvm(size) = [size, 0];
                DeleteArraySized: _ZdaPvm(size) = [size, 0];
                DeleteSizedAligned: _ZdlPvmSt11align_val_t(size, align) = [size, align];
                DeleteArraySizedAligned: _ZdaPvmSt11align_val_t(size, align) = [size, align];
            }
        }
        // With `panic = "abort"`, Rust ends the process when a "C-unwind" call throws. It puts no
        // such trap around a "C" call, and our frames have unwind tables and nothing to drop.
        #[cfg(panic = "unwind")]
        $crate::__export_operators!(slow "C-unwind");
        #[cfg(not(panic = "unwind"))]
        $crate::__export_operators!(slow "C");
    };

    (
        new { $($new:ident: $new_name:ident($size:ident $(, $align:ident)?) = $alignment:expr;)* }
        delete { $($delete:ident: $delete_name:ident($($argument:ident),*) = $layout:expr;)* }
    ) => {
        $($crate::__export_weak! {
            "C-unwind" fn $new_name($size: usize $(, $align: usize)?) -> *mut u8 {
                use $crate::__private::c_api::operators::{Operator, new_fast};
                match new_fast(RANGEFORGE, $size, $alignment) {
                    Some(object) => object.as_ptr(),
                    None => rangeforge_new_slow($size, $alignment, Operator::$new),
                }
            }
        })*
        $($crate::__export_weak! {
            "C" fn $delete_name(object: *mut u8 $(, $argument: usize)*) -> () {
                use $crate::__private::c_api::operators::{Operator, delete};
                delete(RANGEFORGE, object, $layout, Operator::$delete, &RANGEFORGE_BINDINGS)
            }
        })*
        $crate::__export_operators!(table $($new_name)* $($delete_name)*);
    };

    (slow $abi:literal) => {
        #[cold]
        #[inline(never)]
        unsafe fn rangeforge_new_slow(
            size: usize,
            align: Option<usize>,
            operator: $crate::__private::c_api::operators::Operator,
        ) -> *mut u8 {
            use ::core::mem::transmute;
            use $crate::__private::c_api::operators::Step;
            type Handler = unsafe extern $abi fn();
            type New = unsafe extern $abi fn(usize) -> *mut u8;
            type NewAligned = unsafe extern $abi fn(usize, usize) -> *mut u8;
            loop {
                // SAFETY: the table never changes, and each step says what type its function has.
                unsafe {
                    match (RANGEFORGE_BINDINGS.step(operator, size, align), align) {
                        (Step::Return(object), _) => return object,
                        (Step::Call(handler), _) => transmute::<*const (), Handler>(handler)(),
                        (Step::Forward(new), None) => return transmute::<*const (), New>(new)(size),
                        (Step::Forward(new), Some(align)) => {
                            return transmute::<*const (), NewAligned>(new)(size, align);
                        }
                    }
                }
            }
        }
    };

    (table $($name:ident)*) => {
        unsafe extern "C" {
            #[link_name = "rangeforge_bindings"]
            static RANGEFORGE_BINDINGS: $crate::__private::c_api::operators::Bindings;
        }

        /// Never called: a naked function is assembly that may stand inside a block.
        #[unsafe(naked)]
        extern "C" fn rangeforge_define_bindings() {
            ::core::arch::naked_asm!(
                ".pushsection .data.rel.ro.rangeforge_bindings,\"aw\",%progbits",
                ".balign 8",
                ".globl rangeforge_bindings",
                ".hidden rangeforge_bindings",
                "rangeforge_bindings:",
                $(concat!(".quad .Lname", stringify!($name), ", {}, ", stringify!($name)),)*
                ".quad malloc, aligned_alloc, free",
                // Weak, so that a C program needs no C++ runtime.
                ".weak _ZSt15get_new_handlerv, _ZSt17__throw_bad_allocv",
                ".quad _ZSt15get_new_handlerv, _ZSt17__throw_bad_allocv",
                // A weak name takes nothing from a static runtime. This one takes the file that has
                // `__throw_bad_alloc` too, and is no error in a C program because nothing uses it.
                ".globl _ZSt16__throw_bad_castv",
                $(concat!(".Lname", stringify!($name), ": .asciz \"", stringify!($name), "\""),)*
                ".popsection",
                "ret",
                $(sym $name,)*
            )
        }

        #[used]
        static RANGEFORGE_DEFINE_BINDINGS: extern "C" fn() = rangeforge_define_bindings;
    };
}
