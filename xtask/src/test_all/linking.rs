//! The ways to give a program the allocator, on the small programs in `xtask/programs/linked`.

use std::{path::Path, process::Command};

use anyhow::{Result, ensure};

use super::c_programs::{compiler, source};
use crate::{
    cargo, job,
    preload::Libraries,
    presets::{self, Preset},
};

#[derive(Clone, Copy)]
enum Way {
    Archive,
    Shared,
    Preloaded,
}

/// What a program does with a library of its own, and that library's source.
#[derive(Clone, Copy)]
enum OwnLibrary {
    Links(&'static str),
    Opens(&'static str),
}

pub struct Case {
    pub name: &'static str,
    way: Way,
    sources: &'static [&'static str],
    flags: &'static [&'static str],
    own_library: Option<OwnLibrary>,
}

const fn case(name: &'static str, way: Way, sources: &'static [&'static str]) -> Case {
    Case { name, way, sources, flags: &[], own_library: None }
}

/// Each preset makes system calls and starts up in its own way.
const FOR_EVERY_PRESET: &[Case] = &[
    case("link_fully_static", Way::Archive, &["threads.c"]).with(&["-static"]),
    case("link_beside_a_tracer", Way::Preloaded, &["threads.c", "tracer.c"]).with(&["-rdynamic"]),
];

const ONLY_NEW: &[&str] = &["only_new.cc"];
const OWN_NEW: &[&str] = &["counted_new.cc", "replacements.cc"];

/// The operators are the same for all presets.
const FOR_THE_DEFAULT_PRESET: &[Case] = &[
    case("link_new_with_the_archive", Way::Archive, ONLY_NEW),
    case("link_new_with_the_shared_library", Way::Shared, ONLY_NEW),
    case("link_new_fully_static", Way::Archive, ONLY_NEW).with(&["-static"]),
    case("link_new_in_a_plugin", Way::Preloaded, &["run_library.c"])
        .beside(OwnLibrary::Opens("only_new.cc")),
    case("link_own_new_with_the_archive", Way::Archive, OWN_NEW),
    case("link_own_new_with_the_shared_library", Way::Shared, OWN_NEW),
    case("link_own_new_in_a_library", Way::Preloaded, &["counted_new.cc"])
        .beside(OwnLibrary::Links("replacements.cc")),
    case("link_own_malloc", Way::Preloaded, &["counted_new.cc", "wrapped_malloc.cc"]),
];

pub fn cases(preset: Preset) -> impl Iterator<Item = &'static Case> {
    let is_default = presets::all().next().is_some_and(|default| default.name == preset.name);
    FOR_EVERY_PRESET.iter().chain(FOR_THE_DEFAULT_PRESET.iter().filter(move |_| is_default))
}

impl Case {
    const fn with(self, flags: &'static [&'static str]) -> Self {
        Self { flags, ..self }
    }

    const fn beside(self, library: OwnLibrary) -> Self {
        Self { own_library: Some(library), ..self }
    }

    /// The program must succeed, and the allocator's report must show that it was there.
    pub fn check(&self, libraries: &Libraries) -> Result<()> {
        let scratch = tempfile::tempdir_in(cargo::scratch()?)?;
        let [program, own] = ["program", "own.so"].map(|name| scratch.path().join(name));
        let (mut link, mut run) = (build(self.sources, &program), Command::new(&program));
        if let Some(library @ (OwnLibrary::Links(file) | OwnLibrary::Opens(file))) =
            self.own_library
        {
            job::run(build(&[file], &own).args(["-shared", "-fPIC"]))?;
            match library {
                OwnLibrary::Links(_) => link.arg(&own),
                OwnLibrary::Opens(_) => run.arg(&own),
            };
        }
        match self.way {
            Way::Archive => link.arg(&libraries.archive),
            Way::Shared => link.arg(&libraries.shared),
            Way::Preloaded => run.env("LD_PRELOAD", &libraries.shared),
        };
        job::run(link.args(self.flags).arg("-ldl"))?;
        let stderr = job::run(run.env("RANGEFORGE_STATS", "1"))?.stderr;
        ensure!(stderr.contains("in use"), "the program has glibc's malloc\nto repeat: {link:?}");
        Ok(())
    }
}

fn build(sources: &[&str], output: &Path) -> Command {
    let mut build = compiler(sources[0]);
    if sources[0].ends_with(".cc") {
        build.args(["-std=c++17", "-fsized-deallocation"]);
    } else {
        build.arg("-D_GNU_SOURCE");
    }
    // Without optimisation the compiler keeps every call of the allocator.
    build.args(["-O0", "-fno-builtin", "-Wl,--as-needed", "-o"]).arg(output);
    build.args(sources.iter().map(|name| source("linked").join(name)));
    build
}
