//! The file tree, which is all of a pool that `fs` can reach.

use std::ops::Range;

use bytes::Bytes;

use super::contents::{DataPage, treatment_of};
use super::share::{self, FileRange};
use super::sums::{note_inode, note_xattr};
use super::{contents, limits, truncate};
use crate::error::Result;
use crate::ids::Ino;
use crate::meta::{
    Counter, Entry, Hidden, Inode, Limit, MAX_XATTRS_BYTES, Row, TreeRows, Version, Xattr,
};
use crate::pool::dataset_table::DatasetTable;
use crate::pool::listings;
use crate::pool::snapshots::Catalog;
use crate::pool::space::Need;
use crate::pool::state::State;

/// The kinds of row that make up the tree.
pub trait TreeRow: Row {
    fn store(&self, state: &mut State) -> Result<()>;
}

impl TreeRow for Inode {
    fn store(&self, state: &mut State) -> Result<()> {
        note_inode(state, self.ino, Some(self))?;
        state.db.put(self)
    }
}

impl TreeRow for Entry {
    fn store(&self, state: &mut State) -> Result<()> {
        if treatment_of(&state.db, &state.datasets, self.parent)?.skips_snapshots {
            state.db.put(&Hidden(self))
        } else {
            state.db.put(self)
        }
    }
}

impl TreeRow for Xattr {
    fn store(&self, state: &mut State) -> Result<()> {
        note_xattr(state, self.ino, &self.name, Some(self.value.len()))?;
        if state.datasets.has_treatments()
            && state.db.inode(self.ino)?.is_some_and(|it| it.is_hidden)
        {
            state.db.put(&Hidden(self))
        } else {
            state.db.put(self)
        }
    }
}

/// Inodes, directory entries, xattrs and files' bytes, under the pool's state lock.
///
/// It keeps the counters and the blocks' rows in step with what is done through it. The caller must
/// keep the rows consistent with each other as POSIX requires, link counts for example.
pub struct Tree<'a> {
    pub(super) state: &'a mut State,
    /// What the change was admitted for, less the data that it has written.
    admitted: Need,
    /// The tree of a snapshot is only ever lent out immutably.
    version: Version,
}

