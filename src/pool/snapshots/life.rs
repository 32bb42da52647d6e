//! Taking and deleting snapshots.
//!
//! Taking one writes a single row, at a moment when no data is dirty. Deleting one marks that
//! row. The old rows that only it had are then pruned a piece at a time, which adds no rows
//! and so works on a full pool.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Snapshots;
use super::catalog::{MAX_SNAPSHOTS, OwnRows};
use super::rollback::NewRollback;
use crate::drive::drain_all;
use crate::error::{Error, Result};
use crate::ids::{BlockId, PoolId, SnapshotId};
use crate::layout::schedule::name_at;
use crate::meta::{Cohort, Counter, Queue, Snapshot, Version};
use crate::pool::Pool;
use crate::pool::commit::{drain, lock_for_change, settle_step};
use crate::pool::file::{PIECE_EXTENTS, Tree, note_changes};
use crate::pool::space::{NameChange, Need};
use crate::pool::state::State;

/// The drives give freed room back to their hosts before they write again, and an `fsync`
/// waits behind that. So pruning frees no more than this before it waits for them.
const PIECE_STRIPES: usize = 32;

/// So much of what was moved between datasets in the last moment is settled under the lock.
const LAST_SETTLE_STEPS: usize = 8;

/// Who asks for a snapshot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Taker<'a> {
    /// With a name for it, or to have it named after the time.
    User(Option<&'a [u8]>),
    Schedule,
    /// To have something to send.
    Replication,
    /// To keep the tree that a rollback is about to replace. The same commit records the rollback.
    Rollback(&'a NewRollback<'a>),
}

/// One use of a snapshot, which ends when this is dropped.
pub struct InUse {
    pool: Arc<Pool>,
    id: SnapshotId,
}

impl Drop for InUse {
    fn drop(&mut self) {
        let now = self.pool.elapsed();
        self.pool.state.lock().catalog.end_use(self.id, now);
    }
}

