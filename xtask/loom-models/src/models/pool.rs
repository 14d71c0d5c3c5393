use super::{Plain, race};
use crate::pool::Pool;
use std::alloc::{alloc, dealloc};
use std::cell::{Cell, RefCell};
use std::ptr::NonNull;

#[derive(Default)]
struct State {
    /// Only the thread that has the state uses this.
    own: Plain,
    /// Written once, and then read by any thread.
    public: loom::cell::Cell<bool>,
    is_lent: Cell<bool>,
}

impl State {
    fn work(&self) {
        assert!(!self.is_lent.replace(true), "a state was lent twice");
        self.own.bump();
        loom::thread::yield_now();
        self.is_lent.set(false);
    }
}

struct Heap {
    pool: Pool<State>,
    memory: RefCell<Vec<*mut u8>>,
}

impl Heap {
    fn with_idle(states: usize) -> Self {
        let heap = Self { pool: Pool::new(), memory: RefCell::default() };
        // Shows loom the pool's words.
        heap.pool.hold();
        // SAFETY: this thread has just called `hold`.
        unsafe { heap.pool.release(false) };
        assert_eq!(heap.pool.all().count(), 0);
        // SAFETY: the state was lent just now.
        (0..states).for_each(|_| unsafe { heap.pool.put(heap.add(0)) });
        heap
    }

    fn add(&self, tenant: usize) -> NonNull<State> {
        // SAFETY: the layout is not empty, and the memory lives until the pool is dropped.
        unsafe {
            let memory = alloc(Pool::<State>::LAYOUT);
            self.memory.borrow_mut().push(memory);
            let state = State::default();
            state.public.set(true);
            memory.cast::<State>().write(state);
            self.pool.add(NonNull::new(memory).unwrap().cast(), tenant)
        }
    }

    /// The life of a thread.
    fn visit<const TENANT: usize>(&self) {
        let state = self.pool.take(TENANT).unwrap_or_else(|| self.add(TENANT));
        // SAFETY: the pool has lent the state to this thread.
        unsafe {
            state.as_ref().work();
            self.pool.put(state);
        }
    }

    fn take_back(&self, abandoned: impl IntoIterator<Item = NonNull<State>>) {
        // SAFETY: the pool has lent each to this thread.
        abandoned.into_iter().for_each(|state| unsafe {
            state.as_ref().work();
            self.pool.put(state);
        });
    }

    fn assert_all_idle(&self) {
        let idle = std::iter::from_fn(|| self.pool.take(0)).take(5).count();
        let made = self.memory.borrow().len();
        assert_eq!((idle, self.pool.all().count()), (made, made));
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        for memory in self.memory.take() {
            // SAFETY: `add` allocated it with this layout, and the pool is not used again.
            unsafe { dealloc(memory, Pool::<State>::LAYOUT) };
        }
    }
}

fn a_state_passes_from_thread_to_thread() {
    race(Heap::with_idle(1), &[Heap::visit::<1>, Heap::visit::<2>]).assert_all_idle();
}

fn a_state_in_service_is_not_lent() {
    let service = |heap: &Heap| heap.pool.service(|_| true, State::work);
    race(Heap::with_idle(2), &[service, Heap::visit::<1>]).assert_all_idle();
}

fn a_reader_sees_only_whole_states() {
    let read = |heap: &Heap| assert!(heap.pool.all().all(|state| state.public.get()));
    race(Heap::with_idle(0), &[Heap::visit::<1>, read]).assert_all_idle();
}

/// The janitor's lock orders its turns, so one thread stands for all who take them.
fn a_walk_in_steps_sees_only_whole_states() {
    let walk = |heap: &Heap| {
        // SAFETY: each state that it is given came from this pool.
        let after = |state: *const State| unsafe { heap.pool.after(state) };
        let states = std::iter::successors(after(std::ptr::null()), |state| after(*state));
        assert!(states.inspect(|state| assert!(state.public.get())).count() <= 2);
    };
    race(Heap::with_idle(0), &[|heap| (1..3).for_each(|tenant| _ = heap.add(tenant)), walk]);
}

#[test]
fn the_pool_is_right_and_needs_its_orderings() {
    crate::weaken::check(
        "pool.rs",
        &[
            a_state_passes_from_thread_to_thread,
            a_state_in_service_is_not_lent,
            a_reader_sees_only_whole_states,
            a_walk_in_steps_sees_only_whole_states,
        ],
        &[],
    );
}

