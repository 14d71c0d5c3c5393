//! A place for one `Local`, as a thread slot is for a global heap.

use crate::Frontend;
use crate::glue::access::Access;
use core::cell::Cell;
use core::ptr::NonNull;
use rangeforge_pal::Idle;
use rangeforge_ranges::{Chain, Traits};

/// Holds a `Local`, or one of two idle addresses.
pub(super) struct Seat(Cell<*mut u8>);

// SAFETY: a `Local` may pass from one thread to another, and nothing else points at this one.
unsafe impl Send for Seat {}

impl Seat {
    pub const VACANT: Self = Self(Cell::new(Idle::get()));

    /// The chain is running, and may be calling the program's code.
    const BUSY: *mut u8 = Idle::get().wrapping_add(align_of::<Idle>());

    pub fn is_vacant(&self) -> bool {
        self.0.get() == Idle::get()
    }

    /// A seat that refuses every call.
    pub const fn closed() -> Self {
        Self(Cell::new(Self::BUSY))
    }
}

/// A heap value.
pub(super) trait Host: Sized {
    type Frontend: Frontend;

    fn frontend(&self) -> &Self::Frontend;

    /// Called before each slow allocation.
    #[inline(always)]
    fn before_alloc(&self, _caller: Seated<'_, Self>) {}
}

/// The [`Access`] to a heap value through one of its seats.
#[repr(C)]
pub(super) struct Seated<'a, H> {
    host: &'a H,
    pub seat: &'a Seat,
}

impl<H> Copy for Seated<'_, H> {}

impl<H> Clone for Seated<'_, H> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<'a, F: Frontend, H: Host<Frontend = F>> Seated<'a, H> {
    pub const CALLS_PROGRAM: bool = F::Chain::PROPERTIES.has(Traits::CALLS_PROGRAM);

    /// # Safety
    ///
    /// The seat must be used with this heap alone, and meanwhile by no other thread. If the chain
    /// needs a lock that the frontend does not hold, no other seat of it may ever be open.
    #[inline(always)]
    pub unsafe fn new(host: &'a H, seat: &'a Seat) -> Self {
        Self { host, seat }
    }

    /// Runs the chain through other seats, with this one closed to the program that it may call. If
    /// the program is calling already, perhaps from under a lock of the chain, it does nothing.
    pub fn while_closed(self, action: impl FnOnce()) {
        let word = self.seat.0.replace(Seat::BUSY);
        if word != Seat::BUSY {
            action();
        }
        self.seat.0.set(word);
    }

    /// Gives the seat's `Local` back to the frontend, and returns whether it had one.
    pub fn detach(self) -> bool {
        let word = self.seat.0.get();
        let local = NonNull::new(word).filter(|_| !self.seat.is_vacant() && word != Seat::BUSY);
        if let Some(local) = local {
            self.seat.0.set(Idle::get());
            // SAFETY: the `Local` was this seat's, which no longer has it.
            unsafe { self.host.frontend().detach(local.cast()) };
        }
        local.is_some()
    }

    #[cold]
    #[inline(never)]
    fn attach(self) -> *mut u8 {
        self.seat.0.set(Seat::BUSY);
        // SAFETY: the promise of `new` allows this seat a `Local`.
        let local = unsafe { self.host.frontend().attach(0) };
        let word = local.map_or(Idle::get(), |local| local.as_ptr().cast());
        self.seat.0.set(word);
        word
    }
}

// SAFETY: the seat is one thread's, and is closed while a chain that calls the program runs.
unsafe impl<F: Frontend, H: Host<Frontend = F>> Access for Seated<'_, H> {
    type Frontend = F;

    #[inline(always)]
    fn frontend(&self) -> &F {
        self.host.frontend()
    }

    #[inline(always)]
    fn before_alloc(self, _size: usize) {
        self.host.before_alloc(self);
    }

    #[inline(always)]
    fn local_or_idle(&self) -> *mut u8 {
        self.seat.0.get()
    }

    #[inline(always)]
    fn with_local<R>(self, action: impl FnOnce(Option<&F::Local>) -> R) -> R {
        let word = if self.seat.is_vacant() { self.attach() } else { self.seat.0.get() };
        let has_local = word != Idle::get() && word != Seat::BUSY;
        // SAFETY: a seat holds nothing but idle addresses and a `Local`, which lives as long as its heap.
        let local = has_local.then(|| unsafe { &*word.cast() });
        if !Self::CALLS_PROGRAM {
            return action(local);
        }
        self.seat.0.set(Seat::BUSY);
        let result = action(local);
        self.seat.0.set(word);
        result
    }
}
