//! The tree as it is now, or as a snapshot has it.
//!
//! A snapshot has the live rows that were born before it, and the old rows that were born
//! before it and died after. Only one row of each key is ever among those.

use std::ops::Range;

use rusqlite::{Params, params};

use super::limit::in_pages;
use super::queries::MOST_XATTRS;
use super::schema::{Fields, Row, TableId, sql};
use super::{Db, Entry, Extent, Inode, Limit, Settings, Xattr};
use crate::error::Result;
use crate::ids::{Ino, SnapshotId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    Live,
    Snapshot(SnapshotId),
}

impl Version {
    /// This version has only rows whose `born` is below this bound.
    pub(super) fn bound(self) -> i64 {
        match self {
            Version::Live => i64::MAX,
            Version::Snapshot(id) => sql(id.0),
        }
    }
}

/// How many of a file's rows one query passes over in each table, which may all be of other
/// versions than the one that it asks for.
const MAX_PASSED_ROWS: i64 = 4096;

/// The first extents that overlap a range of a file, whole and in order.
pub struct ExtentPage {
    pub extents: Vec<Extent>,
    /// No other extent overlaps the range before this offset. It lies after the range's start.
    pub end: u64,
}

impl ExtentPage {
    fn new(extents: Vec<Extent>, limit: Limit, end: u64) -> ExtentPage {
        let last = extents.last().filter(|_| extents.len() >= limit.rows());
        ExtentPage {
            end: last.map_or(end, |last| last.end().min(end)),
            extents,
        }
    }
}

/// The queries of one version of the tree.
#[derive(Clone, Copy)]
pub struct TreeRows<'a> {
    db: &'a Db,
    version: Version,
}

impl Db {
    pub fn at(&self, version: Version) -> TreeRows<'_> {
        TreeRows { db: self, version }
    }
}

impl<'a> TreeRows<'a> {
    /// Selects this version's rows from a table and from its table of old rows. `filter` follows
    /// the table's name in the query, and `{}` in it stands for that name. `?1` must be the bound.
    fn select<R: Row>(
        &self,
        filter: &str,
        order: &str,
        params: impl Params + Copy,
    ) -> Result<Vec<R>> {
        let fields = &R::TABLE.statements().fields;
        let from =
            |table: TableId| format!("{0} {1}", table.name(), filter.replace("{}", table.name()));
        let (live, old) = (from(R::TABLE), from(R::TABLE.old().unwrap_or(R::TABLE)));
        // Looking through the old rows for one that is live would read them all.
        let query = match self.version {
            Version::Live => format!("SELECT {fields}, 0 FROM {live} AND born < ?1 {order}"),
            _ => format!(
                "SELECT {fields}, 0 FROM {live} AND born < ?1
                 UNION ALL SELECT {fields}, died FROM {old} AND born < ?1 AND died >= ?1 {order}"
            ),
        };
        self.db.rows(&query, params)
    }

    pub fn inode(&self, ino: Ino) -> Result<Option<Inode>> {
        if self.version == Version::Live {
            return self.db.inode(ino);
        }
        // The inode cache needn't be flushed: what it holds back was written after the newest
        // snapshot. The table may then still have a row that is also an old row, and either will
        // do.
        let params = [self.version.bound(), sql(ino.0)];
        Ok(self.select("WHERE ino = ?2", "LIMIT 1", params)?.pop())
    }

    pub fn entry(&self, parent: Ino, name: &[u8]) -> Result<Option<Entry>> {
        if self.version == Version::Live {
            return self.db.entry(parent, name);
        }
        let filter = "INDEXED BY {}_by_name WHERE parent = ?2 AND name = ?3";
        let params = params![self.version.bound(), sql(parent.0), name];
        Ok(self.select(filter, "LIMIT 1", params)?.pop())
    }

    pub fn entries_in(&self, parent: Ino, cookies: Range<u64>, limit: Limit) -> Result<Vec<Entry>> {
        if self.version == Version::Live {
            return self.db.entries_in(parent, cookies, limit);
        }
        self.snapshot_entries(parent, cookies, "ASC", limit)
    }

