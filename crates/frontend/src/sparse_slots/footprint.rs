//! How far a large slot has been written.
//!
//! Objects of very different sizes take turns in one. If each left its pages behind, every slot
//! would in time be as resident as the largest object that it ever held.

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use rangeforge_pal::Platform;
use rangeforge_ranges::{KIB, Span};

/// Slots from this size up have a footprint.
pub(super) const FROM: usize = 64 * KIB;
/// An object may sit on twice its size and this much more, before the rest is purged.
const SLACK: usize = 8 * KIB;
/// The whole slot was asked for. If that was only headroom, the rest of the word still holds.
const WHOLE: u32 = 1 << 31;

/// In KiB. Only the slot's present owner uses it.
#[repr(transparent)]
pub(super) struct Footprint(AtomicU32);

impl Footprint {
    /// Notes that the slot now holds an object of `size` bytes, and purges what lies far beyond.
    ///
    /// # Safety
    ///
    /// The slot must be the caller's, and lie in one of `platform`'s reservations.
    #[inline(never)]
    pub unsafe fn claim(&self, slot: Span, size: usize, platform: &impl Platform) {
        let word = self.0.load(Relaxed);
        let mut written = if word & WHOLE == 0 { word as usize * KIB } else { slot.size };
        if written > 2 * size + SLACK {
            let page = platform.page_size();
            let stale = slot.split_at(written.next_multiple_of(page)).0.split_at(size).1;
            let stale = stale.whole_pages(page);
            // SAFETY: these pages are the slot's, and lie beyond the object.
            if stale.size == 0 || unsafe { platform.purge(stale.start, stale.size) } {
                written = 0;
            }
        }
        let (size, flag) = if size == slot.size { (0, WHOLE) } else { (size, 0) };
        self.0.store(written.max(size).div_ceil(KIB).min(!WHOLE as usize) as u32 | flag, Relaxed);
    }

    /// Notes that the slot has been purged. An untouched footprint stays out of memory.
    pub fn reset(&self) {
        if self.0.load(Relaxed) != 0 {
            self.0.store(0, Relaxed);
        }
    }

    /// Notes that the whole slot was asked for only as room to grow.
    pub fn discount_headroom(&self) {
        self.0.store(self.0.load(Relaxed) & !WHOLE, Relaxed);
    }
}
