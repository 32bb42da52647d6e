//! Compaction: making a block's live bytes dirty again, which frees the block and packs them
//! with other new data. No commit is cut while data is dirty, so the block outlives them.

use std::sync::Arc;

use bytes::Bytes;

use crate::error::Result;
use crate::ids::{BlockId, GroupId};
use crate::meta::{Block, Extent};
use crate::pool::Pool;
use crate::pool::block::{Outcome, load_payload};
use crate::pool::buffer::copy_to_bytes;
use crate::pool::commit::lock_for_change;
use crate::pool::file::{self, dispatch};
use crate::pool::payload::unpack;
use crate::pool::space::{Need, set_avoided};
use crate::pool::stripe::Salvage;

/// How many inline extents one compaction takes.
const MAX_INLINE_EXTENTS: usize = 1 << 16;

fn live_bytes(extents: &[Extent]) -> usize {
    extents.iter().map(|extent| extent.len_bytes).sum()
}

impl Pool {
    /// Compacts a block. [`Extent::INLINE`] stands for the inline extents.
    pub fn compact(self: &Arc<Self>, id: BlockId) -> Result<Outcome> {
        let limit = if id == Extent::INLINE {
            MAX_INLINE_EXTENTS
        } else {
            usize::MAX
        };
        let extents = self.view(|state| state.db.extents_of(id, limit))?;
        if !self.state.lock().capacity().can_spare(live_bytes(&extents)) {
            return Ok(Outcome::NoRoom);
        }
        let payload = match self.view(|state| state.locate_id(id))? {
            Some(location) => match load_payload(self, &location)? {
                Some(payload) => payload.freeze(),
                None => return Ok(Outcome::Failed),
            },
            None if id == Extent::INLINE => Bytes::new(),
            None => return Ok(Outcome::Done),
        };
        let read = |extent: &Extent| {
            let range = Some(extent.stored_range()).filter(|range| range.end <= payload.len())?;
            // A copy, so that a few live bytes don't keep the whole block in memory.
            Some(copy_to_bytes(&unpack(extent, payload.slice(range))?))
        };
        match extents.iter().map(read).collect::<Option<Vec<Bytes>>>() {
            Some(contents) => make_dirty(self, &extents, contents),
            None => Ok(Outcome::Failed),
        }
    }

    /// Compacts a block that is beyond repair. The frames that can still be read get a new
    /// block, and so their full protection. The others stay.
    pub fn rescue_frames(self: &Arc<Self>, id: BlockId) -> Result<Outcome> {
        let (location, extents) =
            self.view(|state| Ok((state.locate_id(id)?, state.db.extents_of(id, usize::MAX)?)))?;
        let (mut parts, mut contents): (Vec<Extent>, Vec<Bytes>) = Default::default();
        if let Some(location) = location {
            let mut salvage = Salvage::new(&location);
            for part in extents.iter().flat_map(Extent::by_frame) {
                if let Some(bytes) = salvage
                    .frames(&part)
                    .and_then(|stored| unpack(&part, stored.into()))
                {
                    parts.push(part);
                    contents.push(bytes);
                }
            }
        }
        match parts.is_empty() {
            true => Ok(Outcome::Done),
            false => make_dirty(self, &parts, contents),
        }
    }

    /// Compacts a block and commits, which cuts it up to fit the gaps of any groups but
    /// those to `avoid`.
    pub fn scatter(self: &Arc<Self>, block: &Block, avoid: &[GroupId]) -> Result<Outcome> {
        let mut state = self.state.lock();
        set_avoided(&mut state.space, avoid, true);
        let mut outcome = Ok(Outcome::NoRoom);
        if state.capacity().can_spare(block.live_bytes as usize) {
            drop(state);
            outcome = self
                .compact(block.id)
                .and_then(|outcome| self.commit().map(|()| outcome));
            state = self.state.lock();
        }
        set_avoided(&mut state.space, avoid, false);
        outcome
    }
}

/// Writes the verified contents of extents to their files again.
fn make_dirty(pool: &Arc<Pool>, extents: &[Extent], contents: Vec<Bytes>) -> Result<Outcome> {
    let mut state = lock_for_change(pool, Need::Data(live_bytes(extents)))?;
    if !state.capacity().can_spare(live_bytes(extents)) {
        return Ok(Outcome::NoRoom);
    }
    for (extent, bytes) in extents.iter().zip(contents) {
        // Users may have overwritten some of it meanwhile, so only what is still the same goes.
        let range = extent.start..extent.end();
        let found = state.db.extents(extent.ino, range.clone(), usize::MAX)?;
        for part in found.iter().filter_map(|now| now.within(range.clone())) {
            if extent.within(part.start..part.end()).as_ref() == Some(&part) {
                let from = (part.start - extent.start) as usize;
                file::write(
                    &mut state,
                    part.ino,
                    part.start,
                    bytes.slice(from..from + part.len_bytes),
                )?;
            }
        }
    }
    dispatch(pool, &mut state, false);
    Ok(Outcome::Done)
}
