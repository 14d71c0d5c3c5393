//! The books that ranges keep, none of which allocates from a heap.

pub(crate) mod buddy;
pub(crate) mod extents;
pub(crate) mod free_lists;
pub(crate) mod free_runs;
pub(crate) mod ledger;
pub(crate) mod map_blocks;
mod nodes;
pub mod tree;
