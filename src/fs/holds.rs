//! The lifetime of inodes: who holds them, and deleting those with no name and
//! no holder.
//!
//! A hold is taken only under the pool's state lock, and an inode is deleted only
//! under that lock, after a fresh look at its holds. So a lookup never returns
//! an inode that is about to go. Giving a hold back needs only the table's lock.

use std::collections::HashMap;

use parking_lot::Mutex;

use super::Fs;
use super::contents::punch;
use crate::error::Result;
use crate::ids::Ino;
use crate::meta::{Counter, Inode};
use crate::pool::{Need, State};

/// A large file is deleted in pieces, so that commits and other callers go on.
const PIECE_EXTENTS: usize = 256;

#[derive(Default)]
struct Hold {
    count: u64,
    /// Saves a query for each of the many inodes that are forgotten but still named.
    is_orphan: bool,
}

/// As large as the kernel's inode cache for this mount, and no larger.
#[derive(Default)]
pub(super) struct Holds(Mutex<HashMap<Ino, Hold>>);

impl Holds {
    /// The `State` is proof that the state lock is held.
    pub(super) fn take(&self, _locked: &State, inode: &Inode) {
        let mut table = self.0.lock();
        let hold = table.entry(inode.ino).or_default();
        hold.count += 1;
        hold.is_orphan = inode.nlink == 0;
    }

    /// True if that was the last hold on an orphan.
    fn give_back(&self, ino: Ino, count: u64) -> bool {
        let mut table = self.0.lock();
        let Some(hold) = table.get_mut(&ino) else {
            return false;
        };
        hold.count = hold.count.saturating_sub(count);
        hold.count == 0 && table.remove(&ino).is_some_and(|hold| hold.is_orphan)
    }

    /// Notes that an inode has no name. True if it is held, and so must stay.
    pub(super) fn keeps_orphan(&self, ino: Ino) -> bool {
        let mut table = self.0.lock();
        let hold = table.get_mut(&ino);
        hold.map(|hold| hold.is_orphan = true).is_some()
    }
}

impl Fs {
    /// Gives back `count` holds. An inode with no name goes with its last hold.
    pub fn forget(&self, ino: Ino, count: u64) -> Result<()> {
        match self.holds.give_back(ino, count) {
            true => self.reap(ino),
            false => Ok(()),
        }
    }

    /// Gives back every hold, which the kernel doesn't do when it unmounts.
    pub fn forget_all(&self) -> Result<()> {
        self.holds.0.lock().clear();
        let orphans = self.pool.view(|state| state.orphans())?;
        orphans.into_iter().try_for_each(|ino| self.reap(ino))
    }

    fn reap(&self, ino: Ino) -> Result<()> {
        if self.pool.read_only().is_some() {
            // The next writable mount does it.
            return Ok(());
        }
        let piece = |state: &mut State, _| match state.inode(ino)? {
            Some(inode) if inode.nlink == 0 && !self.holds.keeps_orphan(ino) => {
                delete_some(state, inode)
            }
            _ => Ok(false),
        };
        while self.update(Need::Nothing, piece)? {}
        Ok(())
    }

    /// Stores an inode that has lost a name, or deletes it if nothing keeps it.
    pub(super) fn store_or_delete(&self, state: &mut State, inode: &Inode) -> Result<()> {
        match inode.nlink > 0 || self.holds.keeps_orphan(inode.ino) {
            true => state.put(inode),
            false => delete(state, inode.ino),
        }
    }
}

/// Deletes an orphan, or only the start of a large one. True if more is left.
fn delete_some(state: &mut State, mut inode: Inode) -> Result<bool> {
    let extents = state.extents(inode.ino, 0..u64::MAX, PIECE_EXTENTS + 1)?;
    let Some(kept) = extents.get(PIECE_EXTENTS) else {
        return delete(state, inode.ino).map(|()| false);
    };
    punch(state, &mut inode, 0..kept.start)?;
    state.put(&inode).map(|()| true)
}

fn delete(state: &mut State, ino: Ino) -> Result<()> {
    state.punch(ino, 0..u64::MAX)?;
    for name in state.xattr_names(ino)? {
        state.delete_xattr(ino, &name)?;
    }
    state.add(Counter::Inodes, -1);
    state.delete_inode(ino)
}
