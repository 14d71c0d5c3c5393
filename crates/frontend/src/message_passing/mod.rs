//! The frontend in which each slab belongs to one thread, and others send its objects home.

mod checks;
mod local;
mod lookup;
mod outbox;
mod policy;
mod refill;
mod release;
mod slab;
mod worker;

pub use checks::{Checked, Checks, Unchecked};
pub use policy::{Cached, Frugal, Plain, Policy, Wary};

use crate::common::clock::Ticker;
use crate::common::pool::Pool;
use crate::common::prefetch;
use crate::common::size_classes::{GRANULE, SizeClass, SizeClasses};
use crate::{Fit, Frontend, Report, Sealed};
use checks::Random;
use core::ptr::NonNull;
use local::{CACHED, Cache, CensusLocks, Local, TAKEN};
use outbox::Home;
use rangeforge_pagemap::{DefaultMap, Entry, MetaEntry, Pagemap};
use rangeforge_pal::{Os, Platform};
use rangeforge_ranges::{Backend, Chain, Hints, MIB, Occasion, Parent, Request, Traits};
use slab::{Run, SlabRef};
use worker::Worker;

/// Each thread allocates from slabs of its own, without locks or atomics. An object freed by another
/// thread is batched and sent home as a message. Objects above the largest class are spans of their own.
///
/// The chain must register and commit its spans, and serve small ones for the slabs' records: it
/// usually ends in `SmallBuddy`. See [`global_allocator!`](crate::global_allocator) for an example.
#[repr(C)]
pub struct MessagePassing<C: Chain, S: Policy = Plain, M: Pagemap = DefaultMap, P: Platform = Os> {
    checks: S::Checks,
    backend: Backend<C, M, P>,
    pool: Pool<Local<C>>,
    census_locks: CensusLocks,
}

impl<C: Chain, S: Policy, M: Pagemap, P: Platform> MessagePassing<C, S, M, P> {
    const CLASSES: &SizeClasses = &SizeClasses::new(S::CLASSES_PER_DOUBLING, S::MAX_SMALL);
    const CACHES: bool = S::CACHE_OBJECTS > 0;
    const CHECKS: bool = <S::Checks as Checks>::ENABLED;

    /// Slabs are aligned to a chunk and no more, so a greater alignment takes a span.
    #[inline(always)]
    fn class_of(size: usize, align: usize) -> Option<SizeClass> {
        if align > M::CHUNK { None } else { Self::CLASSES.of(size, align) }
    }

    /// Puts an object on the thread's own list, if there is room.
    ///
    /// # Safety
    ///
    /// `class_byte` must be that of the object's entry. The object is the caller's, or else null.
    #[inline(always)]
    unsafe fn try_cache(&self, cache: &Cache, object: *mut u8, class_byte: u8) -> bool {
        let room = &cache.room[usize::from(class_byte)];
        let has_room = room.get() >= CACHED;
        if has_room {
            // SAFETY: only a class has room, so the object is not null and the byte is within `lists`.
            unsafe {
                let list = cache.lists.get_unchecked(usize::from(class_byte));
                self.checks.link(NonNull::new_unchecked(object), list.replace(object));
            }
            // Read again after the link, which lets it be changed in place by one instruction.
            room.set(room.get().wrapping_sub(CACHED));
        }
        has_room
    }

    /// # Safety
    ///
    /// Without checks, the object must be null or live.
    #[inline(always)]
    unsafe fn entry_to_free(&self, object: *mut u8) -> Option<&MetaEntry> {
        let map = self.backend.map();
        if Self::CHECKS {
            // SAFETY: the entry is only read.
            unsafe { map.find_entry(object.addr()) }
        } else {
            // SAFETY: null and live objects have entries.
            Some(unsafe { map.quick_entry(object.addr()) })
        }
    }

    /// Returns an object to its slab, if that is this thread's and nothing else must happen.
    ///
    /// # Safety
    ///
    /// `entry` must be what `entry_to_free` gave. The object is the caller's, or else null.
    #[inline(always)]
    unsafe fn try_put(&self, cache: &Cache, object: *mut u8, entry: &MetaEntry) -> bool {
        // SAFETY: an entry that names this thread is a live slab's, and an object in it is not null.
        entry.record_if_owned_by(cache.owner()).is_some_and(|record| unsafe {
            let slab = SlabRef::at(record);
            // The slow path says what is wrong, which keeps this one free of calls.
            self.inspect_small(slab, object).is_ok()
                && slab.try_put(&self.checks, Run::of(NonNull::new_unchecked(object)))
        })
    }

