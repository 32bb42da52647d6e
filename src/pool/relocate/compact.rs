//! Compaction: copying the bytes that extents still name into new blocks, each byte once.
//! The extents follow only when their new block is written, so a failure loses nothing.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::mover::Mover;
use super::repoint::Repointer;
use crate::coding::Compression;
use crate::error::{Error, Result};
use crate::ids::BlockId;
use crate::layout::policy::Policy;
use crate::meta::{Block, BlockCondition, BlockWalk, Extent, Limit, Style, Union, total_len_bytes};
use crate::pool::Pool;
use crate::pool::block::{Outcome, load_payload, salvage_frames};
use crate::pool::buffer::copy_to_bytes;
use crate::pool::commit::lock_for_change;
use crate::pool::file::{Origin, trial_payloads, write_blocks};
use crate::pool::payload::{Piece, total_bytes, unpack};
use crate::pool::space::{Need, has_too_many_copies};
use crate::pool::state::State;
use crate::pool::stripe::{BlockLocation, Salvage};

/// How many inline extents one compaction takes.
const MAX_INLINE_EXTENTS: usize = 1 << 14;
/// How many separate runs of live bytes it takes from blocks.
const MAX_RUNS: usize = 1 << 16;
/// One compaction writes at most so many full blocks, and reads at most so many.
const MAX_WRITTEN_BLOCKS: usize = 4;
const MAX_READ_BLOCKS: usize = 16;
const PAGE_EXTENTS: Limit = Limit::new(32);

/// Verified bytes, each with an extent that names them.
type Contents = Vec<(Extent, Bytes)>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    /// The block must leave its place, whatever room that takes.
    Move,
    /// It stays unless compacting gives room back.
    GainRoom,
}

/// A block, and runs that name each of its live bytes once.
struct Source {
    location: BlockLocation,
    /// Each is the first of some extents that overlap, made long enough to cover them all. Since
    /// a run moves in one piece, no copy of it needs more rows afterwards than it had.
    runs: Vec<Extent>,
    /// `runs` covers all of the block's live bytes. False if it was cut short at [`MAX_RUNS`].
    is_whole: bool,
}

impl Source {
    /// `None` if the block is gone.
    fn find(pool: &Pool, id: BlockId) -> Result<Option<Source>> {
        let (mut walk, mut union) = (BlockWalk::new(id), Union::default());
        let mut runs: Vec<Extent> = Vec::new();
        while !walk.is_done() && runs.len() < MAX_RUNS {
            for extent in pool.view(|state| walk.next_longest(&state.db, PAGE_EXTENTS, |_| true))? {
                let seen_bytes = union.add(&extent) as u64;
                let rest = extent.within(extent.start + seen_bytes..u64::MAX);
                match (runs.last_mut(), rest) {
                    (Some(run), Some(rest)) if seen_bytes > 0 => run.append(&rest),
                    (_, rest) => runs.extend(rest),
                }
            }
        }
        let location = pool.view(|state| state.locate_id(id))?;
        Ok(location.map(|location| Source {
            location,
            runs,
            is_whole: walk.is_done(),
        }))
    }

    /// Whether there is room to move it, besides so many other bytes. A shared block also needs
    /// room in the log, since moving it may split any number of extents.
    fn fits(&self, state: &State, besides_bytes: usize) -> bool {
        let capacity = state.capacity();
        capacity.can_spare(besides_bytes + self.live_bytes())
            && (self.location.block.overlap_bytes == 0 || capacity.admits(Need::Little))
    }

    fn live_bytes(&self) -> usize {
        total_len_bytes(&self.runs) as usize
    }

    /// `None` if it can't be read whole.
    fn read(self, pool: &Pool) -> Result<Option<Contents>> {
        let Some(payload) = load_payload(pool, &self.location)? else {
            return Ok(None);
        };
        let payload = payload.freeze();
        let read = |run: Extent| {
            let range = Some(run.stored_range()).filter(|range| range.end <= payload.len())?;
            // A copy, so that a few live bytes don't keep the whole block in memory.
            let bytes = copy_to_bytes(&unpack(&run, payload.slice(range), &pool.keys)?);
            Some((run, bytes))
        };
        Ok(self.runs.into_iter().map(read).collect())
    }
}

