//! Model checks of the allocator's own source files, compiled here against loom's atomics.
#![cfg(test)]

// What those files expect of their crates.
extern crate self as rangeforge_pal;
use flat_map::{STRETCH, map, spares};
use lock::Lock;
use sys::{Features, Lifeline, MAX_PAGE_SIZE, Platform};
mod atomic;
mod flat_map;
mod sys;
mod seat {
    pub struct Seat(#[allow(dead_code, reason = "it gives a seat its size")] usize);

    impl Seat {
        pub const VACANT: Self = Self(1);
    }
}
mod thread_number {
    pub const COUNT: usize = 512;
}

#[path = "../../../crates/frontend/src/message_passing/sharded/batch.rs"]
mod batch;
#[allow(dead_code, reason = "only what threads share is modelled")]
#[path = "../../../crates/pagemap/src/flat/classes.rs"]
mod classes;
#[path = "../../../crates/pal/src/gate.rs"]
mod gate;
#[allow(dead_code, reason = "`post_object` is `post` with a plain link")]
#[path = "../../../crates/frontend/src/common/inbox.rs"]
mod inbox;
#[allow(dead_code, reason = "only what threads share is modelled")]
#[path = "../../../crates/pal/src/lock.rs"]
mod lock;
#[path = "../../../crates/frontend/src/glue/value/number_set.rs"]
mod number_set;
#[allow(dead_code, reason = "only what threads share is modelled")]
#[path = "../../../crates/frontend/src/common/pool.rs"]
mod pool;
#[path = "../../../crates/frontend/src/glue/roster.rs"]
mod roster;
#[allow(dead_code, reason = "only what threads share is modelled")]
#[path = "../../../crates/frontend/src/glue/value/seat_table.rs"]
mod seat_table;
#[path = "../../../crates/frontend/src/message_passing/sharded/shard_list.rs"]
mod shard_list;
#[allow(dead_code, reason = "`inspect` changes nothing, and has no model")]
#[path = "../../../crates/frontend/src/tagged_stack.rs"]
mod tagged_stack;
#[path = "../../../crates/frontend/src/message_passing/sharded/tenancy.rs"]
mod tenancy;

mod models;
mod weaken;
