//! The tree as it is now, or as a snapshot has it.
//!
//! A snapshot has the live rows that were born before it, and the old rows that were born
//! before it and died after. Only one row of each key is ever among those.

use std::ops::Range;

use rusqlite::{Params, params};

use super::queries::sql;
use super::schema::{Row, TableId};
use super::{Db, Entry, Extent, Inode, Settings, Xattr};
use crate::error::Result;
use crate::ids::{Ino, SnapshotId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    Live,
    Snapshot(SnapshotId),
}

impl Version {
    /// It has the rows that were born before this.
    pub(super) fn bound(self) -> i64 {
        match self {
            Version::Live => i64::MAX,
            Version::Snapshot(id) => sql(id.0),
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

impl TreeRows<'_> {
    /// Selects from a table and its old rows. `filter` follows the table's name, which `{}`
    /// stands for. Parameter 1 is the version's bound.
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
        let query = format!(
            "SELECT {fields}, 0 FROM {live} AND born < ?1
             UNION ALL SELECT {fields}, died FROM {old} AND born < ?1 AND died >= ?1 {order}"
        );
        self.db.rows(&query, params)
    }

    pub fn inode(&self, ino: Ino) -> Result<Option<Inode>> {
        if self.version == Version::Live {
            return self.db.inode(ino);
        }
        // The table may lack the latest version, but what it has instead is then right too.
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

    pub fn entries_in(&self, parent: Ino, cookies: Range<u64>, limit: usize) -> Result<Vec<Entry>> {
        if self.version == Version::Live {
            return self.db.entries_in(parent, cookies, limit);
        }
        let params = [
            self.version.bound(),
            sql(parent.0),
            sql(cookies.start),
            sql(cookies.end),
            sql(limit),
        ];
        self.select(
            "WHERE parent = ?2 AND cookie >= ?3 AND cookie < ?4",
            "ORDER BY cookie LIMIT ?5",
            params,
        )
    }

    /// The newest first.
    pub fn entries_before(&self, parent: Ino, cookie: u64, limit: usize) -> Result<Vec<Entry>> {
        if self.version == Version::Live {
            return self.db.entries_before(parent, cookie, limit);
        }
        let params = [self.version.bound(), sql(parent.0), sql(cookie), sql(limit)];
        self.select(
            "WHERE parent = ?2 AND cookie < ?3",
            "ORDER BY cookie DESC LIMIT ?4",
            params,
        )
    }

    /// The entries that name an inode.
    pub fn names_of(&self, ino: Ino) -> Result<Vec<Entry>> {
        let params = [self.version.bound(), sql(ino.0)];
        self.select("INDEXED BY {}_by_ino WHERE ino = ?2", "", params)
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

    pub fn xattrs(&self, ino: Ino) -> Result<Vec<Xattr>> {
        self.select(
            "WHERE ino = ?2",
            "ORDER BY name",
            [self.version.bound(), sql(ino.0)],
        )
    }

    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        match self.version {
            Version::Live => self.db.xattr_names(ino),
            _ => Ok(self
                .xattrs(ino)?
                .into_iter()
                .map(|xattr| xattr.name)
                .collect()),
        }
    }

    /// The first `limit` extents that overlap a range of a file, whole and in order.
    pub fn extents(&self, ino: Ino, range: Range<u64>, limit: usize) -> Result<Vec<Extent>> {
        if self.version == Version::Live {
            return self.db.extents(ino, range, limit);
        }
        // No extent is longer than a block.
        let earliest = range.start.saturating_sub(Settings::MAX_BLOCK_BYTES as u64);
        self.select(
            "WHERE ino = ?2 AND start >= ?3 AND start + len > ?4 AND start < ?5",
            "ORDER BY start LIMIT ?6",
            [
                self.version.bound(),
                sql(ino.0),
                sql(earliest),
                sql(range.start),
                sql(range.end),
                sql(limit),
            ],
        )
    }
}
