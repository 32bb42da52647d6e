//! `mendfs snapshot`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::{Subcommand, ValueHint};

use super::output::{Format, count, table};
use super::progress::Progress;
use super::target::{Target, is_drive, read_report};
use super::{DONE, Exit, StateDir, USAGE, fail, names};
use crate::drive::glance_at;
use crate::error::{Error, Result};
use crate::fs::{Restore, Restored};
use crate::fuse::daemon::control::Client;
use crate::fuse::daemon::mounts::Mount;
use crate::layout::schedule::format_time;
use crate::units::{escape, format_size};
use crate::upkeep::Job;
use crate::upkeep::snapshots::{Change, DiffReport, ListReport, SnapshotReport};

/// Take, list, compare, restore from and delete snapshots
///
/// A snapshot is the whole pool at one instant, and is read-only. It takes room only as the files
/// change. Mount with -o snapshots=DIR to look into them, and see `mendfs set --help` for a schedule.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs snapshot create pool/mnt monday
  mendfs snapshot diff pool/mnt monday
  mendfs snapshot restore pool/mnt monday photos/2024")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Take a snapshot, which is durable when this returns
    ///
    /// A name is one component of a path, of up to 255 bytes. The default is the time in UTC, as
    /// @GMT-YYYY.MM.DD-hh.mm.ss. A pool may have 4096 snapshots.
    #[command(
        override_usage = "mendfs snapshot create [OPTIONS] <POOL>... [NAME]",
        after_help = "\
Examples:
  mendfs snapshot create pool/mnt
  mendfs snapshot create pool/d{1..6} before-upgrade"
    )]
    Create(Words),
    /// List the snapshots, and what deleting each would free
    #[command(after_help = "\
Examples:
  mendfs snapshot list pool/mnt")]
    List(Words),
    /// Delete a snapshot, and free what only it held
    ///
    /// This works on a full pool.
    #[command(
        override_usage = "mendfs snapshot delete [OPTIONS] <POOL>... <NAME>",
        after_help = "\
Examples:
  mendfs snapshot delete pool/mnt monday"
    )]
    Delete(Words),
    /// List the paths added, changed, renamed and removed since a snapshot, up to another or to now
    #[command(
        override_usage = "mendfs snapshot diff [OPTIONS] <POOL>... <NAME> [NAME]",
        after_help = "\
Examples:
  mendfs snapshot diff pool/mnt monday
  mendfs snapshot diff pool/mnt monday tuesday"
    )]
    Diff(Words),
    /// Bring a file or tree back from a snapshot, without copying its data
    ///
    /// Paths are from the pool's root. It appears all at once, with its owners, permissions, times,
    /// xattrs and hard links. Nothing is overwritten.
    #[command(after_help = "\
Examples:
  mendfs snapshot restore pool/mnt monday photos/2024
  mendfs snapshot restore pool/mnt monday notes.txt --to notes-monday.txt")]
    Restore(RestoreArgs),
}

#[derive(clap::Args)]
struct Words {
    /// The pool's name, its mountpoint or its drives, and then any snapshots
    #[arg(value_name = "POOL", required = true, value_hint = ValueHint::DirPath)]
    words: Vec<OsString>,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Args)]
struct RestoreArgs {
    /// Where the pool is mounted, or its name
    #[arg(value_hint = ValueHint::DirPath)]
    mountpoint: PathBuf,
    /// The snapshot
    name: OsString,
    /// What to bring back
    path: OsString,
    /// Where to put it [default: at its old path]
    #[arg(long, value_name = "PATH")]
    to: Option<OsString>,
    #[command(flatten)]
    format: Format,
}

impl Words {
    /// Parts the pool from the names after it, of which there are so many.
    ///
    /// A pool is one word, or else several drives. The last of those may be lost, so a word is
    /// taken for a drive if it is one, is an empty directory, or has a path like the first's.
    fn split(
        &self,
        least: usize,
        most: usize,
        state_dir: &Path,
    ) -> Option<(Vec<PathBuf>, &[OsString])> {
        let first = Path::new(&self.words[0]);
        let is_path = |word: &OsString| {
            let path = Path::new(word);
            let is_alike = path.parent() == first.parent() || path.file_name() == first.file_name();
            let is_empty = |path: &Path| {
                path.read_dir()
                    .is_ok_and(|mut names| names.next().is_none())
            };
            (word.as_bytes().contains(&b'/') && is_alike)
                || is_drive(path)
                || glance_at(path, is_empty) == Some(true)
        };
        let mut pool_words = self
            .words
            .len()
            .checked_sub(least)
            .filter(|count| *count > 0)?;
        let is_one_word = !matches!(names::find(first, state_dir), Ok(None))
            || glance_at(first, |path| {
                Mount::at(path).is_ok_and(|mount| mount.is_some())
            }) == Some(true);
        while pool_words > 1
            && self.words.len() - pool_words < most
            && (is_one_word || !is_path(&self.words[pool_words - 1]))
        {
            pool_words -= 1;
        }
        let (pool, names) = self.words.split_at(pool_words);
        (pool_words == 1 || !is_one_word).then(|| (pool.iter().map(PathBuf::from).collect(), names))
    }
}

