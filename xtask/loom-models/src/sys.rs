//! The system beneath the modelled files.

use std::ptr::NonNull;

pub const MAX_PAGE_SIZE: usize = 4096;

/// A futex. A waiter that nobody wakes shows as a deadlock.
pub mod wait {
    use crate::atomic::{AtomicU32, Ordering};
    use loom::sync::{Condvar, Mutex};

    pub const SPINS: u32 = 1;

    /// The sleepers on each word, by its address.
    type Queues = std::collections::BTreeMap<usize, std::sync::Arc<Condvar>>;

    loom::lazy_static! {
        static ref KERNEL: Mutex<Queues> = Mutex::new(Queues::new());
    }

    loom::thread_local!(static IDENTITY: Box<u8> = Box::new(0));

    pub fn sleep_while(word: &AtomicU32, value: u32) {
        let mut inside = KERNEL.lock().unwrap();
        if word.load(Ordering::Relaxed) == value {
            let queue = inside.entry(std::ptr::from_ref(word).addr()).or_default().clone();
            drop(queue.wait(inside));
        }
    }

    pub fn wake_one(word: &AtomicU32) {
        let queue = KERNEL.lock().unwrap().get(&std::ptr::from_ref(word).addr()).cloned();
        queue.inspect(|queue| queue.notify_one());
    }

    pub fn thread_id() -> usize {
        IDENTITY.with(|byte| (&raw const **byte).addr())
    }
}

/// A robust mutex, which the model of a thread cuts itself as its last act.
pub struct Lifeline(crate::atomic::AtomicU32);

impl Lifeline {
    pub const LOOSE: Self = Self(crate::atomic::AtomicU32::new(0));

    pub fn cut(&self) {
        self.0.store(1, crate::atomic::Ordering::Release);
    }

    pub fn is_cut(&self) -> bool {
        self.0.load(crate::atomic::Ordering::Acquire) == 1
    }

    pub unsafe fn reset(&self) {
        self.0.store(0, crate::atomic::Ordering::Relaxed);
    }
}

/// A platform's memory. Loom sees each reservation as one cell, which `commit` writes.
#[derive(Default)]
pub struct Memory(std::cell::RefCell<Vec<(Vec<u64>, loom::cell::Cell<()>)>>);

impl Memory {
    pub fn reservations(&self) -> usize {
        self.0.borrow().len()
    }

    /// Fails the model unless the commit of the place's reservation happened before.
    pub fn read<T>(&self, place: *const T) {
        self.0.borrow()[self.index_of(place)].1.get();
    }

    fn index_of<T>(&self, place: *const T) -> usize {
        self.0
            .borrow()
            .iter()
            .position(|(words, _)| words.as_ptr_range().contains(&place.cast()))
            .unwrap()
    }
}

pub struct Features;

impl Features {
    pub const RESERVE: Self = Self;

    pub fn contains(self, _: Self) -> bool {
        true
    }
}

/// As much of the real trait as the modelled files use.
pub trait Platform {
    const FEATURES: Features = Features;

    fn page_size(&self) -> usize {
        4096
    }
    fn reserve(&self, size: usize, align: usize) -> Option<NonNull<u8>>;
    unsafe fn commit(&self, start: NonNull<u8>, size: usize) -> bool;
    unsafe fn release(&self, start: NonNull<u8>, size: usize);
}

impl Platform for Memory {
    fn reserve(&self, size: usize, _align: usize) -> Option<NonNull<u8>> {
        let mut words = vec![0; size / size_of::<u64>()];
        let start = NonNull::new(words.as_mut_ptr().cast());
        self.0.borrow_mut().push((words, loom::cell::Cell::new(())));
        start
    }

    unsafe fn commit(&self, start: NonNull<u8>, _size: usize) -> bool {
        self.0.borrow()[self.index_of(start.as_ptr())].1.set(());
        true
    }

    unsafe fn release(&self, start: NonNull<u8>, _size: usize) {
        let index = self.index_of(start.as_ptr());
        self.0.borrow_mut().remove(index);
    }
}
