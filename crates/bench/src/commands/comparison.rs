//! One program under several preloaded allocators: its measurement, table and verdicts.

use super::Report;
use crate::libraries::Library;
use crate::ratio::{FEWEST_ROUNDS, Ratio};
use crate::rounds::{interleave, progress_bar};
use crate::series::{Allocator, Metric, Sample, Series, best_peer, over_best_peer};
use crate::table::{Table, highlight};
use anyhow::{Result, ensure};
use serde_json::{Value, json};
use std::process::Command;

/// A library, and what it is called under the program at hand.
pub struct Contender<'a> {
    pub library: &'a Library,
    pub allocator: Allocator,
}

impl<'a> Contender<'a> {
    /// Checks that `command` would use each of `libraries`.
    pub fn all(libraries: &'a [Library], command: impl Fn() -> Command) -> Result<Vec<Self>> {
        let contender = |library: &'a Library| {
            Ok(Self { library, allocator: library.allocator_of(command())? })
        };
        libraries.iter().map(contender).collect()
    }
}

pub struct Comparison {
    pub title: String,
    pub series: Vec<Series>,
    rounds: usize,
    /// The name and the error of each allocator under which a run failed.
    failures: Vec<(String, String)>,
}

impl Comparison {
    /// Calls `run` in interleaved rounds. An allocator that fails drops out, and the rest go on.
    pub fn measure(
        title: &str,
        contenders: &[Contender],
        rounds: usize,
        mut run: impl FnMut(&Contender) -> Result<Sample>,
    ) -> Result<Self> {
        let progress = progress_bar("Measuring", contenders.len() * rounds);
        let mut failures: Vec<(String, String)> = Vec::new();
        let samples = interleave(contenders, rounds, &progress, |contender| {
            let name = &contender.allocator.name;
            if failures.iter().any(|(failed, _)| failed == name) {
                return Ok(None);
            }
            progress.set_message(format!("{name}: {title}"));
            let outcome = run(contender);
            Ok(outcome.map_err(|error| failures.push((name.clone(), format!("{error:#}")))).ok())
        })?;
        let complete = contenders.iter().zip(samples).filter_map(|(contender, samples)| {
            let samples = samples.into_iter().collect::<Option<_>>()?;
            Some(Series { allocator: contender.allocator.clone(), samples })
        });
        Ok(Self { title: title.into(), series: complete.collect(), rounds, failures })
    }

    /// An error if any run failed.
    pub fn outcome(&self) -> Result<()> {
        let names: Vec<&str> = self.failures.iter().map(|(name, _)| name.as_str()).collect();
        ensure!(names.is_empty(), "{} failed under {}", self.title, names.join(", "));
        Ok(())
    }

    fn ranked(&self, metric: Metric) -> Vec<&Series> {
        let mut ranked: Vec<&Series> = self.series.iter().collect();
        ranked.sort_by(|a, b| a.median(metric).total_cmp(&b.median(metric)));
        ranked
    }

    /// The allocator with the lowest median, then those that it does not beat beyond noise.
    fn leaders(&self, metric: Metric) -> Vec<&str> {
        let ranked = self.ranked(metric);
        let unbeaten = ranked.iter().filter(|series| !ranked[0].beats(series, metric));
        unbeaten.map(|series| series.name()).collect()
    }

    fn verdict(&self, metric: Metric) -> String {
        let (ranked, leaders) = (self.ranked(metric), self.leaders(metric));
        let [best, second, ..] = ranked[..] else { return "there is nothing to compare".into() };
        if self.rounds < FEWEST_ROUNDS {
            format!("it takes {FEWEST_ROUNDS} rounds to tell a difference from noise")
        } else if leaders.len() == ranked.len() {
            "the difference is within noise".into()
        } else if leaders.len() > 1 {
            format!("{}, within noise of {}", best.name(), leaders[1..].join(", "))
        } else {
            let saved = 100.0 * (1.0 - best.median(metric) / second.median(metric));
            format!("{}, {saved:.0}% less {} than {}", best.name(), metric.title(), second.name())
        }
    }

