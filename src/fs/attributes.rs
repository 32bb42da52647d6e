//! An inode's own fields: mode, owner, size and times, and the privileges that
//! a change takes away. Reading never changes `atime`.

use rustix::fs::FileType;
use rustix::io::Errno;

use super::xattrs::drop_capabilities;
use super::{Fs, acl, contents, load, require};
use crate::error::Result;
use crate::ids::Ino;
use crate::meta::{Inode, Time};

/// Every bit of a mode but the type.
pub(super) const PERMISSION_BITS: u32 = 0o7777;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetTime {
    Now,
    At(Time),
}

impl SetTime {
    fn or(self, now: Time) -> Time {
        match self {
            SetTime::Now => now,
            SetTime::At(time) => time,
        }
    }
}

/// What `chmod`, `chown`, `truncate` and `utimensat` change. `None` keeps a field.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SetAttr {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size_bytes: Option<u64>,
    pub atime: Option<SetTime>,
    pub mtime: Option<SetTime>,
    /// Also does what [`Fs::drop_set_id`] does.
    pub drop_set_id: bool,
    /// Clears a file's setgid even if its group may not execute it, as a change by
    /// someone outside that group must.
    pub drop_any_setgid: bool,
}

impl Fs {
    pub fn getattr(&self, ino: Ino) -> Result<Inode> {
        self.view(|tree| load(tree, ino))
    }

    pub fn readlink(&self, ino: Ino) -> Result<Vec<u8>> {
        let inode = self.getattr(ino)?;
        require(inode.kind() == FileType::Symlink, Errno::INVAL)?;
        Ok(inode.target)
    }

    pub fn setattr(&self, ino: Ino, set: &SetAttr) -> Result<Inode> {
        let end = set.size_bytes.unwrap_or(0);
        self.update_inode(
            ino,
            end,
            self.need_to_rewrite(ino)?,
            |tree, mut inode, now| {
                // First, because it alone can be refused.
                if let Some(size_bytes) = set.size_bytes {
                    contents::resize(tree, &mut inode, size_bytes, now)?;
                }
                if (set.uid.is_some() || set.gid.is_some()) && !inode.is_directory() {
                    drop_capabilities(tree, ino)?;
                }
                if set.drop_set_id {
                    inode.mode = without_set_id(&inode);
                }
                if set.drop_any_setgid && !inode.is_directory() {
                    inode.mode &= !libc::S_ISGID;
                }
                if let Some(mode) = set.mode {
                    inode.mode = inode.mode & !PERMISSION_BITS | mode & PERMISSION_BITS;
                    acl::follow_mode(tree, &inode)?;
                }
                inode.uid = set.uid.unwrap_or(inode.uid);
                inode.gid = set.gid.unwrap_or(inode.gid);
                inode.atime = set.atime.map_or(inode.atime, |time| time.or(now));
                inode.mtime = set.mtime.map_or(inode.mtime, |time| time.or(now));
                inode.ctime = now;
                tree.put(&inode)?;
                Ok(inode)
            },
        )
    }

    pub fn truncate(&self, ino: Ino, size_bytes: u64) -> Result<Inode> {
        let set = SetAttr {
            size_bytes: Some(size_bytes),
            ..SetAttr::default()
        };
        self.setattr(ino, &set)
    }

    /// Clears setuid, and setgid from a file that its group may execute. Call it
    /// before an unprivileged user changes the contents. True if the mode changed.
    pub fn drop_set_id(&self, ino: Ino) -> Result<bool> {
        let inode = self.getattr(ino)?;
        if without_set_id(&inode) == inode.mode {
            return Ok(false);
        }
        let set = SetAttr {
            drop_set_id: true,
            ..SetAttr::default()
        };
        self.setattr(ino, &set).map(|_| true)
    }
}

fn without_set_id(inode: &Inode) -> u32 {
    match (inode.is_directory(), inode.mode & libc::S_IXGRP != 0) {
        (true, _) => inode.mode,
        (false, true) => inode.mode & !(libc::S_ISUID | libc::S_ISGID),
        (false, false) => inode.mode & !libc::S_ISUID,
    }
}
