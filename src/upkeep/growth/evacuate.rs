//! Emptying drives, present or lost, and retiring them.
//!
//! Copying their columns is cheapest. Where the other drives are too few for
//! that, or lack free slots, the groups are re-encoded and packed tight instead.

use std::sync::Arc;

use super::moves::{self, MAX_PLANS};
use super::repack::Repack;
use super::shape::Shape;
use crate::drive::Drive;
use crate::error::{Error, Result};
use crate::ids::DriveId;
use crate::layout::growth::{self, Move, Refusal};
use crate::meta::GroupKind;
use crate::pool::Pool;
use crate::upkeep::protect::vacate_patches;
use crate::upkeep::watch::Watch;

enum Way {
    Copy(Vec<Move>),
    Repack(Repack),
}

/// Repacking leaves nothing on any drive that is down, so all of those must be leaving.
fn plan_repack(pool: &Pool, leaving: &[DriveId]) -> Result<Repack> {
    super::check_whole(pool, leaving)?;
    let shape = Shape::of(pool, leaving)?;
    Repack::plan(pool, &shape, shape.settings.width.min(shape.drives.len()))
}

/// Changes nothing, and refuses if the data won't fit.
fn choose_way(pool: &Pool, leaving: &[DriveId]) -> Result<Way> {
    let shape = Shape::of(pool, leaving)?;
    let column_bytes = shape.settings.column_bytes;
    let width = shape.settings.width.min(shape.drives.len());
    let needed_groups = shape.groups.len() as u64 + shape.reserve_bytes.div_ceil(column_bytes);
    match growth::evacuate(shape.layout(), leaving, column_bytes, shape.seed) {
        Ok(plan)
            if plan.narrow.is_empty()
                && width == shape.settings.width
                && (plan.moves.is_empty() || needed_groups <= shape.most_groups(width)) =>
        {
            Ok(Way::Copy(plan.moves))
        }
        Ok(_) | Err(Refusal::NoRoom { .. }) => plan_repack(pool, leaving).map(Way::Repack),
        Err(refusal) => Err(Error::Refused(refusal.to_string())),
    }
}

pub fn validate_evacuation(pool: &Pool, leaving: &[DriveId]) -> Result<()> {
    choose_way(pool, leaving).map(drop)
}

fn holds_columns(pool: &Pool, drives: &[DriveId]) -> Result<bool> {
    pool.view(|state| {
        let groups = state
            .groups()
            .rows()
            .filter(|group| group.kind != GroupKind::Buffer);
        let mut columns = groups.flat_map(|group| &group.drives);
        Ok(columns.any(|drive| drives.contains(drive)))
    })
}

fn empty(pool: &Arc<Pool>, leaving: &[DriveId], mut way: Way, watch: &dyn Watch) -> Result<()> {
    for _ in 0..MAX_PLANS {
        match way {
            Way::Copy(moves) => match moves::make(pool, &moves, watch) {
                // The blocks that share a group with a lost one can still leave one by one.
                Err(lost @ Error::BeyondRepair(_)) => {
                    plan_repack(pool, leaving).or(Err(lost))?.run(pool, watch)?;
                }
                made => drop(made?),
            },
            Way::Repack(repack) => repack.run(pool, watch)?,
        }
        if !holds_columns(pool, leaving)? {
            return Ok(());
        }
        way = choose_way(pool, leaving)?;
    }
    Err(moves::outrun())
}

/// `named` is the directory that the user gave for the one drive, if any.
pub fn evacuate(
    pool: &Arc<Pool>,
    leaving: &[DriveId],
    named: Option<&dyn Drive>,
    watch: &dyn Watch,
) -> Result<()> {
    evacuate_by(pool, leaving, named, watch, || choose_way(pool, leaving))
}

fn evacuate_by(
    pool: &Arc<Pool>,
    leaving: &[DriveId],
    named: Option<&dyn Drive>,
    watch: &dyn Watch,
    choose_way: impl FnOnce() -> Result<Way>,
) -> Result<()> {
    // No plan moves a write buffer, or counts what it holds.
    let _through = pool.write_through();
    let drained = match pool.drain_buffers() {
        // A lost block there mustn't keep the rest from moving.
        Err(lost @ Error::BeyondRepair(_)) => Err(lost),
        drained => Ok(drained?),
    };
    pool.commit_and_reclaim()?;
    let way = choose_way()?;
    let _leaving = pool.start_leaving(leaving);
    pool.move_log()?;
    super::finish(pool, empty(pool, leaving, way, watch))?;
    drained?;
    vacate_patches(pool, |_, file| leaving.contains(&file.home), watch)?;
    for drive in leaving {
        pool.retire_drive(*drive, named)?;
    }
    // Repacking may have left a drive overcommitted.
    let drives = Shape::of(pool, &[])?.drives;
    if drives.iter().any(|slots| slots.used > slots.total) {
        super::finish(pool, moves::follow(pool, watch, Shape::evening_moves))?;
    }
    Ok(())
}

/// Moves a drive's columns to the one that is to take its place, and retires it. Any that
/// can't go there go to the other drives.
pub fn hand_over(
    pool: &Arc<Pool>,
    (old, new): (DriveId, DriveId),
    named: Option<&dyn Drive>,
    watch: &dyn Watch,
) -> Result<()> {
    let leaving = [old];
    let _leaving = pool.start_leaving(&leaving);
    let step = |group: &growth::Group| {
        let column = group.columns.iter().position(|drive| *drive == old)?;
        Some(Move {
            group: group.id,
            column,
            from: old,
            to: new,
            live_bytes: group.live_bytes,
        })
    };
    let moves: Vec<Move> = Shape::of(pool, &[])?
        .groups
        .iter()
        .filter_map(step)
        .collect();
    // A plan would count the drives that are down as gone, and narrow the pool.
    let rest = || {
        if holds_columns(pool, &leaving)? {
            choose_way(pool, &leaving)
        } else {
            Ok(Way::Copy(Vec::new()))
        }
    };
    match moves::make(pool, &moves, watch) {
        Ok(_) | Err(Error::BeyondRepair(_)) => evacuate_by(pool, &leaving, named, watch, rest),
        Err(error) => Err(error),
    }
}
