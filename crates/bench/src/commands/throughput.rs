//! `bench` and `bench apps`: the time and memory that Rust workloads take.

use super::latency::Latencies;
use super::{Common, Report, output_file};
use crate::chart;
use crate::project::select;
use crate::race::{Method, Race};
use crate::rounds::progress_bar;
use crate::runners::Lineup;
use crate::scores::Scores;
use crate::suite::{Suite, Workload};
use anyhow::{Result, ensure};
use serde_json::{Value, json};
use std::path::PathBuf;

/// The flags of `bench` and `bench apps`.
#[derive(clap::Args)]
pub struct Options {
    /// Run only these workloads, and leave out any latency pass
    #[arg(short, long, value_name = "NAME,...", value_delimiter = ',')]
    workloads: Vec<String>,
    /// Draw time against memory
    #[arg(long, value_name = "FILE", value_parser = output_file)]
    svg: Option<PathBuf>,
    /// Race one allocator against a copy of itself, which shows the noise
    #[arg(long)]
    self_race: bool,
    /// Run one allocator at a time, which is noisier than running pairs
    #[arg(long)]
    alone: bool,
}

impl Options {
    /// Whether any of these flags was used.
    pub fn any_given(&self) -> bool {
        !self.workloads.is_empty() || self.svg.is_some() || self.self_race || self.alone
    }
}

/// The synthetic workloads' names and descriptions, for the help.
pub fn workload_list() -> String {
    Suite::SYNTHETIC.workload_list()
}

/// The same for `bench apps`.
pub fn app_list() -> String {
    Suite::APPS.workload_list()
}

/// Measures the synthetic workloads and prints the results.
pub fn run(common: &Common, options: &Options) -> Result<()> {
    let with_latency = options.workloads.is_empty() && !options.self_race;
    run_suite(common, options, &Suite::SYNTHETIC, Lineup::Everyone, with_latency)
}

/// Measures other people's crates and prints the results.
pub fn run_apps(common: &Common, options: &Options) -> Result<()> {
    run_suite(common, options, &Suite::APPS, Lineup::BalancedAndPeers, false)
}

fn run_suite(
    common: &Common,
    options: &Options,
    suite: &Suite,
    lineup: Lineup,
    with_latency: bool,
) -> Result<()> {
    let known = (suite.workloads)();
    let workloads = select("workload", &known, &options.workloads, |workload| workload.name)?;
    ensure!(!options.self_race || common.allocators.len() < 2, "--self-race takes one allocator");
    let lineup = if options.self_race { Lineup::Balanced } else { lineup };
    let Some(mut runners) = common.runners(suite, lineup)? else { return Ok(()) };
    if options.self_race {
        runners.push(runners[0].copy(suite)?);
    }

    let plan = |workload: &Workload| {
        let best = Method::best(workload.is_threaded, runners.len());
        let method = if options.alone { Method::Alone } else { best };
        (workload.name, method, common.rounds_or(method.default_rounds()))
    };
    let plans: Vec<_> = workloads.into_iter().map(plan).collect();
    let all_rounds: usize = plans.iter().map(|&(.., rounds)| rounds).sum();
    let progress = progress_bar("Measuring", all_rounds * runners.len());
    let races = plans.iter().map(|&(name, method, rounds)| {
        progress.set_message(name);
        Race::run(name, &runners, method, rounds, &progress)
    });
    let scores = Scores::new(races.collect::<Result<_>>()?);
    drop(progress);

    let latencies = with_latency.then(|| Latencies::measure(&runners, common.rounds_or(3).min(3)));
    let results = Results { scores, latencies: latencies.transpose()? };
    common.print(&results);
    let Some(path) = &options.svg else { return Ok(()) };
    let title = format!("Geometric mean of {} Rust workloads", plans.len());
    chart::save(path, &title, &results.scores.points())
}

struct Results {
    scores: Scores,
    latencies: Option<Latencies>,
}

impl Report for Results {
    fn to_text(&self) -> String {
        let latencies = self.latencies.as_ref().map(|all| all.to_text() + "\n").unwrap_or_default();
        self.scores.workload_tables() + &latencies + &self.scores.summary()
    }

    fn to_json(&self) -> Value {
        let mut object = self.scores.to_json();
        object["latency"] = json!(self.latencies.as_ref().map(Report::to_json));
        object
    }
}
