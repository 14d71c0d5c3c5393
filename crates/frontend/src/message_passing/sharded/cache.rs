//! What the fast paths use: a list of free objects for each class, and the batch.
//!
//! A class whose list is empty and has no room is *closed*. An all-zero cache declines everything.

use super::batch::Batch;
use crate::common::size_classes::{CLASS_LIMIT, SizeClass};
use crate::message_passing::Checks;
use core::cell::Cell;
use core::ptr::{self, NonNull};

/// A place in an array of objects.
pub(super) type Slot = Cell<*mut u8>;

/// Emptying a batch takes two locks, whose cost is lost among so many objects.
pub(super) const BATCH: usize = 192;

#[repr(C)]
pub struct Cache {
    pub(super) lists: [Slot; CLASS_LIMIT],
    /// How many more objects each list may take. With checks it is unused, for no freed object joins
    /// a list.
    pub(super) room: [Cell<u32>; CLASS_LIMIT],
    /// The frees until the thread takes a slow path, to see the time.
    pub(super) countdown: Cell<i32>,
    pub(super) batch: Batch<u8, BATCH>,
}

impl Cache {
    pub(super) const fn new() -> Self {
        Self {
            lists: [const { Cell::new(ptr::null_mut()) }; CLASS_LIMIT],
            room: [const { Cell::new(0) }; CLASS_LIMIT],
            countdown: Cell::new(0),
            batch: Batch::new(),
        }
    }

    /// Takes an object from a list. With checks, it still has its link.
    #[inline(always)]
    pub(super) fn pop<K: Checks>(&self, checks: &K, class: SizeClass) -> Option<NonNull<u8>> {
        let (list, room) = (&self.lists[class.index()], &self.room[class.index()]);
        let object = NonNull::new(list.get())?;
        // SAFETY: a list holds linked objects that are this thread's.
        list.set(unsafe { checks.next(object) });
        if !K::ENABLED {
            room.set(room.get().wrapping_add(1));
        }
        Some(object)
    }

    /// Puts an object on its list or else in the batch, if that needs no call. It declines class zero.
    ///
    /// # Safety
    ///
    /// The cache must be idle or the caller's, in a heap without checks. Unless `class` is zero, it must
    /// be the number of the class of the object, which the caller gives up.
    #[inline(always)]
    pub(super) unsafe fn keep(&self, object: *mut u8, class: u8) -> bool {
        // SAFETY: a class's number is within both arrays. Class zero has no room, so an object that is
        // linked is the caller's.
        unsafe {
            let room = self.room.get_unchecked(usize::from(class));
            if room.get() == 0 {
                core::hint::cold_path();
                let goes_on = class != 0 && self.may_postpone();
                if goes_on {
                    self.batch.push(object);
                }
                return goes_on;
            }
            let goes_on = self.count_down();
            if goes_on {
                let list = self.lists.get_unchecked(usize::from(class));
                object.cast::<*mut u8>().write(list.replace(object));
                // Read again after the link, which lets it be changed in place by one instruction.
                room.set(room.get().wrapping_sub(1));
            }
            goes_on
        }
    }

    /// Whether this free may go to the batch without a call.
    #[inline(always)]
    pub(super) fn may_postpone(&self) -> bool {
        // An idle cache has no room, so it is never written.
        self.batch.has_room() && self.count_down()
    }

    #[inline(always)]
    fn count_down(&self) -> bool {
        self.countdown.set(self.countdown.get().wrapping_sub(1));
        self.countdown.get() >= 0
    }
}
