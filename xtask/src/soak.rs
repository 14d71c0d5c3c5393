//! `cargo xtask soak`.

use std::process::{Command, ExitCode, Stdio};

use anyhow::{Context, Result};

use crate::{cargo, presets::Selection};

/// A frugal preset's resident memory must settle at no more than this many times the live set.
const FRUGAL_RATIO: &str = "1.5";

#[derive(clap::Args)]
pub struct Options {
    /// How long to run each preset; fractions are allowed
    #[arg(default_value = "3", value_parser = minutes)]
    minutes: f64,
    #[command(flatten)]
    presets: Selection,
}

fn minutes(text: &str) -> Result<f64, &'static str> {
    let minutes = text.parse().ok().filter(|minutes| (0.1..=1e6).contains(minutes));
    minutes.ok_or("expected a number from 0.1 to 1000000")
}

pub fn run(options: &Options) -> Result<ExitCode> {
    let mut verdict = ExitCode::SUCCESS;
    for preset in options.presets.chosen() {
        let mut build = cargo::command("build");
        build.args(["-p", "rangeforge-subject", "--release", "--bin", "soak"]);
        let [soak] = cargo::build_preset(build, preset, [("soak", format!("soak-{preset}"))])?;

        eprintln!("Soaking {preset} for {} min", options.minutes);
        let mut soak = Command::new(soak);
        soak.arg((options.minutes * 60.0).to_string()).stderr(Stdio::inherit());
        soak.args(preset.is_frugal.then_some(FRUGAL_RATIO));
        let output = soak.output().context("cannot start the soak")?;
        let summary = String::from_utf8_lossy(&output.stdout);
        if output.status.success() {
            println!("{preset:18}ok: {}", summary.trim());
        } else {
            println!("{preset:18}FAILED ({}) {}", output.status, summary.trim());
            verdict = ExitCode::FAILURE;
        }
    }
    Ok(verdict)
}
