//! Blocks of any size, which split when they are allocated and merge when they are freed.

use super::block::{Block, GRANULE, HEADER};
use super::free_blocks::FreeBlocks;
use super::placement::Placement;
use super::{BLOCKS, set_entries};
use crate::ClassFigures;
use rangeforge_pagemap::{Entry, Pagemap};
use rangeforge_pal::Platform;
use rangeforge_ranges::{Parent, Request, Span};

/// A new slab has room for about this share of what the slabs before it hold.
const SLAB_SHARE: usize = 16;

/// Every call must get the same chain.
pub(super) struct Blocks {
    pub figures: ClassFigures,
    /// The first block of the last slab to fall empty. It stays, or one object could thrash the chain.
    spare: Option<Block>,
    pub free: FreeBlocks,
}

impl Blocks {
    pub const EMPTY: Self = Self {
        figures: ClassFigures { size: 0, objects: 0, in_use: 0, held: 0 },
        spare: None,
        free: FreeBlocks::EMPTY,
    };

    /// Cuts a block of exactly `size` bytes, a footprint, from the smallest free one that has room.
    #[inline]
    pub fn alloc(&mut self, chain: &mut impl Parent, size: usize, align: usize) -> Option<Block> {
        let padded = size + align.saturating_sub(GRANULE);
        let mut block = self.free.best_fit(padded).or_else(|| self.add_slab(chain, padded))?;
        let (mut room, purged) = (self.free.remove(block), block.is_purged());
        let lead = block.object().addr().get().wrapping_neg() & (align - 1);
        if lead > 0 {
            // SAFETY: the padding leaves the aligned header inside the free block.
            let aligned = unsafe { Block::at(block.address() + lead) };
            aligned.set_end();
            self.free.insert(block, lead);
            (block, room) = (aligned, room - lead);
        }
        self.split(block, size, room);
        if purged && room > size {
            block.next().set_purged();
        }
        self.figures.objects += 1;
        self.figures.in_use += size - HEADER;
        Some(block)
    }

    /// Makes `size` of the `room` bytes at `block` a block in use, and frees the rest.
    #[inline(always)]
    fn split(&mut self, block: Block, size: usize, room: usize) {
        block.set_used(size);
        match room - size {
            0 => block.next().set_after_free(false),
            rest => self.free.insert(block.next(), rest),
        }
    }

    /// Frees a block in use.
    #[inline]
    pub fn free(&mut self, chain: &mut impl Parent, mut block: Block) {
        let (mut size, next) = (block.size(), block.next());
        self.figures.objects -= 1;
        self.figures.in_use -= size - HEADER;
        if let Some(before) = block.free_predecessor() {
            size += self.free.remove(before);
            block = before;
        }
        if next.is_free() {
            size += self.free.remove(next);
        }
        self.free.insert(block, size);
        if block.next().size() == 0 && self.spare != Some(block) && is_first(chain, block) {
            self.release_spare(chain);
            self.spare = Some(block);
        }
    }

    /// Shrinks a block in use, or grows it into a free successor.
    pub fn resize(&mut self, block: Block, size: usize) -> bool {
        let (old, next) = (block.size(), block.next());
        let room = old + if next.is_free() { next.size() } else { 0 };
        if size > room {
            return false;
        }
        if room > old {
            self.free.remove(next);
        }
        self.split(block, size, room);
        self.figures.in_use = self.figures.in_use + size - old;
        true
    }

    /// Returns the new slab's one block, free and listed.
    #[inline(never)]
    fn add_slab(&mut self, chain: &mut impl Parent, size: usize) -> Option<Block> {
        let chunk = chain.chunk();
        // A whole number of such blocks, as more of one size are likely to follow.
        let wanted = (self.figures.held / SLAB_SHARE).min(Placement::max_block(chunk)) / size;
        let mut slab_for = |blocks: usize| {
            chain.alloc(Request::new(chain.whole_chunks(blocks * size + 2 * HEADER), chunk))
        };
        let span = if wanted > 1 { slab_for(wanted) } else { None }.or_else(|| slab_for(1))?;
        self.figures.held += span.size;
        // SAFETY: the span is registered, committed and ours, and both headers lie in it.
        let block = unsafe {
            set_entries(
                chain,
                span,
                Entry::Slab { record: 0, owner: span.address(), class: BLOCKS },
            );
            Block::at(span.end() - HEADER).set_end();
            Block::at(span.address() + HEADER)
        };
        self.free.insert(block, span.size - 2 * HEADER);
        if span.zeroed {
            block.set_purged();
        }
        Some(block)
    }

    /// Gives the spare slab back, if it is still empty.
    #[inline(never)]
    pub fn release_spare(&mut self, chain: &mut impl Parent) {
        let is_empty = |first: &Block| first.is_free() && first.next().size() == 0;
        let Some(block) = self.spare.take().filter(is_empty) else { return };
        let span = Span::at(block.address() - HEADER, self.free.remove(block) + 2 * HEADER);
        self.figures.held -= span.size;
        // SAFETY: the one free block and its two end words are the span as the chain gave it.
        unsafe {
            set_entries(chain, span, Entry::Backend);
            chain.dealloc(span);
        }
    }

    /// Lets the system have the whole pages inside free blocks.
    pub fn purge(&self, chain: &impl Parent) {
        for block in self.free.large().filter(|block| !block.is_purged()) {
            let pages = block.hollow().whole_pages(chain.platform().page_size());
            // SAFETY: the hollow of a free block holds nothing, and came from this chain.
            if unsafe { pages.purge(chain) }.zeroed {
                block.set_purged();
            }
        }
    }
}

fn is_first(chain: &impl Parent, block: Block) -> bool {
    // SAFETY: a block lies in a registered slab.
    let entry = unsafe { chain.map().entry(block.address()) }.get();
    matches!(entry, Entry::Slab { owner: start, .. } if start + HEADER == block.address())
}

/// The blocks of a slab, in order.
///
/// # Safety
///
/// `start` must be that of a slab of blocks, which does not change meanwhile.
pub(super) unsafe fn walk(start: usize) -> impl Iterator<Item = Block> {
    // SAFETY: a slab's first header follows its padding.
    let first = unsafe { Block::at(start + HEADER) };
    core::iter::successors(Some(first), |block| Some(block.next()).filter(|next| next.size() > 0))
}
