//! Other people's crates doing their real job, through the process's global allocator.
//!
//! Each workload generates its input from a seed, and returns a checksum of the crate's output. The
//! checksum depends on neither addresses nor scheduling, so allocators must agree on it.

mod input;
mod workloads;

use std::hash::{BuildHasher, Hash};
use std::num::NonZeroU16;

/// A program to time.
pub struct Workload {
    /// What the command line calls it.
    pub name: &'static str,
    /// What it does, in a line.
    pub about: &'static str,
    /// Runs it and returns its checksum.
    pub run: fn(Size) -> u64,
}

macro_rules! workloads {
    ($($name:ident, threaded: $is_threaded:literal, $about:literal;)*) => {
        /// Every workload, each sized to take about a third of a second.
        pub static WORKLOADS: &[Workload] =
            &[$(Workload { name: stringify!($name), about: $about, run: workloads::$name::run }),*];
    };
}
include!("list.rs");

/// How much work to do. A workload's time is in proportion to it.
#[derive(Clone, Copy)]
pub struct Size {
    percent: usize,
}

impl Size {
    /// The size that is measured.
    pub const USUAL: Self = Self { percent: 100 };

    /// That share of the usual work.
    pub fn percent(percent: NonZeroU16) -> Self {
        Self { percent: percent.get().into() }
    }

    /// The count at this size of something that there are usually `usual` of.
    fn of(self, usual: usize) -> usize {
        (usual * self.percent).div_ceil(100)
    }
}

/// A sum of hashes, which is the same in whatever order they are added.
#[derive(Default)]
struct Checksum(u64);

impl Checksum {
    fn add(&mut self, value: impl Hash) {
        self.0 = self.0.wrapping_add(rustc_hash::FxBuildHasher.hash_one(value));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_checksum_repeats_and_depends_on_the_work_done() {
        let [small, larger] = [5, 10].map(|percent| Size::percent(percent.try_into().unwrap()));
        for Workload { name, run, .. } in WORKLOADS {
            assert_eq!(run(small), run(small), "{name}");
            assert_ne!(run(small), run(larger), "{name}");
        }
    }
}
