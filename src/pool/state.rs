//! Everything about an open pool that changes, behind one lock.

use std::collections::{BTreeSet, VecDeque};
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use super::admission::Reckoning;
use super::blocks::{Freed, Written};
use super::dirty::Dirty;
use super::members::Members;
use super::space::Space;
use super::traffic::Traffic;
use super::write_buffer::WriteBuffers;
use crate::error::{Error, Result};
use crate::host::Host;
use crate::ids::{BlockId, GroupId};
use crate::layout::policy::Ingest;
use crate::meta::{Counter, Db, Group, Settings};

/// Held by every read in progress. Space freed while it was the current pin is
/// not reused until all its holders are done.
pub(super) type Pin = Arc<()>;

/// Dereferences to the database.
pub struct State {
    pub(super) db: Db,
    pub(super) settings: Settings,
    pub(super) members: Members,
    pub(super) space: Space,
    pub(super) reckoning: Reckoning,
    pub(super) dirty: Dirty,
    pub(super) buffers: WriteBuffers,
    /// Blocks that the next commit must sync.
    pub(super) unsynced: Vec<Written>,
    /// What the next commit frees.
    pub(super) freed: Vec<Freed>,
    /// Freed by earlier commits, and waiting for reads to end.
    pub(super) awaiting_readers: VecDeque<(Pin, Vec<Freed>)>,
    pub(super) pin: Pin,
    pub(super) read_only: Option<String>,
    /// Users' changes are refused, so that the last commit has all that were taken.
    pub(super) closing: bool,
    /// A commit is waiting for dirty data to be written, so no more is taken.
    pub(super) draining: bool,
    /// Why dirty data couldn't be written. It stays, and each commit tries again.
    pub(super) stuck: Option<Stuck>,
    /// The pool was closed with all copies of its log, and some have gone since.
    pub(super) lacks_log_copies: bool,
    /// It was opened to write. If it is read-only, a repair may bring the drives it lacks.
    pub(super) may_start_writing: bool,
    pub(super) opened_for_job: bool,
    /// It is open for users' writes, and not only for a job.
    pub(super) takes_data: bool,
    /// It has begun to write, so its drives hold room on their hosts.
    pub(super) holds_room: bool,
    /// The drives may have files that no row names, so their capacity has no room to hold.
    pub(super) may_have_leftovers: bool,
    /// It was mounted read-only, and a repair has since brought the drives to write.
    pub(super) awaits_remount: bool,
    /// The last inode number that a crash can't take back.
    pub(super) durable_ino: u64,
    /// Blocks found damaged while that couldn't be recorded.
    pub(super) unrecorded_damage: BTreeSet<BlockId>,
    /// The traffic of drives that are no longer members.
    pub(super) departed: Traffic,
    pub(super) ingest: Ingest,
    pub(super) last_use: Duration,
    pub(super) standby_after: Option<Duration>,
    pub(super) rng: fastrand::Rng,
}

#[derive(Clone, Debug)]
pub(super) enum Stuck {
    Full,
    Failed(String),
}

impl From<Stuck> for Error {
    fn from(stuck: Stuck) -> Error {
        match stuck {
            Stuck::Full => Error::Full,
            Stuck::Failed(why) => Error::Unwritable(why),
        }
    }
}

impl State {
    /// Read-only, until the pool starts writing.
    pub(super) fn new(db: Db, members: Members, host: &Host, read_only: &str) -> Result<State> {
        let mut state = State {
            settings: db.settings()?,
            space: Space::new(db.groups()?),
            durable_ino: db.counter(Counter::LastIno),
            db,
            members,
            reckoning: Reckoning::default(),
            dirty: Dirty::default(),
            buffers: WriteBuffers::default(),
            unsynced: Vec::new(),
            freed: Vec::new(),
            awaiting_readers: VecDeque::new(),
            pin: Pin::default(),
            read_only: Some(read_only.to_owned()),
            closing: false,
            draining: false,
            stuck: None,
            lacks_log_copies: false,
            may_start_writing: false,
            opened_for_job: false,
            takes_data: false,
            holds_room: false,
            may_have_leftovers: false,
            awaits_remount: false,
            unrecorded_damage: BTreeSet::new(),
            departed: Traffic::default(),
            ingest: Ingest::default(),
            standby_after: None,
            last_use: host.clock.elapsed(),
            rng: fastrand::Rng::with_seed(host.seed),
        };
        state.reckon();
        Ok(state)
    }

    pub fn settings(&self) -> Settings {
        self.settings
    }

    pub fn ingest(&self) -> &Ingest {
        &self.ingest
    }

    /// In the order they were made.
    pub fn all_groups(&self) -> impl Iterator<Item = &Group> {
        self.space.groups().map(|group| &group.row)
    }

    pub fn group(&self, id: GroupId) -> Result<&Group> {
        Ok(&self.space.get(id)?.row)
    }

    pub fn check_writable(&self) -> Result<()> {
        self.db.check_sound()?;
        self.read_only
            .clone()
            .map_or(Ok(()), |why| Err(Error::ReadOnly(why)))
    }

    pub(super) fn why_read_only(&self) -> Option<String> {
        self.read_only.clone().or_else(|| self.db.failure())
    }

    pub(super) fn has_spare_inos(&self) -> bool {
        self.counter(Counter::LastIno) < self.durable_ino + super::UNCOMMITTED_INOS
    }

    pub(super) fn has_changes(&self) -> bool {
        self.db.has_changes()
            || self.space.has_changes()
            || self.members.has_changes()
            || self.dirty.bytes() > 0
    }
}

impl Deref for State {
    type Target = Db;

    fn deref(&self) -> &Db {
        &self.db
    }
}

impl DerefMut for State {
    fn deref_mut(&mut self) -> &mut Db {
        &mut self.db
    }
}
