//! Whether a heap grows so fast that page faults take much of the program's time.

use super::HUGE;
use rangeforge_pal::Platform;

/// Faulting in a huge page's worth of small ones takes one or two milliseconds. This is also
/// a usual step of the coarse clock.
const FAST_LAP_MS: u64 = 4;

/// Times the heap over each [`HUGE`] bytes of growth.
pub(crate) struct Pace {
    /// The growth in this lap, and when the lap began.
    bytes: usize,
    start_ms: Option<u64>,
    was_fast: bool,
}

impl Pace {
    pub const NEW: Self = Self { bytes: 0, start_ms: None, was_fast: false };

    pub fn note(&mut self, bytes: usize) {
        self.bytes = self.bytes.saturating_add(bytes);
    }

    /// Judges the last whole lap. It reads the clock only when a lap begins.
    pub fn is_fast(&mut self, platform: &impl Platform) -> bool {
        let laps = self.bytes / HUGE;
        if laps > 0 || self.start_ms.is_none() {
            let now_ms = platform.now_ms();
            let is_recent = |start_ms| now_ms.saturating_sub(start_ms) <= FAST_LAP_MS * laps as u64;
            self.was_fast = self.start_ms.replace(now_ms).is_some_and(is_recent);
            self.bytes = 0;
        }
        self.was_fast
    }
}
