//! The bytes of regular files: reading, writing and holes.
//!
//! Only a truncation leaves data beyond a file's size, and only for a while. That data is
//! never shown. Holes are kept to the byte, but programs are told only of whole pages.

use std::ops::Range;

use bytes::Bytes;
use rustix::fs::FileType;
use rustix::io::Errno;

use super::xattrs::drop_capabilities;
use super::{Fs, MAX_FILE_BYTES, MAX_WRITE_BYTES, is_directory, load, mark_modified, require};
use crate::error::Result;
use crate::ids::Ino;
use crate::meta::{Inode, Time};
use crate::pool::{Need, Tree, copy_to_bytes};

/// Programs that copy sparse files take every hole to start and end on a sector or
/// a page, as it does on other filesystems, and misplace data if one doesn't.
pub const HOLE_UNIT_BYTES: u64 = 4096;

/// The modes of `fallocate`. Without `keep_size` the file grows to hold the range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocate {
    /// Fails unless the holes in the range could be filled just now. It reserves
    /// nothing: every write goes to new space, even an overwrite.
    Room { keep_size: bool },
    /// Makes the range a hole.
    Zero { keep_size: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

impl Fs {
    /// Returns less than `len_bytes` only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, len_bytes: usize) -> Result<Bytes> {
        self.pool.read(self.version, ino, offset, |tree| {
            let size_bytes = load_file(tree, ino)?.size_bytes;
            Ok(size_bytes.saturating_sub(offset).min(len_bytes as u64) as usize)
        })
    }

    /// Each [`MAX_WRITE_BYTES`] is atomic. Returns how much was written, which is
    /// less than all only if a later piece failed.
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<usize> {
        checked_range(offset, data.len() as u64)?;
        let written_bytes = in_pieces(data.len() as u64, |done_bytes| {
            let rest = &data[done_bytes as usize..];
            let piece = copy_to_bytes(&rest[..rest.len().min(MAX_WRITE_BYTES)]);
            self.write_piece(ino, offset + done_bytes, piece)
        })?;
        Ok(written_bytes as usize)
    }

    pub(super) fn write_piece(&self, ino: Ino, offset: u64, data: Bytes) -> Result<u64> {
        let len_bytes = data.len() as u64;
        let (end, need) = (offset + len_bytes, Need::Data(data.len()));
        self.pool.pace(ino, data.len());
        self.update_inode(ino, end, need, |tree, mut inode, now| {
            check_file(&inode)?;
            inode.allocated_bytes += tree.write(ino, offset, data.clone())?;
            inode.size_bytes = inode.size_bytes.max(end);
            contents_changed(tree, &mut inode, now)?;
            tree.put(&inode)?;
            Ok(len_bytes)
        })
    }

    pub fn fallocate(&self, ino: Ino, offset: u64, len_bytes: u64, mode: Allocate) -> Result<()> {
        require(len_bytes > 0, Errno::INVAL)?;
        let range = checked_range(offset, len_bytes)?;
        if matches!(mode, Allocate::Room { .. }) && len_bytes > self.pool.room().available_bytes {
            self.await_deletions();
        }
        let available_bytes = self.pool.room().available_bytes;
        // A hole may split an extent in two.
        self.update_inode(ino, range.end, Need::Little, |tree, mut inode, now| {
            check_file(&inode)?;
            let (Allocate::Room { keep_size } | Allocate::Zero { keep_size }) = mode;
            if let Allocate::Zero { .. } = mode {
                punch(tree, &mut inode, range.clone())?;
            } else if len_bytes > available_bytes {
                let fits = hole_bytes(tree, ino, range.clone())? <= available_bytes;
                require(fits, Errno::NOSPC)?;
            }
            if !keep_size {
                inode.size_bytes = inode.size_bytes.max(range.end);
            }
            contents_changed(tree, &mut inode, now)?;
            tree.put(&inode)
        })
    }

    /// The first byte of data or hole at or after `offset`; the end counts as a hole.
    /// `None` is `lseek`'s ENXIO: the offset is past the end, or no data follows.
    pub fn seek(&self, ino: Ino, offset: u64, to: Seek) -> Result<Option<u64>> {
        self.view(|tree| {
            let size_bytes = load_file(tree, ino)?.size_bytes;
            match to {
                _ if offset >= size_bytes => Ok(None),
                Seek::Data => next_data(tree, ino, offset..size_bytes),
                Seek::Hole => tree.next_hole(ino, offset..size_bytes).map(Some),
            }
        })
    }

    /// What `lseek` answers: like [`Fs::seek`], but a page with any data is all data.
    pub fn seek_by_page(&self, ino: Ino, offset: u64, to: Seek) -> Result<Option<u64>> {
        self.view(|tree| {
            let size_bytes = load_file(tree, ino)?.size_bytes;
            let found = match to {
                _ if offset >= size_bytes => None,
                Seek::Data => next_data(tree, ino, page_start(offset)..size_bytes)?.map(page_start),
                Seek::Hole => Some(next_empty_page(tree, ino, page_start(offset)..size_bytes)?),
            };
            Ok(found.map(|found| found.max(offset)))
        })
    }
}

