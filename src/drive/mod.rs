//! All drive I/O. Everything a pool does to a drive goes through [`Drive`], so
//! tests can put faults and power cuts behind it.

mod backing;
mod ballast;
mod cause;
mod descriptors;
mod device;
mod direct;
mod directory;
mod discard;
mod each;
mod features;
mod file;
mod free_space;
mod handle;
mod identity;
pub mod label;
mod life;
mod lock;
mod lookup;
mod name;
mod queue;
mod reserve;
mod smart;
pub mod spin;
mod system_disk;
mod turns;

use std::ffi::OsString;
use std::io;
use std::ops::Range;
use std::path::Path;

pub use backing::Backing;
pub use cause::{Cause, Obstacle};
pub use descriptors::check_open_file_limit;
pub use direct::read_exact as read_directly;
pub use directory::Directory;
pub use each::{ask_all, check_all, drain_all, evict_all, probe_all};
pub use features::Features;
pub use file::{DriveFile, Generation};
pub use handle::{Condition, Counters, DriveHandle, Request, WriteMark};
pub use identity::DiskIdentity;
pub use life::Stage;
pub use lookup::{GLANCE, glance_at, look_up};
pub use name::PoolName;
pub use reserve::{Held, Hold, MAX_AHEAD_BYTES, Wanted};
pub use smart::{Smart, SmartHealth};
pub use system_disk::{check_off_system_disk, filesystem_of};
pub use turns::{Client, SLICE};

/// The filesystem that a drive lives on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HostSpace {
    pub backing: Backing,
    /// What would be available if it held no files.
    pub size_bytes: u64,
    pub available_bytes: u64,
    pub is_read_only: bool,
    /// What the columns take, on a host that can't punch holes in them.
    pub column_bytes: Option<u64>,
}

/// A user and a group.
pub type Owner = (u32, u32);

/// A flat directory of sparse files.
///
/// Nothing is durable until [`Drive::sync`] of that file succeeds. Until then a
/// power cut may keep any part of any write, and may forget a new file or bring
/// back a removed one.
pub trait Drive: Send + Sync {
    /// Where it was named. A drive's identity is its label.
    fn path(&self) -> &Path;

    /// Makes the directory if it's missing. Root makes it for `owner`.
    fn make(&self, owner: Option<Owner>) -> io::Result<()>;

    fn owner(&self) -> Option<Owner> {
        None
    }

    /// Claims the drive. False if another process has it.
    fn lock(&self) -> io::Result<bool>;

    /// Gives up the claim, and every open file.
    fn unlock(&self);

    /// Fails if the directory is gone, or is no longer the one first opened, or its
    /// filesystem has shut down. It doesn't ask the disk itself.
    fn check(&self) -> io::Result<()>;

    /// Fails if the kernel knows that the disk is dead. It wakes no disk.
    fn check_device(&self) -> io::Result<()> {
        Ok(())
    }

    /// The disk that it is on, as far as that is known. It wakes no disk.
    fn disk(&self) -> DiskIdentity {
        DiskIdentity::default()
    }

    /// Reads a little from the disk itself, and says whether it did. Unless the caller knows that
    /// it `is_turning`, it doesn't if that could wake the disk or keep it from spinning down.
    fn try_disk(&self, _is_turning: bool) -> io::Result<bool> {
        Ok(true)
    }

    /// Every name in the directory but `lost+found`.
    fn list(&self) -> io::Result<Vec<OsString>>;

    fn space(&self) -> io::Result<HostSpace>;

    /// Fails if this user can't read the file.
    fn len_bytes(&self, file: DriveFile) -> io::Result<u64>;

    /// Fills `buffer`, or fails. Holes read as zeros.
    fn read(&self, file: DriveFile, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// Like `read`, but only if that needs no waiting for the disk.
    fn read_if_cached(&self, _file: DriveFile, _offset: u64, _buffer: &mut [u8]) -> bool {
        false
    }

    /// Brings some ranges into the host's cache, and no more than that. Returns whether any came
    /// from the disk. An error is left for the read that follows to find.
    fn load(&self, _file: DriveFile, _ranges: &[Range<u64>]) -> bool {
        false
    }

    /// Lets the host forget a range that was loaded.
    fn unload(&self, _file: DriveFile, _range: Range<u64>) {}

    /// Makes the next read of `file` show what a power cut would leave. A cache may
    /// hold good bytes that a killed or failed writer never synced, over bad ones
    /// on the disk. A failure to store them is left for [`Drive::sync`] to report.
    fn evict(&self, _file: DriveFile) {}

    /// Writes `parts` one after another, and makes the file if it's missing.
    fn write(&self, file: DriveFile, offset: u64, parts: &[&[u8]]) -> io::Result<()>;

    /// Makes the file's bytes and its name durable. After a failure the unsynced
    /// bytes may be gone for good, though a second call succeeds.
    fn sync(&self, file: DriveFile) -> io::Result<()>;

    /// Gives a range back to the host. A drive that can't may do nothing.
    fn punch(&self, file: DriveFile, range: Range<u64>) -> io::Result<()>;

    /// Cuts a file that is longer.
    fn truncate(&self, file: DriveFile, len_bytes: u64) -> io::Result<()>;

    /// Takes or gives back room on the host, until so much is held. Returns how much
    /// is: less if it takes several calls, and nothing on a host that has no way.
    fn hold(&self, _hold: Hold, _len_bytes: u64) -> io::Result<u64> {
        Ok(0)
    }

    /// Succeeds if the file is already gone.
    fn remove(&self, file: DriveFile) -> io::Result<()>;
}
