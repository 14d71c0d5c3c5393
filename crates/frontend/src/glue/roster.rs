//! A list of statics that only grows, under a lock, and is read without it.

use crate::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::atomic::{AtomicBool, AtomicPtr};
use core::cell::UnsafeCell;
use core::ptr;
use rangeforge_pal::Lock;

/// One place in a roster. It gets its value when it is listed.
pub(super) struct Entry<T> {
    is_listed: AtomicBool,
    value: UnsafeCell<Option<T>>,
    older: AtomicPtr<Self>,
}

// SAFETY: the value is written once, under the roster's lock and before the entry is published.
unsafe impl<T: Send + Sync> Sync for Entry<T> {}

impl<T> Entry<T> {
    pub const fn new() -> Self {
        Self {
            is_listed: AtomicBool::new(false),
            value: UnsafeCell::new(None),
            older: AtomicPtr::new(ptr::null_mut()),
        }
    }

    /// If it is, the caller will find it in its roster.
    pub fn is_listed(&self) -> bool {
        self.is_listed.load(Acquire)
    }
}

pub(super) struct Roster<T, Guarded> {
    newest: AtomicPtr<Entry<T>>,
    /// No entry is added while it is held.
    pub lock: Lock<Guarded>,
}

impl<T: Copy + Send + Sync + 'static, Guarded> Roster<T, Guarded> {
    pub const fn new(guarded: Guarded) -> Self {
        Self { newest: AtomicPtr::new(ptr::null_mut()), lock: Lock::new(guarded) }
    }

    /// Lists an entry unless it is listed, and returns whether it did. Either way the caller will
    /// find it in [`all`](Self::all). `make` runs under the lock, and gives the entry's value.
    ///
    /// # Safety
    ///
    /// The entry must never be given to another roster.
    pub unsafe fn list(&self, entry: &'static Entry<T>, make: impl FnOnce(&Guarded) -> T) -> bool {
        !entry.is_listed()
            && self.lock.with(|guarded| {
                if entry.is_listed.load(Relaxed) {
                    return false;
                }
                // SAFETY: nobody reads it before it is published below.
                unsafe { entry.value.get().write(Some(make(guarded))) };
                entry.older.store(self.newest.load(Relaxed), Relaxed);
                self.newest.store(ptr::from_ref(entry).cast_mut(), Release);
                entry.is_listed.store(true, Release);
                true
            })
    }

    /// The values, the newest first.
    pub fn all(&self) -> impl Iterator<Item = T> + use<T, Guarded> {
        // SAFETY: the list holds only `&'static Entry`.
        let follow = |link: &AtomicPtr<Entry<T>>| unsafe { link.load(Acquire).as_ref() };
        core::iter::successors(follow(&self.newest), move |entry| follow(&entry.older))
            // SAFETY: a listed entry's value no longer changes.
            .filter_map(|entry| unsafe { *entry.value.get() })
    }
}
