//! The queries and deletes of the live tree and of storage. Each uses a key or an index, and
//! has a [`Limit`] or streams its answer. Rows are written with [`Db::put`].

use std::ops::Range;

use rusqlite::{Params, params};

use super::counter_ids::{FIRST_UNCOUNTED_ID, NAME_IDS, SCATTERED_IDS, marks_ids};
use super::limit::in_pages;
use super::lineage::{Epoch, KEPT_EPOCHS, Lineage};
use super::schema::{Fields, TableId, place_in, sql};
use super::storage_rows::PROTECTIONS;
use super::{
    Block, BlockCondition, BlockWalk, Content, Counter, Db, DriveMarks, DriveRow, Entry, Extent,
    Group, Inode, Limit, Settings, Xattr,
};
use crate::drive::PoolName;
use crate::error::{Error, Result};
use crate::ids::{BlockId, DriveId, GroupId, Ino};

pub(super) fn ino(fields: &mut Fields<'_>) -> Option<Ino> {
    fields.int().map(Ino)
}

/// An inode has fewer xattrs than this, since their names fit in 64 KiB.
pub(super) const MOST_XATTRS: Limit = Limit::MAX;

/// Queries of the live tree.
impl Db {
    pub fn inode(&self, ino: Ino) -> Result<Option<Inode>> {
        self.check_readable()?;
        if let Some(inode) = self.recent.get(ino) {
            return Ok(Some(inode));
        }
        let found = self
            .rows("SELECT * FROM inodes WHERE ino = ?", [sql(ino.0)])?
            .pop();
        if let Some(inode) = &found {
            self.keep_recent(inode, false)?;
        }
        Ok(found)
    }

    pub fn inodes_after(&self, after: Ino, limit: Limit) -> Result<Vec<Inode>> {
        self.store_recent()?;
        let query = "SELECT * FROM inodes WHERE ino > ? ORDER BY ino LIMIT ?";
        self.rows(query, [sql(after.0), limit.sql()])
    }

    /// Inodes with no name left.
    pub fn orphans_after(&self, after: Ino, limit: Limit) -> Result<Vec<Ino>> {
        self.store_recent()?;
        let query = "SELECT ino FROM inodes INDEXED BY orphans WHERE nlink = 0 AND ino > ? ORDER BY ino LIMIT ?";
        self.query(query, [sql(after.0), limit.sql()], ino)
    }

    /// Some file that has dead extents beyond its end.
    pub fn truncating_inode(&self) -> Result<Option<Inode>> {
        self.store_recent()?;
        let query = "SELECT * FROM inodes INDEXED BY truncated WHERE truncating != 0 AND truncating > 0 LIMIT 1";
        Ok(self.rows(query, [])?.pop())
    }

    pub fn delete_inode(&mut self, ino: Ino) -> Result<()> {
        self.delete(TableId::Inodes, |key| _ = key.int(ino.0))?;
        self.recent.forget(ino);
        Ok(())
    }

    pub fn entry(&self, parent: Ino, name: &[u8]) -> Result<Option<Entry>> {
        let query = "SELECT parent, cookie, ino, kind, name FROM entries INDEXED BY entries_by_name
            WHERE parent = ? AND name = ?";
        Ok(self.rows(query, params![sql(parent.0), name])?.pop())
    }

    pub fn entries_in(&self, parent: Ino, cookies: Range<u64>, limit: Limit) -> Result<Vec<Entry>> {
        let query = "SELECT * FROM entries WHERE parent = ? AND cookie >= ? AND cookie < ? ORDER BY cookie LIMIT ?";
        self.rows(
            query,
            [
                sql(parent.0),
                sql(cookies.start),
                sql(cookies.end),
                limit.sql(),
            ],
        )
    }

    /// A directory's entries with cookies below `cookie`, the newest first.
    pub fn entries_before(&self, parent: Ino, cookie: u64, limit: Limit) -> Result<Vec<Entry>> {
        let query =
            "SELECT * FROM entries WHERE parent = ? AND cookie < ? ORDER BY cookie DESC LIMIT ?";
        self.rows(query, [sql(parent.0), sql(cookie), limit.sql()])
    }

