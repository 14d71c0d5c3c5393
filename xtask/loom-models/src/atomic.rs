//! Loom's atomics, with constant constructors and orderings that [`crate::weaken`] can change.
#![allow(dead_code, reason = "each type has every method")]

use crate::weaken::ordering;
use loom::sync::atomic as modelled;
use std::sync::OnceLock;
pub use std::sync::atomic::Ordering;

macro_rules! atomic {
    ($name:ident $(<$pointee:ident>)?, $value:ty) => {
        /// Loom learns of it at its first use, which must therefore come before it is shared.
        #[derive(Debug, Default)]
        pub struct $name $(<$pointee>)? {
            first: $value,
            modelled: OnceLock<modelled::$name $(<$pointee>)?>,
        }

        impl $(<$pointee>)? $name $(<$pointee>)? {
            pub const fn new(first: $value) -> Self {
                Self { first, modelled: OnceLock::new() }
            }

            fn modelled(&self) -> &modelled::$name $(<$pointee>)? {
                self.modelled.get_or_init(|| modelled::$name::new(self.first))
            }

            #[track_caller]
            pub fn load(&self, order: Ordering) -> $value {
                self.modelled().load(ordering("load", order))
            }

            #[track_caller]
            pub fn store(&self, value: $value, order: Ordering) {
                self.modelled().store(value, ordering("store", order));
            }

            #[track_caller]
            pub fn swap(&self, value: $value, order: Ordering) -> $value {
                // A failed model unwinds through `Unlock`, and loom would abort on seeing it.
                if std::thread::panicking() {
                    return self.first;
                }
                self.modelled().swap(value, ordering("swap", order))
            }

            #[track_caller]
            pub fn compare_exchange(
                &self,
                old: $value,
                new: $value,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$value, $value> {
                let success = ordering("exchange", success);
                let failure = ordering("failed exchange", failure);
                self.modelled().compare_exchange(old, new, success, failure)
            }

            #[track_caller]
            pub fn compare_exchange_weak(
                &self,
                old: $value,
                new: $value,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$value, $value> {
                self.compare_exchange(old, new, success, failure)
            }

            #[track_caller]
            pub fn fetch_update(
                &self,
                success: Ordering,
                failure: Ordering,
                change: impl FnMut($value) -> Option<$value>,
            ) -> Result<$value, $value> {
                let success = ordering("update", success);
                let failure = ordering("failed update", failure);
                self.modelled().fetch_update(success, failure, change)
            }
        }
    };
}

atomic!(AtomicBool, bool);
atomic!(AtomicPtr<T>, *mut T);
atomic!(AtomicU32, u32);
atomic!(AtomicU64, u64);
atomic!(AtomicUsize, usize);

impl AtomicU32 {
    #[track_caller]
    pub fn fetch_add(&self, value: u32, order: Ordering) -> u32 {
        self.modelled().fetch_add(value, ordering("add", order))
    }

    #[track_caller]
    pub fn fetch_sub(&self, value: u32, order: Ordering) -> u32 {
        self.modelled().fetch_sub(value, ordering("subtract", order))
    }
}

impl AtomicU64 {
    #[track_caller]
    pub fn fetch_add(&self, value: u64, order: Ordering) -> u64 {
        self.modelled().fetch_add(value, ordering("add", order))
    }
}

impl AtomicUsize {
    #[track_caller]
    pub fn fetch_add(&self, value: usize, order: Ordering) -> usize {
        self.modelled().fetch_add(value, ordering("add", order))
    }

    #[track_caller]
    pub fn fetch_or(&self, value: usize, order: Ordering) -> usize {
        self.modelled().fetch_or(value, ordering("or", order))
    }

    #[track_caller]
    pub fn fetch_and(&self, value: usize, order: Ordering) -> usize {
        self.modelled().fetch_and(value, ordering("and", order))
    }
}
