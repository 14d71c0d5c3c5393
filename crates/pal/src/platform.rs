//! What an allocator asks of the system beneath it.

use core::ptr::NonNull;

/// No platform has pages larger than this, so it is a safe unit for reservations.
pub const MAX_PAGE_SIZE: usize = 64 << 10;

bitflags::bitflags! {
    /// What a [`Platform`] can do. Ranges and maps check these at compile time.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Features: u32 {
        /// [`Platform::reserve`] can succeed.
        const RESERVE = 1;
        /// Reserved memory may be touched without [`Platform::commit`], and costs nothing until then.
        const LAZY_COMMIT = 1 << 1;
        /// [`Platform::remap`] can succeed.
        const REMAP = 1 << 2;
        /// [`Platform::advise_huge`] can succeed, and [`Platform::looks_written`] can tell which pages
        /// are in use. By default that asks [`Platform::resident`].
        const HUGE_PAGES = 1 << 3;
    }
}

/// A source of virtual memory and time: [`Os`](crate::Os), or a mock in tests.
///
/// Any call may fail. Addresses and sizes are multiples of [`page_size`](Self::page_size).
///
/// # Safety
///
/// A reservation must be aligned as asked, overlap nothing else, and read as zero once committed.
/// A method that reports zeroed memory must be right: `calloc` hands it out unread. No method may
/// unwind, or allocate from a heap that stands on this platform.
///
/// ```
/// use core::alloc::Layout;
/// use core::ptr::NonNull;
/// use rangeforge_pal::{Features, MAX_PAGE_SIZE, Platform};
/// use std::alloc::{GlobalAlloc, System};
///
/// /// Borrows its memory from the C library.
/// struct Hosted;
///
/// // SAFETY: `System` hands out disjoint blocks, zeroed and aligned to the most that is granted.
/// unsafe impl Platform for Hosted {
///     const FEATURES: Features = Features::RESERVE;
///     const NEW: Self = Self;
///
///     fn page_size(&self) -> usize {
///         4096
///     }
///
///     fn reserve(&self, size: usize, align: usize) -> Option<NonNull<u8>> {
///         let layout = Layout::from_size_align(size, MAX_PAGE_SIZE).ok()?;
///         let possible = size > 0 && align <= MAX_PAGE_SIZE;
///         // SAFETY: the size is not zero.
///         NonNull::new(possible.then(|| unsafe { System.alloc_zeroed(layout) })?)
///     }
///
///     unsafe fn release(&self, start: NonNull<u8>, size: usize) {
///         if let Ok(layout) = Layout::from_size_align(size, MAX_PAGE_SIZE) {
///             // SAFETY: `reserve` allocated the block with this layout.
///             unsafe { System.dealloc(start.as_ptr(), layout) };
///         }
///     }
/// }
///
/// let pages = Hosted.reserve(8192, 4096).unwrap();
/// // SAFETY: it is a whole reservation, and is not used again.
/// unsafe { Hosted.release(pages, 8192) };
/// ```
pub unsafe trait Platform: Send + Sync + Sized + 'static {
    /// What this platform can do.
    const FEATURES: Features;
    /// The platform of a new heap.
    const NEW: Self;

    /// The page size: a power of two up to [`MAX_PAGE_SIZE`].
    fn page_size(&self) -> usize;

    /// Reserves address space. `align` is a power of two.
    fn reserve(&self, size: usize, align: usize) -> Option<NonNull<u8>>;

    /// Reserves address space of which little will ever be touched, so it should count against no
    /// memory budget, get no huge pages and stay out of core dumps.
    fn reserve_sparse(&self, size: usize, align: usize) -> Option<NonNull<u8>> {
        self.reserve(size, align)
    }

    /// Brings part of a [sparse](Self::reserve_sparse) reservation into core dumps after all, because
    /// it is about to hold objects.
    ///
    /// # Safety
    ///
    /// The span must lie in one reservation.
    unsafe fn include_in_dumps(&self, _start: NonNull<u8>, _size: usize) {}

    /// Ends a reservation. If the system refuses, the address space is lost.
    ///
    /// # Safety
    ///
    /// The span must be one whole reservation, never used again.
    unsafe fn release(&self, start: NonNull<u8>, size: usize);

    /// Ends part of a reservation, where the system can. The rest is never released.
    ///
    /// # Safety
    ///
    /// The span must lie in one reservation, and never be used again.
    #[doc(hidden)]
    unsafe fn release_part(&self, _start: NonNull<u8>, _size: usize) {}

    /// Makes pages usable. Pages that are committed already keep their contents.
    ///
    /// # Safety
    ///
    /// The span must lie in one reservation.
    unsafe fn commit(&self, _start: NonNull<u8>, _size: usize) -> bool {
        true
    }

    /// Lets the system take pages back, when it suits it. Returns whether they will read as zero
    /// after the next commit.
    ///
    /// # Safety
    ///
    /// The span must lie in one reservation, and is not touched until it is committed again.
    unsafe fn decommit(&self, _start: NonNull<u8>, _size: usize) -> bool {
        false
    }

    /// Drops the contents of pages now, and leaves them as committed or not as they were. Returns
    /// whether they now read as zero.
    ///
    /// # Safety
    ///
    /// The span must lie in one reservation and hold nothing live.
    unsafe fn purge(&self, _start: NonNull<u8>, _size: usize) -> bool {
        false
    }

    /// Resizes a reservation without copying, at a new address if `may_move` allows. Added pages
    /// are as if newly reserved. Failure changes nothing.
    ///
    /// # Safety
    ///
    /// The span must be one whole reservation. After success only the new span may be used.
    unsafe fn remap(
        &self,
        _start: NonNull<u8>,
        _size: usize,
        _new_size: usize,
        _may_move: bool,
    ) -> Option<NonNull<u8>> {
        None
    }

    /// Makes every access to these pages fault, until the reservation ends.
    ///
    /// # Safety
    ///
    /// The span must lie in one reservation, hold nothing live, and never be committed or purged again.
    unsafe fn guard(&self, _start: NonNull<u8>, _size: usize) -> bool {
        false
    }

    /// Asks for huge pages in a span, or for none.
    ///
    /// # Safety
    ///
    /// The span must lie in the caller's reservations.
    unsafe fn advise_huge(&self, _start: NonNull<u8>, _size: usize, _huge: bool) -> bool {
        false
    }

    /// Moves a span's contents into huge pages now, unnoticed by threads that use it, and asks for
    /// no more there.
    ///
    /// # Safety
    ///
    /// The span must lie in one reservation.
    unsafe fn gather_huge(&self, _start: NonNull<u8>, _size: usize) -> bool {
        false
    }

    /// How many bytes of a span are in physical memory, if the system can tell.
    fn resident(&self, _start: NonNull<u8>, _size: usize) -> Option<usize> {
        None
    }

    /// Whether a page that may be in use seems to have been written. It must not disturb the page's user.
    #[doc(hidden)]
    fn looks_written(&self, page: NonNull<u8>) -> bool {
        self.resident(page, self.page_size()).is_some_and(|bytes| bytes > 0)
    }

    /// A cheap clock that never runs backwards, in milliseconds. It may stand still.
    fn now_ms(&self) -> u64 {
        0
    }

    /// Bits that another process cannot guess, as far as the system has any.
    fn entropy(&self) -> u64 {
        weak_entropy(self.now_ms())
    }
}

/// What there is without the system's help: where the stack lies, and when.
pub(crate) fn weak_entropy(now_ms: u64) -> u64 {
    now_ms.rotate_left(40) ^ (&raw const now_ms).addr() as u64
}
