//! Getting a true figure of free space from a host that counts late.
//!
//! btrfs and ZFS count what was written or freed only when their transaction commits,
//! up to half a minute later. Until then the pool would count the same room twice, or
//! not at all.

use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::fs::{self, StatVfs};

/// The `f_type` of btrfs and of ZFS.
const LATE_COUNTERS: [u32; 2] = [0x9123_683e, 0x2fc1_2fc1];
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
        if !LATE_COUNTERS.contains(&(fs::fstatfs(dir)?.f_type as u32)) {
            return Ok(stats);
        }
        // A write that failed is still reported to the sync of its own file.
        let _ = fs::syncfs(dir);
        Ok(fs::fstatvfs(dir)?)
    }
}
