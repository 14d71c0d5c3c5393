use crate::churn::{Block, churn, exhaust};
use rangeforge::allocator_api2::alloc::Allocator;
use rangeforge::frontend::GlobalHeap;
use rangeforge::presets::{Ckmalloc, Compact, Embedded};
use rangeforge::{SharedHeap, ranges::*};
use std::sync::{Barrier, Mutex};
use std::thread;

/// Keeps one test's threads out of the seats that another's have left.
pub static SEATS: Mutex<()> = Mutex::new(());

/// Unlike the end of a scope, a join waits for the thread's destructors.
fn on_threads<T: Send>(count: u64, work: impl Fn(u64) -> T + Sync) -> Vec<T> {
    let work = &work;
    thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|number| scope.spawn(move || work(number))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// Each thread frees the blocks that another made.
fn trade(heap: &(impl Allocator + Sync)) {
    let left = Mutex::new(Vec::new());
    on_threads(4, |number| {
        for round in 0..3 {
            let (blocks, refusals) = churn(heap, 10 * number + round, 11);
            assert_eq!(refusals, 0);
            let theirs = std::mem::replace(&mut *left.lock().unwrap(), blocks);
            drop(theirs);
        }
    });
}

#[test]
fn threads_trade_blocks_in_a_buffer() {
    let mut buffer = Box::new_uninit_slice(16 * MIB);
    let heap = SharedHeap::<Embedded>::in_region(&mut buffer).unwrap();
    trade(&heap);
    assert_eq!(heap.report().in_use(), 0);
}

#[test]
fn threads_trade_blocks_under_a_frontend_that_locks_its_chain() {
    let _alone = SEATS.lock();
    let heap = SharedHeap::<<Ckmalloc as GlobalHeap>::Frontend>::new();
    trade(&heap);
    assert_eq!(heap.report().in_use(), 0);
}

#[test]
fn threads_come_and_go() {
    let _alone = SEATS.lock();
    let heap = SharedHeap::<Compact>::new();
    trade(&heap);
    assert_eq!(heap.report().in_use(), 0);

    // More threads than the heap has seats in its value.
    let all_in = Barrier::new(200);
    drop(on_threads(200, |number| {
        let blocks = [1, 5000].map(|size| Block::new(&heap, size + number as usize).unwrap());
        all_in.wait();
        blocks
    }));
    assert_eq!(heap.report().in_use(), 0);

    // What is freed to a thread that has left serves others.
    let heap = SharedHeap::<Compact>::new();
    heap.shared::<Limit>().unwrap().set_limit(MIB);
    drop(Block::new(&heap, 1));
    drop(on_threads(1, |_| exhaust(&heap, 64)));
    assert!(Block::new(&heap, 900 * KIB).is_some());
}
