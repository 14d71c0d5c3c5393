//! A tenancy hands over no data, so its model checks the counts and has no ordering to remove.

use super::race;
use crate::atomic::{AtomicU32, Ordering::Relaxed};
use crate::tenancy::Tenancy;

const LATER_MS: u64 = 1000;

/// A thread that has been a tenant of the first of two shards since time zero.
struct Sleeper {
    tenancy: Tenancy,
    tenants: Box<[AtomicU32; 2]>,
}

impl Sleeper {
    fn new() -> Self {
        let this = Self { tenancy: Tenancy::new(), tenants: Box::new([0, 0].map(AtomicU32::new)) };
        this.renew(0, 0);
        assert_eq!(this.counts(), [1, 0]);
        this
    }

    fn renew(&self, shard: usize, now_ms: u64) {
        // SAFETY: the counts are boxed, and dropped with the tenancy.
        unsafe { self.tenancy.renew(&self.tenants[shard], now_ms) };
    }

    fn wake_and_move(&self) {
        self.renew(0, LATER_MS);
        // SAFETY: as in `renew`.
        unsafe { self.tenancy.move_to(&self.tenants[1]) };
    }

    fn visit(&self) {
        self.tenancy.end_if_lapsed(LATER_MS);
    }

    fn counts(&self) -> [u32; 2] {
        self.tenants.each_ref().map(|count| count.load(Relaxed))
    }
}

#[test]
fn a_thread_that_wakes_during_a_visit_is_counted_once_after_its_next_tick() {
    crate::weaken::explore(|| {
        let sleeper = race(Sleeper::new(), &[Sleeper::wake_and_move, Sleeper::visit]);
        sleeper.renew(1, LATER_MS);
        sleeper.visit();
        assert_eq!(sleeper.counts(), [0, 1]);
    });
}

#[test]
fn a_thread_that_exits_during_a_visit_leaves_its_shard_once() {
    crate::weaken::explore(|| {
        let sleeper = race(Sleeper::new(), &[|sleeper| sleeper.tenancy.end(), Sleeper::visit]);
        assert_eq!(sleeper.counts(), [0, 0]);
    });
}
