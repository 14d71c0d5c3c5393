//! Runs one measurement on the allocator it was built with, and prints the result as JSON.

#![allow(unexpected_cfgs, reason = "`bench` passes `--cfg chosen_allocator` to this crate alone")]

use rangeforge_workloads::scaling::{self, Heap};
use rangeforge_workloads::{SUITE, Workload, latency};
use serde_json::{Value, json};
use std::num::NonZeroUsize;
use std::process::ExitCode;

// The file holds the `#[global_allocator]` item. Without one, this runs on `System`.
#[cfg(chosen_allocator)]
include!(env!("RANGEFORGE_BENCH_ALLOCATOR"));

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    if let Some(result) = run(&arguments) {
        println!("{result}");
        return ExitCode::SUCCESS;
    }
    eprintln!("usage: RUNNER WORKLOAD | latency THREADS | scaling OBJECTS fresh|fragmented\n");
    for workload in SUITE {
        eprintln!("  {:12} {}", workload.name, workload.about);
    }
    ExitCode::from(2)
}

fn run(arguments: &[&str]) -> Option<Value> {
    let positive = |text: &str| text.parse().ok().map(NonZeroUsize::get);
    match *arguments {
        ["latency", threads] => {
            let latency = latency::measure(positive(threads).filter(|&threads| threads <= 1024)?);
            Some(json!({ "alloc": latency.alloc, "free": latency.free, "clock": latency.clock }))
        }
        ["scaling", count, heap] => {
            let heap = Heap::ALL.into_iter().find(|state| state.name() == heap)?;
            Some(json!({ "nanoseconds": scaling::nanoseconds_per_call(positive(count)?, heap) }))
        }
        #[cfg(feature = "rangeforge-lock-watch")]
        ["locks", name, threads] => {
            std::hint::black_box(rangeforge_workloads::run_on_threads(name, positive(threads)?)?);
            Some(rangeforge_lock_watch::report())
        }
        [name] => Some(json!({ "checksum": (Workload::named(name)?.run)() })),
        _ => None,
    }
}
