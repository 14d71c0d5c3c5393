use super::{Plain, race};
use crate::gate::Gate;

struct Guarded {
    gate: Gate<1>,
    /// One for each thread that passes. The closer uses them all.
    data: [Plain; 2],
}

impl Guarded {
    fn new() -> Self {
        let guarded = Self { gate: Gate::new(), data: Default::default() };
        // Shows loom the gate's words.
        guarded.close_and_open();
        guarded
    }

    fn close_and_open(&self) {
        self.gate.close(0);
        self.data.iter().for_each(|data| _ = data.bump());
        // The closer itself may pass, as fork handlers do.
        self.pass::<0>();
        // SAFETY: this thread has just closed it.
        unsafe { self.gate.open() };
    }

    fn pass<const INDEX: usize>(&self) {
        self.gate.pass(|| false, || self.data[INDEX].bump());
    }

    fn pass_twice_over(&self) {
        self.gate.pass(|| false, || self.gate.pass(|| true, || self.data[0].bump()));
    }
}

fn nobody_is_inside_a_closed_gate() {
    race(Guarded::new(), &[Guarded::close_and_open, Guarded::pass::<1>]);
}

fn a_thread_that_is_inside_is_not_stopped() {
    race(Guarded::new(), &[Guarded::close_and_open, Guarded::pass_twice_over]);
}

fn a_newcomer_sees_what_the_closer_did() {
    let finish = |guarded: &Guarded| {
        guarded.data[0].bump();
        // SAFETY: this thread has closed it, below.
        unsafe { guarded.gate.open() };
    };
    let guarded = Guarded::new();
    guarded.gate.close(0);
    race(guarded, &[finish, Guarded::pass::<0>]);
}

#[test]
fn the_gate_is_right_and_needs_its_orderings() {
    let models = [
        nobody_is_inside_a_closed_gate,
        a_thread_that_is_inside_is_not_stopped,
        a_newcomer_sees_what_the_closer_did,
    ];
    crate::weaken::check("gate.rs", &models, &[]);
}

#[test]
fn the_gate_can_be_closed_from_inside() {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(3);
    model.check(|| {
        let close_from_inside = |guarded: &Guarded| {
            let close = || {
                guarded.gate.close(1);
                guarded.data[1].bump();
                // SAFETY: this thread has just closed it.
                unsafe { guarded.gate.open() };
            };
            guarded.gate.pass(|| false, close);
        };
        race(Guarded::new(), &[close_from_inside, Guarded::pass::<1>]);
    });
}
