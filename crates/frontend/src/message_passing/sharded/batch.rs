//! A list that one thread adds to without a lock, and that any thread can take from.
//!
//! The owner writes an item and then raises `filled`. Whoever holds the lock takes the items from
//! `taken` up to `filled`, which the owner no longer touches. Only the owner sets both back to zero,
//! under the lock, so its next writes come after every taker's reads.

use crate::atomic::{AtomicUsize, Ordering};
use core::cell::Cell;
use rangeforge_pal::Lock;

/// All zero, it is valid and has no room.
#[repr(C)]
pub(crate) struct Batch<T, const LENGTH: usize> {
    filled: AtomicUsize,
    room: usize,
    taken: AtomicUsize,
    lock: Lock<()>,
    items: [Cell<*mut T>; LENGTH],
}

impl<T, const LENGTH: usize> Batch<T, LENGTH> {
    pub const fn new() -> Self {
        Self {
            filled: AtomicUsize::new(0),
            room: LENGTH,
            taken: AtomicUsize::new(0),
            lock: Lock::new(()),
            items: [const { Cell::new(core::ptr::null_mut()) }; LENGTH],
        }
    }

    /// Only the owner can rely on the answer.
    #[inline(always)]
    pub fn has_room(&self) -> bool {
        self.filled.load(Ordering::Relaxed) < self.room
    }

    /// # Safety
    ///
    /// Only the owner may call it, and only if there is room.
    #[inline(always)]
    pub unsafe fn push(&self, item: *mut T) {
        let filled = self.filled.load(Ordering::Relaxed);
        // SAFETY: there is room, and no other thread uses an item beyond `filled`.
        unsafe { self.items.get_unchecked(filled) }.set(item);
        self.filled.store(filled + 1, Ordering::Release);
    }

    /// Hands every item to `take`, makes room again, and returns how many there were.
    ///
    /// # Safety
    ///
    /// Only the owner may call it.
    #[inline]
    pub unsafe fn empty(&self, take: impl FnOnce(&[Cell<*mut T>])) -> usize {
        if self.filled.load(Ordering::Relaxed) == 0 {
            return 0;
        }
        self.lock.with(|()| {
            let count = self.take_locked(take);
            self.filled.store(0, Ordering::Relaxed);
            self.taken.store(0, Ordering::Relaxed);
            count
        })
    }

    /// Hands the items to `take` for another thread, unless somebody is taking them already, and
    /// returns how many there were. An empty batch is only read.
    pub fn take_for_owner(&self, take: impl FnOnce(&[Cell<*mut T>])) -> usize {
        if self.filled.load(Ordering::Relaxed) == self.taken.load(Ordering::Relaxed) {
            return 0;
        }
        self.lock.try_with(|()| self.take_locked(take)).unwrap_or(0)
    }

    #[inline(always)]
    fn take_locked(&self, take: impl FnOnce(&[Cell<*mut T>])) -> usize {
        let filled = self.filled.load(Ordering::Acquire);
        let items = self.items.get(self.taken.load(Ordering::Relaxed)..filled).unwrap_or(&[]);
        take(items);
        self.taken.store(filled, Ordering::Relaxed);
        items.len()
    }
}
