//! Emptying the write buffers onto the data drives, block by block. A block stays
//! in its buffer until the commit that names its new place.

use std::sync::Arc;

use super::allocate::Target;
use super::{Outcome, Pool, State};
use crate::error::{Error, Result};
use crate::ids::GroupId;
use crate::layout::policy::Policy;
use crate::meta::{Block, Chore};

impl State {
    fn first_readable_in(&self, buffer: GroupId) -> Result<Option<Block>> {
        let mut position: u64 = 0;
        loop {
            match self.blocks_in(buffer, position, 1)?.pop() {
                Some(block) if block.chore == Chore::Lost => position = block.position + 1,
                found => return Ok(found),
            }
        }
    }

    /// About the oldest, so that a file's blocks lie in order on the data drives.
    fn next_to_destage(&self) -> Result<Option<Block>> {
        let mut firsts: Vec<Block> = Vec::new();
        for buffer in self.space.buffers() {
            firsts.extend(self.first_readable_in(buffer.row.id)?);
        }
        Ok(firsts.into_iter().min_by_key(|block| block.id))
    }
}

impl Pool {
    /// A full block moves as it is. Others are packed together, as their padding
    /// could take more room than they were promised. So is a block that no gap
    /// holds whole, and one that pair matching has to place.
    fn move_out(self: &Arc<Self>, block: &Block) -> Result<Outcome> {
        let settings = self.state.lock().settings;
        if block.live_bytes == settings.block_bytes as u64 && settings.policy != Policy::Paper {
            match self.recode(block.id, Target::Anywhere(block.mode))? {
                Outcome::NoRoom => {}
                outcome => return Ok(outcome),
            }
        }
        self.compact(block.id)
    }

    /// `None` if no block that can be read is left.
    fn destage_one(self: &Arc<Self>) -> Result<Option<Outcome>> {
        let Some(block) = self.view(State::next_to_destage)? else {
            return Ok(None);
        };
        match self.move_out(&block)? {
            Outcome::NoRoom => self.commit_and_reclaim()?,
            outcome => return Ok(Some(outcome)),
        }
        self.move_out(&block).map(Some)
    }

    /// Moves one block, if the buffers are due to be emptied.
    pub fn destage_step(self: &Arc<Self>) -> Result<Option<Outcome>> {
        if !self.state.lock().buffers_are_due() {
            return Ok(None);
        }
        let outcome = self.destage_one()?;
        if outcome != Some(Outcome::Done) {
            // What was packed together must be out before the buffers open again.
            self.commit_and_reclaim()?;
            self.state.lock().buffers.emptying = false;
        }
        Ok(outcome)
    }

    /// Moves every buffered block to the data drives, and commits that. Returns
    /// whether there was any.
    pub fn drain_buffers(self: &Arc<Self>) -> Result<bool> {
        let _through = self.write_through();
        if self.state.lock().space.buffers().next().is_none() {
            return Ok(false);
        }
        // Blocks may be on their way in.
        self.commit()?;
        // Each failure rules out a drive or marks a block as lost.
        let (drives, mut failures) = (self.state.lock().members.iter().count(), 0);
        while let Some(outcome) = self.destage_one()? {
            match outcome {
                Outcome::Done => failures = 0,
                Outcome::NoRoom => return Err(Error::Full),
                Outcome::Failed if failures < drives => failures += 1,
                Outcome::Failed => break,
            }
        }
        self.commit_and_reclaim()?;
        let mut state = self.state.lock();
        state.buffers.emptying = false;
        for buffer in state.space.buffers() {
            if let Some(left) = state.blocks_in(buffer.row.id, 0, 1)?.pop() {
                return Err(Error::BeyondRepair(left.id));
            }
        }
        Ok(true)
    }
}
