use super::{Plain, race};
use crate::number_set::NumberSet;

struct Heap {
    numbers: NumberSet<1>,
    seats: [Plain; 3],
}

impl Heap {
    fn new() -> Self {
        let heap = Self { numbers: NumberSet::new(), seats: Default::default() };
        // Shows loom the set's words.
        heap.numbers.if_vacant(heap.numbers.exits(), || ());
        heap
    }

    /// The life of a thread.
    fn live(&self) {
        let number = self.numbers.take_lowest().unwrap();
        self.seats[number].bump();
        self.numbers.leave(number);
    }

    fn clear_first_seat(&self) {
        self.numbers.if_vacant(0, || _ = self.seats[0].bump());
    }
}

fn a_seat_passes_whole_to_a_new_thread_or_to_one_that_clears_it() {
    let heap = race(Heap::new(), &[Heap::live, Heap::live, Heap::clear_first_seat]);
    assert_eq!((heap.numbers.exits(), heap.numbers.take_lowest()), (2, Some(0)));
}

fn whoever_counts_an_exit_finds_that_seat_vacant() {
    let clear = |heap: &Heap| {
        if heap.numbers.exits() == 1 {
            heap.clear_first_seat();
            assert_eq!(heap.seats[0].bump(), 3);
        }
    };
    race(Heap::new(), &[Heap::live, clear]);
}

#[test]
fn the_set_of_numbers_is_right_and_needs_its_orderings() {
    crate::weaken::check(
        "number_set.rs",
        &[
            a_seat_passes_whole_to_a_new_thread_or_to_one_that_clears_it,
            whoever_counts_an_exit_finds_that_seat_vacant,
        ],
        &[],
    );
}
