//! How much warm memory a heap without phases may keep.
//!
//! A heap is *steady* if its use stayed above half of its peak throughout the last period. Its warm
//! memory is then not waiting for the next phase. It is mostly *gaps* between live spans, which are
//! used too often to age but too seldom to be worth keeping. So when a steady heap has to take new
//! memory, it purges gaps down to a small share. That trades page faults for a lower resident size.

use super::{CALLS_PER_SLICE, HUGE, SLICE};
use crate::framework::Wish;
use crate::{KIB, MIB};

/// With what slabs and rounding waste, this share keeps a heap within one and a half times its live set.
const KEPT_SHARE: usize = 16;
/// Less than this is not worth any page fault.
const LEAST_KEPT: usize = 6 * MIB;
/// Gaps are purged no faster than this, which bounds the time that goes into faulting them in again.
const PURGE_PER_MS: usize = 512 * KIB;
const MOST_CREDIT: usize = 8 * SLICE;
/// Single pages are so many that they would use up every purge's calls.
const LEAST_GAP: usize = 8 * KIB;
/// A large heap spares its huge pages by purging no gap below this share of it.
const GAP_SHARE: usize = 16384;
/// Spans up to this size are mostly slabs, which outlive the large objects around them.
const LONG_LIVED: usize = 128 * KIB;
/// A warm run suits a span of at least this share of it.
const SUITED_SHARE: usize = 8;

pub(crate) struct Steady {
    is_steady: bool,
    /// The least that has been in use at an allocation in this period.
    trough: usize,
    /// The largest span that no warm run fitted. It halves with each period.
    largest: usize,
    /// How many bytes the pace allows by now.
    credit: usize,
    /// Whether gaps were purged in the last period, and in this one.
    has_purged: [bool; 2],
}

impl Steady {
    pub const NEW: Self =
        Self { is_steady: false, trough: 0, largest: 0, credit: 0, has_purged: [false; 2] };

    #[inline(always)]
    pub fn note(&mut self, out: usize) {
        self.trough = self.trough.min(out);
    }

    pub fn earn(&mut self, elapsed_ms: usize) {
        let earned = elapsed_ms.saturating_mul(PURGE_PER_MS);
        self.credit = self.credit.saturating_add(earned).min(MOST_CREDIT);
    }

    pub fn end_period(&mut self, out: usize, peak: usize) {
        self.is_steady = self.trough >= peak / 2;
        (self.trough, self.largest) = (out, self.largest / 2);
        self.has_purged = [self.has_purged[1], false];
    }

    /// What should go because `cold` bytes had to be added. The shortest gaps go first: they fit the
    /// fewest requests, and would pile up if the longest were cut.
    pub fn make_way(
        &mut self,
        out: usize,
        warm: usize,
        longest: usize,
        cold: usize,
    ) -> Option<Wish> {
        self.largest = self.largest.max(cold);
        // A buffer is often replaced before it is freed, so there must be room for another.
        let kept = (out / KEPT_SHARE).max(self.largest + self.largest / 2).max(LEAST_KEPT);
        let bytes = warm.saturating_sub(kept).min(self.credit).min(SLICE);
        let shortest = (out / GAP_SHARE).clamp(LEAST_GAP, HUGE / 2);
        let wish = Wish { bytes, shortest, calls: CALLS_PER_SLICE, shortest_first: true };
        (self.is_steady && bytes.min(longest) >= shortest).then_some(wish)
    }

    pub fn note_purge(&mut self, bytes: usize) {
        self.credit = self.credit.saturating_sub(bytes);
        self.has_purged[1] = true;
    }

    /// Whether a span should go into a purged gap, unless a warm run [`suits`](Self::suits) it. Small
    /// spans would otherwise be strewn over the places of large ones, which would then need ever more
    /// address space.
    #[inline(always)]
    pub fn fills_gap(&self, size: usize) -> bool {
        self.is_steady && self.has_purged != [false; 2] && size < HUGE
    }

    /// A gap that is too short to purge suits whatever fits in it.
    pub fn suits(run: usize, size: usize) -> bool {
        run < LEAST_GAP || (size > LONG_LIVED && run / SUITED_SHARE <= size)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OUT: usize = 320 * MIB;

    /// A heap whose use fell to `trough` in the last period.
    fn after_a_period(trough: usize) -> Steady {
        let mut steady = Steady::NEW;
        steady.end_period(OUT, OUT);
        steady.note(trough);
        steady.end_period(OUT, OUT);
        steady.earn(1000);
        steady
    }

    fn purged(steady: &mut Steady, warm: usize, cold: usize) -> usize {
        let bytes = steady.make_way(OUT, warm, MIB, cold).map_or(0, |wish| wish.bytes);
        if bytes > 0 {
            steady.note_purge(bytes);
        }
        bytes
    }

    #[test]
    fn only_a_heap_without_phases_gives_up_what_is_above_its_share() {
        assert_eq!(purged(&mut after_a_period(OUT / 3), 50 * MIB, MIB), 0);
        assert_eq!(purged(&mut after_a_period(OUT * 2 / 3), 21 * MIB, MIB), MIB);
        assert_eq!(purged(&mut after_a_period(OUT), 20 * MIB, MIB), 0);
    }

    #[test]
    fn there_is_always_room_for_the_largest_buffer_and_half_another() {
        let mut steady = after_a_period(OUT);
        assert_eq!(purged(&mut steady, 45 * MIB, 30 * MIB), 0);
        assert_eq!(purged(&mut steady, 46 * MIB, MIB), MIB);
    }

    #[test]
    fn purges_keep_to_the_pace() {
        let mut steady = after_a_period(OUT);
        let drain = |steady: &mut Steady| (0..100).map(|_| purged(steady, OUT, MIB)).sum::<usize>();
        assert_eq!(drain(&mut steady), 32 * MIB);
        steady.earn(10);
        assert_eq!(drain(&mut steady), 5 * MIB);
    }

    #[test]
    fn gaps_are_filled_until_a_whole_period_has_purged_none() {
        let mut steady = after_a_period(OUT);
        assert!(!steady.fills_gap(MIB));
        purged(&mut steady, OUT, MIB);
        for fills in [true, true, false] {
            assert_eq!(steady.fills_gap(MIB), fills);
            steady.end_period(OUT, OUT);
        }
    }
}
