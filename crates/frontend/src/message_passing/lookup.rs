//! What can be learnt about objects without a `Local`.

use super::checks::{Checks, Misuse, misuse};
use super::sharded::SlabRef;
use super::{MessagePassing, Policy};
use crate::Fit;
use crate::common::large;
use crate::common::size_classes::SizeClass;
use core::ptr::NonNull;
use rangeforge_pagemap::{Entry, Pagemap};
use rangeforge_pal::{MAX_PAGE_SIZE, Platform};
use rangeforge_ranges::{Chain, Span};

impl<C: Chain, S: Policy, M: Pagemap, P: Platform> MessagePassing<C, S, M, P> {
    /// With checks, makes sure that a pointer is to an object of the slab that is in use.
    ///
    /// # Safety
    ///
    /// The record and the class must come from the pagemap entry of a live slab.
    #[inline(always)]
    pub(super) unsafe fn inspect_small(
        &self,
        record: usize,
        class: u8,
        object: NonNull<u8>,
    ) -> Result<(), Misuse> {
        // SAFETY: the entry is a slab's, and the object is only read once it is known to be one of its.
        unsafe {
            SlabRef::at(record)
                .expect_out(object, Self::CLASSES.size(SizeClass::from_number(class)))?;
            self.checks.expect_in_use(object)
        }
    }

    /// The entry of an object. With checks, it aborts unless the object is in use.
    ///
    /// # Safety
    ///
    /// Without checks, the object must be live.
    #[inline(always)]
    pub(super) unsafe fn checked_entry(&self, object: NonNull<u8>) -> Entry {
        let (map, address) = (self.backend.map(), object.addr().get());
        if !Self::CHECKS {
            // SAFETY: a live object is registered.
            return unsafe { map.entry(address) }.get();
        }
        let entry = map.get(address);
        let verdict = match entry {
            // SAFETY: the entry is a live slab's.
            Entry::Slab { record, class, .. } => unsafe {
                self.inspect_small(record, class, object)
            },
            // SAFETY: it is the start of a large object, whose free may have been put off.
            Entry::Large { owner: 1.., .. } if address.is_multiple_of(M::CHUNK) => unsafe {
                self.checks.expect_in_use(object)
            },
            _ if large::find(map, address).is_some() => Err(Misuse::Interior),
            _ => Err(Misuse::NotAllocated),
        };
        verdict.map_or_else(|kind| misuse(kind, object), |()| entry)
    }

    /// With checks, aborts if an object cannot have been allocated with a layout.
    #[inline(always)]
    pub(super) fn check_layout(&self, object: NonNull<u8>, size: usize, align: usize) {
        if !Self::CHECKS {
            return;
        }
        let wanted = Self::class_of(size, align).map(SizeClass::number);
        let suits = match self.backend.map().get(object.addr().get()) {
            Entry::Slab { class, .. } => wanted == Some(class),
            // Rounding, perhaps of the alignment, and `realloc` may each have doubled it.
            Entry::Large { remaining, owner: 1.. } => {
                let least = size.max(align).max(MAX_PAGE_SIZE);
                wanted.is_none() && size <= remaining && remaining / 4 <= least
            }
            // Not an object at all, which the caller goes on to say.
            _ => return,
        };
        if !suits || object.addr().get() & (align - 1) != 0 {
            // SAFETY: this is with checks. A wrong pointer is the better explanation, if it is one.
            unsafe { self.checked_entry(object) };
            misuse(Misuse::WrongLayout, object);
        }
    }

    /// # Safety
    ///
    /// As for [`Frontend::fit`](crate::Frontend::fit).
    #[inline(always)]
    pub(super) unsafe fn plan_realloc(
        &self,
        object: NonNull<u8>,
        old_size: Option<usize>,
        size: usize,
        align: usize,
    ) -> Fit {
        let wanted = Self::class_of(size, align);
        if let Some(usable) = old_size {
            self.check_layout(object, usable, align);
            if let old @ Some(_) = Self::class_of(usable, align)
                && !Self::CHECKS
            {
                return if old == wanted { Fit::Keeps } else { Fit::Moves { usable, size } };
            }
        }
        // SAFETY: the object is live.
        match unsafe { self.checked_entry(object) } {
            Entry::Slab { class, .. } => {
                // SAFETY: a slab's entry holds its class's number.
                let class = unsafe { SizeClass::from_number(class) };
                let usable = Self::CLASSES.size(class);
                let near_enough = old_size.is_none() && size <= usable && size > usable / 2;
                if near_enough || wanted == Some(class) {
                    Fit::Keeps
                } else {
                    Fit::Moves { usable, size }
                }
            }
            Entry::Large { remaining: usable, .. } if wanted.is_some() => {
                Fit::Moves { usable, size }
            }
            Entry::Large { remaining: usable, .. } => large::fit_span::<C, M>(usable, size),
            _ => Fit::Foreign,
        }
    }

    /// Reads nothing but the pagemap, for a slab's record could be released meanwhile.
    pub(super) fn find_object(&self, address: usize) -> Option<NonNull<[u8]>> {
        let map = self.backend.map();
        let entry @ Entry::Slab { class, .. } = map.get(address) else {
            return large::find(map, address);
        };
        let size = Self::CLASSES.size(Self::CLASSES.all().nth(usize::from(class) - 1)?);
        let mut start = address & !(M::CHUNK - 1);
        while map.get(start.wrapping_sub(1)) == entry {
            start -= M::CHUNK;
        }
        let object = Span::at(address - (address - start) % size, size);
        (map.get(object.end() - 1) == entry)
            .then(|| NonNull::slice_from_raw_parts(object.start, size))
    }
}
