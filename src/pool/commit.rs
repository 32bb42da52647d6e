//! Commits. The order is what keeps a crash harmless:
//!
//! 1. Write all dirty data, and cut the journal at that moment.
//! 2. Sync the columns that the cut names.
//! 3. Append the cut to the log, and sync that on at least three drives.
//! 4. Only then reuse what the cut freed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::allocate::Target;
use super::blocks::Written;
use super::hosts::ASK_HOSTS_EVERY;
use super::journal::Journal;
use super::members::{Member, TOLERATED};
use super::{Outcome, Pool, State};
use crate::drive::{DriveFile, DriveHandle, Request, WriteMark};
use crate::error::{Error, Result};
use crate::host::about_to_wait;
use crate::ids::{DriveId, GroupId};
use crate::meta::record::Kind;
use crate::meta::{Block, Counter, Extent};

/// Changes are durable within 5 s: this long waiting, and the rest for the syncs.
const COMMIT_AFTER: Duration = Duration::from_millis(2500);
/// More than this unsynced could take the drives too long.
const MAX_UNSYNCED_BYTES: usize = 256 << 20;
/// Less dirty data than this goes into the log itself.
const MAX_INLINE_BYTES: usize = 64 << 10;

impl State {
    /// Moves all that has happened into the journal's next record.
    fn cut(&mut self, journal: &mut Journal) -> Result<()> {
        for group in self.space.save(&mut self.db)? {
            let slot = group.slot();
            group
                .row
                .drives
                .iter()
                .for_each(|drive| self.free_column(group.row.id, *drive, slot));
        }
        self.members.save(&mut self.db)?;
        self.db.take_changes(&mut journal.unlogged)?;
        journal.unsynced.append(&mut self.unsynced);
        journal.freed.append(&mut self.freed);
        journal.last_ino = self.counter(Counter::LastIno);
        Ok(())
    }

    /// The columns that a block was written to, by index and drive.
    fn columns_of(&self, written: &Written) -> Vec<(usize, DriveId)> {
        let Ok(group) = self.space.get(written.group) else {
            return Vec::new();
        };
        let unused = written.skipped | group.row.missing;
        group
            .row
            .drives
            .iter()
            .copied()
            .enumerate()
            .filter(|(index, _)| unused >> index & 1 == 0)
            .collect()
    }

    /// The row of a block that was written, unless it has been freed or moved since.
    fn block_at(&self, written: &Written) -> Result<Option<Block>> {
        let is_there =
            |block: &Block| (block.group, block.position) == (written.group, written.position);
        Ok(self.block(written.block)?.filter(is_there))
    }

    /// A failed sync is never tried again: what it covered counts as missing. Returns
    /// the blocks that this concerns.
    fn mark_unsynced(&mut self, blocks: Vec<Written>, failed: &[DriveId]) -> Result<Vec<Written>> {
        let mut marked: Vec<Written> = Vec::new();
        for written in blocks {
            let columns = self.columns_of(&written).into_iter();
            let columns = columns.filter(|(_, drive)| failed.contains(drive));
            let mask: u32 = columns.fold(0, |mask, (index, _)| mask | 1 << index);
            if let Some(block) = self.block_at(&written)?.filter(|_| mask != 0) {
                self.edit_block(block, |block| block.missing |= mask)?;
                marked.push(written);
            }
        }
        Ok(marked)
    }

    /// Stops all writing once too many drives are gone, until a repair replaces some.
    pub(super) fn check_quorum(&mut self) -> Result<()> {
        let Some(why) = self.members.lacks_quorum() else {
            return Ok(());
        };
        if self.read_only.replace(why.clone()).is_none() {
            log::error!("the pool is now read-only: {why}");
        }
        Err(Error::Unwritable(why))
    }
}

impl Pool {
    /// Makes everything that was done before the call durable.
    pub fn commit(self: &Arc<Self>) -> Result<()> {
        about_to_wait();
        let mut journal = self.journal.lock();
        if !journal.is_writing() {
            return journal
                .close_failure
                .clone()
                .map_or(Ok(()), |why| Err(Error::Unwritable(why)));
        }
        // The commit that we waited for may have covered us.
        let mut state = self.state.lock();
        if !state.has_changes() && state.freed.is_empty() && journal.is_settled() {
            state.reclaim();
            return state.db.check_sound();
        }
        drop(state);
        self.commit_as(&mut journal, Kind::Commit, true)
    }

