//! Carrying out a change of a pool's drives, width or redundancy.
//!
//! No plan is kept on the drives. Each run plans from the pool as it is, in steps that the pool
//! makes atomic, so the next goes on from where it stopped. A step writes the new copy before it
//! frees the old, so protection never drops.

mod evacuate;
mod moves;
mod repack;
mod shape;

pub use evacuate::validate_evacuation;
pub use repack::{Repack, check_whole};
pub use shape::{Shape, Wider};

use super::room::make_room;
use crate::coding::Redundancy;
use crate::drive::Drive;
use crate::error::{Error, Result};
use crate::layout::growth;
use crate::layout::width::Width;
use crate::pool::{DriveChange, Need, Pool, State, Watch};
use crate::upkeep::check::Findings;

/// Does the change that is on record. `named` is the directory that the user gave for a drive
/// which leaves, if any.
pub fn carry_out(
    pool: &Pool,
    named: Option<&dyn Drive>,
    findings: &mut Findings,
    watch: &dyn Watch,
) -> Result<()> {
    let Some(change) = pool.view(State::jobs).change else {
        return Ok(());
    };
    let leaving = pool.view(|state| change.leaving(state.members()));
    let full_width = || pool.view(|state| state.slots().full_width());
    let (width, before) = (full_width(), pool.traffic());
    let outcome = match change {
        DriveChange::Rebalance { width } => rebalance(pool, width, watch),
        DriveChange::Redundancy(level) => change_redundancy(pool, level, watch),
        DriveChange::Add(id) => moves::follow(pool, watch, |it| {
            growth::add_drive(it.layout(), id, it.seed)
        }),
        _ if leaving.is_empty() => Ok(()),
        DriveChange::Remove(_) | DriveChange::Spread(_) => {
            evacuate::evacuate(pool, &leaving, named, watch)
        }
        DriveChange::Replace { old, new } => {
            let outcome = evacuate::hand_over(pool, (old, new), named, watch);
            findings.rebuilt_bytes +=
                pool.traffic().column_bytes_written - before.column_bytes_written;
            outcome
        }
    };
    // An automatic width needs no word, as it follows the drives by itself.
    let is_fixed = !pool.view(State::settings).has_auto_width;
    findings.narrowed_to = Some(full_width()).filter(|now| is_fixed && *now < width);
    match outcome {
        // All else has been moved, and a repair's report names the files that are in the way.
        Err(Error::BeyondRepair(_)) if change.is_repair() => Ok(()),
        outcome => outcome,
    }
}

/// Blocks in light modes may have taken every slot, even those that the log is owed, and re-encoding
/// a group needs some. If none can be freed, the plan says whether the data fits.
fn make_working_room(pool: &Pool) -> Result<()> {
    match make_room(pool, Need::Data(0)) {
        Err(Error::Full) => Ok(()),
        made => made,
    }
}

/// Re-encodes the groups that aren't of the width that the pool has or is to have, and then fills
/// the drives in proportion to their size.
fn rebalance(pool: &Pool, width: Option<Width>, watch: &dyn Watch) -> Result<()> {
    let shape = || Shape::of(pool, &[]).with_width(width);
    if width == Some(Width::Auto) {
        shape().check(pool)?;
        pool.mover().set_width(Width::Auto)?;
    }
    if !shape().is_uniform() || shape().settings != pool.view(State::settings) {
        // Buffered blocks count towards what must fit, and none may wait there meanwhile.
        let _through = pool.mover().write_through();
        pool.mover().drain_buffers()?;
        make_working_room(pool)?;
        let repack = Repack::if_needed(pool, &shape())?;
        repack.map_or(Ok(()), |repack| repack.run(pool, watch))?;
    }
    moves::follow(pool, watch, Shape::evening_moves)
}

/// Refuses a redundancy that the drives of `shape` can't give the data, and changes nothing.
pub fn plan_redundancy(pool: &Pool, mut shape: Shape, level: Redundancy) -> Result<Repack> {
    if let Some(row) = pool.view(|state| state.members().down()).first() {
        return Err(Error::Refused(format!(
            "drive {} ({}) is out of use, and a change of redundancy needs every drive; bring it back, or replace it with `mendfs repair --onto`",
            row.id,
            crate::error::shown(&row.path)
        )));
    }
    shape.settings.redundancy = level;
    Repack::plan(pool, &shape)
}

fn change_redundancy(pool: &Pool, level: Redundancy, watch: &dyn Watch) -> Result<()> {
    let _through = pool.mover().write_through();
    pool.mover().drain_buffers()?;
    make_working_room(pool)?;
    let repack = plan_redundancy(pool, Shape::of(pool, &[]), level)?;
    pool.drives().aim_at_redundancy(level)?;
    repack.run(pool, watch)?;
    // A block may have been on its way to a buffer when that was last emptied.
    pool.mover().drain_buffers()?;
    pool.commit_and_reclaim()?;
    pool.drives().confirm_redundancy()?;
    moves::relieve_overcommitted(pool, watch)
}
