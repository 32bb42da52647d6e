//! A pool in use: its drives, its space, its commits, and the reading and writing of blocks.
//!
//! [`Pool`] is the locks and the worker threads. The folders above it in ARCHITECTURE.md
//! add its methods: they take the locks, and put the steps of a job in order. The folders
//! below it own the state, and never name `Pool`.
//!
//! The locks are taken in this order: `upkeep`, `journal`, `state`. Nothing waits for a
//! drive under `state`, unless the working database must be rebuilt. A block's bytes never
//! change, so reading one takes no lock at all.

mod admin;
mod block;
mod buffer;
mod cache;
mod commit;
mod damage;
mod dataset_table;
mod events;
mod file;
mod gate;
mod host_space;
mod job_record;
mod journal;
mod listings;
mod members;
mod pacer;
mod payload;
mod relocate;
mod scattered;
pub mod snapshots;
mod space;
mod state;
mod state_dir;
mod stripe;
#[cfg(test)]
mod testing;
mod watch;

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crossbeam_channel::Receiver;
use parking_lot::{Condvar, Mutex, MutexGuard};

pub use admin::{Absence, DriveState, DriveStatus, Health, JobStatus, Modes, Status, Waiting};
pub use admin::{
    Access, AtPath, CreateOptions, Created, OpenOptions, Proposal, Replacement, SettingsChange,
    Whereabouts, create,
};
pub use admin::{Concern, Contents, DatasetChange, DatasetCommand, DatasetReport, WarningKind};
pub use admin::{Encryption, EncryptionStatus, NewKeys, Unlock};
pub use admin::{Identity, PeerStatus, PoolRole, Replication};
pub use admin::{RoomReport, measure_room, read_back};
pub use block::{CheckResult, Checker, Outcome, Step};
pub use buffer::copy_to_bytes;
pub use commit::MAX_COUNT_STEPS;
pub use dataset_table::{DatasetTable, MAX_DATASET_DEPTH, MAX_DATASETS, Quota};
pub use events::Event;
pub use file::ReadBack;
pub use file::{Edit, FileRange, Likeness, MAX_REPLACED_EXTENTS, PIECE_EXTENTS, Tree};
pub use file::{Graft, read_extents};
pub use job_record::{DriveChange, JobRecord, Wish};
pub use members::{SpareStatus, belongs_to_pool, label_at, token_at};
pub use relocate::refill;
pub use relocate::{Copied, Copier, Move, PatchCheck, Progress, Verdict};
pub use snapshots::{Catalog, IN_USE_FOR, InUse, MAX_SNAPSHOTS, SNAPSHOT_ID_BITS};
pub use snapshots::{NewRollback, RollbackRecord, Taker};
pub use space::{Need, PatchPlan, Room, Target};
pub use state::State;
pub use watch::{Phase, Watch};

use self::cache::ReadAhead;
use self::damage::DamageFile;
use self::events::Events;
use self::journal::{Journal, Mirrors};
use self::state_dir::StateDir;
use self::stripe::Sequencer;
use crate::error::Result;
use crate::host::{Host, Workers, about_to_wait};
use crate::ids::PoolId;
use crate::meta::{Protection, Settings, Time};

use crate::seal::Keys;

/// A pool is idle once its users have left it alone for this long.
const IDLE_AFTER: Duration = Duration::from_secs(2);

/// Lets go of the state lock after one step of what may be long work. A thread that simply drops
/// the lock can take it again before a waiting one has woken, and so keep it for the whole of that
/// work. Handing it over every time would slow short calls, so that happens once in a turn.
fn end_step(state: MutexGuard<'_, State>) {
    if state.db.effort().ends_turn() {
        MutexGuard::unlock_fair(state);
    }
}

pub struct Pool {
    me: Weak<Pool>,
    id: PoolId,
    host: Host,
    keys: Keys,
    state_dir: StateDir,
    /// Held while the damage is saved. It comes before `state`.
    damage_file: Mutex<Option<DamageFile>>,
    /// Held by a background task for each step, and by a writer while it makes room.
    upkeep: Mutex<()>,
    /// Held while a drive is being taken back. It comes before the other locks.
    taking_back: Mutex<()>,
    /// Held for the whole of a commit, which puts commits in order.
    journal: Mutex<Journal>,
    /// Held while a mirror of the log is written. It comes after `journal`, and before `state`.
    mirrors: Mutex<Mirrors>,
    state: Mutex<State>,
    /// Signalled when a block has been written, or a commit lets writers go on.
    progress: Condvar,
    read_ahead: Mutex<ReadAhead>,
    events: Events,
    /// Compress, code and write blocks.
    writers: Workers,
    /// Has blocks placed and queued in the order of their data, so that no drive seeks back.
    write_order: Mutex<Sequencer>,
    /// Read ahead.
    readers: Workers,
    /// Read for scrubs and rebuilds.
    scanners: Workers,
    /// Set from when a command opens the pool until its job begins, so that the job's report
    /// also counts the reads that opening took.
    awaits_its_job: AtomicBool,
}

