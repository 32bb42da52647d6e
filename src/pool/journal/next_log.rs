//! The log that will take over from the current one, until its first commit.
//!
//! A checkpoint is written piece by piece while commits go on, each to both logs. A
//! continuation is written at once, as it only names its bases.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::drive::{DriveHandle, Generation};
use crate::error::Result;
use crate::host::Clock;
use crate::ids::PoolId;
use crate::meta::DumpCursor;
use crate::meta::chain::Chain;
use crate::meta::log::Log;
use crate::meta::record::Kind;
use crate::meta::sections::{Link, seal};
use crate::pool::members::Member;
use crate::pool::space::choose_replicas;
use crate::pool::state::State;
use crate::seal::Keys;

/// The state is locked while this much is read for a checkpoint.
const PIECE_BYTES: usize = 512 << 10;

/// How a new log starts: with a copy of all rows, or by naming earlier logs as its bases.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Checkpoint,
    Continuation,
}

pub struct NextLog {
    pool: PoolId,
    clock: Arc<dyn Clock>,
    /// The new log, and the cursor of its checkpoint. A continuation has no cursor.
    begun: Option<(Log, Option<DumpCursor>)>,
    /// Drives on which writing the new log failed. Each retry leaves them out, so the retries end.
    failed_replicas: Vec<Arc<DriveHandle>>,
    logs_begun: u64,
    keys: Keys,
    /// Where the sections of the checkpoint end.
    link: Link,
}

impl NextLog {
    pub fn new(pool: PoolId, keys: &Keys, clock: Arc<dyn Clock>) -> NextLog {
        NextLog {
            pool,
            clock,
            begun: None,
            failed_replicas: Vec::new(),
            logs_begun: 0,
            keys: keys.clone(),
            link: Link::START,
        }
    }

    pub fn is_begun(&self) -> bool {
        self.begun.is_some()
    }

    /// The new log's origin, if all of it but its first commit has been written.
    pub fn ready(&self) -> Option<Origin> {
        match &self.begun.as_ref()?.1 {
            Some(cursor) => cursor.is_done().then_some(Origin::Checkpoint),
            None => Some(Origin::Continuation),
        }
    }

    pub fn take_if_ready(&mut self) -> Option<(Log, Origin)> {
        let origin = self.ready()?;
        self.retry_failed_replicas();
        self.begun.take().map(|(log, _)| (log, origin))
    }

    /// Lets the next log use the drives on which an earlier one failed.
    pub fn retry_failed_replicas(&mut self) {
        self.failed_replicas.clear();
    }

    pub fn abandon(&mut self) {
        if let Some((log, _)) = self.begun.take() {
            log.remove();
        }
    }

    /// Abandons the new log if it has lost a replica.
    pub fn check_replicas(&mut self) {
        if let Some((failed, _)) = self.begun.take_if(|(log, _)| log.has_lost_a_replica()) {
            self.failed_replicas.extend(failed.failed_replicas());
            failed.remove();
        }
    }

    fn begin(&mut self, state: &mut State, epoch: u64) -> Result<Log> {
        self.abandon();
        let chosen = choose_replicas(state.log_budget(), &self.failed_replicas).into_iter();
        let replicas: Vec<Arc<DriveHandle>> = chosen.filter_map(Member::handle).cloned().collect();
        let (copies, working) = state.members.commit_needs();
        if replicas.len() < copies.min(working) {
            self.retry_failed_replicas();
            return Err(state.capacity().why_no_room());
        }
        self.logs_begun += 1;
        self.link = Link::START;
        let generation = Generation {
            epoch,
            number: self.logs_begun,
            nonce: state.rng.u32(..),
        };
        Ok(Log::begin(self.pool, generation, replicas))
    }

    /// Writes the next piece of a checkpoint, starting one if need be. True if only its
    /// first commit is left.
    pub fn write_piece(&mut self, state: &Mutex<State>, epoch: u64) -> Result<bool> {
        let mut state = state.lock();
        state.check_quorum()?;
        self.check_replicas();
        if !matches!(self.begun, Some((_, Some(_)))) {
            self.begun = Some((self.begin(&mut state, epoch)?, Some(DumpCursor::default())));
        }
        match &mut self.begun {
            Some((_, Some(cursor))) if !cursor.is_done() => {
                let rows = state.db.dump(cursor, PIECE_BYTES)?;
                drop(state);
                self.repeat(&rows);
                Ok(false)
            }
            _ => Ok(true),
        }
    }

    /// Writes all but the first commit of a log that continues `bases` and repeats `changes`, which are as a log stored them. An
    /// unfinished checkpoint is abandoned, since this log's later generation would outrank it.
    pub fn write_continuation(
        &mut self,
        state: &Mutex<State>,
        epoch: u64,
        bases: &Chain,
        changes: &[u8],
    ) -> Result<()> {
        self.retry_failed_replicas();
        while self.ready().is_none() {
            let mut state = state.lock();
            state.check_quorum()?;
            let mut log = self.begin(&mut state, epoch)?;
            drop(state);
            log.append(Kind::Bases, &bases.encode(), self.clock.wall());
            if !changes.is_empty() {
                log.append(Kind::Rows, changes, self.clock.wall());
            }
            self.begun = Some((log, None));
            self.check_replicas();
        }
        Ok(())
    }

    pub fn link(&self) -> Link {
        self.link
    }

    /// Adds rows to the checkpoint, such as those of a commit that went to the current log.
    pub fn repeat(&mut self, changes: &[u8]) {
        if let Some((log, _)) = self.begun.as_mut().filter(|_| !changes.is_empty()) {
            let to = Link::random();
            let links = [std::mem::replace(&mut self.link, to), to];
            log.append(
                Kind::Rows,
                &seal(&self.keys, changes, links, false),
                self.clock.wall(),
            );
        }
    }
}
