//! `repair --replace`: putting a new drive in the place of one that is named.
//!
//! A drive that is down is replaced as by any repair. One that works stays a member until the
//! new one, which joins under an id of its own, has all its columns. So the pool is never a
//! drive short.

use std::sync::Arc;

use crate::drive::Drive;
use crate::error::{Error, Result, shown};
use crate::ids::DriveId;
use crate::meta::{Counter, DriveRow};
use crate::pool::{DriveChange, Pool, State, Watch};
use crate::upkeep::check::CheckReport;
use crate::upkeep::healer::warn_of_shared_disk;
use crate::upkeep::reconcile::{Goal, Run};

/// A drive as its owner names it.
#[derive(Clone)]
pub enum Named {
    Id(DriveId),
    Directory(Arc<dyn Drive>),
}

impl Named {
    /// The member, if it is one. A drive that can't be read is known by the path it last had.
    pub fn find(&self, pool: &Pool) -> Result<Option<DriveRow>> {
        let row = |id: DriveId| pool.view(|state| state.members().row(id));
        let drive = match self {
            Named::Id(id) => return Ok(row(*id)),
            Named::Directory(drive) => drive,
        };
        let mut rows = pool.view(|state| state.members().rows());
        rows.retain(|row| row.path == drive.path());
        match rows.len() {
            1 => Ok(rows.pop()),
            _ => Ok(pool.drives().member_at(drive)?.map_or(rows.pop(), row)),
        }
    }

    pub fn directory(&self) -> Option<&Arc<dyn Drive>> {
        match self {
            Named::Directory(drive) => Some(drive),
            Named::Id(_) => None,
        }
    }

    pub fn unknown(&self, pool: &Pool) -> Error {
        let name = match self {
            Named::Id(id) => format!("drive {id}"),
            Named::Directory(drive) => shown(drive.path()),
        };
        let former = self
            .directory()
            .and_then(|drive| pool.drives().explain_former(drive));
        former.unwrap_or_else(|| Error::Refused(format!(
            "{name} is not a drive of this pool; `mendfs status` lists their numbers, directories and serials"
        )))
    }
}

impl From<&Arc<dyn Drive>> for Named {
    fn from(drive: &Arc<dyn Drive>) -> Named {
        Named::Directory(drive.clone())
    }
}

enum Method {
    /// An earlier run has put the new drive in its place.
    GoOn,
    InPlace(DriveRow),
    /// With the new drive's id, if an earlier run has added it.
    HandOver(DriveRow, Option<DriveId>),
}

/// Changes nothing.
fn choose_method(pool: &Pool, old: &Named, new: &Arc<dyn Drive>) -> Result<Method> {
    let (row, joined) = (old.find(pool)?, pool.drives().member_at(new)?);
    let is_down = |id: DriveId| pool.view(|state| state.members().is_down(id));
    let has_joined_for = |new: DriveId, old: DriveId| {
        pool.view(|state| {
            let last = [Counter::JoinedDrive, Counter::JoinedFor].map(|id| state.db().counter(id));
            let is_recorded = state.jobs().change == Some(DriveChange::Replace { old, new });
            is_recorded || last == [new, old].map(|id| u64::from(id.0))
        })
    };
    // Whether an earlier run of this command is why `old` is no member, and `new` is one.
    let has_succeeded = |new: DriveId| match old {
        Named::Id(old) => Ok(has_joined_for(new, *old)),
        Named::Directory(old) => {
            let lacks_data = |state: &State| {
                state.awaits_rebuild(new) || state.groups().on_drive(new).unfilled_bytes > 0
            };
            pool.drives()
                .has_retired(old)
                .map(|has| has || pool.view(lacks_data))
        }
    };
    let path = shown(new.path());
    match (row, joined) {
        (_, Some(id)) if is_down(id) => Err(Error::Refused(format!(
            "{path} is drive {id}, which has failed or wasn't named; name an empty directory"
        ))),
        (Some(row), Some(id)) if row.id == id => Ok(Method::GoOn),
        (Some(row), Some(id)) if has_joined_for(id, row.id) => Ok(Method::HandOver(row, joined)),
        (Some(_), Some(id)) => Err(Error::Refused(format!(
            "{path} is already drive {id} of this pool; name an empty directory"
        ))),
        (None, Some(id)) if has_succeeded(id)? => Ok(Method::GoOn),
        (None, _) => Err(old.unknown(pool)),
        (Some(row), None) if is_down(row.id) => {
            pool.drives()
                .validate_replacements(&[(row.clone(), new.clone())])?;
            Ok(Method::InPlace(row))
        }
        (Some(row), None) => {
            pool.drives().validate_successor(new, &row)?;
            Ok(Method::HandOver(row, None))
        }
    }
}

/// Refuses what [`replace`] would, and changes nothing.
pub fn validate_replace(pool: &Pool, old: &Named, new: &Arc<dyn Drive>) -> Result<()> {
    choose_method(pool, old, new).map(drop)
}

pub fn replace(
    pool: &Pool,
    old: &Named,
    new: &Arc<dyn Drive>,
    goal: Goal,
    watch: &dyn Watch,
) -> Result<CheckReport> {
    let (mut run, drives) = (Run::new(pool, watch), pool.drives());
    let named = old.directory();
    match choose_method(pool, old, new)? {
        Method::GoOn => named.map_or(Ok(()), |old| drives.finish_retiring(old))?,
        Method::InPlace(row) => {
            named.map(|old| drives.look_for(&row, old.clone()));
            run.replace(&[(row.clone(), new.clone())])?;
            warn_of_shared_disk(pool, row.id, watch);
        }
        Method::HandOver(row, joined) => {
            let (old, new_id) = (row.id, joined.unwrap_or(DriveChange::NEWCOMER));
            run.check_change(DriveChange::Replace { old, new: new_id })?;
            let join = || drives.join(new, row.role, row.capacity_bytes, Some(row.id));
            let new = joined.map_or_else(join, Ok)?;
            warn_of_shared_disk(pool, new, watch);
            run.wish_change(DriveChange::Replace { old, new }, named.cloned())?;
        }
    }
    run.wish_rebuild(goal)?;
    run.wait_and_mend()
}
