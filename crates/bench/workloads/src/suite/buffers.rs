//! Large blocks, where page faults and system calls decide.

use crate::support::mix;
use fastrand::Rng;
use std::hint::black_box;

const PAGE: usize = 4096;

/// Keeps a few buffers of 64 KiB to 8 MiB alive, and uses every page of each.
pub fn large() -> u64 {
    let mut rng = Rng::with_seed(4);
    let mut live: Vec<Vec<u8>> = vec![Vec::new(); 16];
    let mut checksum = 0;
    for _ in 0..400 {
        let least = (64 * 1024) << rng.u32(..7);
        let size = rng.usize(least..least * 2);
        let byte = rng.u8(1..);
        let buffer = match rng.u32(..3) {
            0 => vec![byte; size],
            1 => zeroed_then_marked(size, byte),
            _ => appended(size, byte),
        };
        let slot = rng.usize(..live.len());
        let retired = std::mem::replace(&mut live[slot], black_box(buffer));
        checksum = retired.iter().step_by(PAGE).map(|&byte| byte.into()).fold(checksum, mix);
    }
    checksum
}

/// Replaces a few zeroed buffers of 5 to 25 MiB at random, and uses every page of each.
pub fn zeroed() -> u64 {
    let mut rng = Rng::with_seed(5);
    let mut live: Vec<Vec<u8>> = vec![Vec::new(); 4];
    let mut checksum = 0;
    for _ in 0..60 {
        let buffer = zeroed_then_marked(rng.usize(5 << 20..25 << 20), rng.u8(1..));
        let slot = rng.usize(..live.len());
        let retired = std::mem::replace(&mut live[slot], black_box(buffer));
        checksum = retired.iter().step_by(PAGE).map(|&byte| byte.into()).fold(checksum, mix);
    }
    checksum
}

/// Like a table of counters. Adding makes the checksum notice memory that was not zero.
fn zeroed_then_marked(size: usize, byte: u8) -> Vec<u8> {
    let mut buffer = black_box(vec![0u8; size]);
    for page in buffer.chunks_exact_mut(PAGE) {
        page[1] = byte;
        page[0] = black_box(page[0]).wrapping_add(byte);
    }
    buffer
}

/// Like reading a stream of unknown length.
fn appended(size: usize, byte: u8) -> Vec<u8> {
    let chunk = [byte; 4 * PAGE];
    let mut buffer = Vec::new();
    while buffer.len() < size {
        buffer.extend_from_slice(&chunk);
    }
    buffer
}
