//! The second mount, in which each snapshot is a directory.
//!
//! It is apart from the pool's because that one never sees an `open`, and so couldn't refuse
//! a writable mapping. A node's id is its snapshot's id above its inode number, so hard links
//! show, and no two versions of a file are taken for one. Nothing in a snapshot ever changes.
//! Only the list of them does, so the kernel may keep nothing of the top directory.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use fuser::*;

use super::attributes::{PAGE_BYTES, file_attr, statx_attr};
use super::kernel::{self, CACHE_TIME};
use super::replies::*;
use super::seek;
use crate::error::{Error, Result};
use crate::fs::{Fs, MAX_NAME_BYTES};
use crate::ids::{Ino, SnapshotId};
use crate::meta::{Inode, Time};
use crate::pool::{Pool, SNAPSHOT_ID_BITS};

const INO_BITS: u32 = u64::BITS - SNAPSHOT_ID_BITS;
/// `.` and `..` come before the snapshots.
const DOTS: u64 = 2;

pub struct Browser {
    pool: Arc<Pool>,
    mounted_at: Time,
}

fn posix(errno: rustix::io::Errno) -> Error {
    errno.into()
}

/// Gives an inode its node's id.
fn as_node(snapshot: SnapshotId, inode: Inode) -> Result<Inode> {
    match inode.ino.0 >> INO_BITS {
        0 => Ok(Inode {
            ino: Ino(snapshot.0 << INO_BITS | inode.ino.0),
            ..inode
        }),
        _ => Err(posix(rustix::io::Errno::OVERFLOW)),
    }
}

fn snapshot_of(node: INodeNo) -> SnapshotId {
    SnapshotId(node.0 >> INO_BITS)
}

fn cache_time(node: INodeNo) -> Duration {
    match node {
        INodeNo::ROOT => Duration::ZERO,
        _ => CACHE_TIME,
    }
}

impl Browser {
    pub fn new(pool: &Arc<Pool>) -> Browser {
        Browser {
            pool: pool.clone(),
            mounted_at: pool.now(),
        }
    }

    /// Asks a node's snapshot about its inode.
    fn ask<T>(&self, node: INodeNo, question: impl FnOnce(&Fs, Ino) -> Result<T>) -> Result<T> {
        let ino = Ino(node.0 & ((1 << INO_BITS) - 1));
        question(&Fs::of_snapshot(&self.pool, snapshot_of(node)), ino)
    }

    fn root_of(&self, snapshot: SnapshotId) -> Result<Inode> {
        as_node(
            snapshot,
            Fs::of_snapshot(&self.pool, snapshot).getattr(Ino::ROOT)?,
        )
    }

    /// Anyone may list it, as each snapshot's root has its own permissions.
    fn top(&self) -> Result<Inode> {
        let count = self.pool.view(|state| Ok(state.snapshots().count()))?;
        Ok(Inode {
            ino: Ino::ROOT,
            mode: libc::S_IFDIR | 0o555,
            uid: rustix::process::geteuid().as_raw(),
            gid: rustix::process::getegid().as_raw(),
            nlink: 2 + count as u32,
            atime: self.mounted_at,
            // So that a client which caches a listing by this time asks again.
            mtime: self.pool.now(),
            ctime: self.pool.now(),
            ..Inode::default()
        })
    }

    fn inode(&self, node: INodeNo) -> Result<Inode> {
        match node {
            INodeNo::ROOT => self.top(),
            _ => as_node(snapshot_of(node), self.ask(node, Fs::getattr)?),
        }
    }

    fn find(&self, parent: INodeNo, name: &[u8]) -> Result<Inode> {
        if parent != INodeNo::ROOT {
            return self.ask(parent, |fs, ino| match (ino, name) {
                (Ino::ROOT, b"..") => self.top(),
                _ => as_node(snapshot_of(parent), fs.lookup(ino, name)?),
            });
        }
        match self
            .pool
            .view(|state| Ok(state.snapshots().find(name).map(|it| it.id)))?
        {
            Some(snapshot) => self.root_of(snapshot),
            None if matches!(name, b"." | b"..") => self.top(),
            None => Err(posix(rustix::io::Errno::NOENT)),
        }
    }

