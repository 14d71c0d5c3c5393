//! Which shard counts a thread among its tenants.
//!
//! A thread renews its tenancy at each tick, and the janitor ends one that has lapsed. So a shard whose
//! threads all sleep counts as empty: it lends its free objects, and busy threads move there instead of
//! opening new shards. Whoever swaps a shard out of a tenancy takes it off that shard's count.

use super::shard::Shard;
use crate::common::clock::TICK_MS;
use core::ptr;
use core::sync::atomic::Ordering::{AcqRel, Relaxed};
use core::sync::atomic::{AtomicPtr, AtomicU32};

/// A thread that is only waiting for a processor seldom misses this many ticks.
const LAPSE_MS: i32 = 4 * TICK_MS as i32;

pub(super) struct Tenancy<C> {
    shard: AtomicPtr<Shard<C>>,
    /// The low bits of the clock, which some targets cannot store whole at once.
    renewed_ms: AtomicU32,
}

impl<C> Tenancy<C> {
    pub const fn new() -> Self {
        Self { shard: AtomicPtr::new(ptr::null_mut()), renewed_ms: AtomicU32::new(0) }
    }

    pub fn renew(&self, shard: &Shard<C>, now_ms: u64) {
        self.renewed_ms.store(now_ms as u32, Relaxed);
        if self.shard.load(Relaxed).is_null() {
            self.move_to(Some(shard));
        }
    }

    pub fn move_to(&self, shard: Option<&Shard<C>>) {
        let new = shard.map_or(ptr::null_mut(), |shard| {
            shard.tenants.fetch_add(1, Relaxed);
            ptr::from_ref(shard).cast_mut()
        });
        // SAFETY: a heap's shards live as long as its threads' states.
        if let Some(old) = unsafe { self.shard.swap(new, AcqRel).as_ref() } {
            old.tenants.fetch_sub(1, Relaxed);
        }
    }

    /// Any thread may call it. If the owner renews meanwhile, it moves in again at its next tick.
    pub fn end_if_lapsed(&self, now_ms: u64) {
        let age_ms = (now_ms as u32).wrapping_sub(self.renewed_ms.load(Relaxed)) as i32;
        if age_ms >= LAPSE_MS && !self.shard.load(Relaxed).is_null() {
            self.move_to(None);
        }
    }
}
