//! Measurements of allocators, and what they allow one to say.

use crate::ratio::Ratio;
use crate::stats::Summary;
use serde_json::{Value, json};

/// Who is being measured.
#[derive(Clone, Debug, PartialEq)]
pub struct Allocator {
    pub name: String,
    /// One of ours, as opposed to a peer.
    pub is_preset: bool,
}

/// One run of one process.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    /// Seconds from start to exit.
    pub wall: f64,
    /// Seconds in user and kernel mode, over all threads.
    pub cpu: f64,
    /// Bytes.
    pub peak_rss: f64,
}

/// A figure in a [`Sample`]. Lower is always better.
#[derive(Clone, Copy)]
pub enum Metric {
    Wall,
    Cpu,
    PeakRss,
}

impl Metric {
    pub const ALL: [Self; 3] = [Self::Wall, Self::Cpu, Self::PeakRss];

    pub fn of(self, sample: &Sample) -> f64 {
        match self {
            Self::Wall => sample.wall,
            Self::Cpu => sample.cpu,
            Self::PeakRss => sample.peak_rss,
        }
    }

    pub fn title(self) -> &'static str {
        match self {
            Self::Wall => "wall time",
            Self::Cpu => "CPU time",
            Self::PeakRss => "peak RSS",
        }
    }

    pub fn json_key(self) -> &'static str {
        match self {
            Self::Wall => "wall_seconds",
            Self::Cpu => "cpu_seconds",
            Self::PeakRss => "peak_rss_bytes",
        }
    }

    /// The name and size of a unit that suits `value`.
    pub fn unit(self, value: f64) -> (&'static str, f64) {
        match self {
            Self::PeakRss => ("MiB", f64::from(1 << 20)),
            _ if value < 2.0 => ("ms", 1e-3),
            _ => ("s", 1.0),
        }
    }

    pub fn format(self, value: f64) -> String {
        let (unit, size) = self.unit(value);
        let decimals = if value / size < 10.0 { 2 } else { 1 };
        format!("{:.decimals$} {unit}", value / size)
    }

    pub fn format_with_spread(self, summary: Summary) -> String {
        format!("{} {}", self.format(summary.median), summary.plus_minus())
    }
}

/// One allocator's runs of one program, a sample per round.
#[derive(Clone)]
pub struct Series {
    pub allocator: Allocator,
    pub samples: Vec<Sample>,
}

impl Series {
    pub fn name(&self) -> &str {
        &self.allocator.name
    }

    pub fn summary(&self, metric: Metric) -> Summary {
        Summary::of(self.values(metric))
    }

    pub fn median(&self, metric: Metric) -> f64 {
        self.summary(metric).median
    }

    pub fn over(&self, other: &Self, metric: Metric) -> Ratio {
        Ratio::paired(&self.values(metric), &other.values(metric))
    }

    /// Whether this is better than `other` beyond noise.
    pub fn beats(&self, other: &Self, metric: Metric) -> bool {
        self.over(other, metric).is_clearly_below_one()
    }

    pub fn to_json(&self) -> Value {
        let mut object = json!({ "name": self.name(), "preset": self.allocator.is_preset });
        for metric in Metric::ALL {
            let summary = self.summary(metric);
            object[metric.json_key()] = json!({
                "median": summary.median,
                "spread": summary.spread(),
                "samples": self.values(metric),
            });
        }
        object
    }

    fn values(&self, metric: Metric) -> Vec<f64> {
        self.samples.iter().map(|sample| metric.of(sample)).collect()
    }
}

/// The lowest series among those that are not presets, judged round by round.
pub fn best_peer(all: &[Series], metric: Metric) -> Option<&Series> {
    let peers = all.iter().filter(|series| !series.allocator.is_preset);
    peers.min_by(|a, b| a.over(b, metric).value().total_cmp(&1.0))
}

pub fn over_best_peer(series: &Series, all: &[Series], metric: Metric) -> Option<Ratio> {
    Some(series.over(best_peer(all, metric)?, metric))
}

#[cfg(test)]
impl Series {
    /// Made-up runs. The allocator is a preset if it is called `ours`.
    pub fn timed(name: &str, seconds: &[f64]) -> Self {
        let samples = seconds.iter().map(|&wall| Sample { wall, cpu: wall, peak_rss: 1e6 });
        let allocator = Allocator { name: name.into(), is_preset: name == "ours" };
        Self { allocator, samples: samples.collect() }
    }
}
