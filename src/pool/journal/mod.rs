//! Keeping the log: appending commits to it, and replacing it.
//!
//! The first commit after the next log is ready goes to that log alone. From then on the old
//! one is never written again.
//!
//! The methods that take the state's mutex lock it only briefly, between their waits for
//! the drives. Their caller must not hold it.

mod cut;
mod labels;
mod mirrors;
mod next_log;
mod recover;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

pub use cut::{Cut, row_of};
pub use labels::Labels;
pub use mirrors::{Mirrors, remove_mirrors};
pub use recover::History;

use self::next_log::{NextLog, Origin};
use crate::drive::label::Tag;
use crate::drive::{DriveFile, DriveHandle, Features, Generation, PoolName};
use crate::error::{Error, Result};
use crate::host::{Clock, Host, Workers};
use crate::ids::PoolId;
use crate::meta::chain::{Chain, Link, MAX_BASES};
use crate::meta::lineage::{Epoch, Position};
use crate::meta::log::{Log, Tip};
use crate::meta::record::Kind;
use crate::meta::registry::Tiebreak;
use crate::meta::replay::Found;
use crate::meta::sections;
use crate::pool::gate::Writers;
use crate::pool::space::log_is_misplaced;
use crate::pool::state::State;
use crate::pool::state_dir::Roll;
use crate::seal::{Key, Keys};

/// Replacing a log this short takes only a moment.
const QUICK_LOG_BYTES: u64 = 16 << 20;
/// A checkpoint of a log this short takes hardly longer than a continuation.
const TINY_LOG_BYTES: u64 = 256 << 10;

pub struct Journal {
    clock: Arc<dyn Clock>,
    pool: PoolId,
    /// The highest epoch that the drives knew of when the pool was opened.
    last_epoch: u64,
    /// Whether this opening has begun an epoch of its own, which is `last_epoch + 1`.
    is_writing: bool,
    /// The tag of the last epoch that this opening has committed.
    tag: Option<Tag>,
    /// The tags that the newest durable commit may have as its last.
    listed: Vec<Tag>,
    /// See [`Log::require`].
    commit_needs: (usize, usize),
    /// Whether a commit has been made since the one that listed `tag`.
    has_gone_on: bool,
    /// Where the commits ended when the pool was opened, if its log wasn't resumed.
    left_at: Option<Position>,
    floor: Generation,
    /// The flags that the pool had when it was opened.
    features: Features,
    /// The pool's name for the labels. It is one that has been committed.
    name: Option<PoolName>,
    state_key: Key,
    keys: Keys,
    /// Where the sections of the last durable commit end.
    link: sections::Link,
    /// `None` if the next commit needs a new log.
    log: Option<Log>,
    next: NextLog,
    /// The logs, as far as every record is known to have reached enough drives.
    chain: Chain,
    /// What a continuation of `chain` must repeat: the changes of the commit that the pool was
    /// opened from, which some replicas may lack. `None` if the next log must be a checkpoint.
    to_repeat: Option<Vec<u8>>,
    /// Logs that are no longer written. The next durable commit deletes those that aren't bases.
    replaced: Vec<Log>,
    /// A drive has come back with a copy of one of the chain's logs, which may lack its end.
    has_stray_copy: bool,
    /// Saves the working database's stamps, so that no commit waits for that.
    stamping: Workers,
    cut: Cut,
    /// When the timer first saw something to commit.
    changed_since: Option<Duration>,
    /// Why the closing commit failed, for an fsync that comes after the pool has closed.
    close_failure: Option<String>,
}

/// Whether a new log may be a continuation. Only a mount has the upkeep that later replaces one
/// with a checkpoint, so an offline job takes the checkpoint at once.
fn may_continue(state: &State) -> bool {
    state.gate.writers() == Writers::Users
}

