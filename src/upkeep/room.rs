//! Making room, and the steps that it shares with the background chores:
//! re-encoding, compacting, and settling blocks into their sets.

use std::sync::Arc;

use crate::coding::Mode;
use crate::error::{Error, Result};
use crate::ids::BlockId;
use crate::layout::pairing::Decision;
use crate::layout::policy::{Policy, Reencoder};
use crate::meta::{Block, Chore, Group, GroupKind};
use crate::pool::{Need, Outcome, Pool, Target, address_of};

const PAGE_BLOCKS: usize = 64;
/// Tiny blocks are merged once there are this many.
pub const MIN_TINY_BLOCKS: usize = 8;
/// How many blocks are moved between commits when a writer waits.
const ROUND_BLOCKS: usize = 16;
/// The pool is full after this many rounds in a row that gain nothing.
const MAX_FRUITLESS_ROUNDS: usize = 3;

pub fn blocks_needing(pool: &Pool, chore: Chore, after: BlockId) -> Result<Vec<Block>> {
    pool.view(|state| state.blocks_needing(chore, after, PAGE_BLOCKS))
}

/// Up to a page of the blocks that `pick` takes, oldest group first.
fn blocks_where(
    pool: &Pool,
    in_group: impl Fn(&Group) -> bool,
    pick: impl Fn(&Block) -> bool,
) -> Result<Vec<Block>> {
    pool.view(|state| {
        let mut found: Vec<Block> = Vec::new();
        for group in state.all_groups().filter(|group| in_group(group)) {
            let blocks = state.blocks_in(group.id, 0, usize::MAX)?.into_iter();
            found.extend(blocks.filter(|block| block.chore != Chore::Lost && pick(block)));
            if found.len() >= PAGE_BLOCKS {
                break;
            }
        }
        found.truncate(PAGE_BLOCKS);
        Ok(found)
    })
}

pub fn blocks_in_mode(pool: &Pool, mode: Mode) -> Result<Vec<Block>> {
    let holds = |group: &Group| {
        group.kind == GroupKind::Data && group.usage.payload_bytes[mode.index()] > 0
    };
    blocks_where(pool, holds, |block| block.mode == mode)
}

/// Under the `paper` policy, the blocks that are waiting outside the sets.
pub fn unsettled_blocks(pool: &Pool) -> Result<Vec<Block>> {
    blocks_where(pool, |group| group.kind == GroupKind::Data, |_| true)
}

/// Tries once more after a commit, which frees what earlier steps left behind.
pub fn with_room(pool: &Arc<Pool>, step: impl Fn() -> Result<Outcome>) -> Result<Outcome> {
    match step()? {
        Outcome::NoRoom => pool.commit_and_reclaim().and_then(|()| step()),
        outcome => Ok(outcome),
    }
}

pub fn move_block(pool: &Arc<Pool>, block: &Block, target: Target) -> Result<Outcome> {
    with_room(pool, || pool.recode(block.id, target))
}

/// Re-encodes a block. If no gap holds it whole it is compacted instead, which
/// cuts it to fit the gaps, in the mode of new data.
pub fn convert(pool: &Arc<Pool>, block: &Block, to: Mode) -> Result<Outcome> {
    match move_block(pool, block, Target::Anywhere(to))? {
        Outcome::NoRoom => pool.compact(block.id),
        outcome => Ok(outcome),
    }
}

/// Moves a block into its set by pair matching, with step 6 if need be.
pub fn settle(pool: &Arc<Pool>, block: &Block) -> Result<Outcome> {
    let Some(first) = pool.view(|state| state.extents_of(block.id, 1))?.pop() else {
        return Ok(Outcome::Done);
    };
    // One from before the pool was narrowed is too long for a side.
    if block.payload_bytes > pool.view(|state| Ok(state.settings().block_bytes))? {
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
            if let Some(neighbour) = &neighbour {
                move_block(pool, neighbour, Target::Anywhere(Mode::H))?;
            }
            pool.commit_and_reclaim()?;
            let outcome = pool.recode(block.id, Target::Set(set, Mode::H))?;
            neighbour
                .map(|neighbour| pool.recode(neighbour.id, Target::Set(set, Mode::H)))
                .transpose()?;
            Ok(outcome)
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

/// One round of the cheapest work that gains room. False if there is none.
fn free_some(pool: &Arc<Pool>) -> Result<bool> {
    let (policy, fill, whole) = pool.view(|state| {
        Ok((
            state.settings().policy,
            state.fill(),
            state.down_drives().is_empty(),
        ))
    })?;
    let compact_all = |chore: Chore, least: usize| -> Result<bool> {
        let mut blocks = blocks_needing(pool, chore, BlockId(0))?;
        blocks.sort_by_key(live_share);
        Ok(blocks.len() >= least
            && work_through(&blocks, |block| with_room(pool, || pool.compact(block.id)))?)
    };
    let re_encode = || match (policy, Reencoder::urgent(&fill)) {
        (Policy::Adaptive, Some(conversion)) => {
            work_through(&blocks_in_mode(pool, conversion.from)?, |block| {
                convert(pool, block, conversion.to)
            })
            .and_then(|any| {
                Ok(any
                    || work_through(&blocks_in_mode(pool, Mode::M)?, |block| {
                        convert(pool, block, Mode::H)
                    })?)
            })
        }
        (Policy::Paper, _) => work_through(&unsettled_blocks(pool)?, |block| settle(pool, block)),
        _ => Ok(false),
    };
    let widen = || {
        work_through(&blocks_needing(pool, Chore::Narrow, BlockId(0))?, |block| {
            move_block(pool, block, Target::Whole(block.mode))
        })
    };
    Ok(compact_all(Chore::Sparse, 1)?
        || re_encode()?
        || (whole && widen()?)
        || compact_all(Chore::Worn, 1)?
        || compact_all(Chore::Tiny, MIN_TINY_BLOCKS)?)
}

/// Does whatever it takes for `need` to be admitted, or fails with [`Error::Full`].
/// A writer that outruns the background work is slowed here, not refused.
pub fn make_room(pool: &Arc<Pool>, need: Need) -> Result<()> {
    let _turn = pool.upkeep_turn();
    let look = || pool.view(|state| Ok((state.admits(need), state.ready_bytes())));
    let (mut best_bytes, mut fruitless): (i64, usize) = (i64::MIN, 0);
    pool.ask_hosts();
    while !look()?.0 {
        pool.commit_and_reclaim()?;
        let (admitted, ready_bytes) = look()?;
        if admitted {
            break;
        }
        fruitless = if ready_bytes > best_bytes {
            0
        } else {
            fruitless + 1
        };
        best_bytes = best_bytes.max(ready_bytes);
        if fruitless == MAX_FRUITLESS_ROUNDS || !free_some(pool)? {
            if pool.log_is_mostly_commits() {
                pool.checkpoint()?;
            }
            return if look()?.0 { Ok(()) } else { Err(Error::Full) };
        }
    }
    Ok(())
}
