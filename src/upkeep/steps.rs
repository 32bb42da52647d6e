//! The steps that background tasks, jobs and a crowded writer share: finding blocks, and
//! re-encoding, compacting or settling one of them.

use std::sync::Arc;

use crate::coding::Mode;
use crate::error::Result;
use crate::ids::{BlockId, GroupId};
use crate::layout::pairing::Decision;
use crate::layout::policy::Conversion;
use crate::meta::{Block, BlockCondition, Counter, DriveRow, Group, GroupKind, Limit};
use crate::pool::{CheckResult, Event, Need, Outcome, Pool, State, Target};

const PAGE_BLOCKS: Limit = Limit::new(64);
/// Tiny blocks are merged once there are this many.
pub const MIN_TINY_BLOCKS: usize = 8;

pub fn blocks_with(pool: &Pool, condition: BlockCondition, after: BlockId) -> Result<Vec<Block>> {
    pool.view(|state| state.db().blocks_with(condition, after, PAGE_BLOCKS))
}

/// Up to a page of the blocks that `pick` takes, oldest group first.
fn blocks_where(
    pool: &Pool,
    in_group: impl Fn(&Group) -> bool,
    pick: impl Fn(&State, &Block) -> bool,
) -> Result<Vec<Block>> {
    let (mut found, mut from): (Vec<Block>, _) = (Vec::new(), Some((GroupId(0), 0)));
    while let Some((first, position)) = from.filter(|_| found.len() < PAGE_BLOCKS.rows()) {
        from = pool.view(|state| {
            let Some(group) = state
                .groups()
                .rows_from(first)
                .find(|group| in_group(group))
            else {
                return Ok(None);
            };
            let position = if group.id == first { position } else { 0 };
            let page = state.db().blocks_in(group.id, position, PAGE_BLOCKS)?;
            let next = match page.last() {
                Some(last) if page.len() == PAGE_BLOCKS.rows() => (group.id, last.position + 1),
                _ => (GroupId(group.id.0 + 1), 0),
            };
            let is_picked =
                |block: &Block| block.condition != BlockCondition::Lost && pick(state, block);
            found.extend(page.into_iter().filter(is_picked));
            Ok(Some(next))
        })?;
    }
    found.truncate(PAGE_BLOCKS.rows());
    Ok(found)
}

/// Blocks that `conversion` applies to. Going down, only those that it makes shorter.
pub fn blocks_to_convert(pool: &Pool, Conversion { from, to }: Conversion) -> Result<Vec<Block>> {
    let holds = |group: &Group| {
        group.kind == GroupKind::Data && group.usage.payload_bytes[from.index()] > 0
    };
    blocks_where(pool, holds, |state, block| {
        block.mode == from && (from == Mode::H || state.capacity().would_shrink(block, to))
    })
}

/// Under the `paper` policy, the blocks that are waiting outside the sets.
pub fn unsettled_blocks(pool: &Pool) -> Result<Vec<Block>> {
    blocks_where(pool, |group| group.kind == GroupKind::Data, |_, _| true)
}

/// Up to a page of the narrow blocks that are worth making whole. One in a set that takes
/// only narrow blocks isn't, as it would be settled there again.
pub fn blocks_to_widen(pool: &Pool) -> Result<Vec<Block>> {
    pool.view(|state| {
        if !state.members().all_take_blocks() {
            return Ok(Vec::new());
        }
        let (groups, narrow) = (state.groups(), BlockCondition::Narrow);
        let mut blocks = state.db().blocks_with(narrow, BlockId(0), PAGE_BLOCKS)?;
        let is_set = |id: GroupId| groups.row(id).is_ok_and(|row| row.kind == GroupKind::Set);
        blocks.retain(|block| !is_set(block.group) || groups.takes_whole_blocks(block.group));
        Ok(blocks)
    })
}

/// The tiny blocks that are worth merging, if there are `least`. One that was
/// cut to fill a small gap wastes nothing, and merging would only cut it again.
pub fn padded_blocks(pool: &Pool, least: usize) -> Result<Vec<Block>> {
    let (mut found, mut after) = (Vec::new(), BlockId(0));
    while found.len() < PAGE_BLOCKS.rows() {
        let page = blocks_with(pool, BlockCondition::Tiny, after)?;
        let Some(last) = page.last() else { break };
        after = last.id;
        pool.view(|state| {
            found.extend(
                page.into_iter()
                    .filter(|block| state.capacity().is_padded(block)),
            );
            Ok(())
        })?;
    }
    Ok(if found.len() < least {
        Vec::new()
    } else {
        found
    })
}

/// Tries again after a commit, which frees what earlier steps left behind, and
/// after a checkpoint if those commits have taken the reserve.
pub fn with_room(pool: &Arc<Pool>, step: impl Fn() -> Result<Outcome>) -> Result<Outcome> {
    let mut outcome = step()?;
    if outcome == Outcome::NoRoom {
        pool.commit_and_reclaim()?;
        outcome = step()?;
    }
    if outcome == Outcome::NoRoom
        && !pool.view(|state| Ok(state.capacity().has_room_for(Need::Rows)))?
        && shorten_log(pool)?
    {
        outcome = step()?;
    }
    Ok(outcome)
}

