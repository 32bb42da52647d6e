//! `add-drive`, `rebalance` and `remove-drive`.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::replace::Named;
use crate::coding::Redundancy;
use crate::drive::Drive;
use crate::error::{Error, Result, shown};
use crate::ids::{DriveId, GroupId};
use crate::layout::growth::Move;
use crate::layout::width::Width;
use crate::meta::{Counter, Role};
use crate::pool::{DriveChange, DriveStatus, Pool, State, Watch};
use crate::upkeep::healer::warn_of_shared_disk;
use crate::upkeep::reconcile::Run;
use crate::upkeep::reconcile::change::{
    Repack, Shape, Wider, check_whole, plan_redundancy, validate_evacuation,
};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct AddOptions {
    /// `None` leaves the limit to the host filesystem.
    pub capacity_bytes: Option<u64>,
    /// Copy nothing onto it.
    pub no_rebalance: bool,
    pub cache: bool,
    /// The redundancy to give the pool once it has joined.
    pub redundancy: Option<Redundancy>,
}

impl AddOptions {
    /// The redundancy that the pool is to be re-encoded for, if any. A raise that is waiting may be
    /// waiting for this very drive.
    fn new_redundancy(&self, state: &State) -> Option<Redundancy> {
        match state.jobs().change {
            _ if self.cache => None,
            Some(DriveChange::Redundancy(waiting)) => self.redundancy.or(Some(waiting)),
            _ => self
                .redundancy
                .filter(|level| *level != state.members().redundancy()),
        }
    }

    fn role(&self) -> Role {
        if self.cache { Role::Cache } else { Role::Data }
    }
}

