//! The throughput workloads.

mod buffers;
mod collections;
mod json;
mod threads;

use crate::support::{in_parallel, mix};

/// A program to time.
pub struct Workload {
    /// What the command line calls it. A number at the end counts its threads.
    pub name: &'static str,
    /// What it does, in a line.
    pub about: &'static str,
    /// Runs it and returns its checksum.
    pub run: fn() -> u64,
}

impl Workload {
    /// The workload of that name.
    pub fn named(name: &str) -> Option<&'static Self> {
        SUITE.iter().find(|workload| workload.name == name)
    }

    /// Whether it runs on more than one thread.
    pub fn is_threaded(&self) -> bool {
        self.name.rsplit_once('-').is_some_and(|(_, threads)| threads != "1")
    }

    const fn new(name: &'static str, about: &'static str, run: fn() -> u64) -> Self {
        Self { name, about, run }
    }
}

/// Every workload, each sized to take about a tenth of a second.
pub static SUITE: &[Workload] = &[
    Workload::new("trees", "builds, walks and drops trees of boxes", collections::trees),
    Workload::new("maps", "inserts and removes strings in maps", collections::maps),
    Workload::new("vectors", "grows vectors side by side, a push at a time", collections::vectors),
    Workload::new("json", "parses, edits, caches and prints JSON documents", json::documents),
    Workload::new("buffers", "fills, zeroes and grows buffers of up to 8 MiB", buffers::large),
    Workload::new("zeroed", "replaces zeroed buffers of 5 to 25 MiB", buffers::zeroed),
    Workload::new("churn-1", "replaces objects of mixed sizes at random", || threads::churn(1)),
    Workload::new("churn-2", "the same on 2 threads that share nothing", || threads::churn(2)),
    Workload::new("churn-16", "the same on 16 threads", || threads::churn(16)),
    Workload::new("pipeline-2", "a producer's messages are freed by a consumer", || {
        threads::pipeline(2)
    }),
    Workload::new("pipeline-16", "the same with 8 of each", || threads::pipeline(16)),
    Workload::new("exchange-2", "2 threads keep taking over each other's objects", || {
        threads::exchange(2)
    }),
    Workload::new("exchange-16", "the same on 16 threads", || threads::exchange(16)),
];

/// Runs a workload, named without its number, on that many threads, and returns a checksum. A threaded
/// one divides its work among them. Of any other, each thread runs a copy.
pub fn run_on_threads(name: &str, count: usize) -> Option<u64> {
    match name {
        "churn" => Some(threads::churn(count)),
        "exchange" => Some(threads::exchange(count)),
        "pipeline" => count.is_multiple_of(2).then(|| threads::pipeline(count)),
        _ => {
            let run = Workload::named(name)?.run;
            Some(in_parallel(count, |_| run()).into_iter().fold(0, mix))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn checksums_repeat_and_tell_workloads_apart() {
        let checksums: Vec<u64> = SUITE.iter().map(|workload| (workload.run)()).collect();
        for (workload, checksum) in SUITE.iter().zip(&checksums) {
            assert_eq!((workload.run)(), *checksum, "{}", workload.name);
            assert_eq!(checksums.iter().filter(|other| *other == checksum).count(), 1);
        }
    }
}
