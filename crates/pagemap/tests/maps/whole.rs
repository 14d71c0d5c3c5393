use crate::model::{self, Step, finish, mark};
use crate::own::OwnMap;
use crate::platform::Strict;
use crate::{SEED, check};
use quickcheck::{Arbitrary, Gen};
use rangeforge_pagemap::{Entry, Pagemap, WholeMap};

const CHUNK: usize = 16 << 10;
const MIB: usize = 1 << 20;
type Map = WholeMap<CHUNK>;

/// Too little for the whole array.
const ROOM: usize = 16 * MIB;
const PLACES: [usize; 5] = [MIB, 1 << 30, 1 << 42, 1 << 46, (1 << 47) - MIB];

/// One long run, because an emulator takes seconds to reserve each whole array.
#[test]
fn agrees_with_the_model() {
    let mut source = Gen::from_size_and_seed(60, SEED);
    // A refusal could lead to the fallback.
    let step = |_| (u8::arbitrary(&mut source), u8::arbitrary(&mut source), 0);
    let steps: Vec<_> = (0..3000).map(step).collect();
    model::agrees_with_model::<Map>(&Strict::up_to(usize::MAX), &PLACES, &steps);
}

#[test]
fn agrees_with_the_model_in_the_fallback() {
    fn property(steps: Vec<Step>) {
        model::agrees_with_model::<Map>(&Strict::up_to(ROOM), &PLACES, &steps);
    }
    check(property as fn(_));
}

#[test]
fn the_quick_entry_is_the_true_one_or_foreign() {
    let at = 1 << 42;
    for (refusal, expected) in [(0, mark(at)), (1, Entry::Foreign)] {
        let (map, platform) = (Map::NEW, Strict::up_to(usize::MAX));
        platform.refuse(refusal);
        assert!(map.add(&platform, at, CHUNK));
        // SAFETY: the chunk is registered, and this test's.
        unsafe { map.entry(at) }.set(mark(at));
        // The array could be had by now, but the map keeps to its choice.
        assert!(map.set_aside(&platform, CHUNK));
        map.add_prepared(&platform, CHUNK, 2 * at, CHUNK);
        assert_eq!(map.get(at), mark(at));
        // SAFETY: both chunks are registered.
        unsafe {
            assert_eq!(map.quick_entry(at).get(), expected);
            assert_eq!(map.entry(2 * at).get(), Entry::Foreign);
        }
        finish(map, &platform);
    }
}

#[test]
fn knows_the_class_of_each_slab() {
    model::knows_classes::<Map>(&Strict::up_to(usize::MAX), &PLACES);
    model::knows_classes::<Map>(&Strict::up_to(ROOM), &PLACES);
}

#[test]
fn unregistering_spares_the_neighbours() {
    model::unregistering_spares_the_neighbours::<Map>(&Strict::up_to(usize::MAX));
    model::unregistering_spares_the_neighbours::<Map>(&Strict::up_to(ROOM));
}

#[test]
fn refuses_impossible_spans() {
    model::refuses_impossible_spans::<Map>(&Strict::up_to(usize::MAX));
    model::refuses_impossible_spans::<Map>(&Strict::up_to(ROOM));
}

#[test]
fn held_locks_stop_other_threads() {
    model::held_locks_stop_other_threads::<Map>();
}
