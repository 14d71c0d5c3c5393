//! Runs two processes over the same stretch of time, so that whatever slows the machine slows both.

use crate::process::Recording;
use crate::series::Sample;
use anyhow::Result;
use std::process::Command;
use std::time::{Duration, Instant};

/// Whether pairs can be run on this system.
pub const ARE_SUPPORTED: bool = cfg!(target_os = "linux");

/// Short beside the changes in a shared machine's speed, and long beside waking a process.
const TURN: Duration = Duration::from_millis(10);

/// Each process's measurements and output. Its `wall` leaves out the time that the other took.
pub type Outcomes = [Result<(Sample, String)>; 2];

/// Lets the scheduler share one core between the two. This suits only work on one thread.
pub fn on_one_core(commands: [Command; 2]) -> Outcomes {
    let started = commands.map(|mut command| {
        pin(&mut command);
        Recording::start(command)
    });
    started.map(|recording| {
        let (sample, output) = recording?.finish()?;
        Ok((Sample { wall: sample.cpu, ..sample }, output))
    })
}

/// Gives each the whole machine in turn, while the other is stopped.
pub fn in_turns(commands: [Command; 2]) -> Outcomes {
    let mut players = commands.map(Player::start);
    while players.iter().flatten().any(|player| !player.has_ended) {
        players = players.map(|player| player?.take_turn());
    }
    players.map(|player| {
        let Player { recording, elapsed, .. } = player?;
        let (sample, output) = recording.finish()?;
        Ok((Sample { wall: elapsed.as_secs_f64(), ..sample }, output))
    })
}

/// A process that is stopped between its turns.
struct Player {
    recording: Recording,
    elapsed: Duration,
    has_ended: bool,
}

impl Player {
    fn start(command: Command) -> Result<Self> {
        let started = Instant::now();
        let recording = Recording::start(command)?;
        let has_ended = recording.running.pause()?;
        Ok(Self { recording, elapsed: started.elapsed(), has_ended })
    }

    fn take_turn(mut self) -> Result<Self> {
        if !self.has_ended {
            let (process, started) = (&self.recording.running, Instant::now());
            process.resume();
            self.has_ended = process.ends_within(TURN)? || process.pause()?;
            self.elapsed += started.elapsed();
        }
        Ok(self)
    }
}

/// Makes `command` run on the last core that we may use. The first tends to serve interrupts.
#[cfg(target_os = "linux")]
fn pin(command: &mut Command) {
    use std::io::Error;
    use std::os::unix::process::CommandExt;

    let narrow = || {
        let size = size_of::<libc::cpu_set_t>();
        // SAFETY: a set is an array of integers, for which zero is valid. Both calls get its true
        // size, and every index is below its number of bits.
        unsafe {
            let mut cores: libc::cpu_set_t = std::mem::zeroed();
            if libc::sched_getaffinity(0, size, &mut cores) < 0 {
                return Err(Error::last_os_error());
            }
            let last = (0..8 * size).rfind(|&core| libc::CPU_ISSET(core, &cores));
            libc::CPU_ZERO(&mut cores);
            libc::CPU_SET(last.unwrap_or(0), &mut cores);
            if libc::sched_setaffinity(0, size, &cores) < 0 {
                return Err(Error::last_os_error());
            }
        }
        Ok(())
    };
    // SAFETY: the hook only makes system calls, which is safe between fork and exec.
    unsafe { command.pre_exec(narrow) };
}

#[cfg(not(target_os = "linux"))]
fn pin(_: &mut Command) {}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    fn shell(script: &str) -> Command {
        let mut command = Command::new("sh");
        command.args(["-c", script]);
        command
    }

    #[test]
    fn both_may_use_only_the_same_core() {
        let commands = [(); 2].map(|()| shell("grep Cpus_allowed_list /proc/self/status"));
        let [first, second] = on_one_core(commands).map(|outcome| outcome.unwrap().1);
        assert!(first.split_whitespace().nth(1).unwrap().parse::<usize>().is_ok(), "{first}");
        assert_eq!(first, second);
    }

    #[test]
    fn one_is_stopped_whenever_the_other_runs() {
        let directory = tempfile::tempdir().unwrap();
        let [id, done] = ["id", "done"].map(|name| directory.path().join(name));
        let (id, done) = (id.display(), done.display());
        // Only built-in commands are used, since a child of the shell would not be stopped.
        let watched = format!("echo $$ > '{id}'; until [ -e '{done}' ]; do :; done; exit 3");
        let watcher = format!(
            "until [ -s '{id}' ]; do :; done; read id < '{id}'; read _ _ state _ < /proc/$id/stat; \
             echo $state; : > '{done}'"
        );
        let [watched, watcher] = in_turns([shell(&watched), shell(&watcher)]);
        assert_eq!(watcher.unwrap().1, "T\n");
        assert!(watched.unwrap_err().to_string().contains("exit status: 3"));
    }
}
