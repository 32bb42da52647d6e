//! Each of the kernel's requests, as a call on `Fs`.
//!
//! An open file has no state here. The kernel holds an inode for as long as it
//! is open, and `Fs` counts exactly the lookups that the kernel counts.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use fuser::*;

use super::attributes::*;
use super::caller::Caller;
use super::copy::{self, MAY_BE_SYNCHRONOUS, Route};
use super::kernel::{self, CACHE_TIME};
use super::mounting::Change;
use super::refused::drop_refused_pages;
use super::replies::*;
use super::seek;
use super::translator::{Translator, share_if_large};
use crate::error::Error;
use crate::fs::{ACCESS_ACL, CAPABILITIES, MAX_NAME_BYTES, NewInode, SetAttr};
use crate::ids::Ino;
use crate::meta::Inode;

impl Filesystem for Translator {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        self.shortcuts = kernel::negotiate(config, self.options.idmap);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _request = self.handoff.begin();
        let result = match self.fs.lookup(Ino(parent.0), name.as_bytes()) {
            // Inode 0 is "no such name" in the form that the kernel caches.
            Err(Error::Posix(rustix::io::Errno::NOENT)) => Ok(Inode::default()),
            result => result,
        };
        answer_entry(reply, result);
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.change_in_batch(move |this, _| {
            if let Err(error) = this.fs.forget(Ino(ino.0), count) {
                log::warn!("the space of a deleted file will return at the next mount: {error}");
            }
        });
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _request = self.handoff.begin();
        answer_attr(reply, self.fs.getattr(Ino(ino.0)));
    }

    fn statx(
        &self,
        _: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        let _request = self.handoff.begin();
        answer!(reply, self.fs.getattr(Ino(ino.0)), |inode| reply
            .statx(&CACHE_TIME, &statx_attr(&inode)));
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size_bytes: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_set_id: bool,
        reply: ReplyAttr,
    ) {
        let caller = Caller::of(request);
        self.change(&[], move |this, _| {
            let (atime, mtime) = (atime.map(set_time), mtime.map(set_time));
            let set = SetAttr {
                mode,
                uid,
                gid,
                size_bytes,
                atime,
                mtime,
                drop_set_id,
                drop_any_setgid: false,
            };
            let set = if this.shortcuts.delegates_set_id {
                this.set_id.complete(caller, Ino(ino.0), set)
            } else {
                Ok(set)
            };
            let changed = set.and_then(|set| this.fs.setattr(Ino(ino.0), &set));
            answer_attr(reply, this.finish(caller, Change::Inode, changed));
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        let _request = self.handoff.begin();
        answer!(reply, self.fs.readlink(Ino(ino.0)), |target| reply
            .data(&target));
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let caller = Caller::of(request);
        self.change(name.as_bytes(), move |this, name| {
            let kind = rustix::fs::FileType::from_raw_mode(mode);
            let new = NewInode {
                rdev,
                ..NewInode::new(kind, mode)
            };
            answer_entry(
                reply,
                this.make(caller, parent, name, owned(new, owner, umask)),
            );
        });
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let caller = Caller::of(request);
        self.change(name.as_bytes(), move |this, name| {
            answer_entry(
                reply,
                this.make(
                    caller,
                    parent,
                    name,
                    owned(NewInode::directory(mode), owner, umask),
                ),
            );
        });
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let target = target.to_owned();
        let caller = Caller::of(request);
        self.change(name.as_bytes(), move |this, name| {
            let new = NewInode::symlink(target.as_os_str().as_bytes());
            answer_entry(reply, this.make(caller, parent, name, owned(new, owner, 0)));
        });
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let caller = Caller::of(request);
        self.change(name.as_bytes(), move |this, name| {
            let new = owned(NewInode::file(mode), owner, umask);
            this.answer_create(reply, flags, this.make(caller, parent, name, new));
        });
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.change(&[], move |this, _| {
            let made = this
                .fs
                .tmpfile(Ino(parent.0), &owned(NewInode::file(mode), owner, umask));
            this.answer_create(reply, flags, made);
        });
    }

    fn link(
        &self,
        request: &Request,
        ino: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        let caller = Caller::of(request);
        self.change(name.as_bytes(), move |this, name| {
            answer_entry(
                reply,
                this.finish_entry(caller, this.fs.link(Ino(ino.0), Ino(parent.0), name)),
            );
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let caller = Caller::of(request);
        self.change(name.as_bytes(), move |this, name| {
            let removed = this.fs.unlink(Ino(parent.0), name);
            answer_empty(reply, this.finish(caller, Change::Directory, removed));
        });
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let caller = Caller::of(request);
        self.change(name.as_bytes(), move |this, name| {
            let named = (Ino(parent.0), name);
            let removed = this
                .guard_datasets(caller, &[named])
                .and_then(|()| this.fs.rmdir(named.0, name));
            answer_empty(reply, this.finish(caller, Change::Directory, removed));
        });
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        whiteout: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let new_name = new_name.to_owned();
        let caller = Caller::of(request);
        self.change(name.as_bytes(), move |this, name| {
            let (from, to) = (
                (Ino(parent.0), name),
                (Ino(new_parent.0), new_name.as_bytes()),
            );
            let mode = this
                .guard_datasets(caller, &[from, to])
                .and(rename_mode(flags));
            let renamed = mode.and_then(|mode| match whiteout {
                Some(owner) => {
                    this.fs
                        .rename_leaving(from, to, mode, &owned(NewInode::whiteout(), owner, 0))
                }
                None => this.fs.rename(from, to, mode),
            });
            answer_empty(reply, this.finish(caller, Change::Directory, renamed));
        });
    }

    /// After ENOSYS the kernel stops asking, and keeps its cache across opens.
    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.shortcuts.skips_open {
            reply.error(Errno::ENOSYS)
        } else {
            reply.opened(MAY_BE_SYNCHRONOUS, FopenFlags::FOPEN_KEEP_CACHE)
        }
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        if self.shortcuts.skips_opendir {
            reply.error(Errno::ENOSYS)
        } else {
            reply.opened(
                MAY_BE_SYNCHRONOUS,
                FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_CACHE_DIR,
            )
        }
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len_bytes: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.serve_read(move |fs| {
            share_if_large(len_bytes as usize);
            let read = fs.read(Ino(ino.0), offset, len_bytes as usize);
            answer!(reply, read, |data| reply.data(&data));
        });
    }

    /// The kernel follows a synchronous write with an fsync of its own. On a `sync`
    /// mount it does so for every write, but not for the pages of a mapping.
    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let is_mapped = how.contains(WriteFlags::FUSE_WRITE_CACHE);
        let caller = Caller::of(request);
        let serve = move |this: &Translator, data: &[u8]| {
            share_if_large(data.len());
            let write = || {
                if how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
                    this.set_id.before_unprivileged_write(caller, Ino(ino.0))?;
                }
                let written = this.fs.write(Ino(ino.0), offset, data);
                if is_mapped {
                    this.finish(caller, Change::Inode, written)
                } else {
                    written
                }
            };
            let written = write();
            if written.is_err() && !is_mapped {
                drop_refused_pages(
                    this,
                    Ino(ino.0),
                    offset..offset.saturating_add(data.len() as u64),
                );
            }
            answer!(reply, written, |written_bytes| reply
                .written(written_bytes as u32));
        };
        if is_mapped {
            self.write_pages(data, serve);
        } else {
            self.change(data, serve);
        }
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len_bytes: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let caller = Caller::of(request);
        self.change(&[], move |this, _| {
            let allocate = |mode| {
                this.set_id.before_unmarked_write(caller, Ino(ino.0))?;
                this.fs.fallocate(Ino(ino.0), offset, len_bytes, mode)
            };
            let allocated = allocate_mode(mode).and_then(allocate);
            answer_empty(reply, this.finish(caller, Change::Inode, allocated));
        });
    }

    fn copy_file_range(
        &self,
        request: &Request,
        from: INodeNo,
        _: FileHandle,
        from_offset: u64,
        to: INodeNo,
        to_handle: FileHandle,
        to_offset: u64,
        len_bytes: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let caller = Caller::of(request);
        self.change(&[], move |this, _| {
            share_if_large(len_bytes as usize);
            let (from, to) = ((Ino(from.0), from_offset), (Ino(to.0), to_offset));
            let copy = || {
                let len_bytes = copy::piece_bytes(to_offset, len_bytes);
                let route = copy::route(&this.fs, from, to, to_handle, len_bytes)?;
                if route == Route::ThroughCache {
                    // The kernel then makes this one copy by reading and writing.
                    return Err(rustix::io::Errno::OPNOTSUPP.into());
                }
                this.set_id.before_unmarked_write(caller, to.0)?;
                let copied_bytes = this.fs.copy_range(from, to, len_bytes)?;
                if route == Route::InPoolThenCommit {
                    this.fs.fsync()?;
                }
                this.finish(caller, Change::Inode, Ok(copied_bytes))
            };
            answer!(reply, copy(), |copied_bytes| reply
                .written(copied_bytes as u32));
        });
    }

    fn lseek(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let (fs, helpers) = (self.fs.clone(), self.helpers.clone());
        self.invalidator.run(move || {
            let found = seek::seek(&fs, helpers.wait(), Ino(ino.0), offset, whence);
            answer!(reply, found, |offset| reply.offset(offset as i64));
        });
    }

    fn fsync(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let caller = Caller::of(request);
        self.change(&[], move |this, _| {
            let allowed = this.verifier.before_fsync(caller);
            answer_empty(reply, allowed.and_then(|()| this.fs.fsync_file(Ino(ino.0))));
        });
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.change(&[], move |this, _| {
            answer_empty(reply, this.fs.fsync());
        });
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.change(&[], move |this, _| {
            answer_empty(reply, this.fs.fsync());
        });
    }

    fn readdir(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        cookie: u64,
        mut reply: ReplyDirectory,
    ) {
        let _request = self.handoff.begin();
        let limit = entries_in(reply.remaining_capacity(), ENTRY_BYTES);
        answer!(
            reply,
            self.fs.read_dir(Ino(ino.0), cookie, limit),
            |entries| {
                for entry in entries {
                    let name = OsStr::from_bytes(&entry.name);
                    if reply.add(
                        INodeNo(entry.ino.0),
                        entry.cookie,
                        file_type(entry.kind),
                        name,
                    ) {
                        break;
                    }
                }
                reply.ok();
            }
        );
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        cookie: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let _request = self.handoff.begin();
        let limit = entries_in(reply.remaining_capacity(), ENTRY_PLUS_BYTES);
        let listed = self
            .fs
            .read_dir_plus(Ino(ino.0), cookie, limit, |entry, inode| {
                let (name, attr) = (OsStr::from_bytes(&entry.name), file_attr(inode));
                let is_full =
                    reply.add(attr.ino, entry.cookie, name, &CACHE_TIME, &attr, GENERATION);
                !is_full
            });
        answer!(reply, listed, |()| reply.ok());
    }

    fn statfs(&self, _: &Request, ino: INodeNo, reply: ReplyStatfs) {
        let _request = self.handoff.begin();
        answer!(reply, self.fs.statfs_of(Ino(ino.0)), |stat| {
            let total = stat.total_bytes / u64::from(PAGE_BYTES);
            let free = stat.available_bytes / u64::from(PAGE_BYTES);
            let (inodes, free_inodes) =
                (stat.inodes + stat.available_inodes, stat.available_inodes);
            reply.statfs(
                total,
                free,
                free,
                inodes,
                free_inodes,
                PAGE_BYTES,
                MAX_NAME_BYTES as u32,
                PAGE_BYTES,
            );
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let name = name.to_owned();
        let caller = Caller::of(request);
        self.change(value, move |this, value| {
            let set = |mode| {
                if name.as_bytes() == ACCESS_ACL {
                    this.set_id.before_new_acl(caller, Ino(ino.0))?;
                }
                this.fs.setxattr(Ino(ino.0), name.as_bytes(), value, mode)
            };
            let changed = xattr_mode(flags).and_then(set);
            answer_empty(reply, this.finish(caller, Change::Inode, changed));
        });
    }

    fn getxattr(
        &self,
        _: &Request,
        ino: INodeNo,
        name: &OsStr,
        room_bytes: u32,
        reply: ReplyXattr,
    ) {
        let _request = self.handoff.begin();
        answer_xattr(
            reply,
            room_bytes,
            self.fs.getxattr(Ino(ino.0), name.as_bytes()),
        );
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room_bytes: u32, reply: ReplyXattr) {
        let _request = self.handoff.begin();
        let list = self
            .fs
            .listxattr(Ino(ino.0))
            .map(|names| xattr_list(request, names));
        answer_xattr(reply, room_bytes, list);
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let caller = Caller::of(request);
        self.change(name.as_bytes(), move |this, name| {
            let removed = this.fs.removexattr(Ino(ino.0), name);
            if removed.is_ok() && name == CAPABILITIES {
                this.set_id.note_capabilities_removed(caller, Ino(ino.0));
            }
            answer_empty(reply, this.finish(caller, Change::Inode, removed));
        });
    }

    // fuser's defaults for the rest would log a warning. After ENOSYS the kernel
    // stops asking, and does without.

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn poll(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: PollNotifier,
        _: PollEvents,
        _: PollFlags,
        reply: ReplyPoll,
    ) {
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
