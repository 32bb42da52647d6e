//! Where a pool stands: all that the two ends of a replication must know of each other.

use std::ffi::OsString;
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use serde::{Deserialize, Serialize};

use super::description::deleted_meanwhile;
use crate::error::{Error, Result};
use crate::ids::{BlockId, Ino, PoolId, SnapshotUid};
use crate::meta::{BlockCondition, BlockWalk, Counter, Cursor, Extent, Limit, Snapshot};
use crate::pool::{Identity, Pool, State};
use crate::units::{escape, json_path};

/// How many lost ranges one step asks for again. Any others wait for later steps.
const MAX_LOST: Limit = Limit::new(4096);
const MAX_LOST_BLOCKS: Limit = Limit::new(256);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotInfo {
    pub uid: SnapshotUid,
    #[serde(with = "json_path")]
    pub name: OsString,
    /// In seconds since 1970.
    pub created: u64,
    /// Its owner took it, and not a schedule or a replication.
    #[serde(default)]
    pub is_manual: bool,
}

impl SnapshotInfo {
    pub fn of(pool: &Pool, snapshot: &Snapshot) -> SnapshotInfo {
        SnapshotInfo {
            uid: snapshot.uid_in(pool.id()),
            name: OsString::from_vec(snapshot.name.clone()),
            created: snapshot.created,
            is_manual: !snapshot.is_scheduled && !snapshot.is_transient,
        }
    }
}

pub fn find_in<'a>(pool: &Pool, state: &'a State, uid: SnapshotUid) -> Option<&'a Snapshot> {
    state
        .snapshots()
        .iter()
        .rfind(|it| it.uid_in(pool.id()) == uid)
}

pub fn find(pool: &Pool, uid: SnapshotUid) -> Result<Snapshot> {
    let found = pool.view(|state| find_in(pool, state, uid).cloned());
    found.ok_or_else(deleted_meanwhile)
}

pub fn identity(pool: &Pool) -> Result<Identity> {
    let name = pool.view(|state| state.db().name())?;
    Ok(Identity {
        pool: pool.id(),
        name,
    })
}

/// A step that was cut short, and can be resumed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HalfStep {
    pub snapshot: SnapshotUid,
    pub base: Option<SnapshotUid>,
    pub cursor: Cursor,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Standing {
    pub identity: Identity,
    pub is_replica: bool,
    pub is_mounted: bool,
    pub read_only: Option<String>,
    /// Taking a whole tree would replace none of its own.
    pub is_blank: bool,
    /// A snapshot that was taken now would differ from its newest.
    pub has_changed: bool,
    /// The oldest first.
    pub snapshots: Vec<SnapshotInfo>,
    /// It took the newest itself.
    pub is_newest_own: bool,
    /// For each peer, the last snapshot that both were known to have.
    pub common: Vec<(PoolId, SnapshotUid)>,
    pub half_step: Option<HalfStep>,
    pub is_full: bool,
    /// Ranges of a replica's files that it can't read.
    pub lost: Vec<(Ino, Range<u64>)>,
}

impl Standing {
    pub fn of(pool: &Pool) -> Result<Standing> {
        let read_only = pool.read_only();
        let standing = pool.view(|state| Standing::in_state(pool, state))?;
        let lost = if standing.is_replica {
            lost_ranges(pool)?
        } else {
            Vec::new()
        };
        Ok(Standing {
            read_only,
            lost,
            ..standing
        })
    }

    /// All but `is_mounted`, `read_only` and `lost`.
    pub fn in_state(pool: &Pool, state: &State) -> Result<Standing> {
        let (db, catalog) = (state.db(), state.snapshots());
        let uid_of = |id| {
            catalog
                .iter()
                .find(|it| it.id == id)
                .map(|it| it.uid_in(pool.id()))
        };
        let half_step = db.step().and_then(|step| {
            Some(HalfStep {
                snapshot: step.snapshot?,
                base: if step.base.0 == 0 {
                    None
                } else {
                    Some(uid_of(step.base)?)
                },
                cursor: step.cursor,
            })
        });
        // A pool whose files are only in its snapshots may be one that was emptied by mistake.
        let is_empty = db.counter(Counter::Inodes) == 1 && db.counter(Counter::OldBytes) == 0;
        Ok(Standing {
            identity: Identity {
                pool: pool.id(),
                name: db.name()?,
            },
            is_replica: db.is_replica(),
            is_mounted: false,
            read_only: None,
            is_blank: is_empty || db.step().is_some_and(|step| step.base.0 == 0),
            has_changed: catalog
                .newest()
                .map_or(Ok(true), |id| db.has_changed_since(id))?,
            snapshots: catalog
                .iter()
                .map(|it| SnapshotInfo::of(pool, it))
                .collect(),
            is_newest_own: catalog.iter().next_back().is_some_and(|it| !it.is_received),
            common: (db.peers()?.iter())
                .filter_map(|peer| Some((peer.pool, uid_of(peer.common)?)))
                .collect(),
            half_step,
            is_full: state.room().available_bytes < 2 * state.settings().block_bytes as u64,
            lost: Vec::new(),
        })
    }

