//! `WarmBlocks`.

use crate::rig::Rig;
use rangeforge_ranges::*;
use rangeforge_testkit::Action;

type Blocks =
    chain![PalRange, PagemapRegister, BestFit, Commit, Decay, DirectMap<MIB>, WarmBlocks<MIB>];

fn with_freed(size: usize) -> (Rig<Blocks>, Span) {
    let mut rig = Rig::new();
    let block = rig.alloc(size);
    rig.free(block);
    (rig, block)
}

/// The bytes of the block that have been purged or released since calls were last looked at.
fn returned(rig: &Rig<Blocks>, block: Span) -> usize {
    let calls = rig.mock().take_calls().into_iter();
    let gives_back = calls.filter(|call| matches!(call.action, Action::Purge | Action::Release));
    let within = gives_back.filter(|call| block.overlaps(&Span::at(call.address, call.size)));
    within.map(|call| call.size).sum()
}

#[test]
fn a_block_is_reused_without_a_platform_call() {
    let (mut rig, block) = with_freed(8 * MIB);
    rig.mock().take_calls();
    assert_eq!(rig.alloc(8 * MIB), block.with_zeroed(false));
    assert_eq!(rig.mock().take_calls(), []);
}

#[test]
fn a_block_goes_back_after_its_time_in_slices() {
    let (mut rig, block) = with_freed(16 * MIB);
    let freed_ms = rangeforge_pal::Platform::now_ms(rig.mock());
    rig.tick(freed_ms + 999);
    assert_eq!((returned(&rig, block), rig.backend.has_unfinished_work()), (0, false));
    for _ in 0..3 {
        rig.tick(freed_ms + 1000);
        assert_eq!((returned(&rig, block), rig.backend.take_unfinished_work()), (4 * MIB, true));
    }
    rig.tick(freed_ms + 1000);
    assert_eq!(rig.mock().reserved(), 0);
}

#[test]
fn a_block_makes_way_for_new_memory_and_for_a_trim() {
    let (mut rig, block) = with_freed(16 * MIB);
    let small = rig.alloc(MIB);
    assert_eq!(returned(&rig, block), MIB);
    let larger = rig.alloc(64 * MIB);
    assert!(larger.zeroed && returned(&rig, block) >= 15 * MIB);
    [small, larger].into_iter().for_each(|span| rig.free(span));
    rig.chain().tidy(Occasion::Trim);
    assert_eq!(rig.mock().reserved(), 0);
}

#[test]
fn a_vast_block_is_kept_only_once_the_program_has_come_back_for_one() {
    let (mut rig, _) = with_freed(300 * MIB);
    assert_eq!(rig.mock().reserved(), 0);
    let block = rig.alloc(300 * MIB);
    rig.free(block);
    assert!(!rig.alloc(300 * MIB).zeroed);
}
