use super::recent::Recent;
use crate::{Hints, MIB, Occasion, Parent, Range, Request, Span};

/// Keeps the last eight freed spans, up to `BYTES` in all and a quarter of that each, for requests of
/// the same size. After a `GlobalLock` each thread or shard has its own, and so avoids that lock.
///
/// It is emptied by a tick and whenever its parent hands out new memory, so it holds only what is in
/// constant use.
///
/// ```
/// use rangeforge_ranges::*;
///
/// type Spans = chain![PalRange, SpanCache];
/// # let (backend, mut state) = (Backend::<Spans>::new(), Spans::NEW);
/// # let mut chain = unsafe { backend.with(&mut state) };
/// let span = chain.alloc(Request::new(64 * KIB, 1)).unwrap();
/// // SAFETY: the span is the chain's, and is not used again.
/// unsafe { chain.dealloc(span.with_zeroed(false)) };
/// assert_eq!(chain.alloc(Request::new(64 * KIB, 1)).unwrap().start, span.start);
/// ```
pub struct SpanCache<const BYTES: usize = MIB> {
    spans: Recent<8>,
}

// SAFETY: it hands out its parent's spans, each to one user at a time.
unsafe impl<const BYTES: usize> Range for SpanCache<BYTES> {
    const NAME: &str = "SpanCache";
    const NEW: Self = Self { spans: Recent::EMPTY };
    type Shared = ();
    const NEW_SHARED: () = ();

    #[inline(always)]
    fn alloc(&mut self, _: &(), parent: &mut impl Parent, request: Request) -> Option<Span> {
        let (size, for_objects) =
            (parent.round(request.size), !request.hints.contains(Hints::METADATA));
        let suits = |span: &Span| {
            for_objects && span.size == size && span.address() & (request.align - 1) == 0
        };
        if let cached @ Some(_) = self.spans.take(suits) {
            return cached;
        }
        let span = parent.alloc(request)?;
        if span.zeroed {
            self.spans.flush(parent);
        }
        Some(span)
    }

    #[inline]
    unsafe fn dealloc(&mut self, _: &(), parent: &mut impl Parent, span: Span) {
        let limit = if span.size > BYTES / 4 || span.metadata { 0 } else { BYTES };
        // SAFETY: the span is the parent's, and no longer used.
        unsafe { self.spans.keep(parent, span, limit) };
    }

    fn tidy(&mut self, _: &(), parent: &mut impl Parent, occasion: Occasion) {
        if occasion != Occasion::Report {
            self.spans.flush(parent);
        }
    }
}
