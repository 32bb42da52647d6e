//! The top of a tree that is moved from or to. All below it is reached from its descriptor, through
//! no symlink and no mountpoint, so that nothing which is swapped in can lead out of the tree.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, Dir, FlockOperation, Mode, OFlags, ResolveFlags, StatVfsMountFlags};
use rustix::io::Errno;

use super::stat::{Identity, Stat};
use crate::drive::{Directory, DriveFile, GLANCE, filesystem_of};
use crate::error::{Error, Result, shown};
use crate::fuse::daemon::mounts::aliases_of;
use crate::host::Host;
use crate::pool::belongs_to_pool;

pub const LOST_AND_FOUND: &str = "lost+found";
/// So many names of 255 bytes fit in one path.
const NAMES_AT_ONCE: usize = 15;
/// The `f_type` of ext4, XFS, btrfs, ZFS, F2FS and tmpfs, whose `syncfs` makes every file durable.
const SYNC_AS_A_WHOLE: [u32; 6] = [
    0xef53,
    0x5846_5342,
    0x9123_683e,
    0x2fc1_2fc1,
    0xf2f5_2010,
    0x0102_1994,
];
/// The `f_type` of NFS and of SMB, which refuse a lease even on a file that nobody has open.
const REFUSE_LEASES: [u32; 3] = [0x6969, 0xff53_4d42, 0xfe53_4d42];

pub struct Root {
    path: PathBuf,
    dir: OwnedFd,
    identity: Identity,
    /// The `f_type` of its filesystem.
    kind: u32,
    /// Equal for directories that share their free space.
    filesystem: u64,
    is_pool: bool,
}

/// What `df` says.
#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    pub total_bytes: u64,
    pub available_bytes: u64,
}

/// Opens a directory below `top`, only for use as the start of other paths.
pub fn open_beneath(top: impl AsFd, path: &Path) -> rustix::io::Result<OwnedFd> {
    let open = |dir: BorrowedFd<'_>, names: &[&OsStr]| {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let resolve = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
        fs::openat2(
            dir,
            PathBuf::from_iter(names),
            flags,
            Mode::empty(),
            resolve,
        )
    };
    let names: Vec<&OsStr> = path.iter().collect();
    let mut parts = names.chunks(NAMES_AT_ONCE);
    let first = open(top.as_fd(), parts.next().unwrap_or(&[OsStr::new(".")]))?;
    parts.try_fold(first, |dir, part| open(dir.as_fd(), part))
}

/// Opens a directory again, so that it can be listed, changed and synced.
pub fn reopen(dir: impl AsFd) -> rustix::io::Result<OwnedFd> {
    fs::openat(dir, ".", OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())
}

/// Opens what was just seen to be a regular file. If a FIFO has taken its place, this doesn't wait.
pub fn open_file(dir: impl AsFd, name: &OsStr) -> rustix::io::Result<std::fs::File> {
    let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    let open = |flags: OFlags| fs::openat(&dir, name, flags, Mode::empty());
    match open(flags | OFlags::NOATIME) {
        // Only the owner and root may ask for NOATIME.
        Err(Errno::PERM) => open(flags),
        opened => opened,
    }
    .map(Into::into)
}

/// The entries of a directory, each with its inode number.
pub fn list(
    dir: impl AsFd,
) -> rustix::io::Result<impl Iterator<Item = rustix::io::Result<(u64, OsString)>>> {
    let entries = Dir::new(reopen(dir)?)?.map(|entry| {
        entry.map(|it| {
            (
                it.ino(),
                OsStr::from_bytes(it.file_name().to_bytes()).to_owned(),
            )
        })
    });
    Ok(entries.filter(|entry| !entry.as_ref().is_ok_and(|it| it.1 == "." || it.1 == "..")))
}