#[test]
fn threads_that_start_during_a_service_do_not_make_the_pool_grow() {
    loom::model(|| {
        let (heap, mut serviced) = (Heap::with_idle(3), 0);
        let start_a_thread = |_: &State| {
            heap.visit::<1>();
            serviced += 1;
        };
        heap.pool.service(|_| true, start_a_thread);
        assert_eq!((serviced, heap.pool.all().count()), (3, 3));
        heap.assert_all_idle();
    });
}

#[test]
fn the_oldest_idle_state_is_lent_first() {
    loom::model(|| {
        let heap = Heap::with_idle(0);
        let states = [1, 2, 3].map(|tenant| heap.add(tenant));
        // SAFETY: each was lent just now.
        [1, 0, 2].into_iter().for_each(|index| unsafe { heap.pool.put(states[index]) });
        assert_eq!([4, 5, 6].map(|tenant| heap.pool.take(tenant).unwrap()), states);
    });
}

#[test]
fn threads_that_never_give_their_state_back_do_not_make_the_pool_grow() {
    // Their state is the oldest of a few, or of many.
    for burst in [2, 300] {
        let mut model = loom::model::Builder::new();
        model.max_branches = 20_000;
        model.check(move || {
            let heap = Heap::with_idle(burst);
            let kept = heap.pool.take(1).unwrap();
            for _ in 0..3 {
                heap.visit::<2>();
                assert_eq!(heap.pool.take(1), Some(kept));
            }
            assert_eq!(heap.pool.all().count(), burst);
        });
    }
}

#[test]
fn a_dead_tenant_is_found_whichever_others_have_left() {
    for (leaver, dead) in [(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1)] {
        loom::model(move || {
            let heap = Heap::with_idle(0);
            let states = [1, 2, 3].map(|tenant| heap.add(tenant));
            // SAFETY: it was lent just now.
            unsafe { heap.pool.put(states[leaver]) };
            assert_eq!(heap.pool.take(dead + 1), Some(states[dead]));
            assert_eq!([0, leaver + 1].map(|id| heap.pool.take(id)), [Some(states[leaver]), None]);
        });
    }
}

#[test]
fn a_forked_child_takes_over_no_state_of_a_vanished_thread() {
    loom::model(|| {
        let heap = Heap::with_idle(0);
        let [_, forker, _] = [1, 2, 3].map(|tenant| heap.add(tenant));
        heap.pool.hold();
        // SAFETY: this thread has just called `hold`, and was lent the state.
        unsafe {
            heap.pool.release(true);
            heap.pool.put(forker);
        }
        assert_eq!([4, 1, 3].map(|tenant| heap.pool.take(tenant)), [Some(forker), None, None]);
    });
}

#[test]
fn an_abandoned_state_is_taken_once_and_whole() {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(2);
    model.check(|| {
        let heap = Heap::with_idle(0);
        let kept = heap.add(1);
        let end_late = |(heap, kept): &(Heap, NonNull<State>)| {
            // SAFETY: the state is lent to this thread.
            unsafe {
                kept.as_ref().work();
                heap.pool.lifeline(*kept).cut();
            }
        };
        let start = |(heap, _): &(Heap, _)| heap.take_back(heap.pool.take_abandoned_before(2));
        let trim = |(heap, _): &(Heap, _)| heap.take_back(heap.pool.take_all_abandoned());
        let shared = race((heap, kept), &[end_late, start, trim]);
        trim(&shared);
        shared.0.assert_all_idle();
    });
}

#[test]
fn abandoned_states_never_outnumber_the_living_by_much() {
    const LIVING: usize = 20;
    let mut model = loom::model::Builder::new();
    model.max_branches = 100_000;
    model.check(|| {
        let heap = Heap::with_idle(0);
        let living: Vec<_> = (1..=LIVING).map(|tenant| heap.add(tenant << 12)).collect();
        for tenant in (100..500).map(|number| number << 12) {
            heap.take_back(std::iter::from_fn(|| heap.pool.take_abandoned_before(tenant)));
            let state = heap.pool.take(tenant).unwrap_or_else(|| heap.add(tenant));
            // SAFETY: it was lent just now.
            unsafe { heap.pool.lifeline(state).cut() };
        }
        assert!(heap.pool.all().count() <= 2 * LIVING + 1);
        assert!((1..=LIVING).map(|tenant| heap.pool.take(tenant << 12).unwrap()).eq(living));
    });
}
