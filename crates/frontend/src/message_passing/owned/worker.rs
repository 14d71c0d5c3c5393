//! The slow paths' way in: one thread's state and its heap, borrowed together.

use super::local::{Cache, Local, Private, Public};
use super::outbox::Home;
use super::slab::{Run, SlabRef};
use super::{outbox, pop};
use crate::common::clock::Ticker;
use crate::common::size_classes::SizeClass;
use crate::common::{large, zeroing};
use crate::message_passing::{MessagePassing, Policy};
use core::ptr::NonNull;
use rangeforge_pagemap::{Entry, Pagemap};
use rangeforge_pal::Platform;
use rangeforge_ranges::{Chain, Occasion, Parent, Span};

pub(super) struct Worker<'a, C: Chain, S: Policy, M: Pagemap, P: Platform> {
    pub heap: &'a MessagePassing<C, S, M, P>,
    pub cache: &'a Cache,
    pub public: &'a Public,
    pub own: &'a mut Private<C>,
}

impl<'a, C: Chain, S: Policy, M: Pagemap, P: Platform> Worker<'a, C, S, M, P> {
    /// # Safety
    ///
    /// The `Local` must be this heap's, and the caller's alone while the worker lives.
    #[inline(always)]
    pub unsafe fn new(heap: &'a MessagePassing<C, S, M, P>, local: &'a Local<C>) -> Self {
        Self {
            heap,
            cache: &local.cache,
            public: &local.public,
            // SAFETY: nobody else has the private part.
            own: unsafe { &mut *local.private.get() },
        }
    }

    #[inline(always)]
    pub fn chain(&mut self) -> impl Parent<Map = M, Platform = P> {
        // SAFETY: the state was made for this backend, by `new_local`.
        unsafe { self.heap.backend.with(&mut self.own.chain) }
    }

    #[inline(always)]
    pub fn size_of(class: SizeClass) -> usize {
        MessagePassing::<C, S, M, P>::CLASSES.size(class)
    }

    #[inline(always)]
    pub fn alloc(&mut self, size: usize, align: usize, zeroed: bool) -> Option<NonNull<u8>> {
        self.watch_clock();
        self.try_alloc(size, align, zeroed).or_else(|| self.alloc_after_trim(size, align, zeroed))
    }

    #[cold]
    #[inline(never)]
    fn alloc_after_trim(&mut self, size: usize, align: usize, zeroed: bool) -> Option<NonNull<u8>> {
        if !self.heap.backend.may_trim_help(size.max(align)) {
            return None;
        }
        self.tidy_all(Occasion::Trim);
        self.try_alloc(size, align, zeroed)
    }

    #[inline(always)]
    fn try_alloc(&mut self, size: usize, align: usize, zeroed: bool) -> Option<NonNull<u8>> {
        self.receive_some();
        let Some(class) = MessagePassing::<C, S, M, P>::class_of(size, align) else {
            return self.alloc_large(size, align, zeroed);
        };
        // A `Local` that was borrowed or taken over may have a list that the fast path did not see.
        if self.cache.lists[class.index()].get().is_null() {
            self.refill(class)?;
        }
        let object = pop(self.cache, class)?;
        if zeroed {
            // SAFETY: the object is ours, and has `size` bytes.
            unsafe { object.write_bytes(0, size) };
        }
        Some(object)
    }

    #[inline(never)]
    fn alloc_large(&mut self, size: usize, align: usize, zeroed: bool) -> Option<NonNull<u8>> {
        let owner = self.cache.owner();
        let span = large::alloc(&mut self.chain(), large::request(size, align, zeroed), owner)?;
        self.note_span(span);
        self.public.census.large.note(0, span.size);
        if zeroed {
            // SAFETY: the span is new, and ours.
            unsafe { zeroing::zero(&self.chain(), span, size) };
        }
        Some(span.start)
    }

    /// # Safety
    ///
    /// The object must be the caller's to free, and `entry` its entry.
    #[inline(always)]
    pub unsafe fn free(&mut self, object: NonNull<u8>, entry: Entry) {
        // SAFETY: the entry is that of a live object, which the caller gives up.
        unsafe {
            match entry {
                Entry::Slab { record, owner, class } if owner != self.cache.owner() => {
                    self.gather(object, Home { record, owner, class });
                }
                Entry::Slab { record, .. } => self.put(SlabRef::at(record), Run::of(object)),
                Entry::Large { remaining, owner }
                    if remaining < C::PROPERTIES.home_below && owner != self.cache.owner() =>
                {
                    outbox::send(object, owner);
                    self.own.ticker.note(Ticker::SPAN);
                }
                Entry::Large { remaining, .. } => self.free_large(Span::new(object, remaining)),
                _ => return,
            }
        }
        self.watch_clock();
    }

    /// Starts another thread's object on its way home.
    ///
    /// # Safety
    ///
    /// The object must be the caller's to free, and `home` come from its entry.
    #[inline]
    pub unsafe fn gather(&mut self, object: NonNull<u8>, home: Home) {
        // SAFETY: the caller's promise is the same, and an entry holds its class's number.
        unsafe {
            self.own.outbox.add(object, Self::size_of(SizeClass::from_number(home.class)), home)
        };
        if self.own.outbox.bytes() >= S::REMOTE_BYTES {
            self.own.outbox.post();
            self.own.ticker.note(Ticker::POST);
        }
    }

    /// # Safety
    ///
    /// The span must be a large object that is the caller's to free.
    #[inline(never)]
    pub unsafe fn free_large(&mut self, span: Span) {
        self.own.ticker.note(Ticker::SPAN);
        self.public.census.large.note(span.size, 0);
        // SAFETY: the caller's promise is the same.
        unsafe { large::free(&mut self.chain(), span) };
    }

    /// # Safety
    ///
    /// The object must be live, and the caller's.
    pub unsafe fn resize(
        &mut self,
        object: NonNull<u8>,
        size: usize,
        align: usize,
    ) -> Option<NonNull<u8>> {
        let Entry::Large { remaining, owner } = self.heap.backend.map().get(object.addr().get())
        else {
            return None;
        };
        if remaining.min(size) < C::PROPERTIES.home_below && owner != self.cache.owner() {
            return None;
        }
        let span = Span::new(object, remaining);
        // SAFETY: the entry says that the span is a large object.
        let resized = unsafe { large::resize(&mut self.chain(), span, size, align, owner) }?;
        self.public.census.large.note(span.size, resized.size);
        Some(resized.start)
    }

    #[inline(always)]
    fn watch_clock(&mut self) {
        if let Some(now_ms) = self.own.ticker.poll(&self.heap.backend) {
            self.tidy_all(Occasion::Tick { now_ms });
        }
    }
}
