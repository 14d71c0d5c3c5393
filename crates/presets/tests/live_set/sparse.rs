//! Memory that the program never wrote stays out of the resident set.
//!
//! The mock has no huge pages. The C checks in `xtask/programs` show what the kernel's do.

use crate::rig::*;
use rangeforge_ranges::{KIB, MIB};

test_heaps! {
    Rig:
    zeroing_recycled_tables_brings_in_few_pages,
    the_gaps_of_large_alignments_are_not_touched,
}

fn zeroing_recycled_tables_brings_in_few_pages(rig: &Rig) {
    const TOTAL: usize = 300 * MIB;
    for size in [600 * KIB, 5 * MIB, 50 * MIB] {
        for _ in 0..3 {
            let mut tables: Vec<_> = (0..TOTAL / size).map(|_| rig.zeroed(MAIN, size)).collect();
            for table in &mut tables {
                for entry in [0, size / 3, size - 1] {
                    assert_eq!(std::mem::replace(&mut table.bytes()[entry], 1), 0);
                }
            }
            rig.assert_resident_within(TOTAL / 10);
            free_all(MAIN, tables);
        }
    }
}

fn the_gaps_of_large_alignments_are_not_touched(rig: &Rig) {
    const COUNT: usize = 150;
    let mut kept = Vec::new();
    for align in [128 * KIB, MIB, 4 * MIB] {
        for _ in 0..COUNT {
            let mut object = rig.unwritten(MAIN, 6 * KIB, align);
            assert!(object.address().is_multiple_of(align));
            object.bytes().fill(1);
            kept.push(object);
        }
        rig.assert_resident_within(kept.len() * 2 * PAGE + 2 * MIB);
    }
}
