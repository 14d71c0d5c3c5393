//! A search index: a heap of small nodes that only grows, with temporary strings in between.

use crate::input::Text;
use crate::{Checksum, Size};
use elasticlunr::Index;
use elasticlunr::inverted_index::InvertedIndex;

const DOCUMENTS: usize = 1500;
const QUERIES: usize = 3000;

pub fn run(size: Size) -> u64 {
    let (mut text, mut checksum) = (Text::new(3), Checksum::default());
    let mut site = Index::new(["title", "body"]);
    // `Index` is only for export, so queries go to an index of the kind that it holds inside.
    let mut titles = InvertedIndex::new();
    for document in 0..size.of(DOCUMENTS) {
        let address = format!("/page/{document}");
        let title = text.fresh(|text| text.words(2..9)).to_owned();
        site.add_doc(&address, [&title, text.fresh(|text| text.words(20..200))]);
        title.split(' ').for_each(|word| titles.add_token(&address, word, 1.0));
        assert!(title.split(' ').all(|word| titles.has_token(word)), "a word was lost");
    }
    for _ in 0..size.of(QUERIES) {
        let found = titles.get_docs(text.fresh(|text| text.words(1..2))).unwrap_or_default();
        checksum.add(found.into_keys().take(10).collect::<Vec<_>>());
    }
    checksum.add(site.to_json());
    checksum.0
}
