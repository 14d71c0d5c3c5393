//! A small number for each running thread, which picks its seat in every shared heap.
//!
//! A thread that exits leaves its number, and with it its seats, to the next that starts.

use core::ffi::c_void;
use core::sync::atomic::{AtomicBool, Ordering};
use rangeforge_pal::{Idle, ThreadExit, ThreadSlot};

/// Numbers are below this.
pub const COUNT: usize = 128;
/// The thread has given its number back, and must not take another.
const EXITED: usize = COUNT;
const NOT_ASKED: usize = usize::MAX;

static TAKEN: [AtomicBool; COUNT] = [const { AtomicBool::new(false) }; COUNT];
static HOOK: ThreadExit = ThreadExit::new(give_back);

rangeforge_pal::thread_slot!(struct Slot);

/// This thread's number, or at least [`COUNT`] if it has none.
#[inline(always)]
pub fn get() -> usize {
    Slot::get().addr().wrapping_sub(Idle::get().addr() + 1)
}

fn set(number: usize) {
    // SAFETY: the slot is this module's own.
    unsafe { Slot::set(Idle::get().wrapping_add(number + 1)) };
}

/// The same, after trying once in the thread's life to get one.
#[inline]
pub fn claim() -> usize {
    if get() == NOT_ASKED {
        set((0..COUNT).find(|&number| take(number)).unwrap_or(EXITED));
        // Should the system refuse, the number stays taken.
        HOOK.arm_late();
    }
    get()
}

/// Not zero, and different for each running thread.
pub fn identity() -> usize {
    Slot::thread_id()
}

/// Runs `action` as the holder of a number, unless a thread has it.
pub fn if_vacant(number: usize, action: impl FnOnce()) {
    if take(number) {
        action();
        TAKEN[number].store(false, Ordering::Release);
    }
}

fn take(number: usize) -> bool {
    !TAKEN[number].load(Ordering::Relaxed) && !TAKEN[number].swap(true, Ordering::Acquire)
}

extern "C" fn give_back(_: *mut c_void) {
    let number = get();
    set(EXITED);
    if let Some(taken) = TAKEN.get(number) {
        taken.store(false, Ordering::Release);
    }
}