impl Root {
    /// Opens a directory that the user has named. Symlinks on the way to it are followed.
    pub fn open(path: &Path, is_pool: bool) -> Result<Root> {
        let dir = fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty());
        Root::new(path.to_owned(), dir.map_err(Error::at(path))?, is_pool)
    }

    /// The tree at a path below this one.
    pub fn below(&self, path: &Path) -> Result<Root> {
        let dir = self.open_dir(path).and_then(reopen);
        let path = self.path_of(path);
        match dir {
            Ok(dir) => Root::new(path, dir, self.is_pool),
            Err(Errno::NOTDIR | Errno::LOOP | Errno::XDEV) => Err(Error::Refused(format!(
                "{} is not a directory of the pool; give a path that leads through no file, symlink or other mount",
                shown(&path)
            ))),
            Err(errno) => Err(Error::at(&path)(errno)),
        }
    }

    fn new(path: PathBuf, dir: OwnedFd, is_pool: bool) -> Result<Root> {
        let identity = Stat::of(&dir).map_err(Error::at(&path))?.identity;
        let filesystem = filesystem_of(&Directory::at(&path), &Host::default());
        Ok(Root {
            kind: fs::fstatfs(&dir).map_err(Error::at(&path))?.f_type as u32,
            filesystem: filesystem.unwrap_or(identity.device),
            path,
            dir,
            identity,
            is_pool,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The whole path of something below it, for messages.
    pub fn path_of(&self, below: &Path) -> PathBuf {
        self.path.components().chain(below.components()).collect()
    }

    pub fn identity(&self) -> Identity {
        self.identity
    }

    pub fn filesystem(&self) -> u64 {
        self.filesystem
    }

    pub fn is_pool(&self) -> bool {
        self.is_pool
    }

    pub fn has_leases(&self) -> bool {
        !REFUSE_LEASES.contains(&self.kind)
    }

    pub fn open_dir(&self, path: &Path) -> rustix::io::Result<OwnedFd> {
        open_beneath(&self.dir, path)
    }

    /// Itself, and the directories above it that are on its filesystem. A bind mount hides those
    /// above its top, so they are looked for through the filesystem's other mounts too.
    pub fn ancestors(&self) -> BTreeMap<Identity, OwnedFd> {
        let open = |dir: BorrowedFd<'_>, path: &Path| {
            let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
            let fd = fs::openat(dir, path, flags, Mode::empty()).ok()?;
            Some((Stat::of(&fd).ok()?.identity, fd))
        };
        let mut found: BTreeMap<Identity, OwnedFd> = BTreeMap::new();
        let aliases: Vec<PathBuf> = aliases_of(&self.path).unwrap_or_default();
        for start in aliases.iter().map(|it| &**it).chain([Path::new(".")]) {
            let mut next = open(self.as_fd(), start).filter(|it| it.0 == self.identity);
            while let Some((identity, fd)) = next {
                let is_above = |it: &Identity| it.device == identity.device && *it != identity;
                next = open(fd.as_fd(), Path::new("..")).filter(|it| is_above(&it.0));
                found.insert(identity, fd);
            }
        }
        found
    }

    /// Whether `dir`, which is at `path` below it, is a drive of any pool. That may be in use, even if
    /// it is one that this pool has lost sight of.
    pub fn has_drive_at(&self, dir: impl AsFd, path: &Path) -> bool {
        let has_label = |copy| {
            let label = DriveFile::Label(copy).to_string();
            Stat::at(&dir, label.as_ref()).is_ok_and(|it| it.is_file())
        };
        let drive = || Directory::at(self.path_of(path));
        (has_label(0) || has_label(1)) && belongs_to_pool(&drive(), 10 * GLANCE)
    }

    pub fn space(&self) -> Result<Space> {
        let stats = fs::fstatvfs(&self.dir).map_err(Error::at(&self.path))?;
        Ok(Space {
            total_bytes: stats.f_blocks.saturating_mul(stats.f_frsize),
            available_bytes: stats.f_bavail.saturating_mul(stats.f_frsize),
        })
    }

    pub fn is_read_only(&self) -> bool {
        fs::fstatvfs(&self.dir).is_ok_and(|it| it.f_flag.contains(StatVfsMountFlags::RDONLY))
    }

    /// Keeps other moves out of this tree for as long as the result lives. The directories above it
    /// get a shared lock, which keeps out a move of any tree that holds this one. A filesystem
    /// without locks keeps none out.
    pub fn lock(&self) -> Result<Vec<OwnedFd>> {
        let mut locks: Vec<OwnedFd> = Vec::new();
        for (identity, dir) in self.ancestors() {
            let Ok(dir) = reopen(dir) else { continue };
            let operation = if identity == self.identity {
                FlockOperation::NonBlockingLockExclusive
            } else {
                FlockOperation::NonBlockingLockShared
            };
            if fs::flock(&dir, operation) == Err(Errno::WOULDBLOCK) {
                return Err(Error::Refused(format!(
                    "{} is locked by another move-in or move-out; wait until that has ended",
                    shown(&self.path)
                )));
            }
            locks.push(dir);
        }
        Ok(locks)
    }

    /// Makes all changes durable, provided that each was followed by [`Root::sync_entry`].
    pub fn sync(&self) -> Result<()> {
        // Any fsync commits the whole of a pool. On an ext4 that has shut down, `syncfs` may
        // succeed, and only the fsync fails.
        let synced = if self.is_pool {
            Ok(())
        } else {
            fs::syncfs(&self.dir)
        };
        synced
            .and_then(|()| fsync(&self.dir))
            .map_err(Error::at(&self.path))
    }

    /// Syncs one file or directory where `syncfs` may not cover it, as on FUSE and over a network.
    pub fn sync_entry(&self, entry: impl AsFd) -> rustix::io::Result<()> {
        if self.is_pool || SYNC_AS_A_WHOLE.contains(&self.kind) {
            Ok(())
        } else if Stat::of(&entry)?.is_directory() {
            fsync(reopen(entry)?)
        } else {
            fs::fsync(entry)
        }
    }
}

/// Some network filesystems can't sync a directory, as they store its names at once.
fn fsync(dir: impl AsFd) -> rustix::io::Result<()> {
    match fs::fsync(dir) {
        Err(Errno::INVAL | Errno::NOTSUP) => Ok(()),
        synced => synced,
    }
}

impl AsFd for Root {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.dir.as_fd()
    }
}
