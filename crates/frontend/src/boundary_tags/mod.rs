//! The frontend that packs objects tightly: small slabs and boundary-tag blocks behind one lock.
//!
//! A slab's pagemap entries name its first address as the owner, and its class or [`BLOCKS`].

mod block;
mod blocks;
mod cache;
mod central;
mod free_blocks;
mod lookup;
mod placement;
mod slabs;
mod slices;
#[cfg(test)]
mod tests;

use crate::common::clock::Ticker;
use crate::common::inbox::Inbox;
use crate::common::pool::Pool;
use crate::common::zeroing;
use crate::{Fit, Frontend, Report, Sealed};
use block::{Block, footprint};
use cache::{Cache, Local};
use central::Central;
use core::ptr::NonNull;
use placement::{LISTS, Placement, block_list, list_of};
use rangeforge_pagemap::{DefaultMap, Entry, MetaEntry, Pagemap};
use rangeforge_pal::{Lock, Os, Platform};
use rangeforge_ranges::{Backend, Chain, Hints, Occasion, Parent, Request, Span, Traits};

/// The class byte of a slab of blocks.
const BLOCKS: u8 = MetaEntry::MAX_CLASS;

static_assertions::const_assert!(LISTS <= BLOCKS as usize);

/// Spends the least memory on each object. Small ones are slices of a slab. Larger ones are blocks
/// with an 8-byte header, found by best fit, merged when freed and resized in place. The largest,
/// and those that fill whole chunks, are spans of their own.
///
/// All threads share one heap behind one lock, and each keeps a bounded cache of objects up to
/// 1 KiB. That lock also guards the chain, which therefore needs no `GlobalLock`. The chain must
/// register and commit its spans, and serve small ones for records, as `Bump` and `SmallBuddy` do.
///
/// ```
/// use rangeforge_frontend::{BoundaryTags, global_allocator};
/// use rangeforge_ranges::*;
///
/// type Spans = chain![PalRange, PagemapRegister, Commit, BestFit, SmallBuddy];
///
/// global_allocator! { struct Tight: BoundaryTags<Spans>; }
///
/// #[global_allocator]
/// static ALLOCATOR: Tight = Tight;
///
/// let text = vec![b'a'; 5000];
/// assert_eq!(Tight.object(&text[4000]).unwrap().len(), 5000);
/// ```
#[repr(C)]
pub struct BoundaryTags<C: Chain, M: Pagemap = DefaultMap, P: Platform = Os> {
    backend: Backend<C, M, P>,
    pool: Pool<Local>,
    /// Objects that were freed without a `Local`, perhaps by the thread that holds the lock.
    deferred: Inbox,
    shared: Lock<(C, Central)>,
}

/// # Safety
///
/// The span must be registered, and the caller's.
unsafe fn set_entries(chain: &impl Parent, span: Span, entry: Entry) {
    for address in (span.address()..span.end()).step_by(chain.chunk()) {
        // SAFETY: the address lies in the caller's span.
        unsafe { chain.map().entry(address) }.set(entry);
    }
}

/// Runs `$action` under the lock. A closure could not name the chain's type.
macro_rules! locked {
    ($heap:expr, |$central:ident, $chain:ident| $action:expr) => {
        $heap.shared.with(|(state, $central)| {
            #[allow(unused_unsafe)]
            // SAFETY: this is the backend's only state.
            let $chain = &mut unsafe { $heap.backend.with(state) };
            $heap.free_deferred($central, $chain);
            $action
        })
    };
}

impl<C: Chain, M: Pagemap, P: Platform> BoundaryTags<C, M, P> {
    #[inline(always)]
    fn free_deferred(&self, central: &mut Central, chain: &mut impl Parent) {
        if !self.deferred.is_empty() {
            // SAFETY: `free` posted these objects, which their owners had given up.
            unsafe { central.free_all(chain, self.deferred.take_all()) };
        }
    }

