//! Counting the references that the kernel holds to each inode.
//!
//! A hold is taken only under the pool's state lock, and an inode is deleted only
//! under that lock, after a fresh look at its holds. So a lookup never returns
//! an inode that is about to go. Giving a hold back needs only the table's lock.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::ids::Ino;
use crate::meta::Inode;
use crate::pool::Tree;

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
    /// The `Tree` is proof that the state lock is held.
    pub(super) fn take(&self, _locked: &Tree<'_>, inode: &Inode) {
        let mut table = self.0.lock();
        let hold = table.entry(inode.ino).or_default();
        hold.count += 1;
        hold.is_orphan = inode.nlink == 0;
    }

    /// True if that was the last hold on an orphan.
    pub(super) fn give_back(&self, ino: Ino, count: u64) -> bool {
        let mut table = self.0.lock();
        let Some(hold) = table.get_mut(&ino) else {
            return false;
        };
        hold.count = hold.count.saturating_sub(count);
        hold.count == 0 && table.remove(&ino).is_some_and(|hold| hold.is_orphan)
    }

    pub(super) fn give_back_all(&self) {
        self.0.lock().clear();
    }

    /// Notes that an inode has no name. True if it is held, and so must stay.
    pub(super) fn keeps_orphan(&self, ino: Ino) -> bool {
        let mut table = self.0.lock();
        let hold = table.get_mut(&ino);
        hold.map(|hold| hold.is_orphan = true).is_some()
    }
}
