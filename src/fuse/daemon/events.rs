//! Runs the user's programs when something happens to the pool.
//!
//! A program gets its facts as arguments, never through a shell. Events wait in several queues,
//! so that a slow mail server neither keeps a disk turning nor holds up the news of a lost drive.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, bounded, select_biased, unbounded};
use rustix::fs::{Access, access};

use super::mounts;
use super::threads::spawn;
use crate::error::{shown, ways_to_make_room};
use crate::ids::DriveId;
use crate::pool::{Event, Pool};
use crate::program;
use crate::units::format_size;

/// A program that runs longer is killed, so that later events get their turn.
pub(super) const PROGRAM_LIMIT: Duration = Duration::from_secs(60);
/// How long an exiting daemon waits for programs that are still to run.
const EXIT_LIMIT: Duration = Duration::from_secs(5);
const QUEUED_EVENTS: usize = 256;
/// Mending is announced at most this often, and before the end of a job.
const MENDING_EVERY: Duration = Duration::from_secs(10 * 60);
const EVENTS_DIR: &str = "/etc/mendfs/events.d";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Hooks {
    /// Gets the event's name, the mountpoint, and the event's details.
    pub on_event: Option<PathBuf>,
    /// Gets the drive's directory and its block device.
    pub standby_command: Option<PathBuf>,
}

impl Hooks {
    /// `on_event`, and the machine's programs for every pool, as they are now. Those leave out what
    /// editors and package managers leave behind.
    pub(super) fn event_programs(&self) -> Vec<PathBuf> {
        let is_meant = |path: &PathBuf| {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            let is_left_over = name.starts_with(['.', '#'])
                || name.ends_with('~')
                || [".dpkg-", ".rpm", ".bak", ".orig"]
                    .iter()
                    .any(|it| name.contains(it));
            !is_left_over && path.is_file() && access(path, Access::EXEC_OK).is_ok()
        };
        let entries = std::fs::read_dir(EVENTS_DIR)
            .into_iter()
            .flatten()
            .flatten();
        let mut programs: Vec<PathBuf> =
            entries.map(|entry| entry.path()).filter(is_meant).collect();
        programs.sort();
        self.on_event.iter().cloned().chain(programs).collect()
    }
}

/// Runs programs side by side, so that one that hangs holds up no other. Returns how each fared.
pub(super) fn run_hooks(
    programs: &[PathBuf],
    arguments: &[OsString],
) -> Vec<(PathBuf, io::Result<()>)> {
    let run =
        |path: &PathBuf| match program::run(program::command(path).args(arguments), PROGRAM_LIMIT)?
        {
            status if status.success() => Ok(()),
            status => Err(io::Error::other(format!("it failed ({status})"))),
        };
    std::thread::scope(|threads| {
        let running = Vec::from_iter(programs.iter().map(|path| threads.spawn(move || run(path))));
        let outcomes = running
            .into_iter()
            .map(|it| it.join().expect("a hook's thread panicked"));
        programs.iter().cloned().zip(outcomes).collect()
    })
}

pub(super) struct Announcer {
    stop: Sender<()>,
    /// Closes when every thread has ended.
    ended: Receiver<()>,
}

