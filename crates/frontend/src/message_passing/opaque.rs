//! How one pool and one `Frontend` serve two engines.
//!
//! A constant chooses the engine, and stable Rust cannot choose a type by a constant. So the pool and
//! the glue know a thread's state only as an [`Opaque`], and the engine's own state lies a fixed
//! distance after it.

use crate::common::pool::Pool;
use core::alloc::Layout;
use core::cell::UnsafeCell;
use core::ptr::{self, NonNull};
use rangeforge_pal::Idle;
use rangeforge_ranges::{Hints, Request};

/// Room for the pool's own books, and the greatest alignment that a state can have.
pub(super) const DISTANCE: usize = 256;

static_assertions::const_assert!(Pool::<Opaque>::LAYOUT.size() <= DISTANCE);

pub struct Opaque(UnsafeCell<[u8; 0]>);

impl Opaque {
    /// The request for the memory of a thread whose state is an `L`.
    pub(super) const fn request<L>() -> Request {
        let state = Layout::new::<L>();
        let align = if state.align() > DISTANCE { state.align() } else { DISTANCE };
        Request::new(Self::distance::<L>() + state.size(), align).with(Hints::METADATA)
    }

    /// Only a user's range with an unusual alignment makes it more than `DISTANCE`.
    const fn distance<L>() -> usize {
        DISTANCE.next_multiple_of(align_of::<L>())
    }

    /// Where the state belongs, in memory that suits [`request`](Self::request).
    #[inline(always)]
    pub(super) fn place<L>(this: NonNull<Self>) -> *mut L {
        ptr::with_exposed_provenance_mut(this.as_ptr().expose_provenance() + Self::distance::<L>())
    }

    /// # Safety
    ///
    /// An `L` must have been written to its place.
    #[inline(always)]
    pub(super) unsafe fn local<L>(&self) -> &L {
        // SAFETY: the caller says that it is there.
        unsafe { &*Self::place(self.into()) }
    }

    /// The cache that an `L` starts with.
    ///
    /// # Safety
    ///
    /// As for [`local`](Self::local), or else this must be an idle address, and zeroes a valid cache.
    #[inline(always)]
    pub(super) unsafe fn cache<L, Cache>(&self) -> &Cache {
        const { assert!(Self::distance::<L>() + size_of::<Cache>() <= Idle::SIZE / 4 * 3) };
        // SAFETY: either the state or the idle bytes reach that far.
        unsafe { &*Self::place::<L>(self.into()).cast() }
    }
}
