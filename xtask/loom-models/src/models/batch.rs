use super::{Plain, race};
use crate::batch::Batch;
use std::cell::Cell;

/// A thread that frees three objects through a batch with room for two.
struct Frees {
    batch: Batch<Plain, 2>,
    objects: [Plain; 3],
    /// Stand for the batch's own items, in loom's eyes.
    items: [Plain; 2],
    pushed: Cell<usize>,
}

impl Frees {
    fn new() -> Self {
        let batch = Batch::new();
        let this = Self {
            batch,
            objects: Default::default(),
            items: Default::default(),
            pushed: Cell::new(0),
        };
        // Shows loom every word, before any is shared.
        // SAFETY: no other thread has the batch, and it has room.
        unsafe {
            this.batch.push(std::ptr::null_mut());
            this.batch.empty(|_| this.visit());
        }
        this
    }

    fn take(&self, items: &[Cell<*mut Plain>]) {
        for object in items.iter().map(Cell::get) {
            let index = self.objects.iter().position(|other| std::ptr::eq(other, object)).unwrap();
            self.items[index % 2].bump();
            assert_eq!(self.objects[index].bump(), 2, "an object was taken twice");
        }
    }

    fn free_all(&self) {
        for (index, object) in self.objects.iter().enumerate() {
            if !self.batch.has_room() {
                self.empty();
            }
            object.bump();
            self.items[index % 2].bump();
            // SAFETY: this is the owner, and there is room.
            unsafe { self.batch.push(std::ptr::from_ref(object).cast_mut()) };
            self.pushed.set(index + 1);
        }
    }

    fn empty(&self) {
        // SAFETY: only the owner calls it, or the test once every thread has ended.
        unsafe { self.batch.empty(|items| self.take(items)) };
    }

    fn visit(&self) {
        self.batch.take_for_owner(|items| self.take(items));
    }

    fn assert_each_taken_once(&self) {
        self.visit();
        assert_eq!(self.pushed.get(), 3);
        assert_eq!(self.objects.each_ref().map(Plain::bump), [3; 3]);
    }
}

fn a_visitor_that_comes_twice_takes_nothing_twice_and_loses_nothing() {
    let visit_twice = |frees: &Frees| (0..2).for_each(|_| frees.visit());
    race(Frees::new(), &[Frees::free_all, visit_twice]).assert_each_taken_once();
}

fn two_visitors_exclude_each_other() {
    race(Frees::new(), &[Frees::free_all, Frees::visit, Frees::visit]).assert_each_taken_once();
}

#[test]
fn the_batch_is_right_and_needs_its_orderings() {
    crate::weaken::check(
        "batch.rs",
        &[
            a_visitor_that_comes_twice_takes_nothing_twice_and_loses_nothing,
            two_visitors_exclude_each_other,
        ],
        &[],
    );
}
