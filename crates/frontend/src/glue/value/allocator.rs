//! allocator-api2's `Allocator`, for each kind of heap value.

use super::{Heap, InRegion, SharedHeap};
use crate::Frontend;
use crate::glue::access::Access;
use allocator_api2::alloc::{AllocError, Allocator};
use core::alloc::Layout;
use core::ptr::{self, NonNull};

type Block = Result<NonNull<[u8]>, AllocError>;

/// Exactly the size asked for, since an object is freed by its layout.
#[inline(always)]
fn block(object: Option<NonNull<u8>>, layout: Layout) -> Block {
    object.map(|object| NonNull::slice_from_raw_parts(object, layout.size())).ok_or(AllocError)
}

/// An empty block takes no memory, so collections may free one that they made up themselves.
#[inline(always)]
fn alloc(access: impl Access, layout: Layout, zeroed: bool) -> Option<NonNull<u8>> {
    match layout.size() {
        0 => NonNull::new(ptr::without_provenance_mut(layout.align())),
        _ => access.alloc_layout(layout, zeroed),
    }
}

/// # Safety
///
/// The block must be live, this heap's and of this layout. It is not used again.
#[inline(always)]
unsafe fn free(access: impl Access, object: NonNull<u8>, layout: Layout) {
    if layout.size() > 0 {
        // SAFETY: a block that is not empty is an object.
        unsafe { access.free_sized(object, layout.size(), layout.align()) }
    }
}

/// # Safety
///
/// The block must be live, this heap's and of the `old` layout.
#[inline]
unsafe fn realloc(
    access: impl Access,
    object: NonNull<u8>,
    old: Layout,
    new: Layout,
) -> Option<NonNull<u8>> {
    let kept = old.size().min(new.size());
    // SAFETY: the caller's promise is that of each call, and the copy stays within both blocks.
    unsafe {
        if kept > 0 && old.align() == new.align() {
            return access.realloc(object, Some(old.size()), new.size(), new.align());
        }
        let moved = alloc(access, new, false)?;
        moved.copy_from_nonoverlapping(object, kept);
        free(access, object, old);
        Some(moved)
    }
}

macro_rules! allocator {
    ($($heap:ty),*) => {$(
        // SAFETY: blocks are disjoint and aligned. They lie outside the heap's value, so they stay
        // valid when it moves, until it is dropped.
        unsafe impl<F: Frontend> Allocator for $heap {
            #[inline]
            fn allocate(&self, layout: Layout) -> Block {
                block(self.attempt(layout.size(), move |access| alloc(access, layout, false)), layout)
            }

            #[inline]
            fn allocate_zeroed(&self, layout: Layout) -> Block {
                block(self.attempt(layout.size(), move |access| alloc(access, layout, true)), layout)
            }

            #[inline]
            unsafe fn deallocate(&self, object: NonNull<u8>, layout: Layout) {
                // SAFETY: the caller gives up a live block of this layout.
                self.with(move |access| unsafe { free(access, object, layout) })
            }

            #[inline]
            unsafe fn grow(&self, object: NonNull<u8>, old: Layout, new: Layout) -> Block {
                // SAFETY: the caller passes a live block of the old layout, and a failure leaves it so.
                let moved = self.attempt(new.size(), move |it| unsafe { realloc(it, object, old, new) });
                block(moved, new)
            }

            #[inline]
            unsafe fn grow_zeroed(&self, object: NonNull<u8>, old: Layout, new: Layout) -> Block {
                // SAFETY: the caller's promise is the same, and the new block is the larger.
                unsafe {
                    let grown = self.grow(object, old, new)?;
                    grown.cast::<u8>().add(old.size()).write_bytes(0, new.size() - old.size());
                    Ok(grown)
                }
            }

            #[inline]
            unsafe fn shrink(&self, object: NonNull<u8>, old: Layout, new: Layout) -> Block {
                // SAFETY: as for `grow`.
                let moved = self.attempt(new.size(), move |it| unsafe { realloc(it, object, old, new) });
                block(moved, new)
            }
        }
    )*};
}

allocator!(Heap<F>, SharedHeap<F>, InRegion<'_, Heap<F>>, InRegion<'_, SharedHeap<F>>);