    /// The list that an object would be cached on: zero for a foreign one, and [`LISTS`] or more for
    /// one that is too large.
    ///
    /// # Safety
    ///
    /// An address of this heap's must be that of a live object.
    #[inline(always)]
    unsafe fn list_at(&self, address: usize) -> usize {
        match self.backend.map().try_entry(address).map_or(0, |entry| entry.class_byte()) {
            // SAFETY: the entry says that the object is a block.
            BLOCKS => block_list(unsafe { Block::of(address) }.size()),
            class => class.into(),
        }
    }

    /// Counts a slow path's work, and tidies up if it is time to.
    ///
    /// # Safety
    ///
    /// The `Local` must be the caller's.
    #[inline(always)]
    unsafe fn watch_clock(&self, local: &Local, work: usize) {
        // SAFETY: nobody else has the ticker.
        let ticker = unsafe { &mut *local.ticker.get() };
        ticker.note(work);
        if let Some(now_ms) = ticker.poll(&self.backend) {
            // SAFETY: the caller's promise is the same.
            unsafe { self.tidy(local, Occasion::Tick { now_ms }) };
        }
    }

    #[inline(never)]
    fn try_alloc(
        &self,
        cache: &Cache,
        size: usize,
        align: usize,
        mut zeroed: bool,
    ) -> Option<NonNull<u8>> {
        let object = match Placement::of(size, align, M::CHUNK) {
            // The fast path has not seen this list if the `Local` is borrowed or the layout aligned.
            Placement::Cached(list) => cache
                .pop(list)
                .or_else(|| locked!(self, |central, chain| central.refill(chain, cache, list)))?,
            Placement::Block => {
                locked!(self, |central, chain| central.blocks.alloc(chain, footprint(size), align))?
                    .object()
            }
            Placement::Span => {
                locked!(self, |central, chain| {
                    let span = central.alloc_span(chain, size, align)?;
                    // SAFETY: the span is new, and ours.
                    zeroed = zeroed && !unsafe { zeroing::zero_without_writing(chain, span, size) };
                    Some(span.start)
                })?
            }
        };
        if zeroed {
            // SAFETY: the object is ours, and has `size` bytes.
            unsafe { object.write_bytes(0, size) };
        }
        Some(object)
    }

    #[cold]
    fn new_local(&self, tenant: usize) -> Option<NonNull<Local>> {
        let layout = Pool::<Local>::LAYOUT;
        let request = Request::new(layout.size(), layout.align()).with(Hints::METADATA);
        let memory = locked!(self, |central, chain| chain.alloc(request).or_else(|| {
            central.tidy(chain, &{ Cache::EMPTY }, Occasion::Trim);
            chain.alloc(request)
        }))?;
        let ticker = Ticker::new(self.backend.platform()).into();
        // SAFETY: the span suits the layout, and is never given back.
        unsafe {
            memory.start.cast().write(Local { cache: Cache::EMPTY, ticker });
            Some(self.pool.add(memory.start.cast(), tenant))
        }
    }
}

impl<C: Chain, M: Pagemap, P: Platform> Sealed for BoundaryTags<C, M, P> {}

// SAFETY: an object is in one cache, the deferred list, the locked heap or the program's hands.
unsafe impl<C: Chain, M: Pagemap, P: Platform> Frontend for BoundaryTags<C, M, P> {
    type Chain = C;
    type Map = M;
    type Platform = P;
    type On<Other: Platform> = BoundaryTags<C, M, Other>;
    type Local = Local;
    type Cache = Cache;

    const NEW: Self = {
        let needs = Traits::SOURCE.union(Traits::REGISTERED).union(Traits::COMMITTED);
        C::PROPERTIES.require("BoundaryTags", needs.union(Traits::FINE_GRAINED));
        Self {
            backend: Backend::new(),
            pool: Pool::new(),
            deferred: Inbox::new(),
            shared: Lock::new((C::NEW, Central::EMPTY)),
        }
    };
    const MIN_ALIGN: usize = 8;
    const LOCKS_CHAIN: bool = true;

    #[inline(always)]
    fn backend(&self) -> &Backend<C, M, P> {
        &self.backend
    }

    fn pool(&self) -> Option<&Pool<Local>> {
        Some(&self.pool)
    }

