use rangeforge_frontend::{Cached, MessagePassing};
use rangeforge_pagemap::RadixMap;
use rangeforge_ranges::*;

type Spans = chain![
    PalRange,
    PagemapRegister,
    BestFit<{ 256 * MIB }, MIB>,
    Commit,
    Decay,
    GlobalLock,
    DirectMap<{ 32 * MIB }>,
    WarmBlocks<{ 32 * MIB }>,
    Limit,
    SmallBuddy,
];

/// The frontend for a `Heap` or `SharedHeap`: it starts small, so a program can have thousands, and
/// it has a [`Limit`].
///
/// ```
/// use rangeforge_frontend::Heap;
/// use rangeforge_ranges::{Limit, MIB};
///
/// let heap = Heap::<rangeforge_presets::Compact>::new();
/// heap.shared::<Limit>().unwrap().set_limit(8 * MIB);
/// ```
pub type Compact = MessagePassing<Spans, Cached, RadixMap<{ 4 * KIB }>>;
