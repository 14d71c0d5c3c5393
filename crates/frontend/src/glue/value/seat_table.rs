//! A shared heap's seats, by thread number.
//!
//! The first lie in the heap's value. The rest lie in rows from its platform, each as long as all
//! before it, which are added when a thread needs them and never move.

use super::seat::Seat;
use super::thread_number::COUNT;
use crate::atomic::AtomicPtr;
use crate::atomic::Ordering::{Acquire, Relaxed, Release};
use core::ptr::{self, NonNull};
use rangeforge_pal::{Features, Platform};

const INLINE: usize = if COUNT == 0 { 0 } else { 128 };
const ROWS: usize = if COUNT == 0 { 0 } else { (COUNT / INLINE).ilog2() as usize };

pub(super) struct SeatTable {
    inline: [Seat; INLINE],
    rows: [AtomicPtr<Seat>; ROWS],
}

/// A row's first number, which is also its length.
fn row_start(row: usize) -> usize {
    INLINE << row
}

fn row_bytes(row: usize, platform: &impl Platform) -> usize {
    (row_start(row) * size_of::<Seat>()).next_multiple_of(platform.page_size())
}

impl SeatTable {
    pub const EMPTY: Self = Self {
        inline: [Seat::VACANT; INLINE],
        rows: [const { AtomicPtr::new(ptr::null_mut()) }; ROWS],
    };

    #[inline(always)]
    pub fn get_inline(&self, number: usize) -> Option<&Seat> {
        self.inline.get(number)
    }

    /// None for a thread without a number, or if the platform has no memory for its row.
    #[inline]
    pub fn get_or_add(&self, number: usize, platform: &impl Platform) -> Option<&Seat> {
        let Some(row) = number.checked_div(INLINE)?.checked_ilog2() else {
            return self.inline.get(number);
        };
        let row = row as usize;
        self.rows.get(row)?;
        self.row(row).or_else(|| self.add_row(row, platform))?.get(number - row_start(row))
    }

    /// Each seat, with its number.
    pub fn all(&self) -> impl Iterator<Item = (usize, &Seat)> {
        let rows = (0..ROWS).filter_map(|row| Some((row_start(row)..).zip(self.row(row)?)));
        self.inline.iter().enumerate().chain(rows.flatten())
    }

    #[inline]
    fn row(&self, row: usize) -> Option<&[Seat]> {
        let first = NonNull::new(self.rows[row].load(Acquire))?;
        // SAFETY: a published row is complete, and stays until `release`.
        Some(unsafe { NonNull::slice_from_raw_parts(first, row_start(row)).as_ref() })
    }

    #[cold]
    fn add_row<P: Platform>(&self, row: usize, platform: &P) -> Option<&[Seat]> {
        let size = row_bytes(row, platform);
        let start =
            P::FEATURES.contains(Features::RESERVE).then(|| platform.reserve(size, 1))??;
        let seats = start.cast::<Seat>();
        // SAFETY: the reservation is new, has room for the row, and is released only if unpublished.
        unsafe {
            let is_published = platform.commit(start, size) && {
                (0..row_start(row)).for_each(|index| seats.add(index).write(Seat::VACANT));
                let none = ptr::null_mut();
                self.rows[row].compare_exchange(none, seats.as_ptr(), Release, Relaxed).is_ok()
            };
            if !is_published {
                platform.release(start, size);
            }
        }
        self.row(row)
    }

    /// # Safety
    ///
    /// The rows must have come from `platform`, and the table not be used again.
    pub unsafe fn release(&mut self, platform: &impl Platform) {
        for (row, first) in self.rows.iter().enumerate() {
            if let Some(first) = NonNull::new(first.load(Relaxed)) {
                // SAFETY: it is a whole reservation of `add_row`'s.
                unsafe { platform.release(first.cast(), row_bytes(row, platform)) };
            }
        }
    }
}
