//! A data-parallel job: what one worker allocates, another merges, grows and frees.

use crate::input::{Text, put};
use crate::{Checksum, Size};
use rayon::prelude::*;
use rustc_hash::FxHashMap;

const DAYS: usize = 3;
const LOGS_A_DAY: usize = 120;

struct Visit {
    user: String,
    path: Vec<String>,
}

pub fn run(size: Size) -> u64 {
    let mut checksum = Checksum::default();
    let logs = size.of(LOGS_A_DAY);
    for day in 0..DAYS {
        let visits: Vec<Visit> =
            (day * logs..(day + 1) * logs).into_par_iter().flat_map_iter(read_log).collect();
        let count = visits.len();
        let mut users: Vec<_> = visits
            .into_par_iter()
            .fold(Pages::default, record)
            .reduce(Pages::default, merge)
            .into_iter()
            .collect();
        let grouped: usize = users.iter().map(|(_, pages)| pages.len()).sum();
        assert_eq!(grouped, count, "a visit was lost");
        users.par_iter_mut().for_each(|(_, pages)| {
            pages.par_sort();
            pages.dedup();
        });
        users.par_sort();
        checksum.add(&users);
        users.into_par_iter().for_each(drop);
    }
    checksum.0
}

/// The pages that each user saw.
type Pages = FxHashMap<String, Vec<String>>;

fn read_log(seed: usize) -> Vec<Visit> {
    let line = |text: &mut Text| {
        put!(text, "{user}:", user = text.word());
        text.words(1..6);
    };
    let parse = |line: &str| {
        let (user, path) = line.split_once(':').expect("every line has a user");
        Visit { user: user.into(), path: path.split(' ').map(str::to_uppercase).collect() }
    };
    Text::new(seed).fresh(|text| text.list(800..1200, "\n", line)).lines().map(parse).collect()
}

fn record(mut pages: Pages, visit: Visit) -> Pages {
    pages.entry(visit.user).or_default().push(visit.path.join("/"));
    pages
}

fn merge(mut pages: Pages, more: Pages) -> Pages {
    for (user, seen) in more {
        pages.entry(user).or_default().extend(seen);
    }
    pages
}
