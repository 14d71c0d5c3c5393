//! Frees from other libraries' thread destructors.
#![cfg(unix)]

use rangeforge_frontend::{MessagePassing, global_allocator};
use rangeforge_ranges::*;
use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ffi::c_void;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

static STATES_GIVEN_BACK: AtomicUsize = AtomicUsize::new(0);

/// Counts how often a thread's state goes back to the pool, which is what makes a call slow.
struct CountExits;

// SAFETY: it hands out its parent's spans unchanged.
unsafe impl Range for CountExits {
    const NAME: &str = "CountExits";
    const CONTRACT: Contract = Contract::FORWARDS;
    const NEW: Self = Self;
    type Shared = ();
    const NEW_SHARED: () = ();

    fn tidy(&mut self, _: &(), _: &mut impl Parent, occasion: Occasion) {
        STATES_GIVEN_BACK.fetch_add((occasion == Occasion::ThreadExit).into(), Relaxed);
    }
}

type Spans = chain![PalRange, PagemapRegister, BestFit, Commit, GlobalLock, SmallBuddy, CountExits];

global_allocator! { struct Counted: MessagePassing<Spans>; }

const LAYOUT: Layout = Layout::new::<[u8; 48]>();
const OBJECTS: usize = 5000;

struct Bequest {
    key: libc::pthread_key_t,
    rounds_to_wait: Cell<usize>,
    objects: Vec<usize>,
}

extern "C" fn free_in_some_round(word: *mut c_void) {
    // SAFETY: the word leads to a bequest that outlives the thread, whose objects are freed once.
    unsafe {
        let bequest = &*word.cast::<Bequest>();
        match bequest.rounds_to_wait.get().checked_sub(1) {
            Some(left) => {
                bequest.rounds_to_wait.set(left);
                libc::pthread_setspecific(bequest.key, word);
            }
            None => bequest.objects.iter().for_each(|&at| Counted.dealloc(at as *mut u8, LAYOUT)),
        }
    }
}

/// How often a thread gave a state back, when a destructor of that round freed many objects.
fn states_given_back(round: usize, has_allocated: bool) -> usize {
    // SAFETY: the layout is not empty.
    let alloc = || unsafe { Counted.alloc(LAYOUT) };
    let objects = (0..OBJECTS).map(|_| alloc() as usize).collect();
    let mut bequest = Bequest { key: 0, rounds_to_wait: Cell::new(round - 1), objects };
    // SAFETY: the key is writable. It is newer than the heap's, so its destructor runs later.
    assert_eq!(unsafe { libc::pthread_key_create(&mut bequest.key, Some(free_in_some_round)) }, 0);
    let (key, word) = (bequest.key, &raw const bequest as usize);
    STATES_GIVEN_BACK.store(0, Relaxed);
    // SAFETY: the object is freed once, and the bequest outlives the thread.
    let work = move || unsafe {
        if has_allocated {
            Counted.dealloc(alloc(), LAYOUT);
        }
        libc::pthread_setspecific(key, word as *const c_void);
    };
    thread::spawn(work).join().unwrap();
    STATES_GIVEN_BACK.load(Relaxed)
}

#[test]
fn destructors_free_through_one_state_and_strand_nothing() {
    assert_eq!(states_given_back(1, true), 1);
    // Only glibc tells that a thread of the last round has ended.
    let rounds = if cfg!(target_env = "gnu") && std::env::var_os("RANGEFORGE_EMULATOR").is_none() {
        4
    } else {
        2
    };
    for round in 1..=rounds {
        for has_allocated in [true, false] {
            let count = states_given_back(round, has_allocated);
            assert!(count < 20, "round {round}: {count} times");
            assert_eq!(Counted.report().in_use(), 0, "round {round}");
        }
    }
}
