//! [`Mover`], the way to move stored data, with what all kinds of moving share.

use crate::coding::Mode;
use crate::error::Result;
use crate::ids::{BlockId, GroupId};
use crate::layout::width::Width;
use crate::meta::{Block, BlockCondition, in_pages};
use crate::pool::Pool;
use crate::pool::block::{Outcome, recode};
use crate::pool::space::{Need, Target};

/// Moves blocks and columns. Each of the files beside this one adds the methods for one kind of
/// moving.
pub struct Mover<'a> {
    pub(super) pool: &'a Pool,
}

impl Pool {
    pub fn mover(&self) -> Mover<'_> {
        Mover { pool: self }
    }
}

impl<'a> Mover<'a> {
    /// A group's blocks. It lets go of the state lock between two pages of them.
    pub fn blocks_of(&self, group: GroupId) -> impl Iterator<Item = Result<Block>> + use<'a> {
        let pool = self.pool;
        in_pages(move |last: Option<&Block>, limit| {
            let position = last.map_or(0, |last| last.position + 1);
            pool.view(|state| state.db.blocks_in(group, position, limit))
        })
    }

    /// The same for the blocks in a condition.
    pub fn blocks_with(
        &self,
        condition: BlockCondition,
    ) -> impl Iterator<Item = Result<Block>> + use<'a> {
        let pool = self.pool;
        in_pages(move |last: Option<&Block>, limit| {
            let after = last.map_or(BlockId(0), |last| last.id);
            pool.view(|state| state.db.blocks_with(condition, after, limit))
        })
    }

    /// If `step` finds no room, it is tried again after a commit, which frees what earlier steps
    /// left behind. If those commits have taken the reserve, it is also tried after a checkpoint.
    pub fn with_room(&self, step: impl Fn() -> Result<Outcome>) -> Result<Outcome> {
        let mut outcome = step()?;
        if outcome == Outcome::NoRoom {
            self.pool.commit_and_reclaim()?;
            outcome = step()?;
        }
        if outcome == Outcome::NoRoom
            && !self
                .pool
                .view(|state| state.capacity().has_room_for(Need::Rows))
            && self.pool.shorten_log()?
        {
            outcome = step()?;
        }
        Ok(outcome)
    }

    /// Codes a block's payload anew, without decompressing it.
    pub fn recode(&self, id: BlockId, target: Target) -> Result<Outcome> {
        recode(self.pool, id, target)
    }

    /// The largest payload that fits any gap in this mode, up to a whole block.
    pub fn largest_payload(&self, mode: Mode) -> Result<usize> {
        self.pool.lock_writable()?.allocator().largest_payload(mode)
    }

    /// Sets the width of new groups. Those that exist keep theirs.
    pub fn set_width(&self, width: Width) -> Result<()> {
        let mut state = self.pool.lock_writable()?;
        let settings = state.settings.with_width(width);
        state.set_settings(settings)
    }

    /// Notes that all ways of making room for a change have been tried.
    pub fn note_refused(&self, need: Need) {
        let mut state = self.pool.state.lock();
        let prospects = state.prospects();
        state.refusal.note(need, prospects, self.pool.elapsed());
    }

    /// Whether they were tried a moment ago, and nothing has happened since that could help.
    pub fn is_still_refused(&self, need: Need) -> bool {
        let (journal, state) = (self.pool.journal.lock(), self.pool.state.lock());
        state
            .refusal
            .stands(need, state.prospects(), self.pool.elapsed())
            && !journal.checkpoint_would_help(&state)
    }

    /// Stops waiting for upkeep to make room on the drives whose hosts are full, so that new
    /// blocks go to the others. Returns whether that changes anything.
    pub fn bypass_full_drives(&self) -> bool {
        let state = &mut *self.pool.state.lock();
        let waited_for_width =
            state.capacity().has_room_for(Need::Data(1)) && state.space.accept_narrow_blocks();
        let (space, members) = (&mut state.space, &mut state.members);
        let has_new = waited_for_width || space.bypass_full_drives(&state.settings, members, false);
        state.refresh();
        has_new
    }
}
