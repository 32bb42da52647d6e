//! Moving one block, and the one ladder of what is tried when it won't fit.

use super::mover::Mover;
use crate::coding::Mode;
use crate::error::Result;
use crate::ids::GroupId;
use crate::layout::pairing::Decision;
use crate::layout::policy::Policy;
use crate::meta::{Block, Counter, DriveRow, Limit};
use crate::pool::Event;
use crate::pool::block::{CheckResult, Outcome};
use crate::pool::space::{Target, address_of, pair};

/// So many neighbours are looked at when blocks are cut anew for the `paper` policy's sets.
const MISFIT_BLOCKS: Limit = Limit::new(64);

/// Why a block is moved, which decides where it may go.
#[derive(Clone, Copy, Debug)]
pub enum Move<'a> {
    /// To spread it over more drives than it is on.
    Widen,
    /// To give it this mode.
    Convert(Mode),
    /// It can't stay where it is. It gets this mode if there is room for that.
    Evict(Mode),
    /// It must leave its group, which is being emptied so that a wider one can have its slots.
    Vacate,
    /// It must leave these groups, for one of the pool's width and in this mode.
    Repack(Mode, &'a [GroupId]),
}

/// One way to find a block a new place.
#[derive(Clone, Copy)]
enum Rung<'a> {
    Recode(Target),
    /// Cut it up to fit the gaps of any groups but these. The pieces get the mode of new data.
    Cut(&'a [GroupId]),
}

