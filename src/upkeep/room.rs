//! Making room, and the steps that it shares with the background chores:
//! re-encoding, compacting, and settling blocks into their sets.

use std::sync::Arc;

use crate::coding::Mode;
use crate::error::{Error, Result};
use crate::ids::{BlockId, GroupId};
use crate::layout::pairing::Decision;
use crate::layout::policy::{Conversion, Policy};
use crate::meta::{Block, Chore, Counter, Group, GroupKind};
use crate::pool::{Need, Outcome, Pool, State, Target, address_of};

const PAGE_BLOCKS: usize = 64;
/// Tiny blocks are merged once there are this many.
pub const MIN_TINY_BLOCKS: usize = 8;
/// How many blocks are moved between commits when a writer waits.
const ROUND_BLOCKS: usize = 16;
/// Other users' changes can make one checkpoint after another seem worth trying.
const MAX_CHECKPOINTS: usize = 3;
/// How many groups one writer empties for the log.
const MAX_SLOTS: usize = 64;
/// How many sets one writer empties. Settling may make each of them again.
const MAX_SETS: usize = 16;

pub fn blocks_needing(pool: &Pool, chore: Chore, after: BlockId) -> Result<Vec<Block>> {
    pool.view(|state| state.blocks_needing(chore, after, PAGE_BLOCKS))
}

/// Up to a page of the blocks that `pick` takes, oldest group first.
fn blocks_where(
    pool: &Pool,
    in_group: impl Fn(&Group) -> bool,
    pick: impl Fn(&State, &Block) -> bool,
) -> Result<Vec<Block>> {
    pool.view(|state| {
        let mut found: Vec<Block> = Vec::new();
        for group in state.all_groups().filter(|group| in_group(group)) {
            let blocks = state.blocks_in(group.id, 0, usize::MAX)?.into_iter();
            found.extend(blocks.filter(|block| block.chore != Chore::Lost && pick(state, block)));
            if found.len() >= PAGE_BLOCKS {
                break;
            }
        }
        found.truncate(PAGE_BLOCKS);
        Ok(found)
    })
}

/// Blocks that `conversion` applies to. Going down, only those that it makes shorter.
pub fn blocks_to_convert(pool: &Pool, Conversion { from, to }: Conversion) -> Result<Vec<Block>> {
    let holds = |group: &Group| {
        group.kind == GroupKind::Data && group.usage.payload_bytes[from.index()] > 0
    };
    blocks_where(pool, holds, |state, block| {
        block.mode == from && (from == Mode::H || state.would_shrink(block, to))
    })
}

/// Under the `paper` policy, the blocks that are waiting outside the sets.
pub fn unsettled_blocks(pool: &Pool) -> Result<Vec<Block>> {
    blocks_where(pool, |group| group.kind == GroupKind::Data, |_, _| true)
}

