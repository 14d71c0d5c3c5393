//! The two words that a pagemap keeps for each chunk.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use static_assertions::const_assert_eq;

// Low bits of the `meta` word.
const FIRST: usize = 1;
const LAST: usize = 1 << 1;
const BOUNDARIES: usize = FIRST | LAST;
const RED: usize = 1 << 2;
const ZEROED: usize = 1 << 3;
const META_FLAGS: usize = 0xf;

// The low byte of the `tag` word: a size class, `LARGE`, or `BACKEND` with a label.
const TAG_BYTE: usize = 0xff;
const LARGE: usize = 0x7f;
const BACKEND: usize = 0x80;

/// What a pagemap knows of one chunk. [`get`](Self::get) decodes it to an [`Entry`].
///
/// Only a chunk's owner writes its entry. The words are atomic because a range may look at its
/// neighbours' meanwhile; what it then decodes is never mistaken for its own.
#[derive(Debug, Default)]
#[repr(C)]
pub struct MetaEntry {
    meta: AtomicUsize,
    tag: AtomicUsize,
}

const_assert_eq!(size_of::<MetaEntry>(), 2 * size_of::<usize>());
const_assert_eq!(memoffset::offset_of!(MetaEntry, tag), size_of::<usize>());

/// An entry that can only be read, which is all that safe code gets of a map.
///
/// ```
/// use rangeforge_pagemap::{NoMap, Pagemap};
///
/// assert_eq!(NoMap.try_entry(1 << 20).map(|entry| entry.get()), None);
/// ```
///
/// ```compile_fail,E0599
/// use rangeforge_pagemap::{Entry, NoMap, Pagemap};
///
/// NoMap.try_entry(1 << 20).map(|entry| entry.set(Entry::Foreign));
/// ```
#[derive(Clone, Copy, Debug)]
pub struct EntryView<'a>(pub(crate) &'a MetaEntry);

impl EntryView<'_> {
    /// See [`MetaEntry::get`].
    #[inline(always)]
    pub fn get(self) -> Entry {
        self.0.get()
    }

    /// See [`MetaEntry::class_byte`].
    #[inline(always)]
    pub fn class_byte(self) -> u8 {
        self.0.class_byte()
    }

    /// The record and the class of a slab, which takes fewer instructions than a match on `get`.
    #[doc(hidden)]
    #[inline(always)]
    pub fn slab(self) -> Option<(usize, u8)> {
        let class = self.class_byte();
        matches!(class, 1..=MetaEntry::MAX_CLASS)
            .then(|| (self.0.meta.load(Relaxed) & !META_FLAGS, class))
    }

    /// See [`MetaEntry::boundary`].
    #[inline(always)]
    pub fn boundary(self) -> Boundary {
        self.0.boundary()
    }
}

/// A decoded [`MetaEntry`]. Addresses are integers whose provenance has been exposed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Entry {
    /// Nobody has claimed the chunk.
    Foreign,
    /// The chunk is part of a slab of objects.
    Slab {
        /// Where the slab's record lies: a multiple of 16.
        record: usize,
        /// Who takes frees: a multiple of [`MetaEntry::OWNER_ALIGN`].
        owner: usize,
        /// The objects' class, from 1 to [`MetaEntry::MAX_CLASS`].
        class: u8,
    },
    /// The chunk is part of one large object.
    Large {
        /// The bytes from this chunk's start to the object's end: a multiple of 16.
        remaining: usize,
        /// Who takes the free: a multiple of [`MetaEntry::OWNER_ALIGN`].
        owner: usize,
    },
    /// A range holds the chunk, and keeps nothing in its entry.
    Backend,
    /// A range holds the chunk, and keeps a tree or list node in its entry.
    Node(Node),
}

/// Two links and a few bits that a range keeps for a free chunk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Node {
    /// Tells one range's nodes from another's: from 1 to 127.
    pub label: u8,
    /// The left and right child, or any other two multiples of 256.
    pub links: [usize; 2],
    /// The colour in a red-black tree.
    pub red: bool,
    /// Whether the free memory is known to be zero.
    pub zeroed: bool,
}

/// Which ends of a reservation a chunk lies at. Free spans never merge across one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Boundary {
    /// The reservation starts with this chunk.
    pub first: bool,
    /// The reservation ends with this chunk.
    pub last: bool,
}

impl MetaEntry {
    /// An owner's address is a multiple of this, which leaves a byte for the class.
    pub const OWNER_ALIGN: usize = TAG_BYTE + 1;
    /// The highest class of a slab.
    pub const MAX_CLASS: u8 = LARGE as u8 - 1;

    /// A foreign entry, which is all zero.
    pub const fn new() -> Self {
        Self { meta: AtomicUsize::new(0), tag: AtomicUsize::new(0) }
    }