impl Journal {
    /// For a new pool.
    pub fn new(pool: PoolId, state_key: Key, keys: &Keys, host: &Host) -> Journal {
        Journal {
            clock: host.clock.clone(),
            pool,
            last_epoch: 0,
            is_writing: false,
            tag: None,
            listed: Vec::new(),
            commit_needs: (0, 0),
            has_gone_on: false,
            left_at: None,
            floor: Generation::default(),
            features: Features::default(),
            name: None,
            state_key,
            keys: keys.clone(),
            link: sections::Link::START,
            log: None,
            next: NextLog::new(pool, keys, host.clock.clone()),
            chain: Chain::empty(pool),
            to_repeat: None,
            replaced: Vec::new(),
            has_stray_copy: false,
            stamping: Workers::new(host, "stamp", 1),
            cut: Cut::default(),
            changed_since: None,
            close_failure: None,
        }
    }

    /// For a pool that was opened at the commit `found`, with the state that it gave.
    pub fn after(mut self, history: &History, found: Found, state: &State) -> Journal {
        (self.last_epoch, self.floor) = (history.last_epoch, history.floor);
        self.features = history.features | state.db.features();
        let resumes = state.members.down_count() == 0 && history.can_resume(&found);
        let changes = if resumes { Vec::new() } else { found.changes };
        self.to_repeat = may_continue(state).then_some(changes);
        (self.chain, self.link) = (found.chain, state.db.link());
        self.left_at = (!resumes).then(|| (found.tip.at.generation, found.tip.end().offset));
        if resumes {
            self.log = Some(Log::resume(found.tip, found.replicas))
        } else {
            self.chain.end_before(found.tip)
        }
        self
    }

    /// Whether the pool lacked some flags until this opening began to write.
    pub fn has_upgraded(&self) -> bool {
        self.is_writing && !self.features.has(Features::EVERY_POOL)
    }

    pub fn is_writing(&self) -> bool {
        self.is_writing
    }

    /// Begins a new epoch. False takes that back, if the epoch couldn't be committed.
    pub fn set_writing(&mut self, is_writing: bool) {
        self.is_writing = is_writing;
    }

    fn epoch(&self) -> u64 {
        self.last_epoch + u64::from(self.is_writing)
    }

    /// The labels that are written from now on have these flags too.
    pub fn add_features(&mut self, features: Features) {
        self.features = self.features | features;
    }

    pub fn set_name(&mut self, name: Option<PoolName>) {
        self.name = name;
    }

    pub fn labels(&self) -> Labels {
        let keys = self.keys.block();
        Labels {
            keys,
            pool: self.pool,
            epoch: self.epoch(),
            floor: self.floor,
            features: (self.features | Features::EVERY_POOL).encrypted_if(keys.is_some()),
            name: self.name,
            state_key: self.state_key,
            tag: self.tag,
        }
    }

    /// What the machine should remember: where the drives are, and which of them are current.
    pub fn roll(&self, state: &Mutex<State>) -> Roll {
        let mut roll = self.labels().roll(state);
        if let Some(current) = state.lock().members.in_a_tie().filter(|_| self.is_writing) {
            let tags = self.listed.clone();
            roll.present.tiebreak = Tiebreak { tags, current };
        }
        roll
    }

    /// Has the next commit list the epoch that `labels` were given, under a new tag.
    pub fn list_epoch(&mut self, labels: &Labels, state: &mut State) -> Result<Tag> {
        let since_1970 = self.clock.wall().duration_since(SystemTime::UNIX_EPOCH);
        let tag = Tag {
            epoch: labels.epoch,
            random: state.rng.u64(..),
            seconds: since_1970.unwrap_or_default().as_secs(),
        };
        let follows = self.left_at.filter(|_| self.tag.is_none());
        if self.listed.is_empty() {
            self.listed.push(state.db.lineage()?.last_tag());
        }
        self.listed.push(tag);
        state.db.set_features(labels.features);
        state.db.add_epoch(&Epoch { tag, follows }).map(|()| tag)
    }

    /// Gives the labels a tag, now that a commit has listed it.
    pub fn publish_epoch(&mut self, tag: Tag, state: &Mutex<State>) {
        (self.tag, self.listed, self.has_gone_on) = (Some(tag), vec![tag], false);
        self.labels().write(state, |_| true);
    }

    /// Whether anything has been committed or cut since the labels got their tag. If so, a copy of
    /// the pool may have the same tag and lack those changes.
    pub fn has_gone_on(&self) -> bool {
        self.has_gone_on || !self.cut.is_empty()
    }

