//! The sparse-slots frontend in geometries small enough to fill.
#![cfg(target_has_atomic = "64")]

use rangeforge_frontend::{Capacity, Frontend, Geometry, SparseSlots};
use rangeforge_pagemap::{NoMap, RadixMap};
use rangeforge_ranges::*;
use rangeforge_testkit::{Action, Check, Mock, MockHeap};
use std::alloc::{GlobalAlloc, Layout};

/// Two slots to a slab. Links lie apart for 1 to 3 bytes, and unaligned for 5 and 6.
struct Tiny;

impl Geometry for Tiny {
    const SIZES: &[usize] = &[1, 2, 3, 4, 5, 6, 8, 16, 64, 16 * KIB];
    const CAPACITY: Capacity = Capacity::Slots(2);
    const AREAS: usize = 2;
    const MAX_PER_AREA: usize = 16;
    const GROWER_SIZES: &[usize] = &[16, 16 * KIB];
    const GROWS_ABOVE: usize = 4;
}

/// Slabs one stride apart.
struct Even;

impl Geometry for Even {
    const SIZES: &[usize] = &[8, 16, 24, 32, 256, 4 * KIB, 256 * KIB];
    const CAPACITY: Capacity = Capacity::Bytes(MIB);
    const AREAS: usize = 3;
    const GROWER_SIZES: &[usize] = &[4 * KIB];
}

type Mappings = chain![PalRange, Commit];
type Heap<G, C = Mappings> = MockHeap<SparseSlots<C, G, NoMap, Mock>>;

fn layout(size: usize, align: usize) -> Layout {
    Layout::from_size_align(size, align).unwrap()
}

fn alloc(heap: &impl GlobalAlloc, size: usize, align: usize) -> *mut u8 {
    // SAFETY: no test asks for zero bytes.
    unsafe { heap.alloc(layout(size, align)) }
}

fn free(heap: &impl GlobalAlloc, object: *mut u8, size: usize) {
    // SAFETY: each test frees its own objects, once. Sparse slots go by the address alone.
    unsafe { heap.dealloc(object, layout(size, 1)) }
}

fn realloc(heap: &impl GlobalAlloc, object: *mut u8, old_size: usize, size: usize) -> *mut u8 {
    // SAFETY: as for `free`.
    unsafe { heap.realloc(object, layout(old_size, 1), size) }
}

/// The size of an object's slot, or `None` for a direct map.
fn slot<F: Frontend<Platform = Mock>>(heap: &MockHeap<F>, object: *mut u8) -> Option<usize> {
    let found = heap.object(object).unwrap();
    assert_eq!(found.cast().as_ptr(), object);
    // A direct map is whole pages less its trailer.
    Some(found.len()).filter(|&size| size < KIB || size.is_power_of_two())
}

fn twice(sizes: &[usize]) -> Vec<Option<usize>> {
    sizes.iter().flat_map(|&size| [Some(size); 2]).collect()
}

#[test]
fn both_layouts_conform() {
    let check = Check::new().never_refuses();
    check.frontend_on::<SparseSlots<Mappings, Tiny>, Mock>().unwrap();
    check.frontend_on::<SparseSlots<Mappings, Even>, Mock>().unwrap();
}

#[test]
fn conforms_over_a_chain_that_splits_and_keeps_spans() {
    type Spans = chain![PalRange, PagemapRegister, BestFit, Commit, Decay];
    Check::new().scripts(12).frontend_on::<SparseSlots<Spans, Even, RadixMap>, Mock>().unwrap();
}

#[test]
fn full_slabs_overflow_through_every_larger_one_to_direct_maps_and_then_to_null() {
    let heap = Heap::<Tiny>::new();
    let thread = heap.thread(0);
    for _ in 0..2 {
        let objects: Vec<_> = (0..22).map(|_| alloc(&thread, 1, 1)).collect();
        let slots: Vec<_> = objects.iter().map(|&object| slot(&heap, object)).collect();
        assert_eq!(slots, [twice(Tiny::SIZES), vec![None; 2]].concat());

        heap.backend().platform().fail_calls(0..usize::MAX);
        assert!(alloc(&thread, 1, 1).is_null());
        // Any freed slot will do, however far up.
        for &object in &objects[..20] {
            free(&thread, object, 1);
            assert_eq!(alloc(&thread, 1, 1), object);
        }
        heap.backend().platform().fail_calls(0..0);

        objects.into_iter().for_each(|object| free(&thread, object, 1));
        assert_eq!(thread.report().in_use(), 0);
    }
}

