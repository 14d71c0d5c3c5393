//! A `SharedHeap` on the real system, whose slow system calls a test can hold up.

use rangeforge_frontend::{Frontend, Report, SharedHeap};
use rangeforge_pal::{Features, Os, Platform};
use rangeforge_ranges::KIB;
use rangeforge_testkit::Action;
use std::alloc::{GlobalAlloc, Layout};
use std::cell::RefCell;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

type Hook = Box<dyn FnMut(Action, Range<usize>)>;

thread_local! {
    static HOOK: RefCell<Option<Hook>> = const { RefCell::new(None) };
}

fn call_hook(action: Action, start: NonNull<u8>, size: usize) {
    let pages = start.addr().get()..start.addr().get() + size;
    HOOK.with_borrow_mut(|hook| hook.as_mut().map(|hook| hook(action, pages)));
}

/// Runs `action`, and holds up each purge or release of it that `is_chosen` until another thread has
/// done `work` once more. Returns the bytes of those calls.
///
/// Panics if that thread has had to wait for one of them.
pub fn work_during_calls(
    is_chosen: impl Fn(Action, Range<usize>) -> bool + 'static,
    mut work: impl FnMut() + Send,
    action: impl FnOnce(),
) -> usize {
    /// It only ends a failing run.
    const PATIENCE: Duration = Duration::from_secs(20);
    let ((ask, requests), (answer, answers)) = (mpsc::channel(), mpsc::channel());
    let (tell, calls) = mpsc::channel();
    thread::scope(|scope| {
        scope.spawn(move || {
            // The first round is not asked for. It gets the thread its state in the heap.
            for () in std::iter::once(()).chain(requests) {
                work();
                _ = answer.send(());
            }
        });
        let mut is_answering = answers.recv().is_ok();
        HOOK.set(Some(Box::new(move |action, pages| {
            if is_chosen(action, pages.clone()) {
                is_answering =
                    is_answering && ask.send(()).is_ok() && answers.recv_timeout(PATIENCE).is_ok();
                _ = tell.send((pages.len(), is_answering));
            }
        })));
        action();
        HOOK.set(None);
    });
    let calls: Vec<_> = calls.iter().collect();
    let stalled = calls.iter().position(|(_, was_answered)| !was_answered);
    assert_eq!(stalled, None, "a thread waited for one of {} calls", calls.len());
    calls.iter().map(|(bytes, _)| bytes).sum()
}

/// The system, except that each purge and release first calls its thread's `HOOK`.
struct Interrupted;

// SAFETY: each call goes on to the system as it is.
unsafe impl Platform for Interrupted {
    const FEATURES: Features = Features::RESERVE.union(Features::LAZY_COMMIT);
    const NEW: Self = Self;

    fn page_size(&self) -> usize {
        Os.page_size()
    }

    fn reserve(&self, size: usize, align: usize) -> Option<NonNull<u8>> {
        Os.reserve(size, align)
    }

    fn reserve_sparse(&self, size: usize, align: usize) -> Option<NonNull<u8>> {
        Os.reserve_sparse(size, align)
    }

    unsafe fn release(&self, start: NonNull<u8>, size: usize) {
        call_hook(Action::Release, start, size);
        // SAFETY: the caller's promise is the same.
        unsafe { Os.release(start, size) }
    }

    unsafe fn commit(&self, start: NonNull<u8>, size: usize) -> bool {
        // SAFETY: the caller's promise is the same.
        unsafe { Os.commit(start, size) }
    }

    unsafe fn guard(&self, start: NonNull<u8>, size: usize) -> bool {
        // SAFETY: the caller's promise is the same.
        unsafe { Os.guard(start, size) }
    }

    unsafe fn decommit(&self, start: NonNull<u8>, size: usize) -> bool {
        // SAFETY: a purge asks no more of its caller than a decommit.
        unsafe { self.purge(start, size) }
    }

    unsafe fn purge(&self, start: NonNull<u8>, size: usize) -> bool {
        call_hook(Action::Purge, start, size);
        // SAFETY: the caller's promise is the same.
        unsafe { Os.purge(start, size) }
    }
}

/// Hides the frontend's type, so that each test is compiled once for all heaps.
trait AnyHeap: GlobalAlloc + Sync {
    fn trim(&self);
    fn report(&self) -> Report;
}

impl<F: Frontend> AnyHeap for SharedHeap<F> {
    fn trim(&self) {
        self.trim();
    }

    fn report(&self) -> Report {
        self.report()
    }
}

pub struct Shared(Box<dyn AnyHeap>);

impl Shared {
    pub fn new<F: Frontend>() -> Self {
        Self(Box::new(SharedHeap::<F::On<Interrupted>>::new()))
    }

    pub fn trim(&self) {
        self.0.trim();
    }

    pub fn report(&self) -> Report {
        self.0.report()
    }

    /// Blocks of `total` bytes in all, whose starts have been written.
    pub fn build(&self, total: usize, size: usize) -> Vec<Block<'_>> {
        let layout = Layout::from_size_align(size, 8).unwrap();
        let block = |_| {
            // SAFETY: no test asks for zero bytes.
            let start = NonNull::new(unsafe { self.0.alloc(layout) }).expect("memory");
            // SAFETY: the block has that size, and is nobody else's.
            unsafe { start.write_bytes(1, size.min(KIB)) };
            Block { heap: &*self.0, start, layout }
        };
        (0..total / size).map(block).collect()
    }
}

pub struct Block<'a> {
    heap: &'a dyn AnyHeap,
    start: NonNull<u8>,
    layout: Layout,
}

impl Block<'_> {
    pub fn address(&self) -> usize {
        self.start.addr().get()
    }
}

// SAFETY: a block owns its bytes, and a shared heap takes them back on any thread.
unsafe impl Send for Block<'_> {}

impl Drop for Block<'_> {
    fn drop(&mut self) {
        // SAFETY: the block came from this heap with this layout.
        unsafe { self.heap.dealloc(self.start.as_ptr(), self.layout) };
    }
}
