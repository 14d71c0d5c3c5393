//! A gate that any number of threads pass at once, until one closes it and waits for them to leave.

use crate::Lock;
use crate::atomic::AtomicU32;
use crate::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::wait::{sleep_while, thread_id, wake_one};

const CLOSED: u32 = 1 << 31;

/// How many passes are under way, plus `CLOSED`.
#[repr(align(64))]
struct Lane(AtomicU32);

/// Lets `fork` wait until no thread runs code that may take several heaps' locks in any order.
///
/// Threads are counted in `LANES` separate words, so that they seldom contend for one.
pub struct Gate<const LANES: usize> {
    /// Held by the thread that has closed the gate. Newcomers sleep on it.
    closer: Lock<()>,
    lanes: [Lane; LANES],
}

impl<const LANES: usize> Gate<LANES> {
    /// An open gate.
    #[allow(clippy::new_without_default)]
    pub const fn new() -> Self {
        Self { closer: Lock::new(()), lanes: [const { Lane(AtomicU32::new(0)) }; LANES] }
    }

    /// Runs `action` inside the gate. If that is closed, the caller first waits for it to open,
    /// unless it closed the gate itself or `is_inside` already.
    #[inline]
    pub fn pass<R>(&self, is_inside: fn() -> bool, action: impl FnOnce() -> R) -> R {
        let lane = self.own_lane();
        let enter = |count| (count & CLOSED == 0).then_some(count + 1);
        if lane.fetch_update(Acquire, Relaxed, enter).is_err() {
            self.enter_closed(lane, is_inside());
        }
        let result = action();
        if lane.fetch_sub(1, Release) & CLOSED != 0 {
            wake_one(lane);
        }
        result
    }

    #[cold]
    fn enter_closed(&self, lane: &AtomicU32, is_inside: bool) {
        if is_inside {
            lane.fetch_add(1, Relaxed);
        } else {
            self.closer.with(|()| lane.fetch_add(1, Relaxed));
        }
    }

    /// Returns once no pass is under way but the caller's `own_passes`.
    pub fn close(&self, own_passes: u32) {
        self.closer.hold();
        for Lane(lane) in &self.lanes {
            lane.fetch_add(CLOSED, Relaxed);
        }
        for Lane(lane) in &self.lanes {
            let staying = if core::ptr::eq(lane, self.own_lane()) { own_passes } else { 0 };
            loop {
                match lane.load(Acquire) {
                    count if count - CLOSED <= staying => break,
                    count => sleep_while(lane, count),
                }
            }
        }
    }

    /// # Safety
    ///
    /// This thread, or the one that it is a forked copy of, must have closed the gate.
    pub unsafe fn open(&self) {
        for Lane(lane) in &self.lanes {
            lane.fetch_sub(CLOSED, Release);
        }
        // SAFETY: `close` took it.
        unsafe { self.closer.release() };
    }

    #[inline]
    fn own_lane(&self) -> &AtomicU32 {
        // Ids are often addresses of stacks, whose low bits are all alike.
        let scrambled = (thread_id() as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32;
        &self.lanes[scrambled as usize % LANES].0
    }
}
