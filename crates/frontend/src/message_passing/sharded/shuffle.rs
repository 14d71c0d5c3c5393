//! With checks, the order in which a thread hands out objects.
//!
//! Objects that come from slabs are shuffled. A freed object joins its class's *waiting* list, and stays
//! there until the list that allocations use has run empty. Even then the latest few frees wait on.

use super::cache::{Cache, Slot};
use super::haul::Haul;
use super::slab::Marks;
use super::worker::Worker;
use crate::common::size_classes::SizeClass;
use crate::message_passing::{Checks, Policy};
use core::ptr::{self, NonNull};
use rangeforge_pagemap::Pagemap;
use rangeforge_pal::Platform;
use rangeforge_ranges::Chain;

/// Objects are shuffled among this many neighbours. Wider groups defeat the processor's prefetching.
const SHUFFLED: usize = 16;
/// Fewer objects than this would come in too predictable an order, so they are chosen one by one.
const LEAST_LISTED: usize = 8;
/// Up to this many of the latest frees wait on. The number is random, and so is the next object.
const MOST_HELD_BACK: usize = 4;

/// How a class's capacity is divided between its two lists.
pub(super) struct Shares {
    pub ready: usize,
    waiting: usize,
}

impl<'a, C: Chain, S: Policy, M: Pagemap, P: Platform> Worker<'a, C, S, M, P> {
    #[inline(always)]
    pub fn waiting_list(&self, class: SizeClass) -> Option<&'a Slot> {
        let slot = Cache::slot_for_frees::<S>(class.number());
        self.cache.lists.get(slot).filter(|_| S::Checks::ENABLED)
    }

    #[inline(always)]
    pub fn shares(&self, class: SizeClass, capacity: usize) -> Shares {
        if capacity / 2 >= LEAST_LISTED && self.waiting_list(class).is_some() {
            return Shares { ready: capacity / 2, waiting: capacity / 2 };
        }
        Shares { ready: if capacity < LEAST_LISTED { 1 } else { capacity }, waiting: 0 }
    }

    /// The length of a class's waiting list.
    #[inline(always)]
    pub fn waiting(&self, class: SizeClass) -> usize {
        let room = self.cache.room[class.index()].get() as usize;
        self.shares(class, self.own.lists.capacity_of(class)).waiting - room
    }

    /// Records that `waiting` objects wait, in a class whose capacity has not shrunk since they came.
    #[inline(always)]
    pub fn open_for_waiting(&mut self, class: SizeClass, waiting: usize, capacity: usize) {
        self.open(class, capacity, self.shares(class, capacity).waiting - waiting);
    }

    /// Moves the waiting objects to the class's empty list, and takes one. It declines while they are
    /// few, for a refill from the slabs then makes the wait longer and this call rarer.
    #[inline(never)]
    pub fn end_wait(&mut self, class: SizeClass, capacity: usize) -> Option<NonNull<u8>> {
        if self.waiting(class) < LEAST_LISTED.max(self.shares(class, capacity).waiting / 2) {
            return None;
        }
        let (checks, held_back) = (&self.heap.0.checks, 1 + self.own.random.below(MOST_HELD_BACK));
        let mut last = NonNull::new(self.waiting_list(class)?.get())?;
        // SAFETY: a waiting list holds linked objects that are this thread's.
        unsafe {
            for _ in 1..held_back {
                last = NonNull::new(checks.next(last))?;
            }
            self.cache.lists[class.index()].set(checks.next(last));
            checks.link(last, ptr::null_mut());
        }
        self.open_for_waiting(class, held_back, capacity);
        self.cache.pop(checks, class)
    }

    /// Checks the marks of a haul's objects, and links them in a random order.
    ///
    /// # Safety
    ///
    /// The objects must be free, and the caller's.
    #[inline(never)]
    pub unsafe fn link_shuffled(&mut self, haul: &Haul, size: usize) -> *mut u8 {
        let (checks, mut list) = (&self.heap.0.checks, ptr::null_mut());
        let mut group = [NonNull::dangling(); SHUFFLED];
        let mut link = |object: NonNull<u8>| {
            // SAFETY: the object is the caller's.
            unsafe { checks.link(object, core::mem::replace(&mut list, object.as_ptr())) };
        };
        let mut count = 0;
        haul.for_each(size, |object, marks| {
            // SAFETY: the object is the caller's, has two words, and was marked when it was freed or made.
            unsafe {
                match marks {
                    Marks::IntactOrZero if object.cast::<[usize; 2]>().read() == [0; 2] => {}
                    Marks::Intact | Marks::IntactOrZero => _ = checks.next(object),
                    Marks::Unknown => {}
                }
            }
            // Each newcomer takes a random place in the group, and pushes its holder out.
            let place = self.own.random.below((count + 1).min(SHUFFLED));
            let displaced = core::mem::replace(&mut group[place % SHUFFLED], object);
            match group.get_mut(count) {
                Some(last) if place < count => *last = displaced,
                Some(_) => {}
                None => link(displaced),
            }
            count += 1;
        });
        group.into_iter().take(count).for_each(link);
        list
    }
}
