//! One thread's state, in three parts by who may touch them.

use super::outbox::Outbox;
use super::slab::{AllSlabs, AwakeSlabs, SlabRef};
use crate::common::clock::Ticker;
use crate::common::inbox::Inbox;
use crate::common::large;
use crate::common::size_classes::CLASS_LIMIT;
use crate::message_passing::opaque::DISTANCE;
use core::cell::{Cell, UnsafeCell};
use core::ptr;
use rangeforge_pagemap::MetaEntry;
use rangeforge_pal::Lock;
use rangeforge_ranges::Chain;

/// The state of a thread. Pagemap entries name it by [`Cache::owner`].
#[repr(C, align(256))]
pub struct Local<C> {
    pub(super) cache: Cache,
    pub(super) public: Public,
    pub(super) private: UnsafeCell<Private<C>>,
}

static_assertions::const_assert_eq!(align_of::<Local<()>>(), MetaEntry::OWNER_ALIGN);

/// The part that fast paths use.
#[repr(C)]
pub struct Cache {
    /// The objects to allocate next.
    pub(super) lists: [Cell<*mut u8>; CLASS_LIMIT],
}

/// The part that other threads use, on cache lines of its own.
#[repr(C, align(128))]
pub(super) struct Public {
    pub inbox: Inbox,
    pub census: Census,
}

/// What reports read.
#[repr(align(64))]
pub(super) struct Census {
    /// Guarded by the heap's [`CensusLocks`].
    slabs: UnsafeCell<AllSlabs>,
    pub large: large::Count,
}

/// The locks of all threads' lists of slabs. With one in each state, `fork` would have to write to
/// every state that the heap has ever made.
pub struct CensusLocks([LockLine; CENSUS_LOCKS]);

const CENSUS_LOCKS: usize = if cfg!(target_os = "none") { 1 } else { 16 };

#[repr(align(64))]
struct LockLine(Lock<()>);

impl CensusLocks {
    pub const NEW: Self = Self([const { LockLine(Lock::new(())) }; CENSUS_LOCKS]);

    /// Runs `action` on the slabs of one of this heap's states.
    pub(super) fn with<R>(&self, census: &Census, action: impl FnOnce(&mut AllSlabs) -> R) -> R {
        let scrambled = (ptr::from_ref(census).addr() as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let LockLine(lock) = &self.0[(scrambled >> 32) as usize % CENSUS_LOCKS];
        // SAFETY: a state never moves, so this lock is the one that always guards its list.
        lock.with(|()| action(unsafe { &mut *census.slabs.get() }))
    }

    pub fn all(&self) -> impl Iterator<Item = &Lock<()>> {
        self.0.iter().map(|LockLine(lock)| lock)
    }
}

/// The part that slow paths use.
pub(super) struct Private<C> {
    pub ticker: Ticker,
    /// Messages taken from the inbox and not yet read.
    pub backlog: *mut u8,
    /// Records of released slabs, kept for the next ones.
    pub spare_records: AwakeSlabs,
    pub spare_count: usize,
    /// The bytes of untouched memory taken since idle classes were last flushed.
    pub growth: usize,
    pub ticks: u8,
    /// A bit for each class that may have a list or an empty slab to give up.
    pub stocked: u128,
    /// A bit for each class whose objects have come back from other threads.
    pub travelled: u128,
    pub bins: [Bin; CLASS_LIMIT],
    pub outbox: Outbox,
    pub chain: C,
}

/// A thread's slabs of one class.
pub(super) struct Bin {
    pub awake: AwakeSlabs,
    /// The slab that has objects which were never linked.
    pub carving: Option<SlabRef>,
    /// The bytes of all its slabs, wrapping: it only guides their growth.
    pub bytes: u32,
    /// A digest of the class's list at the last tick. If it is the same at the next, it is idle.
    pub stamp: u32,
}

impl<C: Chain> Local<C> {
    /// Builds a state in place, for it is too large for a small stack.
    ///
    /// # Safety
    ///
    /// `place` must be aligned, writable and unused.
    #[inline(never)]
    pub(super) unsafe fn write(place: *mut Self, ticker: Ticker) {
        // SAFETY: zeroes are valid for the lists, counts and masks, and the other fields are written.
        unsafe {
            place.write_bytes(0, 1);
            let slabs = UnsafeCell::new(AllSlabs::EMPTY);
            let census = Census { slabs, large: large::Count::new() };
            (&raw mut (*place).public).write(Public { inbox: Inbox::new(), census });
            let private = UnsafeCell::raw_get(&raw const (*place).private);
            (&raw mut (*private).ticker).write(ticker);
            (&raw mut (*private).spare_records).write(AwakeSlabs::EMPTY);
            for class in 0..CLASS_LIMIT {
                let bin = Bin { awake: AwakeSlabs::EMPTY, carving: None, bytes: 0, stamp: 0 };
                (&raw mut (*private).bins[class]).write(bin);
            }
            (&raw mut (*private).outbox).write(Outbox::EMPTY);
            (&raw mut (*private).chain).write(C::NEW);
        }
    }
}

impl Cache {
    /// The number that stands for this thread in the pagemap. It is the address that a thread's slot
    /// holds, which saves `free` an addition.
    #[inline(always)]
    pub(super) fn owner(&self) -> usize {
        ptr::from_ref(self).addr() - DISTANCE
    }
}

impl Public {
    /// # Safety
    ///
    /// `owner` must come from a pagemap entry of a heap that outlives the result.
    #[inline(always)]
    pub unsafe fn of<'a>(owner: usize) -> &'a Self {
        // SAFETY: an owner stands for a `Local`, whose first two fields lie the same for every chain.
        unsafe {
            &*ptr::with_exposed_provenance(
                owner + DISTANCE + core::mem::offset_of!(Local<()>, public),
            )
        }
    }
}
