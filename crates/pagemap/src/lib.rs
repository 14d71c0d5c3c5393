//! Address-to-owner maps for the rangeforge allocator framework.
//!
//! A [`Pagemap`] keeps one two-word entry for each chunk of address space. Frontends find an
//! object's class and owner there, and ranges keep their trees of free spans in it.
//!
//! | Map | Pick it for |
//! |---|---|
//! | [`DefaultMap`] | A global allocator: [`FlatMap`] where the system can carry it |
//! | [`WholeMap`] | The shortest lookup of an entry, where address space is unlimited |
//! | [`RadixMap`] | Many heaps in one process, or little address space |
//! | [`BoundedMap`] | A heap in one buffer |
//! | [`NoMap`] | A frontend and chain that keep no entries |
#![no_std]

// The loom models put their own atomics in its place.
use core::sync::atomic;
use rangeforge_pal::{Features, Os, Platform};

mod bounded;
mod entry;
mod flat;
mod map;
mod no_map;
mod radix;
mod whole;

pub use bounded::BoundedMap;
#[doc(hidden)]
pub use entry::{Boundary, Entry, EntryView, MetaEntry, Node};
pub use flat::FlatMap;
pub use map::Pagemap;
pub use no_map::NoMap;
pub use radix::RadixMap;
pub use whole::WholeMap;

cfg_if::cfg_if! {
    if #[cfg(unix)] {
        /// The usual map on this system: the flat one, as the system commits lazily.
        pub type DefaultMap<const CHUNK: usize = { 16 << 10 }> = FlatMap<CHUNK>;
    } else {
        /// The usual map on this system: the radix one, as the system has no lazy commit.
        pub type DefaultMap<const CHUNK: usize = { 16 << 10 }> = RadixMap<CHUNK>;
    }
}

static_assertions::const_assert_eq!(
    <DefaultMap>::NEEDS.contains(Features::LAZY_COMMIT),
    Os::FEATURES.contains(Features::LAZY_COMMIT),
);
