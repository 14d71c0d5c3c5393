//! The pagemap's memory for what `BestFit` keeps free. Only the flat map can give that back.
#![cfg(unix)]

use crate::rig::Rig;
use rangeforge_pagemap::{Entry, Pagemap};
use rangeforge_ranges::*;
use rangeforge_testkit::Action;

type Spans = chain![PalRange, PagemapRegister, BestFit<{ 512 * MIB }, { 512 * MIB }>];

/// With 16 KiB chunks, the memory whose entries are purged together.
const BLOCK: usize = 64 * MIB;

#[test]
fn the_entries_inside_a_long_free_run_are_purged_once() {
    for seed in [1, 7, 127, 255] {
        let mut rig = Rig::<Spans>::new();
        let spans: Vec<_> = (0..256).map(|_| rig.alloc(2 * MIB)).collect();
        // The first and the last stay in use. An odd stride visits each of the others once.
        let order = (0..256).map(|step| step * seed % 256).filter(|index| (1..255).contains(index));
        rig.mock().take_calls();
        order.for_each(|index| rig.free(spans[index]));

        let (start, end) = (spans[1].address(), spans[254].end());
        let chunk = rig.chain().chunk();
        let blocks = (start + 2 * chunk).div_ceil(BLOCK)..(end - chunk) / BLOCK;
        let purged: usize = rig.sizes(Action::Purge).iter().sum();
        assert_eq!(purged, blocks.len() * (BLOCK / chunk) * (2 * size_of::<usize>() + 1));
        let mut inside = (blocks.start * BLOCK..blocks.end * BLOCK).step_by(chunk);
        assert!(inside.all(|address| rig.backend.map().get(address) == Entry::Foreign));
        // The run's own books have survived.
        assert_eq!(rig.alloc(end - start).address(), start);
    }
}
