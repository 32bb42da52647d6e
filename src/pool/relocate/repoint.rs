//! Pointing extents at the new blocks that their bytes were copied to.
//!
//! The bytes that are moving are laid end to end, and written in that order. As each block is
//! written, the extents that name its bytes are looked up anew, because files may have been
//! changed, copied or left to snapshots meanwhile. None of that names a byte which wasn't
//! named before. Each extent keeps its file, offset and life, so what was shared stays shared,
//! and no snapshot sees a change.
//!
//! A block may have any number of extents, so they move in steps. Both blocks hold the same bytes,
//! so a commit between two steps is sound. An extent that is left behind keeps the old block.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use parking_lot::MutexGuard;

use crate::error::Result;
use crate::ids::{BlockId, Ino};
use crate::meta::{
    BlockCondition, BlockWalk, Coverage, Db, Extent, FrameAddress, Life, Limit, total_len_bytes,
};
use crate::pool::Pool;
use crate::pool::commit::lock_for_change;
use crate::pool::space::Need;
use crate::pool::state::State;

const PAGE_EXTENTS: Limit = Limit::new(64);
/// One step looks at an extent for each so many bytes of the block size.
const BYTES_PER_EXTENT: usize = 512;

/// A range of a file, and where its bytes start among those that are moving.
struct Move {
    ino: Ino,
    life: Life,
    range: Range<u64>,
    at: u64,
}

impl Move {
    fn new(extent: &Extent, range: Range<u64>, at: u64) -> Move {
        Move {
            ino: extent.ino,
            life: extent.life,
            range,
            at,
        }
    }

    fn len_bytes(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// Takes in the next move, if that goes on where this one ends.
    fn join(&mut self, next: &Move) -> bool {
        let joins = (self.ino, self.life) == (next.ino, next.life)
            && self.range.end == next.range.start
            && self.at + self.len_bytes() == next.at;
        if joins {
            self.range.end = next.range.end;
        }
        joins
    }
}

/// Extents laid end to end, each with where it starts.
struct Sequence(Vec<(u64, Extent)>);

impl Sequence {
    fn new(extents: impl IntoIterator<Item = Extent>, mut at: u64) -> Sequence {
        let place = |extent: Extent| {
            at += extent.len_bytes as u64;
            (at - extent.len_bytes as u64, extent)
        };
        Sequence(extents.into_iter().map(place).collect())
    }

    fn within(&self, range: Range<u64>) -> impl Iterator<Item = (u64, Extent)> {
        let is_before = |(at, it): &(u64, Extent)| at + it.len_bytes as u64 <= range.start;
        let first = self.0.partition_point(is_before);
        self.0[first..].iter().map_while(move |(at, extent)| {
            let in_file = |place: u64| extent.start + place.saturating_sub(*at);
            let part = extent.within(in_file(range.start)..in_file(range.end))?;
            Some((range.start.max(*at), part))
        })
    }
}

/// The moving of extents to one new block.
struct Transfer {
    block: BlockId,
    /// The extents that its frames would make.
    targets: Sequence,
    /// Where the bytes that it holds came from, and their places among those that are moving.
    copied: BTreeMap<FrameAddress, Range<u64>>,
    /// The blocks whose extents are yet to be looked at, the next one last.
    walks: Vec<BlockWalk>,
    has_paused: bool,
}

impl Transfer {
    fn walk_every_source(&mut self) {
        let blocks: BTreeSet<BlockId> = self.copied.keys().map(|address| address.block).collect();
        let walks = blocks.into_iter().rev().map(BlockWalk::new);
        self.walks.splice(..0, walks);
    }

    /// Moves the next extents, and those in `moves`, which have been cut out already. Returns the
    /// extents that it adds.
    fn step(&mut self, state: &mut State, mut moves: Vec<Move>) -> Result<Vec<Extent>> {
        let mut budget = (state.settings.block_bytes / BYTES_PER_EXTENT).max(1);
        while budget > 0
            && let Some(walk) = self.walks.last_mut()
        {
            let (source, page) = (walk.block(), walk.next_page(&state.db, PAGE_EXTENTS)?);
            self.walks.pop_if(|walk| walk.is_done());
            budget = budget.saturating_sub(page.len());
            let mut moved_bytes: u64 = 0;
            for extent in page {
                let parts = moves_of(&extent, &self.copied);
                cut_out(&mut state.db, &extent, &parts)?;
                moved_bytes += parts.iter().map(Move::len_bytes).sum::<u64>();
                moves.extend(parts);
            }
            if moved_bytes > 0 {
                state.blocks().note_moved_out(source, moved_bytes)?;
            }
        }
        // The lock is let go between two steps. An extent that is cut or copied then may land
        // behind the walk, so after the first pause every source is walked once more.
        if !self.walks.is_empty() && !std::mem::replace(&mut self.has_paused, true) {
            self.walk_every_source();
        }

        moves.sort_by_key(|it| (it.ino, it.life, it.range.start));
        moves.dedup_by(|next, last| last.join(next));
        let mut added: Vec<Extent> = Vec::new();
        for it in moves {
            let targets = self.targets.within(it.at..it.at + it.len_bytes());
            added.extend(targets.map(|(at, target)| Extent {
                ino: it.ino,
                start: it.range.start + (at - it.at),
                life: it.life,
                ..target
            }));
        }
        added.iter().try_for_each(|it| state.db.add_extent(it))?;
        Ok(added)
    }
}

pub struct Repointer {
    /// Each is inline, or lies in one frame. No two name the same byte.
    sources: Sequence,
    written_bytes: u64,
    unfinished: Vec<Transfer>,
}

impl Repointer {
    pub fn new<'a>(sources: impl IntoIterator<Item = &'a Extent>) -> Repointer {
        Repointer {
            sources: Sequence::new(sources.into_iter().flat_map(Extent::by_frame), 0),
            written_bytes: 0,
            unfinished: Vec::new(),
        }
    }

