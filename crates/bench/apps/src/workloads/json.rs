//! A large tree that is built, read once and dropped: page faults and locality decide.

use crate::input::{Text, put};
use crate::{Checksum, Size};
use serde_json::Value;

/// As a `Value`, a record takes about 2.8 KiB.
const RECORDS: usize = 37_000;
/// The first tree gets fresh memory, and the later ones whatever the allocator kept.
const TREES: usize = 3;

pub fn run(size: Size) -> u64 {
    let (mut text, mut checksum) = (Text::new(4), Checksum::default());
    let records = size.of(RECORDS);
    let document = text.fresh(|text| {
        put!(text, "[");
        text.list(records..records + 1, ",", |text| {
            let id = text.rng.u32(..) as usize;
            text.json_record(id);
        });
        put!(text, "]");
    });
    for _ in 0..TREES {
        let tree: Value = serde_json::from_str(document).expect("the document is valid");
        let printed = serde_json::to_string(&tree).expect("any value can be printed");
        assert_eq!(printed.len(), document.len(), "printing should only reorder the keys");
        checksum.add(printed);
    }
    checksum.0
}
