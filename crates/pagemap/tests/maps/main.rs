//! The maps and their entries, against models.

mod bounded;
mod entry;
#[cfg(unix)]
mod flat;
mod model;
mod own;
mod platform;
mod radix;
#[cfg(unix)]
mod whole;

use quickcheck::{Gen, QuickCheck, Testable};

const SEED: u64 = 0x5eed;

/// Runs a property on the same cases every time.
fn check(property: impl Testable) {
    QuickCheck::new().rng(Gen::from_size_and_seed(60, SEED)).tests(100).quickcheck(property);
}

#[test]
fn no_map_knows_no_address() {
    use rangeforge_pagemap::{Entry, NoMap, Pagemap};
    assert_eq!(NoMap.get(0x10000), Entry::Foreign);
}
