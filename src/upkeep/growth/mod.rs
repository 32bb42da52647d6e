//! `add-drive`, `rebalance` and `remove-drive`: changing a pool's drives and width.
//!
//! No job keeps a plan on the drives. Each plans from the pool as it is, in steps
//! that the pool makes atomic, so running it again goes on from where it stopped.
//! A step writes the new copy before it frees the old, so protection never drops.

mod evacuate;
mod moves;
mod repack;
mod shape;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::watch::{Watch, changing_drives};
use crate::drive::Drive;
use crate::error::{Error, Result, shown};
use crate::ids::{DriveId, GroupId};
use crate::layout::WIDTHS;
use crate::layout::growth::{self, Move};
use crate::meta::{Counter, Role};
use crate::pool::{DriveChange, DriveStatus, Pool, Traffic};
pub(super) use evacuate::{evacuate, hand_over, validate_evacuation};
use repack::Repack;
use shape::Shape;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct AddOptions {
    /// `None` leaves the limit to the host filesystem.
    pub capacity_bytes: Option<u64>,
    /// Copy nothing onto it.
    pub no_rebalance: bool,
    pub cache: bool,
}

impl AddOptions {
    fn role(&self) -> Role {
        if self.cache { Role::Cache } else { Role::Data }
    }
}

