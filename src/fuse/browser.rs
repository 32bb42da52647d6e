//! The second mount, in which each snapshot is a directory.
//!
//! It is apart from the pool's because that one never sees an `open`, and so couldn't refuse
//! a writable mapping. Nothing in a snapshot ever changes. Only the list of them does, so the
//! kernel may keep nothing of the top directory.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuser::*;
use parking_lot::Mutex;

use super::attributes::{PAGE_BYTES, file_attr, statx_attr};
use super::kernel::{self, CACHE_TIME};
use super::replies::*;
use super::snapshot_nodes::{Node, Numbers};
use super::{seek, wire};
use crate::error::{Error, Result};
use crate::fs::{Fs, MAX_NAME_BYTES};
use crate::ids::{Ino, SnapshotId};
use crate::meta::{Entry, Inode, Time};
use crate::pool::snapshots::LATEST;
use crate::pool::{InUse, Pool, State};

/// Each snapshot is also in this directory, with the pool's own inode numbers. Neither it nor
/// what it has is listed, so that no walk meets a number twice.
pub const STABLE: &str = ".stable";
/// `.` and `..` come before the snapshots.
const DOTS: u64 = 2;
/// The link to the newest comes after them.
const LATEST_COOKIE: u64 = DOTS + SnapshotId::NEVER.0;

pub struct Browser {
    pool: Arc<Pool>,
    mounted_at: Time,
    numbers: Numbers,
    /// The mount's FUSE device, which must be set before the first request is read.
    pub device: Arc<OnceLock<OwnedFd>>,
    /// One use for each file and directory that is open.
    open: Mutex<BTreeMap<SnapshotId, Vec<InUse>>>,
}

fn posix(errno: rustix::io::Errno) -> Error {
    errno.into()
}

fn cache_time(node: Node) -> Duration {
    node.snapshot.map_or(Duration::ZERO, |_| CACHE_TIME)
}

/// What a lookup is answered with. `inode` has the number that `stat` shows.
fn entry(parent: Node, node: Node, inode: &Inode) -> Vec<u8> {
    wire::entry(node.id().0, inode, [parent, node].map(cache_time))
}

impl Browser {
    pub fn new(pool: &Arc<Pool>) -> Browser {
        Browser {
            pool: pool.clone(),
            mounted_at: pool.now(),
            numbers: Numbers::default(),
            device: Arc::default(),
            open: Mutex::default(),
        }
    }

    /// Answers in fuser's place. Dropping its `reply` would send a second answer, and forgetting
    /// an empty one keeps only a count of the device.
    fn send<Reply>(&self, request: &Request, reply: Reply, body: &[u8]) {
        std::mem::forget(reply);
        let answer = wire::message(0, &request.unique().0.to_ne_bytes(), body);
        if let Err(error) = rustix::io::write(self.device.wait(), &answer) {
            log::debug!("the kernel took no answer about a snapshot: {error}");
        }
    }

    /// Asks a node's snapshot about its inode. A question about the root doesn't count as a use,
    /// because `ls -l` of the top directory asks those of every snapshot.
    fn ask<T>(&self, id: INodeNo, question: impl FnOnce(&Fs, Ino) -> Result<T>) -> Result<T> {
        let node = Node::of(id);
        let snapshot = node.snapshot.ok_or(posix(rustix::io::Errno::INVAL))?;
        let _in_use = (node.ino != Ino::ROOT).then(|| self.pool.snapshots().hold(snapshot));
        question(&Fs::of_snapshot(&self.pool, snapshot), node.ino)
    }

    fn note_open(&self, id: INodeNo) {
        if let Some(snapshot) = Node::of(id).snapshot {
            let in_use = self.pool.snapshots().hold(snapshot);
            self.open.lock().entry(snapshot).or_default().push(in_use);
        }
    }

    fn note_closed(&self, id: INodeNo) {
        let (snapshot, mut open) = (Node::of(id).snapshot.unwrap_or_default(), self.open.lock());
        if open
            .get_mut(&snapshot)
            .is_some_and(|uses| uses.pop().is_some() && uses.is_empty())
        {
            open.remove(&snapshot);
        }
    }

