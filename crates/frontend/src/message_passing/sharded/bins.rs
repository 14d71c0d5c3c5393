//! A shard's slabs, by class. Everything here runs under one lock, and makes no call.

use super::haul::Haul;
use super::slab::{Marks, Place, SlabRef, Standing};
use crate::common::ring::Ring;
use crate::common::size_classes::{CLASS_LIMIT, SizeClass};
use crate::message_passing::Policy;
use crate::message_passing::checks::{Checks, Random};

/// A full slab is used again when this share of it is free. Until then those objects are wasted.
const WAKE_SHARE: usize = 32;
/// With checks, a lone object is chosen at random among so many of its slab's free ones.
const CHOICES: usize = 16;
const ALL: usize = usize::MAX;

struct Bin {
    /// The slab that woke last comes first, for it is the fullest, and the others get time to fall
    /// empty. With checks it comes last, which delays the reuse of its objects.
    available: Ring<SlabRef>,
    /// The slabs that a sweep has seen: those that it passed, and then those that it swept.
    seen: Ring<SlabRef>,
    /// The bytes of all the class's slabs.
    held: usize,
    /// How many slabs are available, and the fewest that have been since a sweep last asked.
    length: u32,
    unneeded: u32,
}

pub(super) struct Bins {
    /// The objects that are out of each class's slabs.
    out: [usize; CLASS_LIMIT],
    bins: [Bin; CLASS_LIMIT],
    /// A bit for each class that may be keeping an empty slab.
    with_empty: u128,
    /// Empty slabs that are on their way back to the chain. They wait here while the supply is in use.
    pub retired: Ring<SlabRef>,
}

impl Bin {
    #[inline(always)]
    fn enlist(&mut self, slab: SlabRef, first: bool) {
        if first {
            self.available.push_front(slab)
        } else {
            self.available.push_back(slab)
        }
        self.length = self.length.wrapping_add(1);
        slab.standing.set(Standing::Available);
        slab.count_down(ALL);
    }

    /// Takes a slab out of whichever list it is in.
    #[inline(always)]
    fn delist(&mut self, slab: SlabRef) {
        match slab.standing.replace(Standing::Full) {
            Standing::Available => {
                self.available.remove(slab);
                self.length = self.length.wrapping_sub(1);
                self.unneeded = self.unneeded.min(self.length);
            }
            Standing::Passed | Standing::Swept => self.seen.remove(slab),
            Standing::Full | Standing::Sweeping => {}
        }
    }

    fn retire(&mut self, slab: SlabRef, retired: &mut Ring<SlabRef>) {
        self.delist(slab);
        self.held -= slab.span().size;
        retired.push_back(slab);
    }
}

impl Bins {
    pub const EMPTY: Self = {
        const BIN: Bin =
            Bin { available: Ring::EMPTY, seen: Ring::EMPTY, held: 0, length: 0, unneeded: 0 };
        Self {
            out: [0; CLASS_LIMIT],
            bins: [BIN; CLASS_LIMIT],
            with_empty: 0,
            retired: Ring::EMPTY,
        }
    };

    pub fn out(&self, class: SizeClass) -> usize {
        self.out[class.index()]
    }

    pub fn held(&self, class: SizeClass) -> usize {
        self.bins[class.index()].held
    }

    pub fn has_objects(&self, class: SizeClass) -> bool {
        let bin = &self.bins[class.index()];
        bin.available.front().or(bin.seen.front()).is_some()
    }

    pub fn add(&mut self, slab: SlabRef) {
        let bin = &mut self.bins[slab.class.index()];
        bin.held += slab.span().size;
        bin.enlist(slab, true);
    }

