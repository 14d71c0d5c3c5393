//! The map of a heap that needs none.

use crate::map::FOREIGN;
use crate::{MetaEntry, Pagemap};
use rangeforge_pal::Platform;

/// No map at all, for a frontend that finds its objects by arithmetic. It costs nothing, and a chain
/// with `PagemapRegister` does not compile over it.
///
/// ```
/// use rangeforge_pagemap::NoMap;
/// use rangeforge_ranges::*;
///
/// type Spans = chain![PalRange, Commit];
///
/// let (backend, mut state) = (Backend::<Spans, NoMap>::new(), Spans::NEW);
/// // SAFETY: this is the backend's only state.
/// let mut chain = unsafe { backend.with(&mut state) };
/// assert!(chain.alloc(Request::new(MIB, 1)).is_some());
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct NoMap;

// SAFETY: it registers nothing.
unsafe impl Pagemap for NoMap {
    const CHUNK: usize = 256;
    const HAS_ENTRIES: bool = false;
    const NEW: Self = Self;

    unsafe fn register(&self, _: &impl Platform, _: usize, _: usize) -> bool {
        false
    }

    unsafe fn entry(&self, _: usize) -> &MetaEntry {
        &FOREIGN
    }

    unsafe fn find_entry(&self, _: usize) -> Option<&MetaEntry> {
        None
    }

    unsafe fn release(&mut self, _: &impl Platform) {}
}