    pub fn has(&self, uid: SnapshotUid) -> bool {
        self.snapshots.iter().any(|it| it.uid == uid)
    }

    pub fn can_take_snapshot(&self) -> bool {
        !self.is_replica && self.read_only.is_none()
    }

    /// Whether it has changes that it can't send.
    pub fn leaves_changes(&self) -> bool {
        self.has_changed && !self.is_replica && self.read_only.is_some()
    }

    /// Refuses a source that lacks the snapshot which it sent last, and would go on from an earlier
    /// one. Two copies of a pool would otherwise take turns at being the replica's `latest`.
    pub fn check_goes_forward(&self, source: &Standing, base: Option<SnapshotUid>) -> Result<()> {
        let after_base = self.snapshots.iter().skip_while(|it| Some(it.uid) != base);
        let mut later = after_base.skip(1).filter(|it| !source.has(it.uid));
        let source = source.identity;
        let Some(last) = later.find(|it| self.common.contains(&(source.pool, it.uid))) else {
            return Ok(());
        };
        let (this, name) = (self.identity, escape(last.name.as_bytes()));
        Err(Error::Refused(format!(
            "pool {source} lacks snapshot '{name}', which it has sent to pool {this}, so it may be an old copy; if it is the one to follow from now on, have pool {this} drop that peer with `mendfs replica forget`"
        )))
    }

    /// Refuses steps from `source` that start at `base`, unless this pool can take them and lose nothing.
    pub fn check_takes(&self, source: Identity, base: Option<SnapshotUid>) -> Result<()> {
        let this = self.identity;
        let why = match (base, &self.read_only) {
            _ if source.pool == this.pool => format!(
                "both sides are pool {this}, or copies of its drives; a replica is a pool of its own, made with `mendfs create`"
            ),
            (_, Some(why)) => format!("pool {this} is read-only: {why}"),
            (Some(base), _) if !self.has(base) => format!(
                "pool {this} lacks the snapshot that this stream starts from; send that one first"
            ),
            (None, _) if !self.is_blank && self.is_replica => format!(
                "pool {this} has files, and no snapshot in common with what is sent; replicate to an empty pool, as each replica needs a `mendfs create` of its own"
            ),
            (None, _) if !self.is_blank => format!(
                "pool {this} has files, and no snapshot in common with pool {source}; check which is FROM and which is TO, or replicate to an empty pool"
            ),
            _ if !self.is_replica && !self.is_blank => format!(
                "pool {this} is no replica; if it is to follow pool {source}, unmount it and run `mendfs replica demote` on it, which keeps its own changes in a snapshot"
            ),
            _ => return Ok(()),
        };
        Err(Error::Refused(why))
    }
}

/// The live ranges that never arrived, and those in blocks that the replica has itself lost.
fn lost_ranges(pool: &Pool) -> Result<Vec<(Ino, Range<u64>)>> {
    let mut lost: Vec<Extent> = pool.view(|state| state.db().lost_extents(MAX_LOST))?;
    lost.retain(|it| it.life.died.is_none());
    let blocks = pool.view(|state| {
        state
            .db()
            .blocks_with(BlockCondition::Lost, BlockId(0), MAX_LOST_BLOCKS)
    })?;
    for block in blocks {
        let left = MAX_LOST.less(lost.len());
        if left.rows() > 0 {
            let page = pool.view(|state| BlockWalk::new(block.id).next_page(state.db(), left))?;
            lost.extend(page.into_iter().filter(|it| it.life.died.is_none()));
        }
    }
    Ok(lost.iter().map(|it| (it.ino, it.start..it.end())).collect())
}
