//! POSIX semantics on a [`Pool`]: one method per operation, on inode numbers.
//!
//! Each operation that changes anything is one [`Pool::update`], so a crash
//! keeps all of it or none. An update can't be rolled back, so every check comes
//! before the first change. Permissions and locks are the caller's job.
//!
//! Methods that say they *hold* an inode count a reference to it, which
//! [`Fs::forget`] gives back. An inode lives while it has a name or is held.

mod acl;
mod attributes;
mod contents;
mod copy;
mod create;
mod datasets;
mod directories;
mod holds;
mod orphans;
mod pool_path;
mod rename;
mod restore;
mod rollback;
mod scope;
mod xattrs;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;
use rustix::io::Errno;

pub use acl::{ACCESS_ACL, DEFAULT_ACL};
pub use attributes::{SetAttr, SetTime};
pub use contents::{Allocate, HOLE_UNIT_BYTES, Seek};
pub use create::NewInode;
pub use rename::RenameMode;
pub use restore::{Restore, Restored};
pub use rollback::{Rollback, RolledBack, Stale};
pub use xattrs::{CAPABILITIES, XattrMode, is_valid_xattr};

use crate::error::{Error, Result};
use crate::ids::{Ino, SnapshotId};
pub use crate::meta::MAX_NAME_BYTES;
use crate::meta::{Counter, FILE_COST_BYTES, Inode, Time, Treatment, Version};
use crate::pool::{Need, Pool, Tree};
use crate::upkeep;
use holds::Holds;

pub const MAX_SYMLINK_BYTES: usize = 4095;
pub const MAX_FILE_BYTES: u64 = 1 << 60;
/// How many names a file may have. Comparing two versions of it holds them all in memory.
pub const MAX_LINKS: u32 = 100_000;
/// How deep a directory may be moved. Its new ancestors are all read under the lock.
pub const MAX_MOVE_DEPTH: usize = 1 << 16;
/// The most that is written in one update, and so atomically.
pub const MAX_WRITE_BYTES: usize = 1 << 20;
/// The limit on one value, and on an inode's list of names. Both are Linux's.
pub const MAX_XATTR_BYTES: usize = 64 << 10;

pub struct Fs {
    pool: Arc<Pool>,
    version: Version,
    holds: Holds,
    /// The nameless directories that restores are building under.
    scaffolds: Mutex<BTreeSet<Ino>>,
    /// Held for the whole of a rollback, and of a change of a dataset.
    rolling_back: Mutex<()>,
    /// Rises, under the pool's lock, whenever a program renames a directory.
    directory_moves: AtomicU64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StatFs {
    pub total_bytes: u64,
    pub available_bytes: u64,
    pub inodes: u64,
    /// An estimate: inodes take their space from the same pool as data.
    pub available_inodes: u64,
}

impl Fs {
    /// Also deletes the files that were open but unlinked when the pool was last used, and
    /// finishes a rollback that was cut short.
    pub fn new(pool: Arc<Pool>) -> Result<Fs> {
        let mut fs = Fs::at(pool, Version::Live);
        fs.forget_all()?;
        if let Some(record) = fs.pool.snapshots().rollback() {
            fs.resume_rollback(record)?;
        }
        Ok(fs)
    }

    /// The tree that a snapshot has. It takes no changes, and nothing in it needs holding.
    pub fn of_snapshot(pool: &Arc<Pool>, id: SnapshotId) -> Fs {
        Fs::at(pool.clone(), Version::Snapshot(id))
    }

    fn at(pool: Arc<Pool>, version: Version) -> Fs {
        Fs {
            pool,
            version,
            holds: Holds::default(),
            scaffolds: Mutex::default(),
            rolling_back: Mutex::default(),
            directory_moves: AtomicU64::default(),
        }
    }

    pub fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    /// Makes every finished operation durable, on every file.
    pub fn fsync(&self) -> Result<()> {
        self.pool.commit()
    }

    /// The same, for a program that needs it only of one file.
    pub fn fsync_file(&self, ino: Ino) -> Result<()> {
        self.pool.commit_for(ino)
    }

    pub fn statfs(&self) -> Result<StatFs> {
        self.statfs_of(Ino::ROOT)
    }

