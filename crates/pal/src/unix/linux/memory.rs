//! Virtual memory from `mmap`, on Linux.

use super::kernel::{address, advise, call, mapped, protect, unmap};
use super::{clock, huge_pages, purge};
use crate::unix::calls::{READ_WRITE, map_aligned, map_trimmed, page_size};
use crate::{Features, Platform};
use core::ptr::NonNull;
use libc::{MAP_NORESERVE, PROT_NONE};

/// The operating system that the program runs on.
#[derive(Clone, Copy, Debug, Default)]
pub struct Os;

/// From this size the kernel's overcommit check sees a reservation, so an impossible request gets
/// null and not a later kill. Smaller ones skip it: they merge into mappings that could outgrow
/// memory, and a counted mapping of that size makes `fork` fail.
const CHECKED_SIZE: usize = 1 << 30;

// SAFETY: anonymous private mappings are disjoint and zero, and `purge` checks that they are again.
unsafe impl Platform for Os {
    const FEATURES: Features = Features::all();
    const NEW: Self = Self;

    #[inline]
    fn page_size(&self) -> usize {
        page_size()
    }

    fn reserve(&self, size: usize, align: usize) -> Option<NonNull<u8>> {
        huge_pages::read_setting_once();
        map_aligned(size, align, if size < CHECKED_SIZE { MAP_NORESERVE } else { 0 })
    }

    fn reserve_sparse(&self, size: usize, align: usize) -> Option<NonNull<u8>> {
        huge_pages::read_setting_once();
        // Accessible at once: Valgrind goes through a change of protection byte by byte.
        let start = map_trimmed(size, align, READ_WRITE, MAP_NORESERVE)?;
        // SAFETY: the mapping is new, and neither advice changes contents.
        unsafe {
            advise(start, size, libc::MADV_DONTDUMP);
            advise(start, size, libc::MADV_NOHUGEPAGE);
        }
        Some(start)
    }

    unsafe fn include_in_dumps(&self, start: NonNull<u8>, size: usize) {
        // SAFETY: the pages are the caller's, and the advice changes no contents.
        unsafe { advise(start, size, libc::MADV_DODUMP) };
    }

    unsafe fn release(&self, start: NonNull<u8>, size: usize) {
        // SAFETY: the caller gives the reservation up.
        unsafe {
            // Unmapping fails at the limit on mappings; the pages can still go back.
            if unmap(start, size) {
                purge::note_given_back();
            } else {
                self.purge(start, size);
            }
        }
    }

    unsafe fn decommit(&self, start: NonNull<u8>, size: usize) -> bool {
        // SAFETY: the caller has no use for the contents.
        unsafe { !purge::lazily(start, size) && self.purge(start, size) }
    }

    unsafe fn purge(&self, start: NonNull<u8>, size: usize) -> bool {
        // SAFETY: the caller has no use for the contents.
        unsafe { purge::now(start, size) }
    }

    unsafe fn release_part(&self, start: NonNull<u8>, size: usize) {
        // SAFETY: the caller gives the pages up, and Linux unmaps any of a mapping's.
        unsafe { self.release(start, size) };
    }

    unsafe fn remap(
        &self,
        start: NonNull<u8>,
        size: usize,
        new_size: usize,
        may_move: bool,
    ) -> Option<NonNull<u8>> {
        // The kernel never checks the growth of a mapping that began small, so a trial one stands in.
        if new_size >= CHECKED_SIZE && new_size > size {
            let trial = map_aligned(new_size - size, 1, 0)?;
            // SAFETY: the mapping is new, and nobody else knows it.
            unsafe { unmap(trial, new_size - size) };
        }
        let flags = if may_move { libc::MREMAP_MAYMOVE } else { 0 };
        // SAFETY: the caller owns the reservation; without `MREMAP_FIXED` no other is replaced.
        mapped(unsafe { call(libc::SYS_mremap, [address(start), size, new_size, flags as usize]) }?)
    }

    unsafe fn guard(&self, start: NonNull<u8>, size: usize) -> bool {
        // SAFETY: the caller owns the pages and keeps nothing in them.
        unsafe { protect(start, size, PROT_NONE) }
    }

    unsafe fn advise_huge(&self, start: NonNull<u8>, size: usize, huge: bool) -> bool {
        let advice = if huge { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE };
        // SAFETY: the caller owns the pages, and neither advice changes contents.
        unsafe { advise(start, size, advice) }
    }

    unsafe fn gather_huge(&self, start: NonNull<u8>, size: usize) -> bool {
        // SAFETY: the caller owns the pages.
        unsafe { huge_pages::gather(start, size) }
    }

    fn resident(&self, start: NonNull<u8>, size: usize) -> Option<usize> {
        let page = self.page_size();
        let mut states = [0u8; 512];
        // Room for the smallest pages, since QEMU answers in its host's whatever the guest's are.
        let step = states.len() * 4096;
        let mut pages = 0;
        for offset in (0..size).step_by(step) {
            let length = step.min(size - offset);
            let arguments = [start.addr().get() + offset, length, address(&mut states)];
            // SAFETY: `states` has a byte for each page of `length`; the span itself is not read.
            unsafe { call(libc::SYS_mincore, arguments) }?;
            pages += states[..length / page].iter().filter(|state| *state & 1 == 1).count();
        }
        Some(pages * page)
    }

    fn looks_written(&self, page: NonNull<u8>) -> bool {
        super::huge_pages::looks_written(page)
    }

    #[inline]
    fn now_ms(&self) -> u64 {
        clock::now_ms()
    }

    fn entropy(&self) -> u64 {
        let mut bits = crate::platform::weak_entropy(self.now_ms());
        let arguments = [address(&mut bits), size_of::<u64>(), libc::GRND_NONBLOCK as usize];
        // SAFETY: the kernel writes at most the eight bytes of `bits`.
        unsafe { call(libc::SYS_getrandom, arguments) };
        bits
    }
}
