//! Finding out which memory deserves huge pages, and gathering small pages into them.

use super::kernel::{address, advise, call, fails_with};
use core::ffi::c_int;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

/// Linux 6.1 and later; older kernels refuse it.
const MADV_COLLAPSE: c_int = 25;

const UNREAD: u8 = 0;
const ALLOWED: u8 = 1;
const FORBIDDEN: u8 = 2;
static SETTING: AtomicU8 = AtomicU8::new(UNREAD);

/// # Safety
///
/// The pages must be the caller's.
pub(super) unsafe fn gather(start: NonNull<u8>, size: usize) -> bool {
    // SAFETY: the caller owns the pages, and none of the advice changes contents.
    are_allowed()
        && unsafe {
            advise(start, size, libc::MADV_HUGEPAGE);
            let gathered = advise(start, size, MADV_COLLAPSE);
            advise(start, size, libc::MADV_NOHUGEPAGE);
            gathered
        }
}

/// `MADV_COLLAPSE` overrides the administrator's `never`, so we look for ourselves.
fn are_allowed() -> bool {
    SETTING.load(Relaxed) == ALLOWED
}

/// A program may forbid itself to open files at any time. So the setting is read before `main`, or
/// at the first reservation if that comes sooner.
pub(super) extern "C" fn read_setting_once() {
    #[used]
    #[unsafe(link_section = ".init_array")]
    static AT_LOAD: extern "C" fn() = read_setting_once;

    if SETTING.load(Relaxed) == UNREAD {
        let mut text = [0u8; 64];
        let allowed = read_setting(&mut text).is_some_and(|length| length > 0)
            && !text.windows(7).any(|word| word == b"[never]");
        SETTING.store(if allowed { ALLOWED } else { FORBIDDEN }, Relaxed);
    }
}

fn read_setting(text: &mut [u8; 64]) -> Option<usize> {
    let path = c"/sys/kernel/mm/transparent_hugepage/enabled".as_ptr().expose_provenance();
    let (size, flags) = (text.len(), libc::O_RDONLY | libc::O_CLOEXEC);
    // SAFETY: the path ends in a nul, the read stays within `text`, and the descriptor is our own.
    unsafe {
        let file = call(libc::SYS_openat, [libc::AT_FDCWD as usize, path, flags as usize])?;
        let length = call(libc::SYS_read, [file, address(text), size]);
        call(libc::SYS_close, [file]);
        length
    }
}

/// Whether any of a few words of a page is not zero.
///
/// Asking the kernel what is resident would need `mincore`, which sandboxes forbid, and reading the
/// page here would crash if the program has protected it. So a futex call compares each word with zero.
pub(super) fn looks_written(page: NonNull<u8>) -> bool {
    /// The first word, which programs touch to fault a page in, and some at odd distances.
    const OFFSETS: [usize; 4] = [0, 1096, 2064, 3352];
    let operation = (libc::FUTEX_CMP_REQUEUE | libc::FUTEX_PRIVATE_FLAG) as usize;
    OFFSETS.into_iter().map(|offset| address(page) + offset).any(|word| {
        // SAFETY: asked to wake and to move no waiters, the call only reads the word, if it can.
        unsafe { fails_with(libc::EAGAIN, libc::SYS_futex, [word, operation, 0, 0, word, 0]) }
    })
}
