//! A small number for each running thread, which picks its seat in every shared heap.
//!
//! A thread that exits leaves its number, and with it its seats, to the next that starts.

use super::number_set::{BITS, NumberSet};
use core::ffi::c_void;
use rangeforge_pal::{Idle, ThreadExit, ThreadSlot};

/// Numbers are below this.
pub const COUNT: usize = 1 << 16;
/// The thread has given its number back, and must not take another.
const EXITED: usize = COUNT;
const NOT_ASKED: usize = usize::MAX;

static NUMBERS: NumberSet<{ COUNT / BITS }> = NumberSet::new();
static HOOK: ThreadExit = ThreadExit::new(on_exit);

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
        set(NUMBERS.take_lowest().unwrap_or(EXITED));
        // Should the system refuse, the number stays taken.
        HOOK.arm_late();
    }
    get()
}

/// Not zero, and different for each running thread.
pub fn identity() -> usize {
    Slot::thread_id()
}

/// Changes whenever a thread has given its number back.
#[inline]
pub fn exits() -> usize {
    NUMBERS.exits()
}

/// Runs `action` as the holder of a number, unless a thread has it.
pub fn if_vacant(number: usize, action: impl FnOnce()) {
    NUMBERS.if_vacant(number, action);
}

extern "C" fn on_exit(_: *mut c_void) {
    let number = get();
    set(EXITED);
    if number < COUNT {
        NUMBERS.leave(number);
    }
}
