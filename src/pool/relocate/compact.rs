//! Compaction: copying the bytes that extents still name into new blocks, each byte once.
//! The extents follow only when their new block is written, so a failure loses nothing.

use std::sync::Arc;

use bytes::Bytes;

use super::repoint::Repointer;
use crate::error::{Error, Result};
use crate::ids::{BlockId, GroupId};
use crate::meta::{Block, BlockCondition, Extent, distinct_parts, total_len_bytes};
use crate::pool::Pool;
use crate::pool::block::{Outcome, load_payload};
use crate::pool::buffer::copy_to_bytes;
use crate::pool::commit::lock_for_change;
use crate::pool::file::{Origin, write_blocks};
use crate::pool::payload::{Piece, unpack};
use crate::pool::space::{Need, set_avoided};
use crate::pool::state::State;
use crate::pool::stripe::{BlockLocation, Salvage};

/// How many inline extents one compaction takes.
const MAX_INLINE_EXTENTS: usize = 1 << 16;
/// One compaction writes at most so many full blocks, and reads at most so many.
const MAX_WRITTEN_BLOCKS: usize = 4;
const MAX_READ_BLOCKS: usize = 16;

/// Verified bytes, each with an extent that names them.
type Contents = Vec<(Extent, Bytes)>;

/// A block, and parts of its extents that name each of its live bytes once.
struct Source {
    location: BlockLocation,
    parts: Vec<Extent>,
}

impl Source {
    /// `None` if the block is gone.
    fn find(state: &State, id: BlockId) -> Result<Option<Source>> {
        let parts = distinct_parts(&state.db.extents_of(id, usize::MAX)?);
        Ok(state
            .locate_id(id)?
            .map(|location| Source { location, parts }))
    }

    /// Moving a shared block may split each of any number of rows.
    fn fits(&self, state: &State, besides_bytes: usize) -> bool {
        let capacity = state.capacity();
        capacity.can_spare(besides_bytes + self.live_bytes())
            && (self.location.block.overlap_bytes == 0 || capacity.admits(Need::Little))
    }

    fn live_bytes(&self) -> usize {
        total_len_bytes(&self.parts) as usize
    }

    /// `None` if it can't be read whole.
    fn read(self, pool: &Pool) -> Result<Option<Contents>> {
        let Some(payload) = load_payload(pool, &self.location)?.map(|payload| payload.freeze())
        else {
            return Ok(None);
        };
        let read = |part: Extent| {
            let range = Some(part.stored_range()).filter(|range| range.end <= payload.len())?;
            // A copy, so that a few live bytes don't keep the whole block in memory.
            let bytes = copy_to_bytes(&unpack(&part, payload.slice(range))?);
            Some((part, bytes))
        };
        Ok(self.parts.into_iter().map(read).collect())
    }
}

impl Pool {
    /// Compacts a block, and with it as many of `others` as suit. [`Extent::INLINE`] stands
    /// for the inline extents.
    pub fn compact(self: &Arc<Self>, id: BlockId, others: &[Block]) -> Result<Outcome> {
        if id == Extent::INLINE {
            return compact_inline(self);
        }
        let Some(first) = self.view(|state| Source::find(state, id))? else {
            return Ok(Outcome::Done);
        };
        if !first.fits(&self.state.lock(), 0) {
            return Ok(Outcome::NoRoom);
        }
        let (first_bytes, block_bytes) =
            (first.live_bytes(), self.state.lock().settings.block_bytes);
        let (mut live_bytes, mut read_bytes) = (first_bytes, 0);
        let Some(mut contents) = first.read(self)? else {
            return Ok(Outcome::Failed);
        };
        for other in others.iter().filter(|other| other.id != id) {
            let state = self.state.lock();
            let is_readable = |it: &Source| it.location.block.condition != BlockCondition::Lost;
            let Some(source) = Source::find(&state, other.id)?.filter(is_readable) else {
                continue;
            };
            read_bytes += other.payload_bytes;
            if live_bytes + source.live_bytes() > MAX_WRITTEN_BLOCKS * block_bytes
                || read_bytes >= MAX_READ_BLOCKS * block_bytes
                || !source.fits(&state, live_bytes)
            {
                break;
            }
            drop(state);
            live_bytes += source.live_bytes();
            contents.extend(source.read(self)?.into_iter().flatten());
        }
        // What wouldn't fill a block waits for the next compaction, which may have more.
        let whole_bytes = live_bytes - live_bytes % block_bytes;
        if whole_bytes >= first_bytes {
            contents = head(contents, whole_bytes);
        }
        rewrite(self, contents, Origin::Blocks)
    }

