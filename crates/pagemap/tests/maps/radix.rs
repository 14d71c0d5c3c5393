use crate::check;
use crate::model::{self, Step, entry_of_null, finish, mark};
use crate::own::OwnMap;
use crate::platform::Strict;
use rangeforge_pagemap::{Boundary, Entry, Pagemap, RadixMap};
use rangeforge_pal::Platform;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

const PAGE: usize = 4096;
const HIGH: usize = 1 << 46;
type Map = RadixMap<PAGE>;

/// Beside null, within one leaf, and where leaves and middle nodes meet.
const PLACES: [usize; 8] =
    [1 << 18, 1 << 20, 1 << 30, 1 << 42, HIGH, HIGH + (1 << 20), HIGH + (1 << 30), 3 << 45];

#[test]
fn agrees_with_the_model_at_each_chunk_size() {
    fn property<const CHUNK: usize>(steps: Vec<Step>) {
        model::agrees_with_model::<RadixMap<CHUNK>>(&Strict::up_to(usize::MAX), &PLACES, &steps);
    }
    check(property::<256> as fn(_));
    check(property::<PAGE> as fn(_));
    check(property::<{ 64 << 10 }> as fn(_));
}

#[test]
fn refuses_impossible_spans() {
    model::refuses_impossible_spans::<Map>(&Strict::up_to(usize::MAX));
}

#[test]
fn held_locks_stop_other_threads() {
    model::held_locks_stop_other_threads::<Map>();
}

#[test]
fn a_refused_span_leaves_no_node_in_the_tree() {
    let (start, size) = (HIGH - (1 << 28), 1 << 29);
    let mut refusals = 0;
    loop {
        let (map, platform) = (Map::NEW, Strict::NEW);
        platform.refuse(refusals + 1);
        if map.add(&platform, start, size) {
            break finish(map, &platform);
        }
        refusals += 1;
        assert!((start..start + size).step_by(1 << 20).all(|at| map.try_entry(at).is_none()));
        assert!(map.add(&platform, start, size));
        finish(map, &platform);
    }
    assert!(refusals >= 4);
}

#[test]
fn a_prepared_span_needs_nothing_more_whatever_is_registered_meanwhile() {
    let (map, platform, size) = (Map::NEW, Strict::NEW, 1 << 28);
    assert!(!map.set_aside(&platform, HIGH));
    assert_eq!(platform.reserved(), 0);
    for (index, start) in [PAGE, HIGH - PAGE, (1 << 40) - size / 2].into_iter().enumerate() {
        assert!(map.set_aside(&platform, size));
        assert!(map.add(&platform, (index + 1) << 43, 2 * size));
        let committed = platform.committed();
        map.add_prepared(&platform, size, start, size);
        assert_eq!(platform.committed(), committed);
        assert!((start..start + size).step_by(PAGE).all(|at| map.try_entry(at).is_some()));
    }
    finish(map, &platform);
}

#[test]
fn nodes_are_recycled_clean() {
    let (map, platform) = (Map::NEW, Strict::NEW);
    let mut first_round = None;
    for round in 1..200 {
        let (start, size) = ((round % 30 + 1) << 42, 3 * PAGE);
        let spans = [start, start + (1 << 30), start + (2 << 30)];
        for start in spans {
            assert!(map.add(&platform, start, size));
            let entry = map.own_entry(start);
            assert_eq!((entry.get(), entry.boundary()), (Entry::Foreign, Boundary::default()));
            entry.set(Entry::Backend);
            entry.set_boundary(Boundary { first: true, last: true });
        }
        for start in spans {
            // SAFETY: the span was registered just above.
            unsafe { map.unregister(&platform, start, size) };
            assert!(map.try_entry(start).is_none());
        }
        assert_eq!(*first_round.get_or_insert(platform.committed()), platform.committed());
    }
    finish(map, &platform);
}

#[test]
fn lookups_are_right_beside_recycling() {
    let (map, platform, done) = (Map::NEW, Strict::NEW, AtomicBool::new(false));
    // The same place in different nodes, so a lookup that strays finds another chunk's mark.
    let places = [1 << 30, 1 << 43, 1 << 44, (1 << 44) + (1 << 30)];
    let churn = |places: &[usize]| {
        for &place in places.iter().cycle().take(100_000) {
            assert!(map.add(&platform, place, PAGE));
            // SAFETY: only this thread registers this place.
            unsafe {
                map.entry(place).set(mark(place));
                map.unregister(&platform, place, PAGE);
            }
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                assert_eq!(entry_of_null(&map), Entry::Foreign);
                for place in places {
                    // The two words of an entry that is changing may not match, but neither strays.
                    if let Entry::Large { remaining, .. } = map.get(place) {
                        assert!(remaining == place || remaining == 0, "{remaining:#x}");
                    }
                }
            }
        });
        let writers = [scope.spawn(|| churn(&places[..2])), scope.spawn(|| churn(&places[2..]))];
        let results = writers.map(|writer| writer.join());
        done.store(true, Relaxed);
        assert!(results.iter().all(Result::is_ok));
    });
    finish(map, &platform);
}

#[test]
fn a_thousand_maps_live_at_once() {
    assert!(size_of::<Map>() < PAGE);
    let platform = Strict::NEW;
    let mut maps: Vec<_> = (0..1000).map(|_| <RadixMap>::NEW).collect();
    assert_eq!(platform.reserved(), 0);
    for (index, map) in maps.iter().enumerate() {
        assert!(map.add(&platform, HIGH, 1 << 20));
        map.own_entry(HIGH).set(mark(index * 16));
    }
    #[cfg(target_os = "linux")]
    assert!(platform.resident_pages() <= 2 * maps.len());
    for (index, map) in maps.iter_mut().enumerate() {
        assert_eq!(map.get(HIGH), mark(index * 16));
        // SAFETY: the map is not used again.
        unsafe { map.release(&platform) };
    }
    assert_eq!(platform.reserved(), 0);
}

#[cfg(target_os = "linux")]
#[test]
fn emptied_leaves_give_their_pages_back() {
    let (map, platform, size) = (Map::NEW, Strict::NEW, 1 << 30);
    assert!(map.add(&platform, HIGH, size));
    (HIGH..HIGH + size).step_by(PAGE).for_each(|at| map.own_entry(at).set(Entry::Backend));
    let full = platform.resident_pages();
    // SAFETY: the span was registered just above.
    unsafe { map.unregister(&platform, HIGH, size) };
    assert!(platform.resident_pages() < full / 3);
    finish(map, &platform);
}
