//! The platform layer of the rangeforge allocator framework: all talk with the system.
//!
//! Memory and time come from a [`Platform`] value, so tests can stand a mock in for [`Os`].
//! Nothing here allocates, and no platform call changes `errno` or Windows' last error.
#![no_std]

#[cfg(not(target_os = "none"))]
#[doc(hidden)]
pub extern crate std;

use core::sync::atomic;

mod bare;
#[cfg(unix)]
#[doc(hidden)]
pub mod file;
mod lifeline;
mod lock;
mod message;
mod platform;
mod slot;
#[cfg(rangeforge_watch_locks)]
mod watched;

cfg_if::cfg_if! {
    if #[cfg(any(target_os = "linux", target_os = "macos"))] {
        mod unix;
        use unix as sys;
        #[doc(hidden)]
        pub use sys::process::set_errno;
    } else if #[cfg(windows)] {
        mod windows;
        use windows as sys;
    } else if #[cfg(target_os = "none")] {
        mod no_os;
        use no_os as sys;
    } else {
        compile_error!("rangeforge runs on Linux, macOS, Windows and bare metal, and not on this system");
    }
}

cfg_if::cfg_if! {
    if #[cfg(target_os = "none")] {
        #[doc(hidden)]
        pub use no_os::ThreadExit;
    } else {
        mod background;
        mod gate;
        mod key;
        mod thread_exit;
        #[doc(hidden)]
        pub use background::BackgroundThread;
        #[doc(hidden)]
        pub use gate::Gate;
        #[doc(hidden)]
        pub use key::KeyedSlot;
        #[doc(hidden)]
        pub use thread_exit::ThreadExit;
    }
}

cfg_if::cfg_if! {
    if #[cfg(all(target_os = "linux", target_env = "gnu", not(target_feature = "crt-static")))] {
        #[doc(hidden)]
        pub use unix::unloading::{is_in_main_program, on_unload};
    } else {
        /// Whether this code is known to be the program's own, which is never unloaded.
        #[doc(hidden)]
        pub fn is_in_main_program() -> bool {
            cfg!(all(target_os = "linux", target_feature = "crt-static"))
        }

        /// Never runs `action`: this system unloads nothing, or is not known to tell that from exit.
        #[doc(hidden)]
        pub unsafe fn on_unload(_action: unsafe fn()) {}
    }
}

pub use bare::Bare;
#[doc(hidden)]
pub use lifeline::Lifeline;
#[cfg(not(rangeforge_watch_locks))]
pub use lock::Lock;
pub use message::{fatal, print};
pub use platform::{Features, MAX_PAGE_SIZE, Platform};
#[doc(hidden)]
pub use slot::{IDLE, Idle, ThreadSlot};
pub use sys::memory::Os;
#[doc(hidden)]
pub use sys::process::{env_flag, on_fork};
#[cfg(target_os = "linux")]
#[doc(hidden)]
pub use sys::{elf::Image, purge::times_given_back, stream::CStream};
#[cfg(rangeforge_watch_locks)]
pub use watched::Lock;