#[test]
fn overflow_passes_over_slots_that_are_not_aligned_enough() {
    for (align, sizes) in [(2, &[2, 4, 6, 8, 16, 64, 16 * KIB][..]), (32, &[64, 16 * KIB])] {
        let heap = Heap::<Tiny>::new();
        let objects = (0..=2 * sizes.len()).map(|_| alloc(&heap.thread(0), 1, align));
        let aligned = objects.inspect(|object| assert!(object.addr().is_multiple_of(align)));
        let slots: Vec<_> = aligned.map(|object| slot(&heap, object)).collect();
        assert_eq!(slots, [twice(sizes), vec![None]].concat());
    }
}

#[test]
fn what_no_slot_suits_is_mapped_directly_and_unmapped_when_freed() {
    let heap = Heap::<Tiny>::new();
    for (size, align) in [(16 * KIB + 1, 1), (1, 32 * KIB)] {
        let object = alloc(&heap.thread(0), size, align);
        assert_eq!((slot(&heap, object), object.addr() % align), (None, 0));
        assert!(heap.backend().platform().reserved() > size);
        free(&heap.thread(1), object, size);
        assert_eq!((heap.backend().platform().reserved(), heap.object(object)), (0, None));
    }
}

#[test]
fn areas_are_shared_only_when_all_are_taken_and_overflow_into_common_slabs() {
    let heap = Heap::<Tiny>::new();
    let take = |thread| alloc(&heap.thread(thread), 16, 1);
    let [first, second, third] = [0, 1, 2].map(take);
    assert_eq!(third.addr(), first.addr() + 16);
    assert!(first.addr().abs_diff(second.addr()) >= 64);
    let slots = [0, 1, 1, 1, 0].map(|thread| slot(&heap, take(thread)));
    assert_eq!(slots, [64, 16, 64, 16 * KIB, 16 * KIB].map(Some));

    // A slot goes home whoever frees it, and a new thread takes over the area that is vacant.
    free(&heap.thread(0), second, 16);
    heap.thread(1).exit();
    assert_eq!(take(3), second);
}

#[test]
fn growers_jump_and_overflow_like_any_other_object() {
    let heap = Heap::<Tiny>::new();
    let thread = heap.thread(0);
    let (mut object, mut size, mut slots) = (alloc(&thread, 1, 1), 1, Vec::new());
    // SAFETY: the object has one byte.
    unsafe { object.write(7) };
    for next in [3, 4, 5, 16, 2, 17, 16 * KIB, 16 * KIB + 1] {
        let resized = realloc(&thread, object, size, next);
        slots.extend((resized != object).then(|| slot(&heap, resized)));
        (object, size) = (resized, next);
    }
    assert_eq!(slots, [Some(3), Some(4), Some(16), Some(16 * KIB), None]);
    // SAFETY: the object is live, and its first byte was written.
    assert_eq!(unsafe { object.read() }, 7);

    let grow = || slot(&heap, realloc(&thread, alloc(&thread, 8, 1), 8, 20));
    assert_eq!([grow(), grow(), grow()], [Some(16 * KIB), Some(16 * KIB), None]);
    // With nowhere to jump to, it takes what it needs.
    heap.backend().platform().fail_calls(0..usize::MAX);
    assert_eq!(grow(), Some(64));
}

#[test]
fn a_refused_reservation_is_scaled_down_and_leaves_room() {
    let heap = Heap::<Even, chain![PalRange, Limit<{ 2 * MIB }>, Commit]>::new();
    let thread = heap.thread(0);
    // Seven slabs of 256 KiB would have fitted, so they get a quarter of that.
    let objects: Vec<_> = (0..17).map(|_| alloc(&thread, 4 * KIB, 1)).collect();
    let slots: Vec<_> = objects.iter().map(|&object| slot(&heap, object)).collect();
    assert_eq!(slots, [vec![Some(4 * KIB); 16], vec![None]].concat());
    assert!(!alloc(&thread, 3 * MIB / 2, 1).is_null());
    assert_eq!(slot(&heap, realloc(&thread, alloc(&thread, 8, 1), 8, 20)), Some(24));
}

