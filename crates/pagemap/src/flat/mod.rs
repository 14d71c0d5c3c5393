//! A directory of flat arrays, which grows with the heap.
//!
//! The address space is cut into *stretches* of 4 GiB. Each stretch that the heap comes to use gets an
//! array: a class byte for each of its chunks, and then an entry for each. An array stays until the map
//! is released, so lookups take no lock.
//!
//! The directory starts with a stretch's worth of class bytes that stay zero, and then has a slot for
//! each stretch. A slot holds the distance from the directory to the stretch's array. An empty slot
//! thus leads to the zeroes, and `free` finds the class of any pointer without a branch.

mod spares;

use crate::map::{ADDRESS_BITS, FOREIGN, check_chunk, chunks_of, purge_within, split_at_multiples};
use crate::{MetaEntry, Pagemap};
use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicUsize};
use rangeforge_pal::{Features, Lock, MAX_PAGE_SIZE, Platform};
use spares::{Spares, reserve_apart};

/// On a 64-bit processor, the low half of an address can be had without an instruction to mask it.
const STRETCH: usize = 1 << if usize::BITS == 64 { 32 } else { 26 };
const SLOTS: usize = 1 << (ADDRESS_BITS - STRETCH.ilog2());

/// Each array that is set aside costs a system call, so a hopeless size must not get that far.
const MAX_PREPARED: usize = 1024;
/// What a span that is smaller than a stretch can need, so that remapping one reserves nothing.
const KEPT_SPARES: usize = 2;

type Slot = AtomicUsize;

/// The least chunk for which [`EMPTY`] is long enough to be read as a directory.
const LEAST_UNCHECKED_CHUNK: usize = 4 << 10;
const EMPTY_WORDS: usize = STRETCH / LEAST_UNCHECKED_CHUNK / size_of::<Slot>() + SLOTS;

/// The directory of every map that has registered nothing. It is never written, so it takes no memory.
static EMPTY: [Slot; EMPTY_WORDS] = [const { Slot::new(0) }; EMPTY_WORDS];

/// A directory of arrays, each with an entry for every `CHUNK` bytes of 4 GiB.
///
/// It reserves an array wherever the heap comes to lie, and touches only what it uses. With 4 KiB
/// chunks an array takes 17 MiB of address space.
///
/// ```
/// # #[cfg(unix)] {
/// use rangeforge_pagemap::FlatMap;
/// use rangeforge_ranges::*;
///
/// type Spans = chain![PalRange, PagemapRegister, BestFit];
///
/// let (backend, mut state) = (Backend::<Spans, FlatMap<{ 64 * KIB }>>::new(), Spans::NEW);
/// // SAFETY: this is the backend's only state.
/// let mut chain = unsafe { backend.with(&mut state) };
/// assert_eq!(chain.alloc(Request::new(1, 1)).unwrap().size, 64 * KIB);
/// # }
/// ```
pub struct FlatMap<const CHUNK: usize = { 16 << 10 }> {
    directory: AtomicPtr<u8>,
    growth: Lock<Growth>,
}

struct Growth {
    spares: Spares,
    /// No slot outside these has an array, which spares `release` most of the directory.
    used: Range<usize>,
}

impl<const CHUNK: usize> FlatMap<CHUNK> {
    /// The chunks in a stretch.
    const CHUNKS: usize = STRETCH / CHUNK;
    const ARRAY_SIZE: usize =
        (Self::CHUNKS * (1 + size_of::<MetaEntry>())).next_multiple_of(MAX_PAGE_SIZE);
    const DIRECTORY_SIZE: usize =
        (Self::CHUNKS + SLOTS * size_of::<Slot>()).next_multiple_of(MAX_PAGE_SIZE);

    /// Whether the map has reserved its directory.
    #[inline(always)]
    pub(crate) fn is_set_up(&self) -> bool {
        !ptr::addr_eq(self.directory.load(Acquire), &raw const EMPTY)
    }

    /// Reserves the directory if there is none. The caller holds the lock.
    fn set_up(&self, platform: &impl Platform) -> bool {
        if !self.is_set_up() {
            let Some(directory) = reserve_apart(platform, Self::DIRECTORY_SIZE) else {
                return false;
            };
            directory.expose_provenance();
            self.directory.store(directory.as_ptr(), Release);
        }
        true
    }

