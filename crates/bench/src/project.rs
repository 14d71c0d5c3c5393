//! The checkout: its presets, and the place where what is built for measuring is kept.

use anyhow::{Context, Result, bail, ensure};
use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

/// `program`, without the variables in which `cargo run` describes this package. Build scripts
/// that watch them would run again.
pub fn outside_cargo(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            command.env_remove(&name);
        }
    }
    command
}

/// `cargo SUBCOMMAND` on the workspace, wherever the user is.
pub fn cargo(subcommand: &str) -> Command {
    cargo_in(".", subcommand)
}

/// `cargo SUBCOMMAND` on the workspace in that directory of the checkout.
pub fn cargo_in(directory: &str, subcommand: &str) -> Command {
    let mut command = outside_cargo(std::env::var_os("CARGO").unwrap_or("cargo".into()));
    let manifest = format!("{}/../../{directory}/Cargo.toml", env!("CARGO_MANIFEST_DIR"));
    command.args([subcommand, "--manifest-path", &manifest]);
    command
}

/// `cargo xtask`.
pub fn xtask() -> Command {
    let mut command = cargo("run");
    command.args(["--quiet", "--package=xtask", "--"]);
    command
}

/// What `command` prints. Its error output is shown only if it fails.
pub fn output_of(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot start {command:?}"))?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{}\n{}", output.status, errors.trim_end());
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// `bench` in Cargo's target directory.
pub fn bench_directory() -> Result<PathBuf> {
    let executable = std::env::current_exe()?;
    let target = executable.ancestors().nth(2).context("not run from a target directory")?;
    Ok(target.join("bench"))
}

/// A directory with a file for each allocator, under a name that stays the same between builds.
pub struct Shelf {
    directory: PathBuf,
    /// Whether files are to be built, or only those already there are used.
    pub builds: bool,
}

impl Shelf {
    /// Opens `bench/NAME` in Cargo's target directory.
    pub fn open(name: &str, builds: bool) -> Result<Self> {
        let directory = bench_directory()?.join(name);
        fs::create_dir_all(&directory)
            .with_context(|| format!("cannot create {}", directory.display()))?;
        Ok(Self { directory, builds })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.join(name)
    }

    /// The path of `name`'s file, brought up to date from the one `build` returns.
    pub fn get(&self, name: &str, build: impl FnOnce() -> Result<PathBuf>) -> Result<PathBuf> {
        let path = self.path(name);
        if self.builds {
            let built = build().with_context(|| format!("cannot build {name}"))?;
            replace(&path, &built).with_context(|| format!("cannot write {}", path.display()))?;
        }
        ensure!(path.exists(), "{name} has not been built: run once without --no-build");
        Ok(path)
    }

    /// The names to measure: those `wanted`, or else every preset and then the `peers`.
    pub fn choose(&self, wanted: &[String], peers: &[&str]) -> Result<Vec<String>> {
        let only_peers = !wanted.is_empty() && wanted.iter().all(|name| peers.contains(&&**name));
        let mut known = if only_peers { Vec::new() } else { self.presets()? };
        known.retain(|name| !peers.contains(&name.as_str()));
        known.extend(peers.iter().map(|&name| name.to_owned()));
        let what = if self.builds { "allocator" } else { "built allocator" };
        select(what, &known, wanted, String::as_str)
            .map(|names| names.into_iter().cloned().collect())
    }

    fn presets(&self) -> Result<Vec<String>> {
        if self.builds {
            let list = output_of(xtask().arg("presets"));
            return Ok(list.context("cannot list the presets")?.lines().map(Into::into).collect());
        }
        let entries = fs::read_dir(&self.directory)?.flatten();
        let mut names: Vec<_> = entries.flat_map(|entry| entry.file_name().into_string()).collect();
        names.retain(|name| !name.contains('.'));
        names.sort();
        Ok(names)
    }
}

/// Renames a copy into place, which leaves a process that is using the old file unharmed.
pub fn replace(path: &Path, source: &Path) -> std::io::Result<()> {
    let copy = path.with_extension(std::process::id().to_string());
    fs::copy(source, &copy)?;
    fs::rename(copy, path)
}

/// The items named in `wanted`, in that order and once each, or all if it is empty.
pub fn select<'a, T>(
    what: &str,
    items: &'a [T],
    wanted: &[String],
    name: impl Fn(&T) -> &str,
) -> Result<Vec<&'a T>> {
    if wanted.is_empty() {
        return Ok(items.iter().collect());
    }
    let distinct = wanted.iter().enumerate().filter(|&(at, each)| !wanted[..at].contains(each));
    distinct
        .map(|(_, wanted)| match items.iter().find(|item| name(item) == wanted) {
            Some(item) => Ok(item),
            None => {
                let names: Vec<&str> = items.iter().map(&name).collect();
                bail!("there is no {what} `{wanted}`; choose from {}", names.join(", "))
            }
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pick(wanted: &[&str]) -> Result<Vec<&'static &'static str>> {
        let wanted: Vec<String> = wanted.iter().map(|&name| name.into()).collect();
        select("fruit", &["fig", "lime", "plum"], &wanted, |name| name)
    }

    #[test]
    fn selection_keeps_the_users_order_and_drops_repeats() {
        assert_eq!(pick(&["plum", "fig", "plum"]).unwrap(), [&"plum", &"fig"]);
        assert_eq!(pick(&[]).unwrap().len(), 3);
    }

    #[test]
    fn an_unknown_name_gets_the_list() {
        let message = pick(&["kiwi"]).unwrap_err().to_string();
        assert_eq!(message, "there is no fruit `kiwi`; choose from fig, lime, plum");
    }
}
