//! Giving pages back, on systems that may only pretend to take them.
//!
//! Some emulators and sandboxes answer `madvise` with success and do nothing. Believing them would
//! make `calloc` hand out old bytes, so success counts only after two checks.

use super::kernel::{advise, call, unmap};
use crate::unix::calls::{map_aligned, page_size};
use core::ptr::NonNull;
use core::sync::atomic::{AtomicU8, AtomicUsize, Ordering::Relaxed};
use libc::{MADV_DONTNEED, MADV_FREE};

static TIMES_GIVEN_BACK: AtomicUsize = AtomicUsize::new(0);

/// How often [`Os`](crate::Os) has given memory back to the system, on all threads. It wraps.
pub fn times_given_back() -> usize {
    TIMES_GIVEN_BACK.load(Relaxed)
}

pub(super) fn note_given_back() {
    TIMES_GIVEN_BACK.fetch_add(1, Relaxed);
}

/// Lets the kernel take pages when it needs them, and returns whether it agreed.
///
/// # Safety
///
/// The pages must be the caller's, and hold nothing live.
pub(super) unsafe fn lazily(start: NonNull<u8>, size: usize) -> bool {
    // SAFETY: the caller has no use for the contents.
    let agreed = unsafe { advise(start, size, MADV_FREE) };
    if agreed {
        note_given_back();
    }
    agreed
}

/// Drops pages, and returns whether they surely read as zero now.
///
/// # Safety
///
/// The pages must be the caller's, and hold nothing live.
pub(super) unsafe fn now(start: NonNull<u8>, size: usize) -> bool {
    // SAFETY: the caller has no use for the contents.
    let dropped = unsafe { advise(start, size, MADV_DONTNEED) }
        && advice_reaches_the_kernel()
        && advice_clears_pages();
    if dropped {
        note_given_back();
    }
    dropped
}

/// A filter that fakes success also grants a call that the kernel must refuse. It can be installed
/// at any time and never removed, so this is asked after each purge. The refusal touches no page.
fn advice_reaches_the_kernel() -> bool {
    let (misaligned, no_bytes) = (1, 0);
    // SAFETY: advice about no bytes changes nothing.
    unsafe { call(libc::SYS_madvise, [misaligned, no_bytes, MADV_DONTNEED as usize]) }.is_none()
}

/// An emulator may check the arguments and still do nothing. It is there from the start, so one
/// trial settles that.
fn advice_clears_pages() -> bool {
    const UNTRIED: u8 = 2;
    static CLEARS: AtomicU8 = AtomicU8::new(UNTRIED);
    if CLEARS.load(Relaxed) == UNTRIED
        && let Some(clears) = try_on_a_spare_page()
    {
        CLEARS.store(clears.into(), Relaxed);
    }
    CLEARS.load(Relaxed) == u8::from(true)
}

/// Whether a written page is zero after the advice, or `None` if the trial could not be made.
#[cold]
fn try_on_a_spare_page() -> Option<bool> {
    let page = map_aligned(page_size(), 1, 0)?;
    // SAFETY: the mapping is new, and nobody else knows it.
    unsafe {
        page.write_volatile(1);
        let clears = advise(page, page_size(), MADV_DONTNEED).then(|| page.read_volatile() == 0);
        unmap(page, page_size());
        clears
    }
}
