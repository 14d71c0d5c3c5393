use super::{Plain, race};
use crate::lock::Lock;
use std::cell::Cell;

fn new_lock() -> Lock<Plain> {
    let lock = Lock::new(Plain::default());
    // Shows loom both of its words.
    lock.hold();
    // SAFETY: this thread has just called `hold`.
    unsafe { lock.release() };
    lock
}

fn count(lock: &Lock<Plain>) {
    lock.with(|plain| {
        plain.bump();
    });
}

fn three_threads_exclude_each_other_and_all_wake() {
    let lock = race(new_lock(), &[count, count, count]);
    assert_eq!(lock.with(|plain| plain.bump()), 4);
}

fn a_forking_thread_is_the_only_one_admitted() {
    fn fork(lock: &Lock<Plain>) {
        lock.hold();
        let first = lock.with(|plain| plain.bump());
        assert_eq!(lock.with(|plain| plain.bump()), first + 1);
        // SAFETY: this thread called `hold`, and has left `with`.
        unsafe { lock.release() };
        count(lock);
    }
    let lock = race(new_lock(), &[fork, count]);
    assert_eq!(lock.with(|plain| plain.bump()), 5);
}

fn a_try_either_has_the_lock_alone_or_does_nothing() {
    fn try_count((lock, successes): &(Lock<Plain>, Cell<u32>)) {
        let has_counted = lock.try_with(|plain| plain.bump()).is_some();
        successes.set(successes.get() + u32::from(has_counted));
    }
    let shared =
        race((new_lock(), Cell::new(0)), &[|shared| count(&shared.0), try_count, try_count]);
    assert_eq!(shared.0.try_with(|plain| plain.bump()), Some(shared.1.get() + 2));
}

fn only_the_forking_thread_gets_in_by_a_try_and_not_twice_over() {
    fn fork(lock: &Lock<Plain>) {
        lock.hold();
        let nested = |plain: &mut Plain| (plain.bump(), lock.try_with(|_| ()));
        let (first, inner) = lock.try_with(nested).unwrap();
        assert_eq!((inner, lock.try_with(|plain| plain.bump())), (None, Some(first + 1)));
        // SAFETY: this thread called `hold`, and has left `try_with`.
        unsafe { lock.release() };
    }
    race(new_lock(), &[fork, |lock| _ = lock.try_with(|plain| plain.bump())]);
}

#[test]
fn the_lock_is_right_and_needs_its_orderings() {
    crate::weaken::check(
        "lock.rs",
        &[
            a_forking_thread_is_the_only_one_admitted,
            three_threads_exclude_each_other_and_all_wake,
            a_try_either_has_the_lock_alone_or_does_nothing,
            only_the_forking_thread_gets_in_by_a_try_and_not_twice_over,
        ],
        &[],
    );
}
