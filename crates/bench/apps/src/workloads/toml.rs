//! A package manager's work: documents of ordered tables that keep every comment and space.

use crate::input::{Text, put};
use crate::{Checksum, Size};
use toml_edit::{DocumentMut, value};

const WORKSPACES: usize = 60;
/// The manifests that are in memory together.
const MEMBERS: usize = 60;

pub fn run(size: Size) -> u64 {
    let (mut text, mut checksum) = (Text::new(7), Checksum::default());
    for release in 0..size.of(WORKSPACES) {
        let parse = |_| text.fresh(manifest).parse().expect("the manifest is valid");
        let mut members: Vec<DocumentMut> = (0..MEMBERS).map(parse).collect();
        for member in &mut members {
            let version = format!("1.{release}.0");
            member["package"]["version"] = value(&version);
            let dependencies = member["dependencies"].as_table_mut().expect("it is a table");
            dependencies.retain(|name, _| !name.starts_with("lo"));
            dependencies.sort_values();
            let printed = member.to_string();
            assert!(printed.contains(&version) && !printed.contains("\nlo"), "an edit was lost");
            checksum.add(printed);
        }
    }
    checksum.0
}

fn manifest(text: &mut Text) {
    put!(
        text,
        "[package]\nname = '{name}'\nversion = '0.1.0'\ndescription = '",
        name = text.word()
    );
    text.words(4..20);
    put!(text, "'\n\n[dependencies]\n");
    for index in 0..text.rng.usize(4..60) {
        let (name, minor) = (text.word(), text.rng.u8(..));
        if text.rng.bool() {
            put!(text, "{name}-{index} = '1.{minor}' # For {reason}.\n", reason = text.word());
        } else {
            put!(text, "{name}-{index} = {{ version = '0.{minor}', features = [");
            text.list(1..5, ", ", |text| put!(text, "'{feature}'", feature = text.word()));
            put!(text, "] }}\n");
        }
    }
    text.list(0..4, "", |text| {
        put!(text, "\n[[bin]]\nname = '{name}'\npath = 'src/{name}.rs'\n", name = text.word());
    });
}
