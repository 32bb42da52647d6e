//! The tasks on the agenda: the work that comes in short steps.
//!
//! Each serves a mounted pool in the background, and some also a writer that is out of room, or a
//! command. In the background a step is one block, and is taken only if it is worth the I/O. For a
//! writer it is a round of blocks, and anything that gains room will do.

use std::time::Duration;

use super::vacate::Vacater;
use crate::coding::Mode;
use crate::error::{Error, Result};
use crate::ids::{BlockId, GroupId};
use crate::layout::policy::{Conversion, Policy, Reencoder};
use crate::meta::{Block, BlockCondition, Counter, Extent, Group, GroupKind, Limit};
use crate::pool::snapshots::SnapshotTimer;
use crate::pool::{
    Encryption, MAX_COUNT_STEPS, Move, Need, Outcome, PatchCheck, Pool, State, Verdict,
};

/// Past this share of the raw space, drives are woken to re-encode.
pub const SHORT_OF_SPACE: f64 = 0.95;
/// While users are busy, only blocks less live than this, in percent, are compacted.
const BUSY_LIVE_SHARE: u64 = 40;
/// How many blocks are looked at together.
const PAGE_BLOCKS: usize = 64;
/// How many blocks are moved between commits when a writer waits.
const ROUND_BLOCKS: usize = 16;
/// Tiny blocks are merged once there are this many, or four times as many while users are busy.
const MIN_TINY_BLOCKS: usize = 8;
/// How many of the `paper` policy's sets one writer empties. Settling may make each of them again.
const MAX_SETS: usize = 16;

/// `None` if the task has nothing to do, and `Done` if it should be called again.
type Stepped = Result<Option<Outcome>>;
/// One step of a task. It is called with the upkeep lock held.
pub type Step = fn(&mut Tasks, &Pool) -> Stepped;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Asker {
    #[default]
    Background,
    Command,
    Writer,
}

/// Where each task has got to.
#[derive(Default)]
pub struct Tasks {
    asker: Asker,
    pub(super) timer: SnapshotTimer,
    reencoder: Reencoder,
    /// Where the searches for blocks go on, so that one which is stuck holds up no other.
    group: GroupId,
    sparse_after: BlockId,
    missing_after: BlockId,
    lost_after: BlockId,
    sealed_after: BlockId,
    /// The policy under which groups are being recounted, and the next one, unless all are done.
    recounting: Option<(Policy, Option<GroupId>)>,
    /// The groups whose patches are yet to be looked at, and whether any such had to be kept.
    patched: (Vec<GroupId>, bool),
    patch_check: Option<PatchCheck>,
    vacater: Vacater,
    /// Others can undo these two kinds of work, so one writer does only so much of them.
    count_steps: usize,
    emptied_sets: usize,
}

fn done(has_worked: bool) -> Stepped {
    Ok(has_worked.then_some(Outcome::Done))
}

fn live_share(block: &Block) -> u64 {
    block.live_bytes * 100 / block.logical_bytes
}

/// The block after `last` that is in a condition.
fn next_with(pool: &Pool, condition: BlockCondition, last: BlockId) -> Result<Option<Block>> {
    let mut page = pool.view(|state| state.db().blocks_with(condition, last, Limit::ONE))?;
    Ok(page.pop())
}

/// Treats blocks until so many are done, or one finds no room.
fn treat(blocks: &[Block], most: usize, step: impl Fn(&Block) -> Result<Outcome>) -> Stepped {
    let (mut treated, mut last): (usize, Option<Outcome>) = (0, None);
    for block in blocks {
        last = Some(step(block)?);
        treated += usize::from(last == Some(Outcome::Done));
        if treated == most || last == Some(Outcome::NoRoom) {
            break;
        }
    }
    Ok(done(treated > 0)?.or(last))
}

fn relocate(pool: &Pool, blocks: &[Block], purpose: Move<'_>) -> Stepped {
    treat(blocks, ROUND_BLOCKS, |it| {
        pool.mover().relocate(it, purpose)
    })
}

