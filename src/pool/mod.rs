//! A pool in use: membership, commits, and the reading and writing of blocks.
//!
//! One lock guards the [`State`], and no drive I/O happens under it. Another, taken
//! before it, guards the log and so orders commits. A block's bytes never change,
//! and space is reused only after the commit that freed it is durable and every
//! read that began before it has ended.

mod admission;
mod allocate;
mod blocks;
mod commit;
mod contents;
mod create;
mod destage;
mod dirty;
mod events;
mod fetch;
mod full_drives;
mod holders;
mod hosts;
mod journal;
mod labels;
mod log_room;
mod members;
mod membership;
mod memory;
mod mend;
mod open;
mod read;
mod read_ahead;
mod read_cache;
mod rebuild;
mod recode;
mod reshape;
mod resize;
mod salvage;
mod sets;
mod space;
mod staleness;
mod state;
mod status;
mod survey;
mod traffic;
mod turns;
mod vetting;
mod write;
mod write_buffer;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

pub use admission::{Need, Room};
pub use allocate::Target;
pub use create::{CreateOptions, create};
pub use events::Event;
pub use members::TOLERATED;
pub use membership::{Replacement, Whereabouts};
pub use memory::copy_to_bytes;
pub use mend::Verdict;
pub use open::{Access, OpenOptions};
pub use rebuild::Copied;
pub use recode::Outcome;
pub use sets::address_of;
pub use state::State;
pub use status::{DriveState, DriveStatus, Health, Modes, Status};
pub use survey::belongs_to_pool;
pub use traffic::Traffic;

use crate::error::{Error, Result};
use crate::host::{Host, Workers, about_to_wait};
use crate::ids::PoolId;
use crate::meta::Time;

/// A commit is forced when the changes waiting for one grow past this.
const MAX_CHANGED_BYTES: usize = 8 << 20;
/// Writers wait while this many blocks' worth of data is yet to reach the drives.
const MAX_DIRTY_BLOCKS: usize = 16;
/// So many inode numbers may be given out between two commits. A crash skips them
/// all, so that a file handle from before it never names another file.
const UNCOMMITTED_INOS: u64 = 1 << 16;
/// A pool is idle once its users have left it alone for this long.
const IDLE_AFTER: Duration = Duration::from_secs(2);

pub struct Pool {
    id: PoolId,
    host: Host,
    state: Mutex<State>,
    /// Signalled when a block has been written, or a commit lets writers go on.
    progress: Condvar,
    journal: Mutex<journal::Journal>,
    read_ahead: Mutex<read_ahead::ReadAhead>,
    events: events::Events,
    /// Compress, code and write blocks.
    writers: Workers,
    /// Blocks are placed and queued in the order of their data, so no drive seeks back.
    write_turns: Mutex<turns::Turns>,
    /// Read ahead, and read for scrubs and rebuilds.
    readers: Workers,
    upkeep: Mutex<()>,
}

impl Pool {
    fn new(id: PoolId, host: &Host, state: State, journal: journal::Journal) -> Arc<Pool> {
        let cores = std::thread::available_parallelism()
            .map_or(2, usize::from)
            .min(8);
        Arc::new(Pool {
            id,
            host: host.clone(),
            state: Mutex::new(state),
            progress: Condvar::new(),
            journal: Mutex::new(journal),
            read_ahead: Mutex::default(),
            events: events::Events::default(),
            // More threads than cores, as each also waits for drives.
            writers: Workers::new(host, "block-write", cores + 2),
            write_turns: Mutex::default(),
            readers: Workers::new(host, "block-read", cores + 2),
            upkeep: Mutex::new(()),
        })
    }

    pub fn id(&self) -> PoolId {
        self.id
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

    /// Runs `look` under the state lock.
    pub fn view<T>(&self, look: impl FnOnce(&State) -> Result<T>) -> Result<T> {
        look(&self.state.lock())
    }

    /// Runs `change` under the state lock, so a commit has all of it or none.
    /// There is no rollback: check first, then change.
    ///
    /// May first wait for the drives to catch up. [`Error::Crowded`] means that
    /// `change` wasn't called.
    pub fn update<T>(
        self: &Arc<Self>,
        need: Need,
        change: impl FnOnce(&mut State) -> Result<T>,
    ) -> Result<T> {
        if matches!(need, Need::Data(_)) {
            self.refresh_hosts();
        }
        let mut state = self.lock_for_change(need)?;
        if state.closing {
            return Err(Error::ReadOnly("it is closing".into()));
        }
        state.last_use = self.elapsed();
        if !state.admits(need) {
            return Err(Error::Crowded);
        }
        let result = change(&mut state);
        self.dispatch(&mut state, false);
        result
    }

    /// Applies back-pressure, then locks.
    fn lock_for_change(self: &Arc<Self>, need: Need) -> Result<MutexGuard<'_, State>> {
        let writes_data = matches!(need, Need::Data(_));
        let mut state = self.state.lock();
        loop {
            state.check_writable()?;
            let backed_up = state.dirty.bytes() >= MAX_DIRTY_BLOCKS * state.settings.block_bytes;
            let limit_bytes = MAX_CHANGED_BYTES.min(state.settings.log_slack_bytes as usize / 2);
            if writes_data && (state.draining || (backed_up && state.dirty.batches_in_flight() > 0))
            {
                about_to_wait();
                self.progress.wait(&mut state);
            } else if writes_data && state.stuck.is_some() {
                MutexGuard::unlocked(&mut state, || self.commit())?;
            } else if (state.db.changed_bytes() > limit_bytes && state.stuck.is_none())
                || (need == Need::Rows && !state.has_spare_inos())
            {
                MutexGuard::unlocked(&mut state, || self.commit())?;
            } else {
                return Ok(state);
            }
        }
    }

    /// As [`Pool::view`], for upkeep's questions about space, which may load a
    /// group's gaps or make an empty group.
    pub fn plan<T>(&self, ask: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        let mut state = self.state.lock();
        state.check_writable()?;
        ask(&mut state)
    }

    pub fn is_idle(&self) -> bool {
        self.elapsed() >= self.state.lock().last_use + IDLE_AFTER
    }

    /// Called by long jobs between steps: pauses if users are active.
    pub fn yield_to_users(&self) {
        const PAUSE: Duration = Duration::from_millis(20);
        if self.host.threads && self.elapsed() < self.state.lock().last_use + PAUSE {
            self.host.clock.sleep(PAUSE);
        }
    }

    /// Held while choosing blocks to move, so that two jobs don't choose the same.
    pub fn upkeep_turn(&self) -> MutexGuard<'_, ()> {
        about_to_wait();
        self.upkeep.lock()
    }
}
