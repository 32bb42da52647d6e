//! `snapshot create`, `list`, `delete` and `diff`, and the schedule.

mod diff;
mod timer;
mod usage;

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use diff::{Change, ChangeKind, DiffReport, diff};
pub use timer::SnapshotTimer;
pub use usage::{Holder, freed_bytes, largest_holders};

use self::usage::Meter;
use super::room::make_room;
use super::watch::{Watch, report};
use crate::error::{Error, Result};
use crate::meta::Snapshot;
use crate::pool::{Need, Pool, Taker};
use crate::units::json_path;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotReport {
    #[serde(with = "json_path")]
    pub name: OsString,
    /// In seconds since 1970.
    pub created: u64,
    pub scheduled: bool,
    /// What deleting it alone would free.
    pub held_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListReport {
    /// The oldest first.
    pub snapshots: Vec<SnapshotReport>,
    /// What deleting them all would free.
    pub snapshot_bytes: u64,
}

fn describe(snapshot: Snapshot, held_bytes: u64) -> SnapshotReport {
    SnapshotReport {
        name: OsString::from_vec(snapshot.name),
        created: snapshot.created,
        scheduled: snapshot.is_scheduled,
        held_bytes,
    }
}

fn measure(meter: &mut Meter<'_>, snapshot: Snapshot) -> Result<SnapshotReport> {
    let held_bytes = meter.freed_bytes(&[snapshot.id])?;
    Ok(describe(snapshot, held_bytes))
}

/// It is durable once this returns. After an error there is none.
pub fn create(pool: &Arc<Pool>, name: Option<&[u8]>) -> Result<SnapshotReport> {
    let snapshot = loop {
        match pool.take_snapshot(Taker::User(name)) {
            Err(Error::Crowded) => make_room(pool, Need::Little)?,
            taken => break taken?,
        }
    };
    // Otherwise its name would be taken when the command is run again.
    pool.commit()
        .inspect_err(|_| drop(pool.withdraw_snapshot(snapshot.id)))?;
    Ok(describe(snapshot, 0))
}

pub fn list(pool: &Pool) -> Result<ListReport> {
    let (all, snapshot_bytes): (Vec<Snapshot>, u64) = pool.view(|state| {
        Ok((
            state.snapshots().iter().cloned().collect(),
            state.snapshot_bytes(),
        ))
    })?;
    let mut meter = Meter::new(pool, &())?;
    Ok(ListReport {
        snapshots: (all.into_iter().map(|it| measure(&mut meter, it))).collect::<Result<_>>()?,
        snapshot_bytes,
    })
}

/// Returns once its room is back. If it is stopped before that, upkeep does the rest.
pub fn delete(pool: &Arc<Pool>, name: &[u8], watch: &dyn Watch) -> Result<SnapshotReport> {
    let snapshot = pool.view(|state| state.snapshots().named(name).cloned())?;
    let (id, described) = (snapshot.id, measure(&mut Meter::new(pool, &())?, snapshot)?);
    pool.delete_snapshot(id)?;
    pool.commit()?;
    let held = || pool.view(|state| Ok(state.snapshot_bytes()));
    let (before_bytes, total_bytes) = (held()?, described.held_bytes);
    while pool.prune_step()? {
        let done_bytes = before_bytes.saturating_sub(held()?).min(total_bytes);
        report(watch, "deleting", done_bytes, total_bytes)?;
    }
    pool.commit_and_reclaim().map(|()| described)
}
