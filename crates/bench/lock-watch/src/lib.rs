//! Measures how long rangeforge's locks are held, for `cargo xtask bench locks`.
//!
//! Built with `--cfg rangeforge_watch_locks`, the platform layer calls the four `rangeforge_watch_`
//! functions here. Each thread logs its own holds, and [`report`] adds the logs up.
#![cfg(target_os = "linux")]

mod calls;
mod log;
mod meter;
mod threads;

use log::{Figures, Log, Subject};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// The report allocates, which must not lead back to the log that it is reading.
static HAS_STOPPED: AtomicBool = AtomicBool::new(false);

#[inline(always)]
fn with_log(action: impl FnOnce(&mut Log)) {
    if !HAS_STOPPED.load(Relaxed) {
        action(&mut threads::own_log());
    }
}

/// The thread is about to take a lock, so slow work that is done now holds up nobody.
#[unsafe(no_mangle)]
#[inline(never)]
pub fn rangeforge_watch_approach() {
    with_log(|log| log.meter.prepare());
}

/// The thread has taken the lock at that address. It guards a `value`, which an `action` will use.
#[unsafe(no_mangle)]
#[inline(never)]
pub fn rangeforge_watch_hold(lock: usize, value: &'static str, action: &'static str, waited: bool) {
    with_log(|log| log.begin_hold(Subject { lock, value, action, call: None }, waited));
}

/// The thread is about to make a system call.
#[unsafe(no_mangle)]
#[inline(never)]
pub fn rangeforge_watch_call(number: usize, third_argument: usize) {
    with_log(|log| log.begin_call(calls::name(number, third_argument)));
}

/// The thread's newest hold or call is over.
#[unsafe(no_mangle)]
#[inline(never)]
pub fn rangeforge_watch_end() {
    with_log(Log::end);
}

/// Stops measuring. It gives what the process has used, less the cost of measuring, and a line for each
/// action on each lock and for each kind of system call in it.
pub fn report() -> Value {
    HAS_STOPPED.store(true, Relaxed);
    let mut used = threads::unit().used_by_process();
    let mut sums = BTreeMap::new();
    threads::for_each_log(|log| {
        used -= log.meter.overhead;
        for &(subject, figures) in log.lines() {
            sums.entry(subject.key()).or_insert((subject, Figures::default())).1.add(figures);
        }
    });
    // A type's name can be thousands of bytes long, so lines refer to it by its place in this list.
    let mut types = Vec::new();
    let mut place_of = |name| {
        types.iter().position(|known| *known == name).unwrap_or_else(|| {
            types.push(name);
            types.len() - 1
        })
    };
    let line = |(Subject { lock, value, action, call }, figures): (Subject, Figures)| {
        let Figures { count, waits, total, longest } = figures;
        json!({
            "lock": lock, "value": place_of(value), "action": place_of(action), "call": call,
            "count": count, "waits": waits, "total": total, "longest": longest,
        })
    };
    let lines: Value = sums.into_values().map(line).collect();
    json!({ "used": used, "types": types, "lines": lines })
}

/// A panic would allocate.
fn fail(message: &str) -> ! {
    // SAFETY: the call reads the message and no more.
    unsafe { libc::write(libc::STDERR_FILENO, message.as_ptr().cast(), message.len()) };
    std::process::abort()
}
