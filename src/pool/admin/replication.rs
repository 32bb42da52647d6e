//! The pool's own part in replication: its role, its peers and their holds, and the beginning and
//! the end of a step. What a step is made of is the business of `replica`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use parking_lot::MutexGuard;
use serde::{Deserialize, Serialize};

use super::datasets::check_policies;
use crate::coding::Compression;
use crate::drive::{Features, PoolName};
use crate::error::{Error, Result};
use crate::ids::{DatasetId, Ino, PoolId, SnapshotId};
use crate::meta::{
    Counter, Dataset, DatasetSettings, MAX_PEERS, Peer, Queue, Settings, Snapshot, Step, Version,
};
use crate::pool::Pool;
use crate::pool::commit::drain;
use crate::pool::dataset_table::MAX_DATASETS;
use crate::pool::file::{Graft, Tree};
use crate::pool::snapshots::freed_bytes;
use crate::pool::space::Need;
use crate::pool::state::State;
use crate::units::{escape, json_path};

/// A promoted replica skips so many inode numbers, which its source may have given out since the
/// last step. After failing back, one number would otherwise be two files in two snapshots.
const SKIPPED_INOS: i64 = 1 << 26;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PoolRole {
    Primary,
    Replica,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PeerStatus {
    /// Its id.
    pub pool: String,
    pub name: Option<PoolName>,
    /// The snapshot that both have.
    #[serde(with = "json_path::option")]
    pub snapshot: Option<OsString>,
    pub last_success: Option<u64>,
    /// What deleting the snapshots that are held for it would free.
    pub held_bytes: u64,
}

impl PeerStatus {
    pub(super) fn of(state: &State, peer: &Peer) -> PeerStatus {
        let common = state.catalog.iter().find(|it| it.id == peer.common);
        PeerStatus {
            pool: peer.pool.to_string(),
            name: peer.name,
            snapshot: common.map(|it| OsString::from_vec(it.name.clone())),
            last_success: peer.last_success,
            held_bytes: 0,
        }
    }
}

/// The other pool of a replication.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Identity {
    pub pool: PoolId,
    pub name: Option<PoolName>,
}

impl std::fmt::Display for Identity {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.name {
            Some(name) => name.fmt(f),
            None => self.pool.fmt(f),
        }
    }
}

/// The row of a peer, or a new one.
fn row_of(state: &State, who: Identity, now: u64) -> Result<Peer> {
    let peers = state.db.peers()?;
    let known = peers.iter().find(|it| it.pool == who.pool).copied();
    if known.is_none() && peers.len() == MAX_PEERS.rows() {
        return Err(Error::Refused(format!(
            "a pool may have at most {} peers; `mendfs replica forget` drops one",
            MAX_PEERS.rows()
        )));
    }
    let new = Peer {
        number: peers.last().map_or(1, |last| last.number + 1),
        pool: who.pool,
        since: now,
        ..Peer::default()
    };
    Ok(Peer {
        name: who.name,
        ..known.unwrap_or(new)
    })
}

/// Deletes the snapshots before `end` that were taken only to be sent, and that no peer holds.
fn drop_transient(state: &mut State, end: SnapshotId, pool: &Pool) -> Result<()> {
    // Those of a pool that has been demoted are part of a replica's history. During a rollback no
    // snapshot is deleted, and the next replication does it.
    if state.db.is_replica() || state.rollback().is_some() {
        return Ok(());
    }
    let older = state.catalog.iter().take_while(|it| it.id < end);
    let ids: Vec<SnapshotId> = older.filter(|it| it.is_transient).map(|it| it.id).collect();
    for id in ids {
        state.catalog.expire(&mut state.db, id, pool.elapsed())?;
    }
    Ok(())
}

pub struct Replication<'a>(pub &'a Pool);

impl<'a> Replication<'a> {
    fn now(&self) -> u64 {
        self.0.now().since_1970()
    }

