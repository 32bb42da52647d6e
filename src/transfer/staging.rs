//! The private directory at the top of a destination, in which copies are made and verified before
//! they get their real names. No file in it is ever the only copy, so any may be deleted.

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::fs::{self, AtFlags, Mode, RenameFlags};
use rustix::io::Errno;

use super::attributes::ACLS;
use super::root::{Root, list, reopen};
use super::stat::Stat;
use crate::error::{Error, Result, shown};

pub const STAGING: &str = ".mendfs-moving";
/// The one file in it that outlives a run. It has the directories' times.
pub const TIMES: &str = "times";

pub struct Staging {
    path: PathBuf,
    dir: OwnedFd,
    next_name: AtomicU64,
}

/// A name in the staging directory. Whatever still has that name is deleted with it.
pub struct Staged<'a> {
    dir: BorrowedFd<'a>,
    /// `None` once it has been renamed.
    name: Option<OsString>,
}

fn remove(dir: impl AsFd, name: &OsStr) -> rustix::io::Result<()> {
    match fs::unlinkat(&dir, name, AtFlags::empty()) {
        Err(Errno::ISDIR) => fs::unlinkat(dir, name, AtFlags::REMOVEDIR),
        removed => removed,
    }
}

impl Staging {
    fn open(root: &Root) -> Result<Option<Staging>> {
        let path = root.path_of(Path::new(STAGING));
        let dir = match root.open_dir(Path::new(STAGING)).and_then(reopen) {
            Err(Errno::NOENT) => return Ok(None),
            dir => dir.map_err(Error::at(&path))?,
        };
        Ok(Some(Staging {
            path,
            dir,
            // The names differ from run to run, so that one can show which directory this is.
            next_name: AtomicU64::new(fastrand::u64(..1 << 48)),
        }))
    }

    /// Deletes the unfinished copies of an earlier run.
    pub fn clear_leftovers(root: &Root) -> Result<()> {
        let Some(staging) = Staging::open(root)? else {
            return Ok(());
        };
        let clear = || {
            list(&staging.dir)?.try_for_each(|entry| match entry?.1 {
                name if name.to_str().is_some_and(|it| it.parse::<u64>().is_ok()) => {
                    remove(&staging.dir, &name)
                }
                _ => Ok(()),
            })
        };
        staging.check_owner()?;
        clear().map_err(Error::at(&staging.path))
    }

    /// Another user could swap the files in a directory of theirs.
    fn check_owner(&self) -> Result<()> {
        let (uid, _) = Stat::of(&self.dir).map_err(Error::at(&self.path))?.owner;
        if uid == rustix::process::geteuid().as_raw() {
            return Ok(());
        }
        Err(Error::Refused(format!(
            "{} belongs to user {uid}; go on with that move as that user, or remove the directory",
            shown(&self.path)
        )))
    }

    /// It is refused if one of the sources is a view of this destination, as a network share of it
    /// would be. Each file would then pass for its own copy, and be deleted.
    pub fn make(root: &Root, sources: &[Root]) -> Result<Staging> {
        match fs::mkdirat(root, STAGING, Mode::RWXU) {
            Ok(()) | Err(Errno::EXIST) => {}
            Err(errno) => return Err(Error::at(root.path())(errno)),
        }
        let staging = Staging::open(root)?.ok_or_else(|| Error::at(root.path())(Errno::NOENT))?;
        staging.check_owner()?;
        // The copies must inherit no ACL and no setgid bit from the destination's top.
        for acl in ACLS {
            match fs::fremovexattr(&staging.dir, acl) {
                Ok(()) | Err(Errno::NODATA | Errno::NOTSUP) => {}
                Err(errno) => return Err(Error::at(&staging.path)(errno)),
            }
        }
        fs::fchmod(&staging.dir, Mode::RWXU).map_err(Error::at(&staging.path))?;
        for source in sources {
            if staging.shows_in(source)? {
                // It stays if it has an earlier run's record.
                let _ = remove(root, OsStr::new(STAGING));
                return Err(Error::Refused(format!(
                    "{} and {} show the same files; name the disks themselves",
                    shown(source.path()),
                    shown(root.path())
                )));
            }
        }
        Ok(staging)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// A name that nothing has yet.
    pub fn stage(&self) -> Staged<'_> {
        let number = self.next_name.fetch_add(1, Ordering::Relaxed);
        Staged {
            dir: self.dir.as_fd(),
            name: Some(number.to_string().into()),
        }
    }

    /// Whether this very directory shows at the top of `other`.
    fn shows_in(&self, other: &Root) -> Result<bool> {
        let probe = self.stage();
        fs::mkdirat(probe.dir, probe.name(), Mode::RWXU).map_err(Error::at(&self.path))?;
        Ok(other
            .open_dir(&Path::new(STAGING).join(probe.name()))
            .is_ok())
    }

    /// Call it when a move has ended.
    pub fn remove(&self, root: &Root) -> Result<()> {
        match remove(&self.dir, OsStr::new(TIMES)) {
            Ok(()) | Err(Errno::NOENT) => remove(root, OsStr::new(STAGING)),
            Err(errno) => Err(errno),
        }
        .map_err(Error::at(&self.path))
    }
}

impl AsFd for Staging {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.dir.as_fd()
    }
}

impl<'a> Staged<'a> {
    pub fn dir(&self) -> BorrowedFd<'a> {
        self.dir
    }

    pub fn name(&self) -> &OsStr {
        self.name.as_deref().unwrap_or_default()
    }

    /// Gives it its real name. It fails with EEXIST if that is taken.
    pub fn place(mut self, dir: impl AsFd, name: &OsStr) -> rustix::io::Result<()> {
        match fs::renameat_with(self.dir, self.name(), &dir, name, RenameFlags::NOREPLACE) {
            // NFS and some FUSE filesystems lack the flag.
            Err(Errno::INVAL) => self.place_without_flag(dir, name),
            renamed => renamed.map(|()| self.name = None),
        }
    }

    /// A link replaces nothing either. Where none can be made, as for a directory or on exFAT, a
    /// look at the name must do.
    fn place_without_flag(&self, dir: impl AsFd, name: &OsStr) -> rustix::io::Result<()> {
        match fs::linkat(self.dir, self.name(), &dir, name, AtFlags::empty()) {
            Err(Errno::PERM | Errno::NOTSUP | Errno::NOSYS) => match Stat::at(&dir, name) {
                Err(Errno::NOENT) => fs::renameat(self.dir, self.name(), dir, name),
                found => found.and(Err(Errno::EXIST)),
            },
            linked => linked,
        }
    }
}

impl Drop for Staged<'_> {
    fn drop(&mut self) {
        if let Some(name) = &self.name {
            // If this fails, the next run deletes it.
            let _ = remove(self.dir, name);
        }
    }
}
