//! Fork handlers that use a heap with the `Cached` policy while it is locked for the fork.
#![cfg(unix)]

use rangeforge_frontend::{Cached, MessagePassing, global_allocator};
use rangeforge_pagemap::RadixMap;
use rangeforge_ranges::*;
use std::alloc::{GlobalAlloc, Layout};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

type Spans = chain![PalRange, PagemapRegister, BestFit, Commit, Decay, GlobalLock, SmallBuddy];

global_allocator! { struct Busy: MessagePassing<Spans, Cached, RadixMap<{ 4 * KIB }>>; }
global_allocator! {
    /// A handler is its first user, so its locks come to be in the middle of a fork.
    struct Late: MessagePassing<Spans, Cached, RadixMap<{ 4 * KIB }>>;
}

static HANDLED: AtomicUsize = AtomicUsize::new(0);

/// Takes more objects than a cache and a batch hold, so that every lock is needed.
fn use_slow_paths(heap: &dyn GlobalAlloc) {
    for (size, count) in [(24, 700), (900, 300), (200 * KIB, 8)] {
        let layout = Layout::from_size_align(size, 8).unwrap();
        // SAFETY: each object has room for its number, and is freed once with its layout.
        unsafe {
            let objects: Vec<_> = (0..count).map(|_| heap.alloc(layout).cast::<usize>()).collect();
            assert!(objects.iter().all(|object| !object.is_null()));
            objects.iter().enumerate().for_each(|(number, object)| object.write(number));
            for (number, object) in objects.into_iter().enumerate() {
                assert_eq!(object.read(), number);
                heap.dealloc(object.cast(), layout);
            }
        }
    }
}

fn use_both_heaps() {
    use_slow_paths(&Busy);
    use_slow_paths(&Late);
    Busy.trim();
    assert_eq!(Late.report().in_use(), 0);
}

extern "C" fn handler() {
    // SAFETY: it takes no pointer. The alarm ends a parent or a child that hangs.
    unsafe { libc::alarm(60) };
    use_both_heaps();
    HANDLED.fetch_add(1, Relaxed);
}

fn status_of_child() -> i32 {
    let (before, mut status) = (HANDLED.load(Relaxed), -1);
    // SAFETY: the child only uses the heaps and exits, and `status` is writable.
    unsafe {
        match libc::fork() {
            0 => {
                let works = std::panic::catch_unwind(use_both_heaps).is_ok();
                libc::_exit(i32::from(!works || HANDLED.load(Relaxed) != before + 2))
            }
            child => libc::waitpid(child, &mut status, 0),
        };
    }
    status
}

#[test]
fn handlers_allocate_and_trim_beside_busy_threads() {
    const FORKS: usize = 40;
    // Handlers that are registered before the heaps' own run with the heaps locked.
    // SAFETY: the handler is a function of this program, and takes no arguments.
    assert_eq!(unsafe { libc::pthread_atfork(Some(handler), Some(handler), Some(handler)) }, 0);
    use_slow_paths(&Busy);
    let is_done = AtomicBool::new(false);
    let statuses: Vec<_> = thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                while !is_done.load(Relaxed) {
                    use_slow_paths(&Busy);
                }
            });
        }
        // Each fork is the first thing that its thread does, so a handler must get the thread's state.
        let statuses = (0..FORKS).map(|_| thread::spawn(status_of_child).join().ok()).collect();
        is_done.store(true, Relaxed);
        statuses
    });
    assert_eq!(statuses, [Some(0); FORKS]);
    assert_eq!(HANDLED.load(Relaxed), 2 * FORKS);
    // A lock that a fork had left held would stop this thread.
    use_both_heaps();
}
