//! Keeping a record of the faults that reads meet: in the drives' error counts, and in the
//! block's row, where upkeep and `status` find them.

use crate::coding::Cell;
use crate::drive::{Stage, probe_all};
use crate::error::Result;
use crate::meta::BlockCondition;
use crate::pool::Pool;
use crate::pool::gate::Writers;
use crate::pool::stripe::{BlockLocation, Fault};

/// The same stripe, if a drive has come back for it since it was located. Drives that left one
/// after another may all be gone from the old location, though they were never away together.
pub fn with_returned_drives(pool: &Pool, old: &BlockLocation) -> Option<BlockLocation> {
    let now = pool.state.lock().locate(old.block.clone()).ok()?;
    now.has_drive_besides(old).then_some(now)
}

/// Adds to the drives' error counts, and gives up the drives that are gone or keep failing.
/// Returns the mask of the group's columns in which a drive that is still there showed damage.
pub(super) fn count_faults(pool: &Pool, location: &BlockLocation, faults: &[(Cell, Fault)]) -> u32 {
    let mut mask: u32 = 0;
    for (column, at) in location.columns.iter().enumerate() {
        let count = |kind: Fault| {
            let own = faults.iter().filter(|(cell, _)| cell.column == column);
            own.filter(|(_, fault)| *fault == kind).count() as u64
        };
        let (unreadable, wrong) = (count(Fault::Unreadable), count(Fault::Wrong));
        // A read that was planned before its drive left says nothing about that drive.
        let Some(handle) = at.handle.as_ref().filter(|it| !it.stage().is_gone()) else {
            continue;
        };
        if unreadable > 0 {
            probe_all(at.handle.as_slice());
        }
        if unreadable + wrong > 0
            && let Some(member) = pool.state.lock().members.get_mut(at.drive)
            && member.is_among(at.handle.as_slice())
            && handle.stage() != Stage::Offline
        {
            member.count_errors(unreadable, wrong);
            mask |= u32::from(!member.is_unreachable()) << at.index;
        }
    }
    let mut state = pool.state.lock();
    // An offline job gives up no failing drive: it has no healer that could take the drive back,
    // and it mends the damage that it meets.
    if state.gate.writers() != Writers::Job && state.members.demote_failing() {
        state.refresh();
    }
    mask
}

/// Records faults that are not being mended now, so that upkeep comes back to them.
pub(super) fn note_faults(pool: &Pool, location: &BlockLocation, faults: &[(Cell, Fault)]) {
    let missing = location.block.missing | count_faults(pool, location, faults);
    let is_lost = location.block.condition == BlockCondition::Lost;
    if record(pool, location, missing, is_lost).is_err() {
        let is_bad = |place: &usize| missing >> location.columns[*place].index & 1 == 1;
        let places = faults.iter().map(|(cell, _)| cell.column).filter(is_bad);
        let verdicts = places.map(|place| (place, true));
        let state = &mut *pool.state.lock();
        let (damage, members) = (&mut state.damage, &state.members);
        damage.note_block(location, verdicts, is_lost, members);
    }
}

/// Saves which columns lack a block, and whether it is beyond repair. Marks that others have
/// set since the block was located are kept.
pub(super) fn record(
    pool: &Pool,
    location: &BlockLocation,
    missing: u32,
    is_lost: bool,
) -> Result<()> {
    let seen = &location.block;
    let was_lost = seen.condition == BlockCondition::Lost;
    if missing == seen.missing && is_lost == was_lost {
        return Ok(());
    }
    let mut state = pool.lock_writable()?;
    let Some(block) = state.db.still_in_place(seen)? else {
        return Ok(());
    };
    state.blocks().edit(block, |block| {
        block.missing = (block.missing & !seen.missing) | missing;
        if is_lost != was_lost {
            block.condition = if is_lost {
                BlockCondition::Lost
            } else {
                BlockCondition::None
            };
        }
    })
}