/// Takes up to so many steps, while there are any.
fn repeat(most: usize, mut step: impl FnMut() -> Result<bool>) -> Stepped {
    let mut steps: usize = 0;
    while steps < most && step()? {
        steps += 1;
    }
    done(steps > 0)
}

impl Tasks {
    pub(super) fn for_asker(asker: Asker) -> Tasks {
        Tasks {
            asker,
            ..Tasks::default()
        }
    }

    /// Forgets what has been tried.
    pub(super) fn start_over(&mut self) {
        *self = Tasks {
            reencoder: std::mem::take(&mut self.reencoder),
            timer: std::mem::take(&mut self.timer),
            ..Tasks::default()
        };
    }

    fn is_for_writer(&self) -> bool {
        self.asker == Asker::Writer
    }

    /// How much one step does, if it would do so much for a writer.
    fn batch(&self, for_writer: usize) -> usize {
        if self.is_for_writer() { for_writer } else { 1 }
    }

    /// Enough blocks for a step, of those that `pick` takes in the groups that `in_group` does.
    fn find(
        &mut self,
        pool: &Pool,
        in_group: impl Fn(&State, &Group) -> bool,
        pick: impl Fn(&State, &Block) -> bool,
    ) -> Result<Vec<Block>> {
        let mut groups: Vec<GroupId> = pool.view(|state| {
            let chosen = state.groups().rows().filter(|it| in_group(state, it));
            chosen.map(|group| group.id).collect()
        });
        let passed = groups.partition_point(|id| *id < self.group);
        groups.rotate_left(passed);
        let is_picked =
            |it: &Block| it.condition != BlockCondition::Lost && pool.view(|state| pick(state, it));
        let blocks = groups.into_iter().flat_map(|id| pool.mover().blocks_of(id));
        let picked = blocks.filter(|block| block.as_ref().map_or(true, is_picked));
        let found: Vec<Block> = picked
            .take(self.batch(PAGE_BLOCKS))
            .collect::<Result<_>>()?;
        self.group = found.first().map_or(self.group, |block| block.group);
        Ok(found)
    }

    /// Each block may be packed together with the others.
    fn compact(&self, pool: &Pool, mut blocks: Vec<Block>) -> Stepped {
        blocks.sort_by_key(live_share);
        treat(&blocks, self.batch(ROUND_BLOCKS), |block| {
            pool.mover().compact_for_room(block.id, &blocks)
        })
    }

    pub(super) fn checkpoint(&mut self, pool: &Pool) -> Stepped {
        done(pool.checkpoint_step()?)
    }

    pub(super) fn settle_datasets(&mut self, pool: &Pool) -> Stepped {
        match pool.datasets().settle_step() {
            Err(Error::Crowded) => Ok(Some(Outcome::NoRoom)),
            settled => done(settled?),
        }
    }

    /// Seals what is plain, or under an older master key.
    pub fn reseal(&mut self, pool: &Pool) -> Stepped {
        Encryption(pool).step(&mut self.sealed_after)
    }

    pub(super) fn restyle(&mut self, pool: &Pool) -> Stepped {
        pool.mover().restyle_step()
    }

    pub(super) fn take_snapshot(&mut self, pool: &Pool) -> Stepped {
        self.timer.take_if_due(pool)
    }

    /// Mends a block that a column lacks, or moves it if that drive is down.
    pub(super) fn mend(&mut self, pool: &Pool) -> Stepped {
        let after = std::mem::take(&mut self.missing_after);
        let Some(Block { id, .. }) = next_with(pool, BlockCondition::Missing, after)? else {
            // Any that is left has just been tried.
            let left = next_with(pool, BlockCondition::Missing, BlockId(0))?;
            return Ok(left.map(|_| Outcome::Failed));
        };
        self.missing_after = id;
        if let Some(mut found) = pool.checks().block(id, true)? {
            pool.mover().mend_elsewhere(&mut found)?;
        }
        let left = pool.view(|state| state.db().block(id))?;
        if let Some(block) = left.filter(|block| block.condition == BlockCondition::Missing) {
            pool.mover().relocate(&block, Move::Evict(block.mode))?;
        }
        done(true)
    }

