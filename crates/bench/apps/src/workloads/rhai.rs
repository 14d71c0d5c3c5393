//! An interpreter: short-lived strings, arrays and maps around a table that stays.

use crate::input::{Text, put};
use crate::{Checksum, Size};
use rhai::{Engine, Scope};

const BATCHES: usize = 16;

pub fn run(size: Size) -> u64 {
    let (mut text, mut checksum) = (Text::new(2), Checksum::default());
    let engine = Engine::new();
    for _ in 0..size.of(BATCHES) {
        let script = engine.compile(include_str!("orders.rhai")).expect("the script is valid");
        let mut scope = Scope::new();
        let orders = text.fresh(|text| text.list(200..400, "\n", order));
        scope.push("input", orders.to_owned());
        let report: String =
            engine.eval_ast_with_scope(&mut scope, &script).expect("the script runs");
        assert_eq!(total(&report, ' ', 3), total(orders, ',', 1), "the accounts do not add up");
        checksum.add(report);
    }
    checksum.0
}

/// The sum of one column of numbers.
fn total(table: &str, separator: char, column: usize) -> u64 {
    let number = |line: &str| line.split(separator).nth(column)?.parse::<u64>().ok();
    table.lines().map(|line| number(line).expect("the column holds numbers")).sum()
}

fn order(text: &mut Text) {
    put!(text, "{customer},{amount},", customer = text.word(), amount = text.rng.u16(1..));
    text.words(1..8);
}
