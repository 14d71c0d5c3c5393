//! The objects that one refill has taken from slabs, still as bits.
//!
//! Linking objects touches their memory and may fault, so it waits until the bins are unlocked.

use super::slab::Marks;
use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};

/// Enough for a refill that finds only a few objects in each word of a bitmap.
const WORDS: usize = 16;

/// Some neighbouring objects: a bit for each, counted from `first`.
#[derive(Clone, Copy)]
pub(super) struct Word {
    pub first: NonNull<u8>,
    pub bits: usize,
    pub marks: Marks,
}

pub(super) struct Haul {
    words: [MaybeUninit<Word>; WORDS],
    length: usize,
    count: usize,
    wanted: usize,
}

impl Haul {
    #[inline(always)]
    pub fn new(wanted: usize) -> Self {
        Self { words: [MaybeUninit::uninit(); WORDS], length: 0, count: 0, wanted }
    }

    #[inline(always)]
    pub fn count(&self) -> usize {
        self.count
    }

    /// How many more objects it can take.
    #[inline(always)]
    pub fn room(&self) -> usize {
        if self.length < WORDS { self.wanted - self.count } else { 0 }
    }

    /// Takes as many of a word's lowest objects as it has room for, and returns the bits of the others.
    #[inline(always)]
    pub fn take_from(&mut self, word: Word) -> usize {
        let (room, offered) = (self.room(), word.bits.count_ones() as usize);
        let rest = match offered > room {
            true => (0..room).fold(word.bits, |bits, _| bits & (bits - 1)),
            false => 0,
        };
        if let Some(place) = self.words.get_mut(self.length) {
            place.write(Word { bits: word.bits & !rest, ..word });
            self.length += 1;
            self.count += offered.min(room);
        }
        rest
    }

    /// Visits the objects, of `size` bytes each, in the order of their taking.
    #[inline(always)]
    pub fn for_each(&self, size: usize, mut visit: impl FnMut(NonNull<u8>, Marks)) {
        for word in self.words.iter().take(self.length) {
            // SAFETY: the first `length` words have been written.
            let Word { first, mut bits, marks } = unsafe { word.assume_init() };
            while bits != 0 {
                // SAFETY: each bit stands for an object of the slab that `first` lies in.
                visit(unsafe { first.add(bits.trailing_zeros() as usize * size) }, marks);
                bits &= bits - 1;
            }
        }
    }

    /// Takes out the first object, which can then be used without being touched.
    #[inline(always)]
    pub fn pop(&mut self, size: usize) -> Option<NonNull<u8>> {
        // SAFETY: the first `length` words have been written.
        let word = unsafe { self.words.get_mut(..self.length)?.first_mut()?.assume_init_mut() };
        let index = core::num::NonZero::new(word.bits)?.trailing_zeros() as usize;
        word.bits &= word.bits - 1;
        // SAFETY: each bit stands for an object of the slab that `first` lies in.
        Some(unsafe { word.first.add(index * size) })
    }

    /// Links the objects that are left, in the order of their taking, and returns the first.
    ///
    /// # Safety
    ///
    /// The objects must be free, and the caller's.
    #[inline(always)]
    pub unsafe fn link(&self, size: usize) -> *mut u8 {
        let mut list: *mut u8 = ptr::null_mut();
        let mut end = &raw mut list;
        // SAFETY: the end is the list's head or the first word of one of the caller's objects.
        unsafe {
            self.for_each(size, |object, _| {
                end.write(object.as_ptr());
                end = object.as_ptr().cast();
            });
            end.write(ptr::null_mut());
        }
        list
    }
}
