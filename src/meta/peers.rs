//! What a pool stores about replication: its peers, and the step that a replica is receiving.

use serde::{Deserialize, Serialize};

use super::schema::{Fields, Row, TableId};
use super::{Counter, Db, Limit};
use crate::drive::PoolName;
use crate::error::Result;
use crate::ids::{Ino, PoolId, SnapshotId, SnapshotUid};
use crate::wire::Writer;

pub const MAX_PEERS: Limit = Limit::new(64);

/// A pool that this one sends to or receives from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Peer {
    /// The row's key, from 1.
    pub number: u64,
    pub pool: PoolId,
    pub name: Option<PoolName>,
    /// The snapshot that both have, or 0.
    pub common: SnapshotId,
    /// The snapshot that is being sent to it, or 0.
    pub in_flight: SnapshotId,
    /// When it became a peer, in seconds since 1970.
    pub since: u64,
    pub last_success: Option<u64>,
}

impl Peer {
    pub fn holds(&self, snapshot: SnapshotId) -> bool {
        self.common == snapshot || self.in_flight == snapshot
    }

    /// Its name, or else its id.
    pub fn word(&self) -> String {
        self.name
            .map_or_else(|| self.pool.to_string(), |name| name.to_string())
    }
}

impl Row for Peer {
    const TABLE: TableId = TableId::Peers;

    fn write(&self, out: &mut Writer) {
        out.int(self.number).bytes(&self.pool.0.to_le_bytes());
        out.bytes(&PoolName::encode(self.name));
        out.int(self.common.0).int(self.in_flight.0).int(self.since);
        out.int(self.last_success.map_or(0, |time| time + 1));
    }

    fn read(fields: &mut Fields<'_>) -> Option<Peer> {
        Some(Peer {
            number: fields.int()?,
            pool: PoolId(u128::from_le_bytes(fields.bytes()?.try_into().ok()?)),
            name: PoolName::decode(fields.bytes()?),
            common: SnapshotId(fields.int()?),
            in_flight: SnapshotId(fields.int()?),
            since: fields.int()?,
            last_success: fields.int::<u64>()?.checked_sub(1),
        })
    }
}

/// A place in a step. It names no frame or block, since compaction changes those between two runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cursor {
    pub ino: Ino,
    pub offset: u64,
}

impl Cursor {
    pub const START: Cursor = Cursor {
        ino: Ino::ROOT,
        offset: 0,
    };
}

/// The way of a replica's live tree from one snapshot to the next. Meanwhile that tree's rows may
/// contradict each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    /// The snapshot that is arriving. With `None` the step can't be resumed, and must be undone.
    pub snapshot: Option<SnapshotUid>,
    /// The snapshot that it began from, or 0 for an empty tree.
    pub base: SnapshotId,
    /// All before this place has been applied.
    pub cursor: Cursor,
}

impl Db {
    pub fn peers(&self) -> Result<Vec<Peer>> {
        let query = "SELECT * FROM peers WHERE id > 0 ORDER BY id LIMIT ?";
        self.rows(query, [MAX_PEERS.sql()])
    }

    pub fn is_held_by_peer(&self, snapshot: SnapshotId) -> Result<bool> {
        Ok(self.peers()?.iter().any(|peer| peer.holds(snapshot)))
    }

    pub fn delete_peer(&mut self, peer: &Peer) -> Result<()> {
        self.delete(TableId::Peers, |key| _ = key.int(peer.number))
    }

    pub fn is_replica(&self) -> bool {
        self.counter(Counter::IsReplica) != 0
    }

    pub fn step(&self) -> Option<Step> {
        let [low, high] = [Counter::StepUidLow, Counter::StepUidHigh].map(|it| self.counter(it));
        let uid = u128::from(low) | u128::from(high) << 64;
        let ino = Ino(self.counter(Counter::StepIno));
        (ino.0 != 0).then(|| Step {
            snapshot: (uid != 0).then_some(SnapshotUid(uid)),
            base: SnapshotId(self.counter(Counter::StepBase)),
            cursor: Cursor {
                ino,
                offset: self.counter(Counter::StepOffset),
            },
        })
    }

    /// It is stored by the same commit as the rows that have been changed so far.
    pub fn set_step(&mut self, step: Option<Step>) {
        let uid = step.and_then(|it| it.snapshot).map_or(0, |uid| uid.0);
        self.set_counter(Counter::StepUidLow, uid as u64);
        self.set_counter(Counter::StepUidHigh, (uid >> 64) as u64);
        self.set_counter(Counter::StepBase, step.map_or(0, |it| it.base.0));
        self.set_counter(Counter::StepIno, step.map_or(0, |it| it.cursor.ino.0));
        self.set_counter(Counter::StepOffset, step.map_or(0, |it| it.cursor.offset));
    }
}