    /// Moves the first extents to the next block, whose frames make `written`. A block that they
    /// have all left is freed. Returns what they cover of the new one.
    pub fn repoint(
        &mut self,
        state: &mut MutexGuard<'_, State>,
        written: &[Extent],
    ) -> Result<Coverage> {
        let range = self.written_bytes..self.written_bytes + total_len_bytes(written);
        self.written_bytes = range.end;
        let mut moves: Vec<Move> = Vec::new();
        let mut copied: BTreeMap<FrameAddress, Range<u64>> = BTreeMap::new();
        for (at, source) in self.sources.within(range.clone()) {
            match source.address() {
                Some(address) => _ = copied.insert(address, at..at + source.len_bytes as u64),
                None => moves.extend(take_inline(&mut state.db, &source, at)?),
            }
        }
        let mut transfer = Transfer {
            block: written[0].block(),
            targets: Sequence::new(written.to_vec(), range.start),
            copied,
            walks: Vec::new(),
            has_paused: false,
        };
        transfer.walk_every_source();
        let mut added = transfer.step(state, moves)?;
        // A block gets its row with its first extent. Until then, nothing has changed.
        while added.is_empty() && !transfer.walks.is_empty() {
            MutexGuard::bump(state);
            state.db.effort().note_pause();
            added = transfer.step(state, Vec::new())?;
        }
        state.blocks().count_shared(false)?;
        if !transfer.walks.is_empty() {
            self.unfinished.push(transfer);
        }
        Ok(Coverage::of(&added))
    }

    /// Moves the extents that [`Repointer::repoint`] has left.
    pub fn finish(self, pool: &Pool) -> Result<()> {
        for mut transfer in self.unfinished {
            while !transfer.walks.is_empty() {
                let mut state = lock_for_change(pool, Need::Nothing)?;
                // The new block has been freed if all the extents that were moved to it are gone.
                let block = state.db.block(transfer.block)?;
                if block.is_none_or(|block| block.condition == BlockCondition::Lost) {
                    break;
                }
                let moved_bytes = total_len_bytes(&transfer.step(&mut state, Vec::new())?);
                if moved_bytes > 0 {
                    state.blocks().note_moved_in(transfer.block, moved_bytes)?;
                }
                if transfer.walks.is_empty() {
                    state.blocks().count_shared(false)?;
                }
                MutexGuard::unlock_fair(state);
            }
        }
        Ok(())
    }
}

/// The parts of an extent that have been copied, in their order.
fn moves_of(extent: &Extent, copied: &BTreeMap<FrameAddress, Range<u64>>) -> Vec<Move> {
    let mut moves: Vec<Move> = Vec::new();
    for part in extent.by_frame() {
        let Some(first) = part.address() else {
            continue;
        };
        let end = first.offset + part.len_bytes;
        let at_offset = |offset: usize| FrameAddress { offset, ..first };
        let before = copied.range(at_offset(0)..first).next_back();
        let inside = copied.range(first..at_offset(end));
        for (address, copy) in before.into_iter().chain(inside) {
            let from = address.offset.max(first.offset);
            let to = end.min(address.offset + (copy.end - copy.start) as usize);
            let in_file = |offset: usize| part.start + (offset - first.offset) as u64;
            if from < to {
                let at = copy.start + (from - address.offset) as u64;
                moves.push(Move::new(extent, in_file(from)..in_file(to), at));
            }
        }
    }
    moves.dedup_by(|next, last| last.join(next));
    moves
}

/// An inline extent that has changed meanwhile stays as it is.
fn take_inline(db: &mut Db, source: &Extent, at: u64) -> Result<Option<Move>> {
    let range = source.start..source.end();
    let is_same = |now: &Extent| now.within(range.clone()).as_ref() == Some(source);
    let Some(now) = db.extent_in_place_of(source)?.filter(is_same) else {
        return Ok(None);
    };
    let taken = Move::new(source, range, at);
    cut_out(db, &now, std::slice::from_ref(&taken)).map(|()| Some(taken))
}

/// Leaves of an extent only what lies between some of its parts.
fn cut_out(db: &mut Db, extent: &Extent, parts: &[Move]) -> Result<()> {
    if parts.is_empty() {
        return Ok(());
    }
    db.delete_extent(extent)?;
    let starts = std::iter::once(0).chain(parts.iter().map(|part| part.range.end));
    let ends = parts.iter().map(|part| part.range.start).chain([u64::MAX]);
    let gaps = starts.zip(ends);
    let mut left = gaps.filter_map(|(start, end)| extent.within(start..end));
    left.try_for_each(|part| db.add_extent(&part))
}
