use rangeforge_frontend::{MessagePassing, Plain, global_allocator};
use rangeforge_ranges::*;

type Spans = chain![
    PalRange,
    PagemapRegister,
    SplitLists<{ 16 * MIB }>,
    GlobalLock,
    SplitLists<{ 2 * MIB }>,
    Commit,
    ChunkCache,
    SmallBuddy,
];

#[cfg(unix)]
type Map = rangeforge_pagemap::WholeMap;
// A `WholeMap` needs lazy commit, which Windows lacks.
#[cfg(not(unix))]
type Map = rangeforge_pagemap::RadixMap;

global_allocator! {
    /// snmalloc's earlier design: message passing over a cache of chunks and free lists that only split.
    pub struct SnmallocClassic: MessagePassing<Spans, Plain, Map>;
}