impl<'a> Tree<'a> {
    pub(in crate::pool) fn new(state: &'a mut State, admitted: Need) -> Tree<'a> {
        Tree {
            state,
            admitted,
            version: Version::Live,
        }
    }

    pub(in crate::pool) fn at(state: &'a mut State, version: Version) -> Result<Tree<'a>> {
        state.catalog.check_exists(version)?;
        Ok(Tree {
            state,
            admitted: Need::Nothing,
            version,
        })
    }

    fn rows(&self) -> TreeRows<'_> {
        self.state.db.at(self.version)
    }

    pub fn snapshots(&self) -> &Catalog {
        &self.state.catalog
    }

    /// Refuses a replica's live tree, which programs may neither see nor change.
    pub fn check_primary(&self) -> Result<()> {
        match self.version {
            Version::Live => self.state.check_primary(),
            Version::Snapshot(_) => Ok(()),
        }
    }

    pub fn datasets(&self) -> &DatasetTable {
        &self.state.datasets
    }

    /// Refuses rows that cost so much, for an inode or in a directory, if they would pass a quota or
    /// take room that is set aside.
    pub fn check_rows(&self, inode: &Inode, cost_bytes: u64) -> Result<()> {
        limits::check_quota(self.state, inode, cost_bytes)?;
        if limits::has_reserved(self.state) {
            limits::check_room(self.state, inode, cost_bytes)
        } else {
            Ok(())
        }
    }

    /// Refuses to reserve so many more bytes for a file.
    pub fn check_reserve(&self, inode: &Inode, more_bytes: u64) -> Result<()> {
        limits::check_quota_for(self.state, inode, 0..0, more_bytes)?;
        limits::check_room(self.state, inode, more_bytes)
    }

    /// How many bytes at the start of a range are neither data nor reserved, and how far it has looked.
    pub fn unreserved_in(&self, inode: &Inode, range: Range<u64>) -> Result<(u64, u64)> {
        limits::holes_in(self.state, inode, range).map(|(holes, bytes)| (bytes, holes.end))
    }

    /// Sets room aside for the holes at the start of a range, and returns how far it has come. The
    /// caller stores the inode.
    pub fn reserve(&mut self, inode: &mut Inode, range: Range<u64>) -> Result<u64> {
        limits::reserve(self.state, inode, range)
    }

    /// What changing or deleting an inode needs. If a snapshot has the inode, its old rows stay and
    /// take room in the log. `find` gives the inode, and is called only if the log is out of room.
    pub fn need_to_rewrite(&self, find: impl FnOnce(&Self) -> Result<Ino>) -> Result<Need> {
        let is_kept = match self.state.catalog.newest() {
            Some(newest) if !self.state.capacity().admits(Need::Little) => {
                let snapshot = self.state.db.at(Version::Snapshot(newest));
                snapshot.inode(find(self)?)?.is_some()
            }
            _ => false,
        };
        Ok(if is_kept { Need::Little } else { Need::Nothing })
    }

    pub fn inode(&self, ino: Ino) -> Result<Option<Inode>> {
        self.rows().inode(ino)
    }

    pub fn inode_count(&self) -> u64 {
        self.state.db.counter(Counter::Inodes)
    }

    /// The inodes that have no name left, in order.
    pub fn orphans_after(&self, after: Ino, limit: Limit) -> Result<Vec<Ino>> {
        self.state.db.orphans_after(after, limit)
    }

    pub fn entry(&self, parent: Ino, name: &[u8]) -> Result<Option<Entry>> {
        self.rows().entry(parent, name)
    }

    /// One of an inode's names, which for a directory is the only one.
    pub fn name_of(&self, ino: Ino) -> Result<Option<Entry>> {
        Ok(self.names_after(ino, None, Limit::ONE)?.pop())
    }

    pub fn names_after(&self, ino: Ino, after: Option<&Entry>, limit: Limit) -> Result<Vec<Entry>> {
        self.rows().names_after(ino, after, limit)
    }

    /// A directory's entries after `cookie`, in the order in which they were made.
    pub fn entries_after(&self, parent: Ino, cookie: u64, limit: Limit) -> Result<Vec<Entry>> {
        self.rows().entries_in(parent, cookie + 1..u64::MAX, limit)
    }

    /// A page of a directory's listing. A listing never meets an entry that was made after it
    /// began.
    pub fn list(&self, parent: Ino, after: Option<u64>, limit: Limit) -> Result<Vec<Entry>> {
        let page = listings::page(self.rows(), parent, after, limit)?;
        if let (Some(first), None, Version::Live) = (page.first(), after, self.version) {
            self.state.listings.note_begun(&self.state.db, first);
        }
        Ok(page)
    }

    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Option<Xattr>> {
        self.rows().xattr(ino, name)
    }

    /// The name of each of an inode's xattrs, and the length of its value.
    pub fn xattr_sizes(&self, ino: Ino) -> Result<Vec<(Vec<u8>, usize)>> {
        self.rows().xattr_sizes(ino)
    }

    /// The first parts of a range that hold data, which is dead if it lies beyond the file's end.
    pub fn data_in(&self, ino: Ino, range: Range<u64>, limit: Limit) -> Result<DataPage> {
        contents::data_in(self.state, self.version, ino, range, limit)
    }

    /// A number that no inode has ever had. The caller must store an inode with it.
    pub fn new_ino(&mut self) -> Ino {
        self.state.db.add(Counter::Inodes, 1);
        self.reserve_ino()
    }

    /// A new inode number that isn't counted until [`Tree::insert_inode`] stores its inode.
    pub fn reserve_ino(&mut self) -> Ino {
        debug_assert!(self.admitted.adds_rows());
        Ino(self.state.db.add(Counter::LastIno, 1))
    }

    /// Stores an inode whose number has been reserved, or was its own before it was deleted.
    pub fn insert_inode(&mut self, inode: &Inode) -> Result<()> {
        self.state.db.add(Counter::Inodes, 1);
        self.put(inode)
    }

    /// Adds an entry to a directory.
    pub fn attach(&mut self, parent: Ino, name: &[u8], inode: &Inode) -> Result<()> {
        let entry = Entry {
            parent,
            cookie: self.state.listings.new_cookie(&mut self.state.db, parent),
            ino: inode.ino,
            kind: inode.kind(),
            name: name.to_vec(),
        };
        self.put(&entry)
    }

    /// Inserts a row, or replaces the one with its key.
    pub fn put(&mut self, row: &impl TreeRow) -> Result<()> {
        row.store(self.state)
    }

    /// Deletes an inode with its data and its xattrs, and returns true. If it has more than `limit`
    /// extents or [`MAX_XATTRS_BYTES`] of xattrs, this may delete only some and return false. The
    /// caller then stores the inode.
    pub fn delete_inode(&mut self, inode: &mut Inode, limit: Limit) -> Result<bool> {
        if self.punch(inode, 0..u64::MAX, limit)? < u64::MAX {
            return Ok(false);
        }
        let mut deleted_bytes: usize = 0;
        for (name, len_bytes) in self.xattr_sizes(inode.ino)? {
            if deleted_bytes > MAX_XATTRS_BYTES {
                return Ok(false);
            }
            deleted_bytes += len_bytes;
            self.delete_xattr(inode.ino, &name)?;
        }
        self.state.scattered.forget(&mut self.state.db, inode.ino)?;
        note_inode(self.state, inode.ino, None)?;
        self.state.db.add(Counter::Inodes, -1);
        self.state.db.delete_inode(inode.ino).map(|()| true)
    }

    pub fn delete_entry(&mut self, entry: &Entry) -> Result<()> {
        self.state.db.delete_entry(entry)
    }

    pub fn delete_xattr(&mut self, ino: Ino, name: &[u8]) -> Result<()> {
        note_xattr(self.state, ino, name, None)?;
        self.state.db.delete_xattr(ino, name)
    }

    /// Writes data to a file. Returns the offset that it has reached, which is short if it would
    /// replace very many extents. The caller stores the inode.
    ///
    /// # Panics
    /// If the change wasn't admitted for so much data, which could then find no room.
    pub fn write(&mut self, inode: &mut Inode, offset: u64, data: Bytes) -> Result<u64> {
        limits::check_write(self.state, inode, offset..offset + data.len() as u64)?;
        match &mut self.admitted {
            Need::Data(left_bytes) if *left_bytes >= data.len() => *left_bytes -= data.len(),
            admitted => panic!("{} bytes were written under {admitted:?}", data.len()),
        }
        contents::write(self.state, inode, offset, data)
    }

    /// Copies the start of `from` to an offset of a file, without copying data. Returns how
    /// much that was, which is nothing if it starts with live data that is in no block.
    /// The caller stores the inode.
    pub fn share(&mut self, from: &FileRange, to: &mut Inode, offset: u64) -> Result<u64> {
        assert!(self.admitted.adds_rows());
        // No quota may stop a rollback.
        share::share(self.state, from, to, offset, self.admitted != Need::OldRows)
    }

    /// The first offset in `range` that could be shared, or else its end.
    pub fn next_in_block(&self, ino: Ino, range: Range<u64>) -> Result<u64> {
        share::next_in_block(self.state, ino, range)
    }

    /// Makes a file shorter. The caller stores the inode.
    pub fn truncate(&mut self, inode: &mut Inode, size_bytes: u64) -> Result<()> {
        truncate::truncate(self.state, inode, size_bytes)
    }

    /// Whether a file may grow to `end` without uncovering dead data that a truncation left behind.
    /// Each call frees a piece of that data, so the caller can try again in a later change.
    pub fn clear_way(&mut self, inode: &mut Inode, end: u64) -> Result<bool> {
        if !inode.is_truncating || end <= inode.size_bytes {
            return Ok(true);
        }
        let is_clear = truncate::free_piece(self.state, inode, end)?;
        self.put(inode).map(|()| is_clear)
    }

    /// Makes a range a hole, as far as its first `limit` extents reach. Returns how far that is.
    /// The caller stores the inode.
    pub fn punch(&mut self, inode: &mut Inode, range: Range<u64>, limit: Limit) -> Result<u64> {
        contents::punch(self.state, inode, range, limit)
    }
}
