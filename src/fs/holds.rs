//! Counting the references that the kernel holds to each inode.
//!
//! A hold is taken only under the pool's state lock, and an inode is deleted only
//! under that lock, after a fresh look at its holds. So a lookup never returns
//! an inode that is about to go. Giving a hold back needs only the table's lock.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::host::about_to_wait;
use crate::ids::{DatasetId, Ino};
use crate::meta::Inode;
use crate::pool::Tree;

#[derive(Default)]
struct Hold {
    count: u64,
    /// Saves a query for each of the many inodes that are forgotten but still named.
    is_orphan: bool,
}

/// The kernel gives its hold back a moment after the `unlink` or `close` has returned, unless the
/// file is still open. Nothing tells the two apart but waiting.
const GIVE_BACK_WITHIN: Duration = Duration::from_millis(200);
/// A huge file takes long to delete, and nobody should wait for all of it.
const MAX_WAIT: Duration = Duration::from_secs(3);

#[derive(Default)]
struct Table {
    /// As large as the kernel's inode cache for this mount, and no larger.
    holds: HashMap<Ino, Hold>,
    /// Held files that have lost their last name, have data, and haven't been waited for.
    expected: HashSet<Ino>,
    /// How many orphans have been given back, and are being deleted.
    reaping: usize,
    /// The file that a rollback is bringing back.
    spared: Option<Ino>,
}

#[derive(Default)]
pub(super) struct Holds {
    table: Mutex<Table>,
    reaped: Condvar,
}

/// An orphan's deletion, which ends when this is dropped.
pub(super) struct Reaping<'a>(&'a Holds);

impl Drop for Reaping<'_> {
    fn drop(&mut self) {
        self.0.table.lock().reaping -= 1;
        self.0.reaped.notify_all();
    }
}

/// Keeps an inode that has no name from being deleted, until this is dropped.
pub(super) struct Spared<'a>(&'a Holds);

impl Drop for Spared<'_> {
    fn drop(&mut self) {
        self.0.table.lock().spared = None;
    }
}

impl Holds {
    pub(super) fn spare(&self, ino: Ino) -> Spared<'_> {
        self.table.lock().spared = Some(ino);
        Spared(self)
    }

    pub(super) fn is_held(&self, ino: Ino) -> bool {
        self.table.lock().holds.contains_key(&ino)
    }

    /// The `Tree` is proof that the state lock is held.
    pub(super) fn take(&self, _locked: &Tree<'_>, inode: &Inode) {
        let mut table = self.table.lock();
        let hold = table.holds.entry(inode.ino).or_default();
        hold.count += 1;
        hold.is_orphan = inode.nlink == 0;
    }

    /// `None` unless that was the last hold on an orphan.
    pub(super) fn give_back(&self, ino: Ino, count: u64) -> Option<Reaping<'_>> {
        let mut table = self.table.lock();
        let hold = table.holds.get_mut(&ino)?;
        hold.count = hold.count.saturating_sub(count);
        if hold.count > 0 || !table.holds.remove(&ino)?.is_orphan {
            return None;
        }
        table.expected.remove(&ino);
        table.reaping += 1;
        Some(Reaping(self))
    }

    pub(super) fn held(&self) -> Vec<Ino> {
        self.table.lock().holds.keys().copied().collect()
    }

    pub(super) fn give_back_all(&self) {
        let mut table = self.table.lock();
        table.holds.clear();
        table.expected.clear();
    }

    /// Notes that an inode has no name. True if it is held, and so must stay.
    pub(super) fn keeps_orphan(&self, inode: &Inode) -> bool {
        let mut table = self.table.lock();
        let Some(hold) = table.holds.get_mut(&inode.ino) else {
            return table.spared == Some(inode.ino);
        };
        if !std::mem::replace(&mut hold.is_orphan, true)
            && (inode.disk_bytes() > 0
                || inode.is_truncating
                || inode.treatment.dataset != DatasetId::NONE)
        {
            table.expected.insert(inode.ino);
        }
        true
    }

    /// Waits for the room of the files that have just been deleted.
    pub(super) fn await_deletions(&self) {
        let mut table = self.table.lock();
        if table.expected.is_empty() && table.reaping == 0 {
            return;
        }
        about_to_wait();
        let (start, mut awaited) = (Instant::now(), table.expected.clone());
        let mut last_news = start;
        while (table.reaping > 0 || !awaited.is_empty()) && start.elapsed() < MAX_WAIT {
            self.reaped.wait_for(&mut table, GIVE_BACK_WITHIN);
            let count = awaited.len();
            awaited.retain(|ino| table.expected.contains(ino));
            if awaited.len() < count {
                last_news = Instant::now();
            } else if last_news.elapsed() >= GIVE_BACK_WITHIN {
                awaited
                    .drain()
                    .for_each(|ino| _ = table.expected.remove(&ino));
            }
        }
    }
}