#[test]
fn a_heap_that_got_no_reservation_tries_again() {
    let heap = Heap::<Even>::new();
    heap.backend().platform().fail_calls(0..usize::MAX);
    assert!(alloc(&heap.thread(0), 8, 1).is_null());
    heap.backend().platform().fail_calls(0..0);
    assert_eq!(slot(&heap, alloc(&heap.thread(0), 256 * KIB, 1)), Some(256 * KIB));
}

#[test]
fn a_trim_purges_large_free_slots_and_empty_slabs() {
    let heap = Heap::<Even>::new();
    let (thread, mock) = (heap.thread(0), heap.backend().platform());
    let purged_by_trim = || {
        mock.take_calls();
        thread.trim();
        let purges = mock.take_calls().into_iter().filter(|call| call.action == Action::Purge);
        purges.map(|call| (call.address, call.size)).collect::<Vec<_>>()
    };
    let page = rangeforge_pal::Platform::page_size(mock);
    let [first, second] = [(); 2].map(|()| alloc(&thread, 256 * KIB, 1));
    free(&thread, second, 256 * KIB);
    assert_eq!(purged_by_trim(), [(second.addr() + page, 256 * KIB - page)]);
    assert_eq!(purged_by_trim(), []);
    // Nor does a much smaller object purge the slot's rest again. Once used, the slot is due again.
    assert_eq!(alloc(&thread, 5 * KIB, 1), second);
    assert!(mock.take_calls().iter().all(|call| call.action != Action::Purge));
    free(&thread, second, 5 * KIB);
    assert_eq!(purged_by_trim(), [(second.addr() + page, 256 * KIB - page)]);
    let report = thread.report();
    let [class] = report.classes().collect::<Vec<_>>()[..] else { panic!("{report}") };
    assert_eq!((class.size, class.objects, class.held), (256 * KIB, 1, 512 * KIB));

    free(&thread, first, 256 * KIB);
    assert_eq!(purged_by_trim()[..], [(first.addr(), 512 * KIB)]);
    assert_eq!(purged_by_trim(), []);
    let after = thread.report();
    assert_eq!((report.committed() - after.committed(), after.peak()), (512 * KIB, 512 * KIB));
    assert_eq!(alloc(&thread, 256 * KIB, 1), first);
}

/// More threads than areas fight over a few slots, whose links the winners overwrite at once.
#[cfg(unix)]
#[test]
fn threads_never_get_one_slot_twice_even_beside_trims_and_reports() {
    rangeforge_frontend::global_allocator! { struct Contested: SparseSlots<Mappings, Tiny>; }

    let fight = |mark: u8| {
        for round in 0..40_000 {
            let size = Tiny::SIZES[round / 64 % 9];
            let objects = [(); 2].map(|()| alloc(&Contested, size, 1));
            // SAFETY: each object has `size` bytes, and is this thread's until it is freed.
            unsafe {
                objects.iter().for_each(|object| object.write_bytes(mark, size));
                for object in objects {
                    assert!((0..size).all(|at| object.add(at).read_volatile() == mark));
                    free(&Contested, object, size);
                }
            }
            match round % 200 {
                0 => Contested.trim(),
                100 => _ = Contested.report(),
                _ => {}
            }
        }
    };
    std::thread::scope(|scope| (1..=4).for_each(|mark| _ = scope.spawn(move || fight(mark))));
    assert_eq!(Contested.report().in_use(), 0);
}

