//! How many objects of each class a thread may cache.
//!
//! A class earns a *grant* of bytes each time that its list runs empty. When the thread's grants pass
//! its budget, every class loses a quarter of its own. Room thus goes to the classes that miss most,
//! and a class that is seldom used, or only ever freed, gets next to none.
//!
//! A thread's own budget is small, for a sleeping thread strands it. Before it cuts its grants, a thread
//! adds to its budget from a *reserve*, of which there is one for the whole heap.

use crate::common::size_classes::{CLASS_LIMIT, SizeClass};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// A class's limit in bytes is cut into this many grants.
const CLASS_GRANTS: usize = 128;
/// A thread may cache as much as four full classes.
const THREAD_GRANTS: usize = 4 * CLASS_GRANTS;
/// With the reserve, one thread can fill the 32 classes that a varied program keeps busy.
const RESERVE_GRANTS: usize = 28 * CLASS_GRANTS;
/// Grants are taken from the reserve, and given back, this many at a time.
const LOAN: usize = CLASS_GRANTS / 2;

/// How many grants threads have taken from the reserve.
pub(super) struct Reserve(AtomicUsize);

impl Reserve {
    pub const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    fn lend(&self) -> bool {
        let more = |lent: usize| (lent < RESERVE_GRANTS).then_some(lent + LOAN);
        self.0.fetch_update(Relaxed, Relaxed, more).is_ok()
    }
}

/// The most that one class may cache. One object is always allowed.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    objects: usize,
    bytes: usize,
}

impl Limits {
    pub const fn new(objects: usize, bytes: usize) -> Self {
        Self {
            objects: if objects < u16::MAX as usize { objects } else { u16::MAX as usize },
            bytes,
        }
    }

    #[inline(always)]
    const fn grant(self) -> usize {
        (self.bytes / CLASS_GRANTS).saturating_add((self.bytes < CLASS_GRANTS) as usize)
    }
}

pub(super) struct Allowance {
    grants: [u8; CLASS_LIMIT],
    total: usize,
    borrowed: usize,
}

impl Allowance {
    pub const NONE: Self = Self { grants: [0; CLASS_LIMIT], total: 0, borrowed: 0 };

    /// How many objects of `size` bytes the class may cache.
    #[inline(always)]
    pub fn capacity(&self, limits: Limits, class: SizeClass, size: usize) -> usize {
        let grants = usize::from(self.grants[class.index()]);
        let bytes = u32::try_from(grants * limits.grant()).unwrap_or(u32::MAX);
        let least = usize::from(grants == CLASS_GRANTS);
        ((bytes / size.max(1) as u32) as usize).clamp(least, limits.objects.max(1))
    }

    /// Notes a miss, and says whether every class's capacity has been cut to pay for it.
    #[inline(always)]
    pub fn earn(
        &mut self,
        reserve: &Reserve,
        limits: Limits,
        class: SizeClass,
        size: usize,
    ) -> bool {
        let grants = usize::from(self.grants[class.index()]);
        if grants == CLASS_GRANTS || grants * limits.grant() >= limits.objects.saturating_mul(size)
        {
            return false;
        }
        let is_over = self.total == THREAD_GRANTS + self.borrowed && self.borrow_or_cut(reserve);
        self.grants[class.index()] += 1;
        self.total += 1;
        is_over
    }

    #[cold]
    fn borrow_or_cut(&mut self, reserve: &Reserve) -> bool {
        if reserve.lend() {
            self.borrowed += LOAN;
            return false;
        }
        self.grants.iter_mut().for_each(|grants| *grants -= *grants / 4);
        self.total = self.grants.iter().map(|grants| usize::from(*grants)).sum();
        self.repay(reserve);
        true
    }

    /// Gives back the loans that the grants no longer need, so that other threads get their turn.
    fn repay(&mut self, reserve: &Reserve) {
        let needed = (self.total + 1).saturating_sub(THREAD_GRANTS).next_multiple_of(LOAN);
        if needed < self.borrowed {
            reserve.0.fetch_sub(self.borrowed - needed, Relaxed);
            self.borrowed = needed;
        }
    }

    /// For a class that has gone unused.
    pub fn halve(&mut self, reserve: &Reserve, class: SizeClass) {
        let lost = self.grants[class.index()].div_ceil(2);
        self.grants[class.index()] -= lost;
        self.total -= usize::from(lost);
        self.repay(reserve);
    }

    /// For a thread that has ended.
    pub fn forfeit(&mut self, reserve: &Reserve) {
        (self.grants, self.total) = ([0; CLASS_LIMIT], 0);
        self.repay(reserve);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::common::size_classes::SizeClasses;
    use rangeforge_ranges::KIB;

    const LIMITS: Limits = Limits { objects: 256, bytes: 64 * KIB };
    static CLASSES: SizeClasses = SizeClasses::new(8, 64 * KIB);

    fn miss(allowance: &mut Allowance, reserve: &Reserve, size: usize) -> usize {
        let class = CLASSES.of(size, 1).unwrap();
        allowance.earn(reserve, LIMITS, class, CLASSES.size(class));
        allowance.capacity(LIMITS, class, CLASSES.size(class))
    }

    fn bytes(allowance: &Allowance) -> usize {
        let bytes =
            |class| allowance.capacity(LIMITS, class, CLASSES.size(class)) * CLASSES.size(class);
        CLASSES.all().map(bytes).sum()
    }

    #[test]
    fn a_class_earns_room_with_each_miss_up_to_its_limits() {
        for (size, first, last) in [(16, 32, 256), (512, 1, 128), (64 * KIB, 0, 1)] {
            let (mut allowance, reserve) = (Allowance::NONE, Reserve::new());
            assert_eq!(miss(&mut allowance, &reserve, size), first);
            assert_eq!((0..1000).map(|_| miss(&mut allowance, &reserve, size)).last(), Some(last));
        }
    }

    #[test]
    fn threads_stay_within_their_budgets_and_the_reserve_and_the_busiest_class_keeps_its_room() {
        let (mut threads, reserve) = ([Allowance::NONE; 3], Reserve::new());
        let sizes: std::vec::Vec<_> = CLASSES.all().map(|class| CLASSES.size(class)).collect();
        for round in 0..60_000 {
            let size = if round % 2 == 0 { 256 } else { sizes[round / 2 % sizes.len()] };
            miss(&mut threads[round / 7 % 3], &reserve, size);
            assert!(threads.iter().map(bytes).sum::<usize>() <= (3 * 256 + 1792) * KIB);
        }
        for thread in &mut threads {
            assert!(miss(thread, &reserve, 256) >= 192);
            thread.forfeit(&reserve);
        }
        assert_eq!(reserve.0.load(Relaxed), 0);
    }
}
