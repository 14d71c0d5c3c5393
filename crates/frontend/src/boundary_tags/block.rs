//! The tags around a block.
//!
//! A slab of blocks is a word of padding, blocks end to end, and a header of size zero. A free block
//! repeats its size in its last word, where the block after it can find it.

use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use rangeforge_ranges::Span;

pub(super) const HEADER: usize = 8;
/// What blocks' sizes and objects' addresses are multiples of.
pub(super) const GRANULE: usize = 16;

const FREE: usize = 1;
const AFTER_FREE: usize = 2;
/// The system has the pages in this free block's hollow, so a trim can pass it by.
const PURGED: usize = 4;

/// The size of the block for an object.
#[inline(always)]
pub(super) const fn footprint(size: usize) -> usize {
    (size + HEADER + GRANULE - 1) & !(GRANULE - 1)
}

/// The address of a header. Only the holder of the heap's lock writes tags, but an object's owner
/// reads its size without it, so they are atomic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Block(usize);

impl Block {
    /// # Safety
    ///
    /// The address must be that of a header in a slab, and stay so while the result is used.
    #[inline(always)]
    pub unsafe fn at(header: usize) -> Self {
        Self(header)
    }

    /// # Safety
    ///
    /// The object must be a live one in a slab of blocks.
    #[inline(always)]
    pub unsafe fn of(object: usize) -> Self {
        Self(object - HEADER)
    }

    #[inline(always)]
    pub fn address(self) -> usize {
        self.0
    }

    #[inline(always)]
    pub fn object(self) -> NonNull<u8> {
        Span::at(self.0 + HEADER, 0).start
    }

    #[inline(always)]
    fn word(&self, offset: isize) -> &AtomicUsize {
        // SAFETY: callers name the header, a word of a free block or the footer before the header,
        // all of which are aligned, in the slab, and no part of an object.
        unsafe { &*ptr::with_exposed_provenance(self.0.wrapping_add_signed(offset)) }
    }

    #[inline(always)]
    fn header(self) -> usize {
        self.word(0).load(Relaxed)
    }

    /// Zero for the header that ends a slab.
    #[inline(always)]
    pub fn size(self) -> usize {
        self.header() & !(GRANULE - 1)
    }

    #[inline(always)]
    pub fn usable(self) -> usize {
        self.size() - HEADER
    }

    #[inline(always)]
    pub fn is_free(self) -> bool {
        self.header() & FREE != 0
    }

    #[inline(always)]
    pub fn is_purged(self) -> bool {
        self.header() & PURGED != 0
    }

    /// Marks a free block, until it is next tagged.
    #[inline(always)]
    pub fn set_purged(self) {
        self.word(0).store(self.header() | PURGED, Relaxed);
    }

    #[inline(always)]
    pub fn next(self) -> Self {
        Self(self.0 + self.size())
    }

    #[inline(always)]
    pub fn free_predecessor(self) -> Option<Self> {
        (self.header() & AFTER_FREE != 0).then(|| Self(self.0 - self.word(-8).load(Relaxed)))
    }

    /// Makes this the end of a slab.
    pub fn set_end(self) {
        self.word(0).store(0, Relaxed);
    }

    /// Makes the block in use. What follows is the caller's to tag.
    #[inline(always)]
    pub fn set_used(self, size: usize) {
        self.word(0).store(size | (self.header() & AFTER_FREE), Relaxed);
    }

    /// Makes the block free, between two that are not.
    #[inline(always)]
    pub fn set_free(self, size: usize) {
        self.word(0).store(size | FREE, Relaxed);
        let next = Self(self.0 + size);
        next.word(-8).store(size, Relaxed);
        next.set_after_free(true);
    }

    #[inline(always)]
    pub fn set_after_free(self, after_free: bool) {
        let flag = if after_free { AFTER_FREE } else { 0 };
        self.word(0).store((self.header() & !AFTER_FREE) | flag, Relaxed);
    }

    /// One of the first two words in a free block that has room for them.
    #[inline(always)]
    pub fn link(self, index: usize) -> usize {
        self.word(8 + 8 * index as isize).load(Relaxed)
    }

    #[inline(always)]
    pub fn set_link(self, index: usize, value: usize) {
        self.word(8 + 8 * index as isize).store(value, Relaxed);
    }

    /// The part of a free block that holds neither tags nor links.
    pub fn hollow(self) -> Span {
        Span::at(self.0 + 4 * HEADER, self.size().saturating_sub(5 * HEADER))
    }
}
