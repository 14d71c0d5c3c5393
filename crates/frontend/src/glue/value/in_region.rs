//! A heap in a buffer that it borrows.

use crate::Frontend;
use core::fmt;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ops::Deref;
use core::ptr::NonNull;
use rangeforge_pagemap::Pagemap;
use rangeforge_ranges::{Chain, FixedRegion};

/// A [`Heap`](crate::Heap) or [`SharedHeap`](crate::SharedHeap) in a buffer that it borrows. It is an
/// allocator itself, and has the heap's methods.
///
/// ```
/// use allocator_api2::boxed::Box;
/// use core::mem::MaybeUninit;
/// use rangeforge_frontend::{Frugal, Heap, MessagePassing};
/// use rangeforge_pagemap::BoundedMap;
/// use rangeforge_pal::Bare;
/// use rangeforge_ranges::*;
///
/// type Spans = chain![FixedRegion, PagemapRegister, BestFit, SmallBuddy];
/// type Fixed = Heap<MessagePassing<Spans, Frugal, BoundedMap, Bare>>;
///
/// let mut buffer = [MaybeUninit::uninit(); 64 * KIB];
/// assert!(Fixed::in_region(&mut buffer[..100]).is_err());
/// let heap = Fixed::in_region(&mut buffer)?;
/// assert_eq!(*Box::new_in(7, &heap), 7);
/// # Ok::<(), rangeforge_frontend::RegionTooSmall>(())
/// ```
#[derive(Debug)]
pub struct InRegion<'buffer, H> {
    heap: H,
    buffer: PhantomData<&'buffer mut [MaybeUninit<u8>]>,
}

/// There is no `DerefMut`, through which the heap could be taken away from its borrow.
impl<H> Deref for InRegion<'_, H> {
    type Target = H;

    #[inline(always)]
    fn deref(&self) -> &H {
        &self.heap
    }
}

/// Keeps the buffer borrowed until the heap has been dropped.
impl<H> Drop for InRegion<'_, H> {
    fn drop(&mut self) {}
}

/// The error for a buffer that cannot hold a heap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RegionTooSmall {
    /// The bytes that the buffer has.
    pub size: usize,
    /// The bytes that this type of heap needs.
    pub minimum: usize,
}

impl fmt::Display for RegionTooSmall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { size, minimum } = self;
        write!(f, "a region of {size} bytes is too small: this heap needs at least {minimum}")
    }
}

impl core::error::Error for RegionTooSmall {}

/// Room for one thread's state however it is rounded and aligned, the map and a few slabs.
const fn minimum<F: Frontend>() -> usize {
    (2 * F::LOCAL_SIZE + 8 * F::Map::CHUNK).next_power_of_two()
}

/// Stops the build if the chain's fixed region is missing, unwanted or too small.
pub(crate) const fn check_region<F: Frontend>(lent: bool) {
    F::Chain::PROPERTIES.require_region(lent, minimum::<F>());
}

/// `heap` is new, and `frontend` finds its frontend.
#[inline]
pub(super) fn lend<H, F: Frontend>(
    heap: H,
    frontend: impl FnOnce(&H) -> &F,
    buffer: &mut [MaybeUninit<u8>],
) -> Result<InRegion<'_, H>, RegionTooSmall> {
    let (size, minimum) = (buffer.len(), minimum::<F>());
    match frontend(&heap).backend().shared::<FixedRegion>() {
        Some(region) if size >= minimum => {
            // SAFETY: the heap is new, and can be reached only while the buffer stays borrowed.
            unsafe {
                region.lend(NonNull::slice_from_raw_parts(NonNull::from(buffer).cast(), size))
            };
            Ok(InRegion { heap, buffer: PhantomData })
        }
        _ => Err(RegionTooSmall { size, minimum }),
    }
}