    /// Takes an object from the thread's own list.
    #[inline(always)]
    fn pop(&self, cache: &Cache, class: SizeClass) -> Option<NonNull<u8>> {
        let list = &cache.lists[class.index()];
        let object = NonNull::new(list.get())?;
        // SAFETY: a list holds linked objects that are this thread's.
        unsafe {
            let next = self.checks.next(object);
            list.set(next);
            prefetch(next);
            self.checks.unlink(object);
        }
        if Self::CACHES {
            let room = &cache.room[class.index()];
            room.set(room.get().wrapping_add(TAKEN));
        }
        Some(object)
    }

    /// Adds another thread's object to a run that is waiting already: the usual remote free.
    ///
    /// # Safety
    ///
    /// The `Local` must be the caller's, and so must the object.
    #[inline(always)]
    unsafe fn try_extend_run(&self, local: &Local<C>, object: NonNull<u8>) -> bool {
        // SAFETY: the caller's promises cover the entry, the outbox and the link.
        !Self::CHECKS
            && unsafe {
                let Entry::Slab { record, owner, class } = self.checked_entry(object) else {
                    return false;
                };
                let outbox = &mut (*local.private.get()).outbox;
                let size = Self::CLASSES.size(SizeClass::from_number(class));
                outbox.bytes() + size < S::REMOTE_BYTES
                    && outbox.extend(&self.checks, object, size, Home { record, owner, class })
            }
    }

    /// `extern "C"` cannot unwind, so its callers end in a jump to it.
    #[inline(never)]
    unsafe extern "C" fn free_otherwise(&self, local: Option<&Local<C>>, object: NonNull<u8>) {
        // SAFETY: the `Local` is the caller's, and so is the object.
        unsafe {
            match (local, self.checked_entry(object)) {
                (Some(local), entry) => Worker::new(self, local).free(object, entry),
                (None, Entry::Slab { owner, .. } | Entry::Large { owner, .. }) => {
                    outbox::send(&self.checks, object, owner);
                }
                (None, _) => {}
            }
        }
    }

    #[cold]
    fn new_local(&self, tenant: usize) -> Option<NonNull<Local<C>>> {
        let (layout, platform) = (Pool::<Local<C>>::LAYOUT, self.backend.platform());
        self.checks.prepare(platform);
        let mut chain = C::NEW;
        let memory = {
            // SAFETY: the state is new, and the glue makes a second only if the chain allows it.
            let mut chain = unsafe { self.backend.with(&mut chain) };
            let request = Request::new(layout.size(), layout.align()).with(Hints::METADATA);
            chain.alloc(request).or_else(|| {
                chain.tidy(Occasion::Trim);
                chain.alloc(request).or_else(|| {
                    // The state is about to be dropped, and must take nothing with it.
                    chain.tidy(Occasion::Trim);
                    None
                })
            })?
        };
        let random = if Self::CHECKS { Random::new(platform) } else { Random::UNUSED };
        let local = Local::new(chain, Ticker::new(platform), random);
        // SAFETY: the span suits the layout, and is never given back.
        unsafe {
            memory.start.cast().write(local);
            Some(self.pool.add(memory.start.cast(), tenant))
        }
    }
}

impl<C: Chain, S: Policy, M: Pagemap, P: Platform> Sealed for MessagePassing<C, S, M, P> {}

// SAFETY: an object is in one list, one message or the program's hands, and a slab is changed only
// through the `Local` that owns it.
unsafe impl<C: Chain, S: Policy, M: Pagemap, P: Platform> Frontend for MessagePassing<C, S, M, P> {
    type Chain = C;
    type Map = M;
    type Platform = P;
    type On<Other: Platform> = MessagePassing<C, S, M, Other>;
    type Local = Local<C>;
    type Cache = Cache;

    const NEW: Self = {
        let needs = Traits::SOURCE.union(Traits::REGISTERED).union(Traits::COMMITTED);
        C::PROPERTIES.require("MessagePassing", needs.union(Traits::FINE_GRAINED));
        assert!(
            S::MAX_SLAB <= 16 * MIB && S::MIN_SLAB <= S::MAX_SLAB,
            "a policy needs `MIN_SLAB` <= `MAX_SLAB` <= 16 MiB"
        );
        assert!(
            S::MIN_OBJECTS <= 256 && S::GROWN_OBJECTS <= 256,
            "a policy's `MIN_OBJECTS` and `GROWN_OBJECTS` must be at most 256"
        );
        assert!(
            !(Self::CHECKS && Self::CACHES),
            "a thread cache would undo the delayed reuse of `Checked`: set `CACHE_OBJECTS` to 0"
        );
        Self {
            checks: S::Checks::NEW,
            backend: Backend::new(),
            pool: Pool::new(),
            census_locks: CensusLocks::NEW,
        }
    };
    const MIN_ALIGN: usize = GRANULE;
    const CHECKS_LAYOUTS: bool = Self::CHECKS;

