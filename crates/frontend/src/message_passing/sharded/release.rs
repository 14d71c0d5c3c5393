//! Objects coming back to their slabs, and slabs going back to the chain.

use super::Engine;
use super::bins::Bins;
use super::cache::{BATCH, Slot};
use super::shard::{Shard, Supply};
use super::slab::{Places, SlabRef};
use crate::common::ring::Ring;
use crate::message_passing::slab_spans::set_entries;
use crate::message_passing::{Checks, Policy};
use core::mem::MaybeUninit;
use rangeforge_pagemap::{Entry, Pagemap};
use rangeforge_pal::Platform;
use rangeforge_ranges::{Chain, Parent};

/// So many places are looked up before the bins are locked to mark them. That keeps the lock from being
/// held through cache misses, and for so long that a thread that allocates has to wait.
const GROUP: usize = 24;
const LOOK_AHEAD: usize = 4;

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
            // SAFETY: a small object is registered, and its entry names its shard.
            unsafe {
                let Entry::Slab { owner, .. } =
                    self.map().registered_entry(first.get().addr()).get()
                else {
                    objects = &objects[1..];
                    continue;
                };
                let shard = Shard::<C>::of(owner);
                let (others, has_retired) = self.give_back_to(shard, objects);
                objects = others;
                if has_retired {
                    self.release_retired(shard);
                }
            }
        }
    }

    /// Returns one shard's objects. The result is the others, moved to the front of the slots, and whether
    /// the shard has retired slabs. It is out of line so that its group is off the stack when those go.
    ///
    /// # Safety
    ///
    /// As for `give_back`.
    #[inline(never)]
    unsafe fn give_back_to<'s>(self, shard: &Shard<C>, objects: &'s [Slot]) -> (&'s [Slot], bool) {
        let (mut left, mut others, mut has_retired) = (objects, 0, false);
        while !left.is_empty() {
            let (mut group, mut count) = ([MaybeUninit::<Places>::uninit(); GROUP], 0);
            while count < GROUP
                && let [object, rest @ ..] = left
            {
                let object = object.get();
                left = rest;
                // SAFETY: a small object is registered, and its entry names its slab. No more objects have
                // been set aside than have been read.
                unsafe {
                    let entry = self.map().registered_entry(object.addr());
                    if let Some(record) = entry.record_if_owned_by(shard.owner()) {
                        let mut places = SlabRef::at(record).place_of(object);
                        if !S::Checks::ENABLED {
                            left = add_neighbours(&mut places, left);
                        }
                        group[count].write(places);
                        count += 1;
                    } else {
                        objects.get_unchecked(others).set(object);
                        others += 1;
                    }
                }
            }
            // SAFETY: that many have been written.
            let group = unsafe { group[..count].assume_init_ref() };
            let Some(first) = group.first() else { break };
            has_retired = shard.bins.with(|bins| {
                // SAFETY: the slabs are this shard's, and the caller gives the objects up.
                group.iter().for_each(|places| unsafe { bins.put::<S>(*places) });
                // A class that is gathering a surplus is bound to come first now and then.
                self.offer(shard, bins, first.class);
                bins.has_retired()
            });
        }
        (objects.get(..others).unwrap_or(&[]), has_retired)
    }

    #[inline(always)]
    pub(super) fn release_spare_slabs(self, shard: &Shard<C>) {
        if shard.bins.with(Bins::retire_spares) {
            self.release_retired(shard);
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

/// Adds the objects that follow while they are neighbours, as they are when a program drops what it built
/// in one go, and returns the rest. It first looks further ahead, for a short run would cost more in
/// mispredicted branches than it saves.
#[inline(always)]
fn add_neighbours<'s>(places: &mut Places, mut objects: &'s [Slot]) -> &'s [Slot] {
    if objects.get(LOOK_AHEAD).is_some_and(|ahead| places.slab.contains(ahead.get())) {
        while let [next, rest @ ..] = objects
            && places.try_add(next.get())
        {
            objects = rest;
        }
    }
    objects
}
