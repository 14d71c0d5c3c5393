//! Opens and closes a Rust library that has the preset as its global allocator.

use std::{fs, path::Path, process::Command};

use anyhow::Result;

use super::c_programs::CPrograms;
use crate::{job, presets::Preset};

const PLUGIN_COPIES: usize = 30;
/// Enough for a leak of one page each time to pass the host's limit.
const RELOADS: &str = "500";

pub fn check(preset: Preset, plugin: &Path, c: &CPrograms) -> Result<()> {
    let copy_path = |index| c.directory.join(format!("plugin-{preset}-{index}.so"));
    let copies: Vec<_> = (0..PLUGIN_COPIES).map(copy_path).collect();
    // The loader would take links to one file for one library.
    copies.iter().try_for_each(|copy| fs::copy(plugin, copy).map(drop))?;
    let host = |task| {
        let mut host = Command::new(&c.plugin_host);
        host.arg(task);
        host
    };
    job::run(host("copies").args(&copies))?;
    job::run(host("reload").arg(plugin).arg(RELOADS))?;
    job::run(host("keep-objects").arg(plugin))?;
    job::run(host("exit").arg(plugin))?;
    Ok(copies.iter().try_for_each(fs::remove_file)?)
}