impl Mover<'_> {
    /// Moves a block by the gentlest means that finds it room.
    pub fn relocate(&self, block: &Block, purpose: Move<'_>) -> Result<Outcome> {
        let own: &[GroupId] = if matches!(purpose, Move::Vacate) {
            &[block.group]
        } else {
            &[]
        };
        self.pool.state.lock().space.set_avoided(own, true);
        let outcome = self.climb(block, purpose);
        self.pool.state.lock().space.set_avoided(own, false);
        outcome
    }

    fn climb(&self, block: &Block, purpose: Move<'_>) -> Result<Outcome> {
        for rung in self.ladder(block, purpose) {
            let outcome = self.with_room(|| match rung {
                Rung::Recode(target) => self.recode(block.id, target),
                Rung::Cut(avoided) => {
                    self.pool.state.lock().space.set_avoided(avoided, true);
                    let outcome = self.compact(block.id, &[]);
                    self.pool.state.lock().space.set_avoided(avoided, false);
                    outcome
                }
            })?;
            if outcome != Outcome::NoRoom {
                return Ok(outcome);
            }
        }
        Ok(Outcome::NoRoom)
    }

    fn ladder<'g>(&self, block: &Block, purpose: Move<'g>) -> Vec<Rung<'g>> {
        use Rung::{Cut, Recode};
        use Target::{Anywhere, Denser, Overcommit, Whole, Wider};
        let (state, now) = (self.pool.state.lock(), self.pool.elapsed());
        let densest = state.settings.densest_mode();
        let cut_mode = state
            .capacity()
            .mode_for(block.payload_bytes, block.style, now);
        match purpose {
            // The last room of a full pool may lie in gaps that are all shorter than a block.
            Move::Widen if state.capacity().makes_only_whole_blocks() && cut_mode == block.mode => {
                vec![Recode(Wider), Cut(&[])]
            }
            Move::Widen => vec![Recode(Wider)],
            Move::Convert(mode)
                if mode > block.mode && state.capacity().could_stay_on_full_drives(block) =>
            {
                let cut = (cut_mode == mode).then_some(Cut(&[]));
                [Recode(Denser(mode))].into_iter().chain(cut).collect()
            }
            // Cutting is of use only if the pieces are nearer to the mode that is wanted.
            Move::Convert(mode) if cut_mode.cmp(&block.mode) == mode.cmp(&block.mode) => {
                vec![Recode(Anywhere(mode)), Cut(&[])]
            }
            Move::Convert(mode) => vec![Recode(Anywhere(mode))],
            Move::Evict(mode) => vec![Recode(Anywhere(mode)), Recode(Anywhere(densest)), Cut(&[])],
            Move::Vacate => vec![Recode(Anywhere(densest)), Cut(&[])],
            Move::Repack(mode, doomed) => {
                vec![Recode(Whole(mode)), Cut(doomed), Recode(Overcommit(mode))]
            }
        }
    }

    /// Writes a block elsewhere if a drive refused to have it mended in place, and counts that as
    /// the mending.
    pub fn mend_elsewhere(&self, found: &mut CheckResult) -> Result<()> {
        if found.refused.is_empty() || found.lost {
            return Ok(());
        }
        let Some(block) = self.pool.view(|state| state.db.block(found.block))? else {
            return Ok(());
        };
        self.relocate(&block, Move::Evict(block.mode))?;
        let state = self.pool.state.lock();
        if state.db.still_in_place(&block)?.is_none() {
            found.mended = found.damaged.values().sum();
            for (drive, symbols) in std::mem::take(&mut found.refused) {
                if let Some(DriveRow { path, .. }) = state.members.row(drive) {
                    self.pool.raise(Event::Mended {
                        drive,
                        path,
                        symbols,
                    });
                }
            }
        }
        Ok(())
    }

    /// Under the `paper` policy, moves a block into its set by pair matching. If the set is
    /// crowded, that shrinks the block's neighbour first, which is step 6 in the paper.
    pub fn settle(&self, block: &Block) -> Result<Outcome> {
        self.with_room(|| self.try_to_settle(block))
    }

    fn try_to_settle(&self, block: &Block) -> Result<Outcome> {
        let mut state = self.pool.lock_writable()?;
        let Some(first) = state.db.first_extent_of(block.id)? else {
            return Ok(Outcome::Done);
        };
        // A block that was cut for another width would overflow a side, or waste part of it.
        let last_misfit = state.db.counter(Counter::LastMisfitBlock);
        if block.id.0 <= last_misfit {
            let mut others = state
                .db
                .blocks_in(block.group, block.position, MISFIT_BLOCKS)?;
            drop(state);
            others.retain(|other| other.id.0 <= last_misfit);
            return self.compact(block.id, &others);
        }
        let address = address_of(first.ino, first.start, state.settings.block_bytes);
        let (set, offset) = match pair(&mut state.allocator(), address, block.payload_bytes)? {
            Some((set, Decision::Shrink { offset, .. })) => (set, offset),
            Some((set, Decision::Place { mode, .. })) => {
                drop(state);
                return self.recode(block.id, Target::Set(set, mode));
            }
            Some((_, Decision::Full)) | None => return Ok(Outcome::NoRoom),
        };
        // The neighbour has no row while it is being written, or is dead and awaits a commit.
        let neighbour = state.db.blocks_in(set, offset, Limit::ONE)?.pop();
        let Some(neighbour) = neighbour.filter(|found| found.position == offset) else {
            return Ok(Outcome::NoRoom);
        };
        drop(state);
        // Nothing is overwritten in place, so the neighbour goes out and comes back.
        match self.with_room(|| self.recode(neighbour.id, Target::Anywhere(Mode::H)))? {
            Outcome::Done => self.pool.commit_and_reclaim()?,
            stopped => return Ok(stopped),
        }
        // If a writer took the segment meanwhile, these two are settled later.
        for id in [block.id, neighbour.id] {
            self.recode(id, Target::Set(set, Mode::H))?;
        }
        Ok(Outcome::Done)
    }

    /// Moves all of a group's blocks into other groups, which frees its slots. Returns whether it
    /// did. It gives up at once if another job has the group.
    pub fn empty_group(&self, id: GroupId) -> Result<bool> {
        let in_sets = self.pool.state.lock().settings.policy == Policy::Paper;
        let move_out = |block: &Block| {
            if in_sets && self.settle(block)? == Outcome::Done {
                return Ok(Outcome::Done);
            }
            self.relocate(
                block,
                Move::Evict(if in_sets { Mode::H } else { block.mode }),
            )
        };
        if !self.pool.state.lock().space.begin_emptying(id) {
            return Ok(false);
        }
        let mut outcomes = self.blocks_of(id).map(|block| move_out(&block?));
        let stopped = outcomes.find(|it| matches!(it, Err(_) | Ok(Outcome::NoRoom)));
        self.pool.state.lock().space.end_emptying(id);
        stopped.transpose()?;
        Ok(self.blocks_of(id).next().is_none())
    }
}