    /// Anyone may list it, as each snapshot's root has its own permissions.
    fn top(&self) -> Result<Inode> {
        let count = self.pool.view(|state| state.snapshots().count());
        Ok(Inode {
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

    /// A replica's link to its newest snapshot. Each target has a node of its own, since the kernel
    /// keeps what it has read of a link.
    fn latest(&self) -> Option<Node> {
        self.pool.view(|state| {
            let has_link = state.db().is_replica();
            let newest = state.snapshots().newest().filter(|_| has_link)?;
            Some(Node {
                snapshot: None,
                is_stable: false,
                ino: Ino(Ino::ROOT.0 + newest.0),
            })
        })
    }

    /// Where a node from [`Browser::latest`] leads.
    fn target_of(&self, link: Node) -> Result<Vec<u8>> {
        let id = SnapshotId(link.ino.0 - Ino::ROOT.0);
        let name_of = |state: &State| {
            Some(
                state
                    .snapshots()
                    .iter()
                    .rfind(|it| it.id == id)?
                    .name
                    .clone(),
            )
        };
        self.pool
            .view(name_of)
            .ok_or(posix(rustix::io::Errno::STALE))
    }

    /// It has the number that `stat` shows.
    fn inode(&self, node: Node) -> Result<Inode> {
        let inode = match node.snapshot {
            None if node.ino == Ino::ROOT => self.top()?,
            None => Inode {
                mode: libc::S_IFLNK | 0o777,
                nlink: 1,
                size_bytes: self.target_of(node)?.len() as u64,
                ..self.top()?
            },
            Some(_) => self.ask(node.id(), Fs::getattr)?,
        };
        let ino = self.numbers.st_ino(&self.pool, node)?;
        Ok(Inode { ino, ..inode })
    }

    fn find(&self, parent: Node, name: &[u8]) -> Result<Node> {
        let named = |state: &State| state.snapshots().find(name).map(|it| it.id);
        let (snapshot, is_stable) = match (parent.snapshot, name) {
            (_, b".") => return Ok(parent),
            (None, b"..") => (None, false),
            (Some(_), b"..") if parent.ino == Ino::ROOT => (None, parent.is_stable),
            (Some(_), _) => {
                return parent.beside(self.ask(parent.id(), |fs, ino| fs.lookup(ino, name))?.ino);
            }
            (None, LATEST) if let Some(link) = self.latest() => {
                return Ok(Node {
                    is_stable: parent.is_stable,
                    ..link
                });
            }
            (None, _) => match self.pool.view(named) {
                None if name == STABLE.as_bytes() && !parent.is_stable => (None, true),
                None => return Err(posix(rustix::io::Errno::NOENT)),
                snapshot => (snapshot, parent.is_stable),
            },
        };
        Ok(Node {
            snapshot,
            is_stable,
            ino: Ino::ROOT,
        })
    }

    /// Up to `limit` items of a listing, from after `cookie`.
    fn list(&self, directory: Node, cookie: u64, limit: usize) -> Result<Vec<Vec<u8>>> {
        let mut found: Vec<(u64, Vec<u8>, Node, Option<Inode>)> = Vec::new();
        if directory.snapshot.is_some() {
            let mut entries: Vec<(Entry, Inode)> = Vec::new();
            self.ask(directory.id(), |fs, ino| {
                fs.read_dir_plus(ino, cookie, limit, |entry, inode| {
                    entries.push((entry.clone(), inode.clone()));
                    true
                })
            })?;
            for (entry, inode) in entries {
                found.push((
                    entry.cookie,
                    entry.name,
                    directory.beside(entry.ino)?,
                    Some(inode),
                ));
            }
        } else {
            let dots = [(1, "."), (DOTS, "..")]
                .into_iter()
                .filter(|(place, _)| *place > cookie);
            found.extend(dots.map(|(place, name)| (place, name.into(), directory, None)));
            self.pool.view(|state| {
                let all = state.snapshots().iter().filter(|_| !directory.is_stable);
                for it in all.filter(|it| it.id.0 + DOTS > cookie).take(limit) {
                    let root = Node {
                        snapshot: Some(it.id),
                        ..directory
                    };
                    found.push((it.id.0 + DOTS, it.name.clone(), root, None));
                }
            });
            let is_due = !directory.is_stable && found.len() < limit && cookie < LATEST_COOKIE;
            let link = self.latest().filter(|_| is_due);
            found.extend(link.map(|link| (LATEST_COOKIE, LATEST.into(), link, None)));
        }
        let mut items: Vec<Vec<u8>> = Vec::new();
        for (cookie, name, node, inode) in found {
            let ino = self.numbers.st_ino(&self.pool, node)?;
            let inode = match inode.map_or_else(|| self.inode(node), Ok) {
                // The snapshot has just been deleted.
                Err(Error::Posix(rustix::io::Errno::STALE)) => continue,
                inode => Inode { ino, ..inode? },
            };
            items.push(wire::listed(
                entry(directory, node, &inode),
                &inode,
                cookie,
                &name,
            ));
        }
        Ok(items)
    }
}

impl Filesystem for Browser {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        kernel::negotiate_read_only(config);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let parent = Node::of(parent);
        let found = self.find(parent, name.as_bytes());
        let found = found.and_then(|node| Ok(entry(parent, node, &self.inode(node)?)));
        answer!(reply, found, |entry| self.send(request, reply, &entry));
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let node = Node::of(node);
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
        let node = Node::of(node);
        answer!(reply, self.inode(node), |inode| reply
            .statx(&cache_time(node), &statx_attr(&inode)));
    }

    fn readlink(&self, _: &Request, node: INodeNo, reply: ReplyData) {
        let target = match Node::of(node).snapshot {
            None => self.target_of(Node::of(node)),
            Some(_) => self.ask(node, Fs::readlink),
        };
        answer!(reply, target, |target| reply.data(&target));
    }

    /// Root can remount it writable, so it refuses for itself too.
    fn open(&self, _: &Request, node: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if flags.acc_mode() != OpenAccMode::O_RDONLY {
            return reply.error(Errno::EROFS);
        }
        self.note_open(node);
        reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE);
    }

    fn opendir(&self, _: &Request, node: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.note_open(node);
        reply.opened(FileHandle(0), FopenFlags::empty());
    }

    fn release(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.note_closed(node);
        reply.ok();
    }

    fn releasedir(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.note_closed(node);
        reply.ok();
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
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        cookie: u64,
        reply: ReplyDirectoryPlus,
    ) {
        let (room_bytes, mut body) = (reply.remaining_capacity(), Vec::new());
        let limit = entries_in(room_bytes, ENTRY_PLUS_BYTES);
        answer!(reply, self.list(Node::of(node), cookie, limit), |items| {
            for item in items {
                if body.len() + item.len() > room_bytes {
                    break;
                }
                body.extend(item);
            }
            self.send(request, reply, &body);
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
        let value = match Node::of(node).snapshot {
            None => Err(posix(rustix::io::Errno::NODATA)),
            _ => self.ask(node, |fs, ino| fs.getxattr(ino, name.as_bytes())),
        };
        answer_xattr(reply, room_bytes, value);
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room_bytes: u32, reply: ReplyXattr) {
        let names = match Node::of(node).snapshot {
            None => Ok(Vec::new()),
            _ => self.ask(node, Fs::listxattr),
        };
        answer_xattr(
            reply,
            room_bytes,
            names.map(|names| xattr_list(request, names)),
        );
    }

    /// With no blocks at all, `df` leaves it out, and the pool is counted once. A replica has no
    /// other mount to be counted by.
    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let room = self
            .pool
            .view(|state| state.db().is_replica())
            .then(|| self.pool.room());
        let bytes = room.map_or([0; 2], |room| [room.total_bytes, room.available_bytes]);
        let [total, free] = bytes.map(|bytes| bytes / u64::from(PAGE_BYTES));
        reply.statfs(
            total,
            free,
            free,
            0,
            0,
            PAGE_BYTES,
            MAX_NAME_BYTES as u32,
            PAGE_BYTES,
        );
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
