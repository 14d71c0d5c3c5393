//! Threads that really run, park and wait for each other.

use crate::rig::{SHARED_RESERVE, THREAD_CACHE};
use crate::shared::{Block, Shared, work_during_calls};
use rangeforge_ranges::{KIB, MIB};
use rangeforge_testkit::Action;
use std::collections::BTreeSet;
use std::sync::{RwLock, mpsc};
use std::thread;

test_heaps! {
    Shared:
    parked_workers_keep_only_their_caches,
    others_allocate_during_each_purge_of_a_trim,
}
// The custom chain maps nothing directly.
test_heaps!(Shared: others_empty_slabs_while_a_block_is_unmapped on
    balanced Balanced, hardened Hardened, compact Compact);

fn parked_workers_keep_only_their_caches(heap: &Shared) {
    const WORKERS: usize = 20;
    const AT_ONCE: usize = 4;
    const RESULT: usize = 5 * MIB;
    const CACHES: usize = WORKERS * THREAD_CACHE + SHARED_RESERVE;
    let parking = RwLock::new(());
    let report = thread::scope(|scope| {
        let _closed = parking.write();
        let start_worker = || {
            let ((send, result), parking) = (mpsc::channel(), &parking);
            scope.spawn(move || {
                send.send(heap.build(RESULT, 320)).unwrap();
                drop(parking.read());
            });
            result
        };
        for _ in 0..WORKERS / AT_ONCE {
            // Workers that run at once may meet at a lock, and so spread over several shards.
            drop([(); AT_ONCE].map(|()| start_worker()).map(|result| result.recv().unwrap()));
        }
        heap.trim();
        heap.report()
    });
    assert!(report.in_use() <= CACHES, "{report}");
    assert!(report.committed() <= CACHES, "{report}");
    assert!(report.peak() <= AT_ONCE * RESULT * 5 / 4 + CACHES, "{report}");
}

fn others_allocate_during_each_purge_of_a_trim(heap: &Shared) {
    const FREED: usize = 120 * MIB;
    // The trim has free pages inside slabs to return, and free spans, and a huge block.
    let mut survivors = heap.build(FREED / 30, 200);
    let blocks = [heap.build(FREED * 2 / 3, 90 * KIB), heap.build(FREED / 3, FREED / 3)];
    let mut freed_meanwhile = heap.build(FREED / 4, 300 * KIB);
    let all = blocks.iter().flatten().chain(&survivors).chain(&freed_meanwhile);
    let starts: BTreeSet<_> = all.map(Block::address).collect();
    let mut numbers = 0..;
    survivors.retain(|_| numbers.next().unwrap() % 1000 == 0);
    drop(blocks);

    // The pagemap's own pages go back under a lock. They are a small fraction of the others.
    let purges_objects =
        move |action, pages| action == Action::Purge && starts.range(pages).next().is_some();
    let mut kept = Vec::new();
    let work = || {
        // There are more small objects than a cache holds, so the thread needs its slow paths.
        kept.extend([heap.build(300 * 200, 200), heap.build(70 * KIB, 70 * KIB)]);
        drop(heap.build(300 * 64, 64));
        freed_meanwhile.pop();
    };
    let purged = work_during_calls(purges_objects, work, || heap.trim());
    assert!(purged > FREED / 2, "the trim purged only {} KiB", purged / KIB);
}

fn others_empty_slabs_while_a_block_is_unmapped(heap: &Shared) {
    /// It is too large to be kept warm.
    const BLOCK: usize = 300 * MIB;
    let mut piles = vec![heap.build(2 * MIB, 400), heap.build(2 * MIB, 400)];
    let block = heap.build(BLOCK, BLOCK);
    let unmaps_block =
        |action, pages: std::ops::Range<usize>| action == Action::Release && pages.len() >= BLOCK;
    let unmapped = work_during_calls(unmaps_block, || drop(piles.pop()), || drop(block));
    assert!(unmapped >= BLOCK && piles.is_empty());
}