    /// # Safety
    ///
    /// The directory must be long enough to have this slot.
    #[inline(always)]
    unsafe fn slot<'a>(directory: *mut u8, stretch: usize) -> &'a Slot {
        // SAFETY: the slots follow the zeroes.
        unsafe { &*directory.add(Self::CHUNKS).cast::<Slot>().add(stretch) }
    }

    /// The array of an address's stretch, or else the directory's zeroes.
    ///
    /// # Safety
    ///
    /// The directory must be long enough to have the address's slot.
    #[inline(always)]
    unsafe fn array_or_zeroes(&self, address: usize) -> *mut u8 {
        let directory = self.directory.load(Acquire);
        // SAFETY: the caller's promise is the same.
        let distance = unsafe { Self::slot(directory, address / STRETCH) }.load(Acquire);
        ptr::with_exposed_provenance_mut(directory.expose_provenance().wrapping_add(distance))
    }

    /// The array of a stretch, if it has one.
    #[inline(always)]
    fn array(&self, stretch: usize) -> Option<NonNull<u8>> {
        let directory = self.directory.load(Acquire);
        if stretch >= SLOTS || ptr::addr_eq(directory, &raw const EMPTY) {
            return None;
        }
        // SAFETY: a reserved directory has every slot, and one that is set leads to an array.
        unsafe {
            let distance = Self::slot(directory, stretch).load(Acquire);
            let array = ptr::with_exposed_provenance_mut(directory.addr().wrapping_add(distance));
            (distance != 0).then(|| NonNull::new_unchecked(array))
        }
    }

    /// # Safety
    ///
    /// `array` must be that of the address's stretch.
    #[inline(always)]
    unsafe fn entry_in(array: NonNull<u8>, address: usize) -> NonNull<MetaEntry> {
        // SAFETY: the entries follow the class bytes.
        unsafe { array.add(Self::CHUNKS).cast::<MetaEntry>().add(address % STRETCH / CHUNK) }
    }

    /// The most arrays that a span can lack: those it fills, and one more.
    fn most_arrays(size: usize) -> usize {
        size.div_ceil(STRETCH) + 1
    }

    /// Gives each stretch of a span its array. Those made before a failure stay, with foreign entries.
    fn cover(
        &self,
        growth: &mut Growth,
        platform: &impl Platform,
        start: usize,
        size: usize,
    ) -> Option<()> {
        let chunks = chunks_of::<CHUNK>(start, size).filter(|_| self.set_up(platform))?;
        let directory = self.directory.load(Relaxed);
        for stretch in chunks.start / Self::CHUNKS..chunks.end.div_ceil(Self::CHUNKS) {
            // SAFETY: the directory is set up, and has a slot for all that `chunks_of` allows.
            let slot = unsafe { Self::slot(directory, stretch) };
            if slot.load(Relaxed) == 0 {
                let array = growth.spares.take(platform)?.expose_provenance();
                slot.store(array.get().wrapping_sub(directory.addr()), Release);
                growth.used = growth.used.start.min(stretch)..growth.used.end.max(stretch + 1);
            }
        }
        Some(())
    }

    /// Cuts a registered span into parts that lie in one stretch: each with its array, its address
    /// and its number of chunks.
    #[inline]
    fn parts(
        &self,
        start: usize,
        size: usize,
    ) -> impl Iterator<Item = (NonNull<u8>, usize, usize)> {
        split_at_multiples(start / CHUNK..start / CHUNK + size / CHUNK, Self::CHUNKS).filter_map(
            |part| Some((self.array(part.start / Self::CHUNKS)?, part.start * CHUNK, part.len())),
        )
    }
}

// SAFETY: each stretch has an array of its own, with an entry for each chunk, which never moves.
unsafe impl<const CHUNK: usize> Pagemap for FlatMap<CHUNK> {
    const CHUNK: usize = CHUNK;
    const NEEDS: Features = Features::RESERVE.union(Features::LAZY_COMMIT);
    const NEW: Self = {
        check_chunk(CHUNK);
        Self {
            directory: AtomicPtr::new((&raw const EMPTY).cast_mut().cast()),
            growth: Lock::new(Growth {
                spares: Spares::new(Self::ARRAY_SIZE),
                used: Range { start: SLOTS, end: 0 },
            }),
        }
    };