/// Makes a checkpoint if that would give room back. Returns whether it did.
pub fn shorten_log(pool: &Arc<Pool>) -> Result<bool> {
    let helps = pool.checkpoint_would_help();
    if helps {
        pool.checkpoint()?;
    }
    Ok(helps)
}

pub fn move_block(pool: &Arc<Pool>, block: &Block, target: Target) -> Result<Outcome> {
    with_room(pool, || pool.recode(block.id, target))
}

/// Writes a block elsewhere if a drive refused to have it mended in place, and counts that as
/// the mending.
pub fn mend_elsewhere(pool: &Arc<Pool>, found: &mut CheckResult) -> Result<()> {
    if found.refused.is_empty() || found.lost {
        return Ok(());
    }
    let Some(block) = pool.view(|state| state.db().block(found.block))? else {
        return Ok(());
    };
    if move_block(pool, &block, Target::Anywhere(block.mode))? == Outcome::NoRoom {
        // Compacting cuts it up to fit smaller gaps.
        compact(pool, &block)?;
    }
    if pool
        .view(|state| state.db().still_in_place(&block))?
        .is_some()
    {
        return Ok(());
    }
    found.mended = found.damaged.values().sum();
    for (drive, symbols) in std::mem::take(&mut found.refused) {
        if let Some(DriveRow { path, .. }) = pool.view(|state| Ok(state.members().row(drive)))? {
            pool.raise(Event::Mended {
                drive,
                path,
                symbols,
            });
        }
    }
    Ok(())
}

/// Moves a block by cutting it up to fit the gaps.
pub fn compact(pool: &Arc<Pool>, block: &Block) -> Result<Outcome> {
    with_room(pool, || pool.compact(block.id, &[]))
}

/// Compacts a block if that gives room back. Some of `others` may be packed together with it.
pub fn compact_for_room(pool: &Arc<Pool>, block: &Block, others: &[Block]) -> Result<Outcome> {
    with_room(pool, || pool.compact_for_room(block.id, others))
}

/// Re-encodes a block. If no gap holds it whole it is compacted instead, which
/// cuts it to fit the gaps, in the mode of new data.
pub fn convert(pool: &Arc<Pool>, block: &Block, to: Mode) -> Result<Outcome> {
    let outcome = move_block(pool, block, Target::Anywhere(to))?;
    let now = pool.elapsed();
    let cut_mode = pool.view(|state| Ok(state.capacity().mode_for(block.payload_bytes, now)))?;
    let gets_closer =
        cut_mode.index().cmp(&block.mode.index()) == to.index().cmp(&block.mode.index());
    match outcome {
        Outcome::NoRoom if gets_closer => pool.compact(block.id, &[]),
        outcome => Ok(outcome),
    }
}

/// Moves a block into its set by pair matching, with step 6 if need be.
pub fn settle(pool: &Arc<Pool>, block: &Block) -> Result<Outcome> {
    with_room(pool, || try_to_settle(pool, block))
}

fn try_to_settle(pool: &Arc<Pool>, block: &Block) -> Result<Outcome> {
    let Some(first) = pool.view(|state| state.db().first_extent_of(block.id))? else {
        return Ok(Outcome::Done);
    };
    // One cut for another width would overflow a side, or waste part of it.
    let last_misfit = pool.view(|state| Ok(state.db().counter(Counter::LastMisfitBlock)))?;
    if block.id.0 <= last_misfit {
        let mut others = pool.view(|state| {
            state
                .db()
                .blocks_in(block.group, block.position, PAGE_BLOCKS)
        })?;
        others.retain(|other| other.id.0 <= last_misfit);
        return pool.compact(block.id, &others);
    }
    match pool.pair(&first, block.payload_bytes)? {
        Some((set, Decision::Place { mode, .. })) => pool.recode(block.id, Target::Set(set, mode)),
        Some((set, Decision::Shrink { offset, .. })) => {
            // Nothing is overwritten in place, so the neighbour goes out and comes back.
            let neighbour = pool
                .view(|state| state.db().blocks_in(set, offset, Limit::ONE))?
                .pop()
                .filter(|found| found.position == offset);
            let Some(neighbour) = neighbour else {
                // It is still being written, or is dead and awaits a commit.
                return Ok(Outcome::NoRoom);
            };
            match move_block(pool, &neighbour, Target::Anywhere(Mode::H))? {
                Outcome::Done => pool.commit_and_reclaim()?,
                stopped => return Ok(stopped),
            }
            // If a writer took the segment meanwhile, these two are settled later.
            for id in [block.id, neighbour.id] {
                pool.recode(id, Target::Set(set, Mode::H))?;
            }
            Ok(Outcome::Done)
        }
        Some((_, Decision::Full)) | None => Ok(Outcome::NoRoom),
    }
}

pub fn live_share(block: &Block) -> u64 {
    block.live_bytes * 100 / block.logical_bytes
}
