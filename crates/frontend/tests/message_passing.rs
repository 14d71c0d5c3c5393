//! The message-passing frontend in settings that no preset has, and how memory moves between threads.

use rangeforge_frontend::{Cached, Checked, MessagePassing, Policy, Wary};
use rangeforge_pagemap::RadixMap;
use rangeforge_ranges::*;
use rangeforge_testkit::{Check, MockHeap, StrictMock};
use std::alloc::{GlobalAlloc, Layout};

type Spans = chain![PalRange, PagemapRegister, BestFit, Commit, Decay, GlobalLock, SmallBuddy];
/// As on Windows: no lazy commit, so no flat map.
type Strict = MessagePassing<Spans, Cached, RadixMap<{ 4 * KIB }>, StrictMock>;

const LAYOUT: Layout = Layout::new::<[u64; 8]>();

fn alloc(heap: &MockHeap<Strict>, thread: usize, count: usize) -> Vec<*mut u8> {
    // SAFETY: the layout is not empty.
    let objects: Vec<_> =
        (0..count).map(|_| unsafe { heap.thread(thread).alloc(LAYOUT) }).collect();
    assert!(!objects.contains(&std::ptr::null_mut()));
    objects
}

fn free(heap: &MockHeap<Strict>, thread: usize, objects: Vec<*mut u8>) {
    // SAFETY: the objects came from `alloc`, and the list is used up.
    objects.into_iter().for_each(|object| unsafe { heap.thread(thread).dealloc(object, LAYOUT) });
}

#[test]
fn conforms_where_memory_must_be_committed() {
    Check::new().never_refuses().frontend_on::<Strict, StrictMock>().unwrap();
}

#[test]
fn conforms_with_extreme_settings_on_a_chain_without_a_lock() {
    struct Extreme;

    impl Policy for Extreme {
        type Checks = Checked;
        const CLASSES_PER_DOUBLING: usize = 1;
        const MAX_SMALL: usize = KIB;
        const MIN_SLAB: usize = KIB;
        const MIN_OBJECTS: usize = 1;
        const CARVE: usize = 1;
        const WAKE_AFTER: usize = 1;
    }

    type Alone = chain![PalRange, PagemapRegister, BestFit, Commit, SmallBuddy];
    type Tiny = MessagePassing<Alone, Extreme, RadixMap<KIB>, StrictMock>;
    Check::new().never_refuses().frontend_on::<Tiny, StrictMock>().unwrap();
}

#[test]
fn a_producer_reuses_what_its_consumer_frees() {
    let heap = MockHeap::new();
    (0..200).for_each(|_| free(&heap, 1, alloc(&heap, 0, 1000)));
    // 12.8 MB have passed through.
    assert!(heap.thread(0).report().peak() < MIB / 2);
}

#[test]
fn a_new_thread_takes_over_the_state_of_one_that_has_exited() {
    let heap = MockHeap::new();
    let live_and_leave = |thread| {
        free(&heap, thread, alloc(&heap, thread, 100));
        heap.thread(thread).exit();
        let mut held = 0;
        heap.backend().describe(|range| held = range.bytes);
        held
    };
    let first = live_and_leave(0);
    assert!(first > 0 && (1..16).all(|thread| live_and_leave(thread) == first));
}

#[test]
fn memory_freed_to_an_exited_thread_goes_back_as_time_passes() {
    let heap = MockHeap::new();
    alloc(&heap, 1, 1);
    let objects = alloc(&heap, 0, 50_000);
    heap.thread(0).exit();
    free(&heap, 1, objects);
    assert!(heap.thread(1).report().committed() > 3 * MIB);
    for _ in 0..40 {
        heap.backend().platform().advance(100);
        heap.thread(1).tick();
    }
    assert!(heap.thread(1).report().committed() < 64 * KIB);
}

#[test]
fn a_report_counts_the_live_objects_of_each_class() {
    let heap = MockHeap::new();
    let mut objects = alloc(&heap, 0, 1000);
    free(&heap, 0, objects.split_off(300));
    // SAFETY: the layout is not empty.
    unsafe { heap.thread(1).alloc(Layout::new::<[u8; MIB]>()) };
    let report = heap.thread(0).report();
    let classes: Vec<_> = report.classes().map(|class| (class.size, class.objects)).collect();
    assert_eq!(classes, [(64, 300), (0, 1)]);
    assert_eq!(report.in_use(), 300 * 64 + MIB);
}

#[test]
fn an_address_outside_every_object_is_in_none() {
    let heap = MockHeap::<Strict>::new();
    // SAFETY: the layout is not empty.
    let large = unsafe { heap.thread(0).alloc(Layout::new::<[u8; MIB]>()) };
    let strangers =
        [0, 1, usize::MAX, (&raw const heap).addr(), large.addr() - 1, large.addr() + MIB];
    for address in strangers {
        assert_eq!(heap.object(std::ptr::without_provenance(address)), None, "{address:#x}");
    }
}

#[test]
fn a_span_as_large_as_its_alignment_is_no_wrong_layout() {
    type Blocks = chain![PalRange, PagemapRegister, Commit, ChunkCache, SmallBuddy];
    let heap = MockHeap::<MessagePassing<Blocks, Wary, RadixMap, StrictMock>>::new();
    let layout = Layout::from_size_align(16, MIB).unwrap();
    // SAFETY: the layout is not empty, and the object is freed with it.
    unsafe {
        let object = heap.thread(0).alloc(layout);
        assert_eq!(heap.object(object).unwrap().len(), MIB);
        heap.thread(0).dealloc(object, layout);
    }
    assert_eq!(heap.thread(0).report().in_use(), 0);
}

#[cfg(unix)]
#[test]
fn a_state_that_a_fork_handler_makes_is_locked_like_the_rest() {
    use rangeforge_frontend::Frontend;
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

    rangeforge_frontend::global_allocator! { struct Forked: MessagePassing<Spans>; }
    static COUNTED: AtomicBool = AtomicBool::new(false);

    let heap = MessagePassing::<Spans>::NEW;
    // Any report will do to count into.
    let mut report = Forked.report();
    std::thread::scope(|scope| {
        heap.hold_locks();
        // SAFETY: the chain has its lock.
        let attached = unsafe { heap.attach(0) }.is_some();
        scope.spawn(|| {
            heap.count(&mut report);
            COUNTED.store(true, SeqCst);
        });
        std::thread::sleep(std::time::Duration::from_millis(100));
        let got_in = COUNTED.load(SeqCst);
        // SAFETY: this thread called `hold_locks`.
        unsafe { heap.release_locks(false) };
        assert!(attached && !got_in);
    });
    assert!(COUNTED.load(SeqCst));
}
