//! Snapshots' rows, and the queries that span snapshots: what changed between two, and
//! which old rows none of them needs.

use std::ops::Range;

use super::limit::in_pages;
use super::optional::Optional;
use super::queries::ino;
use super::schema::{Fields, Row, TABLES, TableId, sql};
use super::{Db, Extent, Limit};
use crate::error::Result;
use crate::ids::{BlockId, Ino, PoolId, SnapshotId, SnapshotUid};
use crate::wire::Writer;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Snapshot {
    pub id: SnapshotId,
    /// In seconds since 1970.
    pub created: u64,
    /// The schedule took it, and so may delete it.
    pub is_scheduled: bool,
    /// The snapshot has been deleted. This row stays until its old rows have been pruned.
    pub is_deleted: bool,
    pub name: Vec<u8>,
    /// `None` if an earlier release took it.
    pub uid: Option<SnapshotUid>,
    /// It was taken only to be replicated, and goes once no peer holds it.
    pub is_transient: bool,
    /// It came from another pool. A replica's schedule may delete it, whoever took it.
    pub is_received: bool,
}

impl Snapshot {
    /// Its stored id, or else one that follows from its row and from `seed`.
    pub fn uid_in(&self, PoolId(seed): PoolId) -> SnapshotUid {
        self.uid.unwrap_or_else(|| {
            let mut fields = Writer(seed.to_le_bytes().to_vec());
            fields.int(self.id.0).int(self.created).bytes(&self.name);
            let hash = blake3::hash(&fields.0);
            SnapshotUid(u128::from_le_bytes(hash.as_bytes().as_chunks().0[0]) | 1)
        })
    }
}

impl Row for Snapshot {
    const TABLE: TableId = TableId::Snapshots;

    fn write(&self, out: &mut Writer) {
        out.int(self.id.0).int(self.created).int(self.is_scheduled);
        out.int(self.is_deleted).bytes(&self.name);
    }

    fn write_optional(&self, out: &mut Optional<'_>) {
        if let Some(uid) = self.uid {
            out.bytes(0, &uid.0.to_le_bytes());
        }
        out.int(1, self.is_transient.into());
        out.int(2, self.is_received.into());
    }

    fn read(fields: &mut Fields<'_>) -> Option<Snapshot> {
        Some(Snapshot {
            id: SnapshotId(fields.int().filter(|id| *id > 0)?),
            created: fields.int()?,
            is_scheduled: fields.one_of(&[false, true])?,
            is_deleted: fields.one_of(&[false, true])?,
            name: fields.bytes()?.to_vec(),
            uid: fields
                .bytes()?
                .try_into()
                .ok()
                .map(u128::from_le_bytes)
                .map(SnapshotUid),
            is_transient: fields.one_of(&[false, true])?,
            is_received: fields.one_of(&[false, true])?,
        })
    }
}

/// A set of old rows: those with this `died`, and a `born` of at least `born_from`.
#[derive(Clone, Copy, Debug)]
pub struct Cohort {
    pub died: SnapshotId,
    pub born_from: SnapshotId,
}

const OLD_TABLES: [TableId; 4] = [
    TableId::OldExtents,
    TableId::OldInodes,
    TableId::OldEntries,
    TableId::OldXattrs,
];

impl Db {
    pub fn snapshots(&self) -> Result<Vec<Snapshot>> {
        let query = "SELECT * FROM snapshots WHERE id > ? ORDER BY id LIMIT ?";
        in_pages(|last: Option<&Snapshot>, limit| {
            self.rows(query, [last.map_or(0, |last| sql(last.id.0)), limit.sql()])
        })
        .collect()
    }

    pub fn delete_snapshot(&mut self, id: SnapshotId) -> Result<()> {
        self.delete(TableId::Snapshots, |key| _ = key.int(id.0))
    }

    pub fn has_changed_since(&self, snapshot: SnapshotId) -> Result<bool> {
        self.store_recent()?;
        let query = "SELECT ino FROM inodes INDEXED BY inodes_by_born WHERE born != 0 AND born >= ? AND born < ? LIMIT 1";
        Ok(!self
            .query(query, [sql(snapshot.0), sql(SnapshotId::NEVER.0)], ino)?
            .is_empty())
    }