    /// Up to `limit` entries after `cookie`, each with its own cookie.
    fn list(
        &self,
        directory: INodeNo,
        cookie: u64,
        limit: usize,
    ) -> Result<Vec<(u64, Vec<u8>, Inode)>> {
        let mut found: Vec<(u64, Vec<u8>, Inode)> = Vec::new();
        if directory != INodeNo::ROOT {
            self.ask(directory, |fs, ino| {
                fs.read_dir_plus(ino, cookie, limit, |entry, inode| {
                    found.push((entry.cookie, entry.name.clone(), inode.clone()));
                    true
                })
            })?;
            let node =
                |(cookie, name, inode)| Ok((cookie, name, as_node(snapshot_of(directory), inode)?));
            return found.into_iter().map(node).collect();
        }
        for (place, name) in [(1, "."), (DOTS, "..")]
            .into_iter()
            .filter(|(place, _)| *place > cookie)
        {
            found.push((place, name.into(), self.top()?));
        }
        let snapshots: Vec<(SnapshotId, Vec<u8>)> = self.pool.view(|state| {
            let later = state
                .snapshots()
                .iter()
                .filter(|it| it.id.0 + DOTS > cookie);
            Ok(later
                .take(limit)
                .map(|it| (it.id, it.name.clone()))
                .collect())
        })?;
        for (id, name) in snapshots {
            match self.root_of(id) {
                Err(Error::Posix(rustix::io::Errno::STALE)) => {}
                root => found.push((id.0 + DOTS, name, root?)),
            }
        }
        Ok(found)
    }
}

impl Filesystem for Browser {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        kernel::negotiate_read_only(config);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        answer!(reply, self.find(parent, name.as_bytes()), |inode| {
            let time = cache_time(parent).min(cache_time(INodeNo(inode.ino.0)));
            reply.entry(&time, &file_attr(&inode), GENERATION)
        });
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer!(reply, self.inode(node), |inode| reply
            .attr(&cache_time(node), &file_attr(&inode)));
    }

    fn statx(
        &self,
        _: &Request,
        node: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        answer!(reply, self.inode(node), |inode| reply
            .statx(&cache_time(node), &statx_attr(&inode)));
    }

    fn readlink(&self, _: &Request, node: INodeNo, reply: ReplyData) {
        answer!(reply, self.ask(node, Fs::readlink), |target| reply
            .data(&target));
    }

    /// Root can remount it writable, so it refuses for itself too.
    fn open(&self, _: &Request, _: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        match flags.acc_mode() {
            OpenAccMode::O_RDONLY => reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE),
            _ => reply.error(Errno::EROFS),
        }
    }

    fn read(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        len_bytes: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let read = self.ask(node, |fs, ino| fs.read(ino, offset, len_bytes as usize));
        answer!(reply, read, |data| reply.data(&data));
    }

    fn lseek(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let found = self.ask(node, |fs, ino| {
            let (offset, to) = seek::arguments(offset, whence)?;
            fs.seek_by_page(ino, offset, to)?
                .ok_or(posix(rustix::io::Errno::NXIO))
        });
        answer!(reply, found, |offset| reply.offset(offset as i64));
    }

    fn readdirplus(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        cookie: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let limit = entries_in(reply.remaining_capacity(), ENTRY_PLUS_BYTES);
        answer!(reply, self.list(node, cookie, limit), |entries| {
            for (cookie, name, inode) in entries {
                let (name, attr) = (OsStr::from_bytes(&name), file_attr(&inode));
                if reply.add(attr.ino, cookie, name, &cache_time(node), &attr, GENERATION) {
                    break;
                }
            }
            reply.ok();
        });
    }

    fn getxattr(
        &self,
        _: &Request,
        node: INodeNo,
        name: &OsStr,
        room_bytes: u32,
        reply: ReplyXattr,
    ) {
        let value = match node {
            INodeNo::ROOT => Err(posix(rustix::io::Errno::NODATA)),
            _ => self.ask(node, |fs, ino| fs.getxattr(ino, name.as_bytes())),
        };
        answer_xattr(reply, room_bytes, value);
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room_bytes: u32, reply: ReplyXattr) {
        let names = match node {
            INodeNo::ROOT => Ok(Vec::new()),
            _ => self.ask(node, Fs::listxattr),
        };
        answer_xattr(
            reply,
            room_bytes,
            names.map(|names| xattr_list(request, names)),
        );
    }

    /// With no blocks at all, `df` leaves it out, and the pool is counted once.
    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        reply.statfs(0, 0, 0, 0, 0, PAGE_BYTES, MAX_NAME_BYTES as u32, PAGE_BYTES);
    }

    // fuser's defaults for the rest would log a warning.
    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn ioctl(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        _: u32,
        _: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        reply.error(Errno::ENOTTY);
    }
}
