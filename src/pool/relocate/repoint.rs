//! Pointing extents at the new blocks that their bytes were copied to.
//!
//! The bytes that are moving are laid end to end, and written in that order. As each block is
//! written, the extents that name its bytes are looked up anew, because files may have been
//! changed, copied or left to snapshots meanwhile. None of that names a byte which wasn't
//! named before. Each extent keeps its file, offset and life, so what was shared stays shared,
//! and no snapshot sees a change.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::error::Result;
use crate::ids::{BlockId, Ino};
use crate::meta::{Coverage, Db, Extent, FrameAddress, Life, total_len_bytes};
use crate::pool::state::State;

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
        let joins = (
            self.ino,
            self.life,
            self.range.end,
            self.at + self.len_bytes(),
        ) == (next.ino, next.life, next.range.start, next.at);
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
        let first =
            (self.0).partition_point(|(at, extent)| at + extent.len_bytes as u64 <= range.start);
        self.0[first..].iter().map_while(move |(at, extent)| {
            let in_file = |place: u64| extent.start + place.saturating_sub(*at);
            let part = extent.within(in_file(range.start)..in_file(range.end))?;
            Some((range.start.max(*at), part))
        })
    }
}

pub struct Repointer {
    /// Each is inline, or lies in one frame. No two name the same byte.
    sources: Sequence,
    written_bytes: u64,
}

impl Repointer {
    pub fn new(sources: impl IntoIterator<Item = Extent>) -> Repointer {
        Repointer {
            sources: Sequence::new(sources, 0),
            written_bytes: 0,
        }
    }

    /// Moves the extents to the next block, whose frames make `written`. A block that they
    /// have all left is freed. Returns what they cover of the new one.
    pub fn repoint(&mut self, state: &mut State, written: &[Extent]) -> Result<Coverage> {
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
        let blocks: BTreeSet<BlockId> = copied.keys().map(|address| address.block).collect();
        for block in blocks {
            for extent in state.db.extents_of(block, usize::MAX)? {
                let parts = moves_of(&extent, &copied);
                cut_out(&mut state.db, &extent, &parts)?;
                moves.extend(parts);
            }
            state.blocks().count_extents(block)?;
        }

        moves.sort_by_key(|it| (it.ino, it.life, it.range.start));
        moves.dedup_by(|next, last| last.join(next));
        let (targets, mut added) = (
            Sequence::new(written.to_vec(), range.start),
            Vec::<Extent>::new(),
        );
        for it in moves {
            added.extend(
                targets
                    .within(it.at..it.at + it.len_bytes())
                    .map(|(at, target)| Extent {
                        ino: it.ino,
                        start: it.range.start + (at - it.at),
                        life: it.life,
                        ..target
                    }),
            );
        }
        added
            .iter()
            .try_for_each(|extent| state.db.add_extent(extent))?;
        Ok(Coverage::of(&added))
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
        let in_frame = FrameAddress { offset: 0, ..first }..FrameAddress {
            offset: end,
            ..first
        };
        for (address, copy) in copied.range(in_frame) {
            let from = address.offset.max(first.offset);
            let to = end.min(address.offset + (copy.end - copy.start) as usize);
            let in_file = |offset: usize| part.start + (offset - first.offset) as u64;
            if from < to {
                let at = copy.start + (from - address.offset) as u64;
                moves.push(Move::new(extent, in_file(from)..in_file(to), at));
            }
        }
    }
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
    let starts = [0]
        .into_iter()
        .chain(parts.iter().map(|part| part.range.end));
    let ends = parts.iter().map(|part| part.range.start).chain([u64::MAX]);
    let mut left = starts
        .zip(ends)
        .filter_map(|(start, end)| extent.within(start..end));
    left.try_for_each(|part| db.add_extent(&part))
}
