//! Composable address-space ranges for the rangeforge allocator framework.
//!
//! A [`Range`] hands out [`Span`]s, which it gets from the range before it. [`chain!`] strings ranges
//! together, source first:
//!
//! ```
//! use rangeforge_ranges::*;
//!
//! type Buddies = chain![PalRange, PagemapRegister, LargeBuddy<{ 16 * MIB }>, GlobalLock, Commit];
//!
//! let backend = Backend::<Buddies>::new();
//! let mut state = Buddies::NEW;
//! // SAFETY: the state is used with this backend alone.
//! let mut chain = unsafe { backend.with(&mut state) };
//! let span = chain.alloc(Request::new(100 * KIB, 1)).unwrap();
//! assert_eq!((span.size, span.zeroed), (128 * KIB, true));
//! ```
//!
//! In the ranges' examples, `backend` and `chain` are made in this way.
#![no_std]

#[cfg(test)]
extern crate std;

mod framework;
mod policies;
mod ranges;
mod structures;

pub use framework::*;
pub use ranges::*;
#[doc(hidden)]
pub use structures::tree;

/// 1,024 bytes.
pub const KIB: usize = 1 << 10;
/// 1,048,576 bytes.
pub const MIB: usize = 1 << 20;
/// 1,073,741,824 bytes.
pub const GIB: usize = 1 << 30;
