//! The real platform, watched and made to refuse.

use rangeforge_pal::{Features, Os, Platform};
use std::collections::BTreeMap;
use std::ptr::NonNull;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub struct Strict {
    /// Larger reservations are refused.
    largest: usize,
    /// Counts calls down, and refuses the one that reaches zero.
    until_refusal: AtomicUsize,
    /// Reservations are refused that would take the total above this.
    budget: AtomicUsize,
    reservations: Mutex<BTreeMap<usize, usize>>,
    committed: AtomicUsize,
}

impl Strict {
    pub const fn up_to(largest: usize) -> Self {
        Self {
            largest,
            until_refusal: AtomicUsize::new(0),
            budget: AtomicUsize::new(usize::MAX),
            reservations: Mutex::new(BTreeMap::new()),
            committed: AtomicUsize::new(0),
        }
    }

    /// Refuses the `nth` call from now, counting from one, or none for zero.
    pub fn refuse(&self, nth: usize) {
        self.until_refusal.store(nth, Relaxed);
    }

    #[cfg(unix)]
    pub fn limit_total(&self, budget: usize) {
        self.budget.store(budget, Relaxed);
    }

    pub fn reserved(&self) -> usize {
        self.reservations.lock().unwrap().values().sum()
    }

    pub fn committed(&self) -> usize {
        self.committed.load(Relaxed)
    }

    #[cfg(target_os = "linux")]
    pub fn resident_pages(&self) -> usize {
        let resident = |(&start, &size)| {
            Os.resident(NonNull::new(std::ptr::without_provenance_mut(start)).unwrap(), size)
        };
        let bytes: Option<usize> = self.reservations.lock().unwrap().iter().map(resident).sum();
        bytes.unwrap() / Os.page_size()
    }

    fn agrees(&self) -> bool {
        self.until_refusal.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)) != Ok(1)
    }

    fn assert_reserved(&self, start: NonNull<u8>, size: usize) {
        let (start, reservations) = (start.addr().get(), self.reservations.lock().unwrap());
        let (base, length) = reservations.range(..=start).next_back().unwrap();
        assert!(start + size <= base + length);
        assert_eq!((start | size) % Os.page_size(), 0);
    }
}

// SAFETY: every call that succeeds is the real platform's.
unsafe impl Platform for Strict {
    const FEATURES: Features = Os::FEATURES;
    const NEW: Self = Self::up_to(usize::MAX);

    fn page_size(&self) -> usize {
        Os.page_size()
    }

    fn reserve(&self, size: usize, align: usize) -> Option<NonNull<u8>> {
        let room = self.budget.load(Relaxed).saturating_sub(self.reserved());
        let start = (size <= self.largest.min(room) && self.agrees())
            .then(|| Os.reserve_sparse(size, align))??;
        self.reservations.lock().unwrap().insert(start.addr().get(), size);
        Some(start)
    }

    unsafe fn release(&self, start: NonNull<u8>, size: usize) {
        assert_eq!(self.reservations.lock().unwrap().remove(&start.addr().get()), Some(size));
        // SAFETY: the caller's promise is passed on.
        unsafe { Os.release(start, size) }
    }

    unsafe fn commit(&self, start: NonNull<u8>, size: usize) -> bool {
        self.assert_reserved(start, size);
        // SAFETY: the span lies in one reservation, as just checked.
        let done = self.agrees() && unsafe { Os.commit(start, size) };
        self.committed.fetch_add(if done { size } else { 0 }, Relaxed);
        done
    }

    unsafe fn purge(&self, start: NonNull<u8>, size: usize) -> bool {
        self.assert_reserved(start, size);
        // SAFETY: the caller has no use for the contents, which a refusal may leave as anything.
        unsafe {
            if !self.agrees() {
                start.write_bytes(0xa5, size);
                return false;
            }
            Os.purge(start, size)
        }
    }
}