    pub fn delete_entry(&mut self, entry: &Entry) -> Result<()> {
        self.delete(TableId::Entries, |key| {
            _ = key.int(entry.parent.0).int(entry.cookie)
        })
    }

    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Option<Xattr>> {
        let query = "SELECT * FROM xattrs WHERE ino = ? AND name = ?";
        Ok(self.rows(query, params![sql(ino.0), name])?.pop())
    }

    pub fn delete_xattr(&mut self, ino: Ino, name: &[u8]) -> Result<()> {
        self.delete(TableId::Xattrs, |key| _ = key.int(ino.0).bytes(name))
    }
}

/// Queries of the pool's settings, drives, groups, blocks and extents.
impl Db {
    pub fn settings(&self) -> Result<Settings> {
        let missing = || Error::Corrupt("the pool's settings are missing".into());
        self.rows("SELECT * FROM settings", [])?
            .pop()
            .ok_or_else(missing)
    }

    pub fn name(&self) -> Result<Option<PoolName>> {
        let query = "SELECT value FROM counters WHERE id >= ? AND id < ? ORDER BY id";
        let read = |row: &mut Fields<'_>| row.int().map(u64::to_le_bytes);
        let words = self.query(query, [sql(NAME_IDS.start), sql(NAME_IDS.end)], read)?;
        Ok(PoolName::decode(words.as_flattened()))
    }

    pub fn put_name(&mut self, name: PoolName) -> Result<()> {
        let bytes = PoolName::encode(Some(name));
        let mut words = NAME_IDS.zip(bytes.as_chunks::<8>().0);
        words.try_for_each(|(id, word)| self.put_counter(id, u64::from_le_bytes(*word)))
    }

    pub fn lineage(&self) -> Result<Lineage> {
        self.rows("SELECT * FROM epochs ORDER BY epoch", [])
            .map(Lineage)
    }

    /// Lists a new epoch, and forgets the oldest if there are too many.
    pub fn add_epoch(&mut self, epoch: &Epoch) -> Result<()> {
        self.put(epoch)?;
        let query = "SELECT epoch FROM epochs ORDER BY epoch DESC LIMIT 1 OFFSET ?";
        let oldest = self
            .query(query, [sql(KEPT_EPOCHS)], |row| row.int::<u64>())?
            .pop();
        oldest.map_or(Ok(()), |oldest| {
            self.delete(TableId::Epochs, |key| _ = key.int(oldest))
        })
    }

    pub fn drives(&self) -> Result<Vec<DriveRow>> {
        self.rows("SELECT * FROM drives ORDER BY id", [])
    }

    pub fn delete_drive(&mut self, drive: DriveId) -> Result<()> {
        for id in marks_ids(drive) {
            self.delete(TableId::Counters, |key| _ = key.int(id))?;
        }
        self.delete(TableId::Drives, |key| _ = key.int(drive.0))
    }

    pub fn drive_marks(&self, drive: DriveId) -> Result<DriveMarks> {
        let query = "SELECT value FROM counters WHERE id = ?";
        let [epoch, unchecked, protection, tag_epoch] =
            marks_ids(drive).map(|id| self.query(query, [sql(id)], |row| row.int()));
        Ok(DriveMarks {
            epoch: epoch?.pop().unwrap_or(0),
            tag_epoch: tag_epoch?.pop().unwrap_or(0),
            unchecked_from: unchecked?
                .pop()
                .and_then(|next| next.checked_sub(1))
                .map(GroupId),
            protection: protection?
                .pop()
                .and_then(|place| PROTECTIONS.get(place as usize).copied())
                .unwrap_or_default(),
        })
    }

    pub fn put_drive_marks(&mut self, drive: DriveId, marks: DriveMarks) -> Result<()> {
        let values = [
            marks.epoch,
            marks.unchecked_from.map_or(0, |group| group.0 + 1),
            place_in(&PROTECTIONS, marks.protection),
            marks.tag_epoch,
        ];
        for (id, value) in marks_ids(drive).into_iter().zip(values) {
            self.put_counter(id, value)?;
        }
        Ok(())
    }

    pub fn groups(&self) -> Result<Vec<Group>> {
        let query = "SELECT * FROM groups WHERE id > ? ORDER BY id LIMIT ?";
        in_pages(|last: Option<&Group>, limit| {
            self.rows(query, [last.map_or(-1, |last| sql(last.id.0)), limit.sql()])
        })
        .collect()
    }

