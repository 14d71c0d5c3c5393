//! `Decay`.

use crate::rig::Rig;
use rangeforge_ranges::*;
use rangeforge_testkit::Action;

type Decaying = chain![PalRange, PagemapRegister, BestFit, Commit, Decay<1000>];

/// Ticks as a busy thread would, and returns the bytes purged meanwhile.
fn idle(rig: &mut Rig<Decaying>, from_ms: u64, to_ms: u64) -> usize {
    (from_ms..=to_ms).step_by(50).for_each(|now| rig.tick(now));
    rig.sizes(Action::Purge).iter().sum()
}

#[test]
fn warm_memory_is_reused_first_and_without_a_platform_call() {
    let mut rig = Rig::<Decaying>::new();
    let [cold, _, warm, _] = [MIB / 4, 1, MIB, 1].map(|size| rig.filled(size));
    rig.free(cold);
    rig.chain().tidy(Occasion::Trim);
    rig.mock().take_calls();
    rig.free(warm);
    // The cold hole is the better fit.
    assert_eq!(rig.alloc(MIB / 4).start, warm.start);
    assert_eq!(rig.mock().take_calls(), []);
}

#[test]
fn memory_is_purged_after_one_period_at_least_and_about_two_at_most() {
    let mut rig = Rig::<Decaying>::new();
    let [span, _] = [MIB, 1].map(|size| rig.filled(size));
    idle(&mut rig, 0, 900);
    rig.free(span);
    assert_eq!(idle(&mut rig, 950, 1850), 0);
    assert_eq!(idle(&mut rig, 1900, 3000), MIB);
    let again = rig.alloc(MIB);
    assert_eq!((again.start, again.zeroed), (span.start, true));
}

#[test]
fn memory_in_regular_use_is_kept_and_only_the_surplus_goes() {
    let mut rig = Rig::<Decaying>::new();
    let burst = rig.filled(3 * MIB);
    rig.free(burst);
    let mut purged = 0;
    for now in (0..10_000).step_by(250) {
        let span = rig.alloc(MIB);
        rig.free(span);
        purged += idle(&mut rig, now, now + 200);
    }
    assert_eq!(purged, 2 * MIB - MIB / 16);
}

#[test]
fn the_gaps_of_a_busy_heap_stay_until_it_empties() {
    let mut rig = Rig::<Decaying>::new();
    let pairs: Vec<_> = (0..16).map(|_| [MIB, 32 * KIB].map(|size| rig.alloc(size))).collect();
    pairs.iter().for_each(|[_, gap]| rig.free(*gap));
    assert_eq!(idle(&mut rig, 0, 5000), 0);
    pairs.iter().for_each(|[span, _]| rig.free(*span));
    assert_eq!(idle(&mut rig, 5050, 9000), 16 * (MIB + 32 * KIB));
}

#[test]
fn warm_runs_of_a_large_heap_make_way_in_whole_huge_pages() {
    let mut rig = Rig::<Decaying>::new();
    let [_, run, _] = [33 * MIB, 6 * MIB, MIB].map(|size| rig.alloc(size));
    rig.free(run);
    rig.alloc(20 * MIB);
    let calls = rig.mock().take_calls();
    let purges: Vec<_> = calls.iter().filter(|call| call.action == Action::Purge).collect();
    assert!(!purges.is_empty());
    assert!(purges.iter().all(|call| (call.address | call.size) % (2 * MIB) == 0));
}

#[test]
fn short_runs_of_a_large_heap_make_way_only_if_they_add_up_to_much() {
    for (span, gap, makes_way) in [(2 * MIB, 32 * KIB, false), (MIB, 256 * KIB, true)] {
        let mut rig = Rig::<Decaying>::new();
        let pairs: Vec<_> = (0..16).map(|_| [span, gap].map(|size| rig.alloc(size))).collect();
        pairs.iter().for_each(|[_, gap]| rig.free(*gap));
        rig.alloc(8 * MIB);
        let purged: usize = rig.sizes(Action::Purge).iter().sum();
        assert!(if makes_way { purged >= 13 * gap } else { purged == 0 }, "{purged}");
    }
}