    /// Decodes the entry.
    #[inline(always)]
    pub fn get(&self) -> Entry {
        let (meta, tag) = (self.meta.load(Relaxed), self.tag.load(Relaxed));
        let (left, right) = (meta & !META_FLAGS, tag & !TAG_BYTE);
        match tag & TAG_BYTE {
            0 => Entry::Foreign,
            class @ 1..LARGE => Entry::Slab { record: left, owner: right, class: class as u8 },
            LARGE => Entry::Large { remaining: left, owner: right },
            BACKEND => Entry::Backend,
            _ => Entry::Node(self.node()),
        }
    }

    /// Changes the entry, and keeps its [`Boundary`].
    #[inline(always)]
    pub fn set(&self, entry: Entry) {
        let (meta, tag) = match entry {
            Entry::Foreign => (0, 0),
            Entry::Slab { record, owner, class } => (record, owner | usize::from(class)),
            Entry::Large { remaining, owner } => (remaining, owner | LARGE),
            Entry::Backend => (0, BACKEND),
            Entry::Node(Node { label, links: [left, right], red, zeroed }) => {
                (left | flag(red, RED) | flag(zeroed, ZEROED), right | BACKEND | usize::from(label))
            }
        };
        self.meta.store(meta | (self.meta.load(Relaxed) & BOUNDARIES), Relaxed);
        self.tag.store(tag, Relaxed);
    }

    /// Decodes an entry that is known to be a [`Node`].
    #[inline(always)]
    pub fn node(&self) -> Node {
        let (meta, tag) = (self.meta.load(Relaxed), self.tag.load(Relaxed));
        Node {
            label: (tag & LARGE) as u8,
            links: [meta & !META_FLAGS, tag & !TAG_BYTE],
            red: meta & RED != 0,
            zeroed: meta & ZEROED != 0,
        }
    }

    /// The label, if the entry is a [`Node`], and otherwise zero.
    #[inline(always)]
    pub fn label(&self) -> u8 {
        self.class_byte().saturating_sub(BACKEND as u8)
    }

    /// Changes link 0 or 1 of an entry that is known to be a [`Node`].
    #[inline(always)]
    pub fn set_link(&self, side: usize, link: usize) {
        let (word, kept) = if side == 0 { (&self.meta, META_FLAGS) } else { (&self.tag, TAG_BYTE) };
        word.store(link | (word.load(Relaxed) & kept), Relaxed);
    }

    /// Changes the colour of an entry that is known to be a [`Node`].
    #[inline(always)]
    pub fn set_red(&self, red: bool) {
        self.meta.store((self.meta.load(Relaxed) & !RED) | flag(red, RED), Relaxed);
    }

    /// The class of a slab. For any other entry it is zero or above [`MAX_CLASS`](Self::MAX_CLASS).
    #[inline(always)]
    pub fn class_byte(&self) -> u8 {
        self.tag.load(Relaxed) as u8
    }

    /// [`class_byte`](Self::class_byte), in one instruction fewer.
    ///
    /// # Safety
    ///
    /// No thread may be changing the entry, as none does while it has a live object.
    #[doc(hidden)]
    #[inline(always)]
    pub unsafe fn settled_class_byte(&self) -> u8 {
        // SAFETY: with no write to race with, an atomic word may be read as a plain one.
        unsafe { self.tag.as_ptr().read() as u8 }
    }

    /// The record of a slab that `owner`, which is not zero, owns. One comparison rules out every
    /// other state.
    #[inline(always)]
    pub fn record_if_owned_by(&self, owner: usize) -> Option<usize> {
        (self.tag.load(Relaxed) ^ owner < LARGE).then(|| self.meta.load(Relaxed) & !META_FLAGS)
    }

    /// Which ends of a reservation the chunk lies at.
    #[inline(always)]
    pub fn boundary(&self) -> Boundary {
        let meta = self.meta.load(Relaxed);
        Boundary { first: meta & FIRST != 0, last: meta & LAST != 0 }
    }

    /// Changes the [`Boundary`], and keeps the rest.
    pub fn set_boundary(&self, Boundary { first, last }: Boundary) {
        let rest = self.meta.load(Relaxed) & !BOUNDARIES;
        self.meta.store(rest | flag(first, FIRST) | flag(last, LAST), Relaxed);
    }

    /// Makes the entry foreign, boundary included. An entry that already is, is only read, which
    /// keeps an untouched page of the map out of memory.
    #[inline]
    pub fn clear(&self) {
        if self.meta.load(Relaxed) | self.tag.load(Relaxed) != 0 {
            self.meta.store(0, Relaxed);
            self.tag.store(0, Relaxed);
        }
    }
}

#[inline(always)]
const fn flag(set: bool, bit: usize) -> usize {
    if set { bit } else { 0 }
}
