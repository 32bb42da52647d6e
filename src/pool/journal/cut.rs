//! A commit in the making: all that happened up to one moment, on its way to being durable.
//!
//! If a commit fails, its cut stays, and the next one adds to it.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::drive::{DriveFile, DriveHandle, Request, WriteMark};
use crate::error::Result;
use crate::ids::{BlockId, DriveId, GroupId};
use crate::meta::sections::Link;
use crate::meta::{Block, Counter};
use crate::pool::space::{Freed, Unsynced};
use crate::pool::state::State;

#[derive(Default)]
pub struct Cut {
    /// The changed rows, as the log stores them.
    pub(super) changes: Vec<u8>,
    /// Where their section leads.
    pub(super) link: Option<Link>,
    /// Blocks that those rows name, and that must be synced before they are logged.
    unsynced: Vec<Unsynced>,
    /// Blocks that a failed sync may have left with too few columns.
    doubtful: Vec<Unsynced>,
    freed: Freed,
    /// The last inode number that had been given out when the cut was taken.
    last_ino: u64,
}

/// The columns that a block was written to, by index and drive.
fn columns_of(state: &State, block: &Unsynced) -> Vec<(usize, DriveId)> {
    let Ok(group) = state.groups().row(block.group) else {
        return Vec::new();
    };
    group.columns_in(!(block.skipped | group.missing)).collect()
}

/// The row of a block that was written, unless it has been freed or moved since.
pub fn row_of(state: &State, written: &Unsynced) -> Result<Option<Block>> {
    let is_there =
        |block: &Block| (block.group, block.position) == (written.group, written.position);
    Ok(state.db.block(written.block)?.filter(is_there))
}

impl Cut {
    /// Adds all changes so far to the cut. No data may be dirty, or the commit would have a file's
    /// size without its bytes.
    pub(super) fn extend(&mut self, state: &mut State) -> Result<()> {
        assert_eq!(state.dirty.bytes(), 0, "a commit was cut with dirty data");
        state.blocks().count_shared(false)?;
        state.space.save(&mut state.db)?;
        state.members.save(&mut state.db)?;
        state.datasets.save(&mut state.db)?;
        state.db.take_changes(&mut self.changes)?;
        self.link = Some(state.db.link());
        let (unsynced, freed) = state.space.take_for_commit();
        state.pacer.note_cut();
        self.unsynced.extend(unsynced);
        self.freed.append(freed);
        self.last_ino = state.db.counter(Counter::LastIno);
        Ok(())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.changes.is_empty() && self.doubtful.is_empty() && self.freed.is_empty()
    }

    /// Whether all its blocks are durable as its rows describe them.
    pub(super) fn is_synced(&self) -> bool {
        self.unsynced.is_empty() && self.doubtful.is_empty()
    }

    pub fn has_blocks_on_data_drives(&self, state: &State) -> bool {
        let mut blocks = self.unsynced.iter();
        blocks.any(|block| !state.groups().is_buffer(block.group))
    }

    /// The blocks that aren't known to be durable.
    pub fn unsynced_blocks(&self) -> impl Iterator<Item = BlockId> {
        let blocks = self.unsynced.iter().chain(&self.doubtful);
        blocks.map(|written| written.block)
    }

    /// Whether it has a block that a failed sync left on too few drives.
    pub fn has_doubtful_block(&self) -> bool {
        !self.doubtful.is_empty()
    }

    /// Whether the file of some column of a group will be deleted after this commit.
    pub fn frees_column_of(&self, group: GroupId) -> bool {
        self.freed.has_column_of(group)
    }

    /// Syncs every column that its blocks were written to. True if all is well. If not,
    /// rows have changed and need another cut, and some blocks may be doubtful.
    pub fn sync(&mut self, state: &Mutex<State>) -> Result<bool> {
        let failed = self.sync_columns(state);
        let blocks = std::mem::take(&mut self.unsynced);
        if !failed.is_empty() {
            self.mark_missing(&mut state.lock(), blocks, &failed)?;
        }
        Ok(failed.is_empty() && self.doubtful.is_empty())
    }

    /// Returns the drives on which a sync failed.
    fn sync_columns(&self, state: &Mutex<State>) -> Vec<DriveId> {
        let state = state.lock();
        let mut columns: BTreeMap<(GroupId, DriveId), WriteMark> = BTreeMap::new();
        for block in &self.unsynced {
            for (_, drive) in columns_of(&state, block) {
                let earliest = columns.entry((block.group, drive)).or_insert(block.mark);
                *earliest = block.mark.min(*earliest);
            }
        }
        let handle_of = |(_, drive): &(GroupId, DriveId)| state.members.readable(*drive);
        let handles: Vec<Option<Arc<DriveHandle>>> = columns.keys().map(handle_of).collect();
        drop(state);
        let mut requests: Vec<(DriveId, Option<Request<()>>)> = Vec::new();
        for (((group, drive), mark), handle) in columns.into_iter().zip(handles) {
            let sync = move |it: &DriveHandle| it.sync_since(DriveFile::Column(group), mark);
            requests.push((drive, handle.map(|handle| handle.queue_write(sync))));
        }
        let has_failed = |(drive, request): (DriveId, Option<Request<()>>)| {
            request.is_none_or(|it| it.wait().is_err()).then_some(drive)
        };
        requests.into_iter().filter_map(has_failed).collect()
    }

    /// A failed sync is never tried again, because the host may have dropped the bytes and
    /// would then report success. What it covered is marked as missing from those drives.
    fn mark_missing(
        &mut self,
        state: &mut State,
        blocks: Vec<Unsynced>,
        failed: &[DriveId],
    ) -> Result<()> {
        for written in blocks {
            let columns = columns_of(state, &written).into_iter();
            let columns = columns.filter(|(_, drive)| failed.contains(drive));
            let mask: u32 = columns.fold(0, |mask, (index, _)| mask | 1 << index);
            if let Some(block) = row_of(state, &written)?.filter(|_| mask != 0) {
                state.blocks().edit(block, |block| block.missing |= mask)?;
                self.doubtful.push(written);
            }
        }
        Ok(())
    }

    /// Calls `write_again` for each doubtful block. One that it fails for stays doubtful.
    pub fn rewrite_doubtful(
        &mut self,
        mut write_again: impl FnMut(&Unsynced) -> Result<()>,
    ) -> Result<()> {
        while let Some(block) = self.doubtful.last() {
            write_again(block)?;
            self.doubtful.pop();
        }
        Ok(())
    }

    /// Notes that the commit is in the log, which lets the space that it freed be reused.
    pub(super) fn note_durable(&mut self, state: &mut State) {
        state.members.note_durable();
        state.gate.note_durable_ino(self.last_ino);
        state.space.note_durable(std::mem::take(&mut self.freed));
        state.reclaim();
    }
}
