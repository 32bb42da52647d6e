//! Deleting an inode once it has no name, and nobody holds it.
//!
//! A directory without a name has entries only if a restore or a rollback was cut short.

use rustix::fs::FileType;

use super::Fs;
use crate::error::Result;
use crate::ids::Ino;
use crate::meta::{Inode, Limit};
use crate::pool::{MAX_REPLACED_EXTENTS, Need, PIECE_EXTENTS, Tree};

/// A mount or an unmount frees no more of one orphan than this.
const PROMPT_PIECES: usize = 16;
const PAGE_ORPHANS: Limit = Limit::new(256);

impl Fs {
    /// Gives back `count` holds. An inode with no name goes with its last hold.
    pub fn forget(&self, ino: Ino, count: u64) -> Result<()> {
        match self.holds.give_back(ino, count) {
            Some(_reaping) => self.reap(ino, usize::MAX),
            None => Ok(()),
        }
    }

    /// The inodes that are held, in no order.
    pub fn held(&self) -> Vec<Ino> {
        self.holds.held()
    }

    /// Gives back every hold, which the kernel doesn't do when it unmounts.
    pub fn forget_all(&self) -> Result<()> {
        let _no_rollback = self.rolling_back.lock();
        self.holds.give_back_all();
        // A later step may give a replica's nameless directories their places.
        if self.pool.view(|state| state.db().is_replica()) {
            return Ok(());
        }
        let scaffold = self
            .pool
            .snapshots()
            .rollback()
            .map(|record| record.scaffold);
        let mut after = Ino(0);
        loop {
            let mut orphans = self.view(|tree| tree.orphans_after(after, PAGE_ORPHANS))?;
            let Some(last) = orphans.last() else {
                return Ok(());
            };
            after = *last;
            orphans.retain(|ino| Some(*ino) != scaffold && !self.scaffolds.lock().contains(ino));
            orphans
                .into_iter()
                .try_for_each(|ino| self.reap(ino, PROMPT_PIECES))?;
        }
    }

    /// What is left after so many pieces is truncated, so that upkeep frees it. The empty
    /// inode then waits for the next mount or unmount.
    pub(super) fn reap(&self, ino: Ino, mut pieces: usize) -> Result<()> {
        if self.pool.read_only().is_some() {
            // The next writable mount does it.
            return Ok(());
        }
        self.empty_out(ino)?;
        let mut piece = |tree: &mut Tree<'_>, _| match tree.inode(ino)? {
            Some(mut inode) if inode.nlink == 0 && !self.holds.keeps_orphan(&inode) => {
                if pieces == 0 {
                    tree.truncate(&mut inode, 0)?;
                    return tree.put(&inode).map(|()| false);
                }
                pieces = pieces.saturating_sub(1);
                if tree.delete_inode(&mut inode, PIECE_EXTENTS)? {
                    return Ok(false);
                }
                tree.put(&inode).map(|()| true)
            }
            _ => Ok(false),
        };
        while self.update(Need::Nothing, &mut piece)? {}
        Ok(())
    }

    /// Deletes all that is under a directory which nobody can reach, the deepest first.
    fn empty_out(&self, top: Ino) -> Result<()> {
        let first_in =
            |tree: &Tree<'_>, ino: Ino| Ok(tree.entries_after(ino, 0, Limit::ONE)?.pop());
        let mut path: Vec<Ino> = vec![top];
        while let Some(directory) = path.last() {
            match self.view(|tree| first_in(tree, *directory))? {
                None => drop(path.pop()),
                Some(entry)
                    if entry.kind == FileType::Directory
                        && self.view(|tree| first_in(tree, entry.ino))?.is_some() =>
                {
                    path.push(entry.ino);
                }
                Some(entry) => self.update(Need::Nothing, |tree, now| {
                    // A rollback may be emptying it too.
                    if tree.entry(entry.parent, &entry.name)?.is_none() {
                        return Ok(());
                    }
                    self.drop_name(tree, entry.ino, now)?;
                    tree.delete_entry(&entry)
                })?,
            }
        }
        Ok(())
    }

    /// Stores an inode that has lost a name, or deletes it if nothing keeps it. One that is too
    /// large for one update is truncated instead, as [`Fs::reap`] does.
    pub(super) fn store_or_delete(&self, tree: &mut Tree<'_>, inode: &Inode) -> Result<()> {
        if inode.nlink > 0 || self.holds.keeps_orphan(inode) {
            return tree.put(inode);
        }
        let mut inode = inode.clone();
        if tree.delete_inode(&mut inode, MAX_REPLACED_EXTENTS)? {
            return Ok(());
        }
        tree.truncate(&mut inode, 0)?;
        tree.put(&inode)
    }
}