/// Calls `piece` with the bytes done so far, until all are done or it does none.
/// As in POSIX, an error after some progress is left for the next call to meet.
pub(super) fn in_pieces(len_bytes: u64, mut piece: impl FnMut(u64) -> Result<u64>) -> Result<u64> {
    let mut done_bytes = 0;
    while done_bytes < len_bytes {
        match piece(done_bytes) {
            Err(error) if done_bytes == 0 => return Err(error),
            Ok(0) | Err(_) => break,
            Ok(more_bytes) => done_bytes += more_bytes,
        }
    }
    Ok(done_bytes)
}

/// Truncates or extends. The caller stores the inode.
pub(super) fn resize(
    tree: &mut Tree<'_>,
    inode: &mut Inode,
    size_bytes: u64,
    now: Time,
) -> Result<()> {
    check_file(inode)?;
    checked_range(0, size_bytes)?;
    if size_bytes < inode.size_bytes {
        tree.truncate(inode, size_bytes)?;
    }
    inode.size_bytes = size_bytes;
    contents_changed(tree, inode, now)
}

pub(super) fn punch(tree: &mut Tree<'_>, inode: &mut Inode, range: Range<u64>) -> Result<()> {
    let removed_bytes = tree.punch(inode.ino, range)?;
    inode.allocated_bytes = inode.allocated_bytes.saturating_sub(removed_bytes);
    Ok(())
}

pub(super) fn contents_changed(tree: &mut Tree<'_>, inode: &mut Inode, now: Time) -> Result<()> {
    mark_modified(inode, now);
    drop_capabilities(tree, inode.ino)
}

/// The first offset in `range` that holds data.
fn next_data(tree: &Tree<'_>, ino: Ino, range: Range<u64>) -> Result<Option<u64>> {
    Ok(tree
        .next_data(ino, range.start)?
        .filter(|data| *data < range.end))
}

fn page_start(offset: u64) -> u64 {
    offset - offset % HOLE_UNIT_BYTES
}

/// The first page without data in `range`, which starts on a page; or else its end.
fn next_empty_page(tree: &Tree<'_>, ino: Ino, range: Range<u64>) -> Result<u64> {
    let mut page = range.start;
    while page < range.end {
        let data = next_data(tree, ino, page..range.end)?;
        let Some(data) = data.filter(|data| page_start(*data) == page) else {
            return Ok(page);
        };
        let data_end = tree.next_hole(ino, data..range.end)?;
        page = data_end.next_multiple_of(HOLE_UNIT_BYTES);
    }
    Ok(range.end)
}

fn hole_bytes(tree: &Tree<'_>, ino: Ino, range: Range<u64>) -> Result<u64> {
    let (mut offset, mut total_bytes) = (range.start, 0);
    while offset < range.end {
        let data = tree.next_data(ino, offset)?.unwrap_or(u64::MAX);
        let data = data.min(range.end);
        total_bytes += data - offset;
        offset = tree.next_hole(ino, data..range.end)?;
    }
    Ok(total_bytes)
}

pub(super) fn checked_range(offset: u64, len_bytes: u64) -> Result<Range<u64>> {
    let end = offset.saturating_add(len_bytes);
    require(end <= MAX_FILE_BYTES, Errno::FBIG)?;
    Ok(offset..end)
}

pub(super) fn check_file(inode: &Inode) -> Result<()> {
    require(!is_directory(inode), Errno::ISDIR)?;
    require(inode.kind() == FileType::RegularFile, Errno::INVAL)
}

pub(super) fn load_file(tree: &Tree<'_>, ino: Ino) -> Result<Inode> {
    let inode = load(tree, ino)?;
    check_file(&inode)?;
    Ok(inode)
}