    /// A directory's entries with cookies below `cookie`, the newest first.
    pub fn entries_before(&self, parent: Ino, cookie: u64, limit: Limit) -> Result<Vec<Entry>> {
        if self.version == Version::Live {
            return self.db.entries_before(parent, cookie, limit);
        }
        self.snapshot_entries(parent, 0..cookie, "DESC", limit)
    }

    /// A snapshot's entries, in the `order` of their cookies. It asks for one short stretch of
    /// the directory after another. One query would look in both tables for a row of the snapshot,
    /// and so pass over the same rows of other versions for every page of a listing.
    fn snapshot_entries(
        &self,
        parent: Ino,
        cookies: Range<u64>,
        order: &str,
        limit: Limit,
    ) -> Result<Vec<Entry>> {
        let (parent, mut left) = (sql(parent.0), sql(cookies.start)..sql(cookies.end));
        let (mut found, mut passed_rows) = (Vec::new(), limit.sql().max(16));
        while found.len() < limit.rows() && !left.is_empty() {
            let mut stretch = left.clone();
            for table in [TableId::Entries, TableId::OldEntries].map(TableId::name) {
                let query = format!(
                    "SELECT cookie FROM {table} WHERE parent = ? AND cookie >= ? AND cookie < ?
                     ORDER BY cookie {order} LIMIT 1 OFFSET ?"
                );
                let params = [parent, stretch.start, stretch.end, passed_rows];
                match self.db.query(&query, params, |row| row.int::<i64>())?.pop() {
                    Some(last) if order == "ASC" => stretch.end = last + 1,
                    Some(last) => stretch.start = last,
                    None => {}
                }
            }
            let limit_left = limit.less(found.len()).sql();
            found.extend(self.select::<Entry>(
                "WHERE parent = ?2 AND cookie >= ?3 AND cookie < ?4",
                &format!("ORDER BY cookie {order} LIMIT ?5"),
                [
                    self.version.bound(),
                    parent,
                    stretch.start,
                    stretch.end,
                    limit_left,
                ],
            )?);
            left = if order == "ASC" {
                stretch.end..left.end
            } else {
                left.start..stretch.start
            };
            passed_rows = passed_rows.saturating_mul(2);
        }
        Ok(found)
    }

    /// A page of the entries that name an inode, starting after `after`.
    pub fn names_after(&self, ino: Ino, after: Option<&Entry>, limit: Limit) -> Result<Vec<Entry>> {
        let [parent, cookie] = after.map_or([0; 2], |last| {
            [last.parent.0, last.cookie.saturating_add(1)]
        });
        let params = [
            self.version.bound(),
            sql(ino.0),
            sql(parent),
            sql(cookie),
            limit.sql(),
        ];
        self.select(
            "INDEXED BY {}_by_ino WHERE ino = ?2 AND (parent, cookie) >= (?3, ?4)",
            "ORDER BY parent, cookie LIMIT ?5",
            params,
        )
    }

