//! A whole allocator on a mock, with pretend threads.

use crate::Mock;
use rangeforge_frontend::__private::{Access, or_null};
use rangeforge_frontend::{Frontend, Report};
use rangeforge_pal::Idle;
use rangeforge_ranges::{Backend, Chain, Occasion, Traits};
use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ptr::NonNull;

const THREADS: usize = 16;

/// A heap of a frontend that stands on a [`Mock`]. One real thread plays all of its threads, so
/// every run is alike.
///
/// ```
/// use rangeforge_frontend::{Frontend, MessagePassing};
/// use rangeforge_ranges::*;
/// use rangeforge_testkit::{Mock, MockHeap};
/// use std::alloc::{GlobalAlloc, Layout};
///
/// type Spans = chain![PalRange, PagemapRegister, BestFit, Commit, GlobalLock, SmallBuddy];
/// let heap = MockHeap::<<MessagePassing<Spans> as Frontend>::On<Mock>>::new();
/// let layout = Layout::new::<u64>();
/// // SAFETY: the object is freed once, with its layout.
/// unsafe { heap.thread(1).dealloc(heap.thread(0).alloc(layout), layout) };
/// heap.thread(1).exit();
/// assert_eq!(heap.thread(0).report().in_use(), 0);
/// ```
pub struct MockHeap<F: Frontend> {
    frontend: Box<F>,
    locals: [Cell<Option<NonNull<F::Local>>>; THREADS],
}

impl<const LAZY: bool, F: Frontend<Platform = Mock<LAZY>>> MockHeap<F> {
    /// A heap that has made no platform call yet.
    pub fn new() -> Self {
        Self { frontend: Box::new(F::NEW), locals: Default::default() }
    }

    /// The chain's shared state, the map and the mock.
    pub fn backend(&self) -> &Backend<F::Chain, F::Map, Mock<LAZY>> {
        self.frontend.backend()
    }

    /// The heap as one of its threads sees it. A heap without a lock has the same one for each number.
    ///
    /// # Panics
    ///
    /// If the number is 16 or more.
    pub fn thread(&self, number: usize) -> MockThread<'_, F> {
        assert!(number < THREADS, "a mock heap has {THREADS} threads");
        let alone = F::Chain::PROPERTIES.has(Traits::NEEDS_LOCK) && !F::LOCKS_CHAIN;
        let local = &self.locals[if alone { 0 } else { number }];
        MockThread(Seat { frontend: &self.frontend, local })
    }

    /// The start and usable size of the object that an address points into.
    pub fn object(&self, address: *const u8) -> Option<NonNull<[u8]>> {
        self.frontend.object(address.addr())
    }
}

impl<const LAZY: bool, F: Frontend<Platform = Mock<LAZY>>> Default for MockHeap<F> {
    fn default() -> Self {
        Self::new()
    }
}

/// One thread of a [`MockHeap`]. It allocates through [`GlobalAlloc`].
pub struct MockThread<'a, F: Frontend>(pub(crate) Seat<'a, F>);

impl<F: Frontend> MockThread<'_, F> {
    /// Gives back all that this thread can.
    pub fn trim(&self) {
        self.0.tidy(Occasion::Trim);
    }

    /// Has the heap look at the clock, as it does now and then by itself.
    pub fn tick(&self) {
        self.0.tick();
    }

    /// Counts the heap's figures.
    pub fn report(&self) -> Report {
        self.0.report()
    }

    /// Ends the thread. The next use of its number starts a new one.
    pub fn exit(self) {
        // SAFETY: the `Local` was this thread's, which no longer has it.
        self.0.local.take().inspect(|&local| unsafe { self.0.frontend.detach(local) });
    }
}

// SAFETY: these are the calls that a global allocator over the same frontend makes.
unsafe impl<F: Frontend> GlobalAlloc for MockThread<'_, F> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        or_null(self.0.alloc_layout(layout, false))
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        or_null(self.0.alloc_layout(layout, true))
    }

    unsafe fn dealloc(&self, object: *mut u8, layout: Layout) {
        // SAFETY: the caller gives up a live object of this layout.
        unsafe { self.0.free_sized(NonNull::new_unchecked(object), layout.size(), layout.align()) }
    }

    unsafe fn realloc(&self, object: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller passes a live object of this layout.
        or_null(unsafe {
            self.0.realloc(
                NonNull::new_unchecked(object),
                Some(layout.size()),
                size,
                layout.align(),
            )
        })
    }
}

pub(crate) struct Seat<'a, F: Frontend> {
    frontend: &'a F,
    local: &'a Cell<Option<NonNull<F::Local>>>,
}

impl<F: Frontend> Copy for Seat<'_, F> {}

impl<F: Frontend> Clone for Seat<'_, F> {
    fn clone(&self) -> Self {
        *self
    }
}

// SAFETY: a `Local` lies in one cell, which only one real thread can reach, one call at a time.
unsafe impl<F: Frontend> Access for Seat<'_, F> {
    type Frontend = F;

    fn frontend(&self) -> &F {
        self.frontend
    }

    fn local_or_idle(&self) -> *mut u8 {
        self.local.get().map_or(Idle::get(), |local| local.as_ptr().cast())
    }

    fn with_local<R>(self, action: impl FnOnce(Option<&F::Local>) -> R) -> R {
        // SAFETY: the mock threads take turns on one real thread.
        self.local.set(self.local.get().or_else(|| unsafe { self.frontend.attach(0) }));
        // SAFETY: a `Local` lives as long as its heap.
        action(self.local.get().map(|local| unsafe { local.as_ref() }))
    }
}
