//! One thread's record of its holds. Nothing here allocates, as it runs inside the allocator.

use crate::meter::{Meter, Unit};

/// Room for every pair of a lock and an action that one thread meets, in a heap of 64 shards.
const LINES: usize = 4096;
/// How many holds and calls can lie inside one another.
const DEPTH: usize = 16;

/// What is being measured: a hold of a lock, or a system call during that hold.
#[derive(Clone, Copy)]
pub struct Subject {
    /// The lock's address.
    pub lock: usize,
    /// The names of two types: the value that the lock guards, and the closure that uses it.
    pub value: &'static str,
    pub action: &'static str,
    pub call: Option<&'static str>,
}

impl Subject {
    const NONE: Self = Self { lock: 0, value: "", action: "", call: None };

    /// Addresses stand for the names, which can be thousands of bytes long.
    pub fn key(&self) -> [usize; 3] {
        [self.lock, self.action.as_ptr().addr(), self.call.map_or(0, |call| call.as_ptr().addr())]
    }
}

#[derive(Clone, Copy, Default)]
pub struct Figures {
    pub count: u64,
    /// How often the lock was taken already.
    pub waits: u64,
    /// In the meter's unit.
    pub total: i64,
    pub longest: i64,
}

impl Figures {
    pub fn add(&mut self, other: Self) {
        self.count += other.count;
        self.waits += other.waits;
        self.total += other.total;
        self.longest = self.longest.max(other.longest);
    }
}

/// What measuring costs, in the meter's unit.
#[derive(Clone, Copy, Default)]
pub struct Costs {
    pub synchronising: i64,
    /// What a hold in which nothing is done appears to take.
    pub inside_hold: i64,
    /// What that hold adds to the thread's time, and to any hold around it.
    pub whole_hold: i64,
}

/// A hold or a call that has not ended.
#[derive(Clone, Copy)]
struct Open {
    subject: Subject,
    waited: bool,
    start: i64,
}

pub struct Log {
    pub meter: Meter,
    costs: Costs,
    open: [Open; DEPTH],
    depth: usize,
    /// A hash table.
    lines: &'static mut [Line],
}

pub type Line = Option<(Subject, Figures)>;
pub type Lines = [Line; LINES];

impl Log {
    pub fn new(unit: Unit, costs: Costs, lines: &'static mut [Line]) -> Self {
        let open = [Open { subject: Subject::NONE, waited: false, start: 0 }; DEPTH];
        Self { meter: Meter::new(unit, costs.synchronising), costs, open, depth: 0, lines }
    }

    pub fn begin_hold(&mut self, subject: Subject, waited: bool) {
        self.open[self.depth] = Open { subject, waited, start: self.meter.read() };
        self.depth += 1;
    }

    pub fn begin_call(&mut self, name: &'static str) {
        self.meter.prepare();
        self.begin_hold(Subject { call: Some(name), ..Subject::NONE }, false);
    }

    /// Ends the newest hold or call. A call counts for every lock that the thread holds.
    pub fn end(&mut self) {
        let now = self.meter.read();
        self.depth -= 1;
        let Open { subject, waited, start } = self.open[self.depth];
        let used = now - start - self.costs.inside_hold;
        let figures = Figures { count: 1, waits: waited.into(), total: used, longest: used };
        match subject.call {
            None => self.add(subject, figures),
            call => (0..self.depth)
                .for_each(|outer| self.add(Subject { call, ..self.open[outer].subject }, figures)),
        }
        self.meter.overhead += self.costs.whole_hold;
    }

    fn add(&mut self, subject: Subject, figures: Figures) {
        let scramble = |hash: u64, word| (hash ^ word as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let first = (subject.key().into_iter().fold(0, scramble) >> 40) as usize;
        for place in first..first + LINES {
            let line = self.lines[place % LINES].get_or_insert((subject, Figures::default()));
            if line.0.key() == subject.key() {
                return line.1.add(figures);
            }
        }
        crate::fail("a thread has used more locks than its log has room for\n");
    }

    pub fn lines(&self) -> impl Iterator<Item = &(Subject, Figures)> {
        self.lines.iter().flatten()
    }
}
