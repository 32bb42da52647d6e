//! Running other programs: without a shell, and never for longer than a limit.

use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind, Read, Seek, Write};
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::fs::{MemfdFlags, memfd_create};

const STANDARD_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
const MAX_OUTPUT_BYTES: u64 = 1 << 20;

/// Where programs are looked for, and the `PATH` they get. mount(8) gives its helpers none, and
/// cron gives one without the directories of `sendmail` and `smartctl`.
pub fn search_path() -> OsString {
    let mut path: OsString = std::env::var_os("PATH").unwrap_or_default();
    path.push(&":"[usize::from(path.is_empty())..]);
    path.push(STANDARD_PATH);
    path
}

pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    command.env("PATH", search_path()).stdin(Stdio::null());
    command
}

/// A file in memory. Unlike a pipe, it holds up neither side if the other is stuck.
fn buffer() -> io::Result<std::fs::File> {
    Ok(memfd_create("mendfs", MemfdFlags::CLOEXEC)?.into())
}

/// Fails with `TimedOut` after `limit`. The program is then killed, and isn't waited for, since
/// one that is stuck on a dead disk may never end.
pub fn run(command: &mut Command, limit: Duration) -> io::Result<ExitStatus> {
    let (mut child, deadline) = (command.spawn()?, Instant::now() + limit);
    while Instant::now() < deadline {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    child.kill()?;
    std::thread::Builder::new().spawn(move || child.wait())?;
    let why = format!("it was killed after {} s", limit.as_secs());
    Err(io::Error::new(ErrorKind::TimedOut, why))
}

/// As [`run`], with `input` to read. Also returns what it printed, errors included.
pub fn converse(
    command: &mut Command,
    input: &[u8],
    limit: Duration,
) -> io::Result<(ExitStatus, String)> {
    let (mut given, mut printed) = (buffer()?, buffer()?);
    given.write_all(input).and_then(|()| given.rewind())?;
    command
        .stdin(given)
        .stdout(printed.try_clone()?)
        .stderr(printed.try_clone()?);
    let (status, mut output) = (run(command, limit)?, Vec::new());
    printed.rewind()?;
    printed.take(MAX_OUTPUT_BYTES).read_to_end(&mut output)?;
    Ok((status, String::from_utf8_lossy(&output).into_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_program_that_hangs_is_given_up() {
        let ran = run(command("sleep").arg("600"), Duration::ZERO);
        assert_eq!(ran.unwrap_err().kind(), ErrorKind::TimedOut);
    }

    #[test]
    fn more_than_a_pipe_holds_goes_in_and_comes_out() {
        let text = "x".repeat(200_000);
        let answer = converse(
            &mut command("cat"),
            text.as_bytes(),
            Duration::from_secs(60),
        );
        assert!(answer.unwrap().1 == text);
    }
}
