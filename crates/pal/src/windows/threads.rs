//! Thread-local words from `TlsAlloc`, and thread exit from the loader's TLS callbacks.

use super::process::keeping_last_error;
use crate::ThreadExit;
use core::ffi::c_void;
use core::ptr;
use windows_sys::Win32::System::SystemServices::{DLL_PROCESS_DETACH, DLL_THREAD_DETACH};
use windows_sys::Win32::System::Threading::{
    TLS_OUT_OF_INDEXES, TlsAlloc, TlsFree, TlsGetValue, TlsSetValue,
};

pub(crate) type Key = u32;
pub(crate) type Destructor = extern "C" fn(*mut c_void);

/// How often hooks that arm each other are run, as with pthread keys.
const EXIT_ROUNDS: usize = 4;

/// Windows has no destructors and never clears a word: `on_event` runs the hooks.
pub(crate) fn create_key(_destructor: Destructor) -> Option<Key> {
    // SAFETY: `TlsAlloc` has no preconditions.
    Some(keeping_last_error(|| unsafe { TlsAlloc() })).filter(|key| *key != TLS_OUT_OF_INDEXES)
}

/// # Safety
///
/// The key must come from `create_key`, and not be used again.
pub(crate) unsafe fn delete_key(key: Key) {
    // SAFETY: the caller gives the key up.
    keeping_last_error(|| unsafe { TlsFree(key) });
}

/// # Safety
///
/// The key must come from `create_key`, and not be deleted.
#[inline]
pub(crate) unsafe fn get(key: Key) -> *mut c_void {
    // SAFETY: the caller vouches for the key. The call clears the last error even on success.
    keeping_last_error(|| unsafe { TlsGetValue(key) })
}

/// # Safety
///
/// The key must come from `create_key`, and not be deleted.
pub(crate) unsafe fn set(key: Key, word: *mut c_void) -> bool {
    // SAFETY: the caller vouches for the key, and the system only stores the word.
    keeping_last_error(|| unsafe { TlsSetValue(key, word) != 0 })
}

/// A key points at no code here, so the library is free to go.
pub(crate) fn stay_loaded() {}

/// Keeps the linker from dropping the callback, or the directory that lists it.
pub(crate) fn watch_exits() {
    unsafe extern "C" {
        static _tls_used: u8;
    }
    // The loader calls these in the order of their sections' names, so this one follows the
    // thread-local destructors of Rust (`XLB`) and C++ (`XLD`), which free memory.
    #[used]
    #[unsafe(link_section = ".CRT$XLY")]
    static CALLBACK: extern "system" fn(*mut c_void, u32, *mut c_void) = on_event;

    // SAFETY: both are statics that nobody writes to.
    unsafe {
        (&raw const _tls_used).read_volatile();
        (&raw const CALLBACK).read_volatile();
    }
}

extern "system" fn on_event(_module: *mut c_void, event: u32, _reserved: *mut c_void) {
    match event {
        DLL_THREAD_DETACH => {
            for _ in 0..EXIT_ROUNDS {
                ThreadExit::all().for_each(run_if_armed);
            }
        }
        // No hook runs now: the other threads may have been killed while they held locks.
        DLL_PROCESS_DETACH => ThreadExit::withdraw_all(),
        _ => {}
    }
}

fn run_if_armed(hook: &ThreadExit) {
    let Some(key) = hook.key.get() else { return };
    // SAFETY: keys are deleted only in another event, and the loader reports one at a time.
    let word = unsafe { get(key) };
    // SAFETY: as above.
    if !word.is_null() && unsafe { set(key, ptr::null_mut()) } {
        ThreadExit::on_word_cleared(word);
    }
}
