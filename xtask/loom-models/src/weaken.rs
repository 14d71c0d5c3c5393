//! Checks models, then shows that they can fail: each ordering that they meet is weakened in turn.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::panic::{self, Location};
use std::path::Path;
use std::sync::atomic::Ordering::{self, AcqRel, Acquire, Relaxed, Release, SeqCst};

/// Nearly every bug that loom can find shows within two or three.
const PREEMPTIONS: usize = 3;

/// The acquiring or the releasing half of one ordering in the source.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Half {
    place: &'static Location<'static>,
    operation: &'static str,
    acquires: bool,
}

// A model's threads all run on the thread of its test.
thread_local! {
    static MET: RefCell<BTreeSet<Half>> = const { RefCell::new(BTreeSet::new()) };
    static REMOVED: Cell<Option<Half>> = const { Cell::new(None) };
}

/// The ordering to use where the caller's caller wrote `written`.
#[track_caller]
pub fn ordering(operation: &'static str, written: Ordering) -> Ordering {
    let place = Location::caller();
    let keeps = |acquires, alone| {
        let half = Half { place, operation, acquires };
        let present = written == alone || matches!(written, AcqRel | SeqCst);
        if present {
            MET.with_borrow_mut(|met| met.insert(half));
        }
        present && REMOVED.get() != Some(half)
    };
    match (keeps(true, Acquire), keeps(false, Release)) {
        (true, true) => written,
        (true, false) => Acquire,
        (false, true) => Release,
        (false, false) => Relaxed,
    }
}

pub fn explore(model: fn()) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(PREEMPTIONS);
    builder.check(model);
}

impl Half {
    /// Such as `pop: load, acquire`.
    fn describe(self) -> String {
        let workspace = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
        let source = std::fs::read_to_string(workspace.join(self.place.file())).unwrap();
        let above = source.lines().take(self.place.line() as usize);
        let signature = above.filter_map(|line| Some(line.split_once("fn ")?.1)).last().unwrap();
        let function = signature.split(['(', '<']).next().unwrap();
        let half = if self.acquires { "acquire" } else { "release" };
        format!("{function}: {}, {half}", self.operation)
    }
}

/// Requires that the `models` of a source `file` pass, that each fails without some half of an
/// ordering, and that each half is missed by some model, but for the `unnoticed` ones.
pub fn check(file: &str, models: &[fn()], unnoticed: &[&str]) {
    models.iter().copied().for_each(explore);
    let (mut failed, mut passed_without) = (BTreeSet::new(), Vec::new());
    for half in MET.take() {
        REMOVED.set(Some(half));
        let fails = |&index: &usize| panic::catch_unwind(|| explore(models[index])).is_err();
        let failing: Vec<_> = (0..models.len()).filter(fails).collect();
        println!("without {}, these models fail: {failing:?}", half.describe());
        // Another file's orderings, such as the lock's under the pool, have their own models.
        let is_own = half.place.file().ends_with(file);
        passed_without.extend((is_own && failing.is_empty()).then(|| half.describe()));
        failed.extend(failing);
    }
    REMOVED.set(None);
    assert_eq!(passed_without, unnoticed, "no model fails without these orderings");
    assert_eq!(failed.len(), models.len(), "only these models can fail: {failed:?}");
}