    /// A block may have been beyond repair only while drives were away or failing, so each mount
    /// and each return of a drive tries it once more.
    pub(super) fn recheck_lost(&mut self, pool: &Pool) -> Stepped {
        let Some(block) = next_with(pool, BlockCondition::Lost, self.lost_after)? else {
            return Ok(None);
        };
        self.lost_after = block.id;
        pool.checks().block(block.id, true).and_then(|_| done(true))
    }

    pub(super) fn fill_for_writer(&mut self, pool: &Pool) -> Stepped {
        done(self.is_for_writer() && pool.mover().fill_for_writer())
    }

    pub(super) fn even_out_for_writer(&mut self, pool: &Pool) -> Stepped {
        done(self.is_for_writer() && pool.mover().even_out_for_writer())
    }

    /// Buffered data is counted as if it didn't compress, and crowds the log.
    pub(super) fn empty_buffers(&mut self, pool: &Pool) -> Stepped {
        if !self.is_for_writer() {
            return pool.mover().destage_step();
        }
        match pool.mover().drain_buffers() {
            Err(Error::Full | Error::BeyondRepair(_)) => Ok(None),
            drained => done(drained?),
        }
    }

    pub(super) fn drain_inline(&mut self, pool: &Pool) -> Stepped {
        let inline_bytes = pool.view(|state| state.db().counter(Counter::InlineBytes));
        if self.is_for_writer() || inline_bytes < pool.view(State::settings).block_bytes as u64 / 2
        {
            return Ok(None);
        }
        pool.mover().compact(Extent::INLINE, &[]).map(Some)
    }

    pub(super) fn truncate(&mut self, pool: &Pool) -> Stepped {
        done(pool.truncate_step()?)
    }

    pub(super) fn expire_snapshots(&mut self, pool: &Pool) -> Stepped {
        self.timer.expire(pool)
    }

    pub(super) fn prune_snapshots(&mut self, pool: &Pool) -> Stepped {
        repeat(self.batch(ROUND_BLOCKS), || pool.snapshots().prune_step())
    }

    /// Brings the groups' sums up to a new policy.
    pub fn recount(&mut self, pool: &Pool) -> Stepped {
        let (policy, most) = (pool.view(State::settings).policy, self.batch(usize::MAX));
        self.recounting.take_if(|(earlier, _)| *earlier != policy);
        let (_, next) = self.recounting.get_or_insert((policy, Some(GroupId(0))));
        repeat(most, || {
            *next = next.map_or(Ok(None), |first| pool.recount_step(first))?;
            Ok(next.is_some())
        })
    }

    pub(super) fn put_in_order(&mut self, pool: &Pool) -> Stepped {
        let is_whole = pool.view(|state| state.members().down_count() == 0);
        if self.asker != Asker::Background || !is_whole || !pool.is_idle() {
            return Ok(None);
        }
        pool.mover().order_step()
    }

    pub(super) fn compact_sparse(&mut self, pool: &Pool) -> Stepped {
        let takes_any = self.is_for_writer() || pool.is_idle();
        let after = BlockId(if takes_any { 0 } else { self.sparse_after.0 });
        let limit = Limit::new(PAGE_BLOCKS);
        let mut page =
            pool.view(|state| state.db().blocks_with(BlockCondition::Sparse, after, limit))?;
        let last = page.last().map_or(BlockId(0), |last| last.id);
        page.retain(|block| takes_any || live_share(block) < BUSY_LIVE_SHARE);
        self.sparse_after = if page.is_empty() { last } else { after };
        self.compact(pool, page)
    }

    /// Counts the shared blocks that a commit had no time for. Some may turn out to be dead.
    pub(super) fn count_shared(&mut self, pool: &Pool) -> Stepped {
        let is_limited = self.is_for_writer();
        repeat(self.batch(MAX_COUNT_STEPS - self.count_steps), || {
            let has_counted = pool.count_step()?;
            self.count_steps += usize::from(has_counted && is_limited);
            Ok(has_counted)
        })
    }

