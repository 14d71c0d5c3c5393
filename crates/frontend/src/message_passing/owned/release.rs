//! Objects coming back to their slabs, and memory going back to the chain.

use super::local::Local;
use super::outbox::read_message;
use super::slab::{Run, SlabRef, next};
use super::worker::Worker;
use crate::common::clock::Ticker;
use crate::common::prefetch;
use crate::common::size_classes::SizeClass;
use crate::message_passing::Policy;
use crate::message_passing::slab_spans::set_entries;
use core::ptr::{self, NonNull};
use rangeforge_pagemap::{Entry, Pagemap};
use rangeforge_pal::Platform;
use rangeforge_ranges::{Chain, KIB, Occasion, Parent, Span};

/// Bounds the pause of one allocation, and is far more than one allocation can cause.
const MESSAGES_AT_ONCE: usize = 1024;
const SPARE_RECORDS: usize = 256;
/// A class is idle after so many ticks. Time alone would not do: the thread may not have been running.
const IDLE_TICKS: u8 = 8;
/// Faulting this much in takes a hundred times as long as a look at every class.
const GROWTH_PER_FLUSH: usize = 256 * KIB;

impl<C: Chain, S: Policy, M: Pagemap, P: Platform> Worker<'_, C, S, M, P> {
    /// Returns objects to a slab of this thread's.
    ///
    /// # Safety
    ///
    /// The run must be that slab's, and the caller's to free.
    #[inline(always)]
    pub unsafe fn put(&mut self, slab: SlabRef, run: Run) {
        // SAFETY: the caller's promise is the same.
        unsafe {
            if !slab.try_put(run) {
                slab.put(run);
                self.end_countdown(slab);
            }
        }
    }

    #[inline(never)]
    fn end_countdown(&mut self, slab: SlabRef) {
        self.own.ticker.note(1);
        let awake = &mut self.own.bins[slab.class.index()].awake;
        if !slab.awake.replace(true) {
            awake.push_back(slab);
        }
        // A class's only awake slab stays though empty, or one object could thrash the chain.
        match slab.outstanding() {
            0 if awake.has_only(slab) => self.own.stocked |= 1 << slab.class.index(),
            0 => self.release_slab(slab),
            _ => {}
        }
    }

    /// Gives an empty slab, which is therefore awake, back to the chain.
    fn release_slab(&mut self, slab: SlabRef) {
        let (span, bin) = (slab.span(), &mut self.own.bins[slab.class.index()]);
        bin.awake.remove(slab);
        bin.carving = bin.carving.filter(|carving| *carving != slab);
        bin.bytes = bin.bytes.wrapping_sub(span.size as u32);
        self.own.ticker.note(Ticker::SPAN);
        self.heap.census_locks.with(&self.public.census, |slabs| slabs.remove(slab));
        // SAFETY: the span is as the chain gave it, and none of its objects is out.
        unsafe {
            set_entries(self.heap.backend.map(), span, Entry::Backend);
            self.chain().dealloc(span);
        }
        self.own.spare_records.push_back(slab);
        self.own.spare_count += 1;
        self.release_records(SPARE_RECORDS);
    }

    fn release_records(&mut self, keep: usize) {
        while self.own.spare_count > keep
            && let Some(record) = self.own.spare_records.front()
        {
            self.own.spare_records.remove(record);
            self.own.spare_count -= 1;
            // SAFETY: the span is as the chain gave it, and nothing points at the record.
            unsafe { self.chain().dealloc(record.home()) };
        }
    }

    #[inline(always)]
    pub fn receive_some(&mut self) {
        if !self.own.backlog.is_null() || !self.public.inbox.is_empty() {
            self.receive(MESSAGES_AT_ONCE);
        }
    }

    /// Reads the backlog and then the inbox, as it is now, up to `limit` messages.
    #[inline(never)]
    fn receive(&mut self, mut limit: usize) {
        let mut inbox = Some(&self.public.inbox);
        while limit > 0 {
            let Some(message) = NonNull::new(self.own.backlog) else {
                let Some(inbox) = inbox.take().filter(|inbox| !inbox.is_empty()) else { return };
                self.own.backlog = inbox.take_all();
                continue;
            };
            limit -= 1;
            // SAFETY: a message stands for freed objects that this thread owns.
            unsafe {
                let run;
                (run, self.own.backlog) = read_message(message);
                prefetch(self.own.backlog);
                if run.count > 1 {
                    let entry = self.heap.backend.map().entry(message.addr().get());
                    self.own.travelled |= 1 << entry.class_byte();
                }
                self.take_back(run);
            }
        }
    }

    /// Frees objects that this thread owns.
    #[inline(always)]
    unsafe fn take_back(&mut self, run: Run) {
        // SAFETY: the objects are registered, and the caller's to free.
        unsafe {
            match self.heap.backend.map().entry(run.last.addr().get()).get() {
                Entry::Slab { record, .. } => self.put(SlabRef::at(record), run),
                Entry::Large { remaining, .. } => self.free_large(Span::new(run.last, remaining)),
                _ => {}
            }
        }
    }

    /// Returns a class's list to its slab.
    fn flush_list(&mut self, class: SizeClass) {
        let mut list = self.cache.lists[class.index()].replace(ptr::null_mut());
        while let Some(object) = NonNull::new(list) {
            // SAFETY: the list holds linked objects that are this thread's to free.
            unsafe {
                list = next(object);
                self.take_back(Run::of(object));
            }
        }
    }

    /// Whether a class has gone unused since this was last asked.
    fn is_idle(&mut self, class: SizeClass) -> bool {
        let index = class.index();
        let stamp = self.cache.lists[index].get().addr() as u32;
        core::mem::replace(&mut self.own.bins[index].stamp, stamp) == stamp
    }

    /// Gives back what this thread holds and does not need.
    pub fn tidy(&mut self, occasion: Occasion) {
        let is_tick = matches!(occasion, Occasion::Tick { .. });
        self.receive(if is_tick { MESSAGES_AT_ONCE } else { usize::MAX });
        match occasion {
            Occasion::Tick { .. } => {
                self.own.ticks = (self.own.ticks + 1) % IDLE_TICKS;
                if self.own.ticks == 0 {
                    self.flush_classes(true);
                }
            }
            _ => self.flush_classes(false),
        }
        self.own.outbox.post();
        self.release_records(if is_tick { self.own.spare_count / 2 } else { 0 });
        self.chain().tidy(occasion);
    }

    /// Counts a span from the chain. While the heap grows, idle classes give up what they cache.
    #[inline]
    pub fn note_span(&mut self, span: Span) {
        self.own.ticker.note(Ticker::SPAN);
        if span.zeroed {
            self.own.growth += span.size;
            if self.own.growth >= GROWTH_PER_FLUSH {
                self.own.growth = 0;
                self.flush_classes(true);
            }
        }
    }

    #[inline(never)]
    fn flush_classes(&mut self, only_idle: bool) {
        let mut stocked = self.own.stocked;
        while stocked != 0 {
            // SAFETY: only the bits of classes are ever set.
            let class = unsafe { SizeClass::from_number(stocked.trailing_zeros() as u8) };
            stocked &= stocked - 1;
            if only_idle && !self.is_idle(class) {
                continue;
            }
            self.flush_list(class);
            // An empty slab stays only if it is alone, and later ones queue behind it.
            let front = self.own.bins[class.index()].awake.front();
            if let Some(empty) = front.filter(|slab| slab.outstanding() == 0) {
                self.release_slab(empty);
            }
            self.own.stocked &= !(1 << class.index());
        }
    }

    /// Tidies this thread's state, and those that threads have left.
    #[cold]
    #[inline(never)]
    pub fn tidy_all(&mut self, occasion: Occasion) {
        // First, because this may send objects to the others.
        self.tidy(occasion);
        let (heap, trim) = (self.heap, occasion == Occasion::Trim);
        heap.pool.service(
            // SAFETY: the pool holds this engine's states.
            |local| trim || !unsafe { local.local::<Local<C>>() }.public.inbox.is_empty(),
            |local| {
                // SAFETY: the pool lends the state for this call.
                let mut worker = unsafe { Worker::new(heap, local.local()) };
                worker.tidy(Occasion::ThreadExit);
                if trim && C::PROPERTIES.home_below > 0 {
                    worker.chain().tidy(occasion);
                }
            },
        );
        // Again, for what the others have just given to the shared part of the chain.
        if matches!(occasion, Occasion::Trim | Occasion::Report) {
            self.chain().tidy(occasion);
        }
    }
}
