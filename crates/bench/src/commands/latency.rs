//! `bench latency`: the tail of the time per call.

use super::{Common, Report};
use crate::ratio::Ratio;
use crate::rounds::{interleave, progress_bar};
use crate::runners::{Lineup, Runner};
use crate::stats::Summary;
use crate::suite::Suite;
use crate::table::Table;
use anyhow::{Context, Result};
use rangeforge_workloads::latency::PERCENTILE_NAMES;
use serde_json::{Value, json};

/// With more threads than cores, a call that waits for a preempted thread shows in the tail.
const THREADS: [usize; 3] = [1, 2, 16];
const CALLS: [&str; 2] = ["alloc", "free"];
/// Which of the percentiles is compared: p99.9.
const TAIL: usize = 2;

/// Measures latency alone and prints the results.
pub fn run(common: &Common) -> Result<()> {
    if let Some(runners) = common.runners(&Suite::SYNTHETIC, Lineup::Everyone)? {
        common.print(&Latencies::measure(&runners, common.rounds_or(5))?);
    }
    Ok(())
}

pub(super) struct Latencies(Vec<Row>);

/// Nanoseconds, each the median over the rounds.
struct Row {
    allocator: String,
    threads: usize,
    /// For each of [`CALLS`], the percentiles.
    calls: Vec<Vec<f64>>,
    clock: f64,
    /// The time of `alloc` at [`TAIL`], over that of the peer with the shortest.
    tail_over_best_peer: Option<Ratio>,
}

impl Latencies {
    pub fn measure(runners: &[Runner], rounds: usize) -> Result<Self> {
        let progress = progress_bar("Timing calls", THREADS.len() * runners.len() * rounds);
        let mut rows = Vec::new();
        for threads in THREADS {
            let answers = interleave(runners, rounds, &progress, |runner| {
                Ok(runner.run(&["latency", &threads.to_string()])?.1)
            })?;
            let tails = answers.iter().map(|answers| figures(answers, &format!("/alloc/{TAIL}")));
            let tails: Vec<Vec<f64>> = tails.collect::<Result<_>>()?;
            let peers = runners.iter().zip(&tails).filter(|(each, _)| !each.allocator.is_preset);
            let best = peers
                .map(|(_, tail)| tail)
                .min_by(|a, b| Ratio::paired(a, b).value().total_cmp(&1.0));
            for ((runner, answers), tail) in runners.iter().zip(&answers).zip(&tails) {
                let median = |pointer: &str| Ok(Summary::of(figures(answers, pointer)?).median);
                let percentiles = |call| {
                    (0..PERCENTILE_NAMES.len()).map(|at| median(&format!("/{call}/{at}"))).collect()
                };
                let calls = CALLS.into_iter().map(percentiles).collect::<Result<_>>()?;
                let allocator = runner.allocator.name.clone();
                let clock = median("/clock")?;
                let tail_over_best_peer = best.map(|best| Ratio::paired(tail, best));
                rows.push(Row { allocator, threads, calls, clock, tail_over_best_peer });
            }
        }
        Ok(Self(rows))
    }
}

/// The number at `pointer` in each round's answer.
fn figures(answers: &[Value], pointer: &str) -> Result<Vec<f64>> {
    let values = answers.iter().map(|answer| answer.pointer(pointer)?.as_f64());
    values.collect::<Option<_>>().context("the runner is out of date")
}

impl Report for Latencies {
    fn to_text(&self) -> String {
        let calls = CALLS.iter().flat_map(|call| PERCENTILE_NAMES.map(|at| format!("{call} {at}")));
        let mut table = Table::new("ns per call", ["threads".to_owned()].into_iter().chain(calls));
        let tail = format!("alloc {}", PERCENTILE_NAMES[TAIL]);
        let mut tails = Table::new(&tail, ["threads", "over the best peer"]);
        for row in &self.0 {
            let figures = row.calls.iter().flatten().map(|nanoseconds| format!("{nanoseconds:.0}"));
            table.row(&row.allocator, [row.threads.to_string()].into_iter().chain(figures));
            if let Some(ratio) = row.tail_over_best_peer {
                tails.row(&row.allocator, [row.threads.to_string(), ratio.to_string()]);
            }
        }
        let clock = Summary::of(self.0.iter().map(|row| row.clock)).median;
        let tails = self.0[0].tail_over_best_peer.map_or(String::new(), |_| format!("\n{tails}"));
        format!("{table}Each includes about {clock:.0} ns for reading the clock.\n{tails}")
    }

    fn to_json(&self) -> Value {
        let object = |row: &Row| {
            let mut object =
                json!({ "name": row.allocator, "threads": row.threads, "clock_ns": row.clock });
            for (call, figures) in CALLS.iter().zip(&row.calls) {
                let named = PERCENTILE_NAMES.into_iter().zip(figures.iter().copied());
                object[format!("{call}_ns")] = named.collect();
            }
            Ratio::store(row.tail_over_best_peer, &mut object, "alloc_tail_over_best_peer");
            object
        };
        self.0.iter().map(object).collect()
    }
}
