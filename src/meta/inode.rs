//! An inode and its timestamps, as values. `tree_rows.rs` has how they are stored.

use std::time::{Duration, SystemTime};

use rustix::fs::FileType;

use super::style::Style;
use crate::ids::{DatasetId, Ino};

/// `du` counts a file in whole pages.
pub const PAGE_BYTES: u64 = 4096;
/// What a quota counts for each name of an inode: about the room that its rows take in the logs.
pub const FILE_COST_BYTES: u64 = 1024;

/// What a quota counts for an xattr. The logs keep it several times over, with room to grow.
pub fn xattr_cost_bytes(name: &[u8], len_bytes: usize) -> u64 {
    16 * (name.len() + len_bytes) as u64
}

pub(super) const NANOS_PER_SECOND: u32 = 1_000_000_000;

/// A timestamp as in `struct timespec`: `nanos` counts forward, also before 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time {
    pub seconds: i64,
    pub nanos: u32,
}

impl Time {
    /// Whole seconds since 1970, or 0 for an earlier time.
    pub fn since_1970(self) -> u64 {
        self.seconds.max(0) as u64
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Time {
        let nanos: i128 = match time.duration_since(SystemTime::UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Time {
            seconds: nanos.div_euclid(NANOS_PER_SECOND.into()) as i64,
            nanos: nanos.rem_euclid(NANOS_PER_SECOND.into()) as u32,
        }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> SystemTime {
        let seconds = Duration::from_secs(time.seconds.unsigned_abs());
        let whole = if time.seconds < 0 {
            SystemTime::UNIX_EPOCH - seconds
        } else {
            SystemTime::UNIX_EPOCH + seconds
        };
        whole + Duration::from_nanos(time.nanos.into())
    }
}

/// What an inode gets from the datasets that it lies in. A directory hands it on to its entries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Treatment {
    /// The innermost. One that no longer exists counts as none.
    pub dataset: DatasetId,
    pub skips_snapshots: bool,
    pub style: Style,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Inode {
    pub ino: Ino,
    /// The type and permission bits, as in `st_mode`.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    /// Zero for an inode that has no name, such as a file that was unlinked while open.
    pub nlink: u32,
    pub rdev: u32,
    pub size_bytes: u64,
    /// The bytes that aren't holes.
    pub allocated_bytes: u64,
    /// The directory of its latest name: `..` for a directory, a hint otherwise.
    pub parent: Ino,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    /// Where a symlink points.
    pub target: Vec<u8>,
    /// When it was made. `None` if that was under format version 1.
    pub btime: Option<Time>,
    /// It was truncated, and the data beyond its end is yet to be freed. That data is
    /// dead, and still counts in `allocated_bytes`.
    pub is_truncating: bool,
    /// The bytes of its holes that `fallocate` has set room aside for. They may lie beyond its end.
    pub reserved_bytes: u64,
    pub treatment: Treatment,
    /// No new snapshot has it. That goes for all of a tree that skips snapshots, except its top.
    pub is_hidden: bool,
}

impl Inode {
    /// An inode like this one, but with no data and in no dataset.
    pub fn emptied(&self) -> Inode {
        Inode {
            allocated_bytes: 0,
            reserved_bytes: 0,
            is_truncating: false,
            treatment: Treatment::default(),
            is_hidden: false,
            ..self.clone()
        }
    }

    /// Makes a new inode a part of what its directory is a part of.
    pub fn inherit(&mut self, directory: &Inode) {
        self.treatment = directory.treatment;
        self.is_hidden = directory.treatment.skips_snapshots;
    }

    /// Its data and its reserved room, as `du` counts them.
    pub fn disk_bytes(&self) -> u64 {
        (self.allocated_bytes.min(self.size_bytes) + self.reserved_bytes)
            .next_multiple_of(PAGE_BYTES)
    }

    /// What it counts towards a quota, without its xattrs.
    pub fn cost_bytes(&self) -> u64 {
        let names = if self.is_directory() {
            1
        } else {
            self.nlink.max(1)
        };
        self.disk_bytes() + u64::from(names) * FILE_COST_BYTES
    }

    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.mode)
    }

    pub fn is_directory(&self) -> bool {
        self.kind() == FileType::Directory
    }
}
