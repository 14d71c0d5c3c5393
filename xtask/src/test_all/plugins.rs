//! Opens and closes a Rust library that has the preset as its global allocator.

use std::{fs, path::Path, process::Command};

use anyhow::Result;

use super::c_programs::CPrograms;
use crate::{job, presets::Preset};

const PLUGIN_COPIES: usize = 30;

pub fn check(preset: Preset, plugin: &Path, c: &CPrograms) -> Result<()> {
    let copy_path = |index| c.directory.join(format!("plugin-{preset}-{index}.so"));
    let copies: Vec<_> = (0..PLUGIN_COPIES).map(copy_path).collect();
    // The loader would take links to one file for one library.
    copies.iter().try_for_each(|copy| fs::copy(plugin, copy).map(drop))?;
    job::run(Command::new(&c.plugin_host).args(&copies))?;
    Ok(copies.iter().try_for_each(fs::remove_file)?)
}
