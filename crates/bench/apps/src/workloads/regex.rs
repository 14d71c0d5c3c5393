//! Compiling patterns: vectors that grow, and tables of tens of kilobytes that are soon dropped.

use crate::input::{Text, put};
use crate::{Checksum, Size};
use regex::Regex;
use std::collections::VecDeque;

const PATTERNS: usize = 700;
/// The compiled patterns that are kept, as a rule engine's cache would.
const CACHED: usize = 64;

pub fn run(size: Size) -> u64 {
    let (mut text, mut checksum) = (Text::new(5), Checksum::default());
    let haystack = text.fresh(|text| text.words(300..301)).to_owned();
    let mut cache = VecDeque::new();
    for _ in 0..size.of(PATTERNS) {
        let pattern = text.fresh(|text| text.list(2..5, " ?", piece));
        let regex = Regex::new(pattern).expect("the pattern is valid");
        for captures in regex.captures_iter(&haystack).take(8) {
            assert_eq!(captures.len(), regex.captures_len(), "a group was lost");
            captures.iter().flatten().for_each(|group| checksum.add(group.range()));
        }
        cache.push_back(regex);
        if cache.len() > CACHED {
            cache.pop_front();
        }
    }
    checksum.0
}

fn piece(text: &mut Text) {
    match text.rng.u8(..8) {
        0 => put!(text, r"(\w+)"),
        1 => put!(text, r"(?:\d{{1,3}}\.)?"),
        2 => put!(text, "[a-z]{{2,{most}}}", most = text.rng.u8(3..12)),
        3 | 4 => put!(text, "(?i:{word})", word = text.word()),
        _ => {
            put!(text, "(");
            text.list(2..12, "|", |text| text.words(1..2));
            put!(text, ")");
        }
    }
}
