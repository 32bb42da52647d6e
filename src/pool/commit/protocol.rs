//! Commits. The order is what keeps a crash harmless:
//!
//! 1. Write all dirty data, and cut the changes at that moment.
//! 2. Sync the columns that the cut names.
//! 3. Append the cut to the log, and sync that on more drives than the pool may lose.
//! 4. Only then reuse what the cut freed.

use std::time::Duration;

use parking_lot::MutexGuard;

use crate::error::Result;
use crate::host::about_to_wait;
use crate::ids::Ino;
use crate::meta::Counter;
use crate::meta::record::Kind;
use crate::pool::block::{Outcome, recode};
use crate::pool::file::{dispatch, inline_dirty_data, trim_read_cache};
use crate::pool::journal::{Journal, row_of};
use crate::pool::payload::HURRY_AFTER;
use crate::pool::space::{Target, Unsynced};
use crate::pool::state::State;
use crate::pool::{Pool, host_space};

/// Changes are durable within 5 s: this long waiting, [`HURRY_AFTER`] for a slow compression,
/// and the rest for the syncs.
const COMMIT_AFTER: Duration = Duration::from_millis(2500);
/// A commit starts early once each column has this much unsynced, or its syncs could take too long.
const MAX_UNSYNCED_BYTES: u64 = 128 << 20;
/// Less dirty data than this goes into the log itself.
const MAX_INLINE_BYTES: usize = 64 << 10;

impl Pool {
    /// Makes everything that was done before the call durable.
    pub fn commit(&self) -> Result<()> {
        about_to_wait();
        let mut journal = self.journal.lock();
        if !journal.is_writing() {
            return journal.check_closed_well();
        }
        // The commit that held the lock before this one may have covered it all.
        let mut state = self.state.lock();
        if !state.has_changes() && !state.space.reclaimer().awaits_commit() && journal.is_settled()
        {
            state.reclaim();
            return state.db.check_sound();
        }
        drop(state);
        commit_as(self, &mut journal, Kind::Commit, true)
    }

    /// Puts a file's dirty data into blocks, unless there is only a little. It syncs nothing.
    pub fn write_out(&self, ino: Ino) -> Result<()> {
        if self.view(|state| is_little(state, state.dirty.bytes_of(ino))) {
            return Ok(());
        }
        about_to_wait();
        let _journal = self.journal.lock();
        drain(self, false).map(drop)
    }

    /// Commits, and waits until what that freed can be used. The wait is for reads, which
    /// end in bounded time, since a drive that doesn't answer is given up.
    pub fn commit_and_reclaim(&self) -> Result<()> {
        self.commit()?;
        let mut state = self.state.lock();
        state.reclaim();
        let pin = state.space.reclaimer().last_awaited_pin();
        while self.host.threads && pin.strong_count() > 0 {
            self.progress.wait_for(&mut state, Duration::from_millis(1));
            state.reclaim();
        }
        Ok(())
    }

    /// Call it a few times a second, and between the steps of a job. It commits when that is
    /// due, and raises events. It does no I/O when there is nothing to commit.
    pub fn tick(&self) -> Result<()> {
        let now = self.elapsed();
        let mut state = self.state.lock();
        state.reclaim();
        self.events.poll(&state);
        let is_backed_up = state.space.unsynced_bytes() >= MAX_UNSYNCED_BYTES;
        let (has_changes, is_writable) = (state.has_changes(), state.why_read_only().is_none());
        drop(state);

        let mut journal = self.journal.lock();
        let has_work =
            is_writable && journal.is_writing() && (has_changes || !journal.is_settled());
        if has_work && (journal.waited(now) >= COMMIT_AFTER || is_backed_up) {
            commit_as(self, &mut journal, Kind::Commit, true)?;
        }
        Ok(())
    }
}

