use super::refill::{reject, resize_if_passed};
use crate::framework::entry;
use crate::structures::buddy::{Blocks, Buddy};
use crate::structures::tree::{Links, Nodes};
use crate::{Contract, Hints, Parent, Range, Request, Span, Traits};
use core::ptr;
use rangeforge_pagemap::Entry;
use rangeforge_pal::MAX_PAGE_SIZE;

/// Room for a node.
const SMALLEST: usize = 16;

/// A buddy allocator for less than a chunk, with its trees inside the free blocks.
///
/// Larger requests pass through. Frontends take their records from here, so the chunks that it
/// splits count as metadata.
///
/// ```
/// use rangeforge_ranges::*;
///
/// type Spans = chain![PalRange, PagemapRegister, BestFit, Commit, SmallBuddy];
/// # let (backend, mut state) = (Backend::<Spans>::new(), Spans::NEW);
/// # let mut chain = unsafe { backend.with(&mut state) };
/// assert_eq!(chain.alloc(Request::new(40, 8)).unwrap().size, 64);
/// ```
pub struct SmallBuddy {
    free: Buddy<{ MAX_PAGE_SIZE.ilog2() as usize }>,
}

impl SmallBuddy {
    #[inline(never)]
    fn take(&mut self, size: usize, align: usize) -> Option<Span> {
        self.free.take(&InBlocks, size, align)
    }

    /// Keeps all of a new chunk but its first `size` bytes.
    #[inline(never)]
    fn cut(&mut self, parent: &impl Parent, chunk: Span, size: usize) -> Span {
        // SAFETY: the chunk is registered, and ours.
        unsafe { entry(parent, chunk.address()) }.set(Entry::Backend);
        self.free.cut(&InBlocks, chunk.with_zeroed(false), size)
    }
}

// SAFETY: a block is either in one tree or handed out, and is never said to be zero.
unsafe impl Range for SmallBuddy {
    const NAME: &str = "SmallBuddy";
    const CONTRACT: Contract = Contract::FORWARDS
        .needs(Traits::REGISTERED.union(Traits::COMMITTED))
        .gives(Traits::FINE_GRAINED)
        .removes(Traits::RESERVATIONS);
    const NEW: Self = Self { free: Buddy::EMPTY };
    type Shared = ();
    const NEW_SHARED: () = ();

    #[inline(always)]
    fn alloc(&mut self, _: &(), parent: &mut impl Parent, request: Request) -> Option<Span> {
        let (chunk, size) = (parent.chunk(), request.size.next_power_of_two().max(SMALLEST));
        let mut is_small = size.max(request.align) < chunk;
        let mut align = request.align;
        if is_small && let Some(block) = self.take(size, request.align) {
            return Some(block);
        }
        // The parent is called from one place, so that it can be inlined, which saves stack.
        loop {
            let span = parent.alloc(match is_small {
                true => request.resized(chunk, chunk).with(Hints::METADATA),
                false => request.resized(request.size.max(chunk), align),
            })?;
            if !is_small {
                return Some(span);
            } else if span.size == chunk {
                return Some(self.cut(parent, span, size));
            }
            // SAFETY: the span is as the parent gave it.
            unsafe { reject(parent, span) };
            // Its size would be forgotten, so the caller gets such a span whole.
            (is_small, align) = (false, chunk);
        }
    }

    #[inline]
    unsafe fn dealloc(&mut self, _: &(), parent: &mut impl Parent, mut span: Span) {
        let chunk = parent.chunk();
        if span.size < chunk {
            let block = self.free.merge(&InBlocks, span.with_zeroed(false), chunk);
            if block.size < chunk {
                return self.free.add(&InBlocks, block);
            }
            span = Span { metadata: true, ..block };
        }
        // SAFETY: the span is as the parent gave it, and all of it is free.
        unsafe { parent.dealloc(span) };
    }

    #[inline]
    unsafe fn resize(
        &mut self,
        _: &(),
        parent: &mut impl Parent,
        span: Span,
        size: usize,
        may_move: bool,
    ) -> Option<Span> {
        // SAFETY: a span of a chunk or more is the parent's.
        unsafe { resize_if_passed(parent, span, size, may_move) }
    }
}

/// Nodes in the blocks themselves.
struct InBlocks;

impl Blocks for InBlocks {
    fn enter(&self, block: Span) {
        TwoWords(block.address()).write(0, 0);
        TwoWords(block.address()).write(1, 0);
    }
    fn leave(&self, _: usize) -> bool {
        false
    }
    fn may_merge(&self, _: Span, _: bool) -> bool {
        true
    }
}

impl Nodes for InBlocks {
    type Key = usize;

    fn key(&self, node: usize) -> usize {
        node
    }
    fn links(&self, node: usize) -> impl Links {
        TwoWords(node)
    }
}

/// The smallest block has no third word, so the colour is the low bit of the first.
struct TwoWords(usize);

impl TwoWords {
    fn read(&self, word: usize) -> usize {
        // SAFETY: a node is a free, committed block of at least two words, which `enter` wrote.
        unsafe { ptr::with_exposed_provenance::<usize>(self.0).add(word).read() }
    }

    fn write(&self, word: usize, value: usize) {
        // SAFETY: a node is a free, committed block of at least two words.
        unsafe { ptr::with_exposed_provenance_mut::<usize>(self.0).add(word).write(value) }
    }
}

impl Links for TwoWords {
    fn child(&self, side: usize) -> usize {
        self.read(side) & !1
    }
    fn set_child(&self, side: usize, child: usize) {
        self.write(side, child | self.read(side) & 1);
    }
    fn is_red(&self) -> bool {
        self.read(0) & 1 == 1
    }
    fn set_red(&self, red: bool) {
        self.write(0, self.child(0) | usize::from(red));
    }
}
