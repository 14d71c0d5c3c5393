//! Objects coming back to their slabs, and slabs going back to the chain.

use super::Engine;
use super::cache::Slot;
use super::shard::Shard;
use super::slab::SlabRef;
use crate::common::ring::Ring;
use crate::common::size_classes::SizeClass;
use crate::message_passing::slab_spans::set_entries;
use crate::message_passing::{Checks, Policy};
use core::mem::MaybeUninit;
use rangeforge_pagemap::{Entry, Pagemap};
use rangeforge_pal::Platform;
use rangeforge_ranges::{Chain, Parent};

/// So many objects are looked up before any is put back. The lookups then overlap, even on processors
/// that let no load pass a store whose address is not yet known.
const GROUP: usize = 16;

impl<C: Chain, S: Policy, M: Pagemap, P: Platform> Engine<'_, C, S, M, P> {
    /// Returns objects to their slabs, a shard at a time. It leaves the slots holding anything.
    ///
    /// # Safety
    ///
    /// The slots must hold small objects that are the caller's to free. The caller holds no lock of a
    /// shard.
    #[inline(never)]
    pub(super) unsafe fn give_back(self, mut objects: &[Slot]) {
        while let Some(first) = objects.first() {
            // SAFETY: a small object is registered, and its entry names its shard and class.
            let (shard, class) = unsafe {
                let entry = self.map().registered_entry(first.get().addr());
                let Entry::Slab { owner, class, .. } = entry.get() else {
                    objects = &objects[1..];
                    continue;
                };
                (Shard::<C>::of(owner), SizeClass::from_number(class))
            };
            let (mut emptied, mut others) = (Ring::EMPTY, 0);
            shard.bins.with(|bins| {
                for group in objects.chunks(GROUP) {
                    let (mut places, mut count) = ([MaybeUninit::uninit(); GROUP], 0);
                    // SAFETY: as above. No more objects have been set aside or placed than have been read.
                    unsafe {
                        for object in group.iter().map(Slot::get) {
                            match self
                                .map()
                                .registered_entry(object.addr())
                                .record_if_owned_by(shard.owner())
                            {
                                Some(record) => {
                                    places
                                        .get_unchecked_mut(count)
                                        .write(SlabRef::at(record).place_of(object));
                                    count += 1;
                                }
                                None => {
                                    objects.get_unchecked(others).set(object);
                                    others += 1;
                                }
                            }
                        }
                        for place in places.get_unchecked(..count) {
                            bins.put::<S>(place.assume_init(), &mut emptied);
                        }
                    }
                }
                // A class that is gathering a surplus is bound to come first now and then.
                self.offer(shard, bins, class);
            });
            objects = objects.get(..others).unwrap_or(&[]);
            // SAFETY: the bins have given these slabs up.
            unsafe { self.release_slabs(shard, emptied) };
        }
    }

    /// # Safety
    ///
    /// The slabs must be that shard's, empty, and in none of its lists.
    #[inline(always)]
    pub(super) unsafe fn release_slabs(self, shard: &Shard<C>, emptied: Ring<SlabRef>) {
        if emptied.front().is_some() {
            // SAFETY: the caller's promise is the same.
            unsafe { self.release_some_slabs(shard, emptied) };
        }
    }

    #[inline(never)]
    unsafe fn release_some_slabs(self, shard: &Shard<C>, mut emptied: Ring<SlabRef>) {
        shard.supply.with(|supply| {
            while let Some(slab) = emptied.pop_front() {
                let span = slab.span();
                // SAFETY: the span is as this chain gave it, and none of its objects is out.
                unsafe {
                    if !S::Checks::ENABLED {
                        self.map().set_class(span.address(), span.size, 0);
                    }
                    set_entries(self.map(), span, Entry::Backend);
                    supply.chain(&self.0.backend).dealloc(span);
                    supply.release_record(&self.0.backend, slab);
                }
            }
        });
    }

    /// Releases the empty slabs that a shard's classes were keeping.
    pub(super) fn release_empty_slabs(self, shard: &Shard<C>) {
        let mut emptied = Ring::EMPTY;
        shard.bins.with(|bins| bins.retire_empty(&mut emptied));
        // SAFETY: the bins have given these slabs up.
        unsafe { self.release_slabs(shard, emptied) };
    }
}
