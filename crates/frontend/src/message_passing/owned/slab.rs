//! The record of a slab, and the lists that records are kept in.

use crate::common::ring::{Member, Ring};
use crate::common::size_classes::SizeClass;
use core::cell::Cell;
use core::ops::Deref;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicU16, AtomicU32, Ordering::Relaxed};
use rangeforge_ranges::Span;

/// A span cut into objects of one class. The record lies apart from them.
///
/// A slab is *asleep* while it has too few free objects to be worth using, and *awake* in its
/// class's list. Only its owner writes it; the counts are atomic because reports read them.
#[repr(C)]
pub(super) struct Slab {
    free: Cell<*mut u8>,
    /// The frees until something must happen: the slab wakes, or if awake is empty.
    countdown: AtomicU32,
    /// The objects that will still be out when the countdown ends.
    beyond: AtomicU16,
    /// The objects that have ever been linked.
    carved: AtomicU16,
    pub start: NonNull<u8>,
    size: u32,
    /// The size of the span that this record lies in, in records.
    home: u16,
    pub class: SizeClass,
    pub awake: Cell<bool>,
    neighbours: [[Cell<Option<SlabRef>>; 2]; 2],
}

pub(super) const RECORD: usize = 64;

static_assertions::const_assert!(size_of::<Slab>() <= RECORD);
static_assertions::const_assert_eq!(memoffset::offset_of!(Slab, free), 0);

/// A pointer to a record that is in use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct SlabRef(NonNull<Slab>);

impl Deref for SlabRef {
    type Target = Slab;

    #[inline(always)]
    fn deref(&self) -> &Slab {
        // SAFETY: both ways to make one need a live record, and none is kept past its release.
        unsafe { self.0.as_ref() }
    }
}

impl SlabRef {
    /// The largest span that a record can describe, or lie in.
    pub const MAX_SPAN: usize = i32::MAX as usize;
    pub const MAX_HOME: usize = u16::MAX as usize * RECORD;

    /// # Safety
    ///
    /// `record` must be the caller's, whole records long and aligned to one.
    pub unsafe fn new(record: Span, span: Span, class: SizeClass) -> Self {
        let slab = Slab {
            free: Cell::new(ptr::null_mut()),
            countdown: AtomicU32::new(0),
            beyond: AtomicU16::new(0),
            carved: AtomicU16::new(0),
            start: span.start,
            size: span.size as u32,
            home: (record.size / RECORD) as u16,
            class,
            awake: Cell::new(false),
            neighbours: Default::default(),
        };
        // SAFETY: the caller gives the memory.
        unsafe { record.start.cast().write(slab) };
        Self(record.start.cast())
    }

    /// # Safety
    ///
    /// The address must come from the pagemap entry of a live slab.
    #[inline(always)]
    pub unsafe fn at(record: usize) -> Self {
        // SAFETY: a record's address is not zero.
        Self(unsafe { NonNull::new_unchecked(ptr::with_exposed_provenance_mut(record)) })
    }

    #[inline(always)]
    pub fn address(self) -> usize {
        self.0.addr().get()
    }

    /// The span that the record itself lies in.
    pub fn home(self) -> Span {
        let mut span = Span::new(self.0.cast(), usize::from(self.home) * RECORD);
        span.metadata = true;
        span
    }
}

impl Slab {
    pub fn span(&self) -> Span {
        Span::new(self.start, self.size as usize)
    }

    pub fn capacity(&self, object_size: usize) -> usize {
        (self.size / object_size as u32).min(u16::MAX.into()) as usize
    }

    #[inline(always)]
    pub fn carved(&self) -> usize {
        self.carved.load(Relaxed).into()
    }

    /// The objects that are in use, or in a thread's hands.
    #[inline(always)]
    pub fn outstanding(&self) -> usize {
        self.countdown.load(Relaxed) as usize + usize::from(self.beyond.load(Relaxed))
    }

    /// Takes back the `count` objects linked from `first` to `last`, unless that would end the
    /// countdown.
    ///
    /// # Safety
    ///
    /// They must be this slab's and the caller's, and the caller must own the slab.
    #[inline(always)]
    pub unsafe fn try_put(&self, run: Run) -> bool {
        // SAFETY: only the owner writes the countdown, so it may read it plainly, which saves x86 an
        // instruction. The object is the caller's.
        unsafe {
            let goes_on = self.countdown.as_ptr().read() > run.count;
            if goes_on {
                link(run.last, self.free.replace(run.first.as_ptr()));
                self.countdown.store(self.countdown.load(Relaxed).wrapping_sub(run.count), Relaxed);
            }
            goes_on
        }
    }

    /// Takes back a run that ends the countdown, and counts down to empty from here on.
    ///
    /// # Safety
    ///
    /// As for `try_put`.
    pub unsafe fn put(&self, run: Run) {
        self.countdown.store(self.outstanding() as u32 - run.count, Relaxed);
        self.beyond.store(0, Relaxed);
        // SAFETY: the object is the caller's.
        unsafe { link(run.last, self.free.replace(run.first.as_ptr())) };
    }

    /// Hands over the free list, with `carved` objects now linked in all, and falls asleep.
    pub fn take(&self, carved: usize, wake_after: usize) -> *mut u8 {
        let countdown = (carved / 4).min(wake_after).max(1);
        self.countdown.store(countdown as u32, Relaxed);
        self.beyond.store((carved - countdown) as u16, Relaxed);
        self.carved.store(carved as u16, Relaxed);
        self.awake.set(false);
        self.free.replace(ptr::null_mut())
    }
}

/// Objects of one slab, linked from `first` to `last`.
#[derive(Clone, Copy)]
pub(super) struct Run {
    pub first: NonNull<u8>,
    pub last: NonNull<u8>,
    pub count: u32,
}

impl Run {
    #[inline(always)]
    pub fn of(object: NonNull<u8>) -> Self {
        Self { first: object, last: object, count: 1 }
    }
}

/// Makes a free object lead to the next one.
///
/// # Safety
///
/// The object must be the caller's.
#[inline(always)]
pub(super) unsafe fn link(object: NonNull<u8>, next: *mut u8) {
    // SAFETY: every object has room for an aligned word.
    unsafe { object.cast().write(next) }
}

/// # Safety
///
/// The object must be the caller's, and have been given to [`link`].
#[inline(always)]
pub(super) unsafe fn next(object: NonNull<u8>) -> *mut u8 {
    // SAFETY: `link` wrote this word.
    unsafe { object.cast().read() }
}

/// A class's awake slabs. The oldest is used first, as it has had longest to gather frees.
pub(super) type AwakeSlabs = Ring<SlabRef, 0>;
/// All of an owner's slabs.
pub(super) type AllSlabs = Ring<SlabRef, 1>;

impl<const PAIR: usize> Member<PAIR> for SlabRef {
    #[inline(always)]
    fn links(&self) -> &[Cell<Option<Self>>; 2] {
        &self.neighbours[PAIR]
    }
}
