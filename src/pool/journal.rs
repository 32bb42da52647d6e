//! Keeping the log: appending to it, and replacing it with a checkpoint.
//!
//! A checkpoint is the start of a new log. It is written piece by piece while
//! commits go on, each to both logs. The first commit after its last piece goes
//! to the new log alone, and from then on the old one is never written again.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::blocks::{Freed, Written};
use super::{Pool, State};
use crate::drive::{DriveHandle, Generation};
use crate::error::{Error, Result};
use crate::meta::DumpCursor;
use crate::meta::log::{Log, MIN_HOLDERS, Tip};
use crate::meta::record::Kind;

/// The state is locked while this much is read for a checkpoint.
const PIECE_BYTES: usize = 512 << 10;
/// Replacing a log this short takes only a moment.
const QUICK_LOG_BYTES: u64 = 16 << 20;

#[derive(Default)]
pub struct Journal {
    /// `None` unless the pool is open for writing.
    pub epoch: Option<u64>,
    /// The highest epoch that the drives knew of when the pool was opened.
    pub last_epoch: u64,
    pub floor: Generation,
    pub log: Option<Log>,
    next: Option<(Log, DumpCursor)>,
    /// Drives that failed a checkpoint. It starts over without them, and so ends.
    dropouts: Vec<Arc<DriveHandle>>,
    /// Logs that the next durable commit makes needless.
    replaced: Vec<Log>,
    logs_begun: u64,
    /// Cut, but not yet durable.
    pub unlogged: Vec<u8>,
    pub unsynced: Vec<Written>,
    /// Blocks that a failed sync may have left without enough columns.
    pub doubtful: Vec<Written>,
    pub freed: Vec<Freed>,
    /// The last inode number that the cut covers.
    pub last_ino: u64,
    /// When a tick first saw something to commit.
    pub changed_since: Option<Duration>,
    /// Why the last commit failed, for an fsync that comes after it.
    pub close_failure: Option<String>,
}

fn remove(log: Log) {
    let file = log.file();
    log.all_holders()
        .iter()
        .for_each(|holder| holder.remove(file));
}

impl Journal {
    pub fn is_writing(&self) -> bool {
        self.epoch.is_some()
    }

    pub fn generation(&self) -> Option<Generation> {
        self.log.as_ref().map(Log::generation)
    }

    pub fn is_settled(&self) -> bool {
        self.unlogged.is_empty()
            && self.doubtful.is_empty()
            && self.freed.is_empty()
            && self.log.is_some()
    }

    /// Stops writing. Returns the log's last record, if this opening wrote it.
    pub fn end(&mut self) -> Option<Tip> {
        self.next
            .take()
            .into_iter()
            .for_each(|(unfinished, _)| remove(unfinished));
        let (log, epoch) = (self.log.take(), self.epoch.take());
        let mut log = epoch.and(log)?;
        log.trim();
        log.tip()
    }

    /// Whether a checkpoint is due: whether the log has gone so many halves of the
    /// way to its limit, which is twice its checkpoint and the slack.
    fn is_long(&self, state: &State, halves: u64) -> bool {
        let limit_bytes = |log: &Log| {
            log.checkpoint_bytes()
                + (log.checkpoint_bytes() + state.settings.log_slack_bytes) * halves / 2
        };
        self.log
            .as_ref()
            .is_none_or(|log| log.len_bytes() > limit_bytes(log))
    }

    pub(super) fn holders(&mut self) -> Vec<Arc<DriveHandle>> {
        self.log
            .as_mut()
            .map_or(Vec::new(), |log| log.holders().to_vec())
    }
}

impl Pool {
    /// Writes the next piece of a checkpoint, starting one if need be. Returns
    /// whether only its commit is left.
    fn write_piece(&self, journal: &mut Journal) -> Result<bool> {
        let mut state = self.state.lock();
        state.check_quorum()?;
        if let Some((failed, _)) = journal
            .next
            .take_if(|(log, _)| log.holders().len() < log.all_holders().len())
        {
            journal.dropouts.extend(failed.dropouts());
            remove(failed);
        }
        if journal.next.is_none() {
            let holders: Vec<Arc<DriveHandle>> = state
                .choose_holders(&journal.dropouts)
                .into_iter()
                .filter_map(|member| member.handle.clone())
                .collect();
            if holders.len() < MIN_HOLDERS {
                journal.dropouts.clear();
                return Err(state.why_no_room());
            }
            journal.logs_begun += 1;
            let generation = Generation {
                epoch: journal.epoch.unwrap_or(0),
                number: journal.logs_begun,
                nonce: state.rng.u32(..),
            };
            journal.next = Some((
                Log::begin(self.id, generation, holders),
                DumpCursor::default(),
            ));
        }
        let Some((log, cursor)) = &mut journal.next else {
            return Ok(false);
        };
        if cursor.is_done() {
            return Ok(true);
        }
        let rows = state.db.dump(cursor, PIECE_BYTES)?;
        drop(state);
        log.append(Kind::Rows, &rows, self.host.clock.wall());
        Ok(false)
    }

    pub(super) fn finish_checkpoint(&self, journal: &mut Journal) -> Result<()> {
        journal.dropouts.clear();
        while !self.write_piece(journal)? {}
        Ok(())
    }

