//! The spans of slabs: how large they are, and what the pagemap says of them.

use super::Policy;
use rangeforge_pagemap::{Entry, Pagemap};
use rangeforge_ranges::{Parent, Request, Rounding, Span};

/// A slab whose unusable end is within this share of it is not worth making longer.
const SNUG_SHARE: usize = 32;
/// How many lengths are tried for one.
const SNUG_TRIES: usize = 4;

/// The size of a new slab for objects of `size` bytes: about `aim` bytes, within the policy's bounds.
///
/// The aim grows with the class, so that a rare class holds little and a common one seldom asks.
pub(super) fn slab_size<S: Policy>(chain: &impl Parent, size: usize, aim: usize) -> usize {
    let limit = S::MAX_SLAB.max(size * S::GROWN_OBJECTS);
    let grown = (1 << aim.max(1).ilog2()).clamp(S::MIN_SLAB, limit);
    snuggest(chain, size, chain.round(grown.max(size * S::MIN_OBJECTS.max(1))))
}

/// A few more chunks often leave no unusable end.
fn snuggest<P: Parent>(_: &P, size: usize, least: usize) -> usize {
    if P::PROPERTIES.rounding == Rounding::PowerOfTwo {
        return least;
    }
    let is_snug = |slab: &usize| (*slab as u32 % size as u32) as usize <= slab / SNUG_SHARE;
    (0..SNUG_TRIES).map(|extra| least + extra * P::CHUNK).find(is_snug).unwrap_or(least)
}

/// Gets a span, unless a record could not keep its size.
#[inline(always)]
pub(super) fn alloc_within(
    chain: &mut impl Parent,
    request: Request,
    max_size: usize,
) -> Option<Span> {
    let span = chain.alloc(request)?;
    if span.size <= max_size && span.size.is_multiple_of(request.align) {
        return Some(span);
    }
    // SAFETY: the span is as the chain gave it.
    unsafe { chain.dealloc(span) };
    None
}

/// # Safety
///
/// The span must be registered and the caller's, and hold no live object.
#[inline]
pub(super) unsafe fn set_entries<M: Pagemap>(map: &M, span: Span, entry: Entry) {
    for address in (span.address()..span.end()).step_by(M::CHUNK) {
        // SAFETY: the address lies in the caller's span.
        unsafe { map.registered_entry(address).set(entry) };
    }
}
