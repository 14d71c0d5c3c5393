//! Purging with the chain unlocked.
//!
//! A purge is a slow system call, and other threads must not wait for it. So a range that stands
//! before a `GlobalLock` only notes what it wants purged. The thread that caused the wish then takes
//! it over as a [`Purge`], and goes round: under the lock the range cuts off a piece, outside the lock
//! the thread purges it, and under the lock the range gets it back. While a piece is out it belongs to
//! that thread alone, like any span that was allocated.

use super::{Env, Span};
use rangeforge_pal::Platform;

/// What one thread still has to purge for one range.
#[derive(Debug)]
pub struct Purge {
    /// The address of the range's state, or zero while no range has asked for anything.
    pub(crate) range: usize,
    pub(crate) wish: Wish,
    /// What is to be purged next, or has just been. It is empty when the work is done.
    pub(crate) piece: Span,
}

/// How much a range wants purged.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Wish {
    pub bytes: usize,
    /// Shorter runs are not worth a call.
    pub shortest: usize,
    /// The most pieces to purge.
    pub calls: u32,
    /// Otherwise the ends of the longest runs go first.
    pub shortest_first: bool,
}

impl Wish {
    pub const NOTHING: Self = Self::of(0);

    /// So many bytes, in any number of pieces.
    pub const fn of(bytes: usize) -> Self {
        Self { bytes, shortest: 0, calls: u32::MAX, shortest_first: false }
    }
}

impl Purge {
    pub(crate) const NONE: Self = Self { range: 0, wish: Wish::NOTHING, piece: Span::EMPTY };

    /// Gives the piece's pages to the system.
    pub(crate) fn perform(&mut self, platform: &impl Platform) {
        // SAFETY: a range puts only free, mapped memory in a piece, and leaves it alone meanwhile.
        self.piece = unsafe { self.piece.purge_on(platform) };
    }
}

/// The heap, as the ranges before a `GlobalLock` see it.
pub(crate) struct UnderLock<'a, E>(pub &'a E);

impl<E: Env> Env for UnderLock<'_, E> {
    type Platform = E::Platform;
    type Map = E::Map;
    const PURGES_UNLOCKED: bool = true;

    #[inline(always)]
    fn platform(&self) -> &E::Platform {
        self.0.platform()
    }

    #[inline(always)]
    fn map(&self) -> &E::Map {
        self.0.map()
    }

    fn note_unfinished_work(&self) {
        self.0.note_unfinished_work();
    }
}