impl Mover<'_> {
    /// Compacts a block, and with it as many of `others` as suit. [`Extent::INLINE`] stands
    /// for the inline extents.
    pub fn compact(&self, id: BlockId, others: &[Block]) -> Result<Outcome> {
        if id == Extent::INLINE {
            return compact_inline(self.pool);
        }
        compact_for(self.pool, Purpose::Move, id, others)
    }

    /// Like [`Mover::compact`], but only if that gives room back. Otherwise it writes off the
    /// blocks' dead bytes, so that they aren't tried again, and fails if there are none.
    pub fn compact_for_room(&self, id: BlockId, others: &[Block]) -> Result<Outcome> {
        match self.pool.view(|state| state.db.block(id))? {
            Some(block) if has_too_many_copies(&block) => write_off(self.pool, &[block]),
            _ => self.with_room(|| compact_for(self.pool, Purpose::GainRoom, id, others)),
        }
    }

    /// Compacts a block that is beyond repair. The frames that can still be read get a new
    /// block, and so their full protection. The others stay.
    pub fn rescue_frames(&self, id: BlockId) -> Result<Outcome> {
        let Some(Source { location, runs, .. }) = Source::find(self.pool, id)? else {
            return Ok(Outcome::Done);
        };
        let style = location.block.style;
        let mut salvage = Salvage::new(&location);
        let read = |part: Extent| {
            let bytes = unpack(
                &part,
                salvage_frames(&mut salvage, &part, &self.pool.keys)?.into(),
                &self.pool.keys,
            )?;
            Some((part, copy_to_bytes(&bytes)))
        };
        let parts = runs.iter().flat_map(Extent::by_frame);
        let contents: Contents = parts.filter_map(read).collect();
        // The stripe's room can't come back while it is pinned.
        drop(salvage);
        drop(location);
        rewrite(self.pool, contents, Origin::Blocks, style, None)
    }

    /// Gives each of a block's bytes the style of its file, and `otherwise` if only snapshots have
    /// that. A byte that several files share follows one of them.
    pub(super) fn restyle(&self, id: BlockId, otherwise: Style) -> Result<Outcome> {
        let Some(source) = Source::find(self.pool, id)? else {
            return Ok(Outcome::Done);
        };
        let (block, mut styles) = (source.location.block.clone(), BTreeSet::<Style>::new());
        for run in &source.runs {
            styles.insert(style_of(self.pool, run, otherwise)?);
        }
        let mut state = lock_for_change(self.pool, Need::Nothing)?;
        let usual = state.settings.compression;
        if let [style] = Vec::from_iter(styles)[..]
            && style.mode.is_none_or(|mode| mode == block.mode)
            && (style.compression == block.style.compression
                || (style.compression, block.style.compression) == (None, Some(usual)))
        {
            if let Some(block) = state.db.block(id)?.filter(|block| block.style != style) {
                state.blocks().edit(block, |block| block.style = style)?;
            }
            return Ok(Outcome::Done);
        } else if !source.fits(&state, 0) {
            return Ok(Outcome::NoRoom);
        }
        drop(state);
        let rewrite = |contents| rewrite_by_file(self.pool, contents, Origin::Blocks, otherwise);
        source.read(self.pool)?.map_or(Ok(Outcome::Failed), rewrite)
    }
}

fn compact_for(pool: &Pool, purpose: Purpose, id: BlockId, others: &[Block]) -> Result<Outcome> {
    while let Some(first) = Source::find(pool, id)? {
        let is_last_round = first.is_whole;
        let outcome = compact_round(pool, purpose, first, others)?;
        if is_last_round || outcome != Outcome::Done || purpose == Purpose::GainRoom {
            return Ok(outcome);
        }
    }
    Ok(Outcome::Done)
}

