//! A runner's report, summed by kind of lock, and the medians of several.

use super::names::{Kind, Users, holder};
use crate::stats::Summary;
use anyhow::{Context, Result, ensure};
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};

/// Some holds, or some system calls. Their length is in nanoseconds of CPU time, or in page faults.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Figures {
    pub count: f64,
    /// How many found the lock taken.
    pub waits: f64,
    pub total: f64,
    /// The total, over what the whole process used.
    pub share: f64,
    pub longest: f64,
}

impl Figures {
    fn add(&mut self, other: Self) {
        self.count += other.count;
        self.waits += other.waits;
        self.total += other.total;
        self.share += other.share;
        self.longest = self.longest.max(other.longest);
    }

    fn median(runs: &[Self]) -> Self {
        let median = |figure: fn(&Self) -> f64| Summary::of(runs.iter().map(figure)).median;
        Self {
            count: median(|run| run.count),
            waits: median(|run| run.waits),
            total: median(|run| run.total),
            share: median(|run| run.share),
            longest: median(|run| run.longest),
        }
    }
}

/// What was done with all locks of one kind.
#[derive(Clone, Debug, Default)]
pub struct Holds {
    /// How many such locks were used.
    pub locks: f64,
    /// The share of the one that was held most.
    pub busiest_share: f64,
    pub all: Figures,
    pub by_holder: BTreeMap<String, Figures>,
    /// The system calls that were made meanwhile.
    pub calls: BTreeMap<String, Figures>,
}

pub type Run = BTreeMap<Kind, Holds>;

impl Holds {
    /// The function with the longest hold.
    pub fn slowest_holder(&self) -> &str {
        let holders = self.by_holder.iter();
        holders.max_by(|a, b| a.1.longest.total_cmp(&b.1.longest)).map_or("", |(name, _)| name)
    }

    /// The number of cores that would keep the busiest lock held all the time. Locks of which a heap
    /// has more as it has more threads set no such limit.
    pub fn core_limit(&self, users: Users) -> Option<f64> {
        (users <= Users::Part && self.busiest_share > 0.0).then(|| 1.0 / self.busiest_share)
    }
}

pub fn parse(report: &Value) -> Result<Run> {
    let read = || {
        let used = report["used"].as_f64()?;
        let (mut run, mut shares) = (Run::new(), BTreeMap::new());
        for line in report["lines"].as_array()? {
            let type_of = |key: &str| report["types"][line[key].as_u64()? as usize].as_str();
            let action = type_of("action")?;
            let kind = Kind::of(type_of("value")?, action);
            // The correction for the cost of measuring can take the briefest holds below zero.
            let total = line["total"].as_f64()?.max(0.0);
            let figures = Figures {
                count: line["count"].as_f64()?,
                waits: line["waits"].as_f64()?,
                total,
                share: total / used,
                longest: line["longest"].as_f64()?,
            };
            let holds = run.entry(kind.clone()).or_default();
            if let Some(call) = line["call"].as_str() {
                holds.calls.entry(call.into()).or_default().add(figures);
                continue;
            }
            holds.all.add(figures);
            holds.by_holder.entry(holder(action)).or_default().add(figures);
            *shares.entry((kind, line["lock"].as_u64()?)).or_insert(0.0) += figures.share;
        }
        for ((kind, _), share) in shares {
            let holds = run.get_mut(&kind)?;
            holds.locks += 1.0;
            holds.busiest_share = holds.busiest_share.max(share);
        }
        Some(run)
    };
    let run = read().context("the runner is out of date")?;
    ensure!(!run.is_empty(), "the runner reports no lock, so `bench locks` did not build it");
    Ok(run)
}

/// The median of each figure. What a run lacks counts as zero there.
pub fn median(runs: &[Run]) -> Run {
    median_by_key(&runs.iter().collect::<Vec<_>>(), |runs| Holds {
        locks: Summary::of(runs.iter().map(|run| run.locks)).median,
        busiest_share: Summary::of(runs.iter().map(|run| run.busiest_share)).median,
        all: Figures::median(&runs.iter().map(|run| run.all).collect::<Vec<_>>()),
        by_holder: median_by_key(
            &Vec::from_iter(runs.iter().map(|run| &run.by_holder)),
            Figures::median,
        ),
        calls: median_by_key(&Vec::from_iter(runs.iter().map(|run| &run.calls)), Figures::median),
    })
}

fn median_by_key<K: Ord + Clone, V: Clone + Default>(
    maps: &[&BTreeMap<K, V>],
    median: impl Fn(&[V]) -> V,
) -> BTreeMap<K, V> {
    let keys: BTreeSet<&K> = maps.iter().flat_map(|map| map.keys()).collect();
    let values =
        |key| Vec::from_iter(maps.iter().map(|map| map.get(key).cloned().unwrap_or_default()));
    keys.into_iter().map(|key| (key.clone(), median(&values(key)))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    fn run(lines: &[(u64, &str, Option<&str>, i64)]) -> Run {
        let mut types = vec!["rangeforge_ranges::Ledger".to_owned()];
        let line = |&(lock, function, call, total): &(u64, &str, Option<&str>, i64)| {
            types.push(format!("a::{function}::{{{{closure}}}}"));
            json!({
                "lock": lock, "value": 0, "action": types.len() - 1, "call": call,
                "count": 1, "waits": 0, "total": total, "longest": total,
            })
        };
        let lines: Value = lines.iter().map(line).collect();
        parse(&json!({ "used": 1024, "types": types, "lines": lines })).unwrap()
    }

    #[test]
    fn the_busiest_lock_sets_the_limit_and_calls_are_not_counted_twice() {
        let run = run(&[
            (1, "alloc", None, 48),
            (1, "alloc", Some("mmap"), 40),
            (1, "resize", None, 16),
            (2, "dealloc", None, 56),
        ]);
        let holds = run.values().next().unwrap();
        assert_eq!((holds.locks, holds.all.count, holds.all.share), (2.0, 3.0, 120.0 / 1024.0));
        assert_eq!((holds.slowest_holder(), holds.calls["mmap"].total), ("dealloc", 40.0));
        assert_eq!(holds.core_limit(Users::All), Some(16.0));
        assert_eq!(holds.core_limit(Users::Shard), None);
    }

    #[test]
    fn one_disturbed_run_does_not_decide_the_longest_hold() {
        let runs = [7, 900, 5].map(|total| run(&[(1, "alloc", None, total)]));
        assert_eq!(median(&runs).values().next().unwrap().all.longest, 7.0);
    }
}
