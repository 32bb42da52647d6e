//! Going into the background.
//!
//! The daemon keeps its caller's terminal and standard error until the mount
//! answers. So warnings, the real error and Ctrl-C need no relay, and the caller
//! has only to wait for one byte, or for the daemon's exit.

use std::fs::{self, File};
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::{AsRawFd, RawFd};

use rustix::process::{Pid, WaitOptions, setsid, waitpid};

use super::logging;
use crate::error::{Error, Result};

pub enum Side {
    /// The process that was run, once the daemon is ready or has failed. A
    /// daemon that failed has said why.
    Caller {
        exit_code: u8,
    },
    Daemon(Caller),
}

/// The daemon's hold on the process that waits for it.
pub struct Caller(PipeWriter);

/// Splits the process in two. Call it before starting threads or opening files.
pub fn fork() -> Result<Side> {
    split().map_err(|error| Error::Refused(format!("can't start the daemon: {error}")))
}

fn split() -> io::Result<Side> {
    if fs::read_dir("/proc/self/task")?.count() != 1 {
        return Err(io::Error::other("the process has threads; use -f"));
    }
    let (reader, writer) = io::pipe()?;
    // SAFETY: this is the only thread, so the child inherits no held lock.
    let forked = unsafe { libc::fork() };
    if forked < 0 {
        return Err(io::Error::last_os_error());
    }
    match Pid::from_raw(forked) {
        Some(daemon) => {
            drop(writer);
            let exit_code = wait_until_ready(daemon, reader)?;
            Ok(Side::Caller { exit_code })
        }
        None => {
            drop(reader);
            close_inherited(writer.as_raw_fd())?;
            Ok(Side::Daemon(Caller(writer)))
        }
    }
}

fn wait_until_ready(daemon: Pid, mut ready: PipeReader) -> io::Result<u8> {
    if ready.read_exact(&mut [0]).is_ok() {
        return Ok(0);
    }
    let status = waitpid(Some(daemon), WaitOptions::empty())?.map(|(_, status)| status);
    match status.and_then(|status| status.exit_status()) {
        Some(code) => Ok(code as u8),
        None => Err(io::Error::other(
            "it was killed; see the kernel's log for a lack of memory",
        )),
    }
}

/// A pipe or a lock that came from the caller would be held as long as the mount.
fn close_inherited(keep: RawFd) -> io::Result<()> {
    let open: Vec<RawFd> = fs::read_dir("/proc/self/fd")?
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .collect();
    for fd in open.into_iter().filter(|fd| *fd > 2 && *fd != keep) {
        // SAFETY: no value in this process owns it, as `fork` requires. The
        // listing's own descriptor is closed already, which close just reports.
        unsafe { libc::close(fd) };
    }
    Ok(())
}

impl Caller {
    /// Lets go of the terminal and the standard streams, then lets the caller exit.
    pub fn release(mut self) {
        if let Err(error) = leave_terminal() {
            log::warn!("can't detach from the terminal: {error}");
        }
        logging::switch_to_syslog();
        // The mount is good even if nobody waits for it any more.
        let _ = self.0.write_all(&[0]);
    }
}

fn leave_terminal() -> io::Result<()> {
    setsid()?;
    std::env::set_current_dir("/")?;
    let null = File::options().read(true).write(true).open("/dev/null")?;
    rustix::stdio::dup2_stdin(&null)?;
    rustix::stdio::dup2_stdout(&null)?;
    Ok(rustix::stdio::dup2_stderr(&null)?)
}