    /// Leaves a pool at rest with no room tied up in old commits, if that is quick.
    pub(super) fn shorten_for_rest(&self, journal: &mut Journal) -> Result<()> {
        let state = self.state.lock();
        let helps = |log: &Log| {
            log.len_bytes() < QUICK_LOG_BYTES && state.checkpoint_would_help(log.checkpoint_bytes())
        };
        let worth_it = state.reckoning.has_checkpointed && journal.log.as_ref().is_some_and(helps);
        drop(state);
        if worth_it {
            self.finish_checkpoint(journal)
        } else {
            Ok(())
        }
    }

    /// Makes sure that there is a log for the next commit to go to.
    pub(super) fn prepare_log(&self, journal: &mut Journal) -> Result<()> {
        let state = self.state.lock();
        let overdue = journal.is_long(&state, 2);
        // A small checkpoint is quick, so a lost holder is replaced right away.
        let cheap = state.reckoning.log_bytes < QUICK_LOG_BYTES && state.log_is_misplaced();
        drop(state);
        if !(overdue || cheap || journal.holders().len() < MIN_HOLDERS) {
            return Ok(());
        }
        match self.finish_checkpoint(journal) {
            // The commit may be the deletion that makes room for a checkpoint.
            Err(Error::Full | Error::Obstructed(_)) if journal.holders().len() >= MIN_HOLDERS => {
                Ok(())
            }
            finished => finished,
        }
    }

    /// Logs the cut. False if too few drives took it: it then needs a new log.
    pub(super) fn append(&self, journal: &mut Journal, kind: Kind) -> bool {
        let time = self.host.clock.wall();
        let sealing = journal.next.take_if(|(_, cursor)| cursor.is_done());
        let is_new = sealing.is_some();
        if let Some((new, _)) = sealing {
            journal.replaced.extend(journal.log.replace(new));
            journal.dropouts.clear();
        }
        let took = journal
            .log
            .as_mut()
            .map_or(0, |log| log.append(kind, &journal.unlogged, time));
        if took < MIN_HOLDERS {
            journal.replaced.extend(journal.log.take());
            return false;
        }
        let changes = std::mem::take(&mut journal.unlogged);
        if let Some((next, _)) = &mut journal.next {
            next.append(Kind::Rows, &changes, time);
        }
        let holders = journal.holders();
        let mut state = self.state.lock();
        let moved = state
            .members
            .among(&holders)
            .any(|member| !member.holds_log);
        let dropped = state
            .members
            .iter()
            .filter(|member| member.holds_log)
            .count()
            > holders.len();
        state.members.set_log_holders(&holders);
        if let Some(tip) = journal.log.as_ref().and_then(Log::tip) {
            state.db.note_durable(tip, holders.clone());
        }
        state.durable_ino = journal.last_ino;
        state.reckoning.log_bytes = journal.log.as_ref().map_or(0, Log::len_bytes);
        if is_new {
            state.lacks_log_copies = false;
            state.note_checkpoint();
        }
        // Labels are on every drive, and a routine checkpoint on cache drives must wake none.
        let is_routine = !journal.replaced.is_empty()
            && !state
                .members
                .among(&holders)
                .any(|member| member.holds_data());
        drop(state);
        // Only a drive that is left behind can keep a stale log that seems whole.
        if is_new
            && (moved
                || dropped
                || (journal.floor.epoch < journal.epoch.unwrap_or(0) && !is_routine)
                || journal
                    .replaced
                    .iter_mut()
                    .any(|old| old.holders().len() < old.all_holders().len()))
        {
            journal.floor = journal.generation().unwrap_or(journal.floor);
            self.write_labels(journal);
        }
        journal.replaced.drain(..).for_each(remove);
        true
    }

    /// Does a little towards a checkpoint, if one is due. Returns whether it did.
    pub fn checkpoint_step(self: &Arc<Self>) -> Result<bool> {
        let mut journal = self.journal.lock();
        let state = self.state.lock();
        let due = journal.next.is_some()
            || journal.is_long(&state, 1)
            || state.log_is_misplaced()
            || state.log_is_mostly_dead();
        if !due || state.read_only.is_some() {
            return Ok(false);
        }
        drop(state);
        if self.write_piece(&mut journal)? {
            self.commit_as(&mut journal, Kind::Commit, true)?;
        }
        MutexGuard::unlock_fair(journal);
        Ok(true)
    }

    /// Replaces the log with a checkpoint now. Others may commit between its pieces.
    pub fn checkpoint(self: &Arc<Self>) -> Result<()> {
        let mut journal = self.journal.lock();
        let old = journal.generation();
        journal.dropouts.clear();
        while journal.generation().is_none_or(|now| Some(now) == old) {
            self.state.lock().check_writable()?;
            if self.write_piece(&mut journal)? {
                return self.commit_as(&mut journal, Kind::Commit, true);
            }
            MutexGuard::bump(&mut journal);
        }
        Ok(())
    }

    /// Whether a checkpoint would give back some of the log's room.
    pub fn checkpoint_would_help(&self) -> bool {
        let journal = self.journal.lock();
        let state = self.state.lock();
        let helps = |log: &Log| state.checkpoint_would_help(log.checkpoint_bytes());
        journal.log.as_ref().is_some_and(helps)
    }
}
