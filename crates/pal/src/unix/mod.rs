//! Linux and macOS.

cfg_if::cfg_if! {
    if #[cfg(target_os = "linux")] {
        mod linux;
        use linux::kernel;
        pub(crate) use linux::{elf, memory, purge, stream, wait};
    } else {
        mod macos;
        use macos::kernel;
        pub(crate) use macos::{memory, wait};
    }
}

mod calls;
pub(crate) mod process;
pub(crate) mod threads;
#[cfg(all(target_os = "linux", target_env = "gnu", not(target_feature = "crt-static")))]
pub(crate) mod unloading;
