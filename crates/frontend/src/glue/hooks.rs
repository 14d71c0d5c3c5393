//! The list of global heaps in use, and what they do when a thread exits, the process forks or
//! their library is unloaded.
//!
//! All heaps share one set of fork handlers. An observer may use other heaps while its own is locked,
//! so no order of taking their locks is always right. Instead `fork` first waits at a gate until no
//! thread is inside a chain that calls the program. After that, any order will do.

use core::cell::UnsafeCell;
use core::ffi::c_void;
use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr};
use rangeforge_pal::{Gate, Lock, ThreadExit};

/// A global heap as seen through one slot. A heap with two slots gets each call twice.
pub(super) trait Member: Sync {
    /// Whether this thread is inside the heap's chain, and that may call the program.
    fn is_in_observed_chain(&self) -> bool;
    unsafe fn thread_exits(&self);
    unsafe fn hold_locks(&self);
    unsafe fn release_locks(&self, in_child: bool);
    /// Called in a forked child, once all heaps' locks are released.
    unsafe fn resume_in_child(&self);
    /// Called when the library is unloaded. All heaps still work.
    unsafe fn wind_down(&self);
    /// Called once all heaps have wound down.
    unsafe fn unmap(&self);
}

/// One slot's entry in the list.
///
/// It learns its member when it is first used. A static that named it would have every preset
/// compiled into each program's build, whether the program uses it or not.
pub struct Hooks {
    pub(super) thread_exit: ThreadExit,
    is_listed: AtomicBool,
    member: UnsafeCell<Option<&'static dyn Member>>,
    older: AtomicPtr<Hooks>,
}

// SAFETY: `member` is written once, under `LISTING` and before the entry is published.
unsafe impl Sync for Hooks {}

static NEWEST: AtomicPtr<Hooks> = AtomicPtr::new(ptr::null_mut());
/// Guards additions to the list. Its value says whether the members' locks are held for a `fork`.
static LISTING: Lock<bool> = Lock::new(false);
static OBSERVED_CHAINS: Gate<16> = Gate::new();
static IS_FORK_HOOKED: AtomicBool = AtomicBool::new(false);

impl Hooks {
    /// An entry that is not listed.
    pub const NEW: Self = Self {
        thread_exit: ThreadExit::new(Self::on_thread_exit),
        is_listed: AtomicBool::new(false),
        member: UnsafeCell::new(None),
        older: AtomicPtr::new(ptr::null_mut()),
    };

    /// Lists the entry unless it is listed, and returns whether it did.
    pub(super) fn list(&'static self, member: &'static dyn Member) -> bool {
        !self.is_listed.load(Acquire)
            && LISTING.with(|is_forking| {
                if self.is_listed.load(Relaxed) {
                    return false;
                }
                // SAFETY: nobody reads it before it is published below.
                unsafe { self.member.get().write(Some(member)) };
                if *is_forking {
                    // SAFETY: a fork handler is the heap's first user, so this thread is forking.
                    unsafe { member.hold_locks() };
                }
                self.older.store(NEWEST.load(Relaxed), Relaxed);
                NEWEST.store(ptr::from_ref(self).cast_mut(), Release);
                self.is_listed.store(true, Release);
                true
            })
    }

    extern "C" fn on_thread_exit(hook: *mut c_void) {
        let entry = entries().find(|entry| ptr::addr_eq(&entry.thread_exit, hook));
        if let Some(member) = entry.and_then(Self::member) {
            // SAFETY: the system calls this between the exiting thread's calls to the heap.
            unsafe { member.thread_exits() };
        }
    }

    fn member(&self) -> Option<&'static dyn Member> {
        // SAFETY: it is called on listed entries alone, which no longer change.
        unsafe { *self.member.get() }
    }
}

fn entries() -> impl Iterator<Item = &'static Hooks> {
    // SAFETY: the list holds only `&'static Hooks`.
    let follow = |link: &AtomicPtr<Hooks>| unsafe { link.load(Acquire).as_ref() };
    core::iter::successors(follow(&NEWEST), move |entry| follow(&entry.older))
}

/// The newest first: a heap whose platform borrows from another is thus locked before that one.
fn members() -> impl Iterator<Item = &'static dyn Member> {
    entries().filter_map(Hooks::member)
}

/// Runs a chain that may call the program, and keeps `fork` waiting meanwhile.
#[inline(always)]
pub(super) fn in_observed_chain<R>(action: impl FnOnce() -> R) -> R {
    OBSERVED_CHAINS.pass(|| members().any(Member::is_in_observed_chain), action)
}

#[inline(always)]
pub(super) fn is_fork_hooked() -> bool {
    IS_FORK_HOOKED.load(Relaxed)
}

/// Has all listed heaps' locks held across every later `fork`.
pub(super) fn hook_fork() {
    // Set first, for the C library may call `malloc` from here.
    if !is_fork_hooked() && !IS_FORK_HOOKED.swap(true, Relaxed) {
        IS_FORK_HOOKED.store(rangeforge_pal::on_fork(before_fork, in_parent, in_child), Relaxed);
    }
}

/// Has all listed heaps return their memory if their library is unloaded.
pub(super) fn hook_unload() {
    unsafe fn unload() {
        // SAFETY: no other thread runs this library's code, or ever will.
        unsafe {
            members().for_each(|member| member.wind_down());
            members().for_each(|member| member.unmap());
        }
    }
    // SAFETY: `unload` counts on no more than it may.
    unsafe { rangeforge_pal::on_unload(unload) };
}

extern "C" fn before_fork() {
    let own_passes = members().filter(|member| member.is_in_observed_chain()).count();
    OBSERVED_CHAINS.close(own_passes as u32);
    LISTING.hold();
    LISTING.with(|is_forking| *is_forking = true);
    // SAFETY: this thread is the only one that forks, for it holds `LISTING`.
    members().for_each(|member| unsafe { member.hold_locks() });
}

/// # Safety
///
/// This thread, or the one that it is a copy of, must have called `before_fork`.
unsafe fn after_fork(in_child: bool) {
    // SAFETY: `before_fork` took all of these, but for newer members' locks, which `list` took.
    unsafe {
        members().for_each(|member| member.release_locks(in_child));
        LISTING.with(|is_forking| *is_forking = false);
        LISTING.release();
        OBSERVED_CHAINS.open();
    }
}

extern "C" fn in_parent() {
    // SAFETY: the C library has called `before_fork` on this thread.
    unsafe { after_fork(false) };
}

extern "C" fn in_child() {
    // SAFETY: the C library has called `before_fork` on the thread that this is a copy of, and the
    // child has no other thread yet.
    unsafe {
        after_fork(true);
        members().for_each(|member| member.resume_in_child());
    }
}
