//! What `statx` says of a file. No symlink is followed.

use std::ffi::OsStr;
use std::os::fd::AsFd;

use rustix::fs::{self, AtFlags, FileType, StatxAttributes, StatxFlags, StatxTimestamp};
use rustix::io::Result;

/// Seconds since 1970, and nanoseconds.
pub type Time = (i64, u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Identity {
    pub device: u64,
    pub ino: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Stat {
    pub identity: Identity,
    pub kind: FileType,
    /// The permission, set-ID and sticky bits.
    pub mode: u32,
    pub owner: (u32, u32),
    pub links: u32,
    pub size_bytes: u64,
    pub allocated_bytes: u64,
    pub rdev: u64,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    pub is_mountpoint: bool,
}

impl Stat {
    pub fn of(file: impl AsFd) -> Result<Stat> {
        Stat::at(file, OsStr::new(""))
    }

    pub fn at(dir: impl AsFd, name: &OsStr) -> Result<Stat> {
        let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT | AtFlags::EMPTY_PATH;
        let it = fs::statx(dir, name, flags, StatxFlags::BASIC_STATS)?;
        let time = |time: StatxTimestamp| (time.tv_sec, time.tv_nsec);
        Ok(Stat {
            identity: Identity {
                device: fs::makedev(it.stx_dev_major, it.stx_dev_minor),
                ino: it.stx_ino,
            },
            kind: FileType::from_raw_mode(it.stx_mode.into()),
            mode: u32::from(it.stx_mode) & 0o7777,
            owner: (it.stx_uid, it.stx_gid),
            links: it.stx_nlink,
            size_bytes: it.stx_size,
            allocated_bytes: it.stx_blocks.saturating_mul(512),
            rdev: fs::makedev(it.stx_rdev_major, it.stx_rdev_minor),
            accessed: time(it.stx_atime),
            modified: time(it.stx_mtime),
            changed: time(it.stx_ctime),
            is_mountpoint: it.stx_attributes.contains(StatxAttributes::MOUNT_ROOT),
        })
    }

    pub fn is_file(&self) -> bool {
        self.kind == FileType::RegularFile
    }

    pub fn is_directory(&self) -> bool {
        self.kind == FileType::Directory
    }

    /// About how many bytes a copy reads and writes, as it passes over the holes.
    pub fn data_bytes(&self) -> u64 {
        self.size_bytes.min(self.allocated_bytes) * u64::from(self.is_file())
    }

    /// Whether it is the same file with the same contents, though its names may have changed.
    pub fn is_unwritten_since(&self, earlier: &Stat) -> bool {
        let stamp = |it: &Stat| (it.identity, it.kind, it.size_bytes, it.modified);
        stamp(self) == stamp(earlier)
    }

    /// Whether it is the same file, and nothing at all has been done to it.
    pub fn is_unchanged_since(&self, earlier: &Stat) -> bool {
        self.is_unwritten_since(earlier) && self.changed == earlier.changed
    }
}
