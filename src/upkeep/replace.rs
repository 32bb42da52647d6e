//! `repair --replace`: putting a new drive in the place of one that is named.
//!
//! A drive that is down is replaced as by any repair. One that works stays a member until the
//! new one, which joins under an id of its own, has all its columns. So the pool is never a
//! drive short.

use std::sync::Arc;

use super::check::{CheckReport, Findings};
use super::growth::{hand_over, warn_of_shared_disk};
use super::rebuild::{Goal, rebuild};
use super::repair::{mend_what_is_known, unless_beyond_repair};
use super::watch::{Watch, changing_drives};
use crate::drive::Drive;
use crate::error::{Error, Result, shown};
use crate::ids::DriveId;
use crate::meta::{Counter, DriveRow};
use crate::pool::{DriveChange, Pool, State};

/// A drive as its owner names it.
#[derive(Clone)]
pub enum Named {
    Id(DriveId),
    Directory(Arc<dyn Drive>),
}

impl Named {
    /// The member, if it is one. A drive that can't be read is known by the path it last had.
    pub fn find(&self, pool: &Pool) -> Result<Option<DriveRow>> {
        let row = |id: DriveId| pool.view(|state| Ok(state.members().row(id)));
        let drive = match self {
            Named::Id(id) => return row(*id),
            Named::Directory(drive) => drive,
        };
        let mut rows = pool.view(|state| Ok(state.members().rows()))?;
        rows.retain(|row| row.path == drive.path());
        match rows.len() {
            1 => Ok(rows.pop()),
            _ => pool.member_at(drive)?.map_or(Ok(rows.pop()), row),
        }
    }

    pub fn unknown(&self) -> Error {
        let name = match self {
            Named::Id(id) => format!("drive {id}"),
            Named::Directory(drive) => shown(drive.path()),
        };
        Error::Refused(format!(
            "{name} is not a drive of this pool; `mendfs status` lists them"
        ))
    }
}

enum Way {
    /// An earlier run has put the new drive in its place.
    GoOn,
    InPlace(DriveRow),
    /// With the new drive's id, if an earlier run has added it.
    HandOver(DriveRow, Option<DriveId>),
}

/// Changes nothing.
fn choose_way(pool: &Pool, old: &Named, new: &Arc<dyn Drive>) -> Result<Way> {
    let (row, joined) = (old.find(pool)?, pool.member_at(new)?);
    let is_down = |id: DriveId| pool.absences().iter().any(|absence| absence.row.id == id);
    let has_joined_for = |new: DriveId, old: DriveId| {
        pool.view(|state| {
            let last = [Counter::JoinedDrive, Counter::JoinedFor].map(|id| state.db().counter(id));
            let is_recorded = state.jobs().change == Some(DriveChange::Replace { old, new });
            Ok(is_recorded || last == [new, old].map(|id| u64::from(id.0)))
        })
    };
    // Whether an earlier run of this command is why `old` is no member, and `new` is one.
    let has_succeeded = |new: DriveId| match old {
        Named::Id(old) => has_joined_for(new, *old),
        Named::Directory(old) => {
            let lacks_data = |state: &State| {
                state.awaits_rebuild(new) || state.groups().on_drive(new).unfilled_bytes > 0
            };
            Ok(pool.has_retired(old)? || pool.view(|state| Ok(lacks_data(state)))?)
        }
    };
    let path = shown(new.path());
    match (row, joined) {
        (_, Some(id)) if is_down(id) => Err(Error::Refused(format!(
            "{path} is drive {id}, which has failed or wasn't named; name an empty directory"
        ))),
        (Some(row), Some(id)) if row.id == id => Ok(Way::GoOn),
        (Some(row), Some(id)) if has_joined_for(id, row.id)? => Ok(Way::HandOver(row, joined)),
        (Some(_), Some(id)) => Err(Error::Refused(format!(
            "{path} is already drive {id} of this pool; name an empty directory"
        ))),
        (None, Some(id)) if has_succeeded(id)? => Ok(Way::GoOn),
        (None, _) => Err(old.unknown()),
        (Some(row), None) if is_down(row.id) => {
            pool.validate_replacements(&[(row.clone(), new.clone())])?;
            Ok(Way::InPlace(row))
        }
        (Some(row), None) => {
            pool.validate_successor(new, &row)?;
            Ok(Way::HandOver(row, None))
        }
    }
}

/// Refuses what [`replace`] would, and changes nothing.
pub fn validate_replace(pool: &Pool, old: &Named, new: &Arc<dyn Drive>) -> Result<()> {
    choose_way(pool, old, new).map(drop)
}

pub fn replace(
    pool: &Arc<Pool>,
    old: &Named,
    new: &Arc<dyn Drive>,
    goal: Goal,
    watch: &dyn Watch,
) -> Result<CheckReport> {
    let mut findings = Findings::new(pool);
    pool.check_drives();
    let named = match old {
        Named::Directory(drive) => Some(drive),
        Named::Id(_) => None,
    };
    match choose_way(pool, old, new)? {
        Way::GoOn => named.map_or(Ok(()), |old| pool.finish_retiring(old))?,
        Way::InPlace(row) => {
            named.map(|old| pool.look_for(&row, old.clone()));
            pool.replace_drives(&[(row.clone(), new.clone())])?;
            warn_of_shared_disk(pool, row.id, watch)?;
        }
        Way::HandOver(row, joined) => {
            let new = joined.map_or_else(
                || pool.join(new, row.role, row.capacity_bytes, Some(row.id)),
                Ok,
            )?;
            warn_of_shared_disk(pool, new, watch)?;
            let (old, before) = (row.id, pool.traffic().column_bytes_written);
            changing_drives(pool, watch, Some(DriveChange::Replace { old, new }), || {
                unless_beyond_repair(hand_over(pool, (old, new), named.map(Arc::as_ref), watch))
            })?;
            findings.rebuilt_bytes = pool.traffic().column_bytes_written - before;
        }
    }
    pool.view(|state| state.check_writable())?;
    findings.add_rebuilt(rebuild(pool, goal, watch)?);
    mend_what_is_known(pool, watch, findings)
}
