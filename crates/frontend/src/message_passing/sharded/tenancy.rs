//! Which shard counts a thread among its tenants.
//!
//! A thread renews its tenancy at each tick, and the janitor ends one that has lapsed. So a shard whose
//! threads all sleep counts as empty: it lends its free objects, and busy threads move there instead of
//! opening new shards. Whoever swaps a shard out of a tenancy takes it off that shard's count.

use crate::atomic::Ordering::{AcqRel, Relaxed};
use crate::atomic::{AtomicPtr, AtomicU32};
use core::ptr;

/// A thread that is only waiting for a processor seldom goes this long without a tick.
const LAPSE_MS: i32 = 200;

/// A shard is known here only by its count of tenants.
pub(crate) struct Tenancy {
    tenants: AtomicPtr<AtomicU32>,
    /// The low bits of the clock, which some targets cannot store whole at once.
    renewed_ms: AtomicU32,
}

impl Tenancy {
    pub const fn new() -> Self {
        Self { tenants: AtomicPtr::new(ptr::null_mut()), renewed_ms: AtomicU32::new(0) }
    }

    /// # Safety
    ///
    /// The count must outlive every use of the tenancy.
    pub unsafe fn renew(&self, tenants: &AtomicU32, now_ms: u64) {
        self.renewed_ms.store(now_ms as u32, Relaxed);
        if self.tenants.load(Relaxed).is_null() {
            // SAFETY: the caller's promise is the same.
            unsafe { self.move_to(tenants) };
        }
    }

    /// # Safety
    ///
    /// As for `renew`.
    pub unsafe fn move_to(&self, tenants: &AtomicU32) {
        tenants.fetch_add(1, Relaxed);
        self.replace(ptr::from_ref(tenants).cast_mut());
    }

    pub fn end(&self) {
        self.replace(ptr::null_mut());
    }

    fn replace(&self, tenants: *mut AtomicU32) {
        // SAFETY: whoever stored the count promised that it is still there.
        if let Some(old) = unsafe { self.tenants.swap(tenants, AcqRel).as_ref() } {
            old.fetch_sub(1, Relaxed);
        }
    }

    /// Any thread may call it. If the owner renews meanwhile, it moves in again at its next tick.
    pub fn end_if_lapsed(&self, now_ms: u64) {
        let age_ms = (now_ms as u32).wrapping_sub(self.renewed_ms.load(Relaxed)) as i32;
        if age_ms >= LAPSE_MS && !self.tenants.load(Relaxed).is_null() {
            self.end();
        }
    }
}