impl Pool {
    fn new(me: &Weak<Pool>, id: PoolId, host: &Host, state: State, journal: Journal) -> Pool {
        let cores = std::thread::available_parallelism()
            .map_or(2, usize::from)
            .min(8);
        Pool {
            me: me.clone(),
            id,
            host: host.clone(),
            keys: state.db.keys().clone(),
            state_dir: StateDir::default(),
            damage_file: Mutex::default(),
            upkeep: Mutex::new(()),
            taking_back: Mutex::new(()),
            journal: Mutex::new(journal),
            mirrors: Mutex::default(),
            state: Mutex::new(state),
            progress: Condvar::new(),
            read_ahead: Mutex::default(),
            events: Events::default(),
            // More threads than cores, as each also waits for drives.
            writers: Workers::new(host, "block-write", cores + 2),
            write_order: Mutex::default(),
            readers: Workers::new(host, "block-read", cores + 2),
            scanners: Workers::new(host, "block-scan", cores + 2),
            awaits_its_job: AtomicBool::new(false),
        }
    }

    /// For work that outlives the call which begins it.
    pub(crate) fn shared(&self) -> Arc<Pool> {
        self.me.upgrade().expect("a pool lives in an Arc")
    }

    pub fn id(&self) -> PoolId {
        self.id
    }

    /// The file in the state directory that is there while the owner knows of some trouble.
    pub fn told_file(&self) -> Option<std::path::PathBuf> {
        Some(
            self.state_dir
                .path()?
                .join(self.id.to_string())
                .join("told"),
        )
    }

    pub fn now(&self) -> Time {
        self.host.clock.wall().into()
    }

    pub fn elapsed(&self) -> Duration {
        self.host.clock.elapsed()
    }

    /// Why the pool takes no changes, if it doesn't.
    pub fn read_only(&self) -> Option<String> {
        self.state.lock().why_read_only()
    }

    /// Runs `look` under the state lock. Calling any method of the pool in it would wait for ever.
    pub fn view<T>(&self, look: impl FnOnce(&State) -> T) -> T {
        let state = self.state.lock();
        state.db.effort().note_pause();
        let seen = look(&state);
        end_step(state);
        seen
    }

    /// Takes the state lock for a change that needs no room.
    fn lock_writable(&self) -> Result<MutexGuard<'_, State>> {
        let state = self.state.lock();
        state.check_writable()?;
        Ok(state)
    }

    /// Each event goes to one receiver.
    pub fn events(&self) -> Receiver<Event> {
        self.events.receiver()
    }

    pub fn raise(&self, event: Event) {
        self.events.send(event);
    }

    pub fn host(&self) -> &Host {
        &self.host
    }

    /// Changes what the pool remembers of its jobs. The next commit stores that.
    pub fn record_jobs(&self, change: impl FnOnce(&mut JobRecord)) {
        let state: &mut State = &mut self.state.lock();
        change(&mut state.jobs);
        state.jobs.save(&mut state.db);
        // A raise of the redundancy that is given up leaves new groups as all the others are.
        let redundancy = state.settings.least_redundancy;
        let is_wished = matches!(state.jobs.change, Some(DriveChange::Redundancy(_)));
        if !is_wished && state.settings.redundancy > redundancy {
            state.members.rules.log_redundancy = redundancy;
            // A database that can't take this has failed, and the pool then commits nothing more.
            _ = state.set_settings(Settings {
                redundancy,
                ..state.settings
            });
        }
    }

    /// Takes back what was recorded for a wish. The missing columns of a rebuild stay marked.
    pub fn withdraw(&self, wish: Wish) {
        match wish {
            Wish::Rebuild | Wish::FillIn => {}
            Wish::Protect => self.state.lock().members.move_protection(
                |_| true,
                Protection::Begun,
                Protection::None,
            ),
            Wish::Change => self.record_jobs(|record| record.change = None),
            Wish::Scrub => self.record_jobs(|record| record.is_scrubbing = false),
        }
    }

    pub fn is_idle(&self) -> bool {
        self.elapsed() >= self.state.lock().last_use + IDLE_AFTER
    }

    /// Background tasks call it between steps. It pauses if users are active.
    pub fn yield_to_users(&self) {
        const PAUSE: Duration = Duration::from_millis(20);
        if self.host.threads && self.elapsed() < self.state.lock().last_use + PAUSE {
            self.host.clock.sleep(PAUSE);
        }
    }

    /// Keeps a background task and a writer in need of room from moving the same blocks.
    /// A task's step is called with it held already.
    pub fn lock_upkeep(&self) -> MutexGuard<'_, ()> {
        about_to_wait();
        self.upkeep.lock()
    }
}