    fn table(&self) -> Table {
        let peer = best_peer(&self.series, Metric::Wall);
        let titles = Metric::ALL.map(|metric| metric.title().to_owned());
        let ratio_title = peer.map(|peer| format!("time over {}", peer.name()));
        let mut table = Table::new("allocator", titles.into_iter().chain(ratio_title));
        for series in self.ranked(Metric::Wall) {
            let cells = Metric::ALL.map(|metric| {
                let is_best = self.leaders(metric) == [series.name()];
                highlight(metric.format_with_spread(series.summary(metric)), is_best)
            });
            let ratio = peer.map(|peer| {
                let ratio = series.over(peer, Metric::Wall);
                let standing = if peer.name() == series.name() { "" } else { ratio.standing() };
                format!("{standing} {ratio}")
            });
            table.row(series.name(), cells.into_iter().chain(ratio));
        }
        table
    }
}

impl Report for Comparison {
    fn to_text(&self) -> String {
        let mut text = format!("{}\n", console::style(&self.title).bold());
        if !self.series.is_empty() {
            text += &format!(
                "Medians of {} rounds, ± half the interquartile range. Brackets hold a 95% \
                 interval.\n\n{}\n\
                 Fastest: {}.\nLeanest: {}.\n",
                self.rounds,
                self.table(),
                self.verdict(Metric::Wall),
                self.verdict(Metric::PeakRss),
            );
        }
        for (name, error) in &self.failures {
            text += &format!("Failed under {name}: {error}\n");
        }
        text
    }

    fn to_json(&self) -> Value {
        let allocators = self.series.iter().map(|series| {
            let mut object = series.to_json();
            let ratio = over_best_peer(series, &self.series, Metric::Wall);
            Ratio::store(ratio, &mut object, "time_over_best_peer");
            object
        });
        let verdict = |metric| {
            let leaders = self.leaders(metric);
            let (name, tied) = leaders.split_first()?;
            Some(json!({ "name": name, "within_noise_of": tied }))
        };
        let failures =
            self.failures.iter().map(|(name, error)| json!({ "name": name, "error": error }));
        json!({
            "command": self.title,
            "rounds": self.rounds,
            "allocators": allocators.collect::<Value>(),
            "fastest": verdict(Metric::Wall),
            "leanest": verdict(Metric::PeakRss),
            "failures": failures.collect::<Value>(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fastest(runs: &[(&str, &[f64])]) -> String {
        let series = runs.iter().map(|(name, seconds)| Series::timed(name, seconds)).collect();
        let rounds = runs[0].1.len();
        Comparison { title: "app".into(), series, rounds, failures: Vec::new() }
            .verdict(Metric::Wall)
    }

    const QUICK: (&str, &[f64]) = ("quick", &[1.0, 1.0, 1.0]);
    const ERRATIC: (&str, &[f64]) = ("erratic", &[0.8, 1.1, 1.3]);
    const SLOW: (&str, &[f64]) = ("slow", &[2.0, 2.0, 2.1]);

    #[test]
    fn a_winner_is_named_alone_only_if_it_beats_everyone() {
        assert_eq!(fastest(&[SLOW, QUICK]), "quick, 50% less wall time than slow");
        assert_eq!(fastest(&[SLOW, ERRATIC, QUICK]), "quick, within noise of erratic");
        assert_eq!(fastest(&[ERRATIC, QUICK]), "the difference is within noise");
    }

    #[test]
    fn too_little_evidence_names_nobody() {
        assert_eq!(fastest(&[QUICK]), "there is nothing to compare");
        assert!(
            fastest(&[("a", &[1.0, 1.0]), ("b", &[9.0, 9.0])]).starts_with("it takes 3 rounds")
        );
    }
}
