//! What the two programs can be asked to do.

pub mod compare;
pub mod heaps;
pub mod latency;
pub mod locks;
pub mod programs;
pub mod regions;
pub mod scaling;
pub mod throughput;

mod comparison;

use crate::libraries::Library;
use crate::project::{Shelf, output_of, select};
use crate::runners::{Lineup, Runner, executable_from, optimised_build};
use crate::suite::Suite;
use anyhow::Result;
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

/// The flags that every measurement takes.
#[derive(clap::Args)]
pub struct Common {
    /// Measure only these allocators. A name with a slash is the path of a runner or a library
    #[arg(short, long, value_name = "NAME,...", value_delimiter = ',', global = true)]
    allocators: Vec<String>,
    /// How often each allocator runs
    #[arg(short, long, value_name = "N", global = true)]
    rounds: Option<NonZeroU16>,
    /// Print JSON in place of tables
    #[arg(long, global = true)]
    json: bool,
    /// Build what is needed, print its paths and stop
    #[arg(long, global = true)]
    build_only: bool,
    /// Use what was built last, without checking that it is up to date
    #[arg(long, global = true, conflicts_with = "build_only")]
    no_build: bool,
}

impl Common {
    fn rounds_or(&self, default: usize) -> usize {
        self.rounds.map_or(default, |rounds| rounds.get().into())
    }

    /// The runners to measure, or `None` if building them was all that was asked.
    fn runners(&self, suite: &Suite, default: Lineup) -> Result<Option<Vec<Runner>>> {
        let runners = Runner::prepare(suite, &self.allocators, default, !self.no_build)?;
        if self.build_only {
            runners.iter().for_each(|runner| println!("{}", runner.path.display()));
        }
        Ok((!self.build_only).then_some(runners))
    }

    /// The libraries to preload, or `None` if building them was all that was asked.
    fn libraries(&self) -> Result<Option<Vec<Library>>> {
        let libraries = Library::prepare(&self.allocators, !self.no_build)?;
        if self.build_only {
            let paths = libraries.iter().filter_map(|library| library.path.as_ref());
            paths.for_each(|path| println!("{}", path.display()));
        }
        Ok((!self.build_only).then_some(libraries))
    }

    /// The workloads' program `name`, and those of the heaps it lists that are to be measured, or
    /// `None` if building it was all that was asked.
    fn heap_runner(&self, name: &str) -> Result<Option<(PathBuf, Vec<String>)>> {
        let runner = Shelf::open(name, !self.no_build)?.get(name, || {
            executable_from(optimised_build().args(["--bin", name, "--features", name]), &[])
        })?;
        if self.build_only {
            println!("{}", runner.display());
            return Ok(None);
        }
        let listed = output_of(&mut Command::new(&runner))?;
        let known: Vec<&str> = listed.lines().collect();
        let heaps = select("heap", &known, &self.allocators, |name| name)?;
        Ok(Some((runner, heaps.into_iter().map(ToString::to_string).collect())))
    }

    fn print(&self, report: &impl Report) {
        if self.json {
            println!("{:#}", report.to_json());
        } else {
            print!("{}", report.to_text());
        }
    }
}

/// Results that can be shown to a person or handed to a script.
trait Report {
    fn to_text(&self) -> String;
    fn to_json(&self) -> serde_json::Value;
}

/// Parses the name of a file to write, so that a mistake shows before minutes of measuring.
fn output_file(text: &str) -> Result<PathBuf, String> {
    let path = Path::new(text);
    match path.parent().filter(|parent| !parent.as_os_str().is_empty()) {
        Some(parent) if !parent.is_dir() => Err(format!("{} is no directory", parent.display())),
        _ if path.is_dir() => Err("that is a directory".into()),
        _ => Ok(path.into()),
    }
}

/// Reports a command's error, if any, and gives the status to exit with.
pub fn exit_code(outcome: Result<()>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("{} {error:#}", console::style("error:").for_stderr().red().bold());
    ExitCode::FAILURE
}
