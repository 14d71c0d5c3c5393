//! What threads keep from the rest of the heap once they have parked or exited.

use crate::rig::*;
use fastrand::Rng;
use rangeforge_ranges::{KIB, MIB};

test_heaps! {
    Rig:
    caches_stay_within_their_budgets,
    a_trim_leaves_little_more_than_the_caches,
    a_scattered_cache_pins_only_the_pages_it_lies_on,
    workers_in_turn_reuse_what_main_has_freed,
    freeing_in_hash_order_strands_nothing,
    a_trim_finishes_parked_threads_frees,
    decay_finishes_parked_threads_frees,
    growth_finishes_parked_threads_frees,
    exited_threads_keep_nothing,
    a_report_leaves_out_what_others_have_freed,
}

const NODES: [usize; 4] = [40, 136, 600, 1900];
/// Allows for the heap's records, which lie among the objects.
const RECORDS: usize = MIB;

fn all_caches() -> usize {
    WORKERS.count() * THREAD_CACHE + SHARED_RESERVE
}

/// Uses every size until the thread has earned all the cache that it can get.
fn fill_cache(rig: &Rig, thread: usize) {
    let sizes = std::iter::successors(Some(16), |size| Some(size + 16.max(size / 8)));
    let sizes = sizes.take_while(|size| *size <= 32 * KIB);
    for size in (0..40).flat_map(|_| sizes.clone()) {
        let mut objects: Vec<_> =
            (0..(64 * KIB / size).min(256)).map(|_| rig.unwritten(thread, size, 8)).collect();
        objects.iter_mut().for_each(Object::touch);
        free_all(thread, objects);
    }
}

fn caches_stay_within_their_budgets(rig: &Rig) {
    for (parked, worker) in (1..).zip(WORKERS) {
        fill_cache(rig, worker);
        let cached = rig.report().in_use();
        let limit = parked * THREAD_CACHE + SHARED_RESERVE;
        assert!(cached <= limit, "{parked} threads cache {} KiB", cached / KIB);
    }
}

fn a_trim_leaves_little_more_than_the_caches(rig: &Rig) {
    WORKERS.for_each(|worker| fill_cache(rig, worker));
    rig.trim();
    rig.assert_resident_within(all_caches() + RECORDS);
}

/// Each worker replaces random entries of a large table, so no two objects in its cache are neighbours.
fn a_scattered_cache_pins_only_the_pages_it_lies_on(rig: &Rig) {
    const SIZES: [usize; 8] = [16, 32, 48, 64, 96, 128, 192, 256];
    let mut rng = Rng::with_seed(1);
    let mut table = rig.build(MAIN, 112 * MIB, &SIZES);
    for worker in WORKERS {
        for _ in 0..40 {
            for _ in 0..400 {
                table.swap_remove(rng.usize(..table.len())).free_on(worker);
            }
            table.extend((0..400).map(|_| rig.filled(worker, SIZES[rng.usize(..SIZES.len())])));
        }
        for _ in 0..400 {
            table.swap_remove(rng.usize(..table.len())).free_on(worker);
        }
    }
    free_all(MAIN, table);
    rig.trim();
    let report = rig.report();
    assert!(report.in_use() <= all_caches(), "{report}");
    // An object may reach into a second page, with a chance in proportion to its size.
    let pinned: usize = report.classes().map(|class| class.objects * PAGE + class.in_use).sum();
    let slabs: usize = report.classes().map(|class| class.held).sum();
    assert!(slabs > pinned + RECORDS, "the caches are too dense to show anything");
    rig.assert_resident_within(pinned + RECORDS);
}

fn workers_in_turn_reuse_what_main_has_freed(rig: &Rig) {
    const RESULT: usize = 20 * MIB;
    for worker in WORKERS {
        // Each worker has sizes of its own, so whole slabs must change hands.
        let result = rig.build(worker, RESULT, &NODES.map(|size| size + size * worker / 5));
        rig.assert_resident_within(RESULT + RESULT / 4 + all_caches());
        free_all(MAIN, result);
    }
    rig.trim();
    rig.assert_resident_within(all_caches());
}

fn freeing_in_hash_order_strands_nothing(rig: &Rig) {
    const TABLE: usize = 12 * MIB;
    for worker in WORKERS {
        let mut table = rig.build(worker, TABLE, &NODES.map(|size| size + size * worker / 5));
        rig.assert_resident_within(TABLE + TABLE / 4 + all_caches());
        Rng::with_seed(worker as u64).shuffle(&mut table);
        free_all(worker, table);
    }
    rig.run_quietly(DECAY_MS);
    rig.assert_resident_within(all_caches());
}

/// Each worker frees some of the main thread's objects, too few to fill a batch. Returns their bytes.
fn park_with_unfinished_frees(rig: &Rig) -> usize {
    const EACH: usize = 150 * 12 * KIB;
    let shares: Vec<_> = WORKERS.map(|_| rig.build(MAIN, EACH, &[12 * KIB])).collect();
    WORKERS.zip(shares).for_each(|(worker, share)| free_all(worker, share));
    WORKERS.count() * EACH
}

fn a_trim_finishes_parked_threads_frees(rig: &Rig) {
    park_with_unfinished_frees(rig);
    rig.trim();
    rig.assert_resident_within(RECORDS);
}

fn decay_finishes_parked_threads_frees(rig: &Rig) {
    let freed = park_with_unfinished_frees(rig);
    // The ticks that empty the batches come too late for the period that the first of them begins.
    rig.run_quietly(DECAY_MS + 1000);
    rig.assert_resident_within(freed / 8);
}

fn growth_finishes_parked_threads_frees(rig: &Rig) {
    let freed = park_with_unfinished_frees(rig);
    let _others = rig.build(MAIN, freed, &[512]);
    rig.assert_resident_within(freed + freed / 4);
}

fn exited_threads_keep_nothing(rig: &Rig) {
    let results: Vec<_> = WORKERS.map(|worker| rig.build(worker, 3 * MIB, &NODES)).collect();
    for worker in WORKERS {
        fill_cache(rig, worker);
        rig.exit(worker);
    }
    free_all(MAIN, results.into_iter().flatten());
    rig.run_quietly(DECAY_MS);
    rig.assert_resident_within(WORKERS.count() * 3 * MIB / 8);
    assert_eq!(rig.report().in_use(), 0);
}

fn a_report_leaves_out_what_others_have_freed(rig: &Rig) {
    const LIVE: usize = 2 * MIB;
    let _live = rig.build(MAIN, LIVE, &[KIB]);
    let results: Vec<_> = WORKERS.map(|worker| rig.build(worker, 3 * MIB, &NODES)).collect();
    // Each result is freed by another worker, which then parks too.
    WORKERS.zip(results.into_iter().rev()).for_each(|(worker, result)| free_all(worker, result));
    let in_use = rig.report().in_use();
    assert!((LIVE..=LIVE + all_caches()).contains(&in_use), "{} KiB are in use", in_use / KIB);
}
