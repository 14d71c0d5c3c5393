//! The unsafe calls of a map that serves no heap, so that the tests need not justify each.

use rangeforge_pagemap::{MetaEntry, Pagemap};
use rangeforge_pal::Platform;

pub trait OwnMap: Pagemap {
    fn add(&self, platform: &impl Platform, start: usize, size: usize) -> bool {
        // SAFETY: each test has one platform for its map, and registers no chunk twice.
        unsafe { self.register(platform, start, size) }
    }

    fn set_aside(&self, platform: &impl Platform, size: usize) -> bool {
        // SAFETY: each test has one platform for its map.
        unsafe { self.prepare(platform, size) }
    }

    fn add_prepared(&self, platform: &impl Platform, prepared: usize, start: usize, size: usize) {
        // SAFETY: as for `add`, and each test has called `set_aside` first.
        unsafe { self.register_prepared(platform, prepared, start, size) }
    }

    fn own_entry(&self, address: usize) -> &MetaEntry {
        // SAFETY: every chunk is the test's.
        unsafe { self.find_entry(address) }.unwrap()
    }
}

impl<M: Pagemap> OwnMap for M {}
