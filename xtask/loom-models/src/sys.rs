//! The system beneath the lock and the pool.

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
