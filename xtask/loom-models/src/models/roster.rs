use super::race;
use crate::roster::{Entry, Roster};
use loom::cell::Cell;

struct Heaps {
    roster: Roster<usize, ()>,
    entries: [Entry<usize>; 2],
    /// Stand for the entries' values, in loom's eyes.
    values: [Cell<bool>; 2],
}

impl Heaps {
    fn new() -> Self {
        let heaps = Self {
            roster: Roster::new(()),
            entries: [Entry::new(), Entry::new()],
            values: Default::default(),
        };
        // Shows loom the roster's words.
        heaps.roster.lock.hold();
        // SAFETY: this thread has just called `hold`.
        unsafe { heaps.roster.lock.release() };
        assert!(heaps.roster.all().count() == 0 && !heaps.entries.iter().any(Entry::is_listed));
        heaps
    }

    fn first_use<const HEAP: usize>(&self) {
        let make = |_: &()| {
            assert!(!self.values[HEAP].replace(true), "an entry was listed twice");
            HEAP
        };
        // SAFETY: the entry lives as long as the roster, which is its only one, and `race` has put
        // both where they stay.
        unsafe { self.roster.list(&*std::ptr::from_ref(&self.entries[HEAP]), make) };
        assert!(self.roster.all().any(|heap| heap == HEAP));
    }

    fn read_all(&self) {
        assert!(self.roster.all().all(|heap| self.values[heap].get()));
    }
}

fn a_reader_sees_only_whole_entries() {
    let heaps =
        race(Heaps::new(), &[Heaps::first_use::<0>, Heaps::first_use::<1>, Heaps::read_all]);
    assert_eq!(heaps.roster.all().count(), 2);
}

fn an_entry_is_listed_once_and_all_who_ask_for_that_find_it() {
    let heaps = race(Heaps::new(), &[Heaps::first_use::<0>, Heaps::first_use::<0>]);
    assert_eq!(heaps.roster.all().count(), 1);
}

#[test]
fn the_roster_is_right_and_needs_its_orderings() {
    crate::weaken::check(
        "roster.rs",
        &[
            a_reader_sees_only_whole_entries,
            an_entry_is_listed_once_and_all_who_ask_for_that_find_it,
        ],
        &[],
    );
}
