use super::recent::Recent;
use crate::{MIB, Occasion, Parent, Range, Span};

/// Holds the last 16 freed spans back from reuse, up to `BYTES` in all, so that a stale pointer
/// to one is unlikely to find a new object there.
///
/// After a `GlobalLock`, each thread or shard has a quarantine of its own. A span leaves it when newer
/// ones push it out, when its last thread exits, or on a trim.
///
/// ```
/// use rangeforge_ranges::*;
///
/// type Spans = chain![PalRange, Quarantine];
/// # let (backend, mut state) = (Backend::<Spans>::new(), Spans::NEW);
/// # let mut chain = unsafe { backend.with(&mut state) };
/// let span = chain.alloc(Request::new(64 * KIB, 1)).unwrap();
/// // SAFETY: the span is the chain's, and is not used again.
/// unsafe { chain.dealloc(span.with_zeroed(false)) };
/// assert_ne!(chain.alloc(Request::new(64 * KIB, 1)).unwrap().start, span.start);
/// ```
pub struct Quarantine<const BYTES: usize = { 4 * MIB }> {
    held: Recent<16>,
}

// SAFETY: it hands out its parent's spans unchanged.
unsafe impl<const BYTES: usize> Range for Quarantine<BYTES> {
    const NAME: &str = "Quarantine";
    const NEW: Self = Self { held: Recent::EMPTY };
    type Shared = ();
    const NEW_SHARED: () = ();

    unsafe fn dealloc(&mut self, _: &(), parent: &mut impl Parent, span: Span) {
        // SAFETY: the span is the parent's, and no longer used.
        unsafe { self.held.keep(parent, span, BYTES) };
    }

    fn tidy(&mut self, _: &(), parent: &mut impl Parent, occasion: Occasion) {
        if matches!(occasion, Occasion::ThreadExit | Occasion::Trim) {
            self.held.flush(parent);
        }
    }
}
