//! The names of the system calls that the platform layer makes.

use libc::{c_int, c_long};

/// The third argument of `madvise` is its advice, which decides what it costs.
pub fn name(number: usize, third_argument: usize) -> &'static str {
    match (number as c_long, third_argument as c_int) {
        (libc::SYS_madvise, libc::MADV_DONTNEED) => "madvise(DONTNEED)",
        (libc::SYS_madvise, libc::MADV_FREE) => "madvise(FREE)",
        (libc::SYS_madvise, libc::MADV_HUGEPAGE) => "madvise(HUGEPAGE)",
        (libc::SYS_madvise, libc::MADV_NOHUGEPAGE) => "madvise(NOHUGEPAGE)",
        (libc::SYS_madvise, _) => "madvise",
        #[cfg(target_pointer_width = "64")]
        (libc::SYS_mmap, _) => "mmap",
        (libc::SYS_munmap, _) => "munmap",
        (libc::SYS_mremap, _) => "mremap",
        (libc::SYS_mprotect, _) => "mprotect",
        (libc::SYS_mincore, _) => "mincore",
        (libc::SYS_futex, _) => "futex",
        (libc::SYS_openat | libc::SYS_read | libc::SYS_close, _) => "reading a file",
        _ => "another call",
    }
}
