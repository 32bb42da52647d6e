//! `mendfs snapshot`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::{Subcommand, ValueHint};

use super::exit::{DONE, Exit, USAGE, fail};
use super::names;
use super::names::is_drive;
use super::output::{Format, count, quote, table};
use super::progress::Progress;
use super::state_dir::StateDir;
use super::target::{Target, read_report};
use crate::drive::glance_at;
use crate::error::{Error, Result};
use crate::fs::{Restore, Restored, Rollback, RolledBack};
use crate::fuse::daemon::control::Client;
use crate::fuse::daemon::mounts::Mount;
use crate::layout::schedule::format_time;
use crate::meta::registry::{KnownPool, Registry};
use crate::pool::snapshots::{
    Change, DeleteReport, DiffReport, ListReport, PathUsage, SnapshotReport, UsageReport,
};
use crate::units::{escape, format_size};
use crate::upkeep::Job;

/// Take, list, compare, go back to and delete snapshots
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
    /// List the files that hold the most room in snapshots
    #[command(after_help = "\
Examples:
  mendfs snapshot usage pool/mnt")]
    Usage(Words),
    /// Delete snapshots, and free what only they held
    ///
    /// This works on a full pool. If any of the names is unknown, none is deleted.
    #[command(
        override_usage = "mendfs snapshot delete [OPTIONS] <POOL>... <NAME>...",
        after_help = "\
Examples:
  mendfs snapshot delete pool/mnt monday
  mendfs snapshot delete pool/mnt monday tuesday --dry-run"
    )]
    Delete {
        #[command(flatten)]
        words: Words,
        /// Only say what deleting them together would free
        #[arg(long)]
        dry_run: bool,
    },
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
    /// Put the pool, or one tree, back as it was in a snapshot
    ///
    /// It works in place, also on a full pool, and takes as long as there are changes to undo. What it
    /// replaces is kept in a new snapshot. Once it has begun it is finished, after a crash by the next mount.
    #[command(after_help = "\
Examples:
  mendfs snapshot rollback pool/mnt monday
  mendfs snapshot rollback pool/mnt monday photos --discard")]
    Rollback(RollbackArgs),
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

#[derive(clap::Args)]
struct RollbackArgs {
    /// Where the pool is mounted, or its name
    #[arg(value_hint = ValueHint::DirPath)]
    mountpoint: PathBuf,
    /// The snapshot
    name: OsString,
    /// What to put back, from the pool's root [default: everything]
    path: Option<OsString>,
    /// Keep no snapshot of what is replaced
    #[arg(long)]
    discard: bool,
    #[command(flatten)]
    format: Format,
}

