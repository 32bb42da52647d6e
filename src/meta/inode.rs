//! An inode and its timestamps, as values. `tree_rows.rs` has how they are stored.

use std::time::{Duration, SystemTime};

use rustix::fs::FileType;

use crate::ids::Ino;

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
}

impl Inode {
    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.mode)
    }

    pub fn is_directory(&self) -> bool {
        self.kind() == FileType::Directory
    }
}
