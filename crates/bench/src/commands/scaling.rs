//! `bench scaling`: whether a call costs more as the heap grows.

use super::{Common, Report};
use crate::ratio::Ratio;
use crate::rounds::{interleave, progress_bar};
use crate::runners::Lineup;
use crate::stats::Summary;
use crate::suite::Suite;
use crate::table::Table;
use anyhow::{Context, Result};
use rangeforge_workloads::scaling::Heap;
use serde_json::{Value, json};
use std::num::NonZeroU32;

/// The flags of `bench scaling`.
#[derive(clap::Args)]
pub struct Options {
    /// The numbers of live objects to measure at
    #[arg(long, value_name = "N,...", value_delimiter = ',')]
    #[arg(default_value = "100000,1000000,10000000")]
    objects: Vec<NonZeroU32>,
}

/// Measures each heap size and prints the results.
pub fn run(common: &Common, options: &Options) -> Result<()> {
    let Some(runners) = common.runners(&Suite::SYNTHETIC, Lineup::PresetsAndSystem)? else {
        return Ok(());
    };
    let (rounds, objects) = (common.rounds_or(3), options.objects.clone());
    let steps = Heap::ALL.len() * objects.len() * runners.len() * rounds;
    let progress = progress_bar("Measuring", steps);
    let mut curves = Vec::new();
    for heap in Heap::ALL {
        let mut costs = vec![Vec::new(); runners.len()];
        for count in &objects {
            progress.set_message(format!("{count} objects, {}", heap.name()));
            let samples = interleave(&runners, rounds, &progress, |runner| {
                let (_, answer) = runner.run(&["scaling", &count.to_string(), heap.name()])?;
                answer["nanoseconds"].as_f64().context("the runner is out of date")
            })?;
            costs.iter_mut().zip(samples).for_each(|(costs, each)| costs.push(each));
        }
        let names = runners.iter().map(|runner| runner.allocator.name.clone());
        curves.extend(names.zip(costs).map(|(allocator, costs)| Curve { allocator, heap, costs }));
    }
    drop(progress);
    common.print(&Results { objects, curves });
    Ok(())
}

struct Results {
    objects: Vec<NonZeroU32>,
    curves: Vec<Curve>,
}

/// Nanoseconds per call at each number of objects, in each round.
struct Curve {
    allocator: String,
    heap: Heap,
    costs: Vec<Vec<f64>>,
}

impl Curve {
    fn summaries(&self) -> impl Iterator<Item = Summary> {
        self.costs.iter().map(|rounds| Summary::of(rounds.iter().copied()))
    }

    /// The last cost over the first.
    fn growth(&self) -> Ratio {
        Ratio::paired(&self.costs[self.costs.len() - 1], &self.costs[0])
    }
}

impl Report for Results {
    fn to_text(&self) -> String {
        let table = |heap: Heap| {
            let counts = self.objects.iter().map(|count| format!("{count} objects"));
            let mut table =
                Table::new(&format!("{} heap", heap.name()), counts.chain(["growth".into()]));
            for curve in self.curves.iter().filter(|curve| curve.heap == heap) {
                let cell = |cost: Summary| format!("{:.1} ns {}", cost.median, cost.plus_minus());
                let growth = curve.growth().to_string();
                table.row(&curve.allocator, curve.summaries().map(cell).chain([growth]));
            }
            format!("{table}\n")
        };
        Heap::ALL.map(table).concat()
            + "Time per call. A larger heap misses the caches more often under any allocator, so \
               read\ngrowth beside the peers'. A cost linear in the objects would grow as they do.\n"
    }

    fn to_json(&self) -> Value {
        let curve = |curve: &Curve| {
            let points = self.objects.iter().zip(curve.summaries()).map(|(count, cost)| {
                json!({ "objects": count, "ns_per_call": cost.median, "spread": cost.spread() })
            });
            let mut object = json!({
                "name": curve.allocator,
                "heap": curve.heap.name(),
                "points": points.collect::<Value>(),
            });
            Ratio::store(Some(curve.growth()), &mut object, "growth");
            object
        };
        self.curves.iter().map(curve).collect()
    }
}
