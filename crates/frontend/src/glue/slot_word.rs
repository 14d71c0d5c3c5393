//! What a thread's slot for a global heap holds.
//!
//! Without a `Local` it points into the idle bytes, where the fast paths find a cache that makes them
//! decline. How far into them it points says why it has none.

use core::ptr::NonNull;
use rangeforge_pal::Idle;

/// How many calls borrow a `Local` before a thread that may be ending keeps one. It is more than the
/// frees that glibc usually makes after a thread's last destructor.
pub const MOST_LOANS: usize = 6;

const STEP: usize = align_of::<Idle>();
const FIRST_EXITING: usize = MOST_LOANS + 1;
const BUSY: usize = 2 * FIRST_EXITING;

static_assertions::const_assert!(BUSY * STEP <= Idle::SIZE / 4);

pub enum SlotWord<L> {
    /// The thread's own `Local`.
    Keeps(NonNull<L>),
    /// It has none, and has borrowed one for `loans` calls. Every thread starts with no loans.
    Empty { loans: usize, is_exiting: bool },
    /// The chain is running, and may be calling the program's code.
    Busy,
}

impl<L> SlotWord<L> {
    pub const NEW: Self = Self::Empty { loans: 0, is_exiting: false };

    #[inline(always)]
    pub fn read(word: *mut u8) -> Self {
        let offset = word.addr().wrapping_sub(Idle::get().addr());
        if offset > BUSY * STEP {
            // SAFETY: a slot holds nothing but idle addresses and `Local`s.
            return Self::Keeps(unsafe { NonNull::new_unchecked(word.cast()) });
        }
        match offset / STEP {
            BUSY => Self::Busy,
            mark => Self::Empty { loans: mark % FIRST_EXITING, is_exiting: mark >= FIRST_EXITING },
        }
    }

    #[inline(always)]
    pub fn word(self) -> *mut u8 {
        let mark = match self {
            Self::Keeps(local) => return local.as_ptr().cast(),
            Self::Empty { loans, is_exiting } => {
                loans.min(MOST_LOANS) + usize::from(is_exiting) * FIRST_EXITING
            }
            Self::Busy => BUSY,
        };
        Idle::get().wrapping_add(mark * STEP)
    }
}
