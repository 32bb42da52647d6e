//! Keeping the log: appending commits to it, and replacing it with a checkpoint.
//!
//! A checkpoint is the start of a new log. It is written piece by piece while commits go
//! on, each to both logs. The first commit after its last piece goes to the new log alone,
//! and from then on the old one is never written again.
//!
//! The methods that take the state's mutex lock it only briefly, between their waits for
//! the drives. Their caller must not hold it.

mod cut;
mod labels;
mod recover;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

pub use cut::{Cut, row_of};
pub use labels::Labels;
pub use recover::{History, Recovered};

use crate::drive::{DriveHandle, Features, Generation};
use crate::error::{Error, Result};
use crate::host::Clock;
use crate::ids::PoolId;
use crate::meta::DumpCursor;
use crate::meta::log::{Log, MIN_REPLICAS, Tip};
use crate::meta::record::Kind;
use crate::pool::members::Member;
use crate::pool::space::{choose_replicas, log_is_misplaced};
use crate::pool::state::State;

/// The state is locked while this much is read for a checkpoint.
const PIECE_BYTES: usize = 512 << 10;
/// Replacing a log this short takes only a moment.
const QUICK_LOG_BYTES: u64 = 16 << 20;

pub struct Journal {
    clock: Arc<dyn Clock>,
    pool: PoolId,
    /// The highest epoch that the drives knew of when the pool was opened.
    last_epoch: u64,
    /// Whether this opening has begun an epoch of its own, which is `last_epoch + 1`.
    is_writing: bool,
    floor: Generation,
    /// The flags that the labels get. During an upgrade, more than the rows may use.
    features: Features,
    /// `None` if the next commit needs a checkpoint first.
    log: Option<Log>,
    /// The checkpoint that is being written, and how far it has come.
    next: Option<(Log, DumpCursor)>,
    /// Drives that failed that checkpoint. It starts over without them, so it comes to an end.
    failed_replicas: Vec<Arc<DriveHandle>>,
    /// Logs that the next durable commit makes needless.
    replaced: Vec<Log>,
    logs_begun: u64,
    cut: Cut,
    /// When the timer first saw something to commit.
    changed_since: Option<Duration>,
    /// Why the last commit failed, for an fsync that comes after the pool has closed.
    close_failure: Option<String>,
}

fn remove(log: Log) {
    log.all_replicas()
        .iter()
        .for_each(|replica| replica.remove(log.file()));
}

fn has_lost_a_replica(log: &mut Log) -> bool {
    log.replicas().len() < log.all_replicas().len()
}

impl Journal {
    /// For a new pool.
    pub fn new(pool: PoolId, clock: Arc<dyn Clock>) -> Journal {
        Journal {
            clock,
            pool,
            last_epoch: 0,
            is_writing: false,
            floor: Generation::default(),
            features: Features::default(),
            log: None,
            next: None,
            failed_replicas: Vec::new(),
            replaced: Vec::new(),
            logs_begun: 0,
            cut: Cut::default(),
            changed_since: None,
            close_failure: None,
        }
    }

    /// For a pool that was opened. It goes on with the log `resumed`, if there is one.
    pub fn after(self, history: &History, resumed: Option<Log>) -> Journal {
        Journal {
            last_epoch: history.last_epoch,
            floor: history.floor,
            log: resumed,
            ..self
        }
    }

    pub fn features(&self) -> Features {
        self.features
    }

    /// Every label that is written from now on has these flags too.
    pub fn add_features(&mut self, features: Features) {
        self.features = self.features | features;
    }

    pub fn is_writing(&self) -> bool {
        self.is_writing
    }

    /// Begins a new epoch, or with false takes that back, as it couldn't be committed.
    pub fn set_writing(&mut self, is_writing: bool) {
        self.is_writing = is_writing;
    }

    fn epoch(&self) -> u64 {
        self.last_epoch + u64::from(self.is_writing)
    }

    pub fn labels(&self) -> Labels {
        Labels {
            pool: self.pool,
            epoch: self.epoch(),
            floor: self.floor,
            features: self.features,
        }
    }

    /// The labels for a pool that is closing. Their epoch is one more, which tells a drive
    /// from a copy of it that was made while the pool was open.
    pub fn closing_labels(&self) -> Labels {
        Labels {
            epoch: self.epoch() + 1,
            ..self.labels()
        }
    }

    pub fn cut(&mut self) -> &mut Cut {
        &mut self.cut
    }