    pub fn cut(&mut self) -> &mut Cut {
        &mut self.cut
    }

    pub fn generation(&self) -> Option<Generation> {
        self.log.as_ref().map(Log::generation)
    }

    pub fn chain(&self) -> &Chain {
        &self.chain
    }

    /// The last commit in the current log, if there is such a log.
    pub fn tip(&self) -> Option<Tip> {
        self.log.as_ref()?.tip()
    }

    /// The drives that have all of the log, and can take more.
    fn replicas(&mut self) -> Vec<Arc<DriveHandle>> {
        let log = self.log.as_mut();
        log.map_or(Vec::new(), |log| log.replicas().to_vec())
    }

    /// Call this just before a drive that was down is taken back with `files`. It drops the drive
    /// as a replica while it still counts as down, since it may have missed records.
    pub fn note_return(
        &mut self,
        old: Option<&Arc<DriveHandle>>,
        new: &Arc<DriveHandle>,
        files: &[DriveFile],
    ) {
        self.replicas();
        self.next.check_replicas();
        self.retry_failed_replicas();
        if let Some(old) = old {
            self.chain.note_return(old, new, files);
        }
        let is_on_it = |link: &Link| files.contains(&DriveFile::Log(link.generation));
        self.has_stray_copy |= self.chain.links().iter().any(is_on_it);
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

    /// Stops writing. `committed` is the result of the closing commit, which is returned if it was
    /// made.
    pub fn close(&mut self, committed: &Result<()>) -> Option<Tip> {
        self.close_failure = committed.as_ref().err().map(Error::to_string);
        self.next.abandon();
        let was_writing = std::mem::take(&mut self.is_writing);
        let mut log = self.log.take().filter(|_| was_writing)?;
        log.trim();
        log.tip().filter(|_| committed.is_ok())
    }

    /// Fails if the commit at closing did.
    pub fn check_closed_well(&self) -> Result<()> {
        let failure = self.close_failure.clone();
        failure.map_or(Ok(()), |why| Err(Error::Unwritable(why)))
    }

    /// Whether the log has used more than `percent` of what it may grow by after its
    /// checkpoint. That is the checkpoint's length plus the slack.
    fn has_grown(&self, state: &State, percent: u64) -> bool {
        let checkpoint_bytes = self.chain.checkpoint_bytes();
        let allowed_bytes = checkpoint_bytes + state.settings.log_slack_bytes;
        self.chain.len_bytes() > checkpoint_bytes + allowed_bytes * percent / 100
    }

    /// Whether the log is near its limit, at which a commit would wait for a whole checkpoint.
    pub fn is_behind(&self, state: &State) -> bool {
        self.has_grown(state, 75)
    }

    /// Whether upkeep should work on a checkpoint. It starts early, so that no commit has
    /// to wait for one.
    pub fn wants_checkpoint(&self, state: &State) -> bool {
        self.next.is_begun()
            || self.log.is_none()
            || self.chain.has_bases()
            || self.has_stray_copy
            || self.has_grown(state, 50)
            || log_is_misplaced(state.log_budget())
            || state.log_budget().is_mostly_dead(&state.db)
    }

    /// Whether a checkpoint would give back some of the log's room.
    pub fn checkpoint_would_help(&self, state: &State) -> bool {
        let (budget, checkpoint_bytes) = (state.log_budget(), self.chain.checkpoint_bytes());
        self.log.is_some() && budget.checkpoint_would_help(&state.db, checkpoint_bytes)
    }

    /// Lets the next checkpoint use the drives that failed an earlier one.
    pub fn retry_failed_replicas(&mut self) {
        self.next.retry_failed_replicas();
    }

    /// Drops a checkpoint that has been begun, as it was sealed with an older key or with none.
    pub fn restart_checkpoint(&mut self) {
        self.next.abandon();
    }

    /// Has the labels rule out every log before the current one.
    pub fn raise_floor(&mut self) {
        self.floor = self.generation().unwrap_or(self.floor);
    }

    /// See [`NextLog::write_piece`].
    pub fn write_piece(&mut self, state: &Mutex<State>) -> Result<bool> {
        self.next.write_piece(state, self.epoch())
    }

    fn write_all_pieces(&mut self, state: &Mutex<State>) -> Result<()> {
        self.retry_failed_replicas();
        while !self.write_piece(state)? {}
        Ok(())
    }

    /// Writes a checkpoint for the closing commit to complete, if that is quick and either gives
    /// room back or lets bases and stray copies be deleted.
    pub fn shorten_for_closing(&mut self, state: &Mutex<State>) -> Result<()> {
        let locked = state.lock();
        let gives_room =
            || locked.log_budget().has_checkpointed() && self.checkpoint_would_help(&locked);
        let is_untidy = self.chain.has_bases() || self.has_stray_copy;
        let is_worth_it = self.chain.len_bytes() < QUICK_LOG_BYTES && (is_untidy || gives_room());
        drop(locked);
        if is_worth_it {
            self.write_all_pieces(state)?;
        }
        Ok(())
    }

    /// Whether a new log should be a continuation of the chain. Every log of the chain must have
    /// enough copies to survive as many further losses as the data would.
    fn should_continue(&self, state: &State) -> bool {
        let (links, members) = (self.chain.links(), &state.members);
        let gives_room_at_once =
            self.chain.len_bytes() < TINY_LOG_BYTES && state.log_budget().takes_room_from_data();
        let copies = members.least_holders(links) + members.losses();
        links.len() <= MAX_BASES
            && members.rules.log_redundancy.is_met_by(copies)
            && !gives_room_at_once
    }

    fn require_replicas(&mut self) {
        let (copies, working) = self.commit_needs;
        self.log
            .iter_mut()
            .for_each(|log| log.require(copies, working));
    }

    fn has_safe_log(&self) -> bool {
        self.log.as_ref().is_some_and(Log::is_safe)
    }

    /// Makes sure that there is a log for the next commit to go to.
    pub fn prepare_log(&mut self, state: &Mutex<State>) -> Result<()> {
        let locked = state.lock();
        self.commit_needs = locked.members.commit_needs();
        self.require_replicas();
        let has_log = self.has_safe_log();
        let is_overdue = self.has_grown(&locked, 100);
        let continues = !has_log && !is_overdue && self.should_continue(&locked);
        // A short log is quick to copy, so a replica that was lost is replaced at once.
        let should_move =
            self.chain.len_bytes() < QUICK_LOG_BYTES && log_is_misplaced(locked.log_budget());
        drop(locked);
        self.next.check_replicas();
        match &self.to_repeat {
            _ if has_log && !is_overdue && !should_move => Ok(()),
            Some(changes) if continues => {
                self.next
                    .write_continuation(state, self.epoch(), &self.chain, changes)
            }
            _ => match self.write_all_pieces(state) {
                // With no room for a checkpoint, go on with the old log: this commit may be the
                // very deletion that makes the room.
                Err(Error::Full | Error::Obstructed(_)) if self.has_safe_log() => Ok(()),
                written => written,
            },
        }
    }

    /// Takes all that has happened into the cut.
    pub fn extend_cut(&mut self, state: &mut State) -> Result<()> {
        self.cut.extend(state)?;
        state.checkpoint_debt.reset(self.is_behind(state));
        let outdates_stamp = self.next.ready() == Some(Origin::Checkpoint);
        state.db.freeze_if_due(outdates_stamp)
    }

    /// Logs the cut, and lets the space that it freed be reused. False if too few drives
    /// took it, in which case it needs a new log.
    pub fn append(&mut self, state: &Mutex<State>, kind: Kind) -> bool {
        assert!(self.is_writing && self.cut.is_synced());
        let mut from = self.link;
        let origin = self.next.take_if_ready().map(|(new, origin)| {
            if origin == Origin::Checkpoint {
                from = self.next.link();
            }
            self.replaced.extend(self.log.replace(new));
            origin
        });
        self.require_replicas();
        let time = self.clock.wall();
        if let Some(log) = &mut self.log {
            let links = [from, self.cut.link.unwrap_or(self.link)];
            log.append(
                kind,
                &sections::seal(&self.keys, &self.cut.changes, links, true),
                time,
            );
        }
        let Some(tip) = self.tip().filter(|_| self.has_safe_log()) else {
            match self.log.take() {
                // Delete a new log that has no commit. Otherwise each failed try would leave a
                // checkpoint behind, and fill the drives that work.
                Some(log) if origin.is_some() && !log.may_have_commit() => log.remove(),
                log => self.replaced.extend(log),
            }
            // After a checkpoint has failed, the next log must be a checkpoint too. Otherwise
            // checkpoints and continuations could take turns without end.
            self.to_repeat
                .take_if(|_| origin == Some(Origin::Checkpoint));
            return false;
        };
        self.link = self.cut.link.unwrap_or(self.link);
        self.next.repeat(&std::mem::take(&mut self.cut.changes));
        let replicas = self.replicas();
        let mut locked = state.lock();
        let needs_floor = origin.is_some() && self.needs_new_floor(&locked, &replicas);
        let needless = (origin == Some(Origin::Checkpoint))
            .then(|| std::mem::replace(&mut self.chain, Chain::empty(self.pool)));
        self.note_appended(&mut locked, tip, replicas, origin);
        drop(locked);
        if needs_floor {
            self.floor = tip.at.generation;
            self.labels().write(state, |_| true);
        }
        let mut locked = state.lock();
        let is_scattered =
            |old: &Chain| std::mem::take(&mut self.has_stray_copy) || old.has_bases();
        let scattered = needless.filter(is_scattered);
        self.remove_replaced(&locked, scattered);
        self.cut.note_durable(&mut locked);
        let stamp = locked.db.waiting_stamp();
        drop(locked);
        if let Some(stamp) = stamp {
            self.stamping.run(move || {
                if let Err(error) = stamp.save() {
                    log::warn!("a crash now would cost a rebuild of the working database: {error}");
                }
            });
        }
        true
    }

    /// Deletes the logs that were replaced and aren't bases now. `scattered` is a replaced chain
    /// whose logs may be on any drive, so those are deleted from every drive.
    fn remove_replaced(&mut self, state: &State, scattered: Option<Chain>) {
        self.replaced
            .drain(..)
            .filter(|log| !self.chain.contains(log.generation()))
            .for_each(Log::remove);
        for link in scattered.iter().flat_map(Chain::links) {
            let file = DriveFile::Log(link.generation);
            for drive in state.members.present() {
                drive.remove(file);
            }
        }
    }

    /// Whether the labels must rule out the logs before a new one, which is on `replicas`.
    ///
    /// A drive that is left behind may keep an old log that seems whole, and the floor is
    /// what keeps that from being used. But labels are on every drive, and a routine
    /// checkpoint on the cache drives must wake no other.
    fn needs_new_floor(&mut self, state: &State, replicas: &[Arc<DriveHandle>]) -> bool {
        let members = || state.members.iter();
        let has_moved = members().any(|member| member.holds_log() != member.is_among(replicas));
        let is_on_data = members().any(|member| member.holds_data() && member.is_among(replicas));
        let is_routine = !self.replaced.is_empty() && !is_on_data;
        has_moved
            || (self.floor.epoch < self.epoch() && !is_routine)
            || self.replaced.iter_mut().any(Log::has_lost_a_replica)
    }

    fn note_appended(
        &mut self,
        state: &mut State,
        tip: Tip,
        replicas: Vec<Arc<DriveHandle>>,
        origin: Option<Origin>,
    ) {
        self.chain.end_with(tip, replicas.clone(), replicas.clone());
        self.has_gone_on = true;
        self.to_repeat = may_continue(state).then(Vec::new);
        state.members.set_log_replicas(&replicas, &self.chain);
        state.db.note_durable(tip, self.chain.clone());
        state.space.note_log_length(self.chain.len_bytes());
        if origin == Some(Origin::Checkpoint) {
            let pages = state.db.used_pages().unwrap_or(0);
            state.space.note_checkpoint(pages);
            state.damage.note_checkpoint();
        }
        if origin.is_some() {
            state.refresh();
        }
    }
}
