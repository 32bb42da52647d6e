//! The background work of a mounted pool, one small step at a time.
//!
//! It waits for drives that are asleep, unless space is short. A pool with
//! nothing to do finds that out from its indexes, without any drive I/O.

use std::sync::Arc;
use std::time::Duration;

use super::snapshots::{Mounted, SnapshotTimer};
use super::steps::{
    MIN_TINY_BLOCKS, blocks_to_convert, blocks_to_widen, blocks_with, compact_for_room, convert,
    live_share, mend_elsewhere, move_block, padded_blocks, settle, unsettled_blocks,
};
use crate::coding::Mode;
use crate::error::{Error, Result};
use crate::ids::{BlockId, GroupId};
use crate::layout::policy::{Conversion, Policy, Reencoder};
use crate::meta::{Block, BlockCondition, Counter, Extent, Limit};
use crate::pool::{Need, Outcome, PatchCheck, Pool, Target, Verdict};

/// A task that couldn't be done is left alone for this long.
const RETRY_AFTER: Duration = Duration::from_secs(30);
/// Past this share of the raw space, drives are woken to re-encode.
const SHORT_OF_SPACE: f64 = 0.95;
/// While users are busy, only blocks less live than this, in percent, are compacted.
const BUSY_LIVE_SHARE: u64 = 40;

/// Whether a task may run while data drives are asleep.
#[derive(Clone, Copy)]
enum WhileAsleep {
    /// It knows when to wake them.
    Runs,
    /// What it writes goes to the write buffers, if there are any.
    RunsWithBuffers,
    Waits,
}

struct Task {
    while_asleep: WhileAsleep,
    /// Does one step, with the upkeep lock held. `None` if it has nothing to do. After any
    /// result but that and `Done`, the task rests for [`RETRY_AFTER`].
    step: Step,
}

type Step = fn(&mut Scheduler, &Arc<Pool>) -> Result<Option<Outcome>>;

const fn task(while_asleep: WhileAsleep, step: Step) -> Task {
    Task { while_asleep, step }
}

/// Where [`TASKS`] has the one that takes scheduled snapshots.
const SNAPSHOT_TASK: usize = 0;

/// In order of urgency.
const TASKS: [Task; 17] = [
    task(WhileAsleep::Runs, |scheduler, pool| {
        scheduler.timer.take_if_due(pool)
    }),
    task(WhileAsleep::Runs, |_, pool| pool.destage_step()),
    task(WhileAsleep::RunsWithBuffers, Scheduler::drain_inline),
    task(WhileAsleep::Runs, |_, pool| {
        Ok(pool.truncate_step()?.then_some(Outcome::Done))
    }),
    task(WhileAsleep::Waits, Scheduler::mend),
    task(WhileAsleep::Waits, |scheduler, pool| {
        scheduler.timer.expire(pool)
    }),
    task(WhileAsleep::Waits, |_, pool| {
        Ok(pool.prune_step()?.then_some(Outcome::Done))
    }),
    task(WhileAsleep::Waits, |_, pool| {
        Ok(pool.sweep_step()?.then_some(Outcome::Done))
    }),
    task(WhileAsleep::Waits, Scheduler::recheck_lost),
    task(WhileAsleep::Waits, Scheduler::drop_patches),
    task(WhileAsleep::Waits, Scheduler::recount),
    task(WhileAsleep::Waits, Scheduler::compact),
    task(WhileAsleep::Waits, Scheduler::settle),
    task(WhileAsleep::Waits, Scheduler::re_encode),
    task(WhileAsleep::Waits, Scheduler::widen),
    task(WhileAsleep::Waits, Scheduler::merge_tiny),
    task(WhileAsleep::Waits, |_, pool| {
        Ok(pool.count_step()?.then_some(Outcome::Done))
    }),
];

/// Picks the most urgent task that has something to do, and keeps each one's place.
#[derive(Default)]
pub struct Scheduler {
    reencoder: Reencoder,
    timer: SnapshotTimer,
    /// Blocks found for re-encoding, the next one last.
    to_convert: Vec<Block>,
    /// Where the search for sparse blocks goes on.
    sparse_after: BlockId,
    /// Where the search for blocks to mend goes on, so that one that can't be mended holds
    /// up no other.
    missing_after: BlockId,
    /// Blocks up to this one that were beyond repair have been tried again.
    lost_after: BlockId,
    /// The groups that are left to recount, and the policy under which they were listed.
    to_recount: (Option<Policy>, Vec<GroupId>),
    /// The groups whose patches are yet to be looked at, and whether any such had to be kept.
    patched: (Vec<GroupId>, bool),
    patch_check: Option<PatchCheck>,
    resting_until: [Duration; TASKS.len()],
    checkpoint_resting_until: Duration,
    /// How often a drive had been taken back when it last looked.
    returns: u64,
}

