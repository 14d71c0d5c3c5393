//! What a thread has used so far: its CPU time, or its page faults.

use std::mem::zeroed;

/// A thread's CPU clock takes a system call, which costs more than most holds. But a thread that is not
/// descheduled uses CPU time as fast as wall time passes, so for this many nanoseconds after one reading
/// the wall clock stands in. A longer absence always leads to a new reading, and so is never counted.
const TRUSTED_NS: i64 = 20_000;

/// What is measured. One run has one unit, as counting faults would spoil the times.
#[derive(Clone, Copy, PartialEq)]
pub enum Unit {
    CpuNanoseconds,
    PageFaults,
}

/// One thread's meter, which leaves out the cost of measuring.
pub struct Meter {
    unit: Unit,
    /// The cost of one [`synchronise`](Self::synchronise).
    synchronising_cost: i64,
    /// Both clocks, as they stood at the last reading of the CPU clock.
    cpu: i64,
    wall: i64,
    /// What measuring has cost this thread.
    pub overhead: i64,
}

impl Meter {
    pub const fn new(unit: Unit, synchronising_cost: i64) -> Self {
        Self { unit, synchronising_cost, cpu: 0, wall: 0, overhead: 0 }
    }

    pub fn read(&mut self) -> i64 {
        let used = match self.unit {
            Unit::CpuNanoseconds => self.cpu_time(TRUSTED_NS),
            Unit::PageFaults => self.unit.used_by_thread(),
        };
        used - self.overhead
    }

    /// Makes sure that the readings in the next few microseconds need no system call.
    pub fn prepare(&mut self) {
        if self.unit == Unit::CpuNanoseconds {
            self.cpu_time(TRUSTED_NS / 2);
        }
    }

    fn cpu_time(&mut self, trusted_ns: i64) -> i64 {
        let since = nanoseconds(libc::CLOCK_MONOTONIC) - self.wall;
        if since < trusted_ns {
            return self.cpu + since;
        }
        self.synchronise();
        self.cpu
    }

    pub fn synchronise(&mut self) {
        self.cpu = nanoseconds(libc::CLOCK_THREAD_CPUTIME_ID);
        self.wall = nanoseconds(libc::CLOCK_MONOTONIC);
        self.overhead += self.synchronising_cost;
    }
}

impl Unit {
    /// The exact figure, by a system call.
    pub fn used_by_thread(self) -> i64 {
        match self {
            Self::CpuNanoseconds => nanoseconds(libc::CLOCK_THREAD_CPUTIME_ID),
            Self::PageFaults => faults(libc::RUSAGE_THREAD),
        }
    }

    pub fn used_by_process(self) -> i64 {
        match self {
            Self::CpuNanoseconds => nanoseconds(libc::CLOCK_PROCESS_CPUTIME_ID),
            Self::PageFaults => faults(libc::RUSAGE_SELF),
        }
    }
}

#[allow(clippy::unnecessary_cast, reason = "the fields are narrower on 32-bit systems")]
fn nanoseconds(clock: libc::clockid_t) -> i64 {
    // SAFETY: all zero is a valid `timespec`, and the call only writes to it.
    let time = unsafe {
        let mut time = zeroed();
        libc::clock_gettime(clock, &mut time);
        time
    };
    time.tv_sec as i64 * 1_000_000_000 + time.tv_nsec as i64
}

#[allow(clippy::unnecessary_cast, reason = "the fields are narrower on 32-bit systems")]
fn faults(who: libc::c_int) -> i64 {
    // SAFETY: all zero is a valid `rusage`, and the call only writes to it.
    let usage = unsafe {
        let mut usage = zeroed();
        libc::getrusage(who, &mut usage);
        usage
    };
    (usage.ru_minflt + usage.ru_majflt) as i64
}
