//! Carrying out a plan of column copies.
//!
//! A mounted pool changes under a plan, so each move is checked just before it is
//! made, and one that no longer holds is left to the next plan.

use std::collections::BTreeSet;

use super::shape::Shape;
use crate::error::{Error, Result};
use crate::ids::{DriveId, GroupId};
use crate::layout::growth::Move;
use crate::meta::PatchFile;
use crate::pool::{Copied, Pool, State};
use crate::pool::{Phase, Watch};
use crate::upkeep::reconcile::protect::vacate_patches;

/// How often a job plans before it leaves a busy pool as it is.
pub const MAX_PLANS: usize = 8;

/// What a job answers when it has made that many plans, and isn't done.
pub fn outrun() -> Error {
    Error::Obstructed(
        "the pool kept changing under the job, which isn't finished; run the command again".into(),
    )
}

fn is_possible(state: &State, step: &Move) -> bool {
    let is_as_planned = state.groups().row(step.group).is_ok_and(|group| {
        group.drives.get(step.column) == Some(&step.from) && group.may_move(step.column, step.to)
    });
    let mut drives = state.slots().movable_to().into_iter();
    is_as_planned && drives.any(|slots| slots.drive == step.to && slots.free() > 0)
}

/// Commits, which frees the slots that earlier steps left, and keeps the log
/// from growing into them.
pub fn free_slots(pool: &Pool) -> Result<()> {
    pool.commit_and_reclaim()?;
    pool.shorten_log().map(drop)
}

/// Returns whether every move could be made. A group that can't be read whole stays
/// where it is, and gives [`Error::BeyondRepair`] once all the others are done.
pub fn make(pool: &Pool, moves: &[Move], watch: &dyn Watch) -> Result<bool> {
    let arrivals: BTreeSet<(GroupId, DriveId, usize)> =
        (moves.iter().map(|step| (step.group, step.to, step.column))).collect();
    let is_in_the_way = |group: GroupId, file: PatchFile| {
        let mut at_home = arrivals.range((group, file.home, 0)..=(group, file.home, usize::MAX));
        at_home.any(|(.., column)| *column != file.column)
    };
    vacate_patches(pool, is_in_the_way, watch)?;
    let total_bytes = moves.iter().map(|step| step.live_bytes).sum();
    let mut phase = Phase::new(watch, "moving columns", total_bytes);
    let (mut made_all, mut skipped) = (true, None);
    // Two lost columns of a group are rebuilt from one reading of the rest.
    let together = |a: &Move, b: &Move| {
        a.group == b.group && a.column != b.column && a.from != b.to && a.to != b.to
    };
    for steps in moves.chunk_by(together).flat_map(|steps| steps.chunks(2)) {
        let possible = || -> Vec<(usize, DriveId)> {
            let steps = steps
                .iter()
                .filter(|step| pool.view(|state| is_possible(state, step)));
            steps.map(|step| (step.column, step.to)).collect()
        };
        let mut targets = possible();
        if targets.len() < steps.len() {
            free_slots(pool)?;
            targets = possible();
        }
        made_all &= targets.len() == steps.len();
        if !targets.is_empty()
            && let Copied::Skipped(block) =
                pool.mover()
                    .write_columns_onto(steps[0].group, &targets, |bytes| phase.advance(bytes))?
        {
            skipped = Some(Error::BeyondRepair(block));
        }
        pool.tick()?;
    }
    pool.commit_and_reclaim()?;
    skipped.map_or(Ok(made_all), Err)
}

/// Plans and moves, again if the pool changed meanwhile.
pub fn follow(pool: &Pool, watch: &dyn Watch, plan: impl Fn(&Shape) -> Vec<Move>) -> Result<()> {
    for _ in 0..MAX_PLANS {
        pool.commit_and_reclaim()?;
        if make(pool, &plan(&Shape::of(pool, &[])), watch)? {
            return Ok(());
        }
    }
    Err(outrun())
}

/// Evens the drives out, if repacking has left one with more columns than it has slots.
pub fn relieve_overcommitted(pool: &Pool, watch: &dyn Watch) -> Result<()> {
    let drives = Shape::of(pool, &[]).drives;
    if drives.iter().any(|slots| slots.used > slots.total) {
        follow(pool, watch, Shape::evening_moves)?;
    }
    Ok(())
}
