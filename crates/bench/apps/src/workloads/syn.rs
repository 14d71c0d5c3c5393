//! A compiler's front end: many small nodes of many sizes, which live as long as their file.

use crate::input::{Text, put};
use crate::{Checksum, Size};
use std::collections::VecDeque;
use syn::visit_mut::VisitMut;

const FILES: usize = 120;
/// The syntax trees that are kept, as an editor's language server would.
const OPEN_FILES: usize = 24;

pub fn run(size: Size) -> u64 {
    let (mut text, mut checksum) = (Text::new(1), Checksum::default());
    let mut open = VecDeque::new();
    for _ in 0..size.of(FILES) {
        let source = text.fresh(|text| text.list(10..40, "\n", item));
        let mut file = syn::parse_file(source).expect("the source is valid");
        assert_eq!(file.items.len(), source.matches("/// ").count(), "an item was lost");
        Rename.visit_file_mut(&mut file);
        checksum.add(prettyplease::unparse(&file));
        open.push_back(file);
        if open.len() > OPEN_FILES {
            open.pop_front();
        }
    }
    checksum.0
}

struct Rename;

impl VisitMut for Rename {
    fn visit_ident_mut(&mut self, name: &mut syn::Ident) {
        if let Some(rest) = name.to_string().strip_prefix("ka") {
            *name = syn::Ident::new(&format!("renamed_{rest}"), name.span());
        }
    }
}

fn item(text: &mut Text) {
    put!(text, "/// ");
    text.words(3..12);
    let name = text.word();
    if text.rng.u8(..3) == 0 {
        put!(text, "\n#[derive(Clone, Debug)] pub struct T{name}<'a, T: Clone> {{");
        text.list(1..8, ",", field);
        put!(text, "}}");
    } else {
        put!(text, "\npub fn {name}<'a, T>(");
        text.list(0..4, ",", field);
        put!(text, ") -> Result<T, Error> {{");
        text.list(1..7, "\n", |text| {
            put!(text, "let {variable} = ", variable = text.word());
            expression(text, 3);
            put!(text, ";");
        });
        put!(text, "Ok({name}) }}");
    }
}

fn field(text: &mut Text) {
    const TYPES: [&str; 4] = ["usize", "&'a str", "Vec<Option<T>>", "HashMap<String, (u32, T)>"];
    put!(text, "{name}: {kind}", name = text.word(), kind = TYPES[text.rng.usize(..TYPES.len())]);
}

fn expression(text: &mut Text, depth: u32) {
    let name = text.word();
    let inner = |text: &mut Text| expression(text, depth - 1);
    match text.rng.u8(..if depth == 0 { 3 } else { 8 }) {
        0 => put!(text, "{number}", number = text.rng.u16(..)),
        1 => put!(text, "\"{name}\""),
        2 => put!(text, "{name}.{member}", member = text.word()),
        3 => text.list(2..4, " + ", inner),
        4 | 5 => {
            put!(text, "{name}.{method}(", method = text.word());
            text.list(0..3, ",", inner);
            put!(text, ")?");
        }
        6 => {
            put!(text, "{name}.iter().map(|each| ");
            inner(text);
            put!(text, ").collect::<Vec<_>>()");
        }
        _ => {
            put!(text, "match {name} {{ Some(found) if found > 0 => Some(");
            inner(text);
            put!(text, "), _ => return Err(Error::Missing) }}");
        }
    }
}
