//! Each range over the least chain that carries it, then in company. The presets check their own.

use rangeforge_pagemap::{BoundedMap, FlatMap, RadixMap};
use rangeforge_ranges::*;
use rangeforge_testkit::{Check, Mock, StrictMock};

const CHECK: Check = Check::new().scripts(12).never_refuses();

macro_rules! conforms {
    ($($name:ident: [$($range:ty),+];)*) => {$(
        #[test]
        fn $name() {
            CHECK.chain::<chain![$($range),+]>().unwrap();
        }
    )*};
}

type Mappings = chain![PalRange, PagemapRegister, Commit];
type Records = chain![PalRange, PagemapRegister, BestFit<MIB, MIB>, GlobalLock, Commit, SmallBuddy];

/// Refuses what is over a mebibyte, so that a fallback has work.
pub struct Modest;

// SAFETY: it hands out its parent's spans unchanged.
unsafe impl Range for Modest {
    const NAME: &str = "Modest";
    const NEW: Self = Self;
    type Shared = ();
    const NEW_SHARED: () = ();

    fn alloc(&mut self, _: &(), parent: &mut impl Parent, request: Request) -> Option<Span> {
        (request.size <= MIB).then(|| parent.alloc(request))?
    }
}

conforms! {
    pal_range: [PalRange];
    pagemap_register: [PalRange, PagemapRegister];
    commit: [PalRange, Commit];
    stats_and_global_lock: [PalRange, Stats, GlobalLock];
    sharded_lock: [PalRange, ShardedLock<2>];
    span_cache: [PalRange, SpanCache];
    quarantine: [PalRange, Quarantine];
    guard_pages: [PalRange, GuardPages, PagemapRegister, Commit];
    best_fit: [PalRange, PagemapRegister, BestFit];
    large_buddy: [PalRange, PagemapRegister, LargeBuddy<{ 4 * MIB }, { 16 * KIB }>, GlobalLock];
    split_lists: [PalRange, PagemapRegister, SplitLists, GlobalLock, SplitLists<{ 256 * KIB }>];
    chunk_cache: [PalRange, PagemapRegister, ChunkCache];
    small_buddy: [PalRange, PagemapRegister, Commit, SmallBuddy];
    bump: [PalRange, Commit, Bump];
    decay: [PalRange, PagemapRegister, BestFit, Commit, Decay];
    huge_pages: [PalRange, PagemapRegister, BestFit, HugePages<MIB>, Commit, Decay<100>];
    huge_maps: [PalRange, PagemapRegister, Commit, HugeMaps];
    warm_blocks: [PalRange, PagemapRegister, BestFit, Commit, DirectMap<{ 64 * KIB }>, WarmBlocks<{ 64 * KIB }, 100>];
    direct_map: [PalRange, PagemapRegister, BestFit, Commit, DirectMap<{ 64 * KIB }>];
    fallback: [PalRange, PagemapRegister, BestFit, Commit, Modest, Fallback<Mappings>];
    separate_metadata: [PalRange, PagemapRegister, Commit, SeparateMetadata<Records>, SpanCache];

    buddies_over_best_fit: [PalRange, PagemapRegister, BestFit, GlobalLock, LargeBuddy<MIB>, Commit];
    best_fit_over_buddies: [PalRange, PagemapRegister, Commit, LargeBuddy<{ 8 * MIB }>, BestFit<MIB, { 64 * KIB }>];
    chunk_cache_over_best_fit: [PalRange, PagemapRegister, BestFit, GlobalLock, Commit, ChunkCache];
    sharded_decay: [PalRange, PagemapRegister, BestFit, Commit, HugePages<MIB>, Decay<100>, ShardedLock<2>, SmallBuddy];
    buddies_over_sharded_buddies: [PalRange, PagemapRegister, LargeBuddy<{ 4 * MIB }>, ShardedLock<8>, LargeBuddy<MIB>, Commit];
    sharded_routers: [PalRange, PagemapRegister, BestFit, Commit, DirectMap<{ 64 * KIB }>, ShardedLock<3>, Modest, Fallback<Mappings>];
    decay_over_buddies: [PalRange, PagemapRegister, LargeBuddy<{ 4 * MIB }>, Commit, Decay, SmallBuddy];
}

#[test]
fn chunks_smaller_and_larger_than_a_page() {
    type Spans = chain![PalRange, PagemapRegister, BestFit, Commit, Decay, GlobalLock, SmallBuddy];
    CHECK.chain_on::<Spans, RadixMap<KIB>, StrictMock>().unwrap();
    CHECK.chain_on::<Spans, FlatMap<{ 64 * KIB }>, Mock>().unwrap();
}

#[test]
fn limit_and_observe() {
    struct Indifferent;

    impl Observer for Indifferent {
        const NEW: Self = Self;
        fn observe(&self, _: Event) {}
    }

    type Capped = chain![PalRange, Limit<{ 8 * MIB }>, Observe<Indifferent>];
    Check::new().scripts(12).chain_on::<Capped, RadixMap, Mock>().unwrap();
}

#[test]
fn fixed_region() {
    static_region!(struct Ram: 8 * MIB);
    let check = Check::new().scripts(12);
    check.chain_on::<chain![FixedRegion<Ram>], BoundedMap, StrictMock>().unwrap();
    check
        .chain_on::<chain![FixedRegion<Ram>, PagemapRegister, BestFit], BoundedMap, StrictMock>()
        .unwrap();
}