    pub fn delete_group(&mut self, group: GroupId) -> Result<()> {
        self.delete(TableId::Groups, |key| _ = key.int(group.0))
    }

    pub fn block(&self, block: BlockId) -> Result<Option<Block>> {
        Ok(self
            .rows("SELECT * FROM blocks WHERE id = ?", [sql(block.0)])?
            .pop())
    }

    /// A block that an extent names, and that must therefore exist.
    pub fn named_block(&self, id: BlockId) -> Result<Block> {
        self.block(id)?
            .ok_or_else(|| Error::Corrupt(format!("block {id} is missing")))
    }

    /// A block's row as it is now, unless the block has been freed or moved.
    pub fn still_in_place(&self, block: &Block) -> Result<Option<Block>> {
        let is_there = |now: &Block| (now.group, now.position) == (block.group, block.position);
        Ok(self.block(block.id)?.filter(is_there))
    }

    /// A group's blocks from a position on, in the order they lie in its columns.
    pub fn blocks_in(&self, group: GroupId, position: u64, limit: Limit) -> Result<Vec<Block>> {
        let query =
            "SELECT * FROM blocks WHERE grp = ? AND position >= ? ORDER BY position LIMIT ?";
        self.rows(query, [sql(group.0), sql(position), limit.sql()])
    }

    /// All of a group's blocks, in the order they lie in its columns.
    pub fn blocks_of(&self, group: GroupId) -> impl Iterator<Item = Result<Block>> {
        in_pages(move |last: Option<&Block>, limit| {
            self.blocks_in(group, last.map_or(0, |last| last.position + 1), limit)
        })
    }

    /// The block that lies furthest into a group's columns.
    pub fn last_block_in(&self, group: GroupId) -> Result<Option<Block>> {
        let query = "SELECT * FROM blocks WHERE grp = ? ORDER BY position DESC LIMIT 1";
        Ok(self.rows(query, [sql(group.0)])?.pop())
    }

    /// The columns that the last narrow block in a group skips, or none.
    pub fn skipped_columns(&self, group: GroupId) -> Result<u32> {
        let query = "SELECT skipped FROM blocks WHERE grp = ? AND skipped != 0 ORDER BY position DESC LIMIT 1";
        Ok(self
            .query(query, [sql(group.0)], |row| row.int())?
            .pop()
            .unwrap_or(0))
    }

    pub fn blocks_with(
        &self,
        condition: BlockCondition,
        after: BlockId,
        limit: Limit,
    ) -> Result<Vec<Block>> {
        let query = "SELECT * FROM blocks INDEXED BY blocks_by_condition
            WHERE condition = ? AND condition != 0 AND id > ? ORDER BY id LIMIT ?";
        self.rows(query, [sql(condition.stored()), sql(after.0), limit.sql()])
    }

    pub fn blocks_after(&self, after: BlockId, limit: Limit) -> Result<Vec<Block>> {
        self.rows(
            "SELECT * FROM blocks WHERE id > ? ORDER BY id LIMIT ?",
            [sql(after.0), limit.sql()],
        )
    }

    pub fn delete_block(&mut self, block: BlockId) -> Result<()> {
        self.delete(TableId::Blocks, |key| _ = key.int(block.0))
    }

    /// Marks a block whose coverage is only an estimate.
    pub fn mark_uncounted(&mut self, block: BlockId) -> Result<()> {
        self.put_counter(FIRST_UNCOUNTED_ID | block.0, 1)
    }

    pub fn unmark_uncounted(&mut self, block: BlockId) -> Result<()> {
        self.delete(TableId::Counters, |key| {
            _ = key.int(FIRST_UNCOUNTED_ID | block.0)
        })
    }

    pub fn is_uncounted(&self, block: BlockId) -> Result<bool> {
        Ok(self.uncounted_from(block)? == Some(block))
    }

    /// The lowest block that is marked as uncounted. It may have been freed since it was marked.
    pub fn first_uncounted_block(&self) -> Result<Option<BlockId>> {
        self.uncounted_from(BlockId(0))
    }

    fn uncounted_from(&self, first: BlockId) -> Result<Option<BlockId>> {
        let query = "SELECT id FROM counters WHERE id >= ? ORDER BY id LIMIT 1";
        let read = |row: &mut Fields<'_>| Some(BlockId(row.int::<u64>()? - FIRST_UNCOUNTED_ID));
        Ok(self
            .query(query, [sql(FIRST_UNCOUNTED_ID | first.0)], read)?
            .pop())
    }

