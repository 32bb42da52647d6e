//! The work that a command asks of a pool. [`Job::run`] is the one way to do it,
//! in the command's own process or inside the daemon.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{AddOptions, RebalanceOptions, RepairOptions, Watch};
use crate::drive::Directory;
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::pool::{Access, Pool, SettingsChange};

/// Paths are absolute, as the daemon has another working directory. They are
/// `OsString`s, because serde refuses a `PathBuf` that isn't UTF-8.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Job {
    Status,
    Fsck,
    Scrub,
    Repair { onto: Vec<OsString>, spread: bool },
    AddDrive { new: OsString, options: AddOptions },
    Rebalance { width: Option<usize>, dry_run: bool },
    RemoveDrive { old: OsString },
    Inspect { ino: Ino },
    Set(SettingsChange),
    Upgrade,
}

impl Job {
    /// Does the job, and gives its report.
    pub fn run(&self, pool: &Arc<Pool>, watch: &dyn Watch) -> Result<Value> {
        match self {
            Job::Status => report(pool.status()),
            Job::Fsck => report(super::fsck(pool, watch)?),
            Job::Scrub => report(super::scrub(pool, watch)?),
            Job::Repair { onto, spread } => {
                report(super::repair(pool, &repair_options(onto, *spread), watch)?)
            }
            Job::AddDrive { new, options } => {
                report(super::add_drive(pool, &Directory::at(new), options, watch)?)
            }
            &Job::Rebalance { width, dry_run } => {
                let options = RebalanceOptions { width, dry_run };
                report(super::rebalance(pool, &options, watch)?)
            }
            Job::RemoveDrive { old } => {
                report(super::remove_drive(pool, &Directory::at(old), watch)?)
            }
            Job::Inspect { ino } => report(super::inspect(pool, *ino)?),
            Job::Set(change) => report(super::set(pool, *change, watch)?),
            Job::Upgrade => report(super::upgrade(pool)?),
        }
    }

    /// Refuses bad arguments, before opening an unmounted pool writes to it.
    pub fn validate(&self, pool: &Pool) -> Result<()> {
        match self {
            Job::AddDrive { new, options } => {
                super::validate_add_drive(pool, &Directory::at(new), options)
            }
            Job::Rebalance {
                width: Some(width),
                dry_run: false,
            } => super::validate_width(pool, *width),
            Job::RemoveDrive { old } => super::validate_remove_drive(pool, &Directory::at(old)),
            Job::Repair { onto, spread } => {
                super::validate_repair(pool, &repair_options(onto, *spread))
            }
            Job::Set(change) => pool.validate_settings(*change),
            Job::Upgrade => pool.validate_upgrade(),
            _ => Ok(()),
        }
    }

    /// How to open an unmounted pool for this job.
    pub fn access(&self) -> Access {
        match self {
            Job::Status | Job::Inspect { .. } => Access::Rescue,
            Job::Fsck => Access::Check,
            Job::Rebalance { dry_run: true, .. } => Access::Read,
            Job::Set(change) if *change == SettingsChange::default() => Access::Rescue,
            Job::Scrub
            | Job::Set(_)
            | Job::Upgrade
            | Job::Repair { .. }
            | Job::AddDrive { .. }
            | Job::Rebalance { .. }
            | Job::RemoveDrive { .. } => Access::Repair,
        }
    }

    /// The name of a job that may take hours, or would upset one that does. A daemon runs
    /// one of them at a time.
    pub fn long_name(&self) -> Option<&'static str> {
        match self {
            Job::Status | Job::Inspect { .. } | Job::Rebalance { dry_run: true, .. } => None,
            Job::Set(change) => change.policy.map(|_| "set"),
            Job::Upgrade => Some("upgrade"),
            Job::Fsck => Some("fsck"),
            Job::Scrub => Some("scrub"),
            Job::Repair { .. } => Some("repair"),
            Job::AddDrive { .. } => Some("add-drive"),
            Job::Rebalance { .. } => Some("rebalance"),
            Job::RemoveDrive { .. } => Some("remove-drive"),
        }
    }

    /// The directories that the job will make into drives, or retire.
    pub fn named_drives(&self) -> Vec<PathBuf> {
        match self {
            Job::Repair { onto, .. } => onto.iter().map(PathBuf::from).collect(),
            Job::AddDrive { new: dir, .. } | Job::RemoveDrive { old: dir } => vec![dir.into()],
            _ => Vec::new(),
        }
    }
}

fn repair_options(onto: &[OsString], spread: bool) -> RepairOptions {
    RepairOptions {
        onto: onto.iter().map(Directory::at).collect(),
        spread,
        ..RepairOptions::default()
    }
}

fn report(report: impl Serialize) -> Result<Value> {
    serde_json::to_value(report)
        .map_err(|error| Error::Refused(format!("can't write the report: {error}")))
}
