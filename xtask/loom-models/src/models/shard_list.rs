use super::race;
use crate::Lock;
use crate::shard_list::ShardList;
use loom::cell::Cell;
use std::ptr::NonNull;

/// A shard knows its number once it is complete.
type Shard = Cell<Option<usize>>;

struct Heap {
    list: ShardList<Shard, 2>,
    memory: [Shard; 2],
    janitor: Lock<()>,
}

impl Heap {
    fn new() -> Self {
        let heap =
            Self { list: ShardList::new(), memory: Default::default(), janitor: Lock::new(()) };
        // Shows loom every word.
        heap.janitor.hold();
        // SAFETY: this thread has just called `hold`.
        unsafe { heap.janitor.release() };
        assert!(heap.list.get(0).or(heap.list.get(1)).is_none());
        heap
    }

    fn add(&self) {
        let Some(number) = self.list.next_number() else { return };
        assert_eq!(self.memory[number].replace(Some(number)), None, "a number was used twice");
        // SAFETY: the caller is the janitor, and the shard is complete and lives as long as the list.
        unsafe { self.list.add(number, NonNull::from(&self.memory[number])) };
    }

    fn start_thread(&self) {
        if self.list.get(0).is_none() {
            self.janitor.with(|()| self.list.get(0).is_none().then(|| self.add()));
        }
        assert_eq!(self.list.get(0).unwrap().get(), Some(0));
    }

    fn change_shard(&self) {
        self.janitor.try_with(|()| self.add());
    }

    fn visit_all(&self) {
        assert!(self.list.all().enumerate().all(|(number, shard)| shard.get() == Some(number)));
    }
}

fn threads_that_start_at_once_share_one_whole_shard() {
    let heap = race(Heap::new(), &[Heap::start_thread, Heap::start_thread]);
    assert_eq!(heap.list.all().count(), 1);
}

fn a_reader_sees_only_whole_shards_while_others_add_them() {
    let heap = race(Heap::new(), &[Heap::change_shard, Heap::change_shard, Heap::visit_all]);
    heap.change_shard();
    assert_eq!((heap.list.all().count(), heap.list.next_number()), (2, None));
}

#[test]
fn the_list_of_shards_is_right_and_needs_its_orderings() {
    crate::weaken::check(
        "shard_list.rs",
        &[
            threads_that_start_at_once_share_one_whole_shard,
            a_reader_sees_only_whole_shards_while_others_add_them,
        ],
        &[],
    );
}
