//! The queries with which replication compares two versions of the tree, and checks what arrives.

use rusqlite::params;

use super::queries::ino;
use super::schema::{TableId, sql};
use super::{Db, Entry, Extent, FrameAddress, Limit, Version};
use crate::error::Result;
use crate::ids::Ino;

/// How many rows of each table one page of [`Db::differing_inodes`] passes over.
const PASSED_ROWS: i64 = 1024;

impl Db {
    /// The inodes from `first` on that have a row in only one of two versions, in order. It also
    /// gives the inode at which to go on. Unlike [`ChangedInodes`](super::ChangedInodes), it passes
    /// over every inode of the pool.
    pub fn differing_inodes(
        &self,
        versions: [Version; 2],
        first: Ino,
    ) -> Result<(Vec<Ino>, Option<Ino>)> {
        self.store_recent()?;
        let mut ends: Vec<Ino> = Vec::new();
        for table in [TableId::Inodes, TableId::OldInodes].map(TableId::name) {
            let query = format!(
                "SELECT ino FROM {table} WHERE ino > ? ORDER BY ino LIMIT 1 OFFSET {PASSED_ROWS}"
            );
            ends.extend(self.query(&query, [sql(first.0)], ino)?);
        }
        let end = ends.into_iter().min();
        let [one, other] = versions.map(Version::bound);
        let query =
            "SELECT ino FROM inodes WHERE ino >= ?1 AND ino < ?2 AND (born < ?3) != (born < ?4)
            UNION ALL SELECT ino FROM old_inodes WHERE ino >= ?1 AND ino < ?2
            AND (born < ?3 AND died >= ?3) != (born < ?4 AND died >= ?4) ORDER BY ino";
        let range = [first.0, end.map_or(u64::MAX, |end| end.0)].map(sql);
        let mut found = self.query(query, [range[0], range[1], one, other], ino)?;
        found.dedup();
        Ok((found, end))
    }

    /// The live and the old extents that start at a place in a block or most closely before it, up
    /// to `limit` of each. Of equal ones, it gives those of the oldest files.
    pub fn extents_up_to(&self, place: FrameAddress, limit: Limit) -> Result<Vec<Extent>> {
        let filter = "WHERE block = ? AND (position, skip) <= (?, ?)
            ORDER BY position DESC, skip DESC, len, ino LIMIT ?";
        let (position, skip) = (sql(place.position), sql(place.offset));
        let params = [sql(place.block.0), position, skip, limit.sql()];
        let query = format!("SELECT *, 0 FROM extents INDEXED BY extents_by_block {filter}");
        let mut found =
            self.old_extents(&format!("INDEXED BY old_extents_by_block {filter}"), params)?;
        found.extend(self.rows::<Extent>(&query, params)?);
        Ok(found)
    }

    /// The first extents that stand for data which never arrived: live ones, and then old ones.
    pub fn lost_extents(&self, limit: Limit) -> Result<Vec<Extent>> {
        let filter = "WHERE block = ? AND position = ? LIMIT ?";
        let (block, position) = (sql(Extent::INLINE.0), sql(Extent::LOST_POSITION));
        let query = format!("SELECT *, 0 FROM extents INDEXED BY extents_by_block {filter}");
        let mut found: Vec<Extent> = self.rows(&query, [block, position, limit.sql()])?;
        found.extend(self.old_extents(
            &format!("INDEXED BY old_extents_by_block {filter}"),
            [block, position, limit.less(found.len()).sql()],
        )?);
        Ok(found)
    }

    /// Whether another live entry of its directory has its name.
    pub fn has_twin(&self, entry: &Entry) -> Result<bool> {
        let query = "SELECT ino FROM entries INDEXED BY entries_by_name
            WHERE parent = ? AND name = ? AND cookie != ? LIMIT 1";
        let params = params![sql(entry.parent.0), &entry.name[..], sql(entry.cookie)];
        Ok(!self.query(query, params, ino)?.is_empty())
    }
}
