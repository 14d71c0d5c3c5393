//! `fork` while observers use other heaps.
#![cfg(unix)]

use rangeforge_frontend::{MessagePassing, global_allocator};
use rangeforge_ranges::*;
use std::alloc::{GlobalAlloc, Layout};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

type Plain = chain![PalRange, PagemapRegister, BestFit, Commit, GlobalLock, SmallBuddy];
type Watched<H> =
    chain![PalRange, PagemapRegister, BestFit, Commit, Observe<Uses<H>>, GlobalLock, SmallBuddy];

/// Takes another heap's lock while its own heap is locked.
struct Uses<H>(H);

trait Named: GlobalAlloc + Send + Sync + 'static {
    const HEAP: Self;
}

impl<H: Named> Observer for Uses<H> {
    const NEW: Self = Self(H::HEAP);

    fn observe(&self, _: Event) {
        take_locks(&self.0);
    }
}

fn take_locks(heap: &dyn GlobalAlloc) {
    let layout = Layout::from_size_align(MIB, 1).unwrap();
    // SAFETY: the size is not zero, and the block is freed once.
    unsafe {
        let block = heap.alloc(layout);
        assert!(!block.is_null());
        heap.dealloc(block, layout);
    }
}

/// Declares three heaps, of which `Outer`'s observer uses `Middle`, and `Middle`'s uses `Inner`.
macro_rules! nested_heaps {
    () => {
        global_allocator! { struct Outer: MessagePassing<Watched<Middle>>; }
        global_allocator! { struct Middle: MessagePassing<Watched<Inner>>; }
        global_allocator! { struct Inner: MessagePassing<Plain>; }

        impl Named for Middle {
            const HEAP: Self = Self;
        }

        impl Named for Inner {
            const HEAP: Self = Self;
        }
    };
}

fn fork_beside(heaps: [&(dyn GlobalAlloc + Sync); 3]) {
    heaps.iter().for_each(|heap| take_locks(*heap));
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        for heap in heaps {
            scope.spawn(|| {
                while !is_done.load(Relaxed) {
                    take_locks(heap);
                }
            });
        }
        let statuses: Vec<_> = (0..60).map(|_| status_of_child(heaps)).collect();
        is_done.store(true, Relaxed);
        assert!(statuses.iter().all(|status| *status == 0), "{statuses:?}");
    });
}

fn status_of_child(heaps: [&(dyn GlobalAlloc + Sync); 3]) -> i32 {
    let mut status = -1;
    // SAFETY: the child only uses the heaps and exits, and `status` is writable. The alarms end a
    // parent or a child that hangs.
    unsafe {
        libc::alarm(60);
        match libc::fork() {
            0 => {
                libc::alarm(30);
                heaps.iter().for_each(|heap| take_locks(*heap));
                libc::_exit(0)
            }
            child => libc::waitpid(child, &mut status, 0),
        };
        libc::alarm(0);
    }
    status
}

#[test]
fn fork_returns_whichever_heap_was_used_first() {
    {
        nested_heaps!();
        fork_beside([&Outer, &Middle, &Inner]);
    }
    {
        nested_heaps!();
        fork_beside([&Middle, &Inner, &Outer]);
    }
    nested_heaps!();
    fork_beside([&Inner, &Middle, &Outer]);
}
