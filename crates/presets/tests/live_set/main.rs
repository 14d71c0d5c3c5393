//! Memory follows the live set, whatever the threads do.
//!
//! Most of these tests run on the mock platform. One real thread plays all threads there, so a thread
//! is parked whenever the test does not use it, and time passes only when the test says so.
// Only Linux tells the mock which pages are resident. The figures are for pages of 4 KiB.
#![cfg(all(target_os = "linux", target_arch = "x86_64"))]

use rangeforge_frontend::{Cached, GlobalHeap, MessagePassing};
use rangeforge_pagemap::RadixMap;
use rangeforge_ranges::*;

type Balanced = <rangeforge_presets::Balanced as GlobalHeap>::Frontend;
type Hardened = <rangeforge_presets::Hardened as GlobalHeap>::Frontend;
type Compact = rangeforge_presets::Compact;
/// What a user might compose: the `Cached` policy over a chain that no preset has.
type Custom = MessagePassing<
    chain![PalRange, PagemapRegister, BestFit, Commit, Decay, GlobalLock, SmallBuddy],
    Cached,
    RadixMap<{ 4 * KIB }>,
>;

/// Makes a test of each function for each heap, or for the heaps that are listed. The function is
/// given a new `$fixture` of that heap.
macro_rules! test_heaps {
    ($fixture:ident: $($test:ident),+ $(,)?) => {
        $(test_heaps!(
            $fixture: $test on balanced Balanced, hardened Hardened, compact Compact, custom Custom
        );)+
    };
    ($fixture:ident: $test:ident on $($name:ident $frontend:ident),+) => {
        mod $test {$(
            #[test]
            fn $name() {
                super::$test(&super::$fixture::new::<crate::$frontend>());
            }
        )+}
    };
}

mod decay;
mod parked;
mod pauses;
mod real_threads;
mod rig;
mod shared;
mod sparse;
