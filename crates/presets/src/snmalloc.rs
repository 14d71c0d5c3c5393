use rangeforge_frontend::{MessagePassing, Plain, global_allocator};
use rangeforge_pagemap::WholeMap;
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

global_allocator! {
    /// The design of Microsoft Research's snmalloc: message passing over two levels of buddies.
    pub struct Snmalloc: MessagePassing<Spans, Plain, WholeMap>;
}