    /// Fills an empty haul as far as it can, and says whether it found anything.
    #[inline(never)]
    pub fn take<S: Policy>(
        &mut self,
        class: SizeClass,
        size: usize,
        haul: &mut Haul,
        random: &mut Random,
    ) -> bool {
        let (bin, is_lone) = (&mut self.bins[class.index()], haul.room() == 1);
        while haul.room() > 0
            && let Some(slab) = bin.available.front().or(bin.seen.front())
        {
            if slab.standing.get() != Standing::Available {
                bin.delist(slab);
                bin.enlist(slab, true);
            }
            if S::Checks::ENABLED && is_lone {
                slab.take_after(size, random.below(slab.free().min(CHOICES)), haul);
            } else {
                slab.take(size, haul);
            }
            if slab.free() == 0 {
                bin.delist(slab);
                slab.marks.set(Marks::Intact);
                let most = if S::Checks::ENABLED { 1 } else { S::WAKE_AFTER.max(1) };
                slab.count_down((slab.capacity() / WAKE_SHARE).clamp(1, most));
            }
        }
        self.out[class.index()] += haul.count();
        haul.count() > 0
    }

    /// Takes an object back. A slab that is no longer wanted is retired.
    ///
    /// # Safety
    ///
    /// The slab must be one of these, and the object the caller's to free.
    #[inline(always)]
    pub unsafe fn put<S: Policy>(&mut self, place: Place) {
        self.out[place.class.index()] -= 1;
        if place.vacate(S::Checks::ENABLED) {
            self.end_countdown::<S>(place.slab);
        }
    }

    #[inline(never)]
    fn end_countdown<S: Policy>(&mut self, slab: SlabRef) {
        let bin = &mut self.bins[slab.class.index()];
        match slab.standing.get() {
            Standing::Sweeping => return,
            Standing::Available => {}
            Standing::Full => bin.enlist(slab, !S::Checks::ENABLED),
            Standing::Passed | Standing::Swept => {
                bin.delist(slab);
                bin.enlist(slab, false);
            }
        }
        // A class's only available slab stays though empty, or one object could thrash the chain.
        match slab.out() {
            0 if bin.available.has_only(slab) => self.with_empty |= 1 << slab.class.index(),
            0 => bin.retire(slab, &mut self.retired),
            _ => {}
        }
    }

    pub fn has_retired(&self) -> bool {
        self.retired.front().is_some()
    }

    /// Retires the empty slabs that classes were keeping, and says whether any slab is retired now.
    pub fn retire_empty(&mut self) -> bool {
        while self.with_empty != 0 {
            let bin = &mut self.bins[self.with_empty.trailing_zeros() as usize % CLASS_LIMIT];
            self.with_empty &= self.with_empty - 1;
            // It was alone in the list, and others have since joined at one end or the other.
            for end in [Ring::front, Ring::back] {
                if let Some(empty) = end(&bin.available).filter(|slab| slab.out() == 0) {
                    bin.retire(empty, &mut self.retired);
                }
            }
        }
        self.has_retired()
    }

    /// How many of a class's slabs no allocation has needed since this was last asked.
    pub fn take_unneeded(&mut self, class: SizeClass) -> usize {
        let bin = &mut self.bins[class.index()];
        core::mem::replace(&mut bin.unneeded, bin.length) as usize
    }

    /// Sets aside the slab that has been available longest, for a sweep. A `thorough` one goes on to
    /// those that earlier sweeps passed.
    pub fn begin_sweep(&mut self, class: SizeClass, thorough: bool) -> Option<SlabRef> {
        let bin = &mut self.bins[class.index()];
        let passed =
            bin.seen.front().filter(|slab| thorough && slab.standing.get() == Standing::Passed);
        let slab = bin.available.back().or(passed)?;
        bin.delist(slab);
        slab.standing.set(Standing::Sweeping);
        slab.count_down(ALL);
        Some(slab)
    }

    /// Takes back a slab from a sweep, which leaves it with that standing.
    pub fn end_sweep(&mut self, slab: SlabRef, standing: Standing) {
        let bin = &mut self.bins[slab.class.index()];
        match standing {
            _ if slab.out() == 0 => return bin.retire(slab, &mut self.retired),
            Standing::Passed => bin.seen.push_front(slab),
            Standing::Swept => bin.seen.push_back(slab),
            _ => return bin.enlist(slab, false),
        }
        slab.standing.set(standing);
        slab.count_down(1);
    }
}
