//! `mendfs dataset`.

use std::fmt::Display;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use clap::{Subcommand, ValueHint};
use serde_json::json;

use super::exit::{DONE, Exit, USAGE, fail};
use super::output::{Format, defuse, table};
use super::progress::Progress;
use super::state_dir::StateDir;
use super::target::{Target, read_report};
use crate::error::{Error, Result, shown};
use crate::fuse::daemon::control::Client;
use crate::fuse::daemon::mounts::Mount;
use crate::ids::Ino;
use crate::pool::{DatasetChange, DatasetCommand, DatasetReport};
use crate::units::{format_size, parse_size};
use crate::upkeep::Job;

/// Give a directory a quota, and settings of its own
///
/// A dataset is a directory whose tree has its own settings. Any directory in a mounted pool can
/// become one in place. A hard link can't cross a dataset's edge. A pool may have 1024 datasets, 8
/// deep.
///
/// quota is a size, or off. It counts what du does, and 1 KiB for each file. A dataset inside
/// another counts towards both.
///
/// snapshots is on or off. With off, new snapshots show the directory empty, and a rollback leaves
/// it alone.
///
/// compression is lz4, zstd, zstd:LEVEL, off or inherit. policy is l, m, h, adaptive or inherit.
/// New data gets both at once, and the mounted pool rewrites the old data in the background.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs dataset create pool/mnt/backups quota=500G compression=zstd
  mendfs dataset set pool/mnt/backups quota=1T
  mendfs dataset list pool/mnt")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Make a directory a dataset, and make the directory if it doesn't exist
    #[command(after_help = "\
Examples:
  mendfs dataset create pool/mnt/backups quota=500G
  mendfs dataset create pool/mnt/downloads snapshots=off compression=off")]
    Create(Change),
    /// Change a dataset's settings, or with none show them
    #[command(after_help = "\
Examples:
  mendfs dataset set pool/mnt/backups quota=off policy=h")]
    Set(Change),
    /// Show each dataset's use and settings
    #[command(after_help = "\
Examples:
  mendfs dataset list pool/mnt")]
    List {
        /// The pool's name, its mountpoint or its drives
        #[arg(value_name = "POOL", required = true, value_hint = ValueHint::DirPath)]
        pool: Vec<PathBuf>,
        #[command(flatten)]
        format: Format,
    },
    /// Make a dataset an ordinary directory again, with all its files
    #[command(after_help = "\
Examples:
  mendfs dataset remove pool/mnt/backups")]
    Remove {
        /// The dataset's directory, in a mounted pool
        #[arg(value_hint = ValueHint::DirPath)]
        path: PathBuf,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(clap::Args)]
struct Change {
    /// A directory in a mounted pool
    #[arg(value_hint = ValueHint::DirPath)]
    path: PathBuf,
    /// Any of quota, snapshots, compression and policy
    #[arg(value_name = "KEY=VALUE")]
    settings: Vec<String>,
    #[command(flatten)]
    format: Format,
}

fn or_inherit<T: FromStr<Err: Display>>(value: &str) -> Result<[Option<T>; 1], String> {
    let own = (value != "inherit").then(|| value.parse());
    own.transpose()
        .map(|it| [it])
        .map_err(|why: T::Err| format!("{why}, or inherit"))
}

fn quota(value: &str) -> Result<[Option<u64>; 1], String> {
    match (!matches!(value, "off" | "none"))
        .then(|| parse_size(value))
        .transpose()?
    {
        Some(0) => Err("a quota of 0 would let nothing be stored; write quota=off for none".into()),
        bytes => Ok([bytes]),
    }
}