impl Snapshots<'_> {
    pub fn hold(&self, id: SnapshotId) -> InUse {
        self.pool.state.lock().catalog.begin_use(id);
        let pool = self.pool.shared();
        InUse { pool, id }
    }

    /// Deletes a snapshot unless it is in use or held. Returns whether it is gone.
    pub fn expire(&self, id: SnapshotId) -> Result<bool> {
        let state: &mut State = &mut *self.pool.lock_writable()?;
        state.check_no_rollback()?;
        state.catalog.expire(&mut state.db, id, self.pool.elapsed())
    }

    /// Refuses what [`Snapshots::take`] would, and changes nothing.
    pub fn validate(&self, name: Option<&[u8]>) -> Result<()> {
        let state = self.pool.state.lock();
        state.check_primary()?;
        state.check_no_rollback()?;
        state.catalog.check_new(&state.db, name, MAX_SNAPSHOTS)
    }

    /// Takes a snapshot, which is durable with the next commit. A scheduled one of an unchanged
    /// pool causes no commit while drives sleep: it equals the last commit, so a crash loses no
    /// data. [`Error::Crowded`] means that it should be tried again, once the log has room.
    pub fn take(&self, taker: Taker<'_>) -> Result<Snapshot> {
        let name = match taker {
            Taker::User(name) => name,
            Taker::Schedule | Taker::Replication | Taker::Rollback(_) => None,
        };
        self.pool.view(State::check_primary)?;
        // Nothing may stand in the way of a rollback, so its snapshot may be one too many.
        let (need, prefix, most) = if let Taker::Rollback(_) = taker {
            (Need::OldRows, "before-rollback", MAX_SNAPSHOTS + 1)
        } else {
            (Need::Little, "", MAX_SNAPSHOTS)
        };
        self.pool
            .view(|state| state.catalog.check_new(&state.db, name, most))?;
        if !self.pool.lock_writable()?.capacity().admits(need) {
            return Err(Error::Crowded);
        }
        // It must have all of a dataset, or only its directory.
        while settle_step(self.pool)? {}
        let _journal = self.pool.journal.lock();
        let state: &mut State = &mut *drain(self.pool, true)?;
        state.check_writable()?;
        state.check_primary()?;
        for _ in 0..LAST_SETTLE_STEPS {
            Tree::new(state, Need::OldRows).settle()?;
        }
        if state.db.first_in(Queue::Settle)?.is_some() {
            return Err(Error::Crowded);
        }
        state.check_no_rollback()?;
        if let Taker::Rollback(rollback) = taker {
            state.catalog.check_exists(Version::Snapshot(rollback.to))?;
        }
        state.catalog.check_new(&state.db, name, most)?;
        let may_wait =
            taker == Taker::Schedule && state.members.any_asleep() && !state.has_changes();
        let now = self.pool.now().since_1970();
        let mut by_time =
            (now..).map(|seconds| (prefix.to_owned() + &name_at(seconds)).into_bytes());
        let free_name = || by_time.find(|name| state.catalog.find(name).is_none());
        let name = name.map(Vec::from).or_else(free_name).unwrap_or_default();
        let mut snapshot = Snapshot {
            id: SnapshotId(state.db.counter(Counter::LastSnapshot) + 1),
            created: now,
            is_scheduled: taker == Taker::Schedule,
            is_transient: taker == Taker::Replication,
            name,
            ..Snapshot::default()
        };
        // Each opening has a random seed, so two copies of a pool never give the same id.
        let seed = self.pool.id.0 ^ u128::from(self.pool.host.seed);
        snapshot.uid = Some(snapshot.uid_in(PoolId(seed)));
        let snapshot = state.catalog.add(&mut state.db, snapshot)?;
        if let Taker::Rollback(rollback) = taker {
            rollback.record(state, snapshot.id)?;
        } else if may_wait {
            state.db.defer_changes();
        }
        Ok(snapshot)
    }

    /// They are gone at once, and for good with the next commit. Pruning then frees their data.
    pub fn delete(&self, ids: &[SnapshotId]) -> Result<()> {
        let state: &mut State = &mut *self.pool.lock_writable()?;
        state.check_no_rollback()?;
        state.catalog.check_unheld(&state.db, ids)?;
        ids.iter()
            .try_for_each(|id| state.catalog.delete(&mut state.db, *id))
    }

    /// Takes back a snapshot whose commit has failed, even if that has stopped all writing.
    pub fn withdraw(&self, id: SnapshotId) -> Result<()> {
        let state: &mut State = &mut self.pool.state.lock();
        state.catalog.delete(&mut state.db, id)
    }

    /// Frees a piece of what deleted snapshots had. Returns whether there was any.
    pub fn prune_step(&self) -> Result<bool> {
        if self.pool.state.lock().catalog.to_prune().is_none() {
            return Ok(false);
        }
        if self.pool.state.lock().space.reclaimer().uncommitted_count() >= PIECE_STRIPES {
            self.pool.commit_and_reclaim()?;
            let present = self.pool.state.lock().members.present();
            drain_all(&present);
        }
        let mut guard = lock_for_change(self.pool, Need::Nothing)?;
        let state: &mut State = &mut guard;
        if let Some((id, rows)) = state.catalog.to_prune() {
            match first_cohort(state, &rows)? {
                None => state.catalog.forget(&mut state.db, id)?,
                Some(cohort) if prune(state, cohort)? => state.catalog.note_pruned(id, cohort.died),
                Some(_) => {}
            }
        }
        // A call that is waiting goes before the next piece.
        parking_lot::MutexGuard::unlock_fair(guard);
        Ok(true)
    }
}

fn first_cohort(state: &State, rows: &OwnRows) -> Result<Option<Cohort>> {
    let died = state.db.first_death_in(rows.died.clone())?;
    Ok(died.map(|died| Cohort {
        died,
        born_from: rows.born_from,
    }))
}

/// Deletes a piece of a cohort. Returns whether none of it is left.
fn prune(state: &mut State, cohort: Cohort) -> Result<bool> {
    let extents = state.db.extents_in(cohort, None, PIECE_EXTENTS)?;
    let mut changes: BTreeMap<(BlockId, NameChange), u64> = BTreeMap::new();
    for extent in &extents {
        if changes.len() == PIECE_STRIPES {
            return note_changes(state, changes).map(|()| false);
        }
        state.db.delete_extent(extent)?;
        let change = (extent.block(), NameChange::Pruned);
        *changes.entry(change).or_default() += extent.len_bytes as u64;
    }
    note_changes(state, changes)?;
    let left = PIECE_EXTENTS.less(extents.len());
    Ok(state.db.delete_tree_rows_in(cohort, left)? < left.rows())
}
