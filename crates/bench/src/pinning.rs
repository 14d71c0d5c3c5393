//! Keeps processes on one core.

use std::process::Command;

/// Whether [`pin`] works on this system.
pub const IS_SUPPORTED: bool = cfg!(target_os = "linux");

/// Makes `command` run on the last core that we may use. The first tends to serve interrupts.
#[cfg(target_os = "linux")]
pub fn pin(command: &mut Command) {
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
pub fn pin(_: &mut Command) {}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;
    use crate::process::run_for_output;

    #[test]
    fn a_pinned_process_may_use_one_core() {
        let mut command = Command::new("grep");
        command.args(["Cpus_allowed_list", "/proc/self/status"]);
        pin(&mut command);
        let (_, line) = run_for_output(command).unwrap();
        assert!(line.split_whitespace().nth(1).unwrap().parse::<usize>().is_ok(), "{line}");
    }
}