#[cfg(unix)]
#[test]
fn an_observer_may_free_a_direct_map_while_the_chain_runs() {
    use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

    static VICTIM: AtomicPtr<u8> = AtomicPtr::new(std::ptr::null_mut());
    struct Meddler;

    impl Observer for Meddler {
        const NEW: Self = Self;
        fn observe(&self, _: Event) {
            let victim = VICTIM.swap(std::ptr::null_mut(), Relaxed);
            if !victim.is_null() {
                free(&Observed, victim, MIB);
            }
        }
    }
    type Spans = chain![PalRange, Commit, Observe<Meddler>];
    rangeforge_frontend::global_allocator! { struct Observed: SparseSlots<Spans, Tiny>; }

    VICTIM.store(alloc(&Observed, MIB, 1), Relaxed);
    free(&Observed, alloc(&Observed, MIB, 1), MIB);
    assert!(VICTIM.load(Relaxed).is_null());
    assert_eq!(Observed.report().in_use(), 0);
}

#[cfg(unix)]
#[test]
fn a_report_hides_no_free_slot_from_a_heap_that_has_nothing_else() {
    struct Single;

    impl Geometry for Single {
        const SIZES: &[usize] = &[64];
        const CAPACITY: Capacity = Capacity::Slots(4096);
        const AREAS: usize = 1;
    }
    type Spans = chain![PalRange, Limit<MIB>, Commit];
    rangeforge_frontend::global_allocator! { struct Full: SparseSlots<Spans, Single>; }

    let attempts = std::iter::repeat_with(|| alloc(&Full, 64, 1));
    let objects: Vec<_> = attempts.take_while(|object| !object.is_null()).collect();
    // One stays, and so do the direct maps that use up the limit.
    objects[1..4096].iter().for_each(|&object| free(&Full, object, 64));
    // Each report spends most of its time on the long list, so that is where a nap ends.
    let reporter = std::thread::spawn(|| (0..10_000).for_each(|_| _ = Full.report()));
    for _ in (1..4096).take_while(|_| !reporter.is_finished()) {
        std::thread::sleep(std::time::Duration::from_micros(100));
        assert!(!alloc(&Full, 64, 1).is_null());
    }
    reporter.join().unwrap();
}

/// Everything over 64 bytes shares the largest slots, and growers jump to them.
struct Gapped;

impl Geometry for Gapped {
    const SIZES: &[usize] = &[64, MIB];
    const CAPACITY: Capacity = Capacity::Slots(4);
    const AREAS: usize = 1;
    const GROWER_SIZES: &[usize] = &[MIB];
}

#[test]
fn a_large_slot_sheds_the_pages_of_a_far_larger_object() {
    let heap = Heap::<Gapped>::new();
    let thread = heap.thread(0);
    let purged = || -> usize {
        let calls = heap.backend().platform().take_calls().into_iter();
        calls.filter(|call| call.action == Action::Purge).map(|call| call.size).sum()
    };
    for large in [MIB / 2, MIB] {
        free(&thread, alloc(&thread, large, 1), large);
        free(&thread, alloc(&thread, large / 2, 1), large / 2);
        assert_eq!(purged(), 0);

        free(&thread, alloc(&thread, 64 * KIB, 1), 64 * KIB);
        assert_eq!(purged(), large - 64 * KIB);

        // A grower asks for the whole slot, but is judged by the size that it needs.
        free(&thread, alloc(&thread, large, 1), large);
        let grower = realloc(&thread, alloc(&thread, 1, 1), 1, 64 * KIB);
        assert_eq!(purged(), large - 64 * KIB);
        free(&thread, realloc(&thread, grower, 64 * KIB, large), large);
        free(&thread, alloc(&thread, 64 * KIB, 1), 64 * KIB);
        assert_eq!(purged(), large - 64 * KIB);
    }
}

#[test]
fn a_large_slot_sheds_them_for_a_tiny_object_too() {
    let heap = Heap::<Gapped>::new();
    let (thread, mock) = (heap.thread(0), heap.backend().platform());
    free(&thread, alloc(&thread, MIB, 1), MIB);
    let (object, page) = (alloc(&thread, 65, 1), rangeforge_pal::Platform::page_size(mock));
    let purges = mock.take_calls().into_iter().filter(|call| call.action == Action::Purge);
    let purges: Vec<_> = purges.map(|call| (call.address, call.size)).collect();
    assert_eq!(purges, [(object.addr() + page, MIB - page)]);
}
