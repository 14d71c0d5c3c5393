//! Objects that no slot can take, each a span of its own.
//!
//! A trailer at the end of each span is its node in a tree ordered by address. The first trailer
//! after any address is thus the only one whose object can hold it, and no pagemap is needed.

use crate::ClassFigures;
use crate::common::inbox::Inbox;
use crate::common::zeroing;
use core::ptr::{self, NonNull};
use rangeforge_pal::Lock;
use rangeforge_ranges::tree::{LinkWords, Links, Nodes, Tree};
use rangeforge_ranges::{Occasion, Parent, Request, Span};

#[repr(C, align(16))]
struct Trailer {
    start: usize,
    links: LinkWords,
}

const TRAILER: usize = size_of::<Trailer>();
const ALIGN: usize = align_of::<Trailer>();

struct Books {
    tree: Tree,
    objects: usize,
    bytes: usize,
    peak: usize,
}

pub(super) struct DirectMaps {
    /// Never held while the chain runs.
    books: Lock<Books>,
    /// Objects that were freed where the chain could not run, linked through their first words.
    deferred: Inbox,
}

impl DirectMaps {
    pub const fn new() -> Self {
        let books = Books { tree: Tree::EMPTY, objects: 0, bytes: 0, peak: 0 };
        Self { books: Lock::new(books), deferred: Inbox::new() }
    }

    pub fn alloc(
        &self,
        chain: &mut impl Parent,
        size: usize,
        align: usize,
        zeroed: bool,
    ) -> Option<NonNull<u8>> {
        let request = Request::new(with_trailer(size)?, align.max(ALIGN));
        let span = chain.alloc(request).or_else(|| {
            chain.tidy(Occasion::Trim);
            chain.alloc(request)
        })?;
        // SAFETY: the span is new and committed, and has room for the object and its trailer.
        unsafe {
            if zeroed {
                zeroing::zero(chain, span, size);
            }
            self.enter(span);
        }
        Some(span.start)
    }

    /// Frees an object, unless it is none of these.
    ///
    /// # Safety
    ///
    /// The chain must be the one that `alloc` gets, and the object is not used again.
    pub unsafe fn free(&self, chain: &mut impl Parent, object: NonNull<u8>) {
        if let Some(span) = self.leave(object) {
            // SAFETY: the span is as the chain gave it.
            unsafe { chain.dealloc(span) };
        }
    }

    /// Leaves an object for [`free_deferred`](Self::free_deferred).
    ///
    /// # Safety
    ///
    /// The object must be one of these, and is not used again.
    pub unsafe fn defer(&self, object: NonNull<u8>) {
        // SAFETY: the object is the caller's, aligned and at least a word long.
        unsafe { self.deferred.post_object(object) };
    }

    /// # Safety
    ///
    /// The chain must be the one that `alloc` gets.
    pub unsafe fn free_deferred(&self, chain: &mut impl Parent) {
        let mut next = self.deferred.take_all();
        while let Some(object) = NonNull::new(next) {
            // SAFETY: `defer` was given the object, and linked it.
            unsafe {
                next = object.cast().read();
                self.free(chain, object);
            }
        }
    }

    /// # Safety
    ///
    /// The chain must be the one that `alloc` gets. After success only the new object may be used.
    pub unsafe fn resize(
        &self,
        chain: &mut impl Parent,
        object: NonNull<u8>,
        size: usize,
        align: usize,
    ) -> Option<NonNull<u8>> {
        let (needed, may_move) = (with_trailer(size)?, align <= chain.chunk());
        let span = self.leave(object)?;
        // Headroom keeps growth in small steps from remapping at every page.
        let roomy = with_trailer(span.size + span.size / 8);
        let roomy = roomy.filter(|&roomy| span.size < needed && needed < roomy);
        // SAFETY: the span is as the chain gave it. Whichever is entered has room for a trailer.
        unsafe {
            let mut sizes = roomy.into_iter().chain([needed]);
            let resized = sizes.find_map(|size| chain.resize(span, size, may_move));
            self.enter(resized.unwrap_or(span));
            Some(resized?.start)
        }
    }

    /// The usable bytes of the object around any address.
    pub fn around(&self, address: usize) -> Option<Span> {
        self.books.with(|books| books.around(address))
    }

    /// The usable bytes of the first object that ends after an address.
    pub fn first_from(&self, address: usize) -> Option<core::ops::Range<usize>> {
        let end = self.books.with(|books| books.tree.first_from(&Trailers, address + 1))?;
        self.around(end - 1).map(|span| span.address()..end)
    }

    /// The live objects' figures, and the most bytes that they have held.
    pub fn count(&self) -> (ClassFigures, usize) {
        self.books.with(|&mut Books { objects, bytes, peak, .. }| {
            (
                ClassFigures { size: 0, objects, in_use: bytes - objects * TRAILER, held: bytes },
                peak,
            )
        })
    }

    pub fn hold(&self) {
        self.books.hold();
    }

    /// # Safety
    ///
    /// This thread must have called `hold`.
    pub unsafe fn release(&self) {
        // SAFETY: `hold` took it.
        unsafe { self.books.release() };
    }

    /// # Safety
    ///
    /// The span must be the caller's, committed, and have an aligned trailer's room at its end.
    unsafe fn enter(&self, span: Span) {
        let node = span.end() - TRAILER;
        let trailer = Trailer { start: span.address(), links: LinkWords::default() };
        // SAFETY: the caller gives the room.
        unsafe { Trailers::at(node).write(trailer) };
        self.books.with(|books| {
            books.tree.insert(&Trailers, node);
            books.objects += 1;
            books.bytes += span.size;
            books.peak = books.peak.max(books.bytes);
        });
    }

    /// Takes the object that starts here off the books, and returns its whole span.
    fn leave(&self, object: NonNull<u8>) -> Option<Span> {
        self.books.with(|books| {
            let usable = books.around(object.addr().get()).filter(|found| found.start == object)?;
            books.tree.remove(&Trailers, usable.end());
            books.objects -= 1;
            books.bytes -= usable.size + TRAILER;
            Some(Span::new(usable.start, usable.size + TRAILER))
        })
    }
}

impl Books {
    fn around(&self, address: usize) -> Option<Span> {
        let node = self.tree.first_from(&Trailers, address.checked_add(1)?)?;
        // SAFETY: a node of the tree is a live trailer, and the books are locked.
        let start = unsafe { (*Trailers::at(node)).start };
        (start <= address).then(|| Span::at(start, node - start))
    }
}

/// The span that an object needs, if there can be one.
fn with_trailer(size: usize) -> Option<usize> {
    (size <= Request::MAX).then(|| size.max(1).next_multiple_of(ALIGN) + TRAILER)
}

/// A node is its trailer's address.
struct Trailers;

impl Trailers {
    fn at(node: usize) -> *mut Trailer {
        ptr::with_exposed_provenance_mut(node)
    }
}

impl Nodes for Trailers {
    type Key = usize;

    fn key(&self, node: usize) -> usize {
        node
    }
    fn links(&self, node: usize) -> impl Links {
        // SAFETY: the tree passes only live trailers, which are used under the books' lock alone.
        unsafe { &(*Self::at(node)).links }
    }
}
