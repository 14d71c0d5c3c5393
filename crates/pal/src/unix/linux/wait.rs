//! Sleeping on a word, for the lock.

use super::kernel::{address, call};
pub(crate) use crate::unix::process::thread_id;
use core::ffi::c_int;
use core::sync::atomic::AtomicU32;

/// Allocator locks are held for well under a microsecond, far less than a sleep costs.
pub(crate) const SPINS: u32 = 100;

fn futex(word: &AtomicU32, operation: c_int, value: u32) {
    let operation = operation | libc::FUTEX_PRIVATE_FLAG;
    let no_timeout = 0;
    // SAFETY: `word` is a live, aligned 32-bit word; waiting and waking only read it.
    unsafe {
        call(libc::SYS_futex, [address(word), operation as usize, value as usize, no_timeout])
    };
}

/// May return early.
pub(crate) fn sleep_while(word: &AtomicU32, value: u32) {
    futex(word, libc::FUTEX_WAIT, value);
}

#[cold]
pub(crate) fn wake_one(word: &AtomicU32) {
    futex(word, libc::FUTEX_WAKE, 1);
}