    /// Under the `paper` policy, moves the blocks that are waiting outside the sets into them.
    pub(super) fn settle(&mut self, pool: &Pool) -> Stepped {
        if pool.view(State::settings).policy != Policy::Paper {
            return Ok(None);
        }
        let blocks = self.find(pool, |_, group| group.kind == GroupKind::Data, |_, _| true)?;
        treat(&blocks, ROUND_BLOCKS, |block| pool.mover().settle(block))
    }

    /// Converts blocks to the mode that the policy wants, or for a writer to the one that holds most.
    pub(super) fn re_encode(&mut self, pool: &Pool) -> Stepped {
        if !self.is_for_writer() {
            let (now, is_idle) = (pool.elapsed(), pool.is_idle());
            return match pool.view(|state| self.next_conversion(state, now, is_idle)) {
                Some(conversion) => Ok(self.convert(pool, conversion)?.or(Some(Outcome::Failed))),
                None => Ok(None),
            };
        }
        let settings = pool.view(State::settings);
        let to = settings.densest_mode();
        for conversion in Mode::ALL.map(|from| Conversion { from, to }) {
            if conversion.shrinks() && self.convert(pool, conversion)? == Some(Outcome::Done) {
                return done(true);
            }
        }
        let may_empty = settings.policy == Policy::Paper && self.emptied_sets < MAX_SETS;
        let Some(Some(set)) = may_empty.then(|| pool.view(State::surplus_set)) else {
            return Ok(None);
        };
        self.emptied_sets += 1;
        done(pool.mover().empty_group(set)?)
    }

    fn next_conversion(
        &mut self,
        state: &State,
        now: Duration,
        is_idle: bool,
    ) -> Option<Conversion> {
        let (capacity, settings) = (state.capacity(), state.settings());
        let fill = capacity.fill();
        // A block that is moved while a drive is down, or lacks columns, may be narrow. It would then
        // have to move again.
        let is_whole =
            state.members().down_count() == 0 && state.groups().sums().ready_unfilled_bytes == 0;
        if settings.policy == Policy::Paper || !(is_whole || fill.share() > SHORT_OF_SPACE) {
            return None;
        }
        let Some(mode) = settings.policy.fixed_mode() else {
            return self.reencoder.next(&fill, capacity.ingest(), now, is_idle);
        };
        // Blocks may grow only into room that a writer could have.
        let may_grow = capacity.has_room_for(Need::Data(3 * settings.block_bytes));
        Conversion::towards(mode, &fill).filter(|conversion| conversion.shrinks() || may_grow)
    }

    /// Of the blocks in a lighter mode than H, it takes only those that would get shorter.
    fn convert(&mut self, pool: &Pool, Conversion { from, to }: Conversion) -> Stepped {
        let holds = |state: &State, group: &Group| {
            let is_raised_already =
                from == Mode::H && group.is_mirror() && state.settings().policy == Policy::Adaptive;
            group.kind == GroupKind::Data
                && group.usage.unpinned_bytes()[from.index()] > 0
                && !is_raised_already
        };
        let gains = |state: &State, block: &Block| {
            block.mode == from
                && !block.is_pinned()
                && (from == Mode::H || state.capacity().would_shrink(block, to))
        };
        let blocks = self.find(pool, holds, gains)?;
        relocate(pool, &blocks, Move::Convert(to))
    }

    /// Gives drives their share of the blocks that were written while they were away or full. Only
    /// a writer has that done while a drive is down, since those blocks would have to move again.
    pub fn widen(&mut self, pool: &Pool) -> Stepped {
        let is_idle = pool.is_idle();
        let is_due = |state: &State| {
            let members = state.members();
            // A drive that has come back catches up however busy the pool is.
            let may_run = self.asker == Asker::Command || is_idle || members.returns() > 0;
            state.groups().skipped_bytes() > 0 && members.down_count() == 0 && may_run
        };
        if !self.is_for_writer() && !pool.view(is_due) {
            return Ok(None);
        }
        let gains = |state: &State, block: &Block| {
            let group = state.groups().row(block.group);
            group.is_ok_and(|group| state.capacity().could_widen(group, block.skipped))
        };
        let has_some = |state: &State, group: &Group| state.capacity().could_widen_some(group);
        let blocks = self.find(pool, has_some, gains)?;
        relocate(pool, &blocks, Move::Widen)
    }

