//! A list that one thread at a time adds to, and that any thread reads without a lock.

use crate::atomic::AtomicPtr;
use crate::atomic::Ordering::{Acquire, Release};
use core::ptr::{self, NonNull};

pub(super) struct ShardList<T, const LENGTH: usize>([AtomicPtr<T>; LENGTH]);

impl<T, const LENGTH: usize> ShardList<T, LENGTH> {
    pub const fn new() -> Self {
        Self([const { AtomicPtr::new(ptr::null_mut()) }; LENGTH])
    }

    #[inline(always)]
    pub fn get(&self, number: usize) -> Option<&T> {
        // SAFETY: a listed shard is complete, and lives as long as the list.
        unsafe { self.0.get(number)?.load(Acquire).as_ref() }
    }

    pub fn all(&self) -> impl Iterator<Item = &T> {
        (0..).map_while(|number| self.get(number))
    }

    /// The number of the next shard, unless the list is full.
    pub fn next_number(&self) -> Option<usize> {
        Some(self.all().count()).filter(|number| *number < LENGTH)
    }

    /// # Safety
    ///
    /// The number must be the next, and no other thread be adding. The shard must be complete, and
    /// live as long as the list.
    pub unsafe fn add(&self, number: usize, shard: NonNull<T>) {
        if let Some(place) = self.0.get(number) {
            place.store(shard.as_ptr(), Release);
        }
    }
}
