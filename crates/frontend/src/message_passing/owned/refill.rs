//! Filling a thread's empty list, from a slab that it has or a new one.

use super::slab::{RECORD, SlabRef, link};
use super::worker::Worker;
use crate::common::clock::Ticker;
use crate::common::size_classes::SizeClass;
use crate::message_passing::Policy;
use crate::message_passing::slab_spans::{alloc_within, set_entries, slab_size};
use core::ptr::NonNull;
use rangeforge_pagemap::{Entry, Pagemap};
use rangeforge_pal::Platform;
use rangeforge_ranges::{Chain, Hints, Parent, Request, Span};

/// The most objects that are linked at once.
const MAX_CARVE: usize = 256;
/// How many a class links at once, whatever their size, when it holds eight times as much.
const BUSY_CARVE: usize = 32;

impl<C: Chain, S: Policy, M: Pagemap, P: Platform> Worker<'_, C, S, M, P> {
    /// Makes a class's empty list hold at least one object.
    #[inline(never)]
    pub fn refill(&mut self, class: SizeClass) -> Option<()> {
        self.cache.lists[class.index()].set(self.next_list(class)?.as_ptr());
        Some(())
    }

    #[inline(always)]
    fn next_list(&mut self, class: SizeClass) -> Option<NonNull<u8>> {
        let bin = &mut self.own.bins[class.index()];
        // Lists must grow to whole slabs, or a busy class would keep running out.
        let is_ready = |slab: &SlabRef| bin.carving != Some(*slab);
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
        for index in (first..first + count).rev() {
            // SAFETY: the index is below the slab's capacity, and its object was never handed out.
            unsafe {
                let object = slab.start.add(index * size);
                link(object, core::mem::replace(&mut list, object.as_ptr()));
            }
        }
        NonNull::new(list)
    }

    /// A busy class links more at once, so that large objects do not each take a slow path.
    fn carve_count(&self, class: SizeClass) -> usize {
        let (size, held) = (Self::size_of(class), self.own.bins[class.index()].bytes as usize);
        let bytes = S::CARVE.max((held / 8).min(size * BUSY_CARVE));
        ((bytes as u32 / size as u32) as usize).clamp(1, MAX_CARVE)
    }

    /// Accounts for a list of `count` objects that is about to become the class's.
    #[inline(always)]
    fn note_list(&mut self, class: SizeClass, count: usize) {
        self.own.ticker.note(count.min(Ticker::SPAN));
        self.own.stocked |= 1 << class.index();
    }

    #[inline(never)]
    fn new_slab(&mut self, class: SizeClass) -> Option<SlabRef> {
        let record = self.new_record()?;
        let (size, held) = (Self::size_of(class), self.own.bins[class.index()].bytes as usize);
        // A run ends with its slab, so objects that travel in runs are better off in large ones.
        let has_travelled = self.own.travelled >> class.index() & 1 == 1;
        let wanted =
            slab_size::<S>(&self.chain(), size, if has_travelled { held } else { held / 8 });
        let mut alloc = |bytes| {
            alloc_within(&mut self.chain(), Request::new(bytes, M::CHUNK), SlabRef::MAX_SPAN)
        };
        let span = alloc(wanted).or_else(|| alloc(size.max(M::CHUNK)));
        let Some(span) = span else {
            // SAFETY: the record is as the chain gave it.
            unsafe { self.chain().dealloc(record.with_zeroed(false)) };
            return None;
        };
        self.note_span(span);
        // SAFETY: both spans are ours, and the record's is as `new_record` asked.
        let slab = unsafe { SlabRef::new(record, span, class) };
        let (record, owner) = (slab.address(), self.cache.owner());
        let entry = Entry::Slab { record, owner, class: class.number() };
        // SAFETY: the span is registered, and ours.
        unsafe { set_entries(self.heap.backend.map(), span, entry) };
        self.heap.census_locks.with(&self.public.census, |slabs| slabs.push_back(slab));
        let bin = &mut self.own.bins[class.index()];
        bin.bytes = bin.bytes.wrapping_add(span.size as u32);
        Some(slab)
    }

    fn new_record(&mut self) -> Option<Span> {
        let Some(spare) = self.own.spare_records.front() else {
            let request = Request::new(RECORD, RECORD).with(Hints::METADATA);
            return alloc_within(&mut self.chain(), request, SlabRef::MAX_HOME);
        };
        self.own.spare_records.remove(spare);
        self.own.spare_count -= 1;
        Some(spare.home())
    }
}