    /// Blocks that are only a little dead are worth compacting only for a writer. It goes by the
    /// groups' sums, since a block's condition names just one of the things that are amiss with it.
    pub(super) fn compact_worn(&mut self, pool: &Pool) -> Stepped {
        if !self.is_for_writer() {
            return Ok(None);
        }
        let could_shrink = |_: &State, it: &Group| {
            it.kind != GroupKind::Buffer && (it.usage.min_bytes < it.usage.used_bytes)
        };
        let blocks = self.find(pool, could_shrink, |_, block| block.is_worn())?;
        self.compact(pool, blocks)
    }

    /// Drops the patches for a drive that has come back, once its columns have been read.
    pub(super) fn drop_patches(&mut self, pool: &Pool) -> Stepped {
        let (groups, has_kept) = &mut self.patched;
        if let Some(mut check) = self.patch_check.take() {
            match check.step()? {
                Some(verdict) => *has_kept |= verdict != Verdict::Dropped,
                None => self.patch_check = Some(check),
            }
            return done(true);
        }
        if groups.is_empty() {
            if std::mem::take(has_kept) {
                return Ok(Some(Outcome::Failed));
            }
            *groups = pool.mover().groups_with_needless_patches();
        }
        let Some(group) = groups.pop() else {
            return Ok(None);
        };
        self.patch_check = PatchCheck::begin(pool, group, false)?;
        *has_kept |= self.patch_check.is_none();
        done(true)
    }

    /// Merges the tiny blocks that are mostly padding. One that was cut to fill a small gap wastes
    /// nothing, and merging would only cut it again.
    pub(super) fn merge_tiny(&mut self, pool: &Pool) -> Stepped {
        let is_padded = |block: &Block| pool.view(|state| state.capacity().is_padded(block));
        let tiny = pool.mover().blocks_with(BlockCondition::Tiny);
        let padded = tiny.filter(|block| block.as_ref().map_or(true, is_padded));
        let blocks: Vec<Block> = padded.take(PAGE_BLOCKS).collect::<Result<_>>()?;
        let is_busy = !self.is_for_writer() && !pool.is_idle();
        if blocks.len() < MIN_TINY_BLOCKS * if is_busy { 4 } else { 1 } {
            return Ok(None);
        }
        let (mover, block_bytes) = (pool.mover(), pool.view(State::settings).block_bytes);
        let merge = |block: &Block| mover.compact_for_room(block.id, &blocks);
        // Where only tiny gaps are left, merged blocks are cut up again. So a writer goes by what it
        // has gained, and the background doesn't try.
        if self.is_for_writer() {
            let ready = || pool.view(|state| state.capacity().ready_bytes());
            pool.commit_and_reclaim()?;
            let before_bytes = ready();
            treat(&blocks, ROUND_BLOCKS, merge)?;
            pool.commit_and_reclaim()?;
            done(ready() > before_bytes)
        } else if mover.largest_payload(Mode::L)? < block_bytes / 4 {
            Ok(Some(Outcome::NoRoom))
        } else {
            treat(&blocks, PAGE_BLOCKS, merge)
        }
    }

    /// Empties the groups that are narrower than the drives allow, once the pool needs that room.
    pub(super) fn vacate_narrow(&mut self, pool: &Pool) -> Stepped {
        let is_due = self.is_for_writer() || pool.view(|state| state.capacity().needs_widening());
        if !is_due {
            return Ok(None);
        }
        let blocks = self.batch(ROUND_BLOCKS);
        let outcome = self.vacater.step(pool, blocks, |_| true)?;
        if outcome.is_none() && !self.is_for_writer() {
            self.vacater.start_afresh(pool);
        }
        Ok(outcome)
    }

    pub(super) fn sweep(&mut self, pool: &Pool) -> Stepped {
        done(pool.sweep_step()?)
    }
}
