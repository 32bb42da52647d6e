//! The record of a move: its progress, and what became of the files that weren't simply moved.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use rustix::io::Errno;
use serde::Serialize;

use crate::error::{Error, Result, shown};
use crate::units::json_path;
use crate::upkeep::Watch;

/// Each list of a report has at most so many entries, which bounds the memory.
const MAX_LISTED: usize = 10_000;

/// Why one file wasn't moved.
#[derive(Debug)]
pub enum Setback {
    /// Another program has deleted it, so there is nothing to do.
    Gone,
    /// It stays in its source, for this reason.
    Left(String),
    /// A second try may work. If not, it stays for this reason.
    Again(String),
    /// The whole move must stop.
    Fatal(Error),
}

impl Setback {
    pub fn changed() -> Setback {
        Setback::Left("it changed during the move".into())
    }

    /// For an error in reading from the source at `root`.
    pub fn of_source(root: &Path, error: impl Into<io::Error>) -> Setback {
        let error: io::Error = error.into();
        match (Errno::from_io_error(&error), error.kind()) {
            (Some(Errno::NOTCONN | Errno::CONNABORTED), _) => Error::at(root)(error).into(),
            (None, io::ErrorKind::Interrupted) => Error::Interrupted.into(),
            (Some(Errno::NOENT), _) => Setback::Gone,
            (Some(Errno::LOOP | Errno::NOTDIR | Errno::XDEV), _)
            | (None, io::ErrorKind::UnexpectedEof) => Setback::changed(),
            _ => Setback::Left(format!("it can't be read: {error}")),
        }
    }

    /// For an error in writing to the destination at `root`.
    pub fn of_destination(root: &Path, error: impl Into<io::Error>) -> Setback {
        let error: io::Error = error.into();
        match Errno::from_io_error(&error) {
            Some(Errno::IO | Errno::NOTCONN | Errno::CONNABORTED | Errno::ROFS) => {
                Error::at(root)(error).into()
            }
            Some(Errno::DQUOT) => Setback::Again(format!(
                "it would pass a quota in {}; raise that quota",
                shown(root)
            )),
            Some(Errno::NOSPC) => Setback::Again(format!("{} has no room for it", shown(root))),
            Some(Errno::EXIST) => Setback::Again("other files keep taking its name".into()),
            Some(_) => Setback::Left(format!("it can't be put in {}: {error}", shown(root))),
            None => Setback::Left(error.to_string()),
        }
    }
}

impl From<Error> for Setback {
    fn from(error: Error) -> Setback {
        Setback::Fatal(error)
    }
}

/// A path that stays in its source.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Note {
    #[serde(with = "json_path")]
    pub path: OsString,
    pub why: String,
}

/// A path whose name was taken by something else.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Conflict {
    #[serde(with = "json_path")]
    pub path: OsString,
    #[serde(with = "json_path")]
    pub kept_as: OsString,
}

/// Files are all but directories, and count once for each of their names.
#[derive(Debug, Default, Serialize)]
pub struct Outcome {
    pub moved_files: u64,
    pub moved_bytes: u64,
    /// Those of the moved files that were in place already.
    pub duplicates: u64,
    pub conflict_count: u64,
    pub conflicts: Vec<Conflict>,
    /// What should have been moved, and wasn't.
    pub left_count: u64,
    pub left: Vec<Note>,
    /// What no move takes.
    pub skipped: Vec<Note>,
}

pub struct Ledger<'a> {
    watch: &'a dyn Watch,
    outcome: Mutex<Outcome>,
    phase: Mutex<&'static str>,
    total_bytes: AtomicU64,
    /// Each byte counts when it is copied, and again when it is read back.
    work_bytes: AtomicU64,
}

fn push_if_room<T>(list: &mut Vec<T>, entry: T) {
    if list.len() < MAX_LISTED {
        list.push(entry);
    }
}

impl<'a> Ledger<'a> {
    pub fn new(watch: &'a dyn Watch) -> Ledger<'a> {
        Ledger {
            watch,
            outcome: Mutex::default(),
            phase: Mutex::new("looking at the files"),
            total_bytes: AtomicU64::new(0),
            work_bytes: AtomicU64::new(0),
        }
    }

    pub fn begin_moving(&self, total_bytes: u64) {
        *self.phase.lock() = "moving";
        self.total_bytes.store(total_bytes, Ordering::Relaxed);
        self.work_bytes.store(0, Ordering::Relaxed);
    }

    /// Counts bytes that were copied or read back. It fails once the user wants to stop.
    pub fn advance(&self, bytes: u64) -> Result<()> {
        let done_bytes = (self.work_bytes.fetch_add(bytes, Ordering::Relaxed) + bytes) / 2;
        let (phase, total_bytes) = (*self.phase.lock(), self.total_bytes.load(Ordering::Relaxed));
        self.watch.report(phase, done_bytes, total_bytes)
    }

    pub fn warn(&self, warning: &str) {
        self.watch.warn(warning);
    }

    pub fn note_moved(&self, names: usize, duplicates: usize, bytes: u64) {
        let mut outcome = self.outcome.lock();
        outcome.moved_files += names as u64;
        outcome.duplicates += duplicates as u64;
        outcome.moved_bytes += bytes;
    }

    /// Conflicts and files that are left are also told at once, since a run may never end.
    pub fn note_conflict(&self, path: PathBuf, kept_as: PathBuf) {
        self.warn(&format!(
            "{} is kept as {}, since its name was taken",
            shown(&path),
            shown(&kept_as)
        ));
        let (path, kept_as) = (path.into(), kept_as.into());
        let mut outcome = self.outcome.lock();
        outcome.conflict_count += 1;
        push_if_room(&mut outcome.conflicts, Conflict { path, kept_as });
    }

    pub fn note_left(&self, path: PathBuf, why: &str) {
        self.warn(&format!("{} is left, as {why}", shown(&path)));
        let (path, why) = (path.into(), why.to_owned());
        let mut outcome = self.outcome.lock();
        outcome.left_count += 1;
        push_if_room(&mut outcome.left, Note { path, why });
    }

    /// Notes a setback that gets no second try, and passes a fatal one on.
    pub fn note_setback(
        &self,
        paths: impl IntoIterator<Item = PathBuf>,
        setback: Setback,
    ) -> Result<()> {
        match setback {
            Setback::Gone => {}
            Setback::Left(why) | Setback::Again(why) => paths
                .into_iter()
                .for_each(|path| self.note_left(path, &why)),
            Setback::Fatal(error) => return Err(error),
        }
        Ok(())
    }

    pub fn note_skipped(&self, path: PathBuf, why: &str) {
        let (path, why) = (path.into(), why.to_owned());
        push_if_room(&mut self.outcome.lock().skipped, Note { path, why });
    }

    /// The paths that have been left or skipped, in order. `None` if there were too many to list.
    pub fn noted_paths(&self) -> Option<Vec<OsString>> {
        let Outcome { left, skipped, .. } = &*self.outcome.lock();
        let mut paths: Vec<OsString> = left
            .iter()
            .chain(skipped)
            .map(|it| it.path.clone())
            .collect();
        paths.sort();
        (left.len().max(skipped.len()) < MAX_LISTED).then_some(paths)
    }

    pub fn finish(self) -> Outcome {
        let mut outcome = self.outcome.into_inner();
        outcome.conflicts.sort();
        outcome.left.sort();
        outcome.skipped.sort();
        outcome
    }
}
