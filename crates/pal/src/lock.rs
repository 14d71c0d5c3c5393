//! A lock that sleeps, allocates nothing and survives `fork`.

use crate::atomic::{AtomicU32, AtomicUsize, Ordering};
use crate::sys::wait::{SPINS, sleep_while, thread_id, wake_one};
use core::cell::UnsafeCell;

const FREE: u32 = 0;
const HELD: u32 = 1;
const HELD_WITH_SLEEPERS: u32 = 2;

/// Mutual exclusion around a value.
///
/// ```
/// static TOTAL: rangeforge_pal::Lock<u32> = rangeforge_pal::Lock::new(1);
/// TOTAL.with(|total| *total += 2);
/// assert_eq!(TOTAL.with(|total| *total), 3);
/// ```
pub struct Lock<T> {
    state: AtomicU32,
    /// The thread between `hold` and `release`, or zero.
    forking_thread: AtomicUsize,
    value: UnsafeCell<T>,
}

// SAFETY: `with` lends the value to one thread at a time.
unsafe impl<T: Send> Sync for Lock<T> {}

impl<T> Lock<T> {
    /// An open lock.
    pub const fn new(value: T) -> Self {
        Self {
            state: AtomicU32::new(FREE),
            forking_thread: AtomicUsize::new(0),
            value: UnsafeCell::new(value),
        }
    }

    /// Runs `action` on the value, alone. Calling it again from `action` waits for ever.
    #[inline]
    pub fn with<R>(&self, action: impl FnOnce(&mut T) -> R) -> R {
        let forking_thread = if self.try_lock() { 0 } else { self.lock_contended() };
        let _unlock = Unlock { lock: self, forking_thread };
        // SAFETY: this thread holds the lock, and has no other borrow of the value.
        action(unsafe { &mut *self.value.get() })
    }

    /// Like [`with`](Self::with), but gives `None` at once if another call has the lock.
    #[doc(hidden)]
    #[inline]
    pub fn try_with<R>(&self, action: impl FnOnce(&mut T) -> R) -> Option<R> {
        let forking_thread = if self.try_lock() { 0 } else { self.enter_held()? };
        let _unlock = Unlock { lock: self, forking_thread };
        // SAFETY: this thread holds the lock, and has no other borrow of the value.
        Some(action(unsafe { &mut *self.value.get() }))
    }

    /// Whether somebody had the lock a moment ago.
    #[doc(hidden)]
    #[inline(always)]
    pub fn is_taken(&self) -> bool {
        self.state.load(Ordering::Relaxed) != FREE
    }

    /// The value, of a lock that nobody else can reach.
    pub fn get_mut(&mut self) -> &mut T {
        self.value.get_mut()
    }

    /// Takes the lock before `fork`, so the child finds the value whole. The holding thread may
    /// still call [`with`](Self::with), because other libraries' fork handlers allocate.
    pub fn hold(&self) {
        if !self.try_lock() {
            self.wait_for_turn();
        }
        self.forking_thread.store(thread_id(), Ordering::Relaxed);
    }

    /// Whether this thread is between `hold` and `release`, and not inside `with`.
    #[doc(hidden)]
    pub fn is_held_by_caller(&self) -> bool {
        let forking_thread = self.forking_thread.load(Ordering::Relaxed);
        forking_thread != 0 && forking_thread == thread_id()
    }

    /// Undoes [`hold`](Self::hold), in the parent or the child.
    ///
    /// # Safety
    ///
    /// This thread must have called `hold`, and not be inside `with`.
    pub unsafe fn release(&self) {
        self.forking_thread.store(0, Ordering::Relaxed);
        self.unlock();
    }

    #[inline]
    fn try_lock(&self) -> bool {
        self.state.compare_exchange(FREE, HELD, Ordering::Acquire, Ordering::Relaxed).is_ok()
    }

    /// Returns this thread's id if it holds the lock for a fork, else takes the lock and returns 0.
    #[cold]
    fn lock_contended(&self) -> usize {
        self.enter_held().unwrap_or_else(|| {
            self.wait_for_turn();
            0
        })
    }

    /// This thread's id, if it holds the lock for a fork.
    #[cold]
    fn enter_held(&self) -> Option<usize> {
        // Cleared meanwhile, so that a nested `with` waits rather than aliases the value.
        self.is_held_by_caller().then(|| {
            self.forking_thread.store(0, Ordering::Relaxed);
            thread_id()
        })
    }

    fn wait_for_turn(&self) {
        for _ in 0..SPINS {
            core::hint::spin_loop();
            if self.state.load(Ordering::Relaxed) == FREE && self.try_lock() {
                return;
            }
        }
        while self.state.swap(HELD_WITH_SLEEPERS, Ordering::Acquire) != FREE {
            sleep_while(&self.state, HELD_WITH_SLEEPERS);
        }
    }

    #[inline]
    fn unlock(&self) {
        if self.state.swap(FREE, Ordering::Release) == HELD_WITH_SLEEPERS {
            wake_one(&self.state);
        }
    }
}

struct Unlock<'a, T> {
    lock: &'a Lock<T>,
    forking_thread: usize,
}

impl<T> Drop for Unlock<'_, T> {
    #[inline]
    fn drop(&mut self) {
        match self.forking_thread {
            0 => self.lock.unlock(),
            thread => self.lock.forking_thread.store(thread, Ordering::Relaxed),
        }
    }
}
