//! `cargo xtask bench`.

use clap::Parser;
use rangeforge_bench::commands::{
    Common, exit_code, heaps, latency, locks, programs, regions, scaling, throughput,
};
use std::process::ExitCode;

/// Times Rust workloads under each preset and peer, each the global allocator of its own process.
#[derive(Parser)]
#[command(bin_name = "cargo xtask bench", after_help = throughput::workload_list())]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    throughput: throughput::Options,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Popular crates at work, built with Cargo's default release profile
    #[command(after_help = throughput::app_list())]
    Apps(throughput::Options),
    /// Only the percentiles of the time per call
    Latency,
    /// The cost of a call from 100,000 to 10 million live objects
    Scaling(scaling::Options),
    /// How long each lock is held, and the number of cores at which that would limit a program
    Locks(locks::Options),
    /// Real programs, with the presets and installed peers preloaded
    Programs(programs::Options),
    /// Heaps inside a fixed buffer: their speed, and how much of it they can hand out
    Regions(regions::Options),
    /// Creating, using and dropping a small heap
    Heaps,
}

fn main() -> ExitCode {
    let Arguments { command, common, throughput } = Arguments::parse();
    exit_code(match command {
        None => throughput::run(&common, &throughput),
        Some(_) if throughput.any_given() => Err(anyhow::anyhow!(
            "--workloads, --svg, --self-race and --alone go after a subcommand that takes them"
        )),
        Some(Command::Apps(options)) => throughput::run_apps(&common, &options),
        Some(Command::Heaps) => heaps::run(&common),
        Some(Command::Latency) => latency::run(&common),
        Some(Command::Scaling(options)) => scaling::run(&common, &options),
        Some(Command::Locks(options)) => locks::run(&common, &options),
        Some(Command::Programs(options)) => programs::run(&common, &options),
        Some(Command::Regions(options)) => regions::run(&common, &options),
    })
}
