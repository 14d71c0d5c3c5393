//! Objects coming back to their slabs, and slabs going back to the chain.

use super::Engine;
use super::cache::{BATCH, Slot};
use super::shard::{Shard, Supply};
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
            let mut others = 0;
            let has_retired = shard.bins.with(|bins| {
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
                            bins.put::<S>(place.assume_init());
                        }
                    }
                }
                // A class that is gathering a surplus is bound to come first now and then.
                self.offer(shard, bins, class);
                bins.has_retired()
            });
            objects = objects.get(..others).unwrap_or(&[]);
            if has_retired {
                self.release_retired(shard);
            }
        }
    }

    /// Gives retired slabs back to the chain, unless the supply is in use. Its holder may be unmapping a
    /// large object, so they are left for the next caller or tick.
    #[inline(never)]
    pub(super) fn release_retired(self, shard: &Shard<C>) {
        shard.supply.try_with(|supply| self.release_retired_to(shard, supply));
    }

    /// Gives back as many retired slabs as one batch can empty, and says whether more are left.
    #[inline(never)]
    pub(super) fn release_retired_to(self, shard: &Shard<C>, supply: &mut Supply<C>) -> bool {
        let mut slabs = Ring::<SlabRef>::EMPTY;
        let has_more = shard.bins.with(|bins| {
            (0..BATCH)
                .map_while(|_| bins.retired.pop_front())
                .for_each(|slab| slabs.push_back(slab));
            bins.has_retired()
        });
        while let Some(slab) = slabs.pop_front() {
            let span = slab.span();
            // SAFETY: the span is as this chain gave it, and none of a retired slab's objects is out.
            unsafe {
                if !S::Checks::ENABLED {
                    self.map().set_class(span.address(), span.size, 0);
                }
                set_entries(self.map(), span, Entry::Backend);
                supply.chain(&self.0.backend).dealloc(span);
                supply.release_record(&self.0.backend, slab);
            }
        }
        has_more
    }
}