#[derive(Clone, Debug, Default)]
pub struct RebalanceOptions {
    pub width: Option<Width>,
    /// Only report the plan. The pool may be read-only.
    pub dry_run: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GrowthReport {
    pub bytes_read: u64,
    /// Written to columns.
    pub bytes_moved: u64,
    pub redundancy: Redundancy,
    pub auto_width: bool,
    pub width: usize,
    pub total_bytes: u64,
    pub available_bytes: u64,
    pub wider: Option<Wider>,
    /// What a dry run would have done.
    pub plan: Option<Plan>,
    pub drives: Vec<DriveStatus>,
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

fn report(pool: &Pool, run: Run<'_>, plan: Option<Plan>) -> Result<GrowthReport> {
    let (status, before, after) = (pool.status(), run.findings.traffic_before, pool.traffic());
    let is_accepted = |wider: &Wider| plan_rebalance(pool, Some(Width::Fixed(wider.width))).is_ok();
    Ok(GrowthReport {
        bytes_read: after.bytes_read - before.bytes_read,
        bytes_moved: after.column_bytes_written - before.column_bytes_written,
        redundancy: status.redundancy,
        auto_width: status.auto_width,
        width: status.width,
        total_bytes: status.total_bytes,
        available_bytes: status.available_bytes,
        wider: Shape::of(pool, &[]).wider().filter(is_accepted),
        plan,
        drives: status.drives,
    })
}

/// The id of a new drive, if an earlier run of this command has added it.
fn joined_as(pool: &Pool, new: &Arc<dyn Drive>, options: &AddOptions) -> Result<Option<DriveId>> {
    let Some(id) = pool.drives().member_at(new)? else {
        return Ok(None);
    };
    let is_ours = pool.view(|state| {
        let asked = state.members().row(id).is_some_and(|row| {
            let capacity_bytes = options.capacity_bytes.or(row.capacity_bytes);
            (row.role, row.capacity_bytes) == (options.role(), capacity_bytes)
        });
        asked && state.db().counter(Counter::JoinedDrive) == u64::from(id.0)
    });
    let path = shown(new.path());
    if !is_ours {
        Err(Error::Refused(format!(
            "{path} is already drive {id} of this pool; name an empty directory, or run `mendfs rebalance`"
        )))
    } else if !pool.view(|state| state.members().takes_writes(id)) {
        Err(Error::Refused(format!(
            "{path} is drive {id}, and isn't in use; check it, and name it among the pool's drives"
        )))
    } else {
        Ok(Some(id))
    }
}

/// Refuses what [`add_drive`] would, and changes nothing.
pub fn validate_add_drive(pool: &Pool, new: &Arc<dyn Drive>, options: &AddOptions) -> Result<()> {
    let (drives, is_new) = (pool.drives(), joined_as(pool, new, options)?.is_none());
    if is_new {
        drives.validate_joining(new, options.role(), options.capacity_bytes)?;
    }
    if let Some(level) = pool.view(|state| options.new_redundancy(state)) {
        let mut shape = Shape::of(pool, &[]);
        if is_new {
            shape
                .drives
                .push(drives.slots_of_newcomer(new, options.capacity_bytes)?);
        }
        plan_redundancy(pool, shape, level)?;
    }
    Ok(())
}

/// Adds a drive, and copies its share of the columns onto it, or re-encodes for a new redundancy.
pub fn add_drive(
    pool: &Pool,
    new: &Arc<dyn Drive>,
    options: &AddOptions,
    watch: &dyn Watch,
) -> Result<GrowthReport> {
    let mut run = Run::new(pool, watch);
    pool.view(State::check_writable)?;
    let (joined, drives) = (joined_as(pool, new, options)?, pool.drives());
    let level = pool.view(|state| options.new_redundancy(state));
    let change = |id: DriveId| {
        let gets_share = !options.cache && !options.no_rebalance;
        level
            .map(DriveChange::Redundancy)
            .or(gets_share.then_some(DriveChange::Add(id)))
    };
    change(joined.unwrap_or(DriveChange::NEWCOMER)).map_or(Ok(()), |it| run.check_change(it))?;
    level.map_or(Ok(()), |_| validate_add_drive(pool, new, options))?;
    let join = || drives.join(new, options.role(), options.capacity_bytes, None);
    let id = joined.map_or_else(join, Ok)?;
    warn_of_shared_disk(pool, id, watch);
    change(id).map_or(Ok(()), |it| run.wish_change(it, None))?;
    run.wait()?;
    if options.cache {
        pool.checkpoint()?;
    }
    report(pool, run, None)
}

fn dry_plan(shape: &Shape, repack: Option<Repack>) -> Plan {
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
        width: shape.width(),
        groups_to_reencode: repack.as_ref().map_or(0, Repack::groups),
        bytes_to_move: repack.as_ref().map_or(0, Repack::raw_bytes)
            + moves.iter().map(|step| step.bytes).sum::<u64>(),
        moves,
    }
}

/// Refuses what [`rebalance`] would, and changes nothing.
pub fn plan_rebalance(pool: &Pool, width: Option<Width>) -> Result<Plan> {
    let shape = Shape::of(pool, &[]).with_width(width);
    Ok(dry_plan(&shape, Repack::if_needed(pool, &shape)?))
}

/// Gives all groups the width that is asked for, unless that is automatic, and fills the drives in proportion to their size.
pub fn rebalance(
    pool: &Pool,
    options: &RebalanceOptions,
    watch: &dyn Watch,
) -> Result<GrowthReport> {
    let (mut run, width) = (Run::new(pool, watch), options.width);
    let plan = plan_rebalance(pool, width)?;
    if options.dry_run {
        return report(pool, run, Some(plan));
    }
    run.wish_change(DriveChange::Rebalance { width }, None)?;
    run.wait()?;
    run.catch_up()?;
    pool.commit_and_reclaim()?;
    report(pool, run, None)
}

/// The id of a drive to remove, or `None` if an earlier run has retired it. One
/// whose label can't be read is known by the path it last had.
fn leaving_as(pool: &Pool, old: &Named) -> Result<Option<DriveId>> {
    let labelled = old
        .directory()
        .map(|it| pool.drives().member_at(it))
        .transpose()?;
    match (
        labelled.flatten().or(old.find(pool)?.map(|row| row.id)),
        old.directory(),
    ) {
        (Some(id), _) => check_whole(pool, &[id]).map(|()| Some(id)),
        (None, Some(drive)) if pool.drives().has_retired(drive)? => Ok(None),
        (None, _) => Err(old.unknown(pool)),
    }
}

/// Refuses what [`remove_drive`] would, and changes nothing.
pub fn validate_remove_drive(pool: &Pool, old: &Named) -> Result<()> {
    leaving_as(pool, old)?.map_or(Ok(()), |id| validate_evacuation(pool, &[id]))
}

/// Empties a drive and retires it.
pub fn remove_drive(pool: &Pool, old: impl Into<Named>, watch: &dyn Watch) -> Result<GrowthReport> {
    let old: &Named = &old.into();
    let mut run = Run::new(pool, watch);
    pool.view(State::check_writable)?;
    if let Some(id) = leaving_as(pool, old)? {
        pool.commit_and_reclaim()?;
        validate_evacuation(pool, &[id])?;
        run.wish_change(DriveChange::Remove(id), old.directory().cloned())?;
        run.wait()?;
    } else if let Some(drive) = old.directory() {
        pool.drives().finish_retiring(drive)?;
    }
    report(pool, run, None)
}
