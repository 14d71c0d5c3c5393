//! Builds the programs in `xtask/programs`, once for all presets.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};

use super::table::Group;
use crate::{cargo, job};

const HARNESS: [&str; 2] = ["main.c", "support.c"];
const PLUGIN_HOST: [&str; 1] = ["plugin_host.c"];
const CONFINE: [&str; 1] = ["confine.c"];

/// A check, and the program that runs it when given its name.
pub struct CCheck {
    pub group: Group,
    pub name: String,
    pub program: PathBuf,
}

pub struct CPrograms {
    pub directory: PathBuf,
    pub checks: Vec<CCheck>,
    pub plugin_host: PathBuf,
    /// Runs its arguments under a system-call filter and limits.
    pub confine: PathBuf,
}

impl CPrograms {
    pub fn build(directory: &Path) -> Result<Self> {
        let [c, cxx] = [check_sources(".c")?, check_sources(".cc")?];
        let others = HARNESS.iter().chain(&PLUGIN_HOST).chain(&CONFINE).copied();
        let sources = c.iter().chain(&cxx).map(String::as_str).chain(others).collect();
        let compiled = job::in_parallel(sources, |source| compile(source, directory));
        compiled.into_iter().collect::<Result<()>>()?;

        let mut checks = Vec::new();
        for (name, sources) in [("c-checks", &c), ("cxx-checks", &cxx)] {
            let program = link(directory, name, &with_harness(sources), None)?;
            for line in job::run(&mut Command::new(&program))?.stdout.lines() {
                let (group, name) = line.split_once(' ').context("a group and a name")?;
                let group = match group {
                    "c" => Group::C,
                    "cxx" => Group::Cxx,
                    "limits" => Group::Limits,
                    "live_set" => Group::LiveSet,
                    "frugal" => Group::Frugal,
                    _ => anyhow::bail!("{name} is in the unknown group {group}"),
                };
                checks.push(CCheck { group, name: name.into(), program: program.clone() });
            }
        }
        let plugin_host = link(directory, "plugin-host", &PLUGIN_HOST, None)?;
        let confine = link(directory, "confine", &CONFINE, None)?;
        Ok(Self { directory: directory.into(), checks, plugin_host, confine })
    }

    /// The C checks, with a static library's malloc linked in.
    pub fn link_with(&self, archive: &Path, name: &str) -> Result<PathBuf> {
        link(&self.directory, name, &with_harness(&check_sources(".c")?), Some(archive))
    }
}

pub fn source(name: &str) -> PathBuf {
    cargo::root().join("xtask/programs").join(name)
}

/// The files in `checks/` whose names end with `suffix`.
fn check_sources(suffix: &str) -> Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in fs::read_dir(source("checks"))? {
        names.push(format!("checks/{}", entry?.file_name().display()));
    }
    names.retain(|name| name.ends_with(suffix));
    names.sort();
    Ok(names)
}

fn with_harness(sources: &[String]) -> Vec<&str> {
    sources.iter().map(String::as_str).chain(HARNESS).collect()
}

/// The compiler for a source file, with the user's flags.
pub fn compiler(source: &str) -> Command {
    let (variable, default, flags) =
        if source.ends_with(".cc") { ("CXX", "c++", "CXXFLAGS") } else { ("CC", "cc", "CFLAGS") };
    let line = env::var(variable).unwrap_or_default();
    let mut words = line.split_whitespace();
    let mut compiler = Command::new(words.next().unwrap_or(default));
    compiler.args(words).args(env::var(flags).unwrap_or_default().split_whitespace());
    compiler.arg("-pthread");
    compiler
}

fn compile(name: &str, directory: &Path) -> Result<()> {
    let mut compile = compiler(name);
    if name.ends_with(".cc") {
        compile.args(["-std=c++17", "-fsized-deallocation"]);
    } else {
        compile.args(["-std=gnu11", "-D_GNU_SOURCE"]);
    }
    // With builtins the compiler drops calls to the allocator, and assumes what they return.
    compile.args(["-O1", "-g", "-fno-builtin", "-fPIC", "-Wall", "-Wextra", "-c"]);
    job::run(compile.arg(source(name)).arg("-o").arg(object(directory, name))).map(drop)
}

fn link(directory: &Path, name: &str, sources: &[&str], archive: Option<&Path>) -> Result<PathBuf> {
    let (mut link, program) = (compiler(sources[0]), directory.join(name));
    link.args(sources.iter().map(|source| object(directory, source))).args(archive);
    job::run(link.args(["-pie", "-ldl", "-o"]).arg(&program))?;
    Ok(program)
}

fn object(directory: &Path, source: &str) -> PathBuf {
    directory.join(source.replace('/', "-") + ".o")
}

#[cfg(all(test, target_os = "linux", target_env = "gnu"))]
mod tests {
    use super::*;

    /// A fault of `faulty_malloc.c`, the check that must catch it, and what that must say.
    const FAULTS: [(&str, &str, &str); 8] = [
        ("misaligned", "usable_bytes_are_private", "malloc(16) gave"),
        ("dirty_calloc", "calloc_clears_reused_memory", "old bytes"),
        ("wrapping_calloc", "overflowing_products_are_refused", "calloc(count, size) gave"),
        ("silent_refusal", "impossible_sizes_are_refused", "errno 0"),
        ("free_sets_errno", "free_keeps_errno", "set errno"),
        ("leak", "thread_destructors_allocate_in_every_round", "threads left"),
        ("leak", "trim_returns_memory_at_once", "VmRSS is"),
        ("leak", "every_form_allocates_and_frees", "MiB resident"),
    ];

    #[test]
    fn checks_catch_faults_and_pass_without_them() -> Result<()> {
        let scratch = tempfile::tempdir()?;
        let programs = CPrograms::build(scratch.path())?;
        let library = scratch.path().join("faulty.so");
        let mut build = compiler("faulty_malloc.c");
        build.args(["-shared", "-fPIC", "-fno-builtin"]).arg(source("faulty_malloc.c"));
        job::run(build.arg("-o").arg(&library))?;

        for (fault, name, expected) in FAULTS {
            let check = programs.checks.iter().find(|check| check.name == name).unwrap();
            let mut command = Command::new(&check.program);
            let unreplaced = job::run(command.arg(name)).err().unwrap().to_string();
            assert!(unreplaced.contains("still the C library's"), "{unreplaced}");

            job::run(command.env("LD_PRELOAD", &library))?;
            let error = job::run(command.env("FAULT", fault)).err();
            let error = error.unwrap_or_else(|| panic!("{name} missed {fault}")).to_string();
            assert!(error.contains(expected), "{name} said: {error}");
        }
        Ok(())
    }
}