    unsafe fn attach(&self, tenant: usize) -> Option<NonNull<Local>> {
        self.pool.take(tenant).or_else(|| self.new_local(tenant))
    }

    unsafe fn detach(&self, local: NonNull<Local>) {
        // SAFETY: the `Local` is the caller's until it is put back.
        unsafe {
            self.tidy(local.as_ref(), Occasion::ThreadExit);
            self.pool.put(local);
        }
    }

    #[inline(always)]
    unsafe fn alloc_fast(&self, cache: &Cache, size: usize, align: usize) -> Option<NonNull<u8>> {
        cache.pop(list_of(size, align)?)
    }

    #[inline(always)]
    unsafe fn free_fast(&self, cache: &Cache, object: *mut u8) -> bool {
        // SAFETY: the object is the caller's to free, or null, whose list is zero.
        unsafe { cache.push(self.list_at(object.addr()), object) }
    }

    #[inline(always)]
    unsafe fn free_sized_fast(
        &self,
        cache: &Cache,
        object: NonNull<u8>,
        size: usize,
        align: usize,
    ) -> bool {
        // SAFETY: the caller gives the object up, and `fit` keeps none whose list would change.
        list_of(size, align).is_some_and(|list| unsafe { cache.push(list, object.as_ptr()) })
    }

    #[inline(always)]
    unsafe fn alloc(
        &self,
        local: &Local,
        size: usize,
        align: usize,
        zeroed: bool,
    ) -> Option<NonNull<u8>> {
        // SAFETY: the `Local` is the caller's.
        unsafe { self.watch_clock(local, 1 + (size / M::CHUNK).min(Ticker::SPAN)) };
        self.try_alloc(&local.cache, size, align, zeroed).or_else(|| {
            if !self.backend.may_trim_help(size.max(align)) {
                return None;
            }
            // SAFETY: the `Local` is the caller's.
            unsafe { self.tidy(local, Occasion::Trim) };
            self.try_alloc(&local.cache, size, align, zeroed)
        })
    }

    #[inline(always)]
    unsafe fn free(&self, local: Option<&Local>, object: NonNull<u8>) {
        // SAFETY: the `Local` is the caller's, and so is the object unless it is foreign. A cache
        // holds only objects that were freed to this heap.
        unsafe {
            let (list, local) = match (self.list_at(object.addr().get()), local) {
                (0, _) => return,
                (_, None) => return self.deferred.post_object(object),
                (list, Some(local)) => (list, local),
            };
            let flushed = locked!(self, |central, chain| {
                if list >= LISTS {
                    central.free(chain, object);
                    return 0;
                }
                let full = local.cache.drain(list, central.limit(chain, list));
                local.cache.push(list, object.as_ptr());
                central.free_all(chain, full)
            });
            self.watch_clock(local, 1 + flushed);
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
        _: &Local,
        object: NonNull<u8>,
        size: usize,
        align: usize,
    ) -> Option<NonNull<u8>> {
        // SAFETY: the object is live, and `fit` moves it to any size that a cache serves.
        unsafe { locked!(self, |central, chain| central.resize(chain, object, size, align)) }
    }

    #[inline]
    unsafe fn usable_size(&self, object: NonNull<u8>) -> usize {
        // SAFETY: the object is live.
        unsafe { self.measure(object) }.map_or(0, |(usable, _)| usable)
    }

    fn object(&self, address: usize) -> Option<NonNull<[u8]>> {
        self.find_object(address)
    }

    #[cold]
    #[inline(never)]
    unsafe fn tidy(&self, local: &Local, occasion: Occasion) {
        locked!(self, |central, chain| central.tidy(chain, &local.cache, occasion));
    }

    fn count(&self, report: &mut Report) {
        self.shared.with(|(_, central)| central.count(report));
    }

    fn hold_locks(&self) {
        self.pool.hold();
        self.shared.hold();
        self.backend.hold_locks();
    }

    unsafe fn release_locks(&self, in_child: bool) {
        // SAFETY: `hold_locks` took them all.
        unsafe {
            self.backend.release_locks();
            self.shared.release();
            self.pool.release(in_child);
        }
    }
}
