//! Moving data that is already stored: re-encoding a block, and compacting one.
//! Both write only what has passed its checksum, and write it elsewhere first. The old
//! place is freed by the commit that names the new one.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::MutexGuard;

use super::allocate::Target;
use super::blocks::Site;
use super::fetch::Fetch;
use super::memory::{Buffer, copy_to_bytes};
use super::read::{stored_range, unpack};
use super::salvage::Salvage;
use super::write::write_columns;
use super::{Need, Pool};
use crate::error::{Error, Result};
use crate::ids::{BlockId, GroupId};
use crate::meta::{Chore, Extent};

/// How many inline extents one compaction takes.
const MAX_INLINE_EXTENTS: usize = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// Also if the block turned out to be gone.
    Done,
    /// There is no place for it now. A commit may free one.
    NoRoom,
    /// It can't be read whole, or a drive failed.
    Failed,
}

fn live_bytes(extents: &[Extent]) -> usize {
    extents.iter().map(|extent| extent.len_bytes).sum()
}

impl Pool {
    /// A block's place and its payload, verified. `None` if the block is gone.
    fn load_block(&self, id: BlockId) -> Result<Option<(Arc<Site>, Option<Buffer>)>> {
        let Some(site) = self.view(|state| state.site_of(id))? else {
            return Ok(None);
        };
        let site = Arc::new(site);
        let mut fetch = Fetch::new(&site, false);
        let payload = fetch.symbols_or_salvage(&site.data_symbols());
        self.note_faults(&site, &fetch.faults);
        let payload = match payload {
            Err(Error::BeyondRepair(_)) => None,
            payload => Some(payload?),
        };
        if payload.is_none() && site.block.chore != Chore::Lost {
            // Marks it as lost, so that upkeep leaves it alone.
            self.check_block(id, true)?;
        }
        Ok(Some((site, payload)))
    }

    /// Runs `work` while no new block may go to a group. `None` if the group is
    /// gone or busy.
    pub fn with_group_closed<T>(&self, id: GroupId, work: impl FnOnce() -> T) -> Option<T> {
        let mut state = self.state.lock();
        let group = state
            .space
            .get(id)
            .ok()
            .filter(|group| group.copying == 0)?;
        let columns = group.row.all_columns();
        state.space.edit(id, |group| group.copying = columns);
        let result = MutexGuard::unlocked(&mut state, work);
        state.space.edit(id, |group| group.copying = 0);
        // If it is empty now, the next commit deletes it.
        state.space.edit_row(id, |_| {});
        Some(result)
    }

    /// Codes a block's payload anew, without decompressing it. Its id, and so
    /// every extent that names it, stays as it is.
    pub fn recode(&self, id: BlockId, target: Target) -> Result<Outcome> {
        let mut state = self.state.lock();
        state.check_writable()?;
        let Some(block) = state.block(id)? else {
            return Ok(Outcome::Done);
        };
        let payload_bytes = block.payload_bytes;
        // A buffered block is in Mode-L whatever the policy, which applies as it leaves.
        let target = match target {
            Target::Anywhere(_) if state.is_buffer(block.group) => {
                Target::Anywhere(state.mode_for(payload_bytes, self.elapsed()))
            }
            target => target,
        };
        if let Target::Anywhere(mode) | Target::Whole(mode) = target
            && state.spare_after(0) < state.cost_bytes(mode, payload_bytes) as i64
        {
            return Ok(Outcome::NoRoom);
        }
        let Some(spot) = state.reserve(target, payload_bytes)? else {
            return Ok(Outcome::NoRoom);
        };
        drop(state);

        let written = self.load_block(id).map(|loaded| {
            loaded.map(|(site, payload)| {
                (
                    site,
                    payload.and_then(|payload| write_columns(&spot, payload, payload_bytes, None)),
                )
            })
        });
        let mut state = self.state.lock();
        if let Ok(Some((site, Some(checksums)))) = &written
            && let Some(block) = state.still_in_place(&site.block)?
        {
            state.vacate(&block)?;
            state.install(spot, block, checksums.clone())?;
            return Ok(Outcome::Done);
        }
        state.abandon(spot);
        Ok(if matches!(written?, Some((_, None))) {
            Outcome::Failed
        } else {
            Outcome::Done
        })
    }

    /// Makes a block's live bytes dirty again, which frees it and packs them
    /// with other new data. [`Extent::INLINE`] stands for the inline extents.
    pub fn compact(self: &Arc<Self>, id: BlockId) -> Result<Outcome> {
        let limit = if id == Extent::INLINE {
            MAX_INLINE_EXTENTS
        } else {
            usize::MAX
        };
        let extents = self.view(|state| state.extents_of(id, limit))?;
        if !self.state.lock().can_spare(live_bytes(&extents)) {
            return Ok(Outcome::NoRoom);
        }
        let payload = match self.load_block(id)? {
            Some((_, Some(payload))) => payload.freeze(),
            Some((_, None)) => return Ok(Outcome::Failed),
            None if id == Extent::INLINE => Bytes::new(),
            None => return Ok(Outcome::Done),
        };
        let read = |extent: &Extent| {
            let range = Some(stored_range(extent)).filter(|range| range.end <= payload.len())?;
            // A copy, so that a few live bytes don't keep the whole block in memory.
            Some(copy_to_bytes(&unpack(extent, payload.slice(range))?))
        };
        let Some(contents) = extents.iter().map(read).collect::<Option<Vec<Bytes>>>() else {
            return Ok(Outcome::Failed);
        };
        self.make_dirty(&extents, contents)
    }

    /// As [`Pool::compact`], for a block that is beyond repair: the frames that can still
    /// be read get a new block, and so their full protection. The others stay.
    pub fn rescue_frames(self: &Arc<Self>, id: BlockId) -> Result<Outcome> {
        let (site, extents) =
            self.view(|state| Ok((state.site_of(id)?, state.extents_of(id, usize::MAX)?)))?;
        let (mut parts, mut contents): (Vec<Extent>, Vec<Bytes>) = Default::default();
        if let Some(site) = site {
            let mut salvage = Salvage::new(&site);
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
            false => self.make_dirty(&parts, contents),
        }
    }

    /// Writes the verified contents of extents to their files again.
    fn make_dirty(self: &Arc<Self>, extents: &[Extent], contents: Vec<Bytes>) -> Result<Outcome> {
        let mut state = self.lock_for_change(Need::Data(live_bytes(extents)))?;
        if !state.can_spare(live_bytes(extents)) {
            return Ok(Outcome::NoRoom);
        }
        for (extent, bytes) in extents.iter().zip(contents) {
            // Users may have overwritten parts of it in the meantime.
            let range = extent.start..extent.end();
            let found = state.extents(extent.ino, range.clone(), usize::MAX)?;
            for part in found.iter().filter_map(|now| now.within(range.clone())) {
                if extent.within(part.start..part.end()).as_ref() == Some(&part) {
                    let from = (part.start - extent.start) as usize;
                    state.write(
                        part.ino,
                        part.start,
                        bytes.slice(from..from + part.len_bytes),
                    )?;
                }
            }
        }
        self.dispatch(&mut state, false);
        Ok(Outcome::Done)
    }
}
