//! Putting a scattered file in order, a block's worth at a time.
//!
//! This is a compaction of the bytes in one range of the file. So every extent that names them
//! follows, in other files and in snapshots too, and nothing is stored twice.

use std::collections::BTreeSet;

use super::compact::rewrite;
use super::mover::Mover;
use crate::coding::Compression;
use crate::error::{Error, Result};
use crate::ids::{BlockId, Ino};
use crate::meta::{BlockCondition, BlockWalk, Extent, Limit, Version};
use crate::pool::Pool;
use crate::pool::block::Outcome;
use crate::pool::commit::lock_for_change;
use crate::pool::file::{Origin, read_extents, treatment_of};
use crate::pool::space::{Need, has_too_many_copies};
use crate::pool::state::State;

/// A block's worth of a file is badly scattered if it lies in this many blocks. In order it lies in two
/// at most.
const SCATTERED_BLOCKS: usize = 4;
const MAX_EXTENTS: Limit = Limit::new(4096);

/// A shared block with more extents than so many pages of them stays where it is.
const MAX_PAGES: usize = 8;
const PAGE_EXTENTS: Limit = Limit::new(256);

/// The next block's worth of a file from an offset on, passing over a hole, and the whole extents
/// that it is cut from. Both are empty at the file's end.
fn next_part(state: &State, ino: Ino, offset: u64) -> Result<[Vec<Extent>; 2]> {
    let rows = state.db.at(Version::Live);
    let size_bytes = rows.inode(ino)?.map_or(0, |inode| inode.size_bytes);
    let first = state.db.extents(ino, offset..size_bytes, Limit::ONE)?.pop();
    let start = first.map_or(size_bytes, |first| first.start.max(offset));
    let range = start..size_bytes.min(start + state.settings.block_bytes as u64);
    let extents = rows.extents(ino, range.clone(), MAX_EXTENTS)?.extents;
    let part = extents.iter().filter_map(|it| it.within(range.clone()));
    Ok([part.collect(), extents])
}

/// Whether a part is scattered, and may be moved. A file may be a copy of itself in places, and
/// moving two extents that name the same byte would store that twice.
fn is_worth_moving(state: &State, part: &[Extent]) -> Result<bool> {
    let mut stored: Vec<&Extent> = part
        .iter()
        .filter(|it| it.block() != Extent::INLINE)
        .collect();
    let blocks: BTreeSet<BlockId> = stored.iter().map(|it| it.block()).collect();
    stored.sort_by_key(|it| it.address());
    let are_apart = stored
        .windows(2)
        .all(|pair| pair[0].end_address() <= pair[1].address());
    let mut is_worth_it = blocks.len() >= SCATTERED_BLOCKS && are_apart;
    for id in blocks {
        is_worth_it = is_worth_it && {
            let block = state.db.named_block(id)?;
            block.condition != BlockCondition::Lost
                && !has_too_many_copies(&block)
                && (block.overlap_bytes == 0 || state.capacity().admits(Need::Little))
        };
    }
    Ok(is_worth_it)
}

/// Whether moving some extents would cut up a longer one of another file, which has the same bytes
/// and may be in order. That would scatter the other file, and multiply its rows.
fn would_cut_others(pool: &Pool, extents: &[Extent]) -> Result<bool> {
    let mut blocks: BTreeSet<BlockId> = extents.iter().map(Extent::block).collect();
    blocks.remove(&Extent::INLINE);
    for id in blocks {
        let block = pool.view(|state| state.db.block(id))?;
        if block.is_none_or(|block| block.overlap_bytes == 0) {
            continue;
        }
        let span = |extent: &Extent| extent.address()..extent.end_address();
        let own: Vec<_> = extents
            .iter()
            .filter(|it| it.block() == id)
            .map(span)
            .collect();
        let is_cut = |other: &Extent| {
            let other = span(other);
            let mut touched = own
                .iter()
                .filter(|it| it.start < other.end && other.start < it.end);
            touched.any(|it| other.start < it.start || it.end < other.end)
        };
        let mut walk = BlockWalk::new(id);
        for page in 0.. {
            if walk.is_done() {
                break;
            }
            if page == MAX_PAGES
                || pool
                    .view(|state| walk.next_page(&state.db, PAGE_EXTENTS))?
                    .iter()
                    .any(is_cut)
            {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

fn move_part(pool: &Pool, part: Vec<Extent>) -> Result<Outcome> {
    let (block_bytes, tightest) = pool.view(|it| (it.settings.block_bytes, it.settings.tightest));
    // The old blocks go only once they are empty, so this may use no room that a writer couldn't.
    if !pool.view(|state| state.capacity().admits(Need::Data(2 * block_bytes))) {
        return Ok(Outcome::NoRoom);
    }
    // The bytes may have been written under a tighter compression than the pool has now.
    let is_packed = part
        .iter()
        .flat_map(Extent::frames)
        .any(|frame| !frame.is_raw());
    let style = pool
        .view(|it| treatment_of(&it.db, &it.datasets, part[0].ino))?
        .style;
    let compression: Option<Compression> =
        (is_packed && style.compression.is_none()).then_some(tightest);
    match read_extents(pool, &part) {
        Ok(Some(bytes)) => rewrite(
            pool,
            part.into_iter().zip(bytes).collect(),
            Origin::Scattered,
            style,
            compression,
        ),
        Ok(None) | Err(Error::BeyondRepair(_)) => Ok(Outcome::Failed),
        Err(error) => Err(error),
    }
}

impl Mover<'_> {
    /// Looks at one more part of a file that was written out of order, and rewrites that if it is
    /// badly scattered. A part that can't be read is passed over. `None` if no file is due.
    pub fn order_step(&self) -> Result<Option<Outcome>> {
        let (pool, now) = (self.pool, self.pool.elapsed());
        let Some((ino, offset)) = pool.view(|state| state.scattered.due(now)) else {
            return Ok(None);
        };
        let ([part, whole], is_worth_it) =
            pool.view(|state| -> Result<([Vec<Extent>; 2], bool)> {
                let found = next_part(state, ino, offset)?;
                is_worth_moving(state, &found[0]).map(|is_worth_it| (found, is_worth_it))
            })?;
        let is_worth_it = is_worth_it && !would_cut_others(pool, &whole)?;
        let next = part.last().map(Extent::end);
        let moved = is_worth_it.then(|| move_part(pool, part)).transpose()?;
        if moved == Some(Outcome::NoRoom) {
            return Ok(moved);
        }
        let state: &mut State = &mut *lock_for_change(pool, Need::Nothing)?;
        let has_rewritten = moved == Some(Outcome::Done);
        state
            .scattered
            .note_step(&mut state.db, ino, now, next, has_rewritten)?;
        Ok(Some(Outcome::Done))
    }
}
