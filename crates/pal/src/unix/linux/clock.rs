//! The time, from the code that the kernel maps into each process (the vDSO).
//!
//! The C library's `clock_gettime` calls the same code, but a program may have wrapped it.

use super::elf::Image;
use super::kernel::{address, call};
use crate::unix::calls::milliseconds;
use crate::unix::process::keeping_errno;
use core::ffi::{CStr, c_int};
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use libc::{clockid_t, timespec};

type Reader = unsafe extern "C" fn(clockid_t, *mut timespec) -> c_int;

/// Always a [`Reader`].
static READER: AtomicPtr<()> = AtomicPtr::new(choose_and_read as *mut ());

#[inline]
pub(super) fn now_ms() -> u64 {
    // SAFETY: all zero is a valid `timespec`, and the static holds a reader, which only writes to it.
    milliseconds(unsafe {
        let read = core::mem::transmute::<*mut (), Reader>(READER.load(Relaxed));
        let mut time = core::mem::zeroed();
        read(libc::CLOCK_MONOTONIC_COARSE, &mut time);
        time
    })
}

unsafe extern "C" fn choose_and_read(clock: clockid_t, time: *mut timespec) -> c_int {
    let read = match VDSO_NAME {
        Some(name) => in_vdso(name).unwrap_or(by_system_call),
        None => libc::clock_gettime,
    };
    READER.store(read as *mut (), Relaxed);
    // SAFETY: the caller passes a place for the time.
    unsafe { read(clock, time) }
}

/// On other processors, the kernel's `timespec` need not be the C library's.
const VDSO_NAME: Option<&CStr> = if cfg!(not(target_pointer_width = "64")) {
    None
} else if cfg!(target_arch = "x86_64") {
    Some(c"__vdso_clock_gettime")
} else if cfg!(target_arch = "aarch64") {
    Some(c"__kernel_clock_gettime")
} else {
    None
};

fn in_vdso(name: &CStr) -> Option<Reader> {
    // SAFETY: the entry is zero or the address of the vDSO, which stays mapped. There, either name
    // is that of a `Reader`.
    unsafe {
        let start = keeping_errno(|| libc::getauxval(libc::AT_SYSINFO_EHDR));
        let function = Image::at(start as usize)?.find(name)?;
        Some(core::mem::transmute::<*const (), Reader>(function))
    }
}

/// For Valgrind and emulators, which offer no vDSO.
unsafe extern "C" fn by_system_call(clock: clockid_t, time: *mut timespec) -> c_int {
    // SAFETY: the caller passes a place for the time.
    let result = unsafe { call(libc::SYS_clock_gettime, [clock as usize, address(&mut *time)]) };
    result.map_or(-1, |_| 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_reader_agrees_with_the_c_library() {
        let ask = |read: Reader| {
            // SAFETY: all zero is a valid `timespec`, and a reader only writes to it.
            milliseconds(unsafe {
                let mut time = core::mem::zeroed();
                assert_eq!(read(libc::CLOCK_MONOTONIC_COARSE, &mut time), 0);
                time
            })
        };
        let Some(name) = VDSO_NAME else { return };
        // SAFETY: `getauxval` has no preconditions.
        let has_vdso = unsafe { libc::getauxval(libc::AT_SYSINFO_EHDR) } != 0;
        assert_eq!(in_vdso(name).is_some(), has_vdso);
        assert!(in_vdso(c"no_such_function").is_none());
        for read in in_vdso(name).into_iter().chain([by_system_call as Reader]) {
            assert!(
                [ask(libc::clock_gettime), ask(read), now_ms(), ask(libc::clock_gettime)]
                    .is_sorted()
            );
        }
    }
}
