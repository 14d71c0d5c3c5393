//! Races runners on one workload, in a way that cancels most of the machine's noise.

use crate::pinning;
use crate::rounds::{Agreement, interleave, order};
use crate::runners::Runner;
use crate::series::{Sample, Series};
use crate::stats::geometric_mean;
use anyhow::{Context, Result};
use indicatif::ProgressBar;
use serde_json::Value;

#[derive(Clone, Copy, PartialEq)]
pub enum Method {
    /// Two runners share one core, and CPU time is compared. They take turns every few
    /// milliseconds, so whatever slows the core slows both. It suits only work on one thread.
    Pinned,
    /// Each runner has the machine to itself, and wall time is compared.
    Alone,
}

impl Method {
    /// The most precise method that suits a workload.
    pub fn best(is_threaded: bool, runners: usize) -> Self {
        let can_pin = pinning::IS_SUPPORTED && !is_threaded && runners > 1;
        if can_pin { Self::Pinned } else { Self::Alone }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Pinned => "pinned",
            Self::Alone => "alone",
        }
    }

    /// Runs that are alone meet different noise, so it takes more of them to average it out.
    pub fn default_rounds(self) -> usize {
        match self {
            Self::Pinned => 10,
            Self::Alone => 40,
        }
    }
}

/// The outcome of one workload.
pub struct Race {
    pub workload: &'static str,
    pub method: Method,
    /// One for each runner. When pinned, their `wall` is CPU time.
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
        let samples = match method {
            Method::Alone => interleave(runners, rounds, progress, |runner| {
                checked(runner, runner.run(&[workload])?)
            }),
            Method::Pinned => in_pairs(runners, rounds, progress, |[first, second]| {
                let [one, other] = Runner::run_on_one_core([first, second], workload)?;
                Ok([checked(first, one)?, checked(second, other)?])
            }),
        };
        let allocators = runners.iter().map(|runner| runner.allocator.clone());
        let series =
            allocators.zip(samples?).map(|(allocator, samples)| Series { allocator, samples });
        Ok(Self { workload, method, series: series.collect() })
    }
}

/// In each round, runs the first contender together with each of the others.
///
/// Running all at once would be quicker. But each would then get a small share of the core, and an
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
        let references = || pairs.iter().map(|(_, [reference, _])| reference);
        let usual = geometric_mean(references().map(|sample| sample.cpu));
        let peak_rss = geometric_mean(references().map(|sample| sample.peak_rss));
        results[0].push(Sample { wall: usual, cpu: usual, peak_rss });
        for (index, [reference, rival]) in pairs {
            // The reference's time tells how slow the machine was while this pair ran.
            let cpu = rival.cpu * usual / reference.cpu;
            results[index + 1].push(Sample { wall: cpu, cpu, ..rival });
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
            Ok(pair.map(|&cost| Sample { wall: 99.0, cpu: cost * slowdown, peak_rss: cost }))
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