    /// Appends a record even if nothing has changed.
    pub(super) fn commit_as(
        self: &Arc<Self>,
        journal: &mut Journal,
        kind: Kind,
        may_inline: bool,
    ) -> Result<()> {
        journal.changed_since = None;
        // Each failure rules out a drive.
        let drives = self.state.lock().members.iter().count();
        for _ in 0..=drives {
            self.prepare_log(journal)?;
            let mut state = self.drain(may_inline)?;
            state.cut(journal)?;
            let wrote_to_data_drives =
                (journal.unsynced.iter()).any(|written| !state.is_buffer(written.group));
            drop(state);
            if !self.sync_columns(journal)? {
                continue;
            }
            self.state.lock().check_quorum()?;
            if self.append(journal, kind) {
                let mut state = self.state.lock();
                state.await_readers(std::mem::take(&mut journal.freed));
                let stale = state
                    .reckoning
                    .hosts_asked
                    .is_none_or(|asked| self.elapsed() > asked + ASK_HOSTS_EVERY);
                drop(state);
                if wrote_to_data_drives && stale {
                    self.ask_hosts();
                }
                self.adjust_reserves();
                self.measure_read_cache(true);
                return Ok(());
            }
        }
        Err(self.state.lock().why_writes_fail())
    }

    /// Holds writers back until no data is dirty, and returns with the lock held.
    fn drain(self: &Arc<Self>, may_inline: bool) -> Result<MutexGuard<'_, State>> {
        let mut state = self.state.lock();
        state.db.check_sound()?;
        state.check_quorum()?;
        let block_bytes = state.settings.block_bytes;
        let small = state.dirty.bytes() <= MAX_INLINE_BYTES.min(block_bytes / 4);
        if may_inline && small && state.counter(Counter::InlineBytes) < block_bytes as u64 {
            state.inline_waiting()?;
        }
        (state.draining, state.stuck) = (true, None);
        self.dispatch(&mut state, true);
        while state.dirty.batches_in_flight() > 0 {
            self.progress.wait(&mut state);
        }
        state.draining = false;
        self.progress.notify_all();
        // Room that was promised can go with a drive. Without a commit no deletion
        // could free any, so the data waits in the log instead.
        if state.stuck.is_some() && state.log_has_room_for(state.dirty.bytes()) {
            state.inline_waiting()?;
        }
        match state.stuck.clone() {
            Some(stuck) if state.dirty.bytes() > 0 => Err(stuck.into()),
            _ => {
                state.stuck = None;
                Ok(state)
            }
        }
    }

    /// Whether the cut's blocks are durable as its rows describe them. If not, rows have
    /// changed, and need another cut.
    fn sync_columns(&self, journal: &mut Journal) -> Result<bool> {
        let state = self.state.lock();
        let mut columns: BTreeMap<(GroupId, DriveId), WriteMark> = BTreeMap::new();
        for written in &journal.unsynced {
            for (_, drive) in state.columns_of(written) {
                let mark = columns
                    .entry((written.group, drive))
                    .or_insert(written.mark);
                *mark = written.mark.min(*mark);
            }
        }
        let drives: Vec<Option<Arc<DriveHandle>>> = (columns.keys())
            .map(|(_, drive)| state.members.readable(*drive))
            .collect();
        drop(state);
        let requests: Vec<Option<Request<()>>> = (columns.iter().zip(drives))
            .map(|((&(group, _), &mark), drive)| {
                let file = DriveFile::Column(group);
                Some(drive?.queue_write(move |drive| drive.sync_since(file, mark)))
            })
            .collect();
        let mut failed: Vec<DriveId> = Vec::new();
        for ((_, drive), request) in columns.into_keys().zip(requests) {
            if request.is_none_or(|request| request.wait().is_err()) {
                failed.push(drive);
            }
        }
        let blocks = std::mem::take(&mut journal.unsynced);
        if !failed.is_empty() {
            let marked = self.state.lock().mark_unsynced(blocks, &failed)?;
            journal.doubtful.extend(marked);
        }
        let all_synced = failed.is_empty() && journal.doubtful.is_empty();
        self.write_again(journal).map(|()| all_synced)
    }

    /// Moves the blocks that a sync failed for to drives that work, if there is room.
    /// Fails while any is durable on too few drives to be read, since the commit would
    /// free its only other copy, or promise an fsync that wasn't kept.
    fn write_again(&self, journal: &mut Journal) -> Result<()> {
        while let Some(written) = journal.doubtful.last().copied() {
            let mut state = self.state.lock();
            state.check_quorum()?;
            let is_writable = state.read_only.is_none();
            let found = state.block_at(&written)?;
            drop(state);
            if let Some(block) = found.filter(|_| is_writable)
                && self.recode(block.id, Target::Anywhere(block.mode))? != Outcome::Done
            {
                self.check_block(block.id, true)?;
            }
            let state = self.state.lock();
            if let Some(block) = state.block_at(&written)? {
                let absent = (block.missing | state.group(block.group)?.missing) & !block.skipped;
                if absent.count_ones() as usize > TOLERATED {
                    return Err(state.why_writes_fail());
                }
            }
            journal.doubtful.pop();
        }
        Ok(())
    }

    /// Call it a few times a second: commits when that is due, and raises events.
    /// Does no I/O when there is nothing to commit.
    pub fn tick(self: &Arc<Self>) -> Result<()> {
        let now = self.elapsed();
        let mut state = self.state.lock();
        state.reclaim();
        self.events.look(&state);
        let unsynced_bytes: usize = state
            .unsynced
            .iter()
            .map(|written| written.payload_bytes)
            .sum();
        let (changed, writable) = (state.has_changes(), state.why_read_only().is_none());
        drop(state);

        let mut journal = self.journal.lock();
        if !writable || !journal.is_writing() || (!changed && journal.is_settled()) {
            return Ok(());
        }
        if now < *journal.changed_since.get_or_insert(now) + COMMIT_AFTER
            && unsynced_bytes < MAX_UNSYNCED_BYTES
        {
            return Ok(());
        }
        self.commit_as(&mut journal, Kind::Commit, true)
    }

    /// Commits, and waits for the reads that still hold freed space. A read ends
    /// in bounded time, since a drive that doesn't answer is given up.
    pub fn commit_and_reclaim(self: &Arc<Self>) -> Result<()> {
        self.commit()?;
        let mut state = self.state.lock();
        state.reclaim();
        let last = state
            .awaiting_readers
            .back()
            .map(|(pin, _)| Arc::downgrade(pin));
        while self.host.threads && last.as_ref().is_some_and(|pin| pin.strong_count() > 0) {
            self.progress.wait_for(&mut state, Duration::from_millis(1));
            state.reclaim();
        }
        Ok(())
    }

    /// Makes everything durable, and releases the drives even if that fails.
    pub fn close(self: &Arc<Self>) -> Result<()> {
        self.state.lock().closing = true;
        // A pool at rest has all its files on the data drives.
        let _through = self.write_through();
        if self.read_only().is_none()
            && let Err(error) = self.drain_buffers()
        {
            log::warn!("some data stays on the cache drives: {error}");
        }
        let inline_bytes = self.state.lock().counter(Counter::InlineBytes);
        if inline_bytes > 0 && self.read_only().is_none() {
            // They are safe where they are, if this fails.
            let _ = self.compact(Extent::INLINE);
        }
        let mut journal = self.journal.lock();
        let committed = if journal.is_writing() {
            // If this fails, the commit finds out why.
            let _ = self.shorten_for_rest(&mut journal);
            self.commit_as(&mut journal, Kind::Closed, false)
                .or_else(|_| self.commit_as(&mut journal, Kind::Closed, true))
        } else {
            Ok(())
        };
        journal.close_failure = committed.as_ref().err().map(Error::to_string);
        let tip = journal.end().filter(|_| committed.is_ok());
        if tip.is_some() {
            // The room for the log stays held while the pool is closed.
            (self.adjust_reserves().into_iter()).for_each(|request| drop(request.wait()));
        }
        let mut state = self.state.lock();
        state.read_only = Some("it is closed".into());
        state.reclaim();
        let handles = |member: &Member| [member.handle.clone(), member.predecessor.clone()];
        let drives: Vec<Arc<DriveHandle>> =
            state.members.iter().flat_map(handles).flatten().collect();
        if let Some(Err(error)) = tip
            .filter(|_| !state.db.has_changes())
            .map(|tip| state.db.stamp(tip))
        {
            log::warn!("the next mount will rebuild the working database: {error}");
        }
        state.db.close();
        drop(state);
        drives.iter().for_each(DriveHandle::release);
        committed
    }
}
