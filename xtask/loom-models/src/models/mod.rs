//! The models, one file for each source file.
//!
//! These hand-overs have none of their own, for both sides hold one lock, which `lock` models:
//!
//! - A slab goes to a sweep and comes back under its shard's bins, as does every free meanwhile.
//! - An empty slab leaves the bins under their lock, and is then one thread's alone.
//! - A piece of `Decay`'s warm memory is cut off and returned under the `GlobalLock`.
//! - A block of `WarmBlocks` is put on its shelf and taken off under the shelf's lock.
//! - A shard's state of the chain passes between threads under its supply's lock.

mod batch;
mod classes;
mod gate;
mod inbox;
mod lock;
mod number_set;
mod pool;
mod roster;
mod seat_table;
mod shard_list;
mod tagged_stack;
mod tenancy;

use loom::cell::UnsafeCell;
use std::rc::Rc;

/// Memory that is not atomic: loom fails a model in which two uses of it are not ordered.
#[derive(Default)]
struct Plain(UnsafeCell<u32>);

impl Plain {
    /// Adds one, and returns the sum.
    fn bump(&self) -> u32 {
        // SAFETY: loom lends the cell to one thread at a time, or panics.
        self.0.with_mut(|count| unsafe {
            *count += 1;
            *count
        })
    }
}

/// Runs each of `threads` on `shared`, the first on this thread, and waits for them all.
fn race<T: 'static>(shared: T, threads: &[fn(&T)]) -> Rc<T> {
    // Unlike loom's `Arc`, this orders nothing. Loom's threads are coroutines, so it is enough.
    let shared = Rc::new(shared);
    let spawn = |&thread: &fn(&T)| {
        let shared = shared.clone();
        loom::thread::spawn(move || thread(&shared))
    };
    let others: Vec<_> = threads[1..].iter().map(spawn).collect();
    threads[0](&shared);
    others.into_iter().for_each(|other| other.join().unwrap());
    shared
}