fn compact_round(
    pool: &Pool,
    purpose: Purpose,
    first: Source,
    others: &[Block],
) -> Result<Outcome> {
    if !first.fits(&pool.state.lock(), 0) {
        return Ok(Outcome::NoRoom);
    }
    let (first_bytes, block_bytes) = (first.live_bytes(), pool.state.lock().settings.block_bytes);
    let (mut live_bytes, mut read_bytes) = (first_bytes, 0);
    let (id, mut blocks) = (first.location.block.id, vec![first.location.block.clone()]);
    let Some(mut contents) = first.read(pool)? else {
        return Ok(Outcome::Failed);
    };
    let style = blocks[0].style;
    for other in others
        .iter()
        .filter(|other| other.id != id && other.style == style)
    {
        let suits = |it: &Source| {
            let block = &it.location.block;
            it.is_whole && block.condition != BlockCondition::Lost && !has_too_many_copies(block)
        };
        let Some(source) = Source::find(pool, other.id)?.filter(suits) else {
            continue;
        };
        read_bytes += other.payload_bytes;
        if live_bytes + source.live_bytes() > MAX_WRITTEN_BLOCKS * block_bytes
            || read_bytes >= MAX_READ_BLOCKS * block_bytes
            || contents.len() + source.runs.len() > MAX_RUNS
            || !source.fits(&pool.state.lock(), live_bytes)
        {
            break;
        }
        live_bytes += source.live_bytes();
        let block = source.location.block.clone();
        if let Some(more) = source.read(pool)? {
            contents.extend(more);
            blocks.push(block);
        }
    }
    let compression: Option<Compression> = match purpose {
        Purpose::Move => None,
        Purpose::GainRoom => gainful_compression(pool, &blocks, &mut contents.clone()),
    };
    if purpose == Purpose::GainRoom && compression.is_none() {
        return write_off(pool, &blocks);
    }
    // What wouldn't fill a block waits for the next compaction, which may have more.
    let whole_bytes = live_bytes - live_bytes % block_bytes;
    if whole_bytes >= first_bytes {
        contents = head(contents, whole_bytes);
    }
    rewrite(pool, contents, Origin::Blocks, style, compression)
}

/// A compression under which the live contents of some blocks would take less than those do, if
/// there is one. They may not: the dead bytes may be all that compressed well, or the pool's
/// setting may have changed.
fn gainful_compression(
    pool: &Pool,
    blocks: &[Block],
    contents: &mut Contents,
) -> Option<Compression> {
    let pieces = into_pieces(contents);
    let state = pool.state.lock();
    let settings = state.settings;
    let usual = state
        .capacity()
        .compression_after(total_bytes(&pieces), blocks[0].style);
    drop(state);
    let before: Vec<usize> = blocks.iter().map(|block| block.payload_bytes).collect();
    let is_smaller = |after: &[usize]| {
        let state = pool.state.lock();
        let cost = |payload_bytes: &usize| state.capacity().dense_cost_bytes(*payload_bytes);
        let room = |payloads: &[usize]| -> u64 { payloads.iter().map(cost).sum() };
        after.iter().sum::<usize>() < before.iter().sum() || room(after) < room(&before)
    };
    // Under `paper` a block takes the same room however well it compresses. And a frame is never
    // longer than its bytes, so most compactions need no trial.
    if settings.policy == Policy::Paper || total_bytes(&pieces) < before.iter().sum() {
        return Some(usual);
    }
    let tighter = Some(settings.tightest).filter(|tightest| *tightest != usual);
    let mut candidates = [usual].into_iter().chain(tighter);
    candidates.find(|it| is_smaller(&trial_payloads(&pieces, settings.block_bytes, *it)))
}

