//! Writing to a C program's `FILE`.

use crate::unix::process::{set_errno, uncancelled};
use core::ffi::c_void;
use core::fmt;
use core::ptr::NonNull;

/// An open stream of the C library. Writing may call `malloc`, and a failure sets `errno`.
pub struct CStream(*mut libc::FILE);

impl CStream {
    /// Gives `None` for null.
    ///
    /// # Safety
    ///
    /// Any other pointer must be a `FILE` that stays open while the result lives.
    pub unsafe fn new(stream: *mut c_void) -> Option<Self> {
        NonNull::new(stream).map(|stream| Self(stream.as_ptr().cast()))
    }

    /// The program's `stderr`, which it may have redirected.
    pub fn stderr() -> Self {
        unsafe extern "C" {
            static mut stderr: *mut libc::FILE;
        }
        // SAFETY: the C library reads the variable in the same way.
        Self(unsafe { stderr })
    }
}

impl fmt::Write for CStream {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        // SAFETY: the stream is open, and the pointer and length are those of a live string.
        let write = || unsafe { libc::fwrite(text.as_ptr().cast(), 1, text.len(), self.0) };
        let (written, errno) =
            uncancelled(|| (write(), std::io::Error::last_os_error().raw_os_error()));
        if written == text.len() {
            return Ok(());
        }
        set_errno(errno.unwrap_or(libc::EIO));
        Err(fmt::Error)
    }
}
