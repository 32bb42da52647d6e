//! Changing a replica's live tree row by row, to what another pool has.
//!
//! Unlike a program's changes, these keep no link count right, set no time, and heed no quota. The
//! rows agree with each other again only when a whole step has been applied.

use std::ops::Range;

use bytes::Bytes;

use super::contents::{self, new_life};
use super::share::{self, FileRange};
use super::tree::Tree;
use super::truncate::PIECE_EXTENTS;
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::meta::{Content, Counter, Dataset, Entry, Extent, Inode, Limit, Queue, Step, Treatment};

/// The live tree of a replica, as the receiver that has the turn may change it.
pub struct Graft<'a, 'b> {
    pub tree: &'a mut Tree<'b>,
}

impl<'a, 'b> Graft<'a, 'b> {
    /// Records how far a step has come. It refuses if a later receiver has begun since `turn`.
    pub fn new(tree: &'a mut Tree<'b>, turn: u64, step: Step) -> Result<Graft<'a, 'b>> {
        if tree.state.receiver_turn != turn {
            return Err(Error::Refused(
                "another replication into this pool has taken over".into(),
            ));
        }
        tree.state.db.set_step(Some(step));
        Ok(Graft { tree })
    }

    /// Keeps a counter at or above a number that has arrived. The rows that snapshots must keep are
    /// found by those counters, and a promoted replica goes on from them.
    pub fn raise(&mut self, counter: Counter, number: u64) {
        let db = &mut self.tree.state.db;
        db.set_counter(counter, db.counter(counter).max(number));
    }

    /// Stores an inode that is like `model`, with the data that it has here.
    pub fn put_inode(&mut self, model: &Inode, present: Option<Inode>) -> Result<()> {
        let mut inode = model.emptied();
        inode.treatment = match &present {
            Some(present) => present.treatment,
            None => self.likely_treatment(model)?,
        };
        // Nothing may be hidden from the next snapshot until the whole tree has been checked.
        inode.treatment.skips_snapshots = false;
        let Some(present) = present else {
            self.raise(Counter::LastIno, inode.ino.0);
            // A directory that is put back may have kept entries, which have another treatment.
            let may_differ = inode.is_directory() && !self.tree.datasets().is_empty();
            if may_differ
                && !self
                    .tree
                    .entries_after(inode.ino, 0, Limit::ONE)?
                    .is_empty()
            {
                self.tree
                    .state
                    .db
                    .queue(Queue::Settle, inode.ino, Some(0))?;
            }
            return self.tree.insert_inode(&inode);
        };
        (inode.allocated_bytes, inode.reserved_bytes) =
            (present.allocated_bytes, present.reserved_bytes);
        self.tree.put(&inode)
    }

    /// A file's directory has usually arrived before it, so its data gets the right style at once.
    fn likely_treatment(&self, inode: &Inode) -> Result<Treatment> {
        let datasets = self.tree.datasets();
        if datasets.is_empty() {
            return Ok(Treatment::default());
        }
        let outer = self.tree.inode(inode.parent)?.unwrap_or_default().treatment;
        Ok(datasets
            .at(inode.ino)
            .map_or(outer, |it| it.treatment(outer)))
    }

    /// Stores an entry. If that replaces a name of another inode, that inode is stored too, so that
    /// the check of the step, or its undoing, meets it.
    pub fn put_entry(&mut self, entry: &Entry) -> Result<()> {
        let (db, cookie) = (&mut self.tree.state.db, entry.cookie);
        if cookie <= db.counter(Counter::LastCookie)
            && let Some(other) = db
                .entries_in(entry.parent, cookie..cookie + 1, Limit::ONE)?
                .pop()
            && let Some(inode) = db.inode(other.ino)?
        {
            db.put(&inode)?;
        }
        db.put(entry)?;
        self.raise(Counter::LastCookie, cookie);
        Ok(())
    }

    /// Ends some of the reservations that a demoted pool has. They don't travel, so its source may
    /// have used their room. Returns whether there were any.
    pub fn release_reserved(&mut self) -> Result<bool> {
        let db = &mut self.tree.state.db;
        let Some(ino) = db.first_with_reservation()? else {
            return Ok(false);
        };
        let missing =
            || Error::Corrupt(format!("room is reserved for inode {ino}, which has none"));
        let inode = db.inode(ino)?.filter(|it| it.reserved_bytes > 0);
        let mut inode = inode.ok_or_else(missing)?;
        contents::release(db, &mut inode, 0..u64::MAX, PIECE_EXTENTS)?;
        self.tree.put(&inode).map(|()| true)
    }

    /// As [`Tree::write`]. The update must have been admitted for the data.
    pub fn write(&mut self, inode: &mut Inode, offset: u64, data: Bytes) -> Result<u64> {
        contents::write(self.tree.state, inode, offset, data)
    }

    /// As [`Tree::share`].
    pub fn share(&mut self, from: &FileRange, to: &mut Inode, offset: u64) -> Result<u64> {
        share::share(self.tree.state, from, to, offset, false)
    }

    /// Makes the start of a range unreadable, and returns the offset that it has reached. The range
    /// must be no longer than a block may be. The caller stores the inode.
    pub fn mark_lost(
        &mut self,
        inode: &mut Inode,
        Range { start, end }: Range<u64>,
    ) -> Result<u64> {
        let end = self.tree.punch(inode, start..end, PIECE_EXTENTS)?;
        inode.allocated_bytes += end - start;
        let life = new_life(self.tree.state, false);
        self.tree.state.db.add_extent(&Extent {
            ino: inode.ino,
            start,
            len_bytes: (end - start) as usize,
            content: Content::Lost,
            life,
        })?;
        Ok(end)
    }

    /// Makes a dataset's row fit the tree, which must have been checked. A dataset without a
    /// directory goes, and one that has entries can't skip snapshots, as that would hide them.
    pub fn fit_dataset(&mut self, mut dataset: Dataset) -> Result<()> {
        let top = self.tree.inode(dataset.top)?;
        let is_sound = |it: &Inode| it.is_directory() && it.nlink > 0 && it.ino != Ino::ROOT;
        let has_entries = !self
            .tree
            .entries_after(dataset.top, 0, Limit::ONE)?
            .is_empty();
        let state = &mut *self.tree.state;
        let Some(mut top) = top.filter(is_sound) else {
            return state.datasets.remove(&mut state.db, dataset.id);
        };
        if dataset.settings.skips_snapshots && has_entries {
            dataset.settings.skips_snapshots = false;
            state.datasets.put(&mut state.db, dataset)?;
        }
        let parent = top.parent;
        self.adopt(&mut top, parent)
    }

    /// Gives an inode the treatment that a name in a directory calls for, and stores it.
    pub fn adopt(&mut self, inode: &mut Inode, parent: Ino) -> Result<()> {
        if self.tree.adopt(inode, parent)? {
            self.tree.put(inode)?;
        }
        Ok(())
    }

    /// Lets a few more inodes follow their directories' treatments. Returns whether there were any.
    pub fn settle(&mut self) -> Result<bool> {
        let has_any = self.tree.state.db.first_in(Queue::Settle)?.is_some();
        self.tree.settle().map(|()| has_any)
    }
}