fn write_off(pool: &Pool, blocks: &[Block]) -> Result<Outcome> {
    let mut state = lock_for_change(pool, Need::Nothing)?;
    let mut outcome = Outcome::Failed;
    for block in blocks {
        if state.blocks().write_off_dead_bytes(block)? {
            outcome = Outcome::Done;
        }
    }
    Ok(outcome)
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

fn compact_inline(pool: &Pool) -> Result<Outcome> {
    let (mut walk, mut contents) = (BlockWalk::new(Extent::INLINE), Contents::new());
    let mut room_bytes = MAX_WRITTEN_BLOCKS * pool.state.lock().settings.block_bytes;
    while !walk.is_done() && contents.len() < MAX_INLINE_EXTENTS && room_bytes > 0 {
        for extent in pool.view(|state| walk.next_page(&state.db, PAGE_EXTENTS))? {
            room_bytes = room_bytes.saturating_sub(extent.len_bytes);
            contents.extend(unpack(&extent, Bytes::new(), &pool.keys).map(|bytes| (extent, bytes)));
        }
    }
    rewrite_by_file(pool, contents, Origin::Inline, Style::default())
}

fn style_of(pool: &Pool, run: &Extent, otherwise: Style) -> Result<Style> {
    pool.view(|state| {
        let inode = state
            .datasets
            .has_treatments()
            .then(|| state.db.inode(run.ino));
        Ok(inode
            .transpose()?
            .flatten()
            .map_or(otherwise, |it| it.treatment.style))
    })
}

fn rewrite_by_file(
    pool: &Pool,
    contents: Contents,
    origin: Origin,
    otherwise: Style,
) -> Result<Outcome> {
    let mut parts: BTreeMap<Style, Contents> = BTreeMap::new();
    for part in contents {
        parts
            .entry(style_of(pool, &part.0, otherwise)?)
            .or_default()
            .push(part);
    }
    let mut outcomes = parts
        .into_iter()
        .map(|(style, part)| rewrite(pool, part, origin, style, None));
    outcomes
        .find(|it| !matches!(it, Ok(Outcome::Done)))
        .unwrap_or(Ok(Outcome::Done))
}

/// Whether two runs of a block were compressed together, the first one's end with the second
/// one's start.
fn share_a_frame(first: &Extent, second: &Extent) -> bool {
    let [end, start] = [first.end_address(), second.address()]
        .map(|address| address.map(|address| (address.block, address.position)));
    end == start && second.frames().first().is_some_and(|frame| !frame.is_raw())
}

/// Puts contents in the order of their files, and gives the pieces to write. Pieces that adjoin
/// are compressed together. So neighbours in a file become one extent again, and the remains of
/// one frame are laid end to end, since each by itself would compress much worse.
fn into_pieces(contents: &mut Contents) -> Vec<Piece> {
    contents.sort_by_key(|(run, _)| (run.ino, run.life.died, run.start));
    let (mut pieces, mut before): (Vec<Piece>, Option<&Extent>) = (Vec::new(), None);
    for (run, bytes) in contents.iter() {
        let goes_on = before.replace(run).is_some_and(|before| {
            (before.ino, before.end()) == (run.ino, run.start) || share_a_frame(before, run)
        });
        let (ino, start) = match pieces.last() {
            Some(last) if goes_on => (last.ino, last.end()),
            _ => (run.ino, run.start),
        };
        pieces.push(Piece::new(ino, start, bytes.clone()));
    }
    pieces
}

/// Without a `compression`, it takes the one that new blocks get.
pub(super) fn rewrite(
    pool: &Pool,
    mut contents: Contents,
    origin: Origin,
    style: Style,
    compression: Option<Compression>,
) -> Result<Outcome> {
    if contents.is_empty() {
        return Ok(Outcome::Done);
    }
    let pieces = into_pieces(&mut contents);
    let live_bytes = total_bytes(&pieces);
    let mut repointer = Repointer::new(contents.iter().map(|(run, _)| run));
    drop(contents);

    let state = lock_for_change(pool, Need::Nothing)?;
    if !state.capacity().can_spare(live_bytes) {
        return Ok(Outcome::NoRoom);
    }
    let compression = compression.unwrap_or(state.capacity().compression_after(live_bytes, style));
    drop(state);
    let written = write_blocks(
        pool,
        pieces,
        origin,
        (style, compression),
        None,
        |state, written| repointer.repoint(state, written),
    );
    let finished = repointer.finish(pool);
    match written.and(finished) {
        Ok(()) => Ok(Outcome::Done),
        Err(Error::Full) => Ok(Outcome::NoRoom),
        Err(error) => Err(error),
    }
}
