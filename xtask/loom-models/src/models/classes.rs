use super::race;
use crate::classes::Classes;
use crate::sys::Memory;
use crate::{Lock, STRETCH};

const CHUNK: usize = 256;
/// The first stretch that falls on the same part of the array as stretch zero.
const COLLIDING: usize = 64;
/// Two slabs that would share a byte.
const OLD: usize = CHUNK;
const NEW: usize = COLLIDING * STRETCH + CHUNK;

struct Heap {
    classes: Classes<CHUNK>,
    memory: Memory,
    /// Stands for however a program passes an object of the new slab to another thread.
    is_passed: Lock<bool>,
}

impl Heap {
    fn make_slab(&self, claimed: &mut u64, address: usize, class: u8) {
        self.classes.claim(&self.memory, claimed, address / STRETCH);
        // SAFETY: its stretch is claimed, and the slab is this thread's.
        unsafe { self.classes.set(address, CHUNK, class) };
    }

    fn class(&self, address: usize) -> u8 {
        // SAFETY: the models ask only about null and about slabs that are complete.
        unsafe { self.classes.get(address) }
    }
}

fn no_free_reads_the_class_of_a_slab_that_collides_with_its_own() {
    let heap =
        Heap { classes: Classes::new(), memory: Memory::default(), is_passed: Lock::new(false) };
    heap.is_passed.with(|_| heap.make_slab(&mut 0, OLD, 5));
    assert_eq!(heap.class(OLD), 5);
    let grow = |heap: &Heap| {
        heap.make_slab(&mut 1, NEW, 9);
        heap.is_passed.with(|is_passed| *is_passed = true);
    };
    let free_old = |heap: &Heap| assert!(matches!([heap.class(OLD), heap.class(0)], [5 | 0, 0]));
    let free_new = |heap: &Heap| {
        if heap.is_passed.with(|is_passed| *is_passed) {
            assert_eq!(heap.class(NEW), 0);
        }
    };
    race(heap, &[grow, free_old, free_new]);
}

/// The array has no ordering of its own, so the model fails when the object's passing loses one.
#[test]
fn the_array_of_classes_is_right_if_objects_are_passed_in_order() {
    crate::weaken::check(
        "classes.rs",
        &[no_free_reads_the_class_of_a_slab_that_collides_with_its_own],
        &[],
    );
}