impl Announcer {
    pub fn start(pool: &Arc<Pool>, mountpoint: &Path, hooks: Hooks) -> Announcer {
        let ((stop, stopped), (running, ended)) = (bounded(0), bounded(0));
        let mut queues = Queues {
            hooks,
            mountpoint: mountpoint.to_owned(),
            running,
            lanes: BTreeMap::new(),
        };
        let events = pool.events();
        let started = spawn("events", move || {
            let mut mending = Mending::default();
            loop {
                let event = select_biased! {
                    recv(events) -> event => match event {
                        Ok(event) => Some(event),
                        Err(_) => break,
                    },
                    recv(stopped) -> _ => break,
                    default(MENDING_EVERY / 100) => None,
                };
                queues.announce(mending.pass(event, Instant::now()));
            }
            queues.announce(mending.take());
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

/// Adds up the events of mending, of which a failing disk raises one for each block.
#[derive(Default)]
struct Mending {
    symbols: BTreeMap<(DriveId, PathBuf), u64>,
    quiet_until: Option<Instant>,
}

impl Mending {
    /// The events to announce, now that this one has happened or some time has passed.
    fn pass(&mut self, event: Option<Event>, now: Instant) -> Vec<Event> {
        let mut due: Vec<Event> = Vec::new();
        match event {
            Some(Event::Mended {
                drive,
                path,
                symbols,
            }) => {
                *self.symbols.entry((drive, path)).or_default() += symbols;
            }
            Some(ended @ Event::JobEnded { .. }) => {
                due.extend(self.take().into_iter().chain([ended]))
            }
            other => due.extend(other),
        }
        if !self.symbols.is_empty() && self.quiet_until.is_none_or(|until| now >= until) {
            self.quiet_until = Some(now + MENDING_EVERY);
            due.extend(self.take());
        }
        due
    }

    fn take(&mut self) -> Vec<Event> {
        let sums = std::mem::take(&mut self.symbols).into_iter();
        sums.map(|((drive, path), symbols)| Event::Mended {
            drive,
            path,
            symbols,
        })
        .collect()
    }
}

fn log_event(event: &Event) {
    match event {
        Event::Mended { path, symbols, .. } => {
            log::warn!(
                "mended damage on drive {} (pieces rewritten: {symbols})",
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

/// Events of one lane are announced in their order, and wait for no other lane.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Lane {
    Standby,
    /// The comings and goings of one drive.
    Drive(DriveId),
    Pool,
}

struct Queues {
    hooks: Hooks,
    mountpoint: PathBuf,
    running: Sender<()>,
    lanes: BTreeMap<Lane, Queue>,
}

impl Queues {
    fn announce(&mut self, events: Vec<Event>) {
        for event in events {
            log_event(&event);
            let lane = match event {
                Event::Standby { .. } => Lane::Standby,
                Event::DriveLost { drive, .. }
                | Event::DriveReturned { drive, .. }
                | Event::DriveFlapping { drive, .. } => Lane::Drive(drive),
                _ => Lane::Pool,
            };
            let start = || {
                Queue::start(
                    self.hooks.clone(),
                    self.mountpoint.clone(),
                    self.running.clone(),
                )
            };
            self.lanes.entry(lane).or_insert_with(start).push(event);
        }
    }
}

/// Runs the programs once for each event, in order.
struct Queue {
    waiting: Sender<Event>,
    last: Option<Event>,
}

impl Queue {
    fn start(hooks: Hooks, mountpoint: PathBuf, running: Sender<()>) -> Queue {
        let (waiting, events) = unbounded::<Event>();
        let started = spawn("hook", move || {
            let _running = running;
            for event in events {
                let programs: Vec<PathBuf> = match event {
                    Event::Standby { .. } => hooks.standby_command.iter().cloned().collect(),
                    _ => hooks.event_programs(),
                };
                for (program, outcome) in run_hooks(&programs, &arguments(event, &mountpoint)) {
                    _ = outcome.inspect_err(|error| log::warn!("{}: {error}", shown(&program)));
                }
            }
        });
        if let Err(error) = started {
            log::error!("{error}");
        }
        Queue {
            waiting,
            last: None,
        }
    }

    fn push(&mut self, event: Event) {
        // Two events of mending add up, and any others that are equal say the same.
        let is_repeat =
            self.last.as_ref() == Some(&event) && !matches!(event, Event::Mended { .. });
        if is_repeat && !self.waiting.is_empty() {
            return;
        }
        if self.waiting.len() >= QUEUED_EVENTS && !matches!(event, Event::DriveLost { .. }) {
            log::warn!("a program is behind, and missed {event:?}");
            return;
        }
        self.last = Some(event.clone());
        let _ = self.waiting.send(event);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
    fn mending_is_announced_at_once_and_then_added_up() {
        let mended = |symbols: u64| Event::Mended {
            drive: DriveId(2),
            path: "/d".into(),
            symbols,
        };
        let (start, mut mending) = (Instant::now(), Mending::default());
        assert_eq!(mending.pass(Some(mended(1)), start), [mended(1)]);
        for symbols in [2, 3] {
            assert_eq!(mending.pass(Some(mended(symbols)), start), []);
        }
        assert_eq!(mending.pass(None, start + MENDING_EVERY), [mended(5)]);
        assert_eq!(mending.pass(None, start + 3 * MENDING_EVERY), []);
    }
}
