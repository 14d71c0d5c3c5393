//! Tells `cargo xtask bench locks` of each hold of a lock and each system call.
//!
//! Only that command builds this file, with `--cfg rangeforge_watch_locks`. A Cargo feature could be
//! turned on by any crate in a build, and would then slow every lock in it.

use core::any::type_name;
use core::ops::{Deref, DerefMut};

// The package `rangeforge-lock-watch` defines and explains these.
unsafe extern "Rust" {
    safe fn rangeforge_watch_approach();
    safe fn rangeforge_watch_hold(
        lock: usize,
        value: &'static str,
        action: &'static str,
        waited: bool,
    );
    pub(crate) safe fn rangeforge_watch_call(number: usize, third_argument: usize);
    pub(crate) safe fn rangeforge_watch_end();
}

/// The usual lock, with each use of its value reported.
pub struct Lock<T>(crate::lock::Lock<T>);

impl<T> Lock<T> {
    /// An open lock.
    pub const fn new(value: T) -> Self {
        Self(crate::lock::Lock::new(value))
    }

    /// Runs `action` on the value, alone.
    #[inline]
    pub fn with<R>(&self, action: impl FnOnce(&mut T) -> R) -> R {
        rangeforge_watch_approach();
        let waited = self.0.is_taken();
        self.0.with(|value| self.report(value, action, waited))
    }

    /// Like [`with`](Self::with), but gives `None` at once if another call has the lock.
    #[inline]
    pub fn try_with<R>(&self, action: impl FnOnce(&mut T) -> R) -> Option<R> {
        rangeforge_watch_approach();
        self.0.try_with(|value| self.report(value, action, false))
    }

    #[inline]
    fn report<R, A: FnOnce(&mut T) -> R>(&self, value: &mut T, action: A, waited: bool) -> R {
        let lock = core::ptr::from_ref(self).addr();
        rangeforge_watch_hold(lock, type_name::<T>(), type_name::<A>(), waited);
        let result = action(value);
        rangeforge_watch_end();
        result
    }
}

impl<T> Deref for Lock<T> {
    type Target = crate::lock::Lock<T>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<T> DerefMut for Lock<T> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}
