//! The work that a command asks of a pool. [`Job::run`] is the one way to do it,
//! in the command's own process or inside the daemon.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::check::CheckReport;
use super::commands::growth::{self, AddOptions, RebalanceOptions};
use super::commands::keys;
use super::commands::repair::{self, RepairOptions};
use super::commands::replace::{self, Named};
use super::commands::settings::validate_set;
use super::drive_name::{DriveName, Retired};
use super::reconcile::{Goal, JobRunner, Owner, Ticket, Urgency, make_room, validate_protect};
use super::remedy::{Advice, Advised, status};
use crate::drive::{Directory, Drive};
use crate::error::{Error, Result, ways_to_make_room};
use crate::ids::Ino;
use crate::layout::width::Width;
use crate::pool::snapshots::{self, Finding, SnapshotReport};
use crate::pool::{
    Access, Encryption, Need, NewKeys, Pool, Replication, SettingsChange, State, Watch,
};

/// Paths are absolute, as the daemon has another working directory. They are
/// `OsString`s, because serde refuses a `PathBuf` that isn't UTF-8.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Job {
    Status,
    Fsck,
    FsckMounted,
    Scrub,
    Repair(RepairJob),
    Protect,
    Offline(DriveName),
    Online(DriveName),
    Clear(Option<DriveName>),
    AddDrive {
        new: OsString,
        options: AddOptions,
        allow_system_disk: bool,
    },
    Rebalance {
        width: Option<Width>,
        dry_run: bool,
    },
    RemoveDrive {
        old: DriveName,
    },
    Inspect {
        ino: Ino,
    },
    Set(SettingsChange),
    Upgrade,
    CreateSnapshot(Option<OsString>),
    ListSnapshots,
    ListDatasets,
    /// Answered with the key block, and the pool's name.
    ReadKeys,
    PutKeys(NewKeys),
    Reseal,
    DeleteSnapshots {
        names: Vec<OsString>,
        dry_run: bool,
    },
    SnapshotUsage,
    DiffSnapshots {
        from: OsString,
        to: Option<OsString>,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RepairJob {
    pub onto: Vec<OsString>,
    /// The drive that the one directory in `onto` replaces.
    pub replace: Option<DriveName>,
    pub spread: bool,
    pub full: bool,
    /// The drive whose history is kept. It is for the opening of an unmounted pool.
    pub keep: Option<OsString>,
    pub allow_system_disk: bool,
}

impl RepairJob {
    fn options(&self) -> RepairOptions {
        RepairOptions {
            onto: self.onto.iter().map(Directory::at).collect(),
            spread: self.spread,
            goal: if self.full {
                Goal::Columns
            } else {
                Goal::Safety
            },
            ..RepairOptions::default()
        }
    }

    /// The old drive and the new, if it names the one to replace.
    fn pair(&self, pool: &Pool) -> Result<Option<(Named, Arc<dyn Drive>)>> {
        let old: Option<Named> = self.replace.as_ref().map(|it| it.named(pool)).transpose()?;
        Ok(old.zip(self.onto.first().map(Directory::at)))
    }
}

impl Job {
    /// Does the job, and gives its report.
    pub fn run(&self, pool: &Pool, watch: &dyn Watch) -> Result<Value> {
        self.check_off_system_disk(pool)?;
        let dispatch = || {
            self.dispatch(pool, watch)
                .map_err(|error| with_advice(pool, error))
        };
        if !matches!(self, Job::Repair(_) | Job::RemoveDrive { .. }) {
            return dispatch();
        }
        let rows = || pool.view(|state| state.members().rows());
        let (before, mut outcome) = (rows(), dispatch()?);
        // The command prints this as text, and leaves it out of its JSON.
        outcome["retired"] = report(Retired::between(before, &rows()))?;
        Ok(outcome)
    }

    fn dispatch(&self, pool: &Pool, watch: &dyn Watch) -> Result<Value> {
        let checked = |report: Result<CheckReport>| {
            let report = report?;
            let drives = Vec::from_iter(report.drives.iter().map(|it| it.status.clone()));
            let advice = Advice::of(pool, report.health, &drives);
            self::report(Advised { report, advice })
        };
        match self {
            Job::Status => status_report(pool, None),
            Job::Fsck => checked(super::fsck(pool, watch)),
            Job::FsckMounted => checked(super::fsck_mounted(pool, watch)),
            Job::Scrub => checked(super::scrub(pool, watch)),
            Job::Repair(job) => checked(match job.pair(pool)? {
                Some((old, new)) => super::replace(pool, &old, &new, job.options().goal, watch),
                None => super::repair(pool, &job.options(), watch),
            }),
            Job::Protect => checked(super::protect(pool, watch)),
            Job::Offline(drive) => {
                let id = drive.row_in(pool)?.id;
                pool.drives().check();
                pool.drives().take_offline(id)?;
                report((id, pool.status()))
            }
            Job::Clear(drive) => {
                let row = drive.as_ref().map(|it| it.row_in(pool)).transpose()?;
                report(pool.drives().clear_errors(row.map(|it| it.id))?)
            }
            Job::Online(drive) => report((drive.take_back(pool)?, pool.status())),
            Job::AddDrive { new, options, .. } => {
                report(super::add_drive(pool, &Directory::at(new), options, watch)?)
            }
            &Job::Rebalance { width, dry_run } => {
                let options = RebalanceOptions { width, dry_run };
                report(super::rebalance(pool, &options, watch)?)
            }
            Job::RemoveDrive { old } => report(super::remove_drive(pool, old.named(pool)?, watch)?),
            Job::Inspect { .. } if pool.view(|state| state.db().is_replica()) => {
                Err(Error::Refused(
                    "a replica shows only snapshots, whose files can't be inspected".into(),
                ))
            }
            Job::Inspect { ino } => {
                let send = |runs| watch.take_part(report(runs)?.to_string());
                report(super::inspect(pool, *ino, send)?)
            }
            Job::Set(change) => report(super::set(pool, *change, watch)?),
            Job::Upgrade => report(super::upgrade(pool)?),
            Job::CreateSnapshot(name) => report(create_snapshot(pool, bytes(name))?),
            Job::ReadKeys => report(pool.view(|it| {
                it.db()
                    .name()
                    .map(|name| (it.db().keys().block().map(|it| it.0.to_vec()), name))
            })?),
            Job::PutKeys(new) => report(keys::put_keys(pool, new)?),
            Job::Reseal => report(keys::reseal(pool, watch)?),
            Job::ListDatasets => report(pool.datasets().list()?),
            Job::ListSnapshots => report(snapshots::list(pool)?),
            Job::DeleteSnapshots { names, dry_run } => {
                report(snapshots::delete(pool, names, *dry_run, watch)?)
            }
            Job::SnapshotUsage => report(snapshots::usage(pool, watch)?),
            Job::DiffSnapshots { from, to } => {
                let mut send = |found: Vec<Finding>| watch.take_part(report(found)?.to_string());
                let names = (from.as_bytes(), bytes(to));
                report(snapshots::diff(pool, names, watch, &mut send)?)
            }
        }
    }

    /// Refuses bad arguments, before opening an unmounted pool writes to it.
    pub fn validate(&self, pool: &Pool) -> Result<()> {
        self.check_off_system_disk(pool)?;
        match self {
            Job::AddDrive { new, options, .. } => {
                growth::validate_add_drive(pool, &Directory::at(new), options)
            }
            &Job::Rebalance {
                width,
                dry_run: false,
            } => growth::plan_rebalance(pool, width).map(drop),
            Job::RemoveDrive { old } => growth::validate_remove_drive(pool, &old.named(pool)?),
            Job::Repair(job) => match job.pair(pool)? {
                Some((old, new)) => replace::validate_replace(pool, &old, &new),
                None => repair::validate_repair(pool, &job.options()),
            },
            Job::Clear(Some(drive)) => drive.row_in(pool).map(drop),
            Job::PutKeys(new) => Encryption(pool).validate(new).map(drop),
            Job::Protect => pool.view(validate_protect).map(drop),
            Job::Set(change) => validate_set(pool, *change).map(drop),
            Job::CreateSnapshot(name) => pool.snapshots().validate(bytes(name)),
            Job::DeleteSnapshots { names, .. } => snapshots::find_all(pool, names).map(drop),
            _ => Ok(()),
        }?;
        self.kept_drive()
            .map_or(Ok(()), |_| super::validate_keep(pool))
    }

    fn check_off_system_disk(&self, pool: &Pool) -> Result<()> {
        let check = |dir: &OsString| pool.drives().check_off_system_disk(&Directory::at(dir));
        match self {
            Job::Repair(job) if !job.allow_system_disk => job.onto.iter().try_for_each(check),
            Job::AddDrive {
                new,
                allow_system_disk: false,
                ..
            } => check(new),
            _ => Ok(()),
        }
    }

    pub fn kept_drive(&self) -> Option<&OsString> {
        match self {
            Job::Repair(job) => job.keep.as_ref(),
            _ => None,
        }
    }

    /// Whether it may replace or drop drives that are down.
    pub fn gives_up_drives(&self) -> bool {
        matches!(self, Job::Repair(job) if job.replace.is_none() && (job.spread || !job.onto.is_empty()))
    }

    /// Whether an encrypted pool must be unlocked for it. The others use a key only if one is given.
    pub fn needs_key(&self) -> bool {
        match self {
            Job::Repair(job) => job.spread,
            Job::Status | Job::Fsck | Job::FsckMounted | Job::Scrub | Job::Clear(_) => false,
            Job::ReadKeys | Job::Upgrade | Job::Offline(_) | Job::Online(_) => false,
            Job::AddDrive { options, .. } => options.redundancy.is_some(),
            Job::Set(change) => change.redundancy.is_some() || change.policy.is_some(),
            _ => true,
        }
    }

    /// How to open an unmounted pool for this job.
    pub fn access(&self) -> Access {
        match self {
            Job::Status
            | Job::Inspect { .. }
            | Job::ListSnapshots
            | Job::ListDatasets
            | Job::ReadKeys
            | Job::SnapshotUsage
            | Job::DeleteSnapshots { dry_run: true, .. }
            | Job::DiffSnapshots { .. } => Access::Report,
            Job::Fsck | Job::FsckMounted => Access::Check,
            Job::Rebalance { dry_run: true, .. } => Access::Read,
            Job::Set(change) if *change == SettingsChange::default() => Access::Report,
            Job::Scrub
            | Job::CreateSnapshot(_)
            | Job::DeleteSnapshots { .. }
            | Job::Set(_)
            | Job::Upgrade
            | Job::PutKeys(_)
            | Job::Reseal
            | Job::Repair(_)
            | Job::Protect
            | Job::Offline(_)
            | Job::Online(_)
            | Job::Clear(_)
            | Job::AddDrive { .. }
            | Job::Rebalance { .. }
            | Job::RemoveDrive { .. } => Access::Repair,
        }
    }

    /// For a job that may take hours, or would upset one that does, and so waits its turn.
    pub fn ticket(&self, owner: Owner) -> Option<Ticket> {
        let (kind, urgency) = match self {
            Job::Status
            | Job::Upgrade
            | Job::PutKeys(_)
            | Job::Inspect { .. }
            | Job::CreateSnapshot(_)
            | Job::ListSnapshots
            | Job::ListDatasets
            | Job::ReadKeys
            | Job::DeleteSnapshots { .. }
            | Job::SnapshotUsage
            | Job::DiffSnapshots { .. }
            | Job::Offline(_)
            | Job::Online(_)
            | Job::Clear(_)
            | Job::Rebalance { dry_run: true, .. } => return None,
            Job::Set(change) if change.policy.is_none() && change.redundancy.is_none() => {
                return None;
            }
            Job::Reseal => ("encrypt", Urgency::Ordinary),
            Job::Set(_) => ("set", Urgency::Ordinary),
            Job::Fsck | Job::FsckMounted => ("fsck", Urgency::Ordinary),
            Job::Scrub => ("scrub", Urgency::Scrub),
            Job::Repair(job) if job.onto.is_empty() && !job.spread => ("repair", Urgency::Ordinary),
            Job::Repair(_) | Job::Protect => ("repair", Urgency::Rebuild),
            Job::AddDrive { .. } => ("add-drive", Urgency::Ordinary),
            Job::Rebalance { .. } => ("rebalance", Urgency::Ordinary),
            Job::RemoveDrive { .. } => ("remove-drive", Urgency::Ordinary),
        };
        Some(Ticket::new(kind, urgency, owner))
    }

    /// The directories that the job will make into drives, keep or retire.
    pub fn named_drives(&self) -> Vec<PathBuf> {
        match self {
            Job::Repair(job) => {
                let old = job.replace.iter().filter_map(DriveName::directory);
                let dirs = old.chain(&job.onto).chain(&job.keep);
                dirs.map(PathBuf::from).collect()
            }
            Job::AddDrive { new, .. } => vec![new.into()],
            Job::Online(drive) | Job::RemoveDrive { old: drive } => {
                Vec::from_iter(drive.directory().map(PathBuf::from))
            }
            _ => Vec::new(),
        }
    }
}

/// The status, with what the peers' holds cost. That takes too long for the daemon's own checks.
pub fn status_report(pool: &Pool, runner: Option<&JobRunner>) -> Result<Value> {
    let mut status = status(pool, runner);
    Replication(pool).measure(&mut status.report.peers);
    report(status)
}

/// Deleting files may free nothing while snapshots have them, so a full pool says what those hold.
pub fn with_advice(pool: &Pool, error: Error) -> Error {
    match (&error, pool.view(State::snapshot_bytes)) {
        (Error::Full, held_bytes @ 1..) => Error::Refused(format!(
            "the pool is full; {}",
            ways_to_make_room(held_bytes)
        )),
        _ => error,
    }
}

/// Takes a snapshot, and first makes room for it in the log if need be.
pub fn create_snapshot(pool: &Pool, name: Option<&[u8]>) -> Result<SnapshotReport> {
    loop {
        match snapshots::create(pool, name) {
            Err(Error::Crowded) => make_room(pool, Need::Little)?,
            taken => return taken,
        }
    }
}

fn bytes(name: &Option<OsString>) -> Option<&[u8]> {
    name.as_deref().map(OsStr::as_bytes)
}

pub fn report(report: impl Serialize) -> Result<Value> {
    serde_json::to_value(report)
        .map_err(|error| Error::Refused(format!("can't write the report: {error}")))
}
