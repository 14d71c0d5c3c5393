//! `compare`: the user's own command under each allocator.

use super::comparison::{Comparison, Contender};
use super::{Common, output_file};
use crate::chart::{self, Point};
use crate::libraries::preloading;
use crate::process::{run_for_output, run_silently};
use crate::project::outside_cargo;
use crate::ratio::FEWEST_ROUNDS;
use crate::rounds::{Agreement, progress_bar};
use anyhow::{Context, Result};
use rangeforge_workloads::SUITE;
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Command;

/// The flags of `compare`.
#[derive(clap::Args)]
pub struct Options {
    /// Draw time against memory
    #[arg(long, value_name = "FILE", value_parser = output_file)]
    svg: Option<PathBuf>,
    /// Be the built-in workload
    #[arg(long, hide = true)]
    built_in_workload: bool,
    /// What to run, with no input and its output discarded [default: a built-in workload]
    #[arg(trailing_var_arg = true)]
    command: Vec<OsString>,
}

/// Measures the command and prints the results.
pub fn run(common: &Common, options: &Options) -> Result<()> {
    if options.built_in_workload {
        built_in_workload();
        return Ok(());
    }
    let is_built_in = options.command.is_empty();
    let (title, words) = if is_built_in {
        let words = vec![std::env::current_exe()?.into(), "--built-in-workload".into()];
        ("The built-in workload".into(), words)
    } else {
        (title(&options.command), options.command.clone())
    };
    let command = || -> Command {
        let mut command = outside_cargo(&words[0]);
        command.args(&words[1..]);
        command
    };
    let Some(libraries) = common.libraries()? else { return Ok(()) };
    let contenders = Contender::all(&libraries, command)?;

    // This run fills the file cache, and tells a broken command from a broken allocator.
    let progress = progress_bar("Warming up", 1);
    progress.tick();
    let first = run_silently(preloading(command(), None)).context("with nothing preloaded")?;
    drop(progress);

    let rounds = common.rounds_or(rounds_that_fit(first.wall * contenders.len() as f64));
    let mut agreement = Agreement::default();
    let comparison = Comparison::measure(&title, &contenders, rounds, |contender| {
        let command = contender.library.under(command());
        if !is_built_in {
            return run_silently(command);
        }
        let (sample, checksums) = run_for_output(command)?;
        agreement.check(&contender.allocator.name, &checksums).map(|()| sample)
    })?;
    common.print(&comparison);
    if let Some(path) = options.svg.as_ref().filter(|_| !comparison.series.is_empty()) {
        chart::save(path, &title, &comparison.series.iter().map(Point::from).collect::<Vec<_>>())?;
    }
    comparison.outcome()
}

/// Each kind of Rust workload once. This program allocates through `malloc`, so preloading works.
fn built_in_workload() {
    let is_repeat = |name: &str| name.ends_with("-1") || name.ends_with("-16");
    for workload in SUITE.iter().filter(|workload| !is_repeat(workload.name)) {
        print!("{:x} ", (workload.run)());
    }
    println!();
}

/// The rounds that take a little under a minute, given the seconds that one takes.
fn rounds_that_fit(seconds: f64) -> usize {
    ((50.0 / seconds) as usize).clamp(FEWEST_ROUNDS, 30)
}

/// The command on one line, much as it was typed.
fn title(words: &[OsString]) -> String {
    let quoted = words.iter().map(|word| match word.to_string_lossy() {
        text if text.is_empty() || text.contains(char::is_whitespace) => format!("{text:?}"),
        text => text.into_owned(),
    });
    quoted.collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounds_fill_the_time_within_limits() {
        assert_eq!([0.0, 0.01, 5.0, 3600.0].map(rounds_that_fit), [30, 30, 10, 3]);
    }

    #[test]
    fn a_title_keeps_arguments_apart() {
        assert_eq!(title(&["sh", "-c", "a\nb", ""].map(OsString::from)), r#"sh -c "a\nb" """#);
    }
}
