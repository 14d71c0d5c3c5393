//! One array for one region, inside that region.

use crate::map::{FOREIGN, check_chunk};
use crate::{MetaEntry, Pagemap};
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};
use rangeforge_pal::Platform;

const ENTRY: usize = size_of::<MetaEntry>();

/// An array with an entry for every `CHUNK` bytes of one fixed region, kept at that region's start.
///
/// It asks nothing of the platform, and takes two words of the region for each chunk.
///
/// ```
/// use rangeforge_pagemap::BoundedMap;
/// use rangeforge_ranges::*;
///
/// static_region!(struct Ram: 64 * KIB);
/// type Spans = chain![FixedRegion<Ram>, PagemapRegister, BestFit];
///
/// let (backend, mut state) = (Backend::<Spans, BoundedMap<512>>::new(), Spans::NEW);
/// // SAFETY: this is the backend's only state.
/// let mut chain = unsafe { backend.with(&mut state) };
/// assert_eq!(chain.alloc(Request::new(1, 1)).unwrap().size, 512);
/// ```
pub struct BoundedMap<const CHUNK: usize = 1024> {
    /// The first entry is null's, and stays foreign.
    entries: AtomicPtr<MetaEntry>,
    /// The address one chunk before the first that is covered.
    origin: AtomicUsize,
    /// Stored last: not zero means that the fields above are final.
    chunks: AtomicUsize,
    has_region: AtomicBool,
}

impl<const CHUNK: usize> BoundedMap<CHUNK> {
    #[inline]
    fn covers(&self, address: usize) -> bool {
        let chunks = self.chunks.load(Acquire);
        address.wrapping_sub(self.origin.load(Relaxed) + CHUNK) / CHUNK < chunks
    }
}

// SAFETY: the array has an entry for each covered chunk, and only those can be registered.
unsafe impl<const CHUNK: usize> Pagemap for BoundedMap<CHUNK> {
    const CHUNK: usize = CHUNK;
    const IN_REGION: bool = true;
    const NEW: Self = {
        check_chunk(CHUNK);
        Self {
            entries: AtomicPtr::new(ptr::from_ref(&FOREIGN).cast_mut()),
            origin: AtomicUsize::new(0),
            chunks: AtomicUsize::new(0),
            has_region: AtomicBool::new(false),
        }
    };

    unsafe fn move_into(&self, region: NonNull<u8>, size: usize) -> usize {
        let (start, end) = (region.addr().get(), region.addr().get() + size);
        let padding = start.wrapping_neg() % ENTRY;
        let most_chunks = size.saturating_sub(padding) / (CHUNK + ENTRY) + 1;
        let array_end = start.saturating_add(padding + (most_chunks + 1) * ENTRY);
        let first = array_end.checked_next_multiple_of(CHUNK).unwrap_or(end);
        let chunks = end.saturating_sub(first) / CHUNK;
        if chunks == 0 || self.has_region.swap(true, Relaxed) {
            return size;
        }
        // SAFETY: the array ends before `first`, inside the caller's region, and a zero entry is foreign.
        let entries = unsafe {
            let entries = region.add(padding).cast::<MetaEntry>();
            entries.write_bytes(0, chunks + 1);
            entries
        };
        self.origin.store(first - CHUNK, Relaxed);
        self.entries.store(entries.as_ptr(), Release);
        self.chunks.store(chunks, Release);
        first - start
    }

    unsafe fn register(&self, _: &impl Platform, start: usize, size: usize) -> bool {
        self.covers(start) && self.covers(start.saturating_add(size.saturating_sub(1)))
    }

    #[inline(always)]
    unsafe fn entry(&self, address: usize) -> &MetaEntry {
        let index = address.saturating_sub(self.origin.load(Relaxed)) / CHUNK;
        // SAFETY: a registered address is covered. Null gives index zero, which is always valid.
        unsafe { &*self.entries.load(Acquire).add(index) }
    }

    #[inline]
    unsafe fn find_entry(&self, address: usize) -> Option<&MetaEntry> {
        // SAFETY: every covered chunk's entry is readable, registered or not.
        self.covers(address).then(|| unsafe { self.entry(address) })
    }

    unsafe fn release(&mut self, _: &impl Platform) {}
}
