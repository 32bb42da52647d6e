//! Changing a file's bytes, and finding its holes. Sizes and times are the caller's affair.
//!
//! A byte of a file is either dirty or in one extent, never both.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use crate::error::Result;
use crate::ids::{BlockId, Ino};
use crate::meta::{Content, Extent, Life, Version};
use crate::pool::payload::Piece;
use crate::pool::space::NameChange;
use crate::pool::state::State;

/// How many extents are in memory at once.
const PAGE_EXTENTS: usize = 256;

/// Makes bytes part of a file, as dirty data. Returns how many of them were holes before.
/// The caller must have found that there is room for them.
pub(super) fn write(state: &mut State, ino: Ino, offset: u64, data: Bytes) -> Result<u64> {
    let len_bytes = data.len() as u64;
    let replaced_bytes = punch(state, ino, offset..offset + len_bytes)?;
    if len_bytes > 0 {
        state.dirty.insert(ino, offset, data);
    }
    Ok(len_bytes - replaced_bytes)
}

/// Makes a range a hole. Returns how many bytes of data it held. What a snapshot has of
/// those stays, as old extents.
pub(super) fn punch(state: &mut State, ino: Ino, range: Range<u64>) -> Result<u64> {
    if range.is_empty() {
        return Ok(0);
    }
    let mut removed_bytes = state.dirty.cut(ino, range.clone()) as u64;
    let newest = state.db.newest_snapshot();
    loop {
        let extents = state.db.extents(ino, range.clone(), PAGE_EXTENTS)?;
        let mut changes: BTreeMap<(BlockId, NameChange), u64> = BTreeMap::new();
        for extent in &extents {
            state.db.delete_extent(extent)?;
            for kept in [0..range.start, range.end..u64::MAX] {
                (extent.within(kept)).map_or(Ok(()), |kept| state.db.add_extent(&kept))?;
            }
            let Some(mut removed) = extent.within(range.clone()) else {
                continue;
            };
            let mut change = NameChange::Dropped;
            if extent.life.is_seen_by(newest) {
                (removed.life.died, change) = (Some(newest), NameChange::Held);
                state.db.add_extent(&removed)?;
            }
            removed_bytes += removed.len_bytes as u64;
            *changes.entry((extent.block(), change)).or_default() += removed.len_bytes as u64;
        }
        note_changes(state, changes)?;
        if extents.len() < PAGE_EXTENTS {
            return Ok(removed_bytes);
        }
    }
}

/// Tells blocks what has become of so many bytes of their extents. It must be told of all
/// that has changed since the last call.
pub fn note_changes(
    state: &mut State,
    changes: impl IntoIterator<Item = ((BlockId, NameChange), u64)>,
) -> Result<()> {
    let now = state.last_use;
    let mut in_blocks = (changes.into_iter()).filter(|((block, _), _)| *block != Extent::INLINE);
    in_blocks.try_for_each(|((block, change), len_bytes)| {
        state.blocks().note_change(block, change, len_bytes, now)
    })?;
    state.blocks().count_shared(true)
}

/// The first offset from `offset` on that holds data.
pub(super) fn next_data(
    state: &State,
    version: Version,
    ino: Ino,
    offset: u64,
) -> Result<Option<u64>> {
    let first = state
        .db
        .at(version)
        .extents(ino, offset..u64::MAX, 1)?
        .pop();
    let stored = first.map(|extent| extent.start.max(offset));
    let dirty = (state.dirty.next_data(ino, offset)).filter(|_| version == Version::Live);
    Ok(stored.into_iter().chain(dirty).min())
}

/// The first offset in `range` that holds no data, or else its end.
pub(super) fn next_hole(
    state: &State,
    version: Version,
    ino: Ino,
    range: Range<u64>,
) -> Result<u64> {
    let mut offset = range.start;
    while offset < range.end {
        let here = offset..offset + 1;
        let dirty = state.dirty.overlapping(ino, here.clone()).next();
        offset = match dirty.filter(|_| version == Version::Live) {
            Some(piece) => piece.end(),
            None => match state.db.at(version).extents(ino, here, 1)?.pop() {
                Some(extent) => extent.end(),
                None => return Ok(offset),
            },
        };
    }
    Ok(range.end)
}

/// The life of an extent that is made now.
pub(super) fn new_life(state: &State) -> Life {
    Life {
        born: state.db.newest_snapshot(),
        died: None,
    }
}

/// Moves the dirty data that isn't being written into the metadata, so that one log record
/// makes it durable and no block is padded for it.
pub fn inline_dirty_data(state: &mut State) -> Result<()> {
    for run in state.dirty.take_waiting().chunk_by(Piece::adjoins) {
        let parts: Vec<&[u8]> = run.iter().map(|piece| &piece.data[..]).collect();
        let bytes = parts.concat();
        // No extent may be longer than a block.
        let mut start = run[0].start;
        for part in bytes.chunks(state.settings.block_bytes) {
            let life = new_life(state);
            state.db.add_extent(&Extent {
                ino: run[0].ino,
                start,
                len_bytes: part.len(),
                content: Content::Inline(part.to_vec()),
                life,
            })?;
            start += part.len() as u64;
        }
    }
    Ok(())
}
