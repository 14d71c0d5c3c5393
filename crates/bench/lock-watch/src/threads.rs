//! Gives each thread a log, after finding out what keeping one costs.

use crate::log::{Costs, Line, Lines, Log};
use crate::meter::Unit;
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::{Mutex, MutexGuard, OnceLock};

/// A log stays after its thread has ended. Only the report ever contends for its mutex.
struct Entry {
    log: Mutex<Log>,
    older: Option<&'static Entry>,
}

static NEWEST: Mutex<Option<&'static Entry>> = Mutex::new(None);

thread_local! {
    /// It has no destructor, so it still works while the thread's state in the heap is given back.
    static OWN: Cell<Option<&'static Entry>> = const { Cell::new(None) };
}

/// The unit is chosen by the environment, because the first lock is taken before `main`.
pub fn unit() -> Unit {
    // SAFETY: the name is a C string, and no runner changes its environment.
    match unsafe { libc::getenv(c"RANGEFORGE_WATCH_FAULTS".as_ptr()) }.is_null() {
        true => Unit::CpuNanoseconds,
        false => Unit::PageFaults,
    }
}

#[inline]
pub fn own_log() -> MutexGuard<'static, Log> {
    lock(&OWN.get().unwrap_or_else(enrol).log)
}

/// Visits every log. The visitor must not allocate while logs are still being written.
pub fn for_each_log(mut visit: impl FnMut(&Log)) {
    let newest = *lock(&NEWEST);
    std::iter::successors(newest, |entry| entry.older).for_each(|entry| visit(&lock(&entry.log)));
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(|_| crate::fail("a log was left half written\n"))
}

#[cold]
fn enrol() -> &'static Entry {
    static COSTS: OnceLock<Costs> = OnceLock::new();
    let unit = unit();
    let before = unit.used_by_thread();
    let costs = match unit {
        Unit::CpuNanoseconds => *COSTS.get_or_init(calibrate),
        Unit::PageFaults => Costs::default(),
    };
    let mut newest = lock(&NEWEST);
    let entry = install_log(unit, costs, *newest);
    *newest = Some(entry);
    lock(&entry.log).meter.overhead = unit.used_by_thread() - before;
    entry
}

/// Makes the thread a log from the C library's heap, and touches all of it.
fn install_log(unit: Unit, costs: Costs, older: Option<&'static Entry>) -> &'static Entry {
    // SAFETY: each block has its type's layout, is written whole before its use, and is never freed.
    let entry = unsafe {
        let lines = System.alloc(Layout::new::<Lines>()).cast::<Lines>();
        let entry = System.alloc(Layout::new::<Entry>()).cast::<Entry>();
        if lines.is_null() || entry.is_null() {
            crate::fail("there is no memory for a thread's log\n");
        }
        for place in 0..size_of::<Lines>() / size_of::<Line>() {
            lines.cast::<Line>().add(place).write(None);
        }
        entry.write(Entry { log: Mutex::new(Log::new(unit, costs, &mut *lines)), older });
        &*entry
    };
    OWN.set(Some(entry));
    entry
}

/// Times empty holds, in a log that no report sees.
fn calibrate() -> Costs {
    install_log(Unit::CpuNanoseconds, Costs::default(), None);
    let used = || Unit::CpuNanoseconds.used_by_thread();
    let synchronising = typical_step(used, || own_log().meter.synchronise());
    install_log(Unit::CpuNanoseconds, Costs { synchronising, ..Costs::default() }, None);
    let empty_hold = || {
        crate::rangeforge_watch_approach();
        crate::rangeforge_watch_hold(1, "", "", false);
        crate::rangeforge_watch_end();
    };
    let held = || own_log().lines().map(|(_, figures)| figures.total).sum();
    Costs {
        synchronising,
        inside_hold: typical_step(held, empty_hold),
        whole_hold: typical_step(|| own_log().meter.read(), empty_hold),
    }
}

/// How much `gauge` rises with each `step`: the median of some batches, as an interrupt spoils a few.
fn typical_step(gauge: impl Fn() -> i64, step: impl Fn()) -> i64 {
    const STEPS: i64 = 200;
    let mut batches = [0; 15].map(|_| {
        let before = gauge();
        (0..STEPS).for_each(|_| step());
        (gauge() - before + STEPS / 2) / STEPS
    });
    batches.sort_unstable();
    batches[batches.len() / 2]
}
