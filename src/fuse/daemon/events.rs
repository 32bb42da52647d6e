//! Runs the user's programs when something happens to the pool.
//!
//! A program gets its facts as arguments, never through a shell. Each of the two
//! has its own queue, so a slow mail server doesn't keep a disk turning.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, bounded, select_biased};

use super::{mounts, spawn};
use crate::error::{shown, ways_to_make_room};
use crate::pool::{Event, Pool};
use crate::units::format_size;

/// A program that runs longer is killed, so that later events get their turn.
const PROGRAM_LIMIT: Duration = Duration::from_secs(60);
/// How long an exiting daemon waits for programs that are still to run.
const EXIT_LIMIT: Duration = Duration::from_secs(5);
const QUEUED_EVENTS: usize = 256;
const STANDARD_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Hooks {
    /// Gets the event's name, the mountpoint, and the event's details.
    pub on_event: Option<PathBuf>,
    /// Gets the drive's directory and its block device.
    pub standby_command: Option<PathBuf>,
}

/// Where hooks are looked for, and the `PATH` they get. mount(8) gives its helpers none.
pub fn search_path() -> OsString {
    let inherited = std::env::var_os("PATH").filter(|path| !path.is_empty());
    inherited.unwrap_or_else(|| STANDARD_PATH.into())
}

pub(super) struct Announcer {
    stop: Sender<()>,
    /// Closes when every thread has ended.
    ended: Receiver<()>,
}

impl Announcer {
    pub fn start(pool: &Arc<Pool>, mountpoint: &Path, hooks: Hooks) -> Announcer {
        let ((stop, stopped), (running, ended)) = (bounded(0), bounded(0));
        let on_event = Queue::start(hooks.on_event, running.clone());
        let standby = Queue::start(hooks.standby_command, running);
        let (events, mountpoint) = (pool.events(), mountpoint.to_owned());
        let started = spawn("events", move || {
            while let Some(event) = next_event(&events, &stopped) {
                log_event(&event);
                let queue = match event {
                    Event::Standby { .. } => &standby,
                    _ => &on_event,
                };
                queue.push(arguments(event, &mountpoint));
            }
        });
        if let Err(error) = started {
            log::error!("no events will be announced: {error}");
        }
        Announcer { stop, ended }
    }

    /// Gives the last events a moment to be announced.
    pub fn finish(self) {
        drop(self.stop);
        let _ = self.ended.recv_timeout(EXIT_LIMIT);
    }
}

fn next_event(events: &Receiver<Event>, stopped: &Receiver<()>) -> Option<Event> {
    select_biased! {
        recv(events) -> event => event.ok(),
        recv(stopped) -> _ => None,
    }
}

fn log_event(event: &Event) {
    match event {
        Event::Mended { path, symbols, .. } => {
            log::warn!(
                "mended damage on drive {} (symbols: {symbols})",
                shown(path)
            );
        }
        Event::LowSpace {
            available_bytes,
            snapshot_bytes,
        } => {
            let left = format_size(*available_bytes);
            log::warn!(
                "only {left} is left; {}",
                ways_to_make_room(*snapshot_bytes)
            );
        }
        Event::DatabaseFailed { why } => log::error!("{why}"),
        Event::JobEnded {
            kind,
            why: Some(why),
            ..
        } => log::error!("{kind} failed: {why}"),
        Event::JobEnded { kind, result, .. } => log::info!("{kind} has ended: {result}"),
        // The pool has logged these already, with their causes.
        Event::DriveLost { .. }
        | Event::DriveReturned { .. }
        | Event::DriveFlapping { .. }
        | Event::DatabaseRebuilt
        | Event::Standby { .. } => {}
    }
}

fn arguments(event: Event, mountpoint: &Path) -> Vec<OsString> {
    let number = |count: u64| count.to_string().into();
    let (name, details) = match event {
        Event::DriveLost { path, .. } => ("drive-lost", vec![path.into()]),
        Event::DriveReturned { path, .. } => ("drive-returned", vec![path.into()]),
        Event::DriveFlapping { path, back_off, .. } => (
            "drive-flapping",
            vec![path.into(), number(back_off.as_secs())],
        ),
        Event::JobEnded { kind, result, why } => {
            let details = [kind, result].into_iter().chain(why.as_deref());
            ("job-ended", details.map(OsString::from).collect())
        }
        Event::Mended { path, symbols, .. } => ("mended", vec![path.into(), number(symbols)]),
        Event::LowSpace {
            available_bytes, ..
        } => ("low-space", vec![number(available_bytes)]),
        Event::DatabaseRebuilt => ("database-rebuilt", Vec::new()),
        Event::DatabaseFailed { why } => ("database-failed", vec![why.into()]),
        Event::Standby { path, .. } => {
            let device = mounts::block_device(&path).unwrap_or_default();
            return vec![path.into(), device.into()];
        }
    };
    [vec![name.into(), mountpoint.into()], details].concat()
}

/// Runs one program, once for each list of arguments, in order.
struct Queue(Option<Sender<Vec<OsString>>>);

impl Queue {
    fn start(program: Option<PathBuf>, running: Sender<()>) -> Queue {
        let Some(program) = program else {
            return Queue(None);
        };
        let (sender, calls) = bounded::<Vec<OsString>>(QUEUED_EVENTS);
        let started = spawn("hook", move || {
            let _running = running;
            for arguments in calls {
                match run_program(&program, &arguments, PROGRAM_LIMIT) {
                    Ok(status) if status.success() => {}
                    Ok(status) => log::warn!("{} failed ({status})", shown(&program)),
                    Err(error) => log::warn!("can't run {}: {error}", shown(&program)),
                }
            }
        });
        if let Err(error) = started {
            log::error!("{error}");
        }
        Queue(Some(sender))
    }

    fn push(&self, arguments: Vec<OsString>) {
        if let Some(calls) = &self.0
            && let Err(error) = calls.try_send(arguments)
        {
            log::warn!("a program is behind, and missed {:?}", error.into_inner());
        }
    }
}

fn run_program(program: &Path, arguments: &[OsString], limit: Duration) -> io::Result<ExitStatus> {
    let mut child = Command::new(program)
        .args(arguments)
        .env("PATH", search_path())
        .stdin(Stdio::null())
        .spawn()?;
    let deadline = Instant::now() + limit;
    while child.try_wait()?.is_none() {
        if Instant::now() >= deadline {
            child.kill()?;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    child.wait()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::DriveId;

    #[test]
    fn a_path_stays_one_argument() {
        let event = Event::Mended {
            drive: DriveId(2),
            path: "/d 2; $(x)".into(),
            symbols: 3,
        };
        let arguments = arguments(event, Path::new("/m"));
        assert_eq!(arguments, ["mended", "/m", "/d 2; $(x)", "3"]);
    }

    #[test]
    fn a_program_that_hangs_is_killed() {
        let status = run_program(Path::new("sleep"), &["600".into()], Duration::ZERO);
        assert_eq!(status.unwrap().code(), None);
    }
}
