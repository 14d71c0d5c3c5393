//! `bench locks`: how long each lock is held, and the number of cores at which that would matter.

mod holds;
mod names;
mod report;

use super::Common;
use crate::process::run_for_output;
use crate::project::select;
use crate::rounds::progress_bar;
use crate::runners::{Lineup, Runner};
use crate::suite::Suite;
use anyhow::{Result, ensure};
use holds::Run;
use report::{Case, Results};

/// The flags of `bench locks`.
#[derive(clap::Args)]
pub struct Options {
    /// Run only these workloads, named without a number of threads
    #[arg(short, long, value_name = "NAME,...", value_delimiter = ',')]
    workloads: Vec<String>,
    /// The numbers of threads to measure at
    #[arg(short, long, value_name = "N,...", value_delimiter = ',', default_value = "1,4,16,64")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=256))]
    threads: Vec<u16>,
    /// Run the workloads of `bench apps` in place of the synthetic ones
    #[arg(long)]
    apps: bool,
}

/// Measures each workload at each number of threads, and prints the results.
pub fn run(common: &Common, options: &Options) -> Result<()> {
    ensure!(cfg!(target_os = "linux"), "locks can be measured only on Linux");
    let suite = if options.apps { &Suite::WATCHED_APPS } else { &Suite::WATCHED };
    let unnumbered = |name: &'static str| name.split_once('-').map_or(name, |(name, _)| name);
    let mut known: Vec<_> = (suite.workloads)().iter().map(|each| unnumbered(each.name)).collect();
    known.dedup();
    let workloads = select("workload", &known, &options.workloads, |name| name)?;
    let Some(runners) = common.runners(suite, Lineup::Balanced)? else { return Ok(()) };
    let mut counts = options.threads.clone();
    counts.sort_unstable();
    counts.dedup();

    let progress = progress_bar("Measuring", runners.len() * workloads.len() * counts.len());
    let mut results = Results::default();
    for runner in &runners {
        for &&workload in &workloads {
            let mut bytes_per_thread = 0.0;
            for &threads in &counts {
                let title = format!("{workload} on {threads} threads");
                progress.set_message(title.clone());
                if workload == "pipeline" && threads % 2 == 1 {
                    results.skipped.push(format!("{title}, as its threads work in pairs"));
                } else if bytes_per_thread * f64::from(threads) > memory() / 2.0 {
                    results.skipped.push(format!("{title}, as it could take half of all memory"));
                } else {
                    let case = measure(runner, workload, threads, common.rounds_or(3))?;
                    bytes_per_thread = case.peak_rss / f64::from(threads);
                    results.cases.push(case);
                }
                progress.inc(1);
            }
        }
    }
    drop(progress);
    common.print(&results);
    Ok(())
}

fn measure(runner: &Runner, workload: &'static str, threads: u16, rounds: usize) -> Result<Case> {
    const COUNT_FAULTS: &str = "RANGEFORGE_WATCH_FAULTS";
    let arguments = ["locks", workload, &threads.to_string()];
    let mut peak_rss = 0.0;
    let mut run = |counts_faults: bool| -> Result<Run> {
        let mut command = runner.command(&arguments);
        match counts_faults {
            true => command.env(COUNT_FAULTS, "1"),
            false => command.env_remove(COUNT_FAULTS),
        };
        let (sample, report) = runner.answer(run_for_output(command), &arguments)?;
        peak_rss = sample.peak_rss.max(peak_rss);
        holds::parse(&report)
    };
    let timed: Vec<Run> = (0..rounds).map(|_| run(false)).collect::<Result<_>>()?;
    let (times, faults) = (holds::median(&timed), run(true)?);
    let allocator = runner.allocator.name.clone();
    Ok(Case { allocator, workload, threads, peak_rss, times, faults })
}

/// The machine's memory, in bytes.
fn memory() -> f64 {
    // SAFETY: `sysconf` has no preconditions.
    unsafe { libc::sysconf(libc::_SC_PHYS_PAGES) as f64 * libc::sysconf(libc::_SC_PAGESIZE) as f64 }
}
