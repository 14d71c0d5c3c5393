//! What makes a frontend an allocator that a program can use.

pub(crate) mod access;
#[cfg(target_os = "linux")]
pub mod c_api;
#[cfg(not(target_os = "none"))]
pub(crate) mod exit_hook;
#[cfg(target_os = "linux")]
mod export;
#[cfg(not(target_os = "none"))]
pub(crate) mod global;
#[cfg(not(target_os = "none"))]
mod macros;
#[cfg(not(target_os = "none"))]
pub(crate) mod purger;
pub(crate) mod value;
