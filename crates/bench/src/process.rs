//! Runs a process and measures it.

use crate::series::Sample;
use anyhow::{Context, Result, bail};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

/// Measures `command`, and returns what it printed too.
pub fn run_for_output(command: Command) -> Result<(Sample, String)> {
    Recording::start(command)?.finish()
}

/// Measures `command`, and discards what it prints.
pub fn run_silently(mut command: Command) -> Result<Sample> {
    command.stdout(Stdio::null());
    Running::start(command)?.finish()
}

/// A process under measurement whose output is kept.
pub struct Recording {
    pub running: Running,
    output: File,
}

impl Recording {
    pub fn start(mut command: Command) -> Result<Self> {
        let output = tempfile::tempfile().context("cannot create a temporary file")?;
        command.stdout(output.try_clone()?);
        Ok(Self { running: Running::start(command)?, output })
    }

    pub fn finish(self) -> Result<(Sample, String)> {
        Ok((self.running.finish()?, tail(&self.output, 1 << 20)?))
    }
}

/// A process under measurement. Dropping it kills the process.
pub struct Running {
    /// `None` once it has been waited for, since the id may then be reused.
    id: Option<libc::pid_t>,
    program: String,
    started: Instant,
    errors: File,
}

impl Running {
    /// Starts `command` with no input, keeping its error output for a report of failure.
    pub fn start(mut command: Command) -> Result<Self> {
        let program = command.get_program().to_string_lossy().into_owned();
        let errors = tempfile::tempfile().context("cannot create a temporary file")?;
        command.stdin(Stdio::null()).stderr(errors.try_clone()?);
        // A server must not outlive us. Having a hook at all also makes `Command` fork rather than
        // share our address space until exec, whose high-water mark would become the child's.
        // SAFETY: the hook makes one system call, which is safe between fork and exec.
        unsafe {
            command.pre_exec(|| {
                #[cfg(target_os = "linux")]
                libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong);
                Ok(())
            })
        };
        let started = Instant::now();
        let child = command.spawn().with_context(|| format!("cannot start `{program}`"))?;
        Ok(Self { id: Some(child.id().cast_signed()), program, started, errors })
    }

    pub fn id(&self) -> libc::pid_t {
        self.id.expect("waiting consumes the process")
    }

    /// Waits for at most `limit`, and tells whether the process has ended.
    pub fn ends_within(&self, limit: Duration) -> io::Result<bool> {
        let deadline = Instant::now() + limit;
        loop {
            let has_ended = self.peek(libc::WEXITED | libc::WNOHANG)?.si_signo != 0;
            if has_ended || Instant::now() >= deadline {
                return Ok(has_ended);
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// Stops every thread of the process, and tells whether it had ended instead.
    pub fn pause(&self) -> io::Result<bool> {
        self.signal(libc::SIGSTOP);
        Ok(self.peek(libc::WEXITED | libc::WSTOPPED)?.si_code != libc::CLD_STOPPED)
    }

    pub fn resume(&self) {
        self.signal(libc::SIGCONT);
    }

    /// Waits for one of `events`, but leaves the status and the usage for `finish`.
    fn peek(&self, events: libc::c_int) -> io::Result<libc::siginfo_t> {
        // SAFETY: `siginfo_t` holds only integers and raw pointers, for which zero is valid.
        let mut info: libc::siginfo_t = unsafe { std::mem::zeroed() };
        let (id, flags) = (self.id().cast_unsigned(), events | libc::WNOWAIT);
        // SAFETY: the pointer is to a local of the right type.
        if unsafe { libc::waitid(libc::P_PID, id, &mut info, flags) } < 0 {
            return Err(io::Error::last_os_error());
        }
        Ok(info)
    }

    /// Waits for the process to end. Anything but success is an error.
    pub fn finish(mut self) -> Result<Sample> {
        let (status, usage) = self.wait()?;
        let wall = self.started.elapsed().as_secs_f64();
        if !status.success() {
            let errors = tail(&self.errors, 2000)?;
            let quoted: String = errors.lines().flat_map(|line| ["\n  | ", line]).collect();
            bail!("`{}` failed ({status}){quoted}", self.program);
        }
        let seconds = |time: libc::timeval| time.tv_sec as f64 + time.tv_usec as f64 / 1e6;
        let cpu = seconds(usage.ru_utime) + seconds(usage.ru_stime);
        let rss_unit = if cfg!(target_vendor = "apple") { 1.0 } else { 1024.0 };
        Ok(Sample { wall, cpu, peak_rss: usage.ru_maxrss as f64 * rss_unit })
    }

    fn signal(&self, signal: libc::c_int) {
        if let Some(id) = self.id {
            // SAFETY: no memory is involved, and the id is our child's until we wait for it.
            unsafe { libc::kill(id, signal) };
        }
    }

    fn wait(&mut self) -> io::Result<(ExitStatus, libc::rusage)> {
        let id = self.id.take().ok_or(io::ErrorKind::NotFound)?;
        let mut status = 0;
        // SAFETY: `rusage` holds only integers, for which zero is valid.
        let mut usage = unsafe { std::mem::zeroed() };
        // SAFETY: both pointers are to locals of the right types.
        while unsafe { libc::wait4(id, &mut status, 0, &mut usage) } < 0 {
            let error = io::Error::last_os_error();
            if error.kind() != io::ErrorKind::Interrupted {
                return Err(error);
            }
        }
        Ok((ExitStatus::from_raw(status), usage))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.signal(libc::SIGKILL);
        let _ = self.wait();
    }
}

/// The last `limit` bytes of `file`, as text.
fn tail(file: &File, limit: u64) -> io::Result<String> {
    let length = file.metadata()?.len();
    let mut bytes = vec![0; length.min(limit) as usize];
    file.read_exact_at(&mut bytes, length.saturating_sub(limit))?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: f64 = (1 << 20) as f64;

    fn shell(script: &str) -> Result<(Sample, String)> {
        let mut command = Command::new("sh");
        command.args(["-c", script]);
        run_for_output(command)
    }

    #[test]
    fn a_failure_is_reported_with_its_status_and_last_words() {
        let message = shell("echo out of luck >&2; exit 3").unwrap_err().to_string();
        assert_eq!(message, "`sh` failed (exit status: 3)\n  | out of luck");
        assert!(shell("kill -KILL $$").unwrap_err().to_string().contains("SIGKILL"));
    }

    #[test]
    fn an_end_is_seen_without_losing_the_status() {
        let mut sleep = Command::new("sleep");
        sleep.arg("600");
        let running = Running::start(sleep).unwrap();
        assert!(!running.ends_within(Duration::from_millis(5)).unwrap());
        running.signal(libc::SIGTERM);
        assert!(running.ends_within(Duration::from_secs(60)).unwrap());
        assert!(running.finish().unwrap_err().to_string().contains("SIGTERM"));
    }

    #[test]
    fn peak_rss_is_the_childs_own() {
        drop(std::hint::black_box(vec![1u8; 128 << 20]));
        let (idle, output) = shell("echo done").unwrap();
        assert_eq!(output, "done\n");
        assert!(idle.peak_rss < 32.0 * MIB, "{idle:?}");
        let (hungry, _) = shell("dd if=/dev/zero of=/dev/null bs=65536k count=1").unwrap();
        assert!((64.0 * MIB..96.0 * MIB).contains(&hungry.peak_rss), "{hungry:?}");
    }
}
