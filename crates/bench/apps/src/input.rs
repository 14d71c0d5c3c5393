//! Seeded text. It is written straight into one string, so that making it costs little and the
//! allocations that are timed are the crates' own.

use fastrand::Rng;
use std::fmt::{self, Display, Write};

/// A text being generated.
pub struct Text {
    pub rng: Rng,
    text: String,
}

/// Appends to a [`Text`] as `write!` would. The arguments may draw from that same text's generator.
macro_rules! put {
    ($text:expr, $format:literal $(, $name:ident = $value:expr)* $(,)?) => {{
        $(let $name = $value;)*
        $text.append(format_args!($format));
    }};
}
pub(crate) use put;

impl Text {
    pub fn new(seed: usize) -> Self {
        Self { rng: Rng::with_seed(seed as u64), text: String::new() }
    }

    /// Replaces the text with what `write` appends.
    pub fn fresh(&mut self, write: impl FnOnce(&mut Self)) -> &str {
        self.text.clear();
        write(self);
        &self.text
    }

    pub fn append(&mut self, arguments: fmt::Arguments) {
        self.text.write_fmt(arguments).expect("a string takes any text");
    }

    /// One of 65,536 words. As in a real language, a few short ones make up most of a text.
    pub fn word(&mut self) -> Word {
        let bits = self.rng.u32(3..=16);
        Word(self.rng.u32(..1 << bits))
    }

    /// Appends `item` a random number of times, with `separator` in between.
    pub fn list(
        &mut self,
        counts: std::ops::Range<usize>,
        separator: &str,
        mut item: impl FnMut(&mut Self),
    ) {
        for index in 0..self.rng.usize(counts) {
            if index > 0 {
                self.text.push_str(separator);
            }
            item(self);
        }
    }

    pub fn words(&mut self, counts: std::ops::Range<usize>) {
        self.list(counts, " ", |text| put!(text, "{word}", word = text.word()));
    }

    /// Appends a JSON object such as a web service might return.
    pub fn json_record(&mut self, id: usize) {
        put!(
            self,
            r#"{{"id":{id},"user":{{"name":"{name}","followers":{followers}}},"text":""#,
            name = self.word(),
            followers = self.rng.u16(..),
        );
        let longest = if self.rng.u8(..16) == 0 { 120 } else { 12 };
        self.words(1..longest);
        put!(self, r#"","tags":["#);
        self.list(0..6, ",", |text| put!(text, r#""{tag}""#, tag = text.word()));
        put!(self, r#"],"items":["#);
        self.list(0..4, ",", |text| {
            let (product, price) = (text.word(), text.rng.u16(..));
            put!(text, r#"{{"product":"{product}","price":{price}.5,"sold":true}}"#);
        });
        put!(self, "]}}");
    }
}

/// A made-up word of lowercase letters, which is no keyword of any language used here.
#[derive(Clone, Copy)]
pub struct Word(u32);

impl Display for Word {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        const SYLLABLES: [&str; 16] = [
            "ka", "lo", "mir", "ne", "po", "qu", "sta", "thren", "vi", "du", "ber", "xo", "ja",
            "wen", "gi", "zul",
        ];
        let mut rest = self.0;
        loop {
            formatter.write_str(SYLLABLES[rest as usize % SYLLABLES.len()])?;
            rest /= SYLLABLES.len() as u32;
            if rest == 0 {
                return Ok(());
            }
        }
    }
}
