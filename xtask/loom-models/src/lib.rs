//! Model checks of the allocator's own source files, compiled here against loom's atomics.
#![cfg(test)]

// What those files expect of their crates.
extern crate self as rangeforge_pal;
use lock::Lock;
use sys::{Features, Lifeline, Platform};
mod atomic;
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
#[path = "../../../crates/pal/src/gate.rs"]
mod gate;
#[allow(dead_code, reason = "`post_object` is `post` with a plain link")]
#[path = "../../../crates/frontend/src/common/inbox.rs"]
mod inbox;
#[allow(dead_code, reason = "only what threads share is modelled")]
#[path = "../../../crates/pal/src/lock.rs"]
mod lock;
#[allow(dead_code, reason = "only what threads share is modelled")]
#[path = "../../../crates/frontend/src/common/pool.rs"]
mod pool;
#[allow(dead_code, reason = "only what threads share is modelled")]
#[path = "../../../crates/frontend/src/glue/value/seat_table.rs"]
mod seat_table;
#[allow(dead_code, reason = "`inspect` changes nothing, and has no model")]
#[path = "../../../crates/frontend/src/tagged_stack.rs"]
mod tagged_stack;

mod models;
mod weaken;
