//! Holds whose cost is known, as the report shows them.
#![cfg(target_os = "linux")]

use rangeforge_lock_watch::*;
use std::time::Duration;

const MILLISECOND: i64 = 1_000_000;

fn hold(lock: usize, action: impl FnOnce()) {
    rangeforge_watch_approach();
    rangeforge_watch_hold(lock, "value", "action", false);
    action();
    rangeforge_watch_end();
}

/// Uses that much CPU time, however long that takes.
fn work(nanoseconds: i64) {
    let cpu_time = || {
        // SAFETY: all zero is a valid `timespec`, and the call only writes to it.
        let time = unsafe {
            let mut time = std::mem::zeroed();
            libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time);
            time
        };
        Duration::new(time.tv_sec as u64, time.tv_nsec as u32).as_nanos() as i64
    };
    let end = cpu_time() + nanoseconds;
    while cpu_time() < end {}
}

/// One test, because a process reports once.
#[test]
fn a_hold_is_charged_for_its_work_and_its_calls_but_not_for_sleep() {
    let [asleep, outer, inner] = [1, 2, 3];
    hold(asleep, || std::thread::sleep(Duration::from_millis(200)));
    let nested = move || {
        hold(outer, || {
            work(4 * MILLISECOND);
            hold(inner, || {
                rangeforge_watch_call(libc::SYS_munmap as usize, 0);
                work(2 * MILLISECOND);
                rangeforge_watch_end();
            });
        })
    };
    std::thread::spawn(nested).join().unwrap();
    nested();

    let report = report();
    let figure = |lock: usize, call: Option<&str>, name: &str| {
        let mut lines = report["lines"].as_array().unwrap().iter();
        let line = lines.find(|line| line["lock"] == lock && line["call"].as_str() == call);
        line.and_then(|line| line[name].as_i64())
    };
    assert!(figure(asleep, None, "total").unwrap() < 100 * MILLISECOND, "{report}");
    assert_eq!(figure(asleep, Some("munmap"), "count"), None);
    for (lock, least) in [(outer, 5 * MILLISECOND), (inner, MILLISECOND)] {
        assert_eq!([None, Some("munmap")].map(|call| figure(lock, call, "count")), [Some(2); 2]);
        assert!(figure(lock, None, "longest").unwrap() > least, "{report}");
        assert!(figure(lock, None, "total").unwrap() > 2 * least, "{report}");
    }
    assert!(report["used"].as_i64() >= figure(outer, None, "total"), "{report}");
}