impl Words {
    /// Parts the pool from the names after it, of which there are so many.
    ///
    /// A pool is one word, or else several drives. The last of those may be lost, so a word is
    /// taken for a drive if it is or was one, is an empty directory, or has a path like the first's.
    fn split(
        &self,
        least: usize,
        most: usize,
        state_dir: &Path,
    ) -> Option<(Vec<PathBuf>, &[OsString])> {
        let first = Path::new(&self.words[0]);
        let pools = Registry::in_dir(state_dir).all();
        let is_known = |path: &Path| {
            let path = std::path::absolute(path).unwrap_or_default();
            let is_at = |pool: &KnownPool| pool.drives.iter().any(|drive| drive.path == path);
            pools.iter().any(is_at)
        };
        let is_path = |word: &OsString| {
            let path = Path::new(word);
            let is_alike = path.parent() == first.parent() || path.file_name() == first.file_name();
            let is_empty = |path: &Path| {
                path.read_dir()
                    .is_ok_and(|mut names| names.next().is_none())
            };
            (word.as_bytes().contains(&b'/') && is_alike)
                || is_known(path)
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
    let (words, least, most, then): (&Words, usize, usize, &str) = match &args.command {
        Command::Create(words) => (words, 0, 1, ", and then at most one snapshot"),
        Command::List(words) | Command::Usage(words) => (words, 0, 0, " alone"),
        Command::Delete { words, .. } => (words, 1, usize::MAX, ", and then the snapshots"),
        Command::Diff(words) => (words, 1, 2, ", and then one or two snapshots"),
        Command::Restore(args) => return restore(args, state_dir).map(|()| DONE),
        Command::Rollback(args) => return roll_back(args, state_dir).map(|()| DONE),
    };
    let Some((pool, names)) = words.split(least, most, &state_dir.path()?) else {
        let usage = format!("name the pool{then}; see `mendfs snapshot --help`");
        return Ok(fail(&usage, USAGE));
    };
    let (target, format) = (&Target::find(&pool, state_dir)?, &words.format);
    match args.command {
        Command::Create(_) => create(target, names, format),
        Command::List(_) => list(target, format),
        Command::Usage(_) => usage(target, format),
        Command::Delete { dry_run, .. } => delete(target, names, dry_run, format),
        _ => diff(target, names, format),
    }
    .map(|()| DONE)
}

fn create(target: &Target, names: &[OsString], format: &Format) -> Result<()> {
    let report: SnapshotReport = target.run(&Job::CreateSnapshot(names.first().cloned()))?;
    format.print(&report, || {
        format!("Took snapshot {}.", shown(&report.name))
    })
}

fn list(target: &Target, format: &Format) -> Result<()> {
    let report: ListReport = target.run(&Job::ListSnapshots)?;
    let row = |it: &SnapshotReport| {
        let held = it.held_for.iter().map(|peer| format!("held for {peer}"));
        let notes = Vec::from_iter(
            it.scheduled
                .then(|| "scheduled".to_owned())
                .into_iter()
                .chain(held),
        );
        [
            format_time(it.created),
            format_size(it.held_bytes),
            shown(&it.name),
            notes.join(", "),
        ]
    };
    let rows: Vec<[String; 4]> = report.snapshots.iter().map(row).collect();
    format.print(&report, || {
        if rows.is_empty() {
            "The pool has no snapshots.".to_owned()
        } else {
            format!(
                "{}\nEach holds what deleting it alone would free. Together they hold {}.",
                table(["taken", ">holds", "name", "notes"], &rows),
                format_size(report.snapshot_bytes)
            )
        }
    })
}

fn usage(target: &Target, format: &Format) -> Result<()> {
    let report: UsageReport = target.run(&Job::SnapshotUsage)?;
    let row = |it: &PathUsage| {
        [
            format_size(it.held_bytes),
            shown(&it.path),
            shown(&it.snapshot),
        ]
    };
    let rows: Vec<[String; 3]> = report.paths.iter().map(row).collect();
    format.print(&report, || {
        if rows.is_empty() {
            return "Snapshots hold no data that the pool's files don't have.".to_owned();
        }
        format!(
            "{}\nSnapshots hold {} in all. `mendfs snapshot delete --dry-run` says what deleting some would free.",
            table([">holds", "path", "last in"], &rows),
            format_size(report.snapshot_bytes)
        )
    })
}

fn delete(target: &Target, names: &[OsString], dry_run: bool, format: &Format) -> Result<()> {
    let names = names.to_vec();
    let report: DeleteReport = target.run(&Job::DeleteSnapshots { names, dry_run })?;
    let what = match &report.only {
        Some(only) => format!("snapshot {}", shown(&only.name)),
        None => count(report.names.len() as u64, "snapshot"),
    };
    let freed = format_size(report.freed_bytes);
    format.print(&report, || {
        if dry_run {
            format!("Deleting {what} would free {freed}.")
        } else {
            format!("Deleted {what}, which held {freed}.")
        }
    })
}

fn diff(target: &Target, names: &[OsString], format: &Format) -> Result<()> {
    let (from, to) = (names[0].clone(), names.get(1).cloned());
    let report = DiffReport::of(target.gather(&Job::DiffSnapshots { from, to })?);
    let line = |it: &Change| {
        let from = it.from.as_ref().map(|from| format!("{} -> ", shown(from)));
        format!(
            "{:<8} {}{}\n",
            it.change,
            from.unwrap_or_default(),
            shown(&it.path)
        )
    };
    format.print(&report, || {
        if report.changes.is_empty() {
            "Nothing has changed.".to_owned()
        } else {
            report.changes.iter().map(line).collect()
        }
    })
}

/// The daemon, and the ways of writing its mountpoint.
fn connect(word: &PathBuf, what: &str, state_dir: &StateDir) -> Result<(Client, Vec<OsString>)> {
    let Target::Mounted(mount) = Target::find(std::slice::from_ref(word), state_dir)? else {
        return Err(Error::Refused(format!(
            "a {what} needs the pool mounted; mount it, and name its mountpoint"
        )));
    };
    Ok((
        Client::connect(&mount)?,
        vec![word.into(), mount.path.into()],
    ))
}

/// Paths are from the pool's root, but whoever types one further down means it from there.
fn check_unambiguous(path: &Path) -> Result<()> {
    let here = std::env::current_dir().unwrap_or_default();
    let mount = Mount::around(&here).ok().flatten();
    if path.is_absolute() || mount.is_none_or(|mount| mount.path == here) {
        return Ok(());
    }
    Err(Error::Refused(format!(
        "paths are from the pool's root, and not from this directory; write {} if you mean the one here, or start it with a slash",
        quote(here.join(path).components().collect::<PathBuf>())
    )))
}

fn roll_back(args: &RollbackArgs, state_dir: &StateDir) -> Result<()> {
    let (client, mountpoints) = connect(&args.mountpoint, "rollback", state_dir)?;
    if let Some(path) = &args.path {
        check_unambiguous(Path::new(path))?;
    }
    let request = Rollback {
        snapshot: args.name.clone(),
        path: args.path.clone().unwrap_or("/".into()),
        discard: args.discard,
        mountpoints,
    };
    let report: RolledBack = read_report(client.roll_back(request, &Progress::new())?)?;
    args.format.print(&report, || {
        let what = if report.path == "." {
            "the pool".to_owned()
        } else {
            shown(&report.path)
        };
        let saved = report.saved_as.as_ref().map(|name| {
            format!(
                "\nSnapshot {} has what was replaced, and holds its room until you delete it.",
                shown(name)
            )
        });
        let (name, files) = (shown(&args.name), count(report.files, "file"));
        format!(
            "Rolled {what} back to {name}: {files} changed.{}",
            saved.unwrap_or_default()
        )
    })
}

fn restore(args: &RestoreArgs, state_dir: &StateDir) -> Result<()> {
    let (client, mountpoints) = connect(&args.mountpoint, "restore", state_dir)?;
    let request = Restore {
        snapshot: args.name.clone(),
        path: args.path.clone(),
        to: args.to.clone(),
        mountpoints,
    };
    let report: Restored = read_report(client.restore(request, &Progress::new())?)?;
    args.format.print(&report, || {
        format!(
            "Restored {}: {} in {}.",
            shown(&report.path),
            format_size(report.logical_bytes),
            count(report.files, "file")
        )
    })
}
