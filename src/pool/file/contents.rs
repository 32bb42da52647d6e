//! Changing a file's bytes, and finding its holes. Sizes and times are the caller's affair.
//!
//! A byte of a file is either dirty or in one extent, never both.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use crate::error::Result;
use crate::ids::{BlockId, Ino};
use crate::meta::{Content, Counter, Extent};
use crate::pool::payload::Piece;
use crate::pool::state::State;

/// How many extents are in memory at once.
const PAGE_EXTENTS: usize = 256;

/// Makes bytes part of a file, as dirty data. Returns how many of them were holes before.
/// The caller must have found that there is room for them.
pub fn write(state: &mut State, ino: Ino, offset: u64, data: Bytes) -> Result<u64> {
    let len_bytes = data.len() as u64;
    let replaced_bytes = punch(state, ino, offset..offset + len_bytes)?;
    if len_bytes > 0 {
        state.dirty.insert(ino, offset, data);
    }
    Ok(len_bytes - replaced_bytes)
}

/// Makes a range a hole. Returns how many bytes of data it held.
pub(super) fn punch(state: &mut State, ino: Ino, range: Range<u64>) -> Result<u64> {
    if range.is_empty() {
        return Ok(0);
    }
    let mut removed_bytes = state.dirty.cut(ino, range.clone()) as u64;
    let now = state.last_use;
    loop {
        let extents = state.db.extents(ino, range.clone(), PAGE_EXTENTS)?;
        let mut dead_bytes: BTreeMap<BlockId, u64> = BTreeMap::new();
        for extent in &extents {
            state.db.delete_extent(extent)?;
            for kept in [0..range.start, range.end..u64::MAX] {
                extent
                    .within(kept)
                    .map_or(Ok(()), |kept| state.db.put(&kept))?;
            }
            *dead_bytes.entry(extent.block()).or_default() +=
                extent.end().min(range.end) - extent.start.max(range.start);
        }
        for (block, dead_bytes) in dead_bytes {
            removed_bytes += dead_bytes;
            match block {
                Extent::INLINE => _ = state.db.add(Counter::InlineBytes, -(dead_bytes as i64)),
                _ => state.blocks().drop_live(block, dead_bytes, now)?,
            }
        }
        if extents.len() < PAGE_EXTENTS {
            return Ok(removed_bytes);
        }
    }
}

/// The first offset from `offset` on that holds data.
pub(super) fn next_data(state: &State, ino: Ino, offset: u64) -> Result<Option<u64>> {
    let first = state.db.extents(ino, offset..u64::MAX, 1)?.pop();
    let stored = first.map(|extent| extent.start.max(offset));
    Ok(stored
        .into_iter()
        .chain(state.dirty.next_data(ino, offset))
        .min())
}

/// The first offset in `range` that holds no data, or else its end.
pub(super) fn next_hole(state: &State, ino: Ino, range: Range<u64>) -> Result<u64> {
    let mut offset = range.start;
    while offset < range.end {
        let here = offset..offset + 1;
        let dirty_end = state
            .dirty
            .overlapping(ino, here.clone())
            .next()
            .map(Piece::end);
        offset = match dirty_end {
            Some(end) => end,
            None => match state.db.extents(ino, here, 1)?.pop() {
                Some(extent) => extent.end(),
                None => return Ok(offset),
            },
        };
    }
    Ok(range.end)
}

/// Moves the dirty data that isn't being written into the metadata, so that one log record
/// makes it durable and no block is padded for it.
pub fn inline_dirty_data(state: &mut State) -> Result<()> {
    for run in state.dirty.take_waiting().chunk_by(Piece::adjoins) {
        let parts: Vec<&[u8]> = run.iter().map(|piece| &piece.data[..]).collect();
        let bytes = parts.concat();
        state.db.add(Counter::InlineBytes, bytes.len() as i64);
        // No extent may be longer than a block.
        let mut start = run[0].start;
        for part in bytes.chunks(state.settings.block_bytes) {
            state.db.put(&Extent {
                ino: run[0].ino,
                start,
                len_bytes: part.len(),
                content: Content::Inline(part.to_vec()),
            })?;
            start += part.len() as u64;
        }
    }
    Ok(())
}