#[derive(Clone, Debug, Default)]
pub struct RebalanceOptions {
    pub width: Option<usize>,
    /// Only report the plan. The pool may be read-only.
    pub dry_run: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GrowthReport {
    pub bytes_read: u64,
    /// Written to columns.
    pub bytes_moved: u64,
    pub width: usize,
    pub total_bytes: u64,
    pub available_bytes: u64,
    pub wider: Option<Wider>,
    /// What a dry run would have done.
    pub plan: Option<Plan>,
    pub drives: Vec<DriveStatus>,
}

/// The width at which the drives would hold most, where that is above the pool's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wider {
    pub width: usize,
    pub gained_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Plan {
    pub width: usize,
    pub groups_to_reencode: u64,
    /// Empty if groups are to be re-encoded, as that places them anew.
    pub moves: Vec<PlannedMove>,
    pub bytes_to_move: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct PlannedMove {
    pub group: GroupId,
    pub column: usize,
    pub from: DriveId,
    pub to: DriveId,
    pub bytes: u64,
}

fn report(pool: &Pool, before: Traffic, plan: Option<Plan>) -> Result<GrowthReport> {
    let (status, after) = (pool.status(), pool.traffic());
    Ok(GrowthReport {
        bytes_read: after.bytes_read - before.bytes_read,
        bytes_moved: after.column_bytes_written - before.column_bytes_written,
        width: status.width,
        total_bytes: status.total_bytes,
        available_bytes: status.available_bytes,
        wider: Shape::of(pool, &[])?.wider(),
        plan,
        drives: status.drives,
    })
}

/// Takes in the drives as they are now. Returns where the byte counts start.
fn begin(pool: &Pool) -> Traffic {
    pool.check_drives();
    pool.refresh_host_space();
    pool.traffic_before_job()
}

/// Commits what a job did, however it ended.
fn finish<T>(pool: &Arc<Pool>, outcome: Result<T>) -> Result<T> {
    let committed = pool.commit_and_reclaim();
    outcome.and_then(|value| committed.map(|()| value))
}

/// Warns if a new drive is on the same disk as another.
pub(super) fn warn_of_shared_disk(pool: &Pool, new: DriveId, watch: &dyn Watch) -> Result<()> {
    let warning = pool.view(|state| Ok(state.members().shared_disk_warning(new)))?;
    warning.iter().for_each(|warning| watch.warn(warning));
    Ok(())
}

/// Refuses while any drive but those in `except` is down.
fn check_whole(pool: &Pool, except: &[DriveId]) -> Result<()> {
    let down = pool.view(|state| Ok(state.members().down()))?;
    match down.iter().find(|row| !except.contains(&row.id)) {
        None => Ok(()),
        Some(row) => Err(Error::Refused(format!(
            "drive {} ({}) is lost or has failed; name it too, or first run `mendfs repair` with --onto or --spread",
            row.id,
            shown(&row.path)
        ))),
    }
}

/// The id of a new drive, if an earlier run of this command has added it.
fn joined_as(pool: &Pool, new: &Arc<dyn Drive>, options: &AddOptions) -> Result<Option<DriveId>> {
    let Some(id) = pool.member_at(new)? else {
        return Ok(None);
    };
    let is_ours = pool.view(|state| {
        let asked = state.members().row(id).is_some_and(|row| {
            let capacity_bytes = options.capacity_bytes.or(row.capacity_bytes);
            (row.role, row.capacity_bytes) == (options.role(), capacity_bytes)
        });
        Ok(asked && state.db().counter(Counter::JoinedDrive) == u64::from(id.0))
    })?;
    let path = shown(new.path());
    if !is_ours {
        Err(Error::Refused(format!(
            "{path} is already drive {id} of this pool; name an empty directory, or run `mendfs rebalance`"
        )))
    } else if !pool.view(|state| Ok(state.members().takes_writes(id)))? {
        Err(Error::Refused(format!(
            "{path} is drive {id}, and isn't in use; check it, and name it among the pool's drives"
        )))
    } else {
        Ok(Some(id))
    }
}

/// Refuses what [`add_drive`] would, and changes nothing.
pub fn validate_add_drive(pool: &Pool, new: &Arc<dyn Drive>, options: &AddOptions) -> Result<()> {
    if joined_as(pool, new, options)?.is_none() {
        pool.validate_joining(new, options.role(), options.capacity_bytes)?;
    }
    Ok(())
}

/// Adds a drive, and copies its share of the columns onto it.
pub fn add_drive(
    pool: &Arc<Pool>,
    new: &Arc<dyn Drive>,
    options: &AddOptions,
    watch: &dyn Watch,
) -> Result<GrowthReport> {
    let before = begin(pool);
    pool.view(|state| state.check_writable())?;
    let id = match joined_as(pool, new, options)? {
        Some(id) => id,
        None => pool.join(new, options.role(), options.capacity_bytes, None)?,
    };
    warn_of_shared_disk(pool, id, watch)?;
    let filled = if options.cache || options.no_rebalance {
        watch.note_started();
        if options.cache {
            pool.checkpoint()
        } else {
            Ok(())
        }
    } else {
        changing_drives(
            pool,
            watch,
            Some(DriveChange::Rebalance { width: None }),
            || {
                moves::follow(pool, watch, |shape| {
                    growth::add_drive(shape.layout(), id, shape.seed)
                })
            },
        )
    };
    finish(pool, filled)?;
    report(pool, before, None)
}

fn check_width(width: usize, drives: usize) -> Result<()> {
    if !WIDTHS.contains(&width) {
        Err(Error::Refused(format!(
            "the width must be from 4 to 32, not {width}"
        )))
    } else if width > drives {
        Err(Error::Refused(format!(
            "width {width} needs at least {width} data drives, and the pool has {drives}; add drives first"
        )))
    } else {
        Ok(())
    }
}

fn dry_plan(shape: &Shape, width: usize, repack: Option<Repack>) -> Plan {
    let planned = |step: Move| PlannedMove {
        group: step.group,
        column: step.column,
        from: step.from,
        to: step.to,
        bytes: step.live_bytes,
    };
    let moves: Vec<PlannedMove> = match repack {
        Some(_) => Vec::new(),
        None => shape.evening_moves().into_iter().map(planned).collect(),
    };
    Plan {
        width,
        groups_to_reencode: repack.as_ref().map_or(0, Repack::groups),
        bytes_to_move: repack.as_ref().map_or(0, Repack::raw_bytes)
            + moves.iter().map(|step| step.bytes).sum::<u64>(),
        moves,
    }
}

/// `None` if the pool has that width throughout.
fn plan_width(pool: &Pool, shape: &Shape, width: usize) -> Result<Option<Repack>> {
    if shape.is_all_of_width(width) {
        return Ok(None);
    }
    check_whole(pool, &[])?;
    check_width(width, shape.drives.len())?;
    Repack::plan(pool, shape, width).map(Some)
}

/// Refuses what [`rebalance`] would of a new width, and changes nothing.
pub fn validate_width(pool: &Pool, width: usize) -> Result<()> {
    plan_width(pool, &Shape::of(pool, &[])?, width).map(drop)
}

/// Re-encodes the groups that aren't of the pool's width, which `options` may
/// change, and then fills the drives in proportion to their size.
pub fn rebalance(
    pool: &Arc<Pool>,
    options: &RebalanceOptions,
    watch: &dyn Watch,
) -> Result<GrowthReport> {
    let before = begin(pool);
    // Buffered blocks count towards what must fit, and none may wait there meanwhile.
    let reencodes = !options.dry_run && {
        let shape = Shape::of(pool, &[])?;
        !shape.is_all_of_width(options.width.unwrap_or(shape.settings.width))
    };
    let _through = reencodes.then(|| pool.write_through());
    if reencodes {
        pool.drain_buffers()?;
    }
    let shape = Shape::of(pool, &[])?;
    let width = options.width.unwrap_or(shape.settings.width);
    let repack = plan_width(pool, &shape, width)?;
    if options.dry_run {
        return report(pool, before, Some(dry_plan(&shape, width, repack)));
    }
    pool.view(|state| state.check_writable())?;
    let change = DriveChange::Rebalance {
        width: options.width,
    };
    let evened = changing_drives(pool, watch, Some(change), || {
        repack.map_or(Ok(()), |repack| repack.run(pool, watch))?;
        moves::follow(pool, watch, Shape::evening_moves)
    });
    finish(pool, evened)?;
    report(pool, before, None)
}

/// The id of a drive to remove, or `None` if an earlier run has retired it. One
/// whose label can't be read is known by the path it last had.
fn leaving_as(pool: &Pool, old: &Arc<dyn Drive>) -> Result<Option<DriveId>> {
    let rows = pool.view(|state| Ok(state.members().rows()))?;
    let was_there = rows.iter().find(|row| row.path == old.path());
    match pool.member_at(old)?.or(was_there.map(|row| row.id)) {
        Some(id) => check_whole(pool, &[id]).map(|()| Some(id)),
        None if pool.has_retired(old)? => Ok(None),
        None => Err(Error::Refused(format!(
            "{} is not a drive of this pool; `mendfs status` lists them",
            shown(old.path())
        ))),
    }
}

/// Refuses what [`remove_drive`] would, and changes nothing.
pub fn validate_remove_drive(pool: &Pool, old: &Arc<dyn Drive>) -> Result<()> {
    leaving_as(pool, old)?.map_or(Ok(()), |id| validate_evacuation(pool, &[id]))
}

/// Empties a drive and retires it.
pub fn remove_drive(
    pool: &Arc<Pool>,
    old: &Arc<dyn Drive>,
    watch: &dyn Watch,
) -> Result<GrowthReport> {
    let before = begin(pool);
    pool.view(|state| state.check_writable())?;
    match leaving_as(pool, old)? {
        Some(id) => {
            if watch.is_detached() {
                validate_evacuation(pool, &[id])?;
            }
            changing_drives(pool, watch, Some(DriveChange::Remove(id)), || {
                evacuate(pool, &[id], Some(old.as_ref()), watch)
            })?;
        }
        None => pool.finish_retiring(old)?,
    }
    report(pool, before, None)
}

/// Goes on with a change that was cut short.
pub fn resume(pool: &Arc<Pool>, change: DriveChange, watch: &dyn Watch) -> Result<GrowthReport> {
    let before = begin(pool);
    let mut leaving = change.leaving();
    pool.view(|state| {
        let (members, down) = (state.members(), state.members().down());
        // A lost drive that has come back is no longer given up.
        leaving.retain(|id| match change {
            DriveChange::Spread(_) => down.iter().any(|row| row.id == *id),
            _ => members.row(*id).is_some(),
        });
        Ok(())
    })?;
    changing_drives(pool, watch, Some(change), || match change {
        DriveChange::Rebalance { width } => {
            let options = RebalanceOptions {
                width,
                dry_run: false,
            };
            rebalance(pool, &options, watch).map(drop)
        }
        _ if leaving.is_empty() => Ok(()),
        DriveChange::Replace { old, new } => hand_over(pool, (old, new), None, watch),
        DriveChange::Remove(_) | DriveChange::Spread(_) => evacuate(pool, &leaving, None, watch),
    })?;
    report(pool, before, None)
}
