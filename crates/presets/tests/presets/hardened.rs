//! What `Hardened` does to make an attack harder, short of aborting.

use crate::{Mocked, alloc, layout};
use rangeforge_pagemap::{Entry, Pagemap};
use rangeforge_presets::Hardened;
use rangeforge_ranges::{KIB, MIB};
use rangeforge_testkit::Action;
use std::alloc::GlobalAlloc;

/// Where a new heap puts its first objects, relative to the lowest.
fn order(seed: u64, size: usize) -> Vec<usize> {
    let heap = Mocked::<Hardened>::new();
    heap.backend().platform().seed(seed);
    let objects: Vec<_> = (0..200).map(|_| alloc(&heap.thread(0), size).addr()).collect();
    objects.iter().map(|object| object - objects.iter().min().unwrap()).collect()
}

#[test]
fn the_order_of_objects_is_random_and_comes_from_the_platform() {
    for size in [16, 256, 4 * KIB, 32 * KIB] {
        let offsets = order(1, size);
        let in_sequence = offsets.windows(2).filter(|pair| pair[0] + size == pair[1]).count();
        assert!(in_sequence < offsets.len() / 4, "{in_sequence} of {size} bytes follow each other");
        assert_eq!(offsets, order(1, size));
        assert_ne!(offsets, order(1000, size));
    }
}

#[test]
fn a_freed_object_is_never_the_next_one() {
    for size in [16, 700, 32 * KIB, 100 * KIB, MIB, 4 * MIB] {
        let heap = Mocked::<Hardened>::new();
        let thread = heap.thread(0);
        let mut live: Vec<_> = (0..20).map(|_| alloc(&thread, size)).collect();
        for round in 0..3000 {
            let freed = live.swap_remove(round * round % live.len());
            // SAFETY: the object was live, and has this layout.
            unsafe { thread.dealloc(freed, layout(size)) };
            live.push(alloc(&thread, size));
            assert_ne!(live.last(), Some(&freed), "{size} bytes, round {round}");
            if round % 100 == 0 {
                (0..2).for_each(|_| thread.tick());
            }
        }
    }
}

#[test]
fn a_free_object_shows_no_address_and_a_new_one_no_link() {
    let heap = Mocked::<Hardened>::new();
    let thread = heap.thread(0);
    let objects: Vec<_> = (0..100).map(|_| alloc(&thread, 32)).collect();
    // SAFETY: each object is freed once, and the first stays live, so the slab stays mapped.
    unsafe {
        assert!(objects.iter().all(|object| object.cast::<[usize; 2]>().read() == [0; 2]));
        objects[1..].iter().for_each(|&object| thread.dealloc(object, layout(32)));
        for word in objects[1..].iter().flat_map(|object| object.cast::<[usize; 2]>().read()) {
            assert!(word != 0 && heap.object(std::ptr::without_provenance(word)).is_none());
        }
    }
}

#[test]
fn records_and_thread_states_lie_between_guards_and_objects_do_not() {
    let heap = Mocked::<Hardened>::new();
    let objects: Vec<_> =
        (0..1200).map(|index| alloc(&heap.thread(index % 16), 16 << (index % 11))).collect();
    let calls = heap.backend().platform().take_calls();
    let guards: Vec<_> = calls.iter().filter(|call| call.action == Action::Guard).collect();
    let is_guarded = |address| {
        guards
            .chunks(2)
            .any(|pair| (pair[0].address + pair[0].size..pair[1].address).contains(&address))
    };
    for object in objects.iter().map(|object| object.addr()) {
        let Entry::Slab { record, owner, .. } = heap.backend().map().get(object) else {
            panic!("{object:#x} is in no slab");
        };
        assert!(is_guarded(record) && is_guarded(owner) && !is_guarded(object));
    }
}

#[test]
fn an_object_that_could_not_shrink_is_freed_without_a_false_alarm() {
    let heap = Mocked::<Hardened>::new();
    let (thread, large, small) = (heap.thread(0), 40 * MIB, 100 * KIB);
    let object = alloc(&thread, large);
    heap.backend().platform().fail_calls(0..usize::MAX);
    // SAFETY: the object is freed once, with the layout that `realloc` leaves it.
    unsafe {
        match thread.realloc(object, layout(large), small) {
            shrunk if shrunk.is_null() => thread.dealloc(object, layout(large)),
            shrunk => thread.dealloc(shrunk, layout(small)),
        }
    }
    assert_eq!(thread.report().in_use(), 0);
}

#[test]
fn a_tiny_zeroed_object_in_an_old_slabs_place_does_not_look_free() {
    let heap = Mocked::<Hardened>::new();
    let thread = heap.thread(0);
    // There are more slabs than the quarantine holds.
    let old: Vec<_> = (0..8 * MIB / 512).map(|_| alloc(&thread, 512)).collect();
    // Its alignment makes it a span of its own, of which only one byte has to be zeroed.
    let tiny = layout(1).align_to(8 * KIB).unwrap();
    // SAFETY: each old object is freed once. A span has room for two words, whatever was asked for.
    unsafe {
        old.iter().for_each(|&object| thread.dealloc(object, layout(512)));
        let new: Vec<_> = (0..100).map(|_| thread.alloc_zeroed(tiny)).collect();
        assert!(new.iter().any(|object| old.contains(object)));
        // With the rest of a signature there, some value of the byte would make a free abort.
        assert!(new.iter().all(|object| object.cast::<[usize; 2]>().read() == [0; 2]));
    }
}
