//! System calls that go past the C library.
//!
//! A program may wrap any of that library's functions and allocate in the wrapper, as tracers do.
//! Called under an allocator's lock, such a wrapper would wait for ever. These calls also leave
//! `errno` alone, and are no cancellation points.

use core::ffi::{c_int, c_long};
use core::ptr::{self, NonNull};

/// Makes a system call, and returns its result unless it failed.
///
/// # Safety
///
/// The call and its arguments must be sound, by its manual page.
#[inline]
pub(super) unsafe fn call<const N: usize>(number: c_long, arguments: [usize; N]) -> Option<usize> {
    /// The kernel returns an error as its negated code, which is at most this.
    const MAX_ERRNO: usize = 4095;
    let mut all = [0; 6];
    all[..N].copy_from_slice(&arguments);
    #[cfg(rangeforge_watch_locks)]
    crate::watched::rangeforge_watch_call(number as usize, all[2]);
    // SAFETY: the caller vouches for the call, and the kernel ignores spare arguments.
    let result = unsafe { enter(number, all) };
    #[cfg(rangeforge_watch_locks)]
    crate::watched::rangeforge_watch_end();
    (result < MAX_ERRNO.wrapping_neg()).then_some(result)
}

/// Makes a system call, and says whether it failed with this error.
///
/// # Safety
///
/// As for [`call`].
pub(super) unsafe fn fails_with(error: c_int, number: c_long, arguments: [usize; 6]) -> bool {
    // SAFETY: the caller vouches for the call.
    unsafe { enter(number, arguments) == (error as usize).wrapping_neg() }
}

cfg_if::cfg_if! {
    if #[cfg(all(target_arch = "x86_64", target_pointer_width = "64"))] {
        #[inline]
        unsafe fn enter(number: c_long, [a, b, c, d, e, f]: [usize; 6]) -> usize {
            let result;
            // SAFETY: the caller vouches for the call, which changes only the registers named.
            unsafe {
                core::arch::asm!(
                    "syscall",
                    inlateout("rax") number as usize => result,
                    in("rdi") a, in("rsi") b, in("rdx") c, in("r10") d, in("r8") e, in("r9") f,
                    lateout("rcx") _, lateout("r11") _,
                    options(nostack, preserves_flags),
                );
            }
            result
        }
    } else if #[cfg(all(target_arch = "aarch64", target_pointer_width = "64"))] {
        #[inline]
        unsafe fn enter(number: c_long, [a, b, c, d, e, f]: [usize; 6]) -> usize {
            let result;
            // SAFETY: the caller vouches for the call, which changes only the register named.
            unsafe {
                core::arch::asm!(
                    "svc 0",
                    in("x8") number,
                    inlateout("x0") a => result,
                    in("x1") b, in("x2") c, in("x3") d, in("x4") e, in("x5") f,
                    options(nostack, preserves_flags),
                );
            }
            result
        }
    } else {
        /// No heap replaces `malloc` on other processors, so there a wrapper in C cannot enter one.
        unsafe fn enter(number: c_long, [a, b, c, d, e, f]: [usize; 6]) -> usize {
            // SAFETY: the caller vouches for the call.
            crate::unix::process::keeping_errno(|| unsafe {
                match libc::syscall(number, a, b, c, d, e, f) {
                    -1 => (*libc::__errno_location() as usize).wrapping_neg(),
                    result => result as usize,
                }
            })
        }
    }
}

/// Maps anonymous memory where the kernel likes.
pub(in crate::unix) fn map(size: usize, protection: c_int, flags: c_int) -> Option<NonNull<u8>> {
    cfg_if::cfg_if! {
        if #[cfg(all(any(target_arch = "x86_64", target_arch = "aarch64"), target_pointer_width = "64"))] {
            let no_file = usize::MAX;
            let arguments = [0, size, protection as usize, flags as usize, no_file, 0];
            // SAFETY: a new anonymous mapping, at an address the kernel picks, disturbs nothing.
            mapped(unsafe { call(libc::SYS_mmap, arguments) }?)
        } else {
            // The call's name and arguments differ between the other processors.
            // SAFETY: a new anonymous mapping, at an address the kernel picks, disturbs nothing.
            let start = crate::unix::process::keeping_errno(|| unsafe {
                libc::mmap(ptr::null_mut(), size, protection, flags, -1, 0)
            });
            mapped(start.expose_provenance()).filter(|_| start != libc::MAP_FAILED)
        }
    }
}

/// A pointer to a mapping that the kernel has just made.
pub(super) fn mapped(address: usize) -> Option<NonNull<u8>> {
    NonNull::new(ptr::with_exposed_provenance_mut(address))
}

/// # Safety
///
/// The pages must be the caller's, and never used again.
pub(in crate::unix) unsafe fn unmap(start: NonNull<u8>, size: usize) -> bool {
    // SAFETY: the caller gives the pages up.
    size == 0 || unsafe { call(libc::SYS_munmap, [address(start), size]) }.is_some()
}

/// # Safety
///
/// The pages must be the caller's, and hold nothing live if `advice` drops contents.
pub(in crate::unix) unsafe fn advise(start: NonNull<u8>, size: usize, advice: c_int) -> bool {
    // SAFETY: the caller owns the pages and accepts the advice's effect on them.
    unsafe { call(libc::SYS_madvise, [address(start), size, advice as usize]) }.is_some()
}

/// # Safety
///
/// The pages must be the caller's, and not accessed against `protection`.
pub(in crate::unix) unsafe fn protect(start: NonNull<u8>, size: usize, protection: c_int) -> bool {
    // SAFETY: the caller owns the pages and keeps to the protection.
    unsafe { call(libc::SYS_mprotect, [address(start), size, protection as usize]) }.is_some()
}

/// An argument through which the kernel may read and write.
#[inline]
pub(super) fn address<T>(pointer: impl Into<NonNull<T>>) -> usize {
    pointer.into().expose_provenance().get()
}
