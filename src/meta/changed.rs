//! The inodes that may differ between two versions of the tree, a page at a time. Every change
//! of a file or of its names writes its inode, so the other tables needn't be asked.

use std::ops::Range;

use super::queries::ino;
use super::schema::sql;
use super::{Db, Limit, Version};
use crate::error::Result;
use crate::ids::{Ino, SnapshotId};

const PAGE: Limit = Limit::new(128);

/// Two queries: the first finds the next pair of `died` and `born`, and the second pages through
/// the inodes that have that pair. SQLite can't seek by `ino` in a range of this index, so a single
/// query would start every page from the pair's first inode.
const IN_OLD_ROWS: [&str; 2] = [
    "SELECT died, born FROM old_inodes INDEXED BY old_inodes_by_died
     WHERE (died, born) >= (?1, ?2) ORDER BY died, born LIMIT 1",
    "SELECT ino FROM old_inodes INDEXED BY old_inodes_by_died
     WHERE died = ?1 AND born = ?2 AND ino > ?3 ORDER BY ino LIMIT ?4",
];
/// The same two queries for live rows, whose `died` counts as 0.
const IN_LIVE_ROWS: [&str; 2] = [
    "SELECT ?1, born FROM inodes INDEXED BY inodes_by_born
     WHERE born != 0 AND born >= ?2 ORDER BY born LIMIT 1",
    "SELECT ino FROM inodes INDEXED BY inodes_by_born
     WHERE born != 0 AND born = ?2 AND ino > ?3 ORDER BY ino LIMIT ?4",
];

/// A cursor over the inode rows whose `died` and `born` lie in these ranges.
struct Rows {
    queries: [&'static str; 2],
    died: Range<i64>,
    born: Range<i64>,
    /// `died`, `born` and the last inode given.
    place: (i64, i64, i64),
}

impl Rows {
    fn new(queries: [&'static str; 2], died: Range<i64>, born: Range<i64>) -> Rows {
        Rows {
            queries,
            place: (died.start, born.start, 0),
            died,
            born,
        }
    }

    /// `None` at the end.
    fn next_page(&mut self, db: &Db) -> Result<Option<Vec<Ino>>> {
        let (died, born, after) = self.place;
        let first = db.query(self.queries[0], [died, born], |row| {
            row.int().zip(row.int())
        })?;
        let Some(&(died, born)) = first.first().filter(|(died, _)| self.died.contains(died)) else {
            return Ok(None);
        };
        if !self.born.contains(&born) {
            self.place = (died + i64::from(born >= self.born.end), self.born.start, 0);
            return Ok(Some(Vec::new()));
        }
        let after = if self.place == (died, born, after) {
            after
        } else {
            0
        };
        let page = db.query(self.queries[1], [died, born, after, PAGE.sql()], ino)?;
        self.place = match page.last().filter(|_| page.len() == PAGE.rows()) {
            Some(last) => (died, born, sql(last.0)),
            None => (died, born + 1, 0),
        };
        Ok(Some(page))
    }
}

/// A cursor over the inodes that differ. Its work is in proportion to the changes, not to the tree.
/// It gives each inode once, unless that inode changes while the cursor is in use.
pub struct ChangedInodes {
    from: SnapshotId,
    /// The sets of rows that are yet to be read, the next one last.
    left: Vec<Rows>,
}

impl ChangedInodes {
    /// `to` must be later than `from`.
    pub fn between(from: SnapshotId, to: Version) -> ChangedInodes {
        let between = sql(from.0)..to.bound().min(sql(SnapshotId::NEVER.0));
        let left = vec![
            Rows::new(IN_OLD_ROWS, between.end..i64::MAX, between.clone()),
            // Live rows are read before the old rows above. A live row that is replaced meanwhile
            // moves to those, and would otherwise be missed.
            Rows::new(IN_LIVE_ROWS, 0..1, between.clone()),
            Rows::new(IN_OLD_ROWS, between.clone(), 0..between.start),
        ];
        ChangedInodes { from, left }
    }

    /// The next page, which may be empty, or `None` at the end. The inodes that the earlier version
    /// has come before those that were made since.
    pub fn next_page(&mut self, db: &Db) -> Result<Option<Vec<Ino>>> {
        db.store_recent()?;
        while let Some(rows) = self.left.last_mut() {
            let Some(page) = rows.next_page(db)? else {
                self.left.pop();
                continue;
            };
            if rows.born.start == 0 {
                return Ok(Some(page));
            }
            let (earlier, mut new) = (db.at(Version::Snapshot(self.from)), Vec::new());
            for ino in page {
                new.extend(earlier.inode(ino)?.is_none().then_some(ino));
            }
            return Ok(Some(new));
        }
        Ok(None)
    }
}
