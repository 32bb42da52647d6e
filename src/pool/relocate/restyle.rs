//! Giving old data the compression and the mode of the dataset that it is in now.

use super::mover::Mover;
use crate::error::Result;
use crate::meta::{Block, BlockCondition, Extent, ExtentPage, Limit, Queue, Style, Version};
use crate::pool::block::Outcome;
use crate::pool::commit::lock_for_change;
use crate::pool::space::{Need, has_too_many_copies};
use crate::pool::state::State;

const PAGE_EXTENTS: Limit = Limit::new(64);

fn due_queue(state: &State) -> Result<Option<Queue>> {
    // A block that is moved while a drive is down would be narrow, and have to move again.
    if state.db.first_in(Queue::Settle)?.is_none() && state.members.down_count() == 0 {
        for queue in [Queue::Restyle, Queue::Postponed] {
            if state.db.first_in(queue)?.is_some() {
                return Ok(Some(queue));
            }
        }
    }
    Ok(None)
}

/// The next block of the first file in the queue that hasn't the file's style. The queue then
/// stands at that block.
fn next_misfit(state: &mut State, queue: Queue) -> Result<Option<(Block, Extent, Style)>> {
    let Some((ino, offset)) = state.db.first_in(queue)? else {
        return Ok(None);
    };
    let style = state.db.inode(ino)?.unwrap_or_default().treatment.style;
    let rows = state.db.at(Version::Live);
    let ExtentPage { extents, end } = rows.extents(ino, offset..u64::MAX, PAGE_EXTENTS)?;
    for extent in extents
        .into_iter()
        .filter(|it| it.block() != Extent::INLINE)
    {
        let block = state.db.named_block(extent.block())?;
        if block.style != style
            && block.condition != BlockCondition::Lost
            && !has_too_many_copies(&block)
        {
            // A file that waits is looked at again and again, which must give no commit any work.
            if extent.start != offset {
                state.db.queue(queue, ino, Some(extent.start))?;
            }
            return Ok(Some((block, extent, style)));
        }
    }
    let next = Some(end).filter(|end| *end < u64::MAX);
    state.db.queue(queue, ino, next).map(|()| None)
}

/// A block that may grow gets only room that a writer could have, and none of the pool's last.
fn has_room(state: &State, block: &Block, style: Style) -> bool {
    let (capacity, settings) = (state.capacity(), state.settings);
    let compression = |style: Style| style.compression.unwrap_or(settings.compression);
    // Upkeep would have won back the copies of a block that has no mode of its own.
    let may_grow = style
        .mode
        .is_some_and(|mode| mode < block.style.mode.unwrap_or(settings.densest_mode()))
        || compression(style) < compression(block.style);
    !may_grow
        || (capacity.has_room_for(Need::Data(3 * settings.block_bytes)) && !state.room().is_low())
}

impl Mover<'_> {
    /// Looks at a part of one file, and rewrites at most one block. A block that can't be read is
    /// passed over. `None` if no file is due.
    pub fn restyle_step(&self) -> Result<Option<Outcome>> {
        let Some(queue) = self.pool.view(due_queue)? else {
            return Ok(None);
        };
        let mut state = lock_for_change(self.pool, Need::Nothing)?;
        let Some((block, extent, style)) = next_misfit(&mut state, queue)? else {
            return Ok(Some(Outcome::Done));
        };
        match (has_room(&state, &block, style), queue) {
            (true, _) => drop(state),
            (false, Queue::Postponed) => return Ok(Some(Outcome::NoRoom)),
            (false, _) => {
                state
                    .db
                    .queue(Queue::Postponed, extent.ino, Some(extent.start))?;
                return state
                    .db
                    .queue(queue, extent.ino, None)
                    .map(|()| Some(Outcome::Done));
            }
        }
        if self.with_room(|| self.restyle(block.id, style))? == Outcome::NoRoom {
            return Ok(Some(Outcome::NoRoom));
        }
        let db = &mut lock_for_change(self.pool, Need::Nothing)?.db;
        // The file may have been given yet another style meanwhile, and so must start again.
        let is_same = db
            .inode(extent.ino)?
            .is_some_and(|it| it.treatment.style == style);
        if is_same && db.first_in(queue)? == Some((extent.ino, extent.start)) {
            db.queue(queue, extent.ino, Some(extent.end()))?;
        }
        Ok(Some(Outcome::Done))
    }
}