/// Appends a record of this kind, even if nothing has changed. With `may_inline`, a little
/// dirty data goes into the record rather than into a block.
pub fn commit_as(pool: &Pool, journal: &mut Journal, kind: Kind, may_inline: bool) -> Result<()> {
    journal.reset_timer();
    // Each try that fails rules out a drive.
    let drives = pool.state.lock().members.count();
    for _ in 0..=drives {
        journal.prepare_log(&pool.state)?;
        let mut state = drain(pool, may_inline)?;
        journal.extend_cut(&mut state)?;
        let data_drives_are_awake = journal.cut().has_blocks_on_data_drives(&state);
        drop(state);
        let is_synced = journal.cut().sync(&pool.state)?;
        let cut = journal.cut();
        cut.rewrite_doubtful(|block| write_again(pool, block))?;
        if !is_synced {
            continue;
        }
        pool.state.lock().check_quorum()?;
        let known = journal.roll(&pool.state);
        if !pool.state_dir.remember_also(&known) {
            let mut state = pool.state.lock();
            state.members.rules.set_tiebreak(false);
            state.check_quorum()?;
        }
        if journal.append(&pool.state, kind) {
            let is_on_record = pool.state_dir.remember(&known);
            pool.state.lock().members.rules.set_tiebreak(is_on_record);
            pool.state_dir.note_commit(known.present.tag, journal.tip());
            let is_outdated = host_space::is_outdated(&pool.state.lock(), pool.elapsed());
            if data_drives_are_awake && is_outdated {
                pool.refresh_host_space();
            }
            host_space::adjust_reserves(pool);
            trim_read_cache(pool);
            return Ok(());
        }
    }
    Err(pool.state.lock().capacity().why_writes_fail())
}

fn is_little(state: &State, dirty_bytes: usize) -> bool {
    dirty_bytes <= MAX_INLINE_BYTES.min(state.settings.block_bytes / 4)
}

/// Holds writers back until no data is dirty, and returns with the lock held. The caller must
/// hold the journal's.
pub fn drain(pool: &Pool, may_inline: bool) -> Result<MutexGuard<'_, State>> {
    let mut state = pool.state.lock();
    state.db.check_sound()?;
    state.check_quorum()?;
    let block_bytes = state.settings.block_bytes;
    if may_inline
        && is_little(&state, state.dirty.bytes())
        && state.db.counter(Counter::InlineBytes) < block_bytes as u64
    {
        inline_dirty_data(&mut state)?;
    }
    state.gate.begin_draining();
    dispatch(pool, &mut state, true);
    let is_writing = |state: &mut State| state.dirty.batches_in_flight() > 0;
    pool.progress
        .wait_while_for(&mut state, is_writing, HURRY_AFTER);
    state.dirty.compressors().set_hurried(true);
    pool.progress.wait_while(&mut state, is_writing);
    state.dirty.compressors().set_hurried(false);
    state.gate.end_draining();
    pool.progress.notify_all();
    let Some(error) = state.gate.flush_error().cloned() else {
        return Ok(state);
    };
    // The room that was promised to the dirty data may have been lost with a drive. A deletion
    // frees room only through a commit, so the commit must go ahead, with the data in the log
    // instead.
    if state.log_budget().has_room_for(state.dirty.bytes()) {
        inline_dirty_data(&mut state)?;
    }
    if state.dirty.bytes() > 0 {
        return Err(error.into());
    }
    state.gate.set_flush_error(None);
    Ok(state)
}

/// Moves a block that a sync failed for to drives that work, or else mends it where it is.
/// This fails while the block is durable on too few drives to be read, since the commit
/// would free its only other copy, or promise an fsync that wasn't kept.
fn write_again(pool: &Pool, written: &Unsynced) -> Result<()> {
    let mut state = pool.state.lock();
    state.check_quorum()?;
    let movable = row_of(&state, written)?.filter(|_| state.gate.is_open());
    drop(state);
    if let Some(block) = movable
        && recode(pool, block.id, Target::Anywhere(block.mode))? != Outcome::Done
    {
        pool.checks().block(block.id, true)?;
    }
    let state = pool.state.lock();
    let Some(block) = row_of(&state, written)? else {
        return Ok(());
    };
    let group = state.groups().row(block.group)?;
    if block.exposure(group.exposure(|_| false)).is_readable() {
        Ok(())
    } else {
        Err(state.capacity().why_writes_fail())
    }
}
