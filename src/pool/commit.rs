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
use super::state::Stuck;
use super::{Pool, State};
use crate::drive::{DriveFile, DriveHandle, Request};
use crate::error::{Error, Result};
use crate::host::about_to_wait;
use crate::ids::{DriveId, GroupId};
use crate::meta::record::Kind;
use crate::meta::{Counter, Db, Extent};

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

    /// Stops all writing for good once too many drives are gone.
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
            if !self.sync_columns(std::mem::take(&mut journal.unsynced))? {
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
                self.measure_read_cache(true);
                return Ok(());
            }
        }
        Err(Error::Unwritable(
            "its drives keep failing; see `mendfs status`".into(),
        ))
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
        if matches!(state.stuck, Some(Stuck::Full)) && state.log_has_room_for(state.dirty.bytes()) {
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

    /// Whether every sync succeeded. If not, the blocks in doubt have been marked
    /// and written again, and need another cut.
    fn sync_columns(&self, blocks: Vec<Written>) -> Result<bool> {
        let state = self.state.lock();
        let mut columns: BTreeMap<(GroupId, DriveId), Option<Arc<DriveHandle>>> = BTreeMap::new();
        for written in &blocks {
            for (_, drive) in state.columns_of(written) {
                columns
                    .entry((written.group, drive))
                    .or_insert_with(|| state.members.readable(drive));
            }
        }
        drop(state);
        let sync = |(&(group, id), drive): (&(GroupId, DriveId), &Option<Arc<DriveHandle>>)| {
            (
                id,
                drive.as_ref().map(|drive| {
                    drive.queue_write(move |drive| drive.sync(DriveFile::Column(group)))
                }),
            )
        };
        let requests: Vec<(DriveId, Option<Request<()>>)> = columns.iter().map(sync).collect();
        let failure = |(id, request): (DriveId, Option<Request<()>>)| {
            request
                .is_none_or(|request| request.wait().is_err())
                .then_some(id)
        };
        let failed: Vec<DriveId> = requests.into_iter().filter_map(failure).collect();
        if !failed.is_empty() {
            self.write_again(&blocks, &failed)?;
        }
        Ok(failed.is_empty())
    }

    /// A failed sync is never tried again: what it covered counts as missing, and
    /// moves to drives that work if there is room.
    fn write_again(&self, blocks: &[Written], failed: &[DriveId]) -> Result<()> {
        let mut state = self.state.lock();
        let mut doubtful = Vec::new();
        for written in blocks {
            let columns = state
                .columns_of(written)
                .into_iter()
                .filter(|(_, drive)| failed.contains(drive));
            let mask: u32 = columns.fold(0, |mask, (index, _)| mask | 1 << index);
            let in_place = state
                .block(written.block)?
                .filter(|block| (block.group, block.position) == (written.group, written.position));
            if let Some(block) = in_place.filter(|_| mask != 0) {
                doubtful.push((block.id, block.mode));
                state.edit_block(block, |block| block.missing |= mask)?;
            }
        }
        state.check_quorum()?;
        if state.read_only.is_some() {
            return Ok(());
        }
        drop(state);
        doubtful
            .into_iter()
            .try_for_each(|(block, mode)| self.recode(block, Target::Anywhere(mode)).map(drop))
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
        let (changed, writable) = (state.has_changes(), state.read_only.is_none());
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
        let inline_bytes = self.view(|state| Ok(state.counter(Counter::InlineBytes)))?;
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
        let mut state = self.state.lock();
        state.read_only = Some("it is closed".into());
        state.reclaim();
        let drives = state
            .members
            .iter()
            .filter_map(|member| member.handle.clone())
            .collect::<Vec<Arc<DriveHandle>>>();
        let unchanged = committed.is_ok() && !state.db.has_changes();
        let db = std::mem::replace(&mut state.db, Db::closed()?);
        drop(state);
        journal.close_failure = committed.as_ref().err().map(Error::to_string);
        journal.end(db, unchanged);
        drives.iter().for_each(DriveHandle::release);
        committed
    }
}
