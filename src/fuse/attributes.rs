//! Conversions between the kernel's values and ours: attributes and flags.

use fuser::{FileAttr, INodeNo, Owner, RenameFlags, StatxAttr, TimeOrNow};
use rustix::fs::FileType;
use rustix::io::Errno;

use crate::error::Result;
use crate::fs::{Allocate, MAX_WRITE_BYTES, NewInode, RenameMode, SetTime, XattrMode};
use crate::meta::Inode;

/// The unit of `statfs`, and the `st_blksize` of all but regular files.
pub const PAGE_BYTES: u32 = 4096;

pub fn file_attr(inode: &Inode) -> FileAttr {
    FileAttr {
        ino: INodeNo(inode.ino.0),
        size: inode.size_bytes,
        blocks: sectors(inode),
        atime: inode.atime.into(),
        mtime: inode.mtime.into(),
        ctime: inode.ctime.into(),
        crtime: inode.ctime.into(),
        kind: file_type(inode.kind()),
        perm: (inode.mode & !libc::S_IFMT) as u16,
        nlink: inode.nlink,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.rdev,
        // Programs size their buffers by it, and so their requests.
        blksize: match inode.kind() {
            FileType::RegularFile => MAX_WRITE_BYTES as u32,
            _ => PAGE_BYTES,
        },
        flags: 0,
    }
}

pub fn statx_attr(inode: &Inode) -> StatxAttr {
    StatxAttr {
        btime: inode.btime.map(Into::into),
        ..file_attr(inode).into()
    }
}

/// `st_blocks`: the data in whole pages, to agree with the holes that `lseek` reports.
fn sectors(inode: &Inode) -> u64 {
    // tar doesn't read a file that has no blocks. But stores through a mapping
    // may be waiting in the kernel, and only a read or an `lseek` finds those.
    let may_hold_data = inode.kind() == FileType::RegularFile && inode.size_bytes > 0;
    (inode.disk_bytes() / 512).max(may_hold_data.into())
}

pub fn file_type(kind: FileType) -> fuser::FileType {
    match kind {
        FileType::RegularFile | FileType::Unknown => fuser::FileType::RegularFile,
        FileType::Directory => fuser::FileType::Directory,
        FileType::Symlink => fuser::FileType::Symlink,
        FileType::Fifo => fuser::FileType::NamedPipe,
        FileType::Socket => fuser::FileType::Socket,
        FileType::CharacterDevice => fuser::FileType::CharDevice,
        FileType::BlockDevice => fuser::FileType::BlockDevice,
    }
}

pub fn owned(new: NewInode<'_>, owner: Owner, umask: u32) -> NewInode<'_> {
    NewInode {
        uid: owner.uid,
        gid: owner.gid,
        umask,
        ..new
    }
}

pub fn set_time(time: TimeOrNow) -> SetTime {
    match time {
        TimeOrNow::Now => SetTime::Now,
        TimeOrNow::SpecificTime(time) => SetTime::At(time.into()),
    }
}

pub fn rename_mode(flags: RenameFlags) -> Result<RenameMode> {
    // The owner that comes with a whiteout says that there is to be one.
    match flags.bits() & !libc::RENAME_WHITEOUT {
        0 => Ok(RenameMode::Replace),
        libc::RENAME_NOREPLACE => Ok(RenameMode::NoReplace),
        libc::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
        _ => Err(Errno::INVAL.into()),
    }
}

pub fn xattr_mode(flags: i32) -> Result<XattrMode> {
    match flags {
        0 => Ok(XattrMode::Set),
        libc::XATTR_CREATE => Ok(XattrMode::Create),
        libc::XATTR_REPLACE => Ok(XattrMode::Replace),
        _ => Err(Errno::INVAL.into()),
    }
}

pub fn allocate_mode(mode: i32) -> Result<Allocate> {
    let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Ok(Allocate::Room { keep_size }),
        libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => Ok(Allocate::Zero { keep_size }),
        _ => Err(Errno::OPNOTSUPP.into()),
    }
}
