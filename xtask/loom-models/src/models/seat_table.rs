use super::race;
use crate::seat_table::SeatTable;
use crate::sys::Memory;

struct Heap {
    table: SeatTable,
    memory: Memory,
}

fn threads_that_add_one_row_at_once_share_it_whole() {
    fn sit<const NUMBER: usize>(heap: &Heap) {
        let seat = heap.table.get_or_add(NUMBER, &heap.memory).unwrap();
        heap.memory.read(seat);
        let listed = heap.table.all().find(|(number, _)| *number == NUMBER).unwrap().1;
        assert!(std::ptr::eq(seat, listed));
    }
    let heap = Heap { table: SeatTable::EMPTY, memory: Memory::default() };
    // Shows loom the table's words.
    assert_eq!(heap.table.all().count(), 128);
    let heap = race(heap, &[sit::<128>, sit::<255>]);
    assert_eq!((heap.table.all().count(), heap.memory.reservations()), (256, 1));
}

#[test]
fn the_seat_table_is_right_and_needs_its_orderings() {
    crate::weaken::check("seat_table.rs", &[threads_that_add_one_row_at_once_share_it_whole], &[]);
}