    /// All the entries that name an inode.
    pub fn names_of(self, ino: Ino) -> impl Iterator<Item = Result<Entry>> + 'a {
        in_pages(move |after, limit| self.names_after(ino, after, limit))
    }

    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Option<Xattr>> {
        if self.version == Version::Live {
            return self.db.xattr(ino, name);
        }
        let params = params![self.version.bound(), sql(ino.0), name];
        Ok(self
            .select("WHERE ino = ?2 AND name = ?3", "LIMIT 1", params)?
            .pop())
    }

    /// The name of each of an inode's xattrs, in order, and the length of its value.
    pub fn xattr_sizes(&self, ino: Ino) -> Result<Vec<(Vec<u8>, usize)>> {
        let read = |row: &mut Fields<'_>| Some((row.bytes()?.to_vec(), row.int()?));
        let (ino, limit) = (sql(ino.0), MOST_XATTRS.sql());
        if self.version == Version::Live {
            let query =
                "SELECT name, length(value) FROM xattrs WHERE ino = ? ORDER BY name LIMIT ?";
            return self.db.query(query, [ino, limit], read);
        }
        let query = "SELECT name, length(value) FROM xattrs WHERE ino = ?2 AND born < ?1
            UNION ALL SELECT name, length(value) FROM old_xattrs
            WHERE ino = ?2 AND born < ?1 AND died >= ?1 ORDER BY name LIMIT ?3";
        self.db
            .query(query, [self.version.bound(), ino, limit], read)
    }

    /// Up to `limit` extents that overlap a range. A snapshot's page may have fewer and still end
    /// before the range does, since the rows of other versions count towards `MAX_PASSED_ROWS`.
    pub fn extents(&self, ino: Ino, range: Range<u64>, limit: Limit) -> Result<ExtentPage> {
        if self.version == Version::Live {
            let extents = self.db.extents(ino, range.clone(), limit)?;
            return Ok(ExtentPage::new(extents, limit, range.end));
        }
        // No extent starts before a file does, so a page from its start needs no look behind.
        let is_whole = range.start == 0;
        let (start, mut end) = (sql(range.start) - i64::from(is_whole), range.end);
        for table in [TableId::Extents, TableId::OldExtents].map(TableId::name) {
            let query = format!(
                "SELECT start FROM {table} WHERE ino = ? AND start > ? AND start < ?
                 ORDER BY start LIMIT 1 OFFSET {MAX_PASSED_ROWS}"
            );
            let params = [sql(ino.0), sql(range.start), sql(end)];
            end = self
                .db
                .query(&query, params, |row| row.int())?
                .pop()
                .unwrap_or(end);
        }
        let mut extents: Vec<Extent> = Vec::new();
        if !is_whole && !range.is_empty() {
            extents.extend(self.extent_at(ino, range.start)?);
        }
        let limit_left = limit.less(extents.len()).sql();
        extents.extend(self.select::<Extent>(
            "WHERE ino = ?2 AND start > ?3 AND start < ?4",
            "ORDER BY start LIMIT ?5",
            [
                self.version.bound(),
                sql(ino.0),
                start,
                sql(end),
                limit_left,
            ],
        )?);
        Ok(ExtentPage::new(extents, limit, end))
    }

    /// The live extents from a place on, through one file after another. It serves as a guess
    /// for a snapshot too, since most files haven't changed.
    pub fn live_extents_from(
        &self,
        (ino, offset): (Ino, u64),
        limit: Limit,
    ) -> Result<Vec<Extent>> {
        let query =
            "SELECT *, 0 FROM extents WHERE (ino, start) >= (?, ?) ORDER BY ino, start LIMIT ?";
        self.db.rows(query, [sql(ino.0), sql(offset), limit.sql()])
    }

    /// The extent that holds one byte of a snapshot's file.
    fn extent_at(&self, ino: Ino, offset: u64) -> Result<Option<Extent>> {
        let is_seen = |extent: &Extent| sql(extent.life.born.0) < self.version.bound();
        let query =
            "SELECT *, 0 FROM extents WHERE ino = ? AND start <= ? ORDER BY start DESC LIMIT 1";
        let live = self
            .db
            .rows(query, [sql(ino.0), sql(offset)])?
            .pop()
            .filter(is_seen);
        // An old extent that holds the byte starts at most a block before it, and after the end of
        // `live`, since no two extents of one snapshot overlap.
        let earliest = offset
            .saturating_sub(Settings::MAX_BLOCK_BYTES as u64)
            .max(live.as_ref().map_or(0, Extent::end));
        if earliest > offset {
            return Ok(live);
        }
        let mut old = self.db.old_extents(
            "WHERE ino = ?2 AND start >= ?3 AND start <= ?4 AND born < ?1 AND died >= ?1
             ORDER BY start DESC LIMIT 1",
            [self.version.bound(), sql(ino.0), sql(earliest), sql(offset)],
        )?;
        Ok(old.pop().filter(|extent| extent.end() > offset))
    }
}
