//! What a copy keeps besides the contents: owner, mode, times, and xattrs, which include ACLs.

use std::ffi::{OsStr, OsString};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use rustix::fs::{self, AtFlags, FileType, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;
use rustix::process::{getegid, geteuid};

use super::root::reopen;
use super::stat::{Stat, Time};

/// The security policy labels a file by where it is, so a copy needn't have the same label.
const SELINUX: &str = "security.selinux";
/// The most that a list of xattrs or a value may have.
const MAX_XATTR_BYTES: usize = 64 << 10;
pub const ACLS: [&str; 2] = ["system.posix_acl_access", "system.posix_acl_default"];

/// A file or directory that is open, or a symlink or special file by its directory and name.
#[derive(Clone, Copy)]
pub enum Node<'a> {
    Open(BorrowedFd<'a>),
    Named(BorrowedFd<'a>, &'a OsStr),
}

/// The calls on xattrs take no directory, so a name is reached through the directory's descriptor.
fn proc_path(dir: BorrowedFd<'_>, name: &OsStr) -> PathBuf {
    PathBuf::from(format!("/proc/self/fd/{}", dir.as_raw_fd())).join(name)
}

/// Nearly all xattrs fit a small buffer.
fn read_sized(
    read: impl Fn(&mut [u8]) -> rustix::io::Result<usize>,
) -> rustix::io::Result<Vec<u8>> {
    let attempt = |len_bytes: usize| {
        let mut buffer: Vec<u8> = vec![0; len_bytes];
        read(&mut buffer).map(|len_bytes| buffer[..len_bytes].to_vec())
    };
    match attempt(256) {
        Err(Errno::RANGE) => attempt(MAX_XATTR_BYTES),
        bytes => bytes,
    }
}

pub fn timestamps(accessed: Time, modified: Time) -> Timestamps {
    let spec = |(seconds, nanos): Time| Timespec {
        tv_sec: seconds,
        tv_nsec: nanos.into(),
    };
    Timestamps {
        last_access: spec(accessed),
        last_modification: spec(modified),
    }
}

#[derive(Clone, Debug)]
pub struct Attributes {
    pub stat: Stat,
    xattrs: Vec<(OsString, Vec<u8>)>,
}

impl Attributes {
    pub fn read(node: Node<'_>, stat: Stat) -> rustix::io::Result<Attributes> {
        let names = read_sized(|buffer| match node {
            Node::Open(file) => fs::flistxattr(file, buffer),
            Node::Named(dir, name) => fs::llistxattr(proc_path(dir, name), buffer),
        });
        let names: Vec<u8> = match names {
            Err(Errno::NOTSUP) => Vec::new(),
            names => names?,
        };
        let mut xattrs: Vec<(OsString, Vec<u8>)> = Vec::new();
        for key in names.split(|byte| *byte == 0).filter(|key| !key.is_empty()) {
            let key = OsStr::from_bytes(key);
            let value = read_sized(|buffer| match node {
                Node::Open(file) => fs::fgetxattr(file, key, buffer),
                Node::Named(dir, name) => fs::lgetxattr(proc_path(dir, name), key, buffer),
            })?;
            xattrs.push((key.to_owned(), value));
        }
        // An ACL goes last, as it may take away the permission to write the others.
        xattrs.sort_by_key(|(key, _)| (ACLS.iter().any(|acl| key == acl), key.clone()));
        Ok(Attributes { stat, xattrs })
    }

    pub fn of_dir(dir: impl AsFd) -> rustix::io::Result<Attributes> {
        let dir = reopen(dir)?;
        Attributes::read(Node::Open(dir.as_fd()), Stat::of(&dir)?)
    }

    /// The mode to make a copy with. It is the final one if that saves a call and is in no step's way.
    pub fn first_mode(&self) -> Mode {
        let writable = if self.xattrs.is_empty() { 0 } else { 0o600 };
        Mode::from_raw_mode(self.stat.mode & 0o777 | writable)
    }

    /// Whether one of two files could stand for both. Their times may differ.
    pub fn are_like(&self, other: &Attributes) -> bool {
        let traits = |it: &Stat| (it.kind, it.mode, it.owner, it.rdev);
        traits(&self.stat) == traits(&other.stat) && self.own_xattrs().eq(other.own_xattrs())
    }

    /// A hash of the owner, the mode and the xattrs, by which one run notices a change of them.
    pub fn fingerprint(&self) -> i64 {
        let mut hasher = DefaultHasher::new();
        (self.stat.mode, self.stat.owner).hash(&mut hasher);
        self.own_xattrs().for_each(|it| it.hash(&mut hasher));
        hasher.finish() as i64
    }

    /// Whether they are what a plain `mkdir` by this user gives, so that nobody has chosen them.
    pub fn are_plain(&self) -> bool {
        let user = (geteuid().as_raw(), getegid().as_raw());
        (self.stat.mode, self.stat.owner) == (0o755, user) && self.own_xattrs().next().is_none()
    }

    /// Gives them to a directory in place of its `old` ones. It keeps its times.
    pub fn replace(&self, dir: BorrowedFd<'_>, old: &Attributes) -> io::Result<()> {
        let is_dropped = |key: &OsString| self.xattrs.iter().all(|it| it.0 != *key);
        for (key, _) in old.own_xattrs().filter(|it| is_dropped(&it.0)) {
            fs::fremovexattr(dir, key)?;
        }
        let mut new = self.clone();
        (new.stat.accessed, new.stat.modified) = (old.stat.accessed, old.stat.modified);
        new.apply(Node::Open(dir), &old.stat)
    }

    fn own_xattrs(&self) -> impl Iterator<Item = &(OsString, Vec<u8>)> {
        self.xattrs.iter().filter(|(key, _)| key != SELINUX)
    }

    /// Gives them to a copy, which was as `made` says. A `Named` one must be in a private directory,
    /// since `chmod` would follow a symlink that took its place.
    pub fn apply(&self, copy: Node<'_>, made: &Stat) -> io::Result<()> {
        let Stat {
            kind,
            mode,
            owner,
            accessed,
            modified,
            ..
        } = self.stat;
        let here = AtFlags::SYMLINK_NOFOLLOW;
        // The owner comes first, as changing it clears set-ID bits and capabilities.
        if made.owner != owner {
            let (uid, gid) = (Some(Uid::from_raw(owner.0)), Some(Gid::from_raw(owner.1)));
            match copy {
                Node::Open(file) => fs::fchown(file, uid, gid),
                Node::Named(dir, name) => fs::chownat(dir, name, uid, gid, here),
            }
            .map_err(|errno| lacks("owner", errno))?;
        }
        for (key, value) in &self.xattrs {
            let flags = XattrFlags::empty();
            let set = match copy {
                Node::Open(file) => fs::fsetxattr(file, key, value, flags),
                Node::Named(dir, name) => fs::lsetxattr(proc_path(dir, name), key, value, flags),
            };
            if let (Err(errno), true) = (set, key != SELINUX) {
                return Err(lacks(&format!("xattr {}", key.display()), errno));
            }
        }
        if kind != FileType::Symlink && (made.mode != mode || !self.xattrs.is_empty()) {
            let mode = Mode::from_raw_mode(mode);
            match copy {
                Node::Open(file) => fs::fchmod(file, mode),
                Node::Named(dir, name) => fs::chmodat(dir, name, mode, AtFlags::empty()),
            }
            .map_err(|errno| lacks("mode", errno))?;
        }
        let times = timestamps(accessed, modified);
        match copy {
            Node::Open(file) => fs::futimens(file, &times),
            Node::Named(dir, name) => fs::utimensat(dir, name, &times, here),
        }
        .map_err(|errno| lacks("times", errno))
    }
}

/// Says which attribute was refused. An error that is about the whole filesystem stays as it is.
fn lacks(what: &str, errno: Errno) -> io::Error {
    match errno {
        Errno::PERM if !geteuid().is_root() => {
            io::Error::other(format!("its {what} can't be kept; run this as root"))
        }
        Errno::IO | Errno::NOTCONN | Errno::CONNABORTED | Errno::ROFS => errno.into(),
        _ => io::Error::other(format!("its {what} can't be kept: {errno}")),
    }
}
