//! A `SharedHeap` with many threads, and after they have gone.

use allocator_api2::boxed::Box;
use rangeforge_frontend::{Cached, MessagePassing, Plain, SharedHeap};
use rangeforge_pagemap::RadixMap;
use rangeforge_ranges::*;
use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Barrier, Mutex};
use std::{thread, time::Duration};

/// The bytes that the frontend holds. Unlike a report, reading it makes the heap tidy nothing.
struct Held(AtomicUsize);

impl Observer for Held {
    const NEW: Self = Self(AtomicUsize::new(0));

    fn observe(&self, event: Event) {
        match event {
            Event::Allocated(span) => self.0.fetch_add(span.size, Relaxed),
            Event::Freed(span) => self.0.fetch_sub(span.size, Relaxed),
            _ => 0,
        };
    }
}

type Spans =
    chain![PalRange, PagemapRegister, BestFit, Commit, Observe<Held>, GlobalLock, SmallBuddy];
type Shared = SharedHeap<MessagePassing<Spans, Plain, RadixMap>>;

const SLAB: usize = 16 * KIB;

/// Keeps one test's threads out of the seats that another's have left.
static ALONE: Mutex<()> = Mutex::new(());

#[test]
fn each_of_hundreds_of_threads_has_slabs_of_its_own() {
    const THREADS: usize = 300;
    let _alone = ALONE.lock();
    let (heap, all_in) = (Shared::new(), Barrier::new(THREADS));
    let work = || {
        let object = Box::new_in(0u64, &heap);
        all_in.wait();
        (&raw const *object).addr() / SLAB
    };
    let slabs: BTreeSet<_> = thread::scope(|scope| {
        let threads: Vec<_> = (0..THREADS).map(|_| scope.spawn(work)).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    assert_eq!(slabs.len(), THREADS);
    heap.trim();
    assert_eq!(heap.report().classes().count(), 0);
}

#[test]
fn a_busy_heap_takes_back_what_an_exited_thread_owned() {
    let _alone = ALONE.lock();
    let heap = Shared::new();
    let held = || heap.shared::<Observe<Held>>().unwrap().0.load(Relaxed);
    let fill = |count| (0..count).map(|_| Box::new_in([1u8; 1000], &heap)).collect::<Vec<_>>();
    drop(fill(1));
    let loaded = thread::scope(|scope| scope.spawn(|| fill(16_000)).join().unwrap());
    assert!(held() > 15 * MIB);
    drop(loaded);
    // The bound only ends a failing run.
    let has_shrunk = |_| {
        drop(fill(200));
        thread::sleep(Duration::from_millis(5));
        held() < 2 * MIB
    };
    assert!((0..2000).any(has_shrunk), "{} bytes are held", held());
}

#[test]
fn a_thread_that_never_allocated_can_trim_what_a_running_one_has_freed() {
    type Spans = chain![
        PalRange,
        PagemapRegister,
        BestFit,
        Commit,
        Observe<Held>,
        Decay<{ u64::MAX }>,
        GlobalLock,
        SmallBuddy
    ];
    let _alone = ALONE.lock();
    let (heap, step) =
        (SharedHeap::<MessagePassing<Spans, Cached, RadixMap>>::new(), Barrier::new(2));
    let held = || heap.shared::<Observe<Held>>().unwrap().0.load(Relaxed);
    heap.trim();
    assert_eq!(held(), 0);
    let [before, after] = thread::scope(|scope| {
        scope.spawn(|| {
            drop((0..8000).map(|_| Box::new_in([1u8; 1000], &heap)).collect::<Vec<_>>());
            step.wait();
            step.wait();
        });
        step.wait();
        let before = held();
        heap.trim();
        let after = held();
        step.wait();
        [before, after]
    });
    assert!(before > 7 * MIB && after < MIB, "{before} bytes were held, and then {after}");
}
