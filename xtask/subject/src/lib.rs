//! A plugin with the preset as its global allocator, for a host to open and close.

use std::{collections::BTreeMap, hint::black_box};

include!(concat!(env!("OUT_DIR"), "/subject.rs"));

#[global_allocator]
static HEAP: Subject = Subject;

/// Adds up the numbers below `count`, by way of small and large allocations.
#[unsafe(no_mangle)]
pub extern "C" fn sum_below(count: usize) -> usize {
    let runs: BTreeMap<_, _> = (0..count).map(|n| (n.to_string(), vec![1u8; n])).collect();
    let joined: Vec<u8> = black_box(runs).into_values().flatten().collect();
    joined.into_iter().map(usize::from).sum()
}

/// Gives the host `size` bytes of sevens, which nobody frees.
#[unsafe(no_mangle)]
pub extern "C" fn hand_out(size: usize) -> *const u8 {
    vec![7u8; size].leak().as_ptr()
}

/// Starts a purger that nobody stops, and returns whether it did.
#[cfg(preset)]
#[unsafe(no_mangle)]
pub extern "C" fn leave_purger_running() -> bool {
    HEAP.start_purger().map(std::mem::forget).is_ok()
}