    /// Up to `most` files that were written out of order, each with what is stored of it.
    pub fn scattered_files(&self, most: usize) -> Result<Vec<(Ino, u64)>> {
        let query = "SELECT id, value FROM counters WHERE id >= ? AND id < ? ORDER BY id LIMIT ?";
        let read =
            |row: &mut Fields<'_>| Some((Ino(row.int::<u64>()? - SCATTERED_IDS.start), row.int()?));
        self.query(
            query,
            [
                sql(SCATTERED_IDS.start),
                sql(SCATTERED_IDS.end),
                Limit::at_most(most).sql(),
            ],
            read,
        )
    }

    /// A value of 0 deletes the row.
    pub fn put_scattered(&mut self, ino: Ino, value: u64) -> Result<()> {
        let id = SCATTERED_IDS.start | ino.0;
        match value {
            0 => self.delete(TableId::Counters, |key| _ = key.int(id)),
            _ => self.put_counter(id, value),
        }
    }

    /// The first `limit` extents that overlap a range of a file, whole and in order.
    pub fn extents(&self, ino: Ino, range: Range<u64>, limit: Limit) -> Result<Vec<Extent>> {
        let query = "SELECT *, 0 FROM extents WHERE ino = ?1 AND start < ?3 AND start + len > ?2
            AND start >= coalesce((SELECT max(start) FROM extents WHERE ino = ?1 AND start <= ?2), 0)
            ORDER BY start LIMIT ?4";
        self.rows(
            query,
            [sql(ino.0), sql(range.start), sql(range.end), limit.sql()],
        )
    }

    /// One of the extents that start earliest in a block. A [`BlockWalk`] gives all its extents.
    pub fn first_extent_of(&self, block: BlockId) -> Result<Option<Extent>> {
        let first = BlockWalk::new(block).next_page(self, Limit::ONE)?;
        Ok(first.into_iter().next())
    }

    pub(super) fn old_extents(
        &self,
        rest: &str,
        params: impl Params + Copy,
    ) -> Result<Vec<Extent>> {
        let fields = &TableId::Extents.statements().fields;
        self.rows(
            &format!("SELECT {fields}, died FROM old_extents {rest}"),
            params,
        )
    }

    /// The stored extent with the same file, offset and `died` as `extent`, if there still is one.
    pub fn extent_in_place_of(&self, extent: &Extent) -> Result<Option<Extent>> {
        let (ino, start) = (sql(extent.ino.0), sql(extent.start));
        let found = match extent.life.died {
            None => self.rows(
                "SELECT *, 0 FROM extents WHERE ino = ? AND start = ?",
                [ino, start],
            ),
            Some(died) => self.old_extents(
                "WHERE ino = ? AND start = ? AND died = ?",
                [ino, start, sql(died.0)],
            ),
        };
        Ok(found?.pop())
    }

    /// Inserts a live or old extent whose key is free. The caller must update its block's row.
    pub fn add_extent(&mut self, extent: &Extent) -> Result<()> {
        self.count_extent(extent, 1);
        self.put(extent)
    }

    pub fn delete_extent(&mut self, extent: &Extent) -> Result<()> {
        self.count_extent(extent, -1);
        let (ino, start) = (extent.ino.0, extent.start);
        match extent.life.died {
            None => self.delete(TableId::Extents, |key| _ = key.int(ino).int(start)),
            Some(died) => self.delete(TableId::OldExtents, |key| {
                _ = key.int(ino).int(start).int(died.0)
            }),
        }
    }

    fn count_extent(&mut self, extent: &Extent, sign: i64) {
        let delta = sign * extent.len_bytes as i64;
        if let Content::Inline(_) = extent.content {
            self.add(Counter::InlineBytes, delta);
        }
        if extent.life.died.is_some() {
            self.add(Counter::OldBytes, delta);
        }
    }

    /// The pages that hold rows: a measure of the metadata's size that costs no scan.
    pub fn used_pages(&self) -> Result<u64> {
        let count = |pragma| -> Result<u64> {
            Ok(self.query(pragma, [], |row| row.int())?.pop().unwrap_or(0))
        };
        Ok(count("PRAGMA page_count")?.saturating_sub(count("PRAGMA freelist_count")?))
    }
}
