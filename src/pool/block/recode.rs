//! Moving a block to a new stripe, in the same mode or another.
//!
//! Only a payload that has passed its checksums is written. The old stripe is freed by the
//! commit that names the new one, and that commit syncs the new one first.

use super::faults::note_faults;
use crate::drive::Client;
use crate::error::{Error, Result};
use crate::ids::BlockId;
use crate::meta::BlockCondition;
use crate::pool::Pool;
use crate::pool::buffer::Buffer;
use crate::pool::space::Target;
use crate::pool::stripe::{BlockLocation, Fetch, Reservation, write_columns};

/// How one step of moving data went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The data has moved, or the block turned out to be gone.
    Done,
    /// There is no place for it now. A commit may free one.
    NoRoom,
    /// It can't be read whole, or a drive failed. It stays where it was.
    Failed,
}

/// A block's payload, verified. `None` if it is beyond repair.
pub fn load_payload(pool: &Pool, location: &BlockLocation) -> Result<Option<Buffer>> {
    let mut fetch = Fetch::new(location, Client::Upkeep);
    let payload = fetch.symbols_or_salvage(&location.data_symbols());
    note_faults(pool, location, fetch.faults());
    match payload {
        Err(Error::BeyondRepair(_)) if location.block.condition == BlockCondition::Lost => Ok(None),
        // The check marks it as lost, so that upkeep leaves it alone.
        Err(Error::BeyondRepair(id)) => pool.checks().block(id, true).map(|_| None),
        payload => payload.map(Some),
    }
}

/// Codes a block's payload anew, without decompressing it. Its id, and so every extent that names
/// it, stays as it is.
pub fn recode(pool: &Pool, id: BlockId, mut target: Target) -> Result<Outcome> {
    let mut state = pool.lock_writable()?;
    let Some(block) = state.db.block(id)? else {
        return Ok(Outcome::Done);
    };
    let capacity = state.capacity();
    // A buffered block is in Mode-L whatever the policy, which applies as it leaves.
    if matches!(target, Target::Anywhere(_)) && state.groups().is_buffer(block.group) {
        target =
            Target::Anywhere(capacity.mode_for(block.payload_bytes, block.style, pool.elapsed()));
    } else if let Target::Anywhere(mode) | Target::Whole(mode) = &mut target
        && let Some(wanted) = block.style.mode
        // One that had to take a denser mode gets its own as soon as it is raised at all.
        && (block.is_pinned() || *mode < block.mode)
    {
        *mode = wanted;
    }
    let may_go = match target {
        Target::Anywhere(mode) | Target::Whole(mode) | Target::Denser(mode) => {
            capacity.can_spare_block(mode, block.payload_bytes)
        }
        Target::Wider => capacity.can_spare_block(block.mode, block.payload_bytes),
        Target::Overcommit(_) | Target::Set(..) => true,
    };
    let reserved = may_go.then(|| state.allocator().reserve(target, &block));
    let Some(reservation) = reserved.transpose()?.flatten() else {
        return Ok(Outcome::NoRoom);
    };
    drop(state);
    // A stripe with a bad sector isn't given out again, so each try goes elsewhere.
    move_to(pool, id, reservation)?.map_or_else(|| recode(pool, id, target), Ok)
}

/// `None` if the new stripe has a bad sector.
fn move_to(pool: &Pool, id: BlockId, reservation: Reservation) -> Result<Option<Outcome>> {
    let copy = |location: BlockLocation| {
        let payload_bytes = location.block.payload_bytes;
        let payload = load_payload(pool, &location)?;
        let written =
            payload.and_then(|payload| write_columns(&reservation, payload, payload_bytes, None));
        Ok((location, written))
    };
    let located = pool.view(|state| state.locate_id(id));
    let copied = located.and_then(|location| location.map(copy).transpose());
    let mut state = pool.state.lock();
    let outcome = match copied {
        Ok(Some((source, Some(written)))) => match state.db.still_in_place(&source.block) {
            Ok(Some(block)) => {
                state.blocks().relocate(&block, reservation, written)?;
                return Ok(Some(Outcome::Done));
            }
            // It was freed or moved meanwhile.
            Ok(None) => Ok(Outcome::Done),
            Err(error) => Err(error),
        },
        Ok(Some((_, None))) => Ok(Outcome::Failed),
        Ok(None) => Ok(Outcome::Done),
        Err(error) => Err(error),
    };
    let is_final = |outcome: &Outcome| *outcome != Outcome::Failed || !reservation.has_bad_sector();
    let outcome = outcome.map(|outcome| Some(outcome).filter(is_final));
    state.blocks().abandon(reservation);
    outcome
}
