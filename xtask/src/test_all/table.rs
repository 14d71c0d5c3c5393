//! The table that a run ends with.

use std::time::Duration;

/// A column.
#[derive(Clone, Copy, PartialEq)]
pub enum Group {
    Rust,
    C,
    Cxx,
    Limits,
    LiveSet,
    Frugal,
    Programs,
    Loading,
}

const COLUMNS: [(Group, &str); 8] = [
    (Group::Rust, "Rust"),
    (Group::C, "C"),
    (Group::Cxx, "C++"),
    (Group::Limits, "limits"),
    (Group::LiveSet, "live set"),
    (Group::Frugal, "frugal"),
    (Group::Programs, "programs"),
    (Group::Loading, "loading"),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    Passed,
    Failed,
    Skipped,
}

/// One preset's results.
pub struct Row {
    pub preset: &'static str,
    pub results: Vec<(Group, String, Outcome)>,
    pub time: Duration,
}

impl Row {
    fn names(&self, wanted: Outcome) -> Vec<&str> {
        let matching = self.results.iter().filter(|(.., outcome)| *outcome == wanted);
        matching.map(|(_, name, _)| name.as_str()).collect()
    }

    fn passed(&self) -> bool {
        self.names(Outcome::Failed).is_empty()
    }

    /// Checks passed, of those run.
    fn cell(&self, group: Group) -> String {
        let count = |wanted| self.results.iter().filter(|r| (r.0, r.2) == (group, wanted)).count();
        match (count(Outcome::Passed), count(Outcome::Failed), count(Outcome::Skipped)) {
            (0, 0, 0) => "-".into(),
            (0, 0, _) => "skipped".into(),
            (passed, failed, _) => format!("{passed}/{}", passed + failed),
        }
    }
}

pub fn all_passed(workspace: Outcome, rows: &[Row]) -> bool {
    workspace != Outcome::Failed && rows.iter().all(Row::passed)
}

pub fn render(workspace: Outcome, rows: &[Row]) -> String {
    let line = |name: &str, cells: [String; COLUMNS.len()], time: &str, result: &str| {
        let cells = cells.map(|cell| format!("{cell:>10}")).concat();
        format!("{name:16}{cells}{time:>8}  {result}\n")
    };
    let mut text = String::new();
    for row in rows {
        for (outcome, label) in
            [(Outcome::Skipped, "skipped, not installed"), (Outcome::Failed, "FAILED")]
        {
            let names = row.names(outcome);
            if !names.is_empty() {
                text += &format!("{}: {label}: {}\n", row.preset, names.join(", "));
            }
        }
    }

    text += &line("preset", COLUMNS.map(|(_, title)| title.into()), "time", "result");
    for row in rows {
        let cells = COLUMNS.map(|(group, _)| row.cell(group));
        let time = format!("{} s", row.time.as_secs());
        text += &line(row.preset, cells, &time, if row.passed() { "ok" } else { "FAILED" });
    }
    let workspace = match workspace {
        Outcome::Passed => "ok",
        Outcome::Failed => "FAILED",
        Outcome::Skipped => "skipped",
    };
    text + &line("workspace tests", Default::default(), "", workspace)
}

#[cfg(test)]
mod tests {
    use super::{Outcome::*, *};

    fn row(second_c_check: Outcome) -> Row {
        let results = vec![
            (Group::C, "first".into(), Passed),
            (Group::C, "second".into(), second_c_check),
            (Group::Programs, "node".into(), Skipped),
        ];
        Row { preset: "sample", results, time: Duration::from_secs(3) }
    }

    #[test]
    fn any_failure_fails_the_run_and_a_skip_does_not() {
        assert!(all_passed(Skipped, &[row(Passed)]));
        assert!(!all_passed(Failed, &[row(Passed)]));
        assert!(!all_passed(Passed, &[row(Passed), row(Failed)]));
    }

    #[test]
    fn failures_and_skips_are_counted_and_named() {
        let text = render(Passed, &[row(Failed)]).split_whitespace().collect::<Vec<_>>().join(" ");
        assert!(text.starts_with("sample: skipped, not installed: node sample: FAILED: second "));
        assert!(text.ends_with("sample - 1/2 - - - - skipped - 3 s FAILED workspace tests ok"));
    }
}