impl Scheduler {
    pub fn for_mount(mount: impl Mounted + 'static) -> Scheduler {
        Scheduler {
            timer: SnapshotTimer::for_mount(mount),
            ..Scheduler::default()
        }
    }

    /// Does one step. False if there is nothing to do just now.
    pub fn step(&mut self, pool: &Arc<Pool>) -> Result<bool> {
        if pool.read_only().is_some() {
            return Ok(false);
        }
        let returns = pool.view(|state| Ok(state.members().returns()))?;
        if returns != self.returns {
            // What couldn't be done without that drive may be possible now.
            *self = Scheduler {
                returns,
                reencoder: std::mem::take(&mut self.reencoder),
                timer: std::mem::take(&mut self.timer),
                ..Scheduler::default()
            };
        }
        let is_rested = pool.elapsed() >= self.checkpoint_resting_until;
        // It may have failed for want of the room that the other tasks make.
        let rest = |_: &Error| self.checkpoint_resting_until = pool.elapsed() + RETRY_AFTER;
        if is_rested && pool.checkpoint_step().inspect_err(rest)? {
            return Ok(true);
        }
        let (may_wake, has_buffers) = pool.view(|state| {
            let is_short = || state.capacity().fill().share() >= SHORT_OF_SPACE;
            Ok((
                !state.members().any_asleep() || is_short(),
                state.has_buffers(),
            ))
        })?;
        if pool.elapsed() >= self.resting_until[SNAPSHOT_TASK] {
            self.timer.look_at_clock(pool)?;
        }
        let _upkeep = pool.lock_upkeep();
        for (index, task) in TASKS.into_iter().enumerate() {
            let may_run = match task.while_asleep {
                WhileAsleep::Runs => true,
                WhileAsleep::RunsWithBuffers => may_wake || has_buffers,
                WhileAsleep::Waits => may_wake,
            };
            if !may_run || pool.elapsed() < self.resting_until[index] {
                continue;
            }
            match (task.step)(self, pool) {
                Ok(Some(Outcome::Done)) => return Ok(true),
                Ok(None) => {}
                stopped => {
                    self.resting_until[index] = pool.elapsed() + RETRY_AFTER;
                    stopped?;
                }
            }
        }
        Ok(false)
    }

    /// Mends a block that a column lacks, or moves it if that drive is down.
    fn mend(&mut self, pool: &Arc<Pool>) -> Result<Option<Outcome>> {
        let after = std::mem::take(&mut self.missing_after);
        let Some(block) = pool
            .view(|state| {
                state
                    .db()
                    .blocks_with(BlockCondition::Missing, after, Limit::ONE)
            })?
            .pop()
        else {
            // What is left has just been tried.
            let left = pool.view(|state| {
                state
                    .db()
                    .blocks_with(BlockCondition::Missing, BlockId(0), Limit::ONE)
            })?;
            return Ok(left.first().map(|_| Outcome::Failed));
        };
        self.missing_after = block.id;
        if let Some(mut found) = pool.check_block(block.id, true)? {
            mend_elsewhere(pool, &mut found)?;
        }
        match pool.view(|state| state.db().block(block.id))? {
            Some(block) if block.condition == BlockCondition::Missing => {
                move_block(pool, &block, Target::Anywhere(block.mode)).map(drop)?;
            }
            _ => {}
        }
        Ok(Some(Outcome::Done))
    }

    /// A block may have been beyond repair only while drives were away or failing, so
    /// each mount and each return tries it once more.
    fn recheck_lost(&mut self, pool: &Arc<Pool>) -> Result<Option<Outcome>> {
        let Some(block) = pool
            .view(|state| {
                state
                    .db()
                    .blocks_with(BlockCondition::Lost, self.lost_after, Limit::ONE)
            })?
            .pop()
        else {
            return Ok(None);
        };
        self.lost_after = block.id;
        pool.check_block(block.id, true)
            .map(|_| Some(Outcome::Done))
    }

    /// Drops the patches for a drive that has come back, once its columns have been read.
    fn drop_patches(&mut self, pool: &Arc<Pool>) -> Result<Option<Outcome>> {
        let (groups, has_kept) = &mut self.patched;
        if let Some(mut check) = self.patch_check.take() {
            match check.step()? {
                Some(verdict) => *has_kept |= verdict != Verdict::Dropped,
                None => self.patch_check = Some(check),
            }
            return Ok(Some(Outcome::Done));
        }
        if groups.is_empty() {
            if std::mem::take(has_kept) {
                return Ok(Some(Outcome::Failed));
            }
            *groups = pool.groups_with_needless_patches();
        }
        let Some(group) = groups.pop() else {
            return Ok(None);
        };
        self.patch_check = PatchCheck::begin(pool, group, false)?;
        *has_kept |= self.patch_check.is_none();
        Ok(Some(Outcome::Done))
    }

