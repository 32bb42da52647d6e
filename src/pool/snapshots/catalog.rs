//! The pool's snapshots, and the rules for their names and number.
//!
//! A deleted snapshot keeps its row, but not its name, until its old rows have been pruned.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use rustix::io::Errno;

use crate::error::{Error, Result};
use crate::ids::SnapshotId;
use crate::meta::{Counter, Db, MAX_NAME_BYTES, Snapshot, Version};
use crate::units::escape;

/// The link in a replica's mount that leads to its newest snapshot.
pub const LATEST: &[u8] = b"latest";

pub const MAX_SNAPSHOTS: usize = 4096;
/// Ids are this short so that a snapshot's id and an inode number fit in one word together.
pub const SNAPSHOT_ID_BITS: u32 = ID_LIMIT.ilog2();
const ID_LIMIT: u64 = SnapshotId::NEVER.0;

/// A snapshot counts as in use for this long after its last use, since a program that has nothing
/// open may only be between two calls. Changes of the date don't affect it.
pub const IN_USE_FOR: Duration = Duration::from_secs(10 * 60);

#[derive(Default)]
pub struct Catalog {
    kept: BTreeMap<SnapshotId, Snapshot>,
    /// Maps each deleted snapshot to how far it is pruned. Old rows are pruned in the order in
    /// which they left the tree, and those that left before the mapped snapshot was taken are gone.
    deleted: BTreeMap<SnapshotId, SnapshotId>,
    /// How many uses of each snapshot are under way, and when the last one ended.
    uses: BTreeMap<SnapshotId, (u64, Duration)>,
}

/// The old rows that one snapshot alone has.
#[derive(Clone, Debug)]
pub struct OwnRows {
    pub died: Range<SnapshotId>,
    pub born_from: SnapshotId,
}

/// Refuses a name that isn't one component of a path.
fn check_snapshot_name(name: &[u8]) -> Result<()> {
    let why = match name {
        [] => "a snapshot's name can't be empty".to_owned(),
        b"." | b".." => "a snapshot's name can't be . or ..".to_owned(),
        _ if name.len() > MAX_NAME_BYTES => format!(
            "a snapshot's name may have at most {MAX_NAME_BYTES} bytes, and this has {}",
            name.len()
        ),
        _ if memchr::memchr2(b'/', 0, name).is_some() => format!(
            "a snapshot's name can't have a slash or a NUL, as '{}' does",
            escape(name)
        ),
        _ => return Ok(()),
    };
    Err(Error::Refused(why))
}

impl Catalog {
    pub(in crate::pool) fn load(db: &Db) -> Result<Catalog> {
        let (deleted, kept): (Vec<Snapshot>, _) =
            db.snapshots()?.into_iter().partition(|it| it.is_deleted);
        Ok(Catalog {
            uses: BTreeMap::new(),
            kept: kept.into_iter().map(|it| (it.id, it)).collect(),
            deleted: deleted.into_iter().map(|it| (it.id, it.id)).collect(),
        })
    }

