//! macOS.

pub(super) mod kernel;
pub(crate) mod memory;
pub(crate) mod wait;
