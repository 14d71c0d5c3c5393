//! What every map promises.

use crate::own::OwnMap;
use crate::platform::Strict;
#[cfg(unix)]
use rangeforge_pagemap::MetaEntry;
use rangeforge_pagemap::{Entry, Pagemap};
use rangeforge_pal::Platform;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{thread, time::Duration};

/// An entry that only the chunk at `address` has.
pub fn mark(address: usize) -> Entry {
    Entry::Large { remaining: address, owner: 256 }
}

pub fn entry_of_null(map: &impl Pagemap) -> Entry {
    // SAFETY: null may always be looked up.
    unsafe { map.entry(0) }.get()
}

/// Ends a map, which must give back all it took.
pub fn finish(mut map: impl Pagemap, platform: &Strict) {
    // SAFETY: the map is dropped here.
    unsafe { map.release(platform) };
    assert_eq!(platform.reserved(), 0);
}

/// The place to register or unregister, the span's length, and which platform call to refuse.
pub type Step = (u8, u8, u8);

/// Toggles spans that straddle each of `places`, and compares the map with a model after each step.
pub fn agrees_with_model<M: Pagemap>(platform: &Strict, places: &[usize], steps: &[Step]) {
    let map = M::NEW;
    let mut spans = BTreeMap::new();
    let chunks = |start: usize, size| (start..start + size).step_by(M::CHUNK);
    for &(place, length, refusal) in steps {
        let place = places[usize::from(place) % places.len()];
        let refusal = usize::from(refusal % 16);
        platform.refuse(refusal);
        if let Some((start, size)) = spans.remove(&place) {
            // SAFETY: the span is registered, and the model has just forgotten it.
            unsafe {
                chunks(start, size).for_each(|chunk| map.entry(chunk).set(Entry::Foreign));
                map.unregister(platform, start, size);
            }
        } else {
            let (before, after) = (usize::from(length % 4), usize::from(length / 4 % 4) + 1);
            let (start, size) = (place - before * M::CHUNK, (before + after) * M::CHUNK);
            if map.add(platform, start, size) {
                for chunk in chunks(start, size) {
                    assert_eq!(map.get(chunk), Entry::Foreign);
                    map.own_entry(chunk).set(mark(chunk));
                }
                spans.insert(place, (start, size));
            } else {
                assert_ne!(refusal, 0, "{start:#x} was refused for no reason");
            }
        }
        assert_eq!(entry_of_null(&map), Entry::Foreign);
        for place in places {
            let (start, size) = spans.get(place).copied().unwrap_or_default();
            for chunk in chunks(place - 3 * M::CHUNK, 7 * M::CHUNK) {
                if (start..start + size).contains(&chunk) {
                    assert_eq!(map.get(chunk), mark(chunk));
                    // SAFETY: the chunk is registered.
                    assert_eq!(unsafe { map.entry(chunk + M::CHUNK - 1) }.get(), mark(chunk));
                } else {
                    assert_eq!(map.get(chunk), Entry::Foreign);
                }
            }
        }
    }
    for wild in [1, 1 << 48, 1 << 63, usize::MAX] {
        assert_eq!(map.get(wild), Entry::Foreign);
    }
    finish(map, platform);
}

pub fn refuses_impossible_spans<M: Pagemap>(platform: &Strict) {
    let map = M::NEW;
    assert!(map.add(platform, 1 << 20, M::CHUNK));
    let top = M::CHUNK.wrapping_neg();
    for (start, size) in [(0, M::CHUNK), (1 << 48, M::CHUNK), (top, 2 * M::CHUNK), (2 << 20, top)] {
        assert!(!map.add(platform, start, size), "{start:#x} + {size:#x}");
    }
    finish(map, platform);
}

pub fn held_locks_stop_other_threads<M: Pagemap>() {
    let (map, platform) = (M::NEW, Strict::up_to(1 << 25));
    let released = AtomicBool::new(false);
    map.hold_locks();
    thread::scope(|scope| {
        scope.spawn(|| {
            assert!(map.add(&platform, 1 << 20, platform.page_size().max(M::CHUNK)));
            assert!(released.load(Relaxed));
        });
        thread::sleep(Duration::from_millis(30));
        // Another library's fork handler may allocate.
        assert!(map.add(&platform, 2 << 20, M::CHUNK));
        released.store(true, Relaxed);
        // SAFETY: this thread called `hold_locks`.
        unsafe { map.release_locks() };
    });
    finish(map, &platform);
}

/// Makes a slab that straddles each of `places`, between a large object and a free chunk.
#[cfg(unix)]
pub fn knows_classes<M: Pagemap>(platform: &Strict, places: &[usize]) {
    let map = M::NEW;
    // SAFETY: each address is null or registered, and no other thread has the map.
    unsafe {
        assert_eq!(map.class(0), 0);
        for (&place, class) in places.iter().rev().zip((1..=MetaEntry::MAX_CLASS).rev()) {
            let chunks = [0, 1, 2, 3].map(|index| place + index * M::CHUNK - 2 * M::CHUNK);
            let classes = || chunks.map(|chunk| map.class(chunk + M::CHUNK - 1));
            assert!(map.add(platform, chunks[0], 4 * M::CHUNK));
            let slab = Entry::Slab { record: 16, owner: 256, class };
            for (chunk, entry) in chunks.into_iter().zip([mark(place), slab, slab, Entry::Backend])
            {
                map.entry(chunk).set(entry);
            }
            map.set_class(chunks[1], 2 * M::CHUNK, class);
            assert_eq!(classes(), [0, class, class, 0]);
            assert_eq!(map.class(0), 0);
            assert_eq!(chunks.map(|at| map.get(at)), [mark(place), slab, slab, Entry::Backend]);
            chunks.into_iter().for_each(|chunk| map.entry(chunk).set(Entry::Backend));
            map.set_class(chunks[1], 2 * M::CHUNK, 0);
            assert_eq!(classes(), [0; 4]);
        }
    }
    finish(map, platform);
}

/// Unregisters a span whose entries fill many pages, with and without a purge that fails.
#[cfg(unix)]
pub fn unregistering_spares_the_neighbours<M: Pagemap>(platform: &Strict) {
    let map = M::NEW;
    let (start, size) = ((1 << 40) - 20_001 * M::CHUNK, 40_000 * M::CHUNK);
    let neighbours = [start - M::CHUNK, start + size];
    for at in neighbours {
        assert!(map.add(platform, at, M::CHUNK));
        // SAFETY: the chunk is registered, and this test's.
        unsafe { map.entry(at) }.set(mark(at));
    }
    for refusal in [0, 1] {
        assert!(map.add(platform, start, size));
        platform.refuse(refusal);
        // SAFETY: the span is registered, and its entries are unused.
        unsafe { map.unregister(platform, start, size) };
        assert!((start..start + size).step_by(M::CHUNK).all(|at| map.get(at) == Entry::Foreign));
        assert_eq!(neighbours.map(|at| map.get(at)), neighbours.map(mark));
    }
    finish(map, platform);
}
