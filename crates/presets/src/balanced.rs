use rangeforge_frontend::{Cached, MessagePassing, global_allocator};
use rangeforge_pagemap::DefaultMap;
use rangeforge_ranges::*;

type Spans = chain![
    PalRange,
    PagemapRegister,
    BestFit<{ 512 * MIB }, { 64 * MIB }>,
    Commit,
    HugePages,
    Decay,
    GlobalLock,
    HugeDirectMap<{ 32 * MIB }>,
    WarmBlocks<{ 32 * MIB }>,
    SpanCache,
    SmallBuddy,
];

global_allocator! {
    /// The default: the fastest preset, and one that gives memory back.
    pub struct Balanced: MessagePassing<Spans, Cached, DefaultMap<{ 4 * KIB }>>;
}
