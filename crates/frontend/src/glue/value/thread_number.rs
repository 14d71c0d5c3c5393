//! A small number for each running thread, which picks its seat in every shared heap.
//!
//! A thread that exits leaves its number, and with it its seats, to the next that starts.

use core::ffi::c_void;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use rangeforge_pal::{Idle, ThreadExit, ThreadSlot};

/// Numbers are below this.
pub const COUNT: usize = 1 << 16;
/// The thread has given its number back, and must not take another.
const EXITED: usize = COUNT;
const NOT_ASKED: usize = usize::MAX;
const BITS: usize = usize::BITS as usize;

static TAKEN: [AtomicUsize; COUNT / BITS] = [const { AtomicUsize::new(0) }; COUNT / BITS];
static EXITS: AtomicUsize = AtomicUsize::new(0);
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
        set(take_lowest().unwrap_or(EXITED));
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
    EXITS.load(Acquire)
}

/// Runs `action` as the holder of a number, unless a thread has it.
pub fn if_vacant(number: usize, action: impl FnOnce()) {
    if take(number) {
        action();
        give_back(number);
    }
}

#[cold]
fn take_lowest() -> Option<usize> {
    let open_words = (0..TAKEN.len()).filter(|&word| TAKEN[word].load(Relaxed) != usize::MAX);
    open_words.flat_map(|word| word * BITS..(word + 1) * BITS).find(|&number| take(number))
}

fn take(number: usize) -> bool {
    let (word, bit) = (&TAKEN[number / BITS], 1 << (number % BITS));
    word.load(Relaxed) & bit == 0 && word.fetch_or(bit, Acquire) & bit == 0
}

fn give_back(number: usize) {
    TAKEN[number / BITS].fetch_and(!(1 << (number % BITS)), Release);
}

extern "C" fn on_exit(_: *mut c_void) {
    let number = get();
    set(EXITED);
    if number < COUNT {
        give_back(number);
        EXITS.fetch_add(1, Release);
    }
}
