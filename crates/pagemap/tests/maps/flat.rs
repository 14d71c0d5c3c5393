use crate::check;
use crate::model::{self, Step, entry_of_null, finish, mark};
use crate::own::OwnMap;
use crate::platform::Strict;
use rangeforge_pagemap::{Entry, FlatMap, Pagemap};

const CHUNK: usize = 4 << 10;
const MIB: usize = 1 << 20;
const GIB: usize = 1 << 30;
/// What one array covers.
const STRETCH: usize = 4 * GIB;
const HIGH: usize = 1 << 46;
type Map = FlatMap<CHUNK>;

#[test]
fn agrees_with_the_model() {
    fn property(steps: Vec<Step>) {
        let places = [MIB, STRETCH, 2 * STRETCH, 1 << 42, HIGH + GIB / 2, (1 << 47) - MIB];
        model::agrees_with_model::<Map>(&Strict::up_to(32 * MIB), &places, &steps);
    }
    check(property as fn(_));
}

#[test]
fn reserves_in_proportion_to_the_heap() {
    let (map, platform) = (Map::NEW, Strict::up_to(usize::MAX));
    assert!(map.add(&platform, HIGH, 64 * MIB));
    assert!(platform.reserved() < 52 * MIB);
    assert!(map.add(&platform, HIGH + 64 * MIB, 100 * GIB));
    assert!(platform.reserved() < GIB / 2);
    finish(map, &platform);
}

#[test]
fn knows_the_class_of_each_slab() {
    let places = [MIB, STRETCH, HIGH + 5 * STRETCH + MIB];
    model::knows_classes::<Map>(&Strict::up_to(usize::MAX), &places);
    model::knows_classes::<FlatMap<256>>(&Strict::up_to(usize::MAX), &places[..2]);
}

#[test]
fn chunks_that_share_a_class_byte_never_get_each_others_class() {
    let (map, platform) = (Map::NEW, Strict::up_to(usize::MAX));
    let [first, second] = [HIGH, HIGH + 32 * STRETCH];
    // SAFETY: the spans are registered before their use, and this test's.
    unsafe {
        assert!(map.register(&platform, first, 2 * CHUNK));
        map.set_class(first, 2 * CHUNK, 1);
        // The first chunk shares its byte with null.
        assert_eq!([0, first, first + CHUNK].map(|at| map.class(at)), [0, 0, 1]);
        assert!(map.register(&platform, second, 2 * CHUNK));
        assert_eq!(map.class(second + CHUNK), 0);
        map.set_class(second, 2 * CHUNK, 2);
        assert_eq!([0, first + CHUNK, second + CHUNK].map(|at| map.class(at)), [0; 3]);
    }
    finish(map, &platform);
}

#[test]
fn a_prepared_span_needs_nothing_more() {
    let (map, platform) = (Map::NEW, Strict::up_to(usize::MAX));
    let (start, size) = (HIGH - CHUNK, 2 * STRETCH + 2 * CHUNK);
    assert!(map.set_aside(&platform, size));
    // Another thread's span must not take what is set aside.
    assert!(map.add(&platform, 5 * GIB, GIB));
    platform.limit_total(0);
    map.add_prepared(&platform, size, start, size);
    for at in (start..start + size).step_by(GIB / 2).chain([start + size - CHUNK]) {
        // SAFETY: the chunk is registered, and this test's.
        unsafe { map.entry(at) }.set(mark(at));
        assert_eq!(map.get(at), mark(at));
    }
    finish(map, &platform);
}

#[test]
fn what_was_prepared_in_vain_goes_back() {
    let (map, platform) = (Map::NEW, Strict::up_to(usize::MAX));
    assert!(!map.set_aside(&platform, HIGH));
    platform.limit_total(200 * MIB);
    assert!(!map.set_aside(&platform, 100 * GIB));
    assert!(platform.reserved() < 40 * MIB);
    platform.limit_total(usize::MAX);
    assert!(map.set_aside(&platform, 100 * GIB));
    map.add_prepared(&platform, 100 * GIB, HIGH, MIB);
    assert!(platform.reserved() < 92 * MIB);
    finish(map, &platform);
}

#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
#[test]
fn touches_few_pages_and_gives_back_those_of_a_large_span() {
    let (map, platform) = (Map::NEW, Strict::up_to(usize::MAX));
    let (start, size) = (HIGH - GIB / 4, GIB / 2);
    assert!(map.add(&platform, start, size));
    // SAFETY: the span is registered until the last call, and this test's.
    unsafe {
        map.entry(start).set(mark(start));
        map.set_class(start, CHUNK, 1);
        // The span's two slots, an entry and a class.
        assert_eq!(platform.resident_pages(), 4);
        map.set_class(start, CHUNK, 0);
        (start..start + size).step_by(CHUNK).for_each(|at| map.entry(at).set(Entry::Backend));
        assert!(platform.resident_pages() > 512);
        map.unregister(&platform, start, size);
    }
    // Each of the two runs of entries may have a partial page at both ends.
    assert!(platform.resident_pages() <= 8);
    finish(map, &platform);
}

#[test]
fn unregistering_spares_the_neighbours() {
    model::unregistering_spares_the_neighbours::<Map>(&Strict::up_to(usize::MAX));
}

#[test]
fn without_any_room_registering_fails() {
    let (map, platform) = (Map::NEW, Strict::up_to(0));
    assert!(!map.add(&platform, HIGH, CHUNK));
    assert_eq!((entry_of_null(&map), map.get(HIGH)), (Entry::Foreign, Entry::Foreign));
    finish(map, &platform);
}

#[test]
fn refuses_impossible_spans() {
    model::refuses_impossible_spans::<Map>(&Strict::up_to(usize::MAX));
}

#[test]
fn held_locks_stop_other_threads() {
    model::held_locks_stop_other_threads::<Map>();
}
