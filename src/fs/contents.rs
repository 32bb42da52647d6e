//! The bytes of regular files: reading, writing and holes.
//!
//! Only a truncation leaves data beyond a file's size, and only for a while. That data is
//! never shown. Holes are kept to the byte, but programs are told only of whole pages.

use std::ops::Range;

use bytes::Bytes;
use rustix::fs::FileType;
use rustix::io::Errno;

use super::xattrs::drop_capabilities;
use super::{Fs, MAX_FILE_BYTES, MAX_WRITE_BYTES, load, mark_modified, require};
use crate::error::Result;
use crate::ids::Ino;
use crate::meta::{Inode, Limit, PAGE_BYTES, Time};
use crate::pool::{Need, Tree, copy_to_bytes};

/// Programs that copy sparse files take every hole to start and end on a sector or
/// a page, as it does on other filesystems, and misplace data if one doesn't.
pub const HOLE_UNIT_BYTES: u64 = PAGE_BYTES;

/// How many extents one update punches, and the most that a seek reads under one hold of the lock.
const PUNCHED_EXTENTS: Limit = Limit::new(1024);
const MAX_PAGE_EXTENTS: Limit = Limit::new(1024);

/// The modes of `fallocate`. Without `keep_size` the file grows to hold the range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocate {
    /// Sets room aside for the first write to each hole in the range. An overwrite goes to new
    /// space, and has none set aside.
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
        // The pool gives a range of very many extents in parts.
        let (mut parts, mut done_bytes): (Vec<Bytes>, usize) = (Vec::new(), 0);
        loop {
            let (start, mut left_bytes) = (offset + done_bytes as u64, len_bytes - done_bytes);
            let part = self
                .pool
                .read(self.version, (ino, start), left_bytes, |tree| {
                    let size_bytes = load_file(tree, ino)?.size_bytes;
                    left_bytes = size_bytes.saturating_sub(start).min(left_bytes as u64) as usize;
                    Ok(size_bytes)
                })?;
            let is_last = part.len() == left_bytes;
            if is_last && parts.is_empty() {
                return Ok(part);
            }
            done_bytes += part.len();
            parts.push(part);
            if is_last {
                return Ok(parts.concat().into());
            }
        }
    }

    /// Each [`MAX_WRITE_BYTES`] is atomic, unless it replaces thousands of extents. Returns how
    /// much was written, which is less than all only if a later piece failed.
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
        let (end, need) = (offset + data.len() as u64, Need::Data(data.len()));
        self.pool.pace(ino, data.len());
        self.update_inode(ino, end, need, |tree, mut inode, now| {
            check_file(&inode)?;
            let end = tree.write(&mut inode, offset, data.clone())?;
            inode.size_bytes = inode.size_bytes.max(end);
            contents_changed(tree, &mut inode, now)?;
            tree.put(&inode).map(|()| end - offset)
        })
    }

    /// A range of many extents is done in pieces, from its start on.
    pub fn fallocate(&self, ino: Ino, offset: u64, len_bytes: u64, mode: Allocate) -> Result<()> {
        require(len_bytes > 0, Errno::INVAL)?;
        let mut left = checked_range(offset, len_bytes)?;
        let (Allocate::Room { keep_size } | Allocate::Zero { keep_size }) = mode;
        let mut clear_to = left.end;
        if let Allocate::Room { .. } = mode {
            // What is reserved beyond the end mustn't be taken for the remains of a truncation.
            clear_to = u64::MAX;
            while !self.update(Need::Nothing, |tree, _| {
                tree.clear_way(&mut load_file(tree, ino)?, clear_to)
            })? {}
            self.check_room(ino, left.clone())?;
        }
        // A hole may split an extent in two. Only the first piece asks for room, so that a punch
        // which has begun is finished.
        let mut need = Need::Little;
        while !left.is_empty() {
            left.start = self.update_inode(ino, clear_to, need, |tree, mut inode, now| {
                check_file(&inode)?;
                let end = match mode {
                    Allocate::Zero { .. } => {
                        tree.punch(&mut inode, left.clone(), PUNCHED_EXTENTS)?
                    }
                    Allocate::Room { .. } => tree.reserve(&mut inode, left.clone())?,
                };
                if !keep_size {
                    inode.size_bytes = inode.size_bytes.max(end);
                }
                contents_changed(tree, &mut inode, now)?;
                tree.put(&inode).map(|()| end)
            })?;
            if let Allocate::Zero { .. } = mode {
                need = Need::Nothing;
            }
        }
        Ok(())
    }

    /// Fails unless all the holes in a range could be reserved just now.
    fn check_room(&self, ino: Ino, mut left: Range<u64>) -> Result<()> {
        let check =
            |bytes: u64| self.view(|tree| tree.check_reserve(&load_file(tree, ino)?, bytes));
        if check(left.end - left.start).is_ok() {
            return Ok(());
        }
        self.finish_deletions()?;
        let mut hole_bytes: u64 = 0;
        while !left.is_empty() {
            let (bytes, end) =
                self.view(|tree| tree.unreserved_in(&load_file(tree, ino)?, left.clone()))?;
            (hole_bytes, left.start) = (hole_bytes + bytes, end);
        }
        check(hole_bytes)
    }

    /// The first byte of data or hole at or after `offset`; the end counts as a hole.
    /// `None` is `lseek`'s ENXIO: the offset is past the end, or no data follows.
    pub fn seek(&self, ino: Ino, offset: u64, to: Seek) -> Result<Option<u64>> {
        self.seek_in(ino, offset..u64::MAX, to, 1)
    }

    /// What `lseek` answers: like [`Fs::seek`], but a page with any data is all data.
    pub fn seek_by_page(&self, ino: Ino, offset: u64, to: Seek) -> Result<Option<u64>> {
        self.seek_in(ino, offset..u64::MAX, to, HOLE_UNIT_BYTES)
    }

    /// A seek that looks no further than a range, whose end counts as the file's. A unit of
    /// `unit_bytes` that has any data is all data.
    pub fn seek_in(
        &self,
        ino: Ino,
        range: Range<u64>,
        to: Seek,
        unit_bytes: u64,
    ) -> Result<Option<u64>> {
        let size_bytes = self.view(|tree| load_file(tree, ino))?.size_bytes;
        let end = range.end.min(size_bytes);
        if range.start >= end {
            return Ok(None);
        }
        let unit_start = |offset: u64| offset - offset % unit_bytes;
        let mut hole = unit_start(range.start);
        for part in self.data_in(ino, hole..end.next_multiple_of(unit_bytes).min(size_bytes)) {
            let part = part?;
            match to {
                Seek::Data => return Ok(Some(unit_start(part.start).max(range.start))),
                Seek::Hole if unit_start(part.start) > hole => break,
                Seek::Hole => hole = part.end.next_multiple_of(unit_bytes),
            }
        }
        Ok((to == Seek::Hole).then(|| hole.clamp(range.start, end)))
    }

    /// The parts of a range that hold data, in order. It lets go of the lock between two pages.
    /// Most callers want only the first few parts, so the pages start short.
    fn data_in(&self, ino: Ino, mut left: Range<u64>) -> impl Iterator<Item = Result<Range<u64>>> {
        let (mut parts, mut limit) = (Vec::new().into_iter(), Limit::new(2));
        std::iter::from_fn(move || {
            while parts.len() == 0 && !left.is_empty() {
                match self.view(|tree| tree.data_in(ino, left.clone(), limit)) {
                    Ok(page) => (parts, left.start) = (page.parts.into_iter(), page.end),
                    Err(error) => return Some(Err(error)),
                }
                limit = Limit::at_most(limit.rows() * 4).min(MAX_PAGE_EXTENTS);
            }
            parts.next().map(Ok)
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
    // As on ext4, a truncation to the same size frees what is reserved beyond that.
    if size_bytes < inode.size_bytes || (size_bytes == inode.size_bytes && inode.reserved_bytes > 0)
    {
        tree.truncate(inode, size_bytes)?;
    }
    inode.size_bytes = size_bytes;
    contents_changed(tree, inode, now)
}

pub(super) fn contents_changed(tree: &mut Tree<'_>, inode: &mut Inode, now: Time) -> Result<()> {
    mark_modified(inode, now);
    drop_capabilities(tree, inode.ino)
}

pub(super) fn checked_range(offset: u64, len_bytes: u64) -> Result<Range<u64>> {
    let end = offset.saturating_add(len_bytes);
    require(end <= MAX_FILE_BYTES, Errno::FBIG)?;
    Ok(offset..end)
}

pub(super) fn check_file(inode: &Inode) -> Result<()> {
    require(!inode.is_directory(), Errno::ISDIR)?;
    require(inode.kind() == FileType::RegularFile, Errno::INVAL)
}

pub(super) fn load_file(tree: &Tree<'_>, ino: Ino) -> Result<Inode> {
    let inode = load(tree, ino)?;
    check_file(&inode)?;
    Ok(inode)
}