/// The tiny blocks that are worth merging, if there are `least`. One that was
/// cut to fill a small gap wastes nothing, and merging would only cut it again.
pub fn padded_blocks(pool: &Pool, least: usize) -> Result<Vec<Block>> {
    let (mut found, mut after) = (Vec::new(), BlockId(0));
    while found.len() < PAGE_BLOCKS {
        let page = blocks_needing(pool, Chore::Tiny, after)?;
        let Some(last) = page.last() else { break };
        after = last.id;
        pool.view(|state| {
            found.extend(page.into_iter().filter(|block| state.is_padded(block)));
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
        && !pool.view(|state| Ok(state.has_room_for(Need::Rows)))?
        && shorten_log(pool)?
    {
        outcome = step()?;
    }
    Ok(outcome)
}

/// Makes a checkpoint if that would give room back. Returns whether it did.
fn shorten_log(pool: &Arc<Pool>) -> Result<bool> {
    let helps = pool.checkpoint_would_help();
    if helps {
        pool.checkpoint()?;
    }
    Ok(helps)
}

/// Moves all that waits on the cache drives to the data drives, and commits that.
pub fn drain_buffers(pool: &Arc<Pool>) -> Result<()> {
    pool.drain_buffers().map(drop)
}

pub fn move_block(pool: &Arc<Pool>, block: &Block, target: Target) -> Result<Outcome> {
    with_room(pool, || pool.recode(block.id, target))
}

pub fn compact(pool: &Arc<Pool>, block: &Block) -> Result<Outcome> {
    with_room(pool, || pool.compact(block.id))
}

/// Re-encodes a block. If no gap holds it whole it is compacted instead, which
/// cuts it to fit the gaps, in the mode of new data.
pub fn convert(pool: &Arc<Pool>, block: &Block, to: Mode) -> Result<Outcome> {
    let outcome = move_block(pool, block, Target::Anywhere(to))?;
    let now = pool.elapsed();
    let cut_mode = pool.view(|state| Ok(state.mode_for(block.payload_bytes, now)))?;
    let gets_closer =
        cut_mode.index().cmp(&block.mode.index()) == to.index().cmp(&block.mode.index());
    match outcome {
        Outcome::NoRoom if gets_closer => pool.compact(block.id),
        outcome => Ok(outcome),
    }
}

/// Moves a block into its set by pair matching, with step 6 if need be.
pub fn settle(pool: &Arc<Pool>, block: &Block) -> Result<Outcome> {
    with_room(pool, || try_to_settle(pool, block))
}

fn try_to_settle(pool: &Arc<Pool>, block: &Block) -> Result<Outcome> {
    let Some(first) = pool.view(|state| state.extents_of(block.id, 1))?.pop() else {
        return Ok(Outcome::Done);
    };
    // One cut for another width would overflow a side, or waste part of it.
    if block.id.0 <= pool.view(|state| Ok(state.counter(Counter::LastMisfitBlock)))? {
        return pool.compact(block.id);
    }
    let decision = pool.plan(|state| {
        let address = address_of(first.ino, first.start, state.settings().block_bytes);
        state.pair(address, block.payload_bytes)
    })?;
    match decision {
        Some((set, Decision::Place { mode, .. })) => pool.recode(block.id, Target::Set(set, mode)),
        Some((set, Decision::Shrink { offset, .. })) => {
            // Nothing is overwritten in place, so the neighbour goes out and comes back.
            let neighbour = pool
                .view(|state| state.blocks_in(set, offset, 1))?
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

/// Runs `step` on blocks until a round's worth is done. Returns whether any was.
fn work_through(blocks: &[Block], step: impl Fn(&Block) -> Result<Outcome>) -> Result<bool> {
    let mut done = 0;
    for block in blocks {
        match step(block)? {
            Outcome::Done => done += 1,
            Outcome::NoRoom => break,
            Outcome::Failed => {}
        }
        if done == ROUND_BLOCKS {
            break;
        }
    }
    Ok(done > 0)
}

/// Moves all of a group's blocks into other groups, which frees its slots.
/// Returns whether it did.
fn empty_group(pool: &Arc<Pool>, id: GroupId) -> Result<bool> {
    let in_sets = pool.view(|state| Ok(state.settings().policy == Policy::Paper))?;
    let move_out = |block: &Block| {
        if in_sets && settle(pool, block)? == Outcome::Done {
            return Ok(Outcome::Done);
        }
        let mode = if in_sets { Mode::H } else { block.mode };
        match move_block(pool, block, Target::Anywhere(mode))? {
            Outcome::NoRoom => compact(pool, block),
            outcome => Ok(outcome),
        }
    };
    let emptied = pool.with_group_closed(id, || -> Result<bool> {
        // A step may say that it is done and leave its block where it was.
        let mut last_round: Vec<Block> = Vec::new();
        loop {
            let blocks = pool.view(|state| state.blocks_in(id, 0, ROUND_BLOCKS))?;
            if blocks.is_empty() || blocks == last_round || !work_through(&blocks, move_out)? {
                return Ok(blocks.is_empty());
            }
            last_round = blocks;
        }
    });
    emptied.unwrap_or(Ok(false))
}

/// Frees a slot on a drive whose log has outgrown its room, if that is all that
/// `need` waits for. It gains the data nothing, and a checkpoint can undo it.
fn give_slot_to_log(pool: &Arc<Pool>, need: Need) -> Result<bool> {
    let candidates = pool.view(|state| {
        Ok(match state.has_room_for(need) {
            true => state.groups_in_logs_way(),
            false => Vec::new(),
        })
    })?;
    for group in candidates {
        if empty_group(pool, group)? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// One round of re-encoding towards the mode that holds most.
fn pack_tighter(pool: &Arc<Pool>, sets_left: &mut usize) -> Result<bool> {
    let from = |from: Mode| {
        let blocks = blocks_to_convert(pool, Conversion { from, to: Mode::H })?;
        work_through(&blocks, |block| convert(pool, block, Mode::H))
    };
    match pool.view(|state| Ok(state.settings().policy))? {
        Policy::Adaptive => Ok(from(Mode::L)? || from(Mode::M)?),
        Policy::Paper if work_through(&unsettled_blocks(pool)?, |block| settle(pool, block))? => {
            Ok(true)
        }
        Policy::Paper if *sets_left > 0 => {
            *sets_left -= 1;
            (pool.view(|state| Ok(state.needless_set()))?)
                .map_or(Ok(false), |set| empty_group(pool, set))
        }
        _ => Ok(false),
    }
}

/// One round of the cheapest work that gains room. False if there is none.
/// Only emptying a set can be undone, and that is counted, so the rounds end.
fn free_some(pool: &Arc<Pool>, sets_left: &mut usize) -> Result<bool> {
    let compact_all = |chore: Chore| {
        let mut blocks = blocks_needing(pool, chore, BlockId(0))?;
        blocks.sort_by_key(live_share);
        work_through(&blocks, |block| compact(pool, block))
    };
    let widen = || match pool.view(|state| Ok(state.down_drives().is_empty()))? {
        true => work_through(&blocks_needing(pool, Chore::Narrow, BlockId(0))?, |block| {
            move_block(pool, block, Target::Whole(block.mode))
        }),
        false => Ok(false),
    };
    // Merged blocks may be cut up again, so only a gain counts.
    let merge_tiny = || -> Result<bool> {
        let ready = || pool.view(|state| Ok(state.ready_bytes()));
        let (before_bytes, tiny) = (ready()?, padded_blocks(pool, MIN_TINY_BLOCKS)?);
        work_through(&tiny, |block| compact(pool, block))?;
        pool.commit_and_reclaim()?;
        Ok(ready()? > before_bytes)
    };
    // Buffered data is counted as if it didn't compress, and crowds the log.
    let drain = || match pool.drain_buffers() {
        Err(Error::Full | Error::BeyondRepair(_)) => Ok(false),
        drained => drained,
    };
    Ok(drain()?
        || compact_all(Chore::Sparse)?
        || pack_tighter(pool, sets_left)?
        || widen()?
        || compact_all(Chore::Worn)?
        || merge_tiny()?)
}

/// Does whatever it takes for `need` to be admitted, or fails with [`Error::Full`].
/// A writer that outruns the background work is slowed here, not refused.
pub fn make_room(pool: &Arc<Pool>, need: Need) -> Result<()> {
    let (_turn, _through) = (pool.upkeep_turn(), pool.write_through());
    let admitted = || pool.view(|state| Ok(state.admits(need)));
    let (mut checkpoints, mut slots, mut sets_left) = (0, 0, MAX_SETS);
    while !admitted()? {
        pool.commit_and_reclaim()?;
        pool.ask_hosts_when_tidy();
        if admitted()? {
            break;
        }
        let cheap = pool.view(|state| Ok(state.checkpoint_is_cheapest()))?;
        if cheap && shorten_log(pool)? && admitted()? {
            break;
        }
        if slots < MAX_SLOTS && give_slot_to_log(pool, need)? {
            slots += 1;
        } else if free_some(pool, &mut sets_left)? {
            checkpoints = 0;
        } else if checkpoints < MAX_CHECKPOINTS && shorten_log(pool)? {
            checkpoints += 1;
        } else if !admitted()? {
            return Err(Error::Full);
        }
    }
    Ok(())
}