    pub fn generation(&self) -> Option<Generation> {
        self.log.as_ref().map(Log::generation)
    }

    pub fn tip(&self) -> Option<Tip> {
        self.log.as_ref().and_then(Log::tip)
    }

    /// The drives that have all of the log, and can take more.
    pub fn replicas(&mut self) -> Vec<Arc<DriveHandle>> {
        self.log
            .as_mut()
            .map_or(Vec::new(), |log| log.replicas().to_vec())
    }

    /// Whether no earlier commit is left unfinished.
    pub fn is_settled(&self) -> bool {
        self.cut.is_empty() && self.log.is_some()
    }

    /// How long there has been something to commit. The first call starts the clock.
    pub fn waited(&mut self, now: Duration) -> Duration {
        now.saturating_sub(*self.changed_since.get_or_insert(now))
    }

    pub fn reset_timer(&mut self) {
        self.changed_since = None;
    }

    /// Stops writing, after a last commit that went as `committed` says. Returns that
    /// commit, if it was made.
    pub fn close(&mut self, committed: &Result<()>) -> Option<Tip> {
        self.close_failure = committed.as_ref().err().map(Error::to_string);
        if let Some((unfinished, _)) = self.next.take() {
            remove(unfinished);
        }
        let was_writing = std::mem::take(&mut self.is_writing);
        let mut log = self.log.take().filter(|_| was_writing)?;
        log.trim();
        log.tip().filter(|_| committed.is_ok())
    }

    /// Fails if the commit at closing did.
    pub fn check_closed_well(&self) -> Result<()> {
        self.close_failure
            .clone()
            .map_or(Ok(()), |why| Err(Error::Unwritable(why)))
    }

    /// Whether the log has used more than `percent` of what it may grow by after its
    /// checkpoint. That is the checkpoint's length plus the slack.
    fn has_grown(&self, state: &State, percent: u64) -> bool {
        self.log.as_ref().is_none_or(|log| {
            let allowed_bytes = log.checkpoint_bytes() + state.settings.log_slack_bytes;
            log.len_bytes() > log.checkpoint_bytes() + allowed_bytes * percent / 100
        })
    }

    /// Whether upkeep should work on a checkpoint. It starts early, so that no commit has
    /// to wait for one.
    pub fn wants_checkpoint(&self, state: &State) -> bool {
        self.next.is_some()
            || self.has_grown(state, 50)
            || log_is_misplaced(state.log_budget())
            || state.log_budget().is_mostly_dead(&state.db)
    }

    /// Whether a checkpoint would give back some of the log's room.
    pub fn checkpoint_would_help(&self, state: &State) -> bool {
        let helps = |log: &Log| {
            state
                .log_budget()
                .checkpoint_would_help(&state.db, log.checkpoint_bytes())
        };
        self.log.as_ref().is_some_and(helps)
    }

    /// Lets the next checkpoint use the drives that failed an earlier one.
    pub fn retry_failed_replicas(&mut self) {
        self.failed_replicas.clear();
    }

    fn begin_checkpoint(&mut self, state: &mut State) -> Result<(Log, DumpCursor)> {
        let chosen = choose_replicas(state.log_budget(), &self.failed_replicas).into_iter();
        let replicas: Vec<Arc<DriveHandle>> = chosen.filter_map(Member::handle).cloned().collect();
        if replicas.len() < MIN_REPLICAS {
            self.retry_failed_replicas();
            return Err(state.capacity().why_no_room());
        }
        self.logs_begun += 1;
        let generation = Generation {
            epoch: self.epoch(),
            number: self.logs_begun,
            nonce: state.rng.u32(..),
        };
        Ok((
            Log::begin(self.pool, generation, replicas),
            DumpCursor::default(),
        ))
    }

    /// Writes the next piece of a checkpoint, starting one if need be. True if only its
    /// first commit is left.
    pub fn write_piece(&mut self, state: &Mutex<State>) -> Result<bool> {
        let mut state = state.lock();
        state.check_quorum()?;
        if let Some((failed, _)) = self.next.take_if(|(log, _)| has_lost_a_replica(log)) {
            self.failed_replicas.extend(failed.failed_replicas());
            remove(failed);
        }
        let next = match self.next.take() {
            Some(next) => next,
            None => self.begin_checkpoint(&mut state)?,
        };
        let (log, cursor) = self.next.insert(next);
        if cursor.is_done() {
            return Ok(true);
        }
        let rows = state.db.dump(cursor, PIECE_BYTES)?;
        drop(state);
        log.append(Kind::Rows, &rows, self.clock.wall());
        Ok(false)
    }

