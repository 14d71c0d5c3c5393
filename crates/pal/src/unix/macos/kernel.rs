//! System calls, which on macOS only the C library may make.

use crate::unix::process::keeping_errno;
use core::ffi::c_int;
use core::ptr::{self, NonNull};

/// Maps anonymous memory where the kernel likes.
pub(in crate::unix) fn map(size: usize, protection: c_int, flags: c_int) -> Option<NonNull<u8>> {
    // SAFETY: a new anonymous mapping, at an address the kernel picks, disturbs nothing.
    let start =
        keeping_errno(|| unsafe { libc::mmap(ptr::null_mut(), size, protection, flags, -1, 0) });
    // Pagemaps keep addresses as integers.
    start.expose_provenance();
    NonNull::new(start.cast()).filter(|_| start != libc::MAP_FAILED)
}

/// # Safety
///
/// The pages must be the caller's, and never used again.
pub(in crate::unix) unsafe fn unmap(start: NonNull<u8>, size: usize) -> bool {
    // SAFETY: the caller gives the pages up.
    size == 0 || keeping_errno(|| unsafe { libc::munmap(start.as_ptr().cast(), size) == 0 })
}

/// # Safety
///
/// The pages must be the caller's, and hold nothing live if `advice` drops contents.
pub(in crate::unix) unsafe fn advise(start: NonNull<u8>, size: usize, advice: c_int) -> bool {
    // SAFETY: the caller owns the pages and accepts the advice's effect on them.
    keeping_errno(|| unsafe { libc::madvise(start.as_ptr().cast(), size, advice) == 0 })
}

/// # Safety
///
/// The pages must be the caller's, and not accessed against `protection`.
pub(in crate::unix) unsafe fn protect(start: NonNull<u8>, size: usize, protection: c_int) -> bool {
    // SAFETY: the caller owns the pages and keeps to the protection.
    keeping_errno(|| unsafe { libc::mprotect(start.as_ptr().cast(), size, protection) == 0 })
}

#[inline]
pub(super) fn now_ms() -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call only writes to `time`.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC_RAW_APPROX, &mut time) };
    crate::unix::calls::milliseconds(time)
}
