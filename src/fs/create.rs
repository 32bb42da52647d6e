//! New inodes, and what they inherit from their directory.

use rustix::fs::FileType;
use rustix::io::Errno;

use super::attributes::PERMISSION_BITS;
use super::directories::{add_link, check_vacant, live_directory};
use super::{Fs, MAX_SYMLINK_BYTES, acl, mark_modified, require};
use crate::error::Result;
use crate::ids::Ino;
use crate::meta::{FILE_COST_BYTES, Inode, Time};
use crate::pool::{Need, Tree};

/// What `creat`, `mkdir`, `mknod` and `symlink` are given.
#[derive(Clone, Copy, Debug)]
pub struct NewInode<'a> {
    pub kind: FileType,
    /// Permission bits; any others are ignored.
    pub mode: u32,
    /// Applies unless the directory has a default ACL.
    pub umask: u32,
    pub uid: u32,
    pub gid: u32,
    /// For a device.
    pub rdev: u32,
    /// For a symlink.
    pub target: &'a [u8],
}

impl<'a> NewInode<'a> {
    /// Owned by root, with no umask.
    pub fn new(kind: FileType, mode: u32) -> NewInode<'a> {
        NewInode {
            kind,
            mode,
            umask: 0,
            uid: 0,
            gid: 0,
            rdev: 0,
            target: &[],
        }
    }

    pub fn file(mode: u32) -> NewInode<'a> {
        NewInode::new(FileType::RegularFile, mode)
    }

    pub fn directory(mode: u32) -> NewInode<'a> {
        NewInode::new(FileType::Directory, mode)
    }

    pub fn symlink(target: &'a [u8]) -> NewInode<'a> {
        NewInode {
            target,
            ..NewInode::new(FileType::Symlink, 0o777)
        }
    }

    /// What an overlay leaves where a name of its lower layer is to be hidden.
    pub fn whiteout() -> NewInode<'a> {
        NewInode::new(FileType::CharacterDevice, 0)
    }

    fn check(&self) -> Result<()> {
        require(self.kind != FileType::Unknown, Errno::INVAL)?;
        if self.kind != FileType::Symlink {
            return require(self.target.is_empty(), Errno::INVAL);
        }
        require(!self.target.is_empty(), Errno::NOENT)?;
        require(self.target.len() <= MAX_SYMLINK_BYTES, Errno::NAMETOOLONG)
    }
}

impl Fs {
    /// Makes an inode of any kind under a new name, and holds it.
    pub fn create(&self, parent: Ino, name: &[u8], new: &NewInode<'_>) -> Result<Inode> {
        new.check()?;
        self.update(Need::Rows, |tree, now| {
            let mut directory = live_directory(tree, parent)?;
            check_vacant(tree, parent, name)?;
            tree.check_rows(&directory, FILE_COST_BYTES)?;
            let mut nlink = 1;
            if new.kind == FileType::Directory {
                add_link(&mut directory)?;
                nlink = 2;
            }
            let inode = insert(tree, &directory, new, nlink, now)?;
            tree.attach(parent, name, &inode)?;
            mark_modified(&mut directory, now);
            tree.put(&directory)?;
            self.holds.take(tree, &inode);
            Ok(inode)
        })
    }

    /// Makes a file with no name, which [`Fs::link`] can give it, and holds it.
    pub fn tmpfile(&self, parent: Ino, new: &NewInode<'_>) -> Result<Inode> {
        new.check()?;
        require(new.kind == FileType::RegularFile, Errno::INVAL)?;
        self.update(Need::Rows, |tree, now| {
            let directory = live_directory(tree, parent)?;
            tree.check_rows(&directory, FILE_COST_BYTES)?;
            let inode = insert(tree, &directory, new, 0, now)?;
            self.holds.take(tree, &inode);
            Ok(inode)
        })
    }
}

pub(super) fn insert(
    tree: &mut Tree<'_>,
    directory: &Inode,
    new: &NewInode<'_>,
    nlink: u32,
    now: Time,
) -> Result<Inode> {
    let default_acl = acl::stored(tree, directory.ino, acl::DEFAULT_ACL)?;
    let is_device = matches!(new.kind, FileType::BlockDevice | FileType::CharacterDevice);
    let mut inode = Inode {
        ino: tree.new_ino(),
        mode: new.kind.as_raw_mode() | new.mode & PERMISSION_BITS,
        uid: new.uid,
        gid: new.gid,
        nlink,
        rdev: if is_device { new.rdev } else { 0 },
        size_bytes: new.target.len() as u64,
        parent: directory.ino,
        atime: now,
        mtime: now,
        ctime: now,
        target: new.target.to_vec(),
        btime: Some(now),
        ..Inode::default()
    };
    inode.inherit(directory);
    if directory.mode & libc::S_ISGID != 0 {
        inode.gid = directory.gid;
        if new.kind == FileType::Directory {
            inode.mode |= libc::S_ISGID;
        }
    }
    match default_acl {
        _ if new.kind == FileType::Symlink => {}
        Some(default_acl) => {
            // An xattr is hidden from snapshots if its inode is.
            tree.put(&inode)?;
            acl::inherit(tree, &mut inode, default_acl)?
        }
        None => inode.mode &= !(new.umask & 0o777),
    }
    tree.put(&inode)?;
    Ok(inode)
}
