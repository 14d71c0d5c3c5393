//! A site generator and a crawler: strings that grow, and a tree for each page.

use crate::input::{Text, put};
use crate::{Checksum, Size};
use pulldown_cmark::{Options, Parser};
use scraper::{Html, Selector};

const PAGES: usize = 500;

pub fn run(size: Size) -> u64 {
    let (mut text, mut checksum) = (Text::new(6), Checksum::default());
    let wanted = Selector::parse("h2, a[href], li, td").expect("the selector is valid");
    for _ in 0..size.of(PAGES) {
        let markdown = text.fresh(|text| text.list(10..120, "\n\n", block));
        let mut page = String::new();
        pulldown_cmark::html::push_html(&mut page, Parser::new_ext(markdown, Options::all()));
        let mut links = 0;
        for element in Html::parse_document(&page).select(&wanted) {
            links += usize::from(element.attr("href").is_some());
            checksum.add((element.attr("href"), element.text().collect::<String>()));
        }
        assert_eq!(links, markdown.matches("](").count(), "a link was lost");
    }
    checksum.0
}

fn block(text: &mut Text) {
    match text.rng.u8(..8) {
        0 => {
            put!(text, "## ");
            text.words(1..6);
        }
        1 | 2 => text.list(2..8, "\n", |text| {
            put!(text, "- ");
            phrase(text);
        }),
        3 => {
            put!(text, "| Name | Value |\n|---|--:|\n");
            text.list(2..8, "\n", |text| {
                put!(text, "| {name} | {value} |", name = text.word(), value = text.rng.u16(..));
            });
        }
        _ => text.list(2..12, " ", phrase),
    }
}

fn phrase(text: &mut Text) {
    let word = text.word();
    match text.rng.u8(..6) {
        0 => put!(text, "[{word}](/{folder}/{word}.html \"{word}\")", folder = text.word()),
        1 => put!(text, "**{word}**"),
        2 => put!(text, "`{word}()`"),
        _ => text.words(2..12),
    }
}
