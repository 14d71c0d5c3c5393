use super::refill::reject;
use crate::{Hints, Parent, Range, Request, Span};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Refuses spans past a number of bytes, so that allocation gives null. The limit starts at `BYTES`,
/// and can be changed at any time through the shared state, a [`Budget`].
///
/// It counts what the ranges after it and the frontend hold, their records and caches included.
///
/// ```
/// use rangeforge_ranges::*;
///
/// type Capped = chain![PalRange, Limit];
/// let (backend, mut state) = (Backend::<Capped>::new(), Capped::NEW);
/// backend.shared::<Limit>().unwrap().set_limit(MIB);
/// // SAFETY: the state is used with this backend alone.
/// let mut chain = unsafe { backend.with(&mut state) };
/// assert!(chain.alloc(Request::new(MIB, 1)).is_some());
/// assert!(chain.alloc(Request::new(1, 1)).is_none());
/// ```
#[non_exhaustive]
pub struct Limit<const BYTES: usize = { usize::MAX }>;

/// The limit of a [`Limit`] range, and how much of it is used.
#[derive(Debug)]
pub struct Budget {
    limit: AtomicUsize,
    used: AtomicUsize,
}

impl Budget {
    /// The most bytes that may be out at once.
    pub fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    /// Changes the limit. One below [`used`](Self::used) takes nothing back, and refuses any more.
    pub fn set_limit(&self, bytes: usize) {
        self.limit.store(bytes, Relaxed);
    }

    /// The bytes that are out now.
    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    fn charge(&self, bytes: usize) -> Option<()> {
        let add = |used: usize| used.checked_add(bytes).filter(|sum| *sum <= self.limit());
        (bytes == 0 || self.used.fetch_update(Relaxed, Relaxed, add).is_ok()).then_some(())
    }

    fn refund(&self, bytes: usize) {
        self.used.fetch_sub(bytes, Relaxed);
    }
}

// SAFETY: it hands out its parent's spans unchanged.
unsafe impl<const BYTES: usize> Range for Limit<BYTES> {
    const NAME: &str = "Limit";
    const NEW: Self = Self;
    type Shared = Budget;
    const NEW_SHARED: Budget = Budget { limit: AtomicUsize::new(BYTES), used: AtomicUsize::new(0) };

    #[inline(always)]
    fn alloc(
        &mut self,
        budget: &Budget,
        parent: &mut impl Parent,
        mut request: Request,
    ) -> Option<Span> {
        // A refill larger than asked for might never be affordable.
        request.hints.remove(Hints::REFILL);
        budget.charge(request.size)?;
        if let Some(span) = parent.alloc(request) {
            if budget.charge(span.size - request.size).is_some() {
                return Some(span);
            }
            // SAFETY: the span is as the parent gave it.
            unsafe { reject(parent, span) };
        }
        budget.refund(request.size);
        None
    }

    unsafe fn dealloc(&mut self, budget: &Budget, parent: &mut impl Parent, span: Span) {
        // SAFETY: the span is the parent's.
        unsafe { parent.dealloc(span) };
        budget.refund(span.size);
    }

    unsafe fn resize(
        &mut self,
        budget: &Budget,
        parent: &mut impl Parent,
        span: Span,
        size: usize,
        may_move: bool,
    ) -> Option<Span> {
        // A resize cannot be undone, so the rounding is paid for in advance: to a page, which is
        // what a side chain may round to.
        let page = rangeforge_pal::Platform::page_size(parent.platform());
        let most = parent.round(size).next_multiple_of(page);
        let advance = if size > span.size { most - span.size } else { 0 };
        budget.charge(advance)?;
        // SAFETY: the span is the parent's.
        let resized = unsafe { parent.resize(span, size, may_move) };
        budget.refund((span.size + advance).wrapping_sub(resized.unwrap_or(span).size));
        resized
    }
}
