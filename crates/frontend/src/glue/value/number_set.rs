//! Which small numbers threads hold. Whatever a number stands for passes with it to its next holder.

use crate::atomic::AtomicUsize;
use crate::atomic::Ordering::{Acquire, Relaxed, Release};

pub const BITS: usize = usize::BITS as usize;

/// The numbers below `WORDS * BITS`.
pub struct NumberSet<const WORDS: usize> {
    taken: [AtomicUsize; WORDS],
    exits: AtomicUsize,
}

impl<const WORDS: usize> NumberSet<WORDS> {
    pub const fn new() -> Self {
        Self { taken: [const { AtomicUsize::new(0) }; WORDS], exits: AtomicUsize::new(0) }
    }

    #[cold]
    pub fn take_lowest(&self) -> Option<usize> {
        let open_words = (0..WORDS).filter(|&word| self.taken[word].load(Relaxed) != usize::MAX);
        open_words.flat_map(|word| word * BITS..(word + 1) * BITS).find(|&number| self.take(number))
    }

    /// Gives back the number of a thread that is exiting.
    pub fn leave(&self, number: usize) {
        self.give_back(number);
        self.exits.fetch_add(1, Release);
    }

    /// How many threads have left. The caller will find their numbers vacant, unless others took them.
    #[inline]
    pub fn exits(&self) -> usize {
        self.exits.load(Acquire)
    }

    /// Runs `action` as the holder of a number, unless a thread has it.
    pub fn if_vacant(&self, number: usize, action: impl FnOnce()) {
        if self.take(number) {
            action();
            self.give_back(number);
        }
    }

    fn take(&self, number: usize) -> bool {
        let (word, bit) = (&self.taken[number / BITS], 1 << (number % BITS));
        word.load(Relaxed) & bit == 0 && word.fetch_or(bit, Acquire) & bit == 0
    }

    fn give_back(&self, number: usize) {
        self.taken[number / BITS].fetch_and(!(1 << (number % BITS)), Release);
    }
}