    fn write_all_pieces(&mut self, state: &Mutex<State>) -> Result<()> {
        self.retry_failed_replicas();
        while !self.write_piece(state)? {}
        Ok(())
    }

    /// Has the last commit start a new log, if that is quick and gives room back.
    pub fn shorten_for_closing(&mut self, state: &Mutex<State>) -> Result<()> {
        let locked = state.lock();
        let is_quick = (self.log.as_ref()).is_some_and(|log| log.len_bytes() < QUICK_LOG_BYTES);
        let is_worth_it = locked.log_budget().has_checkpointed()
            && is_quick
            && self.checkpoint_would_help(&locked);
        drop(locked);
        match is_worth_it {
            true => self.write_all_pieces(state),
            false => Ok(()),
        }
    }

    /// Makes sure that there is a log for the next commit to go to.
    pub fn prepare_log(&mut self, state: &Mutex<State>) -> Result<()> {
        let locked = state.lock();
        let is_overdue = self.has_grown(&locked, 100);
        // A short log is quick to copy, so a replica that was lost is replaced at once.
        let should_move = locked.log_budget().len_bytes() < QUICK_LOG_BYTES
            && log_is_misplaced(locked.log_budget());
        drop(locked);
        if !(is_overdue || should_move || self.replicas().len() < MIN_REPLICAS) {
            return Ok(());
        }
        match self.write_all_pieces(state) {
            // The commit may be the very deletion that makes room for a checkpoint.
            Err(Error::Full | Error::Obstructed(_)) if self.replicas().len() >= MIN_REPLICAS => {
                Ok(())
            }
            written => written,
        }
    }

    /// Logs the cut, and lets the space that it freed be reused. False if too few drives
    /// took it, in which case it needs a new log.
    pub fn append(&mut self, state: &Mutex<State>, kind: Kind) -> bool {
        assert!(self.is_writing && self.cut.is_synced());
        let time = self.clock.wall();
        let finished = self.next.take_if(|(_, cursor)| cursor.is_done());
        let starts_log = finished.is_some();
        if let Some((new, _)) = finished {
            self.replaced.extend(self.log.replace(new));
            self.retry_failed_replicas();
        }
        let took = (self.log.as_mut()).map_or(0, |log| log.append(kind, &self.cut.changes, time));
        if took < MIN_REPLICAS {
            self.replaced.extend(self.log.take());
            return false;
        }
        let changes = std::mem::take(&mut self.cut.changes);
        if let Some((next, _)) = &mut self.next {
            next.append(Kind::Rows, &changes, time);
        }
        let replicas = self.replicas();
        let mut locked = state.lock();
        let needs_floor = starts_log && self.needs_new_floor(&locked, &replicas);
        self.note_appended(&mut locked, replicas, starts_log);
        drop(locked);
        if needs_floor {
            self.floor = self.generation().unwrap_or(self.floor);
            self.labels().write(state, |_| true);
        }
        self.replaced.drain(..).for_each(remove);
        self.cut.note_durable(&mut state.lock());
        true
    }

    /// Whether the labels must rule out the logs before a new one, which is on `replicas`.
    ///
    /// A drive that is left behind may keep an old log that seems whole, and the floor is
    /// what keeps that from being used. But labels are on every drive, and a routine
    /// checkpoint on the cache drives must wake no other.
    fn needs_new_floor(&mut self, state: &State, replicas: &[Arc<DriveHandle>]) -> bool {
        let has_moved =
            (state.members.iter()).any(|member| member.holds_log() != member.is_among(replicas));
        let is_on_data =
            (state.members.iter()).any(|member| member.holds_data() && member.is_among(replicas));
        let is_routine = !self.replaced.is_empty() && !is_on_data;
        has_moved
            || (self.floor.epoch < self.epoch() && !is_routine)
            || self.replaced.iter_mut().any(has_lost_a_replica)
    }

    fn note_appended(&self, state: &mut State, replicas: Vec<Arc<DriveHandle>>, starts_log: bool) {
        state.members.set_log_replicas(&replicas);
        if let Some(tip) = self.tip() {
            state.db.note_durable(tip, replicas);
            state.space.note_log_length(tip.end().offset);
        }
        if starts_log {
            state
                .space
                .note_checkpoint(state.db.used_pages().unwrap_or(0));
            state.refresh();
        }
    }
}
