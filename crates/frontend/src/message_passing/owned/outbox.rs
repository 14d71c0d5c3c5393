//! Other threads' objects, gathered on their way home.
//!
//! Objects of one slab are linked into a run, which its owner takes back in one step. A *message*
//! is a run's last object: its link leads to the next message, and its second eight bytes describe
//! the run.

use super::local::Public;
use super::slab::{Run, link, next};
use core::ptr::NonNull;

const RUNS: usize = u64::BITS as usize;
const BATCHES: usize = 8;

/// Where a run starts, relative to its last object, and how long it is.
#[derive(Clone, Copy)]
#[repr(C)]
struct Note {
    first: i32,
    count: u32,
}

const NOTE_OFFSET: usize = 8;

/// What an object's pagemap entry says of its slab.
#[derive(Clone, Copy)]
pub(super) struct Home {
    pub record: usize,
    pub owner: usize,
    pub class: u8,
}

impl Home {
    /// An owner allocates a class from one slab at a time, so objects that are freed in about that
    /// order never compete for a place.
    #[inline(always)]
    fn place(self) -> usize {
        (hash(self.owner, RUNS) + usize::from(self.class)) % RUNS
    }
}

/// A number below `bound`, which is a power of two.
#[inline(always)]
fn hash(owner: usize, bound: usize) -> usize {
    owner.wrapping_mul(0x9e37_79b9_7f4a_7c15_u64 as usize) >> (usize::BITS - bound.ilog2())
}

#[derive(Clone, Copy)]
struct OpenRun {
    /// The slab's record, or zero if the place is vacant.
    record: usize,
    owner: usize,
    first: NonNull<u8>,
    /// The low half of the last object's address, which a slab's size makes enough.
    last: u32,
    count: u32,
}

impl OpenRun {
    const VACANT: Self =
        Self { record: 0, owner: 0, first: NonNull::dangling(), last: 0, count: 0 };

    fn run(&self) -> Run {
        let distance = self.last.wrapping_sub(self.first.addr().get() as u32) as i32;
        // SAFETY: both objects lie in one slab.
        let last = unsafe { self.first.offset(distance as isize) };
        Run { first: self.first, last, count: self.count }
    }
}

/// Messages for one owner.
#[derive(Clone, Copy)]
struct Batch {
    owner: usize,
    first: NonNull<u8>,
    last: NonNull<u8>,
}

/// Every object passed in must be the caller's to free, and its owner a `Local` of this heap.
pub(super) struct Outbox {
    runs: [OpenRun; RUNS],
    batches: [Option<Batch>; BATCHES],
    /// A bit for each place in `runs` that is taken.
    open: u64,
    bytes: usize,
}

impl Outbox {
    pub const EMPTY: Self =
        Self { runs: [OpenRun::VACANT; RUNS], batches: [None; BATCHES], open: 0, bytes: 0 };

    /// The bytes that are waiting.
    #[inline(always)]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Keeps an object if its slab has a run already, and says whether it did.
    #[inline(always)]
    pub unsafe fn extend(&mut self, object: NonNull<u8>, size: usize, home: Home) -> bool {
        let run = &mut self.runs[home.place()];
        if run.record == home.record {
            // SAFETY: the object is the caller's.
            unsafe { link(object, core::mem::replace(&mut run.first, object).as_ptr()) };
            run.count += 1;
            self.bytes += size;
        }
        run.record == home.record
    }

    /// Keeps an object.
    #[inline]
    pub unsafe fn add(&mut self, object: NonNull<u8>, size: usize, home: Home) {
        let Home { record, owner, .. } = home;
        // SAFETY: the object is the caller's.
        unsafe {
            if self.extend(object, size, home) {
                return;
            }
        }
        self.close(home.place());
        let last = object.addr().get() as u32;
        self.runs[home.place()] = OpenRun { record, owner, first: object, last, count: 1 };
        self.open |= 1 << home.place();
        self.bytes += size;
    }

    /// Sends everything.
    #[inline(never)]
    pub fn post(&mut self) {
        if core::mem::take(&mut self.bytes) == 0 {
            return;
        }
        while self.open != 0 {
            self.close(self.open.trailing_zeros() as usize);
        }
        for batch in self.batches.iter_mut().filter_map(Option::take) {
            // SAFETY: `address` made the batch.
            unsafe { batch.post() };
        }
    }

    #[inline(always)]
    fn close(&mut self, place: usize) {
        if core::mem::take(&mut self.runs[place].record) != 0 {
            self.open &= !(1 << place);
            // SAFETY: `add` was given these objects.
            unsafe { self.address(self.runs[place].run(), self.runs[place].owner) };
        }
    }

    /// Makes a run a message in its owner's batch.
    #[inline(never)]
    unsafe fn address(&mut self, run: Run, owner: usize) {
        let place = &mut self.batches[hash(owner, BATCHES)];
        // SAFETY: the run is the caller's, and a displaced batch is the outbox's.
        unsafe {
            match place {
                Some(batch) if batch.owner == owner => {
                    write_message(run, batch.first.as_ptr());
                    batch.first = run.last;
                }
                _ => {
                    if let Some(displaced) = place.replace(Batch::of(run, owner)) {
                        displaced.post();
                    }
                }
            }
        }
    }
}

impl Batch {
    unsafe fn of(run: Run, owner: usize) -> Self {
        // SAFETY: the run is the caller's.
        unsafe { write_message(run, core::ptr::null_mut()) };
        Self { owner, first: run.last, last: run.last }
    }

    unsafe fn post(self) {
        // SAFETY: owners live as long as the heap, and the last message is ours until it is posted.
        unsafe { Public::of(self.owner).inbox.post(self.first, |head| link(self.last, head)) };
    }
}

/// Sends one object, small or large, at once.
///
/// # Safety
///
/// The object must be the caller's to free, and `owner` what its pagemap entry says.
pub(super) unsafe fn send(object: NonNull<u8>, owner: usize) {
    // SAFETY: the caller's promise is the same.
    unsafe { Batch::of(Run::of(object), owner).post() }
}

#[inline(always)]
unsafe fn write_message(run: Run, next: *mut u8) {
    // SAFETY: the run's objects are the caller's, lie in one slab, and have 16 aligned bytes.
    unsafe {
        link(run.last, next);
        let first = run.first.addr().get().wrapping_sub(run.last.addr().get()) as i32;
        run.last.add(NOTE_OFFSET).cast().write(Note { first, count: run.count });
    }
}

/// The run that a message stands for, and the next message.
///
/// # Safety
///
/// The message must have come from the caller's inbox.
#[inline(always)]
pub(super) unsafe fn read_message(message: NonNull<u8>) -> (Run, *mut u8) {
    // SAFETY: `write_message` wrote both parts, and the run's first object lies in the same slab.
    unsafe {
        let Note { first, count } = message.add(NOTE_OFFSET).cast().read();
        (Run { first: message.offset(first as isize), last: message, count }, next(message))
    }
}
