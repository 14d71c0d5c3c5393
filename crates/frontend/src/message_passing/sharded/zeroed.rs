//! Whether a recycled span for a large zeroed object is written or purged.
//!
//! Writing keeps the span's pages resident. That suits a program that churns buffers, and wastes memory
//! in one that piles up tables, which are often sparse. So writing needs credit, and each zeroed object
//! that is freed earns some back.

use crate::common::zeroing::PURGED_FROM;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use rangeforge_ranges::MIB;

/// While all zeroed objects together are this small, writing them cannot waste much.
const NEGLIGIBLE: usize = 4 * MIB;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Method {
    Write,
    /// Write the parts that the span's last user wrote, and purge the others.
    ByParts,
    Purge,
}

/// Threads may overwrite each other's changes to the credit, which at worst picks the slower method.
pub(super) struct ZeroedObjects {
    live: AtomicUsize,
    spent: AtomicUsize,
    /// The size of the one that was freed last. The credit is always enough for another like it.
    last_freed: AtomicUsize,
}

impl ZeroedObjects {
    pub const fn new() -> Self {
        Self {
            live: AtomicUsize::new(0),
            spent: AtomicUsize::new(0),
            last_freed: AtomicUsize::new(0),
        }
    }

    /// Notes that an object has gone from `old` to `new` bytes, where zero is none.
    pub fn note(&self, old: usize, new: usize) {
        self.live.fetch_add(new.wrapping_sub(old), Relaxed);
        if new == 0 {
            self.spent.store(self.spent.load(Relaxed).saturating_sub(old), Relaxed);
            self.last_freed.store(old, Relaxed);
        }
    }

    /// How to zero an object that has just been noted.
    pub fn choose(&self, bytes: usize) -> Method {
        let spent = self.spent.load(Relaxed).saturating_add(bytes);
        if spent > PURGED_FROM.max(self.last_freed.load(Relaxed)) {
            return Method::Purge;
        }
        self.spent.store(spent, Relaxed);
        if self.live.load(Relaxed) <= NEGLIGIBLE { Method::Write } else { Method::ByParts }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn alloc(objects: &ZeroedObjects, bytes: usize) -> Method {
        objects.note(0, bytes);
        objects.choose(bytes)
    }

    #[test]
    fn a_pile_is_written_at_first_then_judged_by_parts_and_then_purged() {
        let objects = ZeroedObjects::new();
        let methods: std::vec::Vec<_> = (0..100).map(|_| alloc(&objects, MIB)).collect();
        assert!(methods[..4].iter().all(|method| *method == Method::Write));
        assert!(methods[4..32].iter().all(|method| *method == Method::ByParts));
        assert!(methods[32..].iter().all(|method| *method == Method::Purge));
    }

    #[test]
    fn a_buffer_of_any_size_that_comes_round_again_is_not_purged_unseen() {
        for bytes in [20 * MIB, 200 * MIB] {
            let objects = ZeroedObjects::new();
            alloc(&objects, bytes);
            for _ in 0..10 {
                objects.note(bytes, 0);
                assert_eq!(alloc(&objects, bytes), Method::ByParts);
            }
        }
    }
}
