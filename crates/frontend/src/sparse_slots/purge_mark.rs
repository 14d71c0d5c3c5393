//! How a trim knows the free slots that an earlier one has purged.
//!
//! A trim keeps a free slot's first page for its link, so a mark fits there too. It is wiped when the
//! slot is allocated. If a program happens to write the same word there, one purge is missed.

use rangeforge_ranges::{KIB, Span};

/// Only larger slots have marks. No smaller one has a whole page besides its first.
pub(super) const ABOVE: usize = 4 * KIB;
/// The mark lies after the link, and ends here.
pub(super) const END: usize = 2 * size_of::<u64>();

/// It depends on the address, so that a copy of a slot does not carry it.
fn mark_of(slot: Span) -> u64 {
    slot.address() as u64 ^ u64::from_le_bytes(*b"(purged)")
}

fn place(slot: Span) -> *mut u64 {
    slot.start.as_ptr().cast::<u64>().wrapping_add(1)
}

/// # Safety
///
/// The slot must be the caller's, and larger than [`ABOVE`].
pub(super) unsafe fn is_set(slot: Span) -> bool {
    // SAFETY: the place is inside the caller's slot.
    unsafe { place(slot).read_unaligned() == mark_of(slot) }
}

/// # Safety
///
/// The slot must be the caller's, hold no object, and be larger than [`ABOVE`].
#[inline]
pub(super) unsafe fn set(slot: Span, purged: bool) {
    // SAFETY: the place is inside the caller's slot.
    unsafe { place(slot).write_unaligned(if purged { mark_of(slot) } else { 0 }) }
}
