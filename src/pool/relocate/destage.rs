//! Emptying the write buffers onto the data drives, block by block. A block stays
//! in its buffer until the commit that names its new place.

use super::mover::Mover;
use crate::error::{Error, Result};
use crate::layout::policy::Policy;
use crate::meta::{Block, BlockCondition, Limit};
use crate::pool::Pool;
use crate::pool::block::Outcome;
use crate::pool::space::Target;
use crate::pool::state::State;

/// How many of each buffer's blocks may be packed together as they leave.
const MAX_PACKED_BLOCKS: Limit = Limit::new(256);

/// While it lives, new blocks go straight to the data drives.
#[must_use]
pub struct WriteThrough<'a>(&'a Pool);

impl Drop for WriteThrough<'_> {
    fn drop(&mut self) {
        self.0.state.lock().buffers.end_write_through();
    }
}

impl<'a> Mover<'a> {
    pub fn write_through(&self) -> WriteThrough<'a> {
        self.pool.state.lock().buffers.begin_write_through();
        WriteThrough(self.pool)
    }

    /// Moves one block, if the buffers are due to be emptied.
    pub fn destage_step(&self) -> Result<Option<Outcome>> {
        let mut state = self.pool.state.lock();
        let (buffers, mut allocator) = state.buffers_and_allocator();
        if !buffers.are_due(&mut allocator) {
            return Ok(None);
        }
        drop(state);
        let outcome = destage_one(self.pool)?;
        if outcome != Some(Outcome::Done) {
            self.pool.commit_and_reclaim()?;
            self.pool.state.lock().buffers.note_emptied();
        }
        Ok(outcome)
    }

    /// Moves every buffered block to the data drives, and commits that. Returns
    /// whether there was any.
    pub fn drain_buffers(&self) -> Result<bool> {
        let _through = self.write_through();
        if self.pool.view(|it| it.groups().buffer_ids().count()) == 0 {
            return Ok(false);
        }
        // Blocks may be on their way into the buffers.
        self.pool.commit()?;
        // A buffered block may have been beyond repair only while its drives were failing.
        for block in self.blocks_with(BlockCondition::Lost) {
            let Block { id, group, .. } = block?;
            if self.pool.state.lock().groups().is_buffer(group) {
                self.pool.checks().block(id, true)?;
            }
        }
        // Each failure rules out a drive or marks a block as lost.
        let (drives, mut failures) = (self.pool.state.lock().members.count(), 0);
        while let Some(outcome) = destage_one(self.pool)? {
            match outcome {
                Outcome::Done => failures = 0,
                Outcome::NoRoom => return Err(Error::Full),
                Outcome::Failed if failures < drives => failures += 1,
                Outcome::Failed => break,
            }
        }
        self.pool.commit_and_reclaim()?;
        let mut state = self.pool.state.lock();
        state.buffers.note_emptied();
        if next_block(&state)?.is_some() {
            return Err(state.capacity().why_writes_fail());
        }
        for buffer in state.groups().buffer_ids() {
            if let Some(left) = state.db.blocks_in(buffer, 0, Limit::ONE)?.pop() {
                return Err(Error::BeyondRepair(left.id));
            }
        }
        Ok(true)
    }
}

/// Roughly the oldest block, so that a file's blocks lie in order on the data drives.
fn next_block(state: &State) -> Result<Option<Block>> {
    let mut firsts: Vec<Block> = Vec::new();
    for buffer in state.groups().buffer_ids() {
        let is_readable = |it: &Result<Block>| {
            !it.as_ref()
                .is_ok_and(|it| it.condition == BlockCondition::Lost)
        };
        firsts.extend(state.db.blocks_of(buffer).find(is_readable).transpose()?);
    }
    Ok(firsts.into_iter().min_by_key(|block| block.id))
}

/// `None` if no block that can be read is left.
fn destage_one(pool: &Pool) -> Result<Option<Outcome>> {
    let Some(block) = pool.view(next_block)? else {
        return Ok(None);
    };
    pool.mover().with_room(|| move_out(pool, &block)).map(Some)
}

/// A full block moves as it is. Smaller ones are compacted together, as their padding could
/// take more room than they were promised. So is a block that no gap holds whole, and one
/// that pair matching has to place.
fn move_out(pool: &Pool, block: &Block) -> Result<Outcome> {
    let settings = pool.state.lock().settings;
    let moves_whole = |block: &Block| {
        block.live_bytes == settings.block_bytes as u64 && settings.policy != Policy::Paper
    };
    if moves_whole(block) {
        match pool
            .mover()
            .recode(block.id, Target::Anywhere(block.mode))?
        {
            Outcome::NoRoom => {}
            outcome => return Ok(outcome),
        }
    }
    let mut others: Vec<Block> = Vec::new();
    let state = pool.state.lock();
    for buffer in state.groups().buffer_ids() {
        others.extend(state.db.blocks_in(buffer, 0, MAX_PACKED_BLOCKS)?);
    }
    drop(state);
    others.retain(|other| !moves_whole(other));
    others.sort_by_key(|other| other.id);
    pool.mover().compact(block.id, &others)
}
