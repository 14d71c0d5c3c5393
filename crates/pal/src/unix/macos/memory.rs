//! Virtual memory from `mmap`, on macOS.

use super::kernel::{advise, now_ms, protect, unmap};
use crate::unix::calls::{READ_WRITE, map_aligned, page_size};
use crate::unix::process::keeping_errno;
use crate::{Features, Platform};
use core::ptr::NonNull;

/// The operating system that the program runs on.
#[derive(Clone, Copy, Debug, Default)]
pub struct Os;

// SAFETY: anonymous private mappings are disjoint and zero, and `purge` makes a new one.
unsafe impl Platform for Os {
    const FEATURES: Features = Features::RESERVE.union(Features::LAZY_COMMIT);
    const NEW: Self = Self;

    #[inline]
    fn page_size(&self) -> usize {
        page_size()
    }

    fn reserve(&self, size: usize, align: usize) -> Option<NonNull<u8>> {
        map_aligned(size, align, 0)
    }

    unsafe fn release(&self, start: NonNull<u8>, size: usize) {
        // SAFETY: the caller gives the reservation up.
        unsafe { unmap(start, size) };
    }

    unsafe fn decommit(&self, start: NonNull<u8>, size: usize) -> bool {
        // SAFETY: the caller has no use for the contents.
        unsafe { !advise(start, size, libc::MADV_FREE) && self.purge(start, size) }
    }

    unsafe fn purge(&self, start: NonNull<u8>, size: usize) -> bool {
        // `MADV_DONTNEED` is only a hint here, and keeps the contents.
        let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        let start = start.as_ptr().cast();
        // SAFETY: the new pages replace only the caller's own, which hold nothing live.
        keeping_errno(|| unsafe { libc::mmap(start, size, READ_WRITE, flags, -1, 0) }) == start
    }

    unsafe fn guard(&self, start: NonNull<u8>, size: usize) -> bool {
        // SAFETY: the caller owns the pages and keeps nothing in them.
        unsafe { protect(start, size, libc::PROT_NONE) }
    }

    #[inline]
    fn now_ms(&self) -> u64 {
        now_ms()
    }

    fn entropy(&self) -> u64 {
        let mut bits = crate::platform::weak_entropy(self.now_ms());
        // SAFETY: the call writes at most the eight bytes of `bits`.
        keeping_errno(|| unsafe { libc::getentropy((&raw mut bits).cast(), 8) });
        bits
    }
}