#[test]
fn before_a_lock_a_tick_purges_one_slice_and_asks_for_the_next() {
    let mut rig =
        Rig::<chain![PalRange, PagemapRegister, BestFit, Commit, Decay, GlobalLock]>::new();
    let [span, _] = [40 * MIB, 1].map(|size| rig.alloc(size));
    rig.free(span);
    rig.tick(1000);
    let mut slices = Vec::new();
    while slices.is_empty() || rig.backend.take_unfinished_work() {
        rig.tick(2000);
        let calls = rig.mock().take_calls().into_iter().filter(|call| call.action == Action::Purge);
        let in_span = calls.filter(|call| span.overlaps(&Span::at(call.address, call.size)));
        slices.push(in_span.map(|call| call.size).sum::<usize>());
    }
    assert!(slices.iter().all(|bytes| *bytes <= 4 * MIB), "{slices:?}");
    assert!(slices.iter().sum::<usize>() >= 38 * MIB, "{slices:?}");
}

#[test]
fn one_tick_purges_a_bounded_amount() {
    let mut rig = Rig::<Decaying>::new();
    let span = rig.alloc(200 * MIB);
    rig.free(span);
    let purged_at = |tick: u64| {
        rig.tick(50 * tick);
        // The pagemap purges its own memory too.
        let calls = rig.mock().take_calls().into_iter().filter(|call| call.action == Action::Purge);
        let in_span = calls.filter(|call| span.overlaps(&Span::at(call.address, call.size)));
        in_span.map(|call| call.size).sum()
    };
    let per_tick: Vec<usize> = (0..60).map(purged_at).collect();
    assert_eq!(per_tick.iter().sum::<usize>(), 200 * MIB);
    assert!(per_tick.iter().all(|bytes| *bytes <= 64 * MIB), "{per_tick:?}");
}

#[test]
fn a_clock_that_seems_to_run_backwards_purges_nothing() {
    let mut rig = Rig::<Decaying>::new();
    let span = rig.filled(MIB);
    rig.tick(5000);
    rig.free(span);
    [4990, 5001, 0, 5002].into_iter().for_each(|now| rig.tick(now));
    assert_eq!(rig.sizes(Action::Purge), []);
}

#[test]
fn a_trim_returns_everything_at_once() {
    let mut rig = Rig::<Decaying>::new();
    let span = rig.filled(MIB);
    rig.free(span);
    rig.chain().tidy(Occasion::Trim);
    assert_eq!(rig.mock().reserved(), 0);
}

#[test]
fn a_span_grows_in_place_over_warm_and_then_new_memory() {
    let mut rig = Rig::<Decaying>::new();
    let [span, next] = [MIB / 2, MIB / 2].map(|size| rig.filled(size));
    rig.free(next);
    let grown = rig.resize(span, 3 * MIB).unwrap();
    assert_eq!((grown.start, grown.size), (span.start, 3 * MIB));
}

#[test]
fn warm_runs_make_way_for_a_record_demand_but_not_for_a_recurring_one() {
    let mut rig = Rig::<Decaying>::new();
    let mut cycle = || {
        let [small, fence] = [MIB, 1].map(|size| rig.filled(size));
        rig.free(small);
        let large = rig.filled(2 * MIB);
        [fence, large].into_iter().for_each(|span| rig.free(span));
        rig.sizes(Action::Purge).iter().sum::<usize>()
    };
    assert!(cycle() > MIB / 8 * 7);
    assert_eq!([cycle(), cycle(), cycle()], [0; 3]);
}

#[test]
fn a_steady_heap_purges_gaps_a_slice_at_a_time_and_then_fills_them() {
    type OneReservation = BestFit<{ 512 * MIB }, { 512 * MIB }>;
    let mut rig =
        Rig::<chain![PalRange, PagemapRegister, OneReservation, Commit, Decay, GlobalLock]>::new();
    let pairs: Vec<_> = (0..64).map(|_| [2 * MIB, MIB / 2].map(|size| rig.alloc(size))).collect();
    let [long, _] = [100 * MIB, MIB].map(|size| rig.alloc(size));
    (0..=10_000).step_by(50).for_each(|now| rig.tick(now));
    pairs.iter().for_each(|[_, gap]| rig.free(*gap));
    rig.mock().take_calls();

    rig.alloc(MIB);
    assert_eq!(rig.sizes(Action::Purge), [MIB / 2; 8]);
    rig.free(long);
    for _ in 0..20 {
        rig.tick(10_000);
        let slab = rig.alloc(64 * KIB);
        assert!(slab.zeroed && !slab.overlaps(&long));
        assert!(rig.sizes(Action::Purge).iter().sum::<usize>() <= 8 * MIB);
    }
}