    unsafe fn register(&self, platform: &impl Platform, start: usize, size: usize) -> bool {
        self.growth.with(|growth| self.cover(growth, platform, start, size)).is_some()
    }

    unsafe fn prepare(&self, platform: &impl Platform, size: usize) -> bool {
        let arrays = Self::most_arrays(size);
        arrays <= MAX_PREPARED
            && self.growth.with(|Growth { spares, .. }| {
                let prepared = self.set_up(platform) && spares.set_aside(platform, arrays);
                // SAFETY: a map is always given the same platform.
                unsafe { spares.shrink_to(platform, KEPT_SPARES) };
                prepared
            })
    }

    unsafe fn register_prepared(
        &self,
        platform: &impl Platform,
        prepared: usize,
        start: usize,
        size: usize,
    ) {
        self.growth.with(|growth| {
            growth.spares.hand_over(Self::most_arrays(prepared));
            self.cover(growth, platform, start, size);
            // SAFETY: a map is always given the same platform.
            unsafe { growth.spares.shrink_to(platform, KEPT_SPARES) };
        });
    }

    unsafe fn unregister(&self, platform: &impl Platform, start: usize, size: usize) {
        // SAFETY: the caller is done with the span's entries. Arrays stay, so there is no more to do.
        unsafe { self.purge(platform, start, size) }
    }

    unsafe fn purge(&self, platform: &impl Platform, start: usize, size: usize) {
        if size / CHUNK < Self::LEAST_PURGED {
            return;
        }
        for (array, address, chunks) in self.parts(start, size) {
            // SAFETY: the caller is done with the part's class bytes and entries.
            unsafe {
                purge_within(platform, array.add(address % STRETCH / CHUNK), chunks);
                purge_within(platform, Self::entry_in(array, address), chunks);
            }
        }
    }

    #[inline(always)]
    unsafe fn entry(&self, address: usize) -> &MetaEntry {
        // SAFETY: the caller changes only its own entries.
        unsafe { self.find_entry(address) }.unwrap_or(&FOREIGN)
    }

    #[inline(always)]
    unsafe fn find_entry(&self, address: usize) -> Option<&MetaEntry> {
        // SAFETY: every entry of an array is readable, registered or not.
        self.array(address / STRETCH)
            .map(|array| unsafe { Self::entry_in(array, address).as_ref() })
    }

    #[inline(always)]
    unsafe fn class(&self, address: usize) -> u8 {
        if CHUNK < LEAST_UNCHECKED_CHUNK && !self.is_set_up() {
            return 0;
        }
        // SAFETY: the directory has a slot for all that can be mapped. That leads to a byte for each
        // chunk, and nobody is changing this one.
        unsafe { self.array_or_zeroes(address).add(address % STRETCH / CHUNK).read() }
    }

    #[inline]
    unsafe fn set_class(&self, start: usize, size: usize, class: u8) {
        for (array, address, chunks) in self.parts(start, size) {
            // SAFETY: the part's class bytes are the caller's.
            unsafe { array.add(address % STRETCH / CHUNK).write_bytes(class, chunks) };
        }
    }

    fn hold_locks(&self) {
        self.growth.hold();
    }

    unsafe fn release_locks(&self) {
        // SAFETY: the caller took the lock in `hold_locks`.
        unsafe { self.growth.release() }
    }

    unsafe fn release(&mut self, platform: &impl Platform) {
        if !self.is_set_up() {
            return;
        }
        // SAFETY: the directory and the arrays are this platform's, and are not used again.
        unsafe {
            self.growth.get_mut().spares.shrink_to(platform, 0);
            for array in
                self.growth.get_mut().used.clone().filter_map(|stretch| self.array(stretch))
            {
                platform.release(array, Self::ARRAY_SIZE);
            }
            let directory = NonNull::new_unchecked(*self.directory.get_mut());
            platform.release(directory, Self::DIRECTORY_SIZE);
        }
    }
}