    /// Takes the state lock, once the labels have the flag that keeps older programs away from what
    /// is about to be stored.
    fn lock(&self) -> Result<MutexGuard<'a, State>> {
        let pool = self.0;
        if !pool
            .lock_writable()?
            .db
            .features()
            .has(Features::REPLICATION)
        {
            let mut journal = pool.journal.lock();
            journal.add_features(Features::REPLICATION);
            let labels = journal.labels();
            labels.write(&pool.state, |member| !member.is_down());
            let mut state = pool.state.lock();
            state.check_quorum()?;
            let features = state.db.features() | Features::REPLICATION;
            state.db.set_features(features);
        }
        pool.lock_writable()
    }

    /// Holds for a peer the snapshot that both have, and the one that it is about to be sent. With
    /// none to send, the peer is up to date. It is durable when this returns.
    pub fn hold(&self, who: Identity, common: SnapshotId, next: Option<SnapshotId>) -> Result<()> {
        let mut state = self.lock()?;
        let mut peer = row_of(&state, who, self.now())?;
        if next.is_none() || (common != peer.common && common == peer.in_flight) {
            peer.last_success = Some(self.now());
        }
        (peer.common, peer.in_flight) = (common, next.unwrap_or_default());
        state.db.put(&peer)?;
        drop_transient(&mut state, common, self.0)?;
        drop(state);
        self.0.commit()
    }

    /// Drops the peer that has this name or id, and its holds. The snapshot in common stays, as
    /// nothing could be sent to that peer again without it.
    pub fn forget(&self, word: &str) -> Result<PeerStatus> {
        let mut state = self.0.lock_writable()?;
        let mut peers = state.db.peers()?;
        peers.retain(|it| it.word() == word || it.pool.to_string() == word);
        let word = escape(word.as_bytes());
        let [peer] = peers[..] else {
            return Err(Error::Refused(match peers.len() {
                0 => format!("the pool has no peer '{word}'; `mendfs status` names its peers"),
                _ => format!(
                    "several peers are called '{word}'; give the id that `mendfs status --json` shows"
                ),
            }));
        };
        let status = PeerStatus::of(&state, &peer);
        state.db.delete_peer(&peer)?;
        let State { catalog, db, .. } = &mut *state;
        catalog.set_transient(db, peer.common, false)?;
        drop_transient(&mut state, SnapshotId::NEVER, self.0)?;
        drop(state);
        self.0.commit().map(|()| status)
    }

    /// Fills in what the peers' holds cost, which takes a look at the old extents.
    pub fn measure(&self, peers: &mut [PeerStatus]) {
        let rows = self.0.view(|state| state.db.peers()).unwrap_or_default();
        for (row, status) in rows.iter().zip(peers) {
            let held: Vec<SnapshotId> = self.0.view(|state| {
                let ids = state.catalog.iter().map(|it| it.id);
                ids.filter(|id| row.holds(*id)).collect()
            });
            status.held_bytes = freed_bytes(self.0, &held, &()).unwrap_or(0);
        }
    }

    /// Makes the pool a replica, if `check` allows that. It is durable with the next commit.
    pub fn demote(&self, check: impl Fn(&State) -> Result<()>) -> Result<()> {
        self.0.view(&check)?;
        let mut state = self.lock()?;
        check(&state)?;
        state.check_no_rollback()?;
        state.db.set_counter(Counter::IsReplica, 1);
        // A snapshot of nothing would be the first of its month, and so outlast the first backup.
        let State { catalog, db, .. } = &mut *state;
        let newest = catalog
            .iter()
            .next_back()
            .filter(|it| it.is_scheduled && !it.is_received);
        if let Some(id) = newest.map(|it| it.id)
            && db.counter(Counter::Inodes) == 1
            && !db.has_changed_since(id)?
        {
            catalog.expire(db, id, self.0.elapsed())?;
        }
        catalog.make_way_for_link(db)
    }

    /// Lets programs change the live tree, whose rows must agree with each other.
    pub fn promote(&self) -> Result<()> {
        let mut state = self.0.lock_writable()?;
        state.db.set_counter(Counter::IsReplica, 0);
        state.db.add(Counter::LastIno, SKIPPED_INOS);
        state.db.set_step(None);
        drop(state);
        self.0.commit()
    }

    /// Records the step that `choose` gives, and takes the turn from any earlier receiver. The
    /// step's base is held for its source.
    pub fn begin_step(
        &self,
        source: Option<Identity>,
        choose: impl FnOnce(&State) -> Result<Step>,
    ) -> Result<(u64, Step)> {
        let mut state = self.lock()?;
        let step = choose(&state)?;
        if let Some(source) = source {
            let (peer, common) = (row_of(&state, source, self.now())?, step.base);
            state.db.put(&Peer { common, ..peer })?;
        }
        state.db.set_step(Some(step));
        state.receiver_turn += 1;
        Ok((state.receiver_turn, step))
    }

    /// Removes the replica's datasets that aren't among these.
    pub fn retain_datasets(&self, wanted: &[(Ino, DatasetSettings)]) -> Result<()> {
        let state: &mut State = &mut *self.0.lock_writable()?;
        let is_unwanted = |it: &Dataset| wanted.iter().all(|(top, _)| *top != it.top);
        for dataset in Vec::from_iter(state.datasets.iter().copied().filter(is_unwanted)) {
            state.datasets.remove(&mut state.db, dataset.id)?;
            // Nothing else would tell its tree, whose inodes the step may leave alone.
            if let Some(top) = state.db.inode(dataset.top)? {
                state.db.queue(Queue::Settle, top.parent, Some(0))?;
            }
        }
        Ok(())
    }

    /// Gives the replica these datasets, by their directories, which needn't have arrived yet. Those
    /// beyond the limit are left out.
    pub fn put_datasets(&self, wanted: &[(Ino, DatasetSettings)]) -> Result<()> {
        let state: &mut State = &mut *self.0.lock_writable()?;
        for &(top, mut settings) in wanted {
            let suits = |policy: &_| check_policies(state.settings.policy, Some(*policy)).is_ok();
            settings.policy = settings.policy.filter(suits);
            let mut dataset = state.datasets.at(top).copied().unwrap_or_default();
            if dataset.id == DatasetId::NONE {
                if state.datasets.iter().count() >= MAX_DATASETS {
                    continue;
                }
                let number = state.db.add(Counter::LastDataset, 1);
                (dataset.id, dataset.top) = (DatasetId(DatasetId::SEVERAL.0 + number), top);
            } else if dataset.settings == settings {
                continue;
            }
            state.datasets.put(
                &mut state.db,
                Dataset {
                    settings,
                    ..dataset
                },
            )?;
            let compression = settings.compression.unwrap_or(Compression::Off);
            let tightest = compression.max(state.settings.tightest);
            state.set_settings(Settings {
                tightest,
                ..state.settings
            })?;
        }
        Ok(())
    }

    /// Ends a step by making the live tree the snapshot that `describe` gives, which is durable when
    /// this returns.
    pub fn end_step(
        &self,
        (turn, step): (u64, Step),
        source: Identity,
        describe: impl FnOnce(&State) -> Result<Snapshot>,
    ) -> Result<Snapshot> {
        let journal = self.0.journal.lock();
        let mut guard = drain(self.0, true)?;
        let state: &mut State = &mut guard;
        state.check_writable()?;
        Graft::new(&mut Tree::new(state, Need::Nothing), turn, step)?;
        if step.base.0 > 0 {
            state.catalog.check_exists(Version::Snapshot(step.base))?;
        }
        let (snapshot, peer) = (describe(state)?, row_of(state, source, self.now())?);
        let snapshot = state.catalog.add(&mut state.db, snapshot)?;
        state.db.set_step(None);
        state.receiver_turn += 1;
        state.db.put(&Peer {
            common: snapshot.id,
            in_flight: SnapshotId(0),
            last_success: Some(self.now()),
            ..peer
        })?;
        drop((guard, journal));
        self.0.commit().map(|()| snapshot)
    }
}
