//! Getting a true figure of free space from a host that counts late.
//!
//! btrfs and ZFS count what was written or freed only when their transaction commits,
//! up to half a minute later. Until then the pool would count the same room twice, or
//! not at all.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::fs::{self, SeekFrom, StatVfs};

use super::backing::{BTRFS, ZFS, kind_of};
use super::ballast;

/// The figure may be out by one part in this many for each drive on the host.
const ERROR_PARTS: u64 = 256;

#[derive(Default)]
pub struct FreeSpace {
    /// Taken or freed by this drive since the host was last made to count.
    uncounted_bytes: AtomicU64,
}

pub fn available_bytes(stats: &StatVfs) -> u64 {
    stats.f_bavail.saturating_mul(stats.f_frsize)
}

/// The blocks that are reserved for root don't count.
pub fn size_bytes(stats: &StatVfs) -> u64 {
    let used = stats.f_blocks.saturating_sub(stats.f_bfree);
    used.saturating_add(stats.f_bavail)
        .saturating_mul(stats.f_frsize)
}

/// On ZFS, `syncfs` only writes the intent log, which counts nothing. But to find the holes of a
/// file that has just been written, ZFS waits for the transaction that stores it.
fn await_zfs_transaction(dir: &File) -> io::Result<()> {
    if let Some(file) = ballast::unnamed(dir)? {
        file.write_all_at(&[1], 0)?;
        fs::seek(&file, SeekFrom::Hole(0))?;
    }
    Ok(())
}

impl FreeSpace {
    /// Call it after so many bytes were taken or freed.
    pub fn note_change(&self, len_bytes: u64) {
        self.uncounted_bytes.fetch_add(len_bytes, Ordering::Relaxed);
    }

    /// Makes the host commit first if the error could matter, which on a large disk it
    /// does only when that is nearly full.
    pub fn measure(&self, dir: &File) -> io::Result<StatVfs> {
        let stats = fs::fstatvfs(dir)?;
        if self.uncounted_bytes.load(Ordering::Relaxed) <= available_bytes(&stats) / ERROR_PARTS {
            return Ok(stats);
        }
        self.uncounted_bytes.store(0, Ordering::Relaxed);
        // A write that failed is still reported to the sync of its own file.
        match kind_of(dir) {
            Some(BTRFS) => _ = fs::syncfs(dir),
            Some(ZFS) => _ = await_zfs_transaction(dir),
            _ => return Ok(stats),
        }
        Ok(fs::fstatvfs(dir)?)
    }
}
