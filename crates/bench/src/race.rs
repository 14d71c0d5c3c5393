//! Races runners on one workload, in a way that cancels most of the machine's noise.

use crate::pairs;
use crate::rounds::{Agreement, interleave, order};
use crate::runners::Runner;
use crate::series::{Metric, Sample, Series};
use crate::stats::geometric_mean;
use anyhow::{Context, Result};
use indicatif::ProgressBar;
use serde_json::Value;

#[derive(Clone, Copy, PartialEq)]
pub enum Method {
    /// Two runners share one core, and CPU time is compared.
    Pinned,
    /// Two runners take short turns with the whole machine, and wall time is compared.
    Turns,
    /// Each runner has the machine to itself, and wall time is compared.
    Alone,
}

impl Method {
    /// The most precise method that suits a workload.
    pub fn best(is_threaded: bool, runners: usize) -> Self {
        match is_threaded {
            _ if !pairs::ARE_SUPPORTED || runners < 2 => Self::Alone,
            true => Self::Turns,
            false => Self::Pinned,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Pinned => "pinned",
            Self::Turns => "turns",
            Self::Alone => "alone",
        }
    }

    /// The less noise a method cancels, the more rounds it takes to average the rest out.
    pub fn default_rounds(self) -> usize {
        match self {
            Self::Pinned => 10,
            Self::Turns => 20,
            Self::Alone => 40,
        }
    }
}

/// The outcome of one workload.
pub struct Race {
    pub workload: &'static str,
    pub method: Method,
    /// One for each runner. Their `wall` is the time that the method compares.
    pub series: Vec<Series>,
}

impl Race {
    /// Advances `progress` by one for each runner in each round.
    pub fn run(
        workload: &'static str,
        runners: &[Runner],
        method: Method,
        rounds: usize,
        progress: &ProgressBar,
    ) -> Result<Self> {
        let mut agreement = Agreement::default();
        let mut checked = |runner: &Runner, (sample, answer): (Sample, Value)| {
            let checksum = answer["checksum"].as_u64();
            let name = &runner.allocator.name;
            let checksum = checksum.with_context(|| format!("{name} gave no checksum"))?;
            agreement.check(name, &checksum.to_string()).context(workload).map(|()| sample)
        };
        // The first run after a pause finds the machine cold, so it is not counted.
        checked(&runners[0], runners[0].run(&[workload])?)?;
        let samples = if method == Method::Alone {
            interleave(runners, rounds, progress, |runner| {
                checked(runner, runner.run(&[workload])?)
            })
        } else {
            let run = if method == Method::Pinned { pairs::on_one_core } else { pairs::in_turns };
            in_pairs(runners, rounds, progress, |pair| {
                let [first, second] = run(pair.map(|runner| runner.command(&[workload])));
                Ok([
                    checked(pair[0], pair[0].answer(first, &[workload])?)?,
                    checked(pair[1], pair[1].answer(second, &[workload])?)?,
                ])
            })
        };
        let allocators = runners.iter().map(|runner| runner.allocator.clone());
        let series =
            allocators.zip(samples?).map(|(allocator, samples)| Series { allocator, samples });
        Ok(Self { workload, method, series: series.collect() })
    }
}

/// In each round, runs the first contender together with each of the others.
///
/// Running all at once would be quicker. But each would then get a small share of the time, and an
/// allocator that returns memory after a delay would do so far more often than it does in real use.
fn in_pairs<C>(
    contenders: &[C],
    rounds: usize,
    progress: &ProgressBar,
    mut run_together: impl FnMut([&C; 2]) -> Result<[Sample; 2]>,
) -> Result<Vec<Vec<Sample>>> {
    let (reference, rivals) = contenders.split_first().context("there is nothing to run")?;
    let mut results = vec![Vec::new(); contenders.len()];
    for round in 0..rounds {
        let mut pairs = Vec::new();
        for index in order(round, rivals.len()) {
            // They take turns at starting first.
            let mut pair = [reference, &rivals[index]];
            pair.rotate_left(round % 2);
            let mut samples = run_together(pair)?;
            samples.rotate_left(round % 2);
            pairs.push((index, samples));
            progress.inc(1);
        }
        let [wall, cpu, peak_rss] = Metric::ALL.map(|metric| {
            geometric_mean(pairs.iter().map(|(_, [reference, _])| metric.of(reference)))
        });
        results[0].push(Sample { wall, cpu, peak_rss });
        for (index, [reference, rival]) in pairs {
            // The reference's times tell how slow the machine was while this pair ran.
            let (wall, cpu) = (rival.wall * wall / reference.wall, rival.cpu * cpu / reference.cpu);
            results[index + 1].push(Sample { wall, cpu, ..rival });
        }
        progress.inc(1);
    }
    Ok(results)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn noise_that_a_pair_shares_cancels_between_any_two_contenders() {
        let costs = [1.0, 1.03, 2.0];
        let (mut slowdown, mut starters) = (1.0, Vec::new());
        let results = in_pairs(&costs, 2, &ProgressBar::hidden(), |pair| {
            slowdown *= 1.7;
            starters.push(*pair[0]);
            Ok(pair.map(|&cost| Sample { wall: cost * slowdown, cpu: 1.0, peak_rss: cost }))
        });
        assert_eq!(starters, [1.0, 1.0, 2.0, 1.03]);
        let results = results.unwrap();
        for (samples, cost) in results.iter().zip(costs) {
            assert_eq!(samples.len(), 2);
            for (sample, reference) in samples.iter().zip(&results[0]) {
                assert!((sample.wall / reference.wall - cost).abs() < 1e-9, "{sample:?}");
                assert_eq!(sample.peak_rss, cost);
            }
        }
    }
}
