//! No one call does unbounded work for others. Work is counted here, and never timed.

use crate::rig::*;
use fastrand::Rng;
use rangeforge_ranges::{KIB, MIB};
use rangeforge_testkit::Action;

test_heaps!(Rig: millions_of_remote_frees_are_paid_for_in_small_parts);

/// A purge takes about a tenth of a millisecond for each mebibyte, and some microseconds for the call.
const MOST_BYTES: usize = 8 * MIB;
const MOST_CALLS: usize = 160;

fn millions_of_remote_frees_are_paid_for_in_small_parts(rig: &Rig) {
    let mut objects = rig.build(MAIN, 2_000_000 * 48, &[48]);
    let mut rng = Rng::with_seed(3);
    rng.shuffle(&mut objects);
    // The survivors leave slabs to sweep, among others to release.
    let _survivors = objects.split_off(objects.len() - 900);
    free_all(1, objects);

    let (before, mut kept) = (rig.resident(), Vec::new());
    let mut worst = (0, 0);
    // After the long sleep, everything is overdue at once.
    for pause_ms in [0, 60_000, 60_000].into_iter().chain([5; 600]) {
        rig.platform().advance(pause_ms);
        for _ in 0..20 {
            rig.platform().take_calls();
            let object = rig.filled(MAIN, rng.usize(1..2 * KIB));
            if rng.u8(..16) == 0 {
                kept.push(object)
            } else {
                object.free_on(MAIN)
            }
            let calls = rig.platform().take_calls();
            let purges = calls.iter().filter(|call| {
                matches!(call.action, Action::Purge | Action::Decommit | Action::Release)
            });
            let bytes: usize = purges.map(|call| call.size).sum();
            worst = (worst.0.max(bytes / KIB), worst.1.max(calls.len()));
            assert!(bytes <= MOST_BYTES, "one step gave back {} KiB", bytes / KIB);
            assert!(calls.len() <= MOST_CALLS, "one step made {} system calls", calls.len());
        }
    }
    // The work was done, and not merely put off.
    rig.assert_resident_within(before / 6);
}
