//! Runs one workload on the allocator it was built with, and prints its checksum as JSON.

#![allow(unexpected_cfgs, reason = "`bench` passes `--cfg chosen_allocator` to this crate alone")]

use rangeforge_apps::{Size, WORKLOADS};
use std::process::ExitCode;

// The file holds the `#[global_allocator]` item. Without one, this runs on `System`.
#[cfg(chosen_allocator)]
include!(env!("RANGEFORGE_BENCH_ALLOCATOR"));

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    #[cfg(feature = "rangeforge-lock-watch")]
    if let [command, name, threads] = &arguments[..]
        && let ("locks", Ok(threads)) = (command.as_str(), threads.parse::<usize>())
    {
        let copy = || run(std::slice::from_ref(name)).expect("the harness names a workload");
        std::thread::scope(|scope| {
            (1..threads).for_each(|_| _ = scope.spawn(copy));
            copy();
        });
        println!("{}", rangeforge_lock_watch::report());
        return ExitCode::SUCCESS;
    }
    if let Some(checksum) = run(&arguments) {
        println!(r#"{{"checksum":{checksum}}}"#);
        return ExitCode::SUCCESS;
    }
    eprintln!("usage: RUNNER WORKLOAD [PERCENT OF THE USUAL WORK]\n");
    for workload in WORKLOADS {
        eprintln!("  {:8} {}", workload.name, workload.about);
    }
    ExitCode::from(2)
}

fn run(arguments: &[String]) -> Option<u64> {
    let (name, size) = match arguments {
        [name] => (name, Size::USUAL),
        [name, percent] => (name, Size::percent(percent.parse().ok()?)),
        _ => return None,
    };
    let workload = WORKLOADS.iter().find(|workload| workload.name == name)?;
    Some((workload.run)(size))
}
