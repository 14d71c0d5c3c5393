//! No one call does unbounded work for others. Work is counted here, and never timed.

use crate::rig::*;
use fastrand::Rng;
use rangeforge_ranges::{KIB, MIB};
use rangeforge_testkit::{Action, Call};

test_heaps! {
    Rig:
    millions_of_remote_frees_are_paid_for_in_small_parts,
    a_hopeless_request_purges_nothing,
    a_refused_request_sweeps_no_slab,
}

/// A purge takes about a tenth of a millisecond for each mebibyte, and some microseconds for the call.
const MOST_BYTES: usize = 8 * MIB;
const MOST_CALLS: usize = 160;

fn given_back(calls: &[Call]) -> usize {
    let gives_back =
        |call: &&Call| matches!(call.action, Action::Purge | Action::Decommit | Action::Release);
    calls.iter().filter(gives_back).map(|call| call.size).sum()
}

fn millions_of_remote_frees_are_paid_for_in_small_parts(rig: &Rig) {
    let mut objects = rig.build(MAIN, 2_000_000 * 48, &[48]);
    let mut rng = Rng::with_seed(3);
    rng.shuffle(&mut objects);
    // The survivors leave slabs to sweep, among others to release.
    let _survivors = objects.split_off(objects.len() - 900);
    free_all(1, objects);

    let (before, mut kept) = (rig.resident(), Vec::new());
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
            let bytes = given_back(&calls);
            assert!(bytes <= MOST_BYTES, "one step gave back {} KiB", bytes / KIB);
            assert!(calls.len() <= MOST_CALLS, "one step made {} system calls", calls.len());
        }
    }
    // The work was done, and not merely put off.
    rig.assert_resident_within(before / 6);
}

fn a_hopeless_request_purges_nothing(rig: &Rig) {
    let freed = [200, 400 * KIB, 36 * MIB].map(|size| rig.build(MAIN, 36 * MIB, &[size]));
    free_all(MAIN, freed.into_iter().flatten());
    rig.platform().take_calls();
    assert!(rig.refuses(1 << 55));
    assert_eq!(given_back(&rig.platform().take_calls()), 0);
}

/// The free pages inside a slab cannot serve a request for another size, so purging them is no help.
fn a_refused_request_sweeps_no_slab(rig: &Rig) {
    const SLABS: usize = 24 * MIB;
    let mut objects = rig.build(MAIN, SLABS, &[128]);
    let is_dead = |object: &mut Object| !object.address().is_multiple_of(4 * PAGE);
    free_all(MAIN, objects.extract_if(.., is_dead));
    rig.platform().take_calls();
    rig.platform().fail_calls(0..usize::MAX);
    assert!(rig.refuses(700 * MIB));
    rig.platform().fail_calls(0..0);
    let calls = rig.platform().take_calls();
    assert!(calls.len() <= MOST_CALLS, "it made {} system calls", calls.len());
    // There was much to sweep.
    rig.trim();
    rig.assert_resident_within(SLABS / 3);
}