fn shown(name: &OsString) -> String {
    escape(name.as_bytes())
}

pub fn run(args: Args, state_dir: &StateDir) -> Result<Exit> {
    type Act = fn(&Target, &[OsString], &Format) -> Result<()>;
    let (words, (least, most), usage, act): (Words, (usize, usize), &str, Act) = match args.command
    {
        Command::Create(words) => (
            words,
            (0, 1),
            "name the pool, and then at most one snapshot",
            create,
        ),
        Command::List(words) => (words, (0, 0), "name only the pool", list),
        Command::Delete(words) => (
            words,
            (1, 1),
            "name the pool, and then one snapshot",
            delete,
        ),
        Command::Diff(words) => (
            words,
            (1, 2),
            "name the pool, and then one or two snapshots",
            diff,
        ),
        Command::Restore(args) => return restore(args, state_dir).map(|()| DONE),
    };
    match words.split(least, most, &state_dir.path()?) {
        Some((pool, names)) => {
            act(&Target::find(&pool, state_dir)?, names, &words.format).map(|()| DONE)
        }
        None => Ok(fail(
            &format!("{usage}; see `mendfs snapshot --help`"),
            USAGE,
        )),
    }
}

fn create(target: &Target, names: &[OsString], format: &Format) -> Result<()> {
    let report: SnapshotReport = target.run(&Job::CreateSnapshot(names.first().cloned()))?;
    format.print(&report, || {
        format!("Took snapshot {}.", shown(&report.name))
    })
}

fn list(target: &Target, _: &[OsString], format: &Format) -> Result<()> {
    let report: ListReport = target.run(&Job::ListSnapshots)?;
    let row = |it: &SnapshotReport| {
        let note = if it.scheduled { "scheduled" } else { "" };
        [
            format_time(it.created),
            format_size(it.held_bytes),
            shown(&it.name),
            note.to_owned(),
        ]
    };
    let rows: Vec<[String; 4]> = report.snapshots.iter().map(row).collect();
    format.print(&report, || match rows.is_empty() {
        true => "The pool has no snapshots.".to_owned(),
        false => format!(
            "{}\nEach holds what deleting it alone would free. Together they hold {}.",
            table(["taken", ">holds", "name", "notes"], &rows),
            format_size(report.snapshot_bytes)
        ),
    })
}

fn delete(target: &Target, names: &[OsString], format: &Format) -> Result<()> {
    let report: SnapshotReport = target.run(&Job::DeleteSnapshot(names[0].clone()))?;
    format.print(&report, || {
        format!(
            "Deleted snapshot {}, which held {}.",
            shown(&report.name),
            format_size(report.held_bytes)
        )
    })
}

fn diff(target: &Target, names: &[OsString], format: &Format) -> Result<()> {
    let (from, to) = (names[0].clone(), names.get(1).cloned());
    let report: DiffReport = target.run(&Job::DiffSnapshots { from, to })?;
    let line = |it: &Change| {
        let from = it.from.as_ref().map(|from| format!("{} -> ", shown(from)));
        format!(
            "{:<8} {}{}\n",
            it.change,
            from.unwrap_or_default(),
            shown(&it.path)
        )
    };
    format.print(&report, || match report.changes.is_empty() {
        true => "Nothing has changed.".to_owned(),
        false => report.changes.iter().map(line).collect(),
    })
}

fn restore(args: RestoreArgs, state_dir: &StateDir) -> Result<()> {
    let Target::Mounted(mount) = Target::find(std::slice::from_ref(&args.mountpoint), state_dir)?
    else {
        return Err(Error::Refused(
            "a restore needs the pool mounted; mount it, and name its mountpoint".into(),
        ));
    };
    let request = Restore {
        snapshot: args.name,
        path: args.path,
        to: args.to,
    };
    let report: Restored =
        read_report(Client::connect(&mount)?.restore(request, &Progress::new())?)?;
    args.format.print(&report, || {
        format!(
            "Restored {}: {} in {}.",
            shown(&report.path),
            format_size(report.logical_bytes),
            count(report.files, "file")
        )
    })
}