    /// The oldest first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Snapshot> {
        self.kept.values()
    }

    pub fn count(&self) -> usize {
        self.kept.len()
    }

    pub fn newest(&self) -> Option<SnapshotId> {
        self.kept.keys().next_back().copied()
    }

    /// The newest that is no newer than `id`.
    pub fn newest_up_to(&self, id: SnapshotId) -> Option<SnapshotId> {
        self.kept.range(..=id).next_back().map(|(id, _)| *id)
    }

    pub fn find(&self, name: &[u8]) -> Option<&Snapshot> {
        self.iter().find(|snapshot| snapshot.name == name)
    }

    /// This name, or a numbered one if it is taken. A source may have deleted a snapshot and used
    /// its name again, and the replica keeps both.
    pub fn name_on_replica(&self, name: &[u8]) -> Vec<u8> {
        let numbered = (2..).map(|number: u32| {
            let suffix = format!(".{number}");
            let stem = &name[..name.len().min(MAX_NAME_BYTES - suffix.len())];
            [stem, suffix.as_bytes()].concat()
        });
        let mut names = std::iter::once(name.to_vec()).chain(numbered);
        names
            .find(|it| it != LATEST && self.find(it).is_none())
            .unwrap_or_default()
    }

    /// Renames a snapshot that would hide the link [`LATEST`].
    pub(in crate::pool) fn make_way_for_link(&mut self, db: &mut Db) -> Result<()> {
        let name = self.name_on_replica(LATEST);
        let hiding = self.kept.values_mut().find(|it| it.name == LATEST);
        hiding.map_or(Ok(()), |snapshot| {
            snapshot.name = name;
            db.put(snapshot)
        })
    }

    pub fn named(&self, name: &[u8]) -> Result<&Snapshot> {
        self.find(name).ok_or_else(|| {
            let name = escape(name);
            Error::Refused(format!(
                "there is no snapshot '{name}'; `mendfs snapshot list` names them"
            ))
        })
    }

    /// A snapshot that has been deleted is a stale handle.
    pub fn check_exists(&self, version: Version) -> Result<()> {
        match version {
            Version::Snapshot(id) if !self.kept.contains_key(&id) => Err(Errno::STALE.into()),
            _ => Ok(()),
        }
    }

    /// Refuses a new snapshot if its name is bad or taken, or if there are `most` already.
    pub fn check_new(&self, db: &Db, name: Option<&[u8]>, most: usize) -> Result<()> {
        name.map_or(Ok(()), check_snapshot_name)?;
        let why = match name.and_then(|name| self.find(name)) {
            Some(twin) => format!(
                "there is already a snapshot '{}'; delete it, or choose another name",
                escape(&twin.name)
            ),
            None if self.count() >= most => format!(
                "a pool may have at most {MAX_SNAPSHOTS} snapshots; first delete one that you don't need"
            ),
            None if db.counter(Counter::LastSnapshot) + 1 >= ID_LIMIT => {
                format!("a pool may take fewer than {ID_LIMIT} snapshots in its life")
            }
            None => return Ok(()),
        };
        Err(Error::Refused(why))
    }

    /// Makes the rows as they are now a snapshot, which [`Catalog::check_new`] must have allowed.
    pub(in crate::pool) fn add(&mut self, db: &mut Db, mut snapshot: Snapshot) -> Result<Snapshot> {
        snapshot.id = SnapshotId(db.add(Counter::LastSnapshot, 1));
        db.put(&snapshot)?;
        db.set_newest_snapshot(snapshot.id)?;
        self.kept.insert(snapshot.id, snapshot.clone());
        Ok(snapshot)
    }

    pub(super) fn delete(&mut self, db: &mut Db, id: SnapshotId) -> Result<()> {
        let Some(snapshot) = self.kept.remove(&id) else {
            return Ok(());
        };
        self.deleted.insert(id, id);
        db.put(&Snapshot {
            is_deleted: true,
            ..snapshot
        })?;
        db.set_newest_snapshot(self.newest().unwrap_or_default())
    }

    pub(in crate::pool) fn set_transient(
        &mut self,
        db: &mut Db,
        id: SnapshotId,
        is_transient: bool,
    ) -> Result<()> {
        self.kept.get_mut(&id).map_or(Ok(()), |snapshot| {
            snapshot.is_transient = is_transient;
            db.put(snapshot)
        })
    }

    /// Deletes a snapshot unless it is in use, or a peer holds it. Returns whether it is gone.
    pub(in crate::pool) fn expire(
        &mut self,
        db: &mut Db,
        id: SnapshotId,
        now: Duration,
    ) -> Result<bool> {
        if self.is_in_use(id, now) || db.is_held_by_peer(id)? {
            return Ok(false);
        }
        self.delete(db, id).map(|()| true)
    }

    /// Refuses the deletion of snapshots of which a peer holds any.
    pub fn check_unheld(&self, db: &Db, ids: &[SnapshotId]) -> Result<()> {
        for peer in db.peers()? {
            if let Some(held) = self
                .iter()
                .find(|it| peer.holds(it.id) && ids.contains(&it.id))
            {
                return Err(Error::Refused(format!(
                    "snapshot '{}' is held for replication with pool {}; replicate a later one first, or drop that peer with `mendfs replica forget`",
                    escape(&held.name),
                    peer.word()
                )));
            }
        }
        Ok(())
    }

    pub(super) fn begin_use(&mut self, id: SnapshotId) {
        self.uses.entry(id).or_default().0 += 1;
    }

    pub(super) fn end_use(&mut self, id: SnapshotId, now: Duration) {
        let uses = self.uses.entry(id).or_default();
        *uses = (uses.0 - 1, now);
    }

    fn is_in_use(&mut self, id: SnapshotId, now: Duration) -> bool {
        self.uses
            .retain(|_, (running, ended)| *running > 0 || now < *ended + IN_USE_FOR);
        self.uses.contains_key(&id)
    }

    fn own_rows(&self, id: SnapshotId) -> OwnRows {
        let before = self.kept.range(..id).next_back();
        let after = self.kept.range(SnapshotId(id.0 + 1)..).next();
        OwnRows {
            died: id..after.map_or(SnapshotId(u64::MAX), |(id, _)| *id),
            born_from: before.map_or(SnapshotId(0), |(id, _)| *id),
        }
    }

    /// A deleted snapshot, and what is left to prune for it.
    pub(super) fn to_prune(&self) -> Option<(SnapshotId, OwnRows)> {
        let (id, from) = self.deleted.first_key_value()?;
        let mut rows = self.own_rows(*id);
        rows.died.start = *from;
        Some((*id, rows))
    }

    pub(super) fn note_pruned(&mut self, id: SnapshotId, died: SnapshotId) {
        self.deleted.insert(id, SnapshotId(died.0 + 1));
    }

    /// Ends the deletion of a snapshot that has no old rows left.
    pub(super) fn forget(&mut self, db: &mut Db, id: SnapshotId) -> Result<()> {
        self.deleted.remove(&id);
        db.delete_snapshot(id)
    }
}
