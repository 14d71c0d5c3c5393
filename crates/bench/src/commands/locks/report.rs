//! The tables and the JSON of `bench locks`.

use super::holds::{Figures, Holds, Run};
use super::names::{Kind, Users};
use crate::commands::Report;
use crate::table::Table;
use serde_json::{Value, json};
use std::collections::BTreeMap;

/// A greater limit rests on a few microseconds, which are mostly noise.
const MOST_CORES: f64 = 10_000.0;

/// One workload, at one number of threads.
pub struct Case {
    pub allocator: String,
    pub workload: &'static str,
    pub threads: u16,
    pub peak_rss: f64,
    /// The medians of the runs that were timed.
    pub times: Run,
    /// The run that counted page faults.
    pub faults: Run,
}

#[derive(Default)]
pub struct Results {
    pub cases: Vec<Case>,
    /// What was not run, and why.
    pub skipped: Vec<String>,
}

impl Case {
    fn faults_under(&self, kind: &Kind) -> Figures {
        self.faults.get(kind).map(|holds| holds.all).unwrap_or_default()
    }
}

fn microseconds(nanoseconds: f64) -> String {
    format!("{:.1} µs", nanoseconds / 1e3)
}

/// A row for each lock at each number of threads.
fn workload_table(cases: &[Case]) -> Table {
    let headings = [
        "used by", "threads", "locks", "takes", "waits", "held", "longest", "in", "faults", "cores",
    ];
    let mut table = Table::new(&format!("{}, {}", cases[0].allocator, cases[0].workload), headings);
    let mut rows: Vec<(&Kind, &Holds, &Case)> = (cases.iter())
        .flat_map(|case| case.times.iter().map(move |(kind, holds)| (kind, holds, case)))
        .filter(|(_, holds, _)| holds.all.count > 0.0)
        .collect();
    rows.sort_by_key(|&(kind, ..)| kind);
    for (kind, holds, case) in rows {
        let cells = [
            kind.users.name().into(),
            case.threads.to_string(),
            format!("{:.0}", holds.locks),
            format!("{:.0}", holds.all.count),
            format!("{:.0}", holds.all.waits),
            format!("{:.3}%", holds.all.share * 100.0),
            microseconds(holds.all.longest),
            holds.slowest_holder().into(),
            format!("{:.0}", case.faults_under(kind).total),
            match holds.core_limit(kind.users) {
                Some(cores @ ..=MOST_CORES) => format!("{cores:.0}"),
                Some(_) => format!(">{MOST_CORES}"),
                None => "-".into(),
            },
        ];
        table.row(&kind.name, cells);
    }
    table
}

/// A row for each kind of system call under each lock that several threads may need.
fn call_table(cases: &[Case]) -> Table {
    let mut calls = BTreeMap::<(&Kind, &String), (f64, f64, &Case)>::new();
    for case in cases {
        for (kind, holds) in case.times.iter().filter(|(kind, _)| kind.users != Users::Thread) {
            for (call, figures) in holds.calls.iter().filter(|(_, figures)| figures.count > 0.0) {
                let (count, longest, worst) = calls.entry((kind, call)).or_insert((0.0, 0.0, case));
                *count += figures.count;
                if figures.longest > *longest {
                    (*longest, *worst) = (figures.longest, case);
                }
            }
        }
    }
    let title = format!("{}, all workloads", cases[0].allocator);
    let mut table =
        Table::new(&title, ["used by", "system call", "calls", "longest", "in", "threads"]);
    for ((kind, call), (count, longest, case)) in calls {
        let cells = [
            kind.users.name().into(),
            call.clone(),
            format!("{count:.0}"),
            microseconds(longest),
            case.workload.into(),
            case.threads.to_string(),
        ];
        table.row(&kind.name, cells);
    }
    table
}

fn figures_json(figures: &Figures) -> Value {
    json!({ "count": figures.count, "share": figures.share, "longest_ns": figures.longest })
}

fn lock_json(case: &Case, kind: &Kind, holds: &Holds) -> Value {
    let by_name = |all: &BTreeMap<String, Figures>| -> Value {
        all.iter().map(|(name, figures)| (name.clone(), figures_json(figures))).collect()
    };
    json!({
        "name": kind.name,
        "used_by": kind.users.name(),
        "locks": holds.locks,
        "takes": holds.all.count,
        "waits": holds.all.waits,
        "share_held": holds.all.share,
        "longest_ns": holds.all.longest,
        "core_limit": holds.core_limit(kind.users),
        "faults": case.faults_under(kind).total,
        "most_faults_at_once": case.faults_under(kind).longest,
        "holders": by_name(&holds.by_holder),
        "system_calls": by_name(&holds.calls),
    })
}

impl Report for Results {
    fn to_text(&self) -> String {
        let mut text = String::new();
        for cases in self.cases.chunk_by(|one, other| one.allocator == other.allocator) {
            for cases in cases.chunk_by(|one, other| one.workload == other.workload) {
                text += &format!("{}\n", workload_table(cases));
            }
            text += &format!("{}\n", call_table(cases));
        }
        self.skipped.iter().for_each(|reason| text += &format!("Skipped {reason}.\n"));
        text + "Times are CPU time, and `held` is a share of the process's. `cores` is a projection: \
                that many\nbusy cores would keep the lock held all the time. Threads would queue for \
                it well before.\n"
    }

    fn to_json(&self) -> Value {
        let case = |case: &Case| {
            let locks = case.times.iter().map(|(kind, holds)| lock_json(case, kind, holds));
            json!({
                "name": case.allocator,
                "workload": case.workload,
                "threads": case.threads,
                "locks": locks.collect::<Value>(),
            })
        };
        json!({ "cases": self.cases.iter().map(case).collect::<Value>(), "skipped": self.skipped })
    }
}
