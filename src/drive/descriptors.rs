//! Opening a drive's files, and keeping them open within the process's limit.
//!
//! The drives share that limit equally. A file that was written stays open until it
//! is synced, because closing it could lose the news of a failed write.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::fs::{self, IFlags, Mode, OFlags};
use rustix::io::Errno;
use rustix::process::{Resource, geteuid, getrlimit};

use super::DriveFile;
use crate::error::{Error, Result};

/// Files kept open per drive, besides those that await a sync.
const KEPT_OPEN: usize = 24;
/// For the mount, the working database, the control socket and hooks.
const PROCESS_DESCRIPTORS: u64 = 40;
/// A drive's directory, its lock, its held room, and those that its threads open briefly.
const DRIVE_DESCRIPTORS: u64 = 7;
/// A column may also be open with `O_DIRECT`.
const FILE_DESCRIPTORS: u64 = 2;

/// How many [`OpenFiles`] there are in this process.
static DRIVES: AtomicU64 = AtomicU64::new(0);

fn limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// Refuses a limit on open files under which so many drives couldn't work.
pub fn check_open_file_limit(drives: usize) -> Result<()> {
    let needed = PROCESS_DESCRIPTORS + drives as u64 * (DRIVE_DESCRIPTORS + FILE_DESCRIPTORS);
    match limit() {
        limit if limit < needed => Err(Error::Refused(format!(
            "{drives} drives need {needed} open files, and the limit is {limit}; raise it with `ulimit -n`, or LimitNOFILE= in a service"
        ))),
        _ => Ok(()),
    }
}

/// How many files one drive may have open.
fn share() -> usize {
    let each = limit().saturating_sub(PROCESS_DESCRIPTORS) / DRIVES.load(Ordering::Relaxed).max(1);
    (each.saturating_sub(DRIVE_DESCRIPTORS) / FILE_DESCRIPTORS).max(1) as usize
}

pub struct OpenFile {
    pub file: Arc<File>,
    pub writable: bool,
    /// The same file, opened with `O_DIRECT`.
    pub direct: Option<Arc<File>>,
    pub unsynced: bool,
}

pub struct OpenFiles(HashMap<DriveFile, OpenFile>);

impl OpenFiles {
    pub fn new() -> OpenFiles {
        DRIVES.fetch_add(1, Ordering::Relaxed);
        OpenFiles(HashMap::new())
    }

    pub fn get(&mut self, name: DriveFile) -> Option<&mut OpenFile> {
        self.0.get_mut(&name)
    }

    /// A file that is only read isn't kept if there is no room for it.
    pub fn keep(&mut self, name: DriveFile, open: OpenFile) {
        let share = share();
        if self.0.len() >= KEPT_OPEN.min(share) {
            self.close_idle();
        }
        if open.writable || (self.0.len() < share && !self.0.contains_key(&name)) {
            self.0.insert(name, open);
        }
    }

    pub fn close_idle(&mut self) {
        self.0
            .retain(|_, open| open.unsynced || Arc::strong_count(&open.file) > 1);
    }

    /// The files that must be synced early, so that `name` can be written too.
    pub fn in_the_way_of(&self, name: DriveFile) -> Vec<DriveFile> {
        if self.0.get(&name).is_some_and(|open| open.writable) {
            return Vec::new();
        }
        let unsynced = self.0.iter().filter(|(_, open)| open.unsynced);
        let names: Vec<DriveFile> = unsynced.map(|(name, _)| *name).collect();
        if names.len() >= share() {
            names
        } else {
            Vec::new()
        }
    }

    pub fn close_if_synced(&mut self, name: DriveFile) {
        self.0.retain(|other, open| *other != name || open.unsynced);
    }

    pub fn close(&mut self, name: DriveFile) {
        self.0.remove(&name);
    }

    pub fn close_all(&mut self) {
        self.0.clear();
    }
}

impl Drop for OpenFiles {
    fn drop(&mut self) {
        DRIVES.fetch_sub(1, Ordering::Relaxed);
    }
}

pub fn open_in(dir: &File, name: DriveFile, flags: OFlags) -> io::Result<File> {
    let open = |flags: OFlags| {
        let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW;
        let open = |flags| fs::openat(dir, name.to_string(), flags, Mode::RUSR | Mode::WUSR);
        // Updating an access time would be a write, and would wake the disk.
        rustix::io::retry_on_intr(|| match open(flags | OFlags::NOATIME) {
            Err(Errno::PERM) => open(flags),
            opened => opened,
        })
    };
    // NONBLOCK, so that a FIFO under one of our names can't hang us. EAGAIN means a
    // regular file whose lease is being broken, and the kernel limits that wait.
    let file = File::from(match open(flags | OFlags::NONBLOCK) {
        Err(Errno::AGAIN) => open(flags),
        opened => opened,
    }?);
    if flags.contains(OFlags::CREATE) {
        prepare(dir, name, &file);
    }
    Ok(file)
}

/// Sets up a file that may be new. A host that refuses any of this is still usable.
fn prepare(dir: &File, name: DriveFile, file: &File) {
    let (Ok(parent), Ok(found)) = (dir.metadata(), file.metadata()) else {
        return;
    };
    // Or one run as root would lock a user out of their own pool.
    if geteuid().is_root() && found.uid() == 0 && parent.uid() != 0 && found.nlink() == 1 {
        let _ = std::os::unix::fs::fchown(file, Some(parent.uid()), Some(parent.gid()));
    }
    // btrfs would need new room to overwrite these. The flag takes only on an empty file.
    let is_overwritten = matches!(name, DriveFile::Label(_) | DriveFile::Log(_));
    if is_overwritten
        && found.len() == 0
        && fs::fstatfs(file).is_ok_and(|host| host.f_type as u32 == libc::BTRFS_SUPER_MAGIC as u32)
        && let Ok(flags) = fs::ioctl_getflags(file)
    {
        let _ = fs::ioctl_setflags(file, flags | IFlags::NOCOW);
    }
}
