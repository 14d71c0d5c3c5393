use rangeforge_frontend::{MessagePassing, Plain, global_allocator};
use rangeforge_ranges::*;

type Spans = chain![
    PalRange,
    PagemapRegister,
    LargeBuddy<{ 16 * MIB }>,
    Stats,
    GlobalLock,
    Commit,
    LargeBuddy<{ 2 * MIB }>,
    SmallBuddy,
];

#[cfg(unix)]
type Map = rangeforge_pagemap::WholeMap;
// A `WholeMap` needs lazy commit, which Windows lacks.
#[cfg(not(unix))]
type Map = rangeforge_pagemap::RadixMap;

global_allocator! {
    /// The design of Microsoft Research's snmalloc: message passing over two levels of buddies.
    pub struct Snmalloc: MessagePassing<Spans, Plain, Map>;
}