    /// Finishes what a change of policy that was cut short left to do.
    fn recount(&mut self, pool: &Arc<Pool>) -> Result<Option<Outcome>> {
        let policy = pool.view(|state| Ok(Some(state.settings().policy)))?;
        if self.to_recount.0 != policy {
            self.to_recount = (policy, pool.groups_to_recount());
        }
        let Some(group) = self.to_recount.1.last() else {
            return Ok(None);
        };
        pool.recount(*group)?;
        self.to_recount.1.pop();
        Ok(Some(Outcome::Done))
    }

    fn drain_inline(&mut self, pool: &Arc<Pool>) -> Result<Option<Outcome>> {
        let due = pool.view(|state| {
            Ok(state.db().counter(Counter::InlineBytes) >= state.settings().block_bytes as u64 / 2)
        })?;
        due.then(|| pool.compact(Extent::INLINE, &[])).transpose()
    }

    fn compact(&mut self, pool: &Arc<Pool>) -> Result<Option<Outcome>> {
        let idle = pool.is_idle();
        let after = std::mem::take(&mut self.sparse_after);
        let mut page = blocks_with(
            pool,
            BlockCondition::Sparse,
            if idle { BlockId(0) } else { after },
        )?;
        let last = page.last().map_or(BlockId(0), |last| last.id);
        page.retain(|block| idle || live_share(block) < BUSY_LIVE_SHARE);
        page.sort_by_key(live_share);
        let Some(sparsest) = page.first() else {
            self.sparse_after = last;
            return Ok(None);
        };
        self.sparse_after = after;
        compact_for_room(pool, sparsest, &page).map(Some)
    }

    fn settle(&mut self, pool: &Arc<Pool>) -> Result<Option<Outcome>> {
        if pool.view(|state| Ok(state.settings().policy != Policy::Paper))? {
            return Ok(None);
        }
        unsettled_blocks(pool)?
            .first()
            .map(|block| settle(pool, block))
            .transpose()
    }

    fn re_encode(&mut self, pool: &Arc<Pool>) -> Result<Option<Outcome>> {
        let (now, idle) = (pool.elapsed(), pool.is_idle());
        let next = pool.view(|state| {
            let (capacity, settings) = (state.capacity(), state.settings());
            let fill = capacity.fill();
            // Blocks moved while a drive is down are narrow, and must move again.
            let worthwhile = state.members().down().is_empty() || fill.share() > SHORT_OF_SPACE;
            Ok(match settings.policy.fixed_mode() {
                _ if !worthwhile || settings.policy == Policy::Paper => None,
                None => self.reencoder.next(&fill, capacity.ingest(), now, idle),
                // Blocks may grow only into room that a writer could have.
                Some(mode) => Conversion::towards(mode, &fill).filter(|conversion| {
                    conversion.shrinks()
                        || capacity.has_room_for(Need::Data(3 * settings.block_bytes))
                }),
            })
        })?;
        let Some(conversion) = next else {
            return Ok(None);
        };
        self.to_convert
            .retain(|block| block.mode == conversion.from);
        if self.to_convert.is_empty() {
            self.to_convert = blocks_to_convert(pool, conversion)?;
            self.to_convert.reverse();
        }
        let Some(block) = self.to_convert.pop() else {
            return Ok(Some(Outcome::Failed));
        };
        // A writer that was out of room may have got there first.
        match pool
            .view(|state| state.db().block(block.id))?
            .filter(|now| now.mode == conversion.from)
        {
            Some(block) => convert(pool, &block, conversion.to).map(Some),
            None => Ok(Some(Outcome::Done)),
        }
    }

    fn widen(&mut self, pool: &Arc<Pool>) -> Result<Option<Outcome>> {
        let next = blocks_to_widen(pool)?.into_iter().next();
        // A drive that has come back catches up however busy the pool is.
        next.filter(|_| pool.is_idle() || self.returns > 0)
            .map(|block| move_block(pool, &block, Target::Whole(block.mode)))
            .transpose()
    }

    fn merge_tiny(&mut self, pool: &Arc<Pool>) -> Result<Option<Outcome>> {
        let tiny = padded_blocks(pool, MIN_TINY_BLOCKS * if pool.is_idle() { 1 } else { 4 })?;
        if tiny.is_empty() {
            return Ok(None);
        }
        // Where only tiny gaps are left, merging would just cut them up again.
        let block_bytes = pool.view(|state| Ok(state.settings().block_bytes))?;
        if pool.largest_payload(Mode::L)? < block_bytes / 4 {
            return Ok(Some(Outcome::NoRoom));
        }
        for block in &tiny {
            match compact_for_room(pool, block, &tiny)? {
                Outcome::Done => {}
                stopped => return Ok(Some(stopped)),
            }
        }
        Ok(Some(Outcome::Done))
    }
}