fn parse(words: &[String]) -> Result<DatasetChange, String> {
    let mut change = DatasetChange::default();
    for word in words {
        let lower = word.to_lowercase();
        let Some((key, value)) = lower.split_once('=') else {
            return Err(format!(
                "{word:?} isn't KEY=VALUE; write a setting with no spaces, as in quota=500G"
            ));
        };
        let was_given = match (key.trim(), value.trim()) {
            ("quota", value) => change.quota_bytes.replace(quota(value)?).is_some(),
            ("snapshots", value @ ("on" | "off")) => {
                change.skips_snapshots.replace(value == "off").is_some()
            }
            ("snapshots", value) => {
                return Err(format!(
                    "a dataset's snapshots are on or off, and not {value:?}; `mendfs set` has the schedule"
                ));
            }
            ("compression", value) => change.compression.replace(or_inherit(value)?).is_some(),
            ("policy", value) => change.policy.replace(or_inherit(value)?).is_some(),
            (key, _) => {
                return Err(format!(
                    "{key:?} is not a dataset's setting; use one of quota, snapshots, compression, policy"
                ));
            }
        };
        if was_given {
            return Err(format!("{} is given twice", key.trim()));
        }
    }
    Ok(change)
}

pub fn run(args: &Args, state_dir: &StateDir) -> Result<Exit> {
    let (change, command): (&Change, fn(DatasetChange) -> DatasetCommand) = match &args.command {
        Command::Create(change) => (change, DatasetCommand::Create),
        Command::Set(change) => (change, DatasetCommand::Set),
        Command::List { pool, format } => {
            let datasets: Vec<DatasetReport> =
                Target::find(pool, state_dir)?.run(&Job::ListDatasets)?;
            format.print(&json!({ "datasets": datasets }), || text(&datasets))?;
            return Ok(DONE);
        }
        Command::Remove { path, format } => {
            apply(path, DatasetCommand::Remove)?;
            let text = || {
                format!(
                    "{} is an ordinary directory again, with all its files.",
                    shown(path)
                )
            };
            format.print(&json!({ "removed": true }), text)?;
            return Ok(DONE);
        }
    };
    let command = match parse(&change.settings) {
        Ok(parsed) => command(parsed),
        Err(why) => {
            return Ok(fail(
                &format!("{}; see `mendfs dataset --help`", defuse(&why)),
                USAGE,
            ));
        }
    };
    let report = apply(&change.path, command)?;
    change.format.print(&report, || text(report.as_slice()))?;
    Ok(DONE)
}

fn apply(path: &Path, command: DatasetCommand) -> Result<Option<DatasetReport>> {
    let refuse = |why: &str| {
        Error::Refused(format!(
            "{} {why}; name a directory in a mounted pool",
            shown(path)
        ))
    };
    let is_new = matches!(command, DatasetCommand::Create(_)) && !path.exists();
    let above = path
        .parent()
        .filter(|it| !it.as_os_str().is_empty())
        .unwrap_or(Path::new("."));
    let mount = Mount::around(if is_new { above } else { path })?
        .ok_or_else(|| refuse("is not in a pool"))?;
    if mount.is_dead() {
        return Err(mount.dead_error());
    }
    let client = Client::connect(&mount)?;
    if is_new {
        std::fs::create_dir(path).map_err(Error::at(path))?;
    }
    let directory = path.metadata().map_err(Error::at(path))?;
    if !directory.is_dir() {
        return Err(refuse("is not a directory"));
    }
    match client.change_dataset(Ino(directory.ino()), command, &Progress::new()) {
        Ok(report) => read_report(report),
        Err(error) => {
            if is_new {
                // It stays if somebody has put a file in it.
                let _ = std::fs::remove_dir(path);
            }
            Err(Error::Refused(format!("{}: {error}", shown(path))))
        }
    }
}

pub fn text(datasets: &[DatasetReport]) -> String {
    if datasets.is_empty() {
        return "The pool has no datasets; `mendfs dataset create` makes one.".into();
    }
    let inherited = || "inherit".to_owned();
    let row = |it: &DatasetReport| {
        [
            shown(it.path.as_ref()),
            format_size(it.used_bytes),
            it.quota_bytes.map_or("off".into(), format_size),
            it.snapshots.clone(),
            it.compression.map_or_else(inherited, |it| it.to_string()),
            it.policy.map_or_else(inherited, |it| it.to_string()),
        ]
    };
    let rows: Vec<[String; 6]> = datasets.iter().map(row).collect();
    let text = table(
        [
            "dataset",
            ">used",
            ">quota",
            "snapshots",
            "compression",
            "policy",
        ],
        &rows,
    );
    if datasets[0].counting {
        text + "\nThe pool is still counting the files after a change."
    } else {
        text
    }
}
