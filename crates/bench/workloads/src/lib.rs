//! The programs that are timed. They allocate through whatever the process's global allocator is.
//!
//! All are seeded, and each returns a checksum of the data it read back from the heap. The
//! checksum depends on neither addresses nor scheduling, so allocators must agree on it.

mod block;
pub mod latency;
pub mod region;
pub mod scaling;
mod suite;
mod support;

pub use suite::{SUITE, Workload, run_on_threads};
