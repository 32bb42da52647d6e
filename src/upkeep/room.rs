//! Making room for a writer that waits, by the cheapest work first.

use std::sync::Arc;

use super::steps::{
    MIN_TINY_BLOCKS, blocks_to_convert, blocks_to_widen, blocks_with, compact, compact_for_room,
    convert, live_share, move_block, padded_blocks, settle, shorten_log, unsettled_blocks,
};
use crate::coding::Mode;
use crate::error::{Error, Result};
use crate::ids::{BlockId, GroupId};
use crate::layout::policy::{Conversion, Policy};
use crate::meta::{Block, BlockCondition, Limit};
use crate::pool::{Need, Outcome, Pool, Target};

/// How many blocks are moved between commits when a writer waits.
const ROUND_BLOCKS: usize = 16;
/// Other users' changes can make one checkpoint after another seem worth trying.
const MAX_CHECKPOINTS: usize = 3;
/// How many groups one writer empties for the log.
const MAX_SLOTS: usize = 64;
/// How often one writer has full drives bypassed. One may be taken back into use meanwhile.
const MAX_BYPASSES: usize = 4;
/// How many sets one writer empties. Settling may make each of them again.
const MAX_SETS: usize = 16;
/// How many steps of counting shared blocks one writer takes. Others may keep changing them.
pub(super) const MAX_COUNT_STEPS: usize = 4096;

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
    let emptied = pool.while_emptying(id, || -> Result<bool> {
        // A step may say that it is done and leave its block where it was.
        let mut last_round: Vec<Block> = Vec::new();
        loop {
            let blocks =
                pool.view(|state| state.db().blocks_in(id, 0, Limit::new(ROUND_BLOCKS)))?;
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
        Ok(if state.capacity().has_room_for(need) {
            state.log_budget().groups_in_the_way()
        } else {
            Vec::new()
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
    let settings = pool.view(|state| Ok(state.settings()))?;
    let (in_sets, to) = (settings.policy == Policy::Paper, settings.densest_mode());
    if in_sets && work_through(&unsettled_blocks(pool)?, |block| settle(pool, block))? {
        return Ok(true);
    }
    for conversion in Mode::ALL.map(|from| Conversion { from, to }) {
        let step = |block: &Block| convert(pool, block, to);
        if conversion.shrinks() && work_through(&blocks_to_convert(pool, conversion)?, step)? {
            return Ok(true);
        }
    }
    if !in_sets || *sets_left == 0 {
        return Ok(false);
    }
    *sets_left -= 1;
    (pool.view(|state| Ok(state.surplus_set()))?).map_or(Ok(false), |set| empty_group(pool, set))
}

/// One round of the cheapest work that gains room. False if there is none.
/// Only emptying a set and counting a shared block can be undone. Both are limited, so the rounds end.
fn free_some(pool: &Arc<Pool>, sets_left: &mut usize, counts_left: &mut usize) -> Result<bool> {
    let compact_all = |condition: BlockCondition| {
        let mut blocks = blocks_with(pool, condition, BlockId(0))?;
        blocks.sort_by_key(live_share);
        work_through(&blocks, |block| compact_for_room(pool, block, &blocks))
    };
    let widen = || {
        work_through(&blocks_to_widen(pool)?, |block| {
            move_block(pool, block, Target::Whole(block.mode))
        })
    };
    // Merged blocks may be cut up again, so only a gain counts.
    let merge_tiny = || -> Result<bool> {
        // After a commit, so that what earlier steps left behind isn't taken for a gain.
        let ready = || {
            pool.commit_and_reclaim()?;
            pool.view(|state| Ok(state.capacity().ready_bytes()))
        };
        let (before_bytes, tiny) = (ready()?, padded_blocks(pool, MIN_TINY_BLOCKS)?);
        work_through(&tiny, |block| compact_for_room(pool, block, &tiny))?;
        Ok(ready()? > before_bytes)
    };
    // Buffered data is counted as if it didn't compress, and crowds the log.
    let drain = || match pool.drain_buffers() {
        Err(Error::Full | Error::BeyondRepair(_)) => Ok(false),
        drained => drained,
    };
    let prune = || -> Result<bool> {
        let mut pieces: usize = 0;
        while pieces < ROUND_BLOCKS && pool.prune_step()? {
            pieces += 1;
        }
        Ok(pieces > 0)
    };
    let mut count_shared = || -> Result<bool> {
        let mut pieces: usize = 0;
        while *counts_left > 0 && pool.count_step()? {
            (pieces, *counts_left) = (pieces + 1, *counts_left - 1);
        }
        Ok(pieces > 0)
    };
    let recount = || -> Result<bool> {
        let groups = pool.groups_to_recount();
        groups.iter().try_for_each(|group| pool.recount(*group))?;
        Ok(!groups.is_empty())
    };
    Ok(pool.truncate_step()?
        || prune()?
        || count_shared()?
        || recount()?
        || drain()?
        || compact_all(BlockCondition::Sparse)?
        || pack_tighter(pool, sets_left)?
        || widen()?
        || compact_all(BlockCondition::Worn)?
        || merge_tiny()?)
}

/// Does whatever it takes for `need` to be admitted, or fails with [`Error::Full`].
/// A writer that outruns the background work is slowed here, not refused.
pub fn make_room(pool: &Arc<Pool>, need: Need) -> Result<()> {
    let (_upkeep, _through) = (pool.lock_upkeep(), pool.write_through());
    let admitted = || pool.view(|state| Ok(state.capacity().admits(need)));
    let refusal = || pool.view(|state| Ok(state.capacity().why_no_room()));
    if !admitted()? && pool.is_still_refused(need) {
        return Err(refusal()?);
    }
    let (mut checkpoints, mut slots, mut sets_left) = (0, 0, MAX_SETS);
    let (mut bypasses, mut counts_left) = (0, MAX_COUNT_STEPS);
    while !admitted()? {
        pool.commit_and_reclaim()?;
        pool.refresh_host_space_after_discards();
        if admitted()? {
            break;
        }
        let cheap = pool.view(|state| Ok(state.capacity().checkpoint_is_cheapest()))?;
        if cheap && shorten_log(pool)? && admitted()? {
            break;
        }
        if slots < MAX_SLOTS && give_slot_to_log(pool, need)? {
            slots += 1;
        } else if free_some(pool, &mut sets_left, &mut counts_left)? {
            checkpoints = 0;
        } else if checkpoints < MAX_CHECKPOINTS && shorten_log(pool)? {
            checkpoints += 1;
        } else if bypasses < MAX_BYPASSES && pool.bypass_full_drives() {
            bypasses += 1;
        } else if !admitted()? {
            pool.note_refused(need);
            return Err(refusal()?);
        }
    }
    Ok(())
}
