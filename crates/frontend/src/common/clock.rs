//! When a thread should tidy up, without a timer.

use rangeforge_pagemap::Pagemap;
use rangeforge_pal::Platform;
use rangeforge_ranges::{Backend, Chain};

/// The time between a busy thread's ticks.
pub(crate) const TICK_MS: u64 = 50;
/// About how many objects pass through slow paths between two looks at the clock.
const WORK_PER_LOOK: usize = 64;

pub(crate) struct Ticker {
    work: usize,
    last_tick: u64,
}

impl Ticker {
    /// The work that a trip to the chain counts as.
    pub const SPAN: usize = 16;

    /// The work that sending a full outbox counts as.
    pub const POST: usize = WORK_PER_LOOK;

    pub fn new(platform: &impl Platform) -> Self {
        Self { work: 0, last_tick: platform.now_ms() }
    }

    #[inline(always)]
    pub fn note(&mut self, objects: usize) {
        self.work += objects;
    }

    /// The time, if a tick is due. If the last has left work undone, one is due once the clock moves.
    #[inline(always)]
    pub fn poll<C: Chain, M: Pagemap, P: Platform>(
        &mut self,
        backend: &Backend<C, M, P>,
    ) -> Option<u64> {
        let is_behind = backend.has_unfinished_work();
        if self.work < WORK_PER_LOOK && !is_behind {
            return None;
        }
        self.work = 0;
        let now = backend.platform().now_ms();
        (now.wrapping_sub(self.last_tick) >= if is_behind { 1 } else { TICK_MS }).then(|| {
            backend.take_unfinished_work();
            self.last_tick = now;
            now
        })
    }
}