    #[inline(always)]
    fn backend(&self) -> &Backend<C, M, P> {
        &self.backend
    }

    fn pool(&self) -> Option<&Pool<Local<C>>> {
        Some(&self.pool)
    }

    unsafe fn attach(&self, tenant: usize) -> Option<NonNull<Local<C>>> {
        self.pool.take(tenant).or_else(|| self.new_local(tenant))
    }

    unsafe fn detach(&self, local: NonNull<Local<C>>) {
        // SAFETY: the `Local` is the caller's until it is put back.
        unsafe {
            Worker::new(self, local.as_ref()).tidy(Occasion::ThreadExit);
            self.pool.put(local);
        }
    }

    #[inline(always)]
    unsafe fn alloc_fast(&self, cache: &Cache, size: usize, align: usize) -> Option<NonNull<u8>> {
        self.pop(cache, Self::class_of(size, align)?)
    }

    #[inline(always)]
    unsafe fn free_fast(&self, cache: &Cache, object: *mut u8) -> bool {
        // SAFETY: the caller gives up null or a live object, whose entry nobody changes.
        unsafe {
            let Some(entry) = self.entry_to_free(object) else { return false };
            (Self::CACHES && self.try_cache(cache, object, entry.settled_class_byte()))
                || self.try_put(cache, object, entry)
        }
    }

    #[inline(always)]
    unsafe fn free_sized_fast(
        &self,
        cache: &Cache,
        object: NonNull<u8>,
        size: usize,
        align: usize,
    ) -> bool {
        // SAFETY: the caller gives the object up, and its layout tells its class.
        unsafe {
            self.check_layout(object, size, align);
            let (object, class) = (object.as_ptr(), Self::class_of(size, align));
            let cached = |class: SizeClass| self.try_cache(cache, object, class.number());
            (Self::CACHES && class.is_some_and(cached))
                || self
                    .entry_to_free(object)
                    .is_some_and(|entry| self.try_put(cache, object, entry))
        }
    }

    #[inline(always)]
    unsafe fn alloc(
        &self,
        local: &Local<C>,
        size: usize,
        align: usize,
        zeroed: bool,
    ) -> Option<NonNull<u8>> {
        // SAFETY: the `Local` is the caller's.
        unsafe { Worker::new(self, local) }.alloc(size, align, zeroed)
    }

    #[inline(always)]
    unsafe fn free(&self, local: Option<&Local<C>>, object: NonNull<u8>) {
        // SAFETY: the `Local` is the caller's, and so is the object.
        unsafe {
            if !local.is_some_and(|local| self.try_extend_run(local, object)) {
                self.free_otherwise(local, object);
            }
        }
    }

    #[inline(always)]
    unsafe fn fit(
        &self,
        object: NonNull<u8>,
        old_size: Option<usize>,
        size: usize,
        align: usize,
    ) -> Fit {
        // SAFETY: the caller's promise is the same.
        unsafe { self.plan_realloc(object, old_size, size, align) }
    }

    unsafe fn resize(
        &self,
        local: &Local<C>,
        object: NonNull<u8>,
        size: usize,
        align: usize,
    ) -> Option<NonNull<u8>> {
        // SAFETY: the `Local` is the caller's, and so is the object.
        unsafe { Worker::new(self, local).resize(object, size, align) }
    }

    #[inline]
    unsafe fn usable_size(&self, object: NonNull<u8>) -> usize {
        match self.backend.map().get(object.addr().get()) {
            Entry::Slab { class, .. } => {
                // SAFETY: a slab's entry holds its class's number.
                Self::CLASSES.size(unsafe { SizeClass::from_number(class) })
            }
            Entry::Large { remaining, .. } => remaining,
            _ => 0,
        }
    }

    fn object(&self, address: usize) -> Option<NonNull<[u8]>> {
        self.find_object(address)
    }

    unsafe fn tidy(&self, local: &Local<C>, occasion: Occasion) {
        // SAFETY: the `Local` is the caller's.
        unsafe { Worker::new(self, local) }.tidy_all(occasion);
    }

    fn count(&self, report: &mut Report) {
        self.take_census(report);
    }

    fn hold_locks(&self) {
        self.pool.hold();
        self.census_locks.all().for_each(|lock| lock.hold());
        self.backend.hold_locks();
    }

    unsafe fn release_locks(&self, in_child: bool) {
        // SAFETY: `hold_locks` took them all.
        unsafe {
            self.backend.release_locks();
            self.census_locks.all().for_each(|lock| lock.release());
            self.pool.release(in_child);
        }
    }
}
