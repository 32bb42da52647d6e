//! Emptying drives, present or lost, and retiring them.
//!
//! Copying their columns is cheapest. Where the other drives are too few for
//! that, or lack free slots, the groups are re-encoded and packed tight instead.

use super::moves::{self, MAX_PLANS};
use super::repack::{Repack, check_whole};
use super::shape::Shape;
use crate::drive::Drive;
use crate::error::{Error, Result};
use crate::ids::DriveId;
use crate::layout::growth::{self, Move, Refusal};
use crate::layout::width::Width;
use crate::meta::Settings;
use crate::pool::Pool;
use crate::pool::Watch;
use crate::upkeep::reconcile::protect::vacate_patches;

enum Method {
    Copy(Vec<Move>),
    Repack(Repack),
}

/// Repacking leaves nothing on any drive that is down, so all of those must be leaving.
fn plan_repack(pool: &Pool, leaving: &[DriveId]) -> Result<Repack> {
    check_whole(pool, leaving)?;
    let shape = Shape::of(pool, leaving);
    let narrower = Width::Fixed(shape.settings.width.min(shape.drives.len()));
    let width = (!shape.settings.has_auto_width).then_some(narrower);
    Repack::plan(pool, &shape.with_width(width))
}

/// Changes nothing, and refuses if the data won't fit.
fn choose_method(pool: &Pool, leaving: &[DriveId]) -> Result<Method> {
    let shape = Shape::of(pool, leaving);
    let Settings {
        redundancy,
        column_bytes,
        ..
    } = shape.settings;
    let data_columns = |width: usize| redundancy.data_columns(width) as u64;
    let needed_slots = shape
        .groups
        .iter()
        .map(|it| data_columns(it.columns.len()))
        .sum::<u64>()
        + shape.reserve_bytes.div_ceil(column_bytes) * data_columns(shape.width())
        + shape.set_aside_bytes.div_ceil(column_bytes);
    match growth::evacuate(
        shape.layout(),
        leaving,
        redundancy,
        column_bytes,
        shape.seed,
    ) {
        Ok(plan)
            if plan.narrow.is_empty()
                && shape.width() <= shape.drives.len()
                && ((plan.moves.is_empty() && shape.set_aside_bytes == 0)
                    || needed_slots <= shape.at_most().data_slots) =>
        {
            Ok(Method::Copy(plan.moves))
        }
        Ok(_) | Err(Refusal::NoRoom { .. }) => plan_repack(pool, leaving).map(Method::Repack),
        Err(refusal) => Err(Error::Refused(refusal.to_string())),
    }
}

pub fn validate_evacuation(pool: &Pool, leaving: &[DriveId]) -> Result<()> {
    choose_method(pool, leaving).map(drop)
}

fn holds_columns(pool: &Pool, drives: &[DriveId]) -> bool {
    let groups = Shape::of(pool, &[]).groups;
    let mut columns = groups.iter().flat_map(|group| &group.columns);
    columns.any(|drive| drives.contains(drive))
}

fn empty(pool: &Pool, leaving: &[DriveId], mut method: Method, watch: &dyn Watch) -> Result<()> {
    for _ in 0..MAX_PLANS {
        match method {
            Method::Copy(moves) => match moves::make(pool, &moves, watch) {
                // The blocks that share a group with a lost one can still leave one by one.
                Err(lost @ Error::BeyondRepair(_)) => {
                    plan_repack(pool, leaving).or(Err(lost))?.run(pool, watch)?;
                }
                made => drop(made?),
            },
            Method::Repack(repack) => repack.run(pool, watch)?,
        }
        if !holds_columns(pool, leaving) {
            return Ok(());
        }
        method = choose_method(pool, leaving)?;
    }
    Err(moves::outrun())
}

/// `named` is the directory that the user gave for the one drive, if any.
pub fn evacuate(
    pool: &Pool,
    leaving: &[DriveId],
    named: Option<&dyn Drive>,
    watch: &dyn Watch,
) -> Result<()> {
    evacuate_by(pool, leaving, named, watch, || choose_method(pool, leaving))
}

fn evacuate_by(
    pool: &Pool,
    leaving: &[DriveId],
    named: Option<&dyn Drive>,
    watch: &dyn Watch,
    choose_method: impl FnOnce() -> Result<Method>,
) -> Result<()> {
    // No plan moves a write buffer, or counts what it holds.
    let _through = pool.mover().write_through();
    let drained = match pool.mover().drain_buffers() {
        // A lost block there mustn't keep the rest from moving.
        Err(lost @ Error::BeyondRepair(_)) => Err(lost),
        drained => Ok(drained?),
    };
    pool.commit_and_reclaim()?;
    let method = choose_method()?;
    let _leaving = pool.drives().start_leaving(leaving);
    pool.drives().move_log()?;
    empty(pool, leaving, method, watch)?;
    pool.commit_and_reclaim()?;
    drained?;
    vacate_patches(pool, |_, file| leaving.contains(&file.home), watch)?;
    for drive in leaving {
        pool.drives().retire(*drive, named)?;
    }
    moves::relieve_overcommitted(pool, watch)
}

/// Moves a drive's columns to the one that is to take its place, and retires it. Any that
/// can't go there go to the other drives.
pub fn hand_over(
    pool: &Pool,
    (old, new): (DriveId, DriveId),
    named: Option<&dyn Drive>,
    watch: &dyn Watch,
) -> Result<()> {
    let leaving = [old];
    let _leaving = pool.drives().start_leaving(&leaving);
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
    let groups = Shape::of(pool, &[]).groups;
    let moves: Vec<Move> = groups.iter().filter_map(step).collect();
    // Only columns that are left over get a plan, since a plan counts any drive that is down as gone,
    // and would make the pool narrower.
    let rest = || {
        if holds_columns(pool, &leaving) {
            choose_method(pool, &leaving)
        } else {
            Ok(Method::Copy(Vec::new()))
        }
    };
    match moves::make(pool, &moves, watch) {
        Ok(_) | Err(Error::BeyondRepair(_)) => evacuate_by(pool, &leaving, named, watch, rest),
        Err(error) => Err(error),
    }
}