    /// Compacts a block that is beyond repair. The frames that can still be read get a new
    /// block, and so their full protection. The others stay.
    pub fn rescue_frames(self: &Arc<Self>, id: BlockId) -> Result<Outcome> {
        let Some(Source { location, parts }) = self.view(|state| Source::find(state, id))? else {
            return Ok(Outcome::Done);
        };
        let mut salvage = Salvage::new(&location);
        let read = |part: Extent| {
            let bytes = unpack(&part, salvage.frames(&part)?.into())?;
            Some((part, bytes))
        };
        let contents: Contents = parts.into_iter().filter_map(read).collect();
        // The stripe's room can't come back while it is pinned.
        drop(salvage);
        drop(location);
        rewrite(self, contents, Origin::Blocks)
    }

    /// Compacts a block, which cuts it up to fit the gaps of any groups but those to `avoid`.
    pub fn scatter(self: &Arc<Self>, block: &Block, avoid: &[GroupId]) -> Result<Outcome> {
        set_avoided(&mut self.state.lock().space, avoid, true);
        let outcome = self.compact(block.id, &[]);
        set_avoided(&mut self.state.lock().space, avoid, false);
        outcome
    }
}

fn head(contents: Contents, mut room_bytes: usize) -> Contents {
    let cut = |(part, bytes): (Extent, Bytes)| {
        let part = part.within(part.start..part.start + room_bytes as u64)?;
        room_bytes -= part.len_bytes;
        let bytes = bytes.slice(..part.len_bytes);
        Some((part, bytes))
    };
    contents.into_iter().map_while(cut).collect()
}

fn compact_inline(pool: &Arc<Pool>) -> Result<Outcome> {
    let extents = pool.view(|state| state.db.extents_of(Extent::INLINE, MAX_INLINE_EXTENTS))?;
    let read = |extent: Extent| unpack(&extent, Bytes::new()).map(|bytes| (extent, bytes));
    rewrite(
        pool,
        extents.into_iter().filter_map(read).collect(),
        Origin::Inline,
    )
}

fn rewrite(pool: &Arc<Pool>, mut contents: Contents, origin: Origin) -> Result<Outcome> {
    if contents.is_empty() {
        return Ok(Outcome::Done);
    }
    // Neighbours in a file become one extent again.
    contents.sort_by_key(|(part, _)| (part.ino, part.life.died, part.start));
    let piece = |(part, bytes): &(Extent, Bytes)| Piece::new(part.ino, part.start, bytes.clone());
    let pieces: Vec<Piece> = contents.iter().map(piece).collect();
    let live_bytes: usize = contents.iter().map(|(part, _)| part.len_bytes).sum();
    let mut repointer = Repointer::new(contents.into_iter().map(|(part, _)| part));

    let state = lock_for_change(pool, Need::Nothing)?;
    if !state.capacity().can_spare(live_bytes) {
        return Ok(Outcome::NoRoom);
    }
    let compression = state.capacity().compression_after(live_bytes);
    drop(state);
    let record = |state: &mut State, written: &[Extent]| repointer.repoint(state, written);
    match write_blocks(pool, pieces, origin, compression, None, record) {
        Ok(()) => Ok(Outcome::Done),
        Err(Error::Full) => Ok(Outcome::NoRoom),
        Err(error) => Err(error),
    }
}