    /// The lowest `died` within `range` that any old row has.
    pub fn first_death_in(&self, range: Range<SnapshotId>) -> Result<Option<SnapshotId>> {
        let mut firsts: Vec<SnapshotId> = Vec::new();
        for table in OLD_TABLES.map(TableId::name) {
            let query = format!(
                "SELECT died FROM {table} WHERE died >= ? AND died < ? ORDER BY died LIMIT 1"
            );
            let params = [sql(range.start.0), sql(range.end.0)];
            firsts.extend(self.query(&query, params, |row| row.int().map(SnapshotId))?);
        }
        Ok(firsts.into_iter().min())
    }

    /// A page of a cohort's extents, starting after `after`.
    pub fn extents_in(
        &self,
        cohort: Cohort,
        after: Option<&Extent>,
        limit: Limit,
    ) -> Result<Vec<Extent>> {
        let [born, ino, start] = after.map_or([cohort.born_from.0, 0, 0], |last| {
            [last.life.born.0, last.ino.0, last.start]
        });
        self.old_extents(
            "INDEXED BY old_extents_by_died WHERE died = ? AND (born, ino, start) > (?, ?, ?) ORDER BY born, ino, start LIMIT ?",
            [sql(cohort.died.0), sql(born), sql(ino), sql(start), limit.sql()],
        )
    }

    /// A page of all old extents, by file and offset, starting after `after`.
    pub fn old_extents_after(&self, after: Option<&Extent>, limit: Limit) -> Result<Vec<Extent>> {
        let [ino, start, died] = after.map_or([0; 3], |last| {
            [last.ino.0, last.start, last.life.died.unwrap_or_default().0]
        });
        self.old_extents(
            "WHERE (ino, start, died) > (?, ?, ?) ORDER BY ino, start, died LIMIT ?",
            [sql(ino), sql(start), sql(died), limit.sql()],
        )
    }

    /// The `died` and the size of a file's last old version that had a name and was longer than
    /// `offset`.
    pub fn last_version_past(&self, file: Ino, offset: u64) -> Result<Option<(SnapshotId, u64)>> {
        let query = "SELECT died, size FROM old_inodes WHERE ino = ? AND nlink != 0 AND size > ?
            ORDER BY died DESC LIMIT 1";
        let read = |row: &mut Fields<'_>| Some((SnapshotId(row.int()?), row.int()?));
        Ok(self.query(query, [sql(file.0), sql(offset)], read)?.pop())
    }

    /// Deletes up to `limit` of a cohort's inodes, entries and xattrs. Returns how many.
    pub fn delete_tree_rows_in(&mut self, cohort: Cohort, limit: Limit) -> Result<usize> {
        let mut count: usize = 0;
        for table in OLD_TABLES
            .into_iter()
            .filter(|table| *table != TableId::OldExtents)
        {
            let (name, statements) = (table.name(), table.statements());
            let query = format!(
                "SELECT {} FROM {name} WHERE died = ? AND born >= ? LIMIT ?",
                statements.key
            );
            let read_key = |row: &mut Fields<'_>| {
                let mut key = Writer::default();
                for is_bytes in &statements.is_bytes[..TABLES[table as usize].key_fields] {
                    if *is_bytes {
                        key.bytes(row.bytes()?)
                    } else {
                        key.int(row.int::<u64>()?)
                    };
                }
                Some(key.0)
            };
            let params = [
                sql(cohort.died.0),
                sql(cohort.born_from.0),
                limit.less(count).sql(),
            ];
            for key in self.query(&query, params, read_key)? {
                self.delete(table, |out| out.0.extend(key))?;
                count += 1;
            }
        }
        Ok(count)
    }

    /// The bytes in old inline extents. It counts only the longest [`Limit::MAX`] of them.
    pub fn old_inline_bytes(&self) -> Result<u64> {
        let query = "SELECT coalesce(sum(len), 0) FROM (SELECT len FROM old_extents WHERE block = ? AND position = 0 LIMIT ?)";
        let BlockId(inline) = Extent::INLINE;
        Ok(self
            .query(query, [sql(inline), Limit::MAX.sql()], |row| row.int())?
            .pop()
            .unwrap_or(0))
    }
}
