//! What the races of a suite add up to, as tables and as JSON.

use crate::chart::Point;
use crate::race::Race;
use crate::ratio::Ratio;
use crate::series::{Metric, Series, best_peer, over_best_peer};
use crate::stats::{Summary, geometric_mean};
use crate::table::{Table, highlight};
use serde_json::{Value, json};

const LEGEND: &str = "Times and sizes are medians, ± half the interquartile range. Brackets hold a \
    ratio's 95% interval.\nPinned pairs share a core and count CPU time. Pairs that take turns \
    count the wall time of their own turns.\n";

/// Every race has a series for each allocator in the same order, so an index names an allocator.
pub struct Scores {
    races: Vec<Race>,
}

impl Scores {
    /// There must be at least one race.
    pub fn new(races: Vec<Race>) -> Self {
        Self { races }
    }

    fn entrants(&self) -> &[Series] {
        &self.races[0].series
    }

    /// The geometric mean of an allocator's medians, and that of each quartile.
    fn mean(&self, allocator: usize, metric: Metric) -> Summary {
        let mean = |part: fn(Summary) -> f64| {
            let summaries = self.races.iter().map(|race| race.series[allocator].summary(metric));
            geometric_mean(summaries.map(part))
        };
        Summary { low: mean(|s| s.low), median: mean(|s| s.median), high: mean(|s| s.high) }
    }

    fn mean_over(&self, allocator: usize, rival: usize, metric: Metric) -> Ratio {
        let ratio = |race: &Race| race.series[allocator].over(&race.series[rival], metric);
        Ratio::geometric_mean(self.races.iter().map(ratio)).expect("there is a race")
    }

    /// The peer with the lowest mean time.
    fn fastest_peer(&self) -> Option<usize> {
        let all = self.entrants();
        let peers = (0..all.len()).filter(|&index| !all[index].allocator.is_preset);
        peers.min_by(|&a, &b| self.mean_over(a, b, Metric::Wall).value().total_cmp(&1.0))
    }

    /// Each workload, and the allocator's time over that of the workload's best peer.
    fn over_best_peers(&self, allocator: usize) -> impl Iterator<Item = (&'static str, Ratio)> {
        self.races.iter().filter_map(move |Race { workload, series, .. }| {
            Some((*workload, over_best_peer(&series[allocator], series, Metric::Wall)?))
        })
    }

    fn mean_over_best_peers(&self, allocator: usize) -> Option<Ratio> {
        Ratio::geometric_mean(self.over_best_peers(allocator).map(|(_, ratio)| ratio))
    }

    /// The workload on which an allocator is furthest behind that workload's best peer.
    fn worst(&self, allocator: usize) -> Option<(&'static str, Ratio)> {
        self.over_best_peers(allocator).max_by(|a, b| a.1.value().total_cmp(&b.1.value()))
    }

    fn system(&self) -> Option<usize> {
        self.entrants().iter().position(|series| series.name() == "system")
    }