    /// The room that there is where an inode lies: in its dataset's mode, and under its quotas.
    pub fn statfs_of(&self, ino: Ino) -> Result<StatFs> {
        self.await_deletions();
        let room = self.pool.room();
        let (inode, inodes) = self.view(|tree| Ok((tree.inode(ino)?, tree.inode_count())))?;
        let Treatment { dataset, style, .. } = inode.unwrap_or_default().treatment;
        let (quota, [unit_bytes, cost_bytes]) = self.pool.view(|state| {
            let costs =
                [None, style.mode].map(|mode| state.capacity().room_for(1 << 20, mode).max(1));
            (state.datasets().tightest_quota(dataset), costs)
        });
        let in_mode = |bytes: u64| {
            (u128::from(bytes) * u128::from(unit_bytes) / u128::from(cost_bytes)) as u64
        };
        let available_bytes = in_mode(room.available_bytes);
        Ok(match quota {
            None => StatFs {
                total_bytes: in_mode(room.total_bytes),
                available_bytes,
                inodes,
                available_inodes: available_bytes / FILE_COST_BYTES,
            },
            Some(quota) => {
                let available_bytes = available_bytes.min(quota.left_bytes());
                StatFs {
                    total_bytes: quota
                        .limit_bytes
                        .min(quota.total.used_bytes + available_bytes),
                    available_bytes,
                    inodes: quota.total.files,
                    available_inodes: available_bytes / FILE_COST_BYTES,
                }
            }
        })
    }

    fn view<T>(&self, look: impl FnOnce(&Tree<'_>) -> Result<T>) -> Result<T> {
        self.pool.view_tree(self.version, |tree| {
            tree.check_primary().and_then(|()| look(tree))
        })
    }

    /// After `rm` has returned, `df` must show the room, and a write must find it.
    fn await_deletions(&self) {
        if self.pool.host().threads {
            self.holds.await_deletions();
        }
    }

    /// Frees what deletions have left behind, which counts against quotas and against the room that
    /// isn't set aside.
    fn finish_deletions(&self) -> Result<()> {
        self.await_deletions();
        while self.pool.truncate_step()? {}
        while self.pool.snapshots().prune_step()? {}
        // Dirty data counts as if it didn't compress.
        match self
            .pool
            .view(|state| state.db().counter(Counter::ReservedBytes))
        {
            0 => Ok(()),
            _ => self.pool.commit(),
        }
    }

    fn need_to_rewrite(&self, ino: Ino) -> Result<Need> {
        self.view(|tree| tree.need_to_rewrite(|_| Ok(ino)))
    }

    /// Runs `change`, after making room for it if need be. If that refuses for want of room or quota,
    /// it is run once more.
    fn update<T>(
        &self,
        need: Need,
        mut change: impl FnMut(&mut Tree<'_>, Time) -> Result<T>,
    ) -> Result<T> {
        if self.version != Version::Live {
            return Err(self
                .pool
                .read_only()
                .map_or(Errno::ROFS.into(), Error::ReadOnly));
        }
        let (mut has_waited, mut has_freed) = (false, false);
        loop {
            let checked = |tree: &mut Tree<'_>| {
                tree.check_primary()
                    .and_then(|()| change(tree, self.pool.now()))
            };
            match self.pool.update(need, checked) {
                // This ends: `make_room` fails once there is nothing left to free.
                Err(Error::Crowded) => match upkeep::make_room(&self.pool, need) {
                    Err(Error::Full) if !std::mem::replace(&mut has_waited, true) => {
                        self.await_deletions()
                    }
                    made => made?,
                },
                Err(Error::Full) if upkeep::widen_for_writer(&self.pool)? => {}
                Err(Error::Full | Error::Posix(Errno::DQUOT))
                    if !std::mem::replace(&mut has_freed, true) =>
                {
                    self.finish_deletions()?
                }
                result => return result,
            }
        }
    }

    /// Like [`Fs::update`], for a change to one inode that may make it as long as `end`.
    fn update_inode<T>(
        &self,
        ino: Ino,
        end: u64,
        need: Need,
        mut change: impl FnMut(&mut Tree<'_>, Inode, Time) -> Result<T>,
    ) -> Result<T> {
        let mut step = |tree: &mut Tree<'_>, now: Time| {
            let mut inode = load(tree, ino)?;
            let is_clear = tree.clear_way(&mut inode, end)?;
            is_clear.then(|| change(tree, inode, now)).transpose()
        };
        loop {
            if let Some(value) = self.update(need, &mut step)? {
                return Ok(value);
            }
        }
    }
}

/// Numbers are never reused, so one that names nothing is a stale handle.
fn load(tree: &Tree<'_>, ino: Ino) -> Result<Inode> {
    Ok(tree.inode(ino)?.ok_or(Errno::STALE)?)
}

fn mark_modified(inode: &mut Inode, now: Time) {
    inode.mtime = now;
    inode.ctime = now;
}

fn require(holds: bool, otherwise: Errno) -> Result<()> {
    Ok(holds.then_some(()).ok_or(otherwise)?)
}
