//! Filling a thread's empty list, from a slab that it has or a new one.

use super::Policy;
use super::checks::Checks;
use super::local::TAKEN;
use super::slab::{RECORD, SlabRef};
use super::worker::Worker;
use crate::common::clock::Ticker;
use crate::common::size_classes::SizeClass;
use core::ptr::{self, NonNull};
use rangeforge_pagemap::{Entry, Pagemap};
use rangeforge_pal::Platform;
use rangeforge_ranges::{Chain, Hints, Parent, Request, Rounding, Span};

/// The most objects that are linked at once.
const MAX_CARVE: usize = 256;
/// How many a class links at once, whatever their size, when it holds eight times as much.
const BUSY_CARVE: usize = 32;
/// Objects are shuffled in groups of about this many bytes. Wider ones defeat the cache's prefetching.
const SHUFFLE: usize = 1024;

impl<C: Chain, S: Policy, M: Pagemap, P: Platform> Worker<'_, C, S, M, P> {
    /// Makes a class's empty list hold at least one object.
    #[inline(never)]
    pub fn refill(&mut self, class: SizeClass) -> Option<()> {
        let index = class.index();
        let list =
            if S::Checks::ENABLED { self.delayed_list(class)? } else { self.next_list(class)? };
        self.cache.lists[index].set(list.as_ptr());
        Some(())
    }

    /// Lets each list wait until another has been used up.
    fn delayed_list(&mut self, class: SizeClass) -> Option<NonNull<u8>> {
        let newest = self.next_list(class).map_or(ptr::null_mut(), NonNull::as_ptr);
        let waited = core::mem::replace(&mut self.own.bins[class.index()].waiting, newest);
        NonNull::new(waited)
            .or_else(|| self.fresh_list(class))
            .or_else(|| NonNull::new(core::mem::take(&mut self.own.bins[class.index()].waiting)))
    }

    #[inline(always)]
    fn next_list(&mut self, class: SizeClass) -> Option<NonNull<u8>> {
        let bin = &mut self.own.bins[class.index()];
        // Without a cache, lists must grow to whole slabs, or a busy class would keep running out.
        let is_ready = |slab: &SlabRef| S::CACHE_OBJECTS > 0 || bin.carving != Some(*slab);
        let Some(slab) = bin.awake.front().filter(is_ready) else { return self.fresh_list(class) };
        bin.awake.remove(slab);
        self.note_list(class, slab.carved() - slab.outstanding());
        NonNull::new(slab.take(slab.carved(), S::WAKE_AFTER))
    }

    /// Links objects that were never used, in front of the few that their slab has had back.
    fn fresh_list(&mut self, class: SizeClass) -> Option<NonNull<u8>> {
        let slab = self.own.bins[class.index()].carving.or_else(|| self.new_slab(class))?;
        if slab.awake.get() {
            self.own.bins[class.index()].awake.remove(slab);
        }
        let (size, first) = (Self::size_of(class), slab.carved());
        let left = slab.capacity(size) - first;
        let count = self.carve_count(class).min(left);
        self.own.bins[class.index()].carving = (count < left).then_some(slab);
        self.note_list(class, first - slab.outstanding() + count);
        let mut list = slab.take(first + count, S::WAKE_AFTER);
        let mut push = |index: usize| {
            // SAFETY: the index is below the slab's capacity, and its object was never handed out.
            unsafe {
                let object = slab.start.add((first + index) * size);
                self.heap.checks.link(object, core::mem::replace(&mut list, object.as_ptr()));
            }
        };
        if S::Checks::ENABLED {
            let mut unused: [u8; MAX_CARVE] = core::array::from_fn(|index| index as u8);
            let group = (SHUFFLE / size).max(S::MIN_OBJECTS).next_power_of_two();
            for last in (0..count).rev() {
                let chosen = last - self.own.random.below((last & (group - 1)) + 1);
                push(unused[chosen].into());
                unused[chosen] = unused[last];
            }
        } else {
            (0..count).rev().for_each(push);
        }
        NonNull::new(list)
    }

    /// A busy class links more at once, so that large objects do not each take a slow path.
    fn carve_count(&self, class: SizeClass) -> usize {
        let (size, held) = (Self::size_of(class), self.own.bins[class.index()].bytes as usize);
        let bytes = S::CARVE.max((held / 8).min(size * BUSY_CARVE));
        let least = if S::Checks::ENABLED { S::MIN_OBJECTS } else { 1 };
        ((bytes as u32 / size as u32) as usize).max(least).clamp(1, MAX_CARVE)
    }

    /// Accounts for a list of `count` objects that is about to become the class's.
    #[inline(always)]
    fn note_list(&mut self, class: SizeClass, count: usize) {
        // With a cache, refills may be the thread's only slow path, and rare.
        self.own.ticker.note(if S::CACHE_OBJECTS > 0 { count } else { count.min(Ticker::SPAN) });
        self.own.stocked |= 1 << class.index();
        if S::CACHE_OBJECTS > 0 {
            let by_bytes =
                S::CACHE_BYTES.min(u32::MAX as usize) as u32 / Self::size_of(class) as u32;
            let limit = (by_bytes as usize).clamp(1, S::CACHE_OBJECTS.min(u16::MAX.into()));
            // One object's worth of slack keeps the drift from taking the last place at once.
            self.cache.room[class.index()].set((limit as i32 + 1 - count as i32) * TAKEN - 1);
        }
    }

    /// Slabs grow with their class, so that a rare class holds little and a common one seldom asks.
    fn slab_size(&mut self, class: SizeClass) -> usize {
        let (size, held) = (Self::size_of(class), self.own.bins[class.index()].bytes as usize);
        // A run ends with its slab, so objects that travel in runs are better off in large ones.
        let share = if self.own.travelled >> class.index() & 1 == 1 { 1 } else { 8 };
        let limit = S::MAX_SLAB.max(size * S::GROWN_OBJECTS);
        let grown = (1 << (held / share).max(1).ilog2()).clamp(S::MIN_SLAB, limit);
        let least = self.chain().round(grown.max(size * S::MIN_OBJECTS.max(1)));
        if C::PROPERTIES.rounding == Rounding::PowerOfTwo {
            return least;
        }
        // A few more chunks often leave no unusable end.
        let snug = |slab: &usize| (*slab as u32 % size as u32) as usize <= slab / 16;
        (0..4).map(|extra| least + extra * M::CHUNK).find(snug).unwrap_or(least)
    }

    #[inline(never)]
    fn new_slab(&mut self, class: SizeClass) -> Option<SlabRef> {
        if S::Checks::ENABLED {
            self.patrol();
        }
        let record = self.new_record()?;
        let (wanted, least) = (self.slab_size(class), Self::size_of(class).max(M::CHUNK));
        let span = (self.alloc_within(Request::new(wanted, M::CHUNK), SlabRef::MAX_SPAN))
            .or_else(|| self.alloc_within(Request::new(least, M::CHUNK), SlabRef::MAX_SPAN));
        let Some(span) = span else {
            // SAFETY: the record is as the chain gave it.
            unsafe { self.chain().dealloc(record.with_zeroed(false)) };
            return None;
        };
        self.note_span(span);
        // SAFETY: both spans are ours, and the record's is as `new_record` asked.
        let slab = unsafe { SlabRef::new(record, span, class) };
        let (record, owner) = (slab.address(), self.cache.owner());
        self.set_entries(span, Entry::Slab { record, owner, class: class.number() });
        self.heap.census_locks.with(&self.public.census, |slabs| slabs.push_back(slab));
        let bin = &mut self.own.bins[class.index()];
        bin.bytes = bin.bytes.wrapping_add(span.size as u32);
        Some(slab)
    }

    /// Checks the links of each slab in turn. One that sleeps on would never show its damage.
    fn patrol(&self) {
        let Some(slab) = self.heap.census_locks.with(&self.public.census, |slabs| slabs.rotate())
        else {
            return;
        };
        // SAFETY: the slab is this thread's, and so are the linked objects on its list.
        let next = |object: &NonNull<u8>| NonNull::new(unsafe { self.heap.checks.next(*object) });
        core::iter::successors(slab.first_free(), next).take(S::WAKE_AFTER).for_each(drop);
    }

    fn new_record(&mut self) -> Option<Span> {
        let Some(spare) = self.own.spare_records.front() else {
            let request = Request::new(RECORD, RECORD).with(Hints::METADATA);
            return self.alloc_within(request, SlabRef::MAX_HOME);
        };
        self.own.spare_records.remove(spare);
        self.own.spare_count -= 1;
        Some(spare.home())
    }

    /// Refuses a span whose size a record could not keep.
    fn alloc_within(&mut self, request: Request, max_size: usize) -> Option<Span> {
        let span = self.chain().alloc(request)?;
        if span.size <= max_size && span.size.is_multiple_of(request.align) {
            return Some(span);
        }
        // SAFETY: the span is as the chain gave it.
        unsafe { self.chain().dealloc(span) };
        None
    }

    /// Writes the entries of a slab's span.
    #[inline]
    pub fn set_entries(&self, span: Span, entry: Entry) {
        for address in (span.address()..span.end()).step_by(M::CHUNK) {
            // SAFETY: the address lies in a registered span of ours.
            unsafe { self.heap.backend.map().entry(address) }.set(entry);
        }
    }
}