    pub fn points(&self) -> Vec<Point<'_>> {
        let points = self.entrants().iter().enumerate().map(|(index, series)| Point {
            allocator: &series.allocator,
            wall: self.mean(index, Metric::Wall),
            peak_rss: self.mean(index, Metric::PeakRss),
        });
        points.collect()
    }

    pub fn workload_tables(&self) -> String {
        let mut tables = vec![self.medians(Metric::Wall), self.medians(Metric::PeakRss)];
        if self.entrants().len() > 1 {
            tables.push(self.head_to_head());
        }
        // With two allocators, the table above has already given each ratio of times.
        if self.fastest_peer().is_some() && (self.entrants().len() > 2 || self.system().is_some()) {
            let all = self.entrants().iter().enumerate();
            let presets = all.filter(|(_, series)| series.allocator.is_preset);
            tables.extend(presets.map(|(index, _)| self.against_peers(index)));
        }
        tables.iter().map(|table| format!("{table}\n")).collect()
    }

    fn medians(&self, metric: Metric) -> Table {
        let mut table = Table::new(title(metric), self.entrants().iter().map(Series::name));
        for Race { workload, series: all, .. } in &self.races {
            let cell = |series: &Series| {
                let is_best = all.iter().all(|each| each.median(metric) >= series.median(metric));
                highlight(metric.format_with_spread(series.summary(metric)), is_best)
            };
            table.row(workload, all.iter().map(cell));
        }
        table
    }

    /// The first allocator's time over that of each other one.
    fn head_to_head(&self) -> Table {
        let all = self.entrants();
        let headings = ["rounds"].into_iter().chain(all[1..].iter().map(Series::name));
        let mut table = Table::new(&format!("time of {} over", all[0].name()), headings);
        for Race { workload, method, series } in &self.races {
            let rounds = format!("{} {}", series[0].samples.len(), method.name());
            let cell = |rival| series[0].over(rival, Metric::Wall).to_string();
            table.row(workload, [rounds].into_iter().chain(series[1..].iter().map(cell)));
        }
        let means = (1..all.len()).map(|rival| self.mean_over(0, rival, Metric::Wall).to_string());
        table.row("geometric mean", [String::new()].into_iter().chain(means));
        table
    }

    fn against_peers(&self, allocator: usize) -> Table {
        let memory = self.system().map(|_| "peak RSS over system");
        let headings = ["best peer", "time over it"].into_iter().chain(memory);
        let mut table = Table::new(self.entrants()[allocator].name(), headings);
        for Race { workload, series, .. } in &self.races {
            let Some(peer) = best_peer(series, Metric::Wall) else { continue };
            let ours = &series[allocator];
            let time = [peer.name().into(), with_standing(ours.over(peer, Metric::Wall))];
            let memory = self.system().map(|at| ours.over(&series[at], Metric::PeakRss));
            table.row(workload, time.into_iter().chain(memory.map(|ratio| ratio.to_string())));
        }
        table
    }

    /// The geometric means, and how to read all the tables.
    pub fn summary(&self) -> String {
        let (all, peer, system) = (self.entrants(), self.fastest_peer(), self.system());
        let mut headings: Vec<String> = Metric::ALL.map(|metric| title(metric).into()).into();
        headings.extend(system.map(|_| "peak RSS over system".into()));
        if let Some(peer) = peer {
            headings.push(format!("time over {}", all[peer].name()));
            headings.extend(["over each best peer".into(), "worst case".into()]);
        }
        let mut table = Table::new("geometric mean", headings);
        for (index, series) in all.iter().enumerate() {
            let cell = |metric: Metric| metric.format_with_spread(self.mean(index, metric));
            let mut cells: Vec<String> = Metric::ALL.map(cell).into();
            let over = |rival, metric, show: fn(Ratio) -> String| match rival == index {
                true => "1×".into(),
                false => show(self.mean_over(index, rival, metric)),
            };
            cells.extend(system.map(|system| over(system, Metric::PeakRss, |r| r.to_string())));
            cells.extend(peer.map(|peer| over(peer, Metric::Wall, with_standing)));
            cells.extend(self.mean_over_best_peers(index).map(|ratio| ratio.to_string()));
            cells.extend(self.worst(index).map(|(workload, ratio)| format!("{workload} {ratio}")));
            table.row(series.name(), cells);
        }
        format!("{table}\n{LEGEND}")
    }

    pub fn to_json(&self) -> Value {
        let workloads = self.races.iter().map(|race| self.race_to_json(race));
        let means = (0..self.entrants().len()).map(|index| self.means_to_json(index));
        json!({
            "workloads": workloads.collect::<Value>(),
            "geometric_means": means.collect::<Value>(),
        })
    }

    fn race_to_json(&self, Race { workload, method, series: all }: &Race) -> Value {
        let allocators = all.iter().map(|series| {
            let mut object = series.to_json();
            let memory = self.system().map(|system| series.over(&all[system], Metric::PeakRss));
            for (key, ratio) in [
                ("time_over_best_peer", over_best_peer(series, all, Metric::Wall)),
                ("time_over_first", Some(series.over(&all[0], Metric::Wall))),
                ("peak_rss_over_system", memory),
            ] {
                Ratio::store(ratio, &mut object, key);
            }
            object
        });
        let allocators: Value = allocators.collect();
        json!({ "name": workload, "method": method.name(), "allocators": allocators })
    }

    fn means_to_json(&self, index: usize) -> Value {
        let worst = self.worst(index).map(|(name, ratio)| {
            let mut object = json!({ "name": name });
            Ratio::store(Some(ratio), &mut object, "time_over_best_peer");
            object
        });
        let mut object = json!({ "name": self.entrants()[index].name(), "worst_workload": worst });
        for metric in Metric::ALL {
            object[metric.json_key()] = json!(self.mean(index, metric).median);
        }
        let over = |rival: Option<usize>, metric| Some(self.mean_over(index, rival?, metric));
        for (key, ratio) in [
            ("time_over_best_peer", over(self.fastest_peer(), Metric::Wall)),
            ("time_over_each_best_peer", self.mean_over_best_peers(index)),
            ("time_over_first", over(Some(0), Metric::Wall)),
            ("peak_rss_over_system", over(self.system(), Metric::PeakRss)),
        ] {
            Ratio::store(ratio, &mut object, key);
        }
        object
    }
}

/// What a race's `wall` holds depends on its method, so here it is just called time.
fn title(metric: Metric) -> &'static str {
    if matches!(metric, Metric::Wall) { "time" } else { metric.title() }
}

fn with_standing(ratio: Ratio) -> String {
    format!("{} {ratio}", ratio.standing())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::race::Method;

    fn race(workload: &'static str, [ours, steady, erratic]: [f64; 3]) -> Race {
        let all = [("ours", ours), ("system", steady), ("erratic", erratic)];
        let series = all.map(|(name, wall)| Series::timed(name, &[wall; 3])).into();
        Race { workload, method: Method::Alone, series }
    }

    #[test]
    fn the_mean_is_over_the_best_peer_overall_and_the_worst_case_over_each_workloads() {
        let scores = Scores::new(vec![race("a", [2.0, 4.0, 1.0]), race("b", [2.0, 4.0, 100.0])]);
        assert_eq!(scores.fastest_peer(), Some(1));
        assert!(scores.summary().contains("faster 0.500× [0.500, 0.500]"));
        assert!(scores.summary().contains("a 2.000× [2.000, 2.000]"));
        let means = &scores.to_json()["geometric_means"];
        let is_near =
            |value: &Value, expected: f64| (value.as_f64().unwrap() - expected).abs() < 1e-9;
        assert!(is_near(&means[2]["time_over_best_peer"], 2.5));
        assert!(is_near(&means[0]["time_over_each_best_peer"], 1.0));
        assert_eq!(means[0]["worst_workload"]["name"], "a");
    }

    #[test]
    fn memory_is_compared_with_the_system_allocators() {
        let mut race = race("a", [1.0, 4.0, 2.0]);
        race.series[1].samples.iter_mut().for_each(|sample| sample.peak_rss /= 3.0);
        let table = Scores::new(vec![race]).against_peers(0).to_string();
        let row: Vec<&str> = table.lines().nth(1).unwrap().split_whitespace().collect();
        assert_eq!(row.join(" "), "a erratic faster 0.500× [0.500, 0.500] 3.000× [3.000, 3.000]");
    }
}
