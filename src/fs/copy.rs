//! `copy_file_range`. What is in blocks is shared, and the rest is read and written.

use std::ops::Range;

use rustix::io::Errno;

use super::contents::{check_file, checked_range, contents_changed, in_pieces, load_file};
use super::{Allocate, Fs, MAX_WRITE_BYTES, Seek, require};
use crate::error::Result;
use crate::ids::Ino;
use crate::meta::Version;
use crate::pool::{FileRange, Need};

impl Fs {
    /// Copies between two places, each a file and an offset, and keeps holes. Like
    /// [`Fs::write`] it works in pieces. It stops at the end of the source.
    pub fn copy_range(&self, from: (Ino, u64), to: (Ino, u64), len_bytes: u64) -> Result<u64> {
        let size_bytes = self.view(|tree| load_file(tree, from.0))?.size_bytes;
        let len_bytes = len_bytes.min(size_bytes.saturating_sub(from.1));
        checked_range(to.1, len_bytes)?;
        let overlaps = from.0 == to.0 && from.1.abs_diff(to.1) < len_bytes;
        require(!overlaps, Errno::INVAL)?;
        self.pool.write_out(from.0)?;
        in_pieces(len_bytes, |done_bytes| {
            let (mut source, offset) = (from.1 + done_bytes..from.1 + len_bytes, to.1 + done_bytes);
            if let shared_bytes @ 1.. = self.share_piece(from.0, source.clone(), to.0, offset)? {
                return Ok(shared_bytes);
            }
            // At least a byte, in case it has reached a block just now.
            let end = self.view(|tree| tree.next_in_block(from.0, source.clone()))?;
            source.end = end.max(source.start + 1);
            self.copy_piece(from.0, source, to.0, offset)
        })
    }

    /// Shares as much of the start of `range` as one update can.
    fn share_piece(&self, from: Ino, range: Range<u64>, to: Ino, offset: u64) -> Result<u64> {
        let end = offset + (range.end - range.start);
        self.update_inode(to, end, Need::Rows, |tree, mut inode, now| {
            check_file(&inode)?;
            let size_bytes = load_file(tree, from)?.size_bytes.max(range.start);
            let source = FileRange {
                version: Version::Live,
                ino: from,
                range: range.start..range.end.min(size_bytes),
            };
            let shared_bytes = tree.share(&source, &mut inode, offset)?;
            if shared_bytes > 0 {
                inode.size_bytes = inode.size_bytes.max(offset + shared_bytes);
                contents_changed(tree, &mut inode, now)?;
                tree.put(&inode)?;
            }
            Ok(shared_bytes)
        })
    }

    /// Copies the hole, or some of the data, with which `range` starts.
    fn copy_piece(&self, from: Ino, range: Range<u64>, to: Ino, offset: u64) -> Result<u64> {
        let data_start = self.seek_in(from, range.clone(), Seek::Data, 1)?;
        let hole_bytes = data_start.unwrap_or(u64::MAX).min(range.end) - range.start;
        if hole_bytes > 0 {
            self.fallocate(to, offset, hole_bytes, Allocate::Zero { keep_size: false })?;
            return Ok(hole_bytes);
        }
        let piece = range.start..range.end.min(range.start + MAX_WRITE_BYTES as u64);
        let data_end = self
            .seek_in(from, piece, Seek::Hole, 1)?
            .unwrap_or(range.start);
        // At least a byte, in case a hole was punched here just now.
        let len_bytes = (data_end - range.start).max(1);
        match self.read(from, range.start, len_bytes as usize)? {
            data if data.is_empty() => Ok(0),
            data => self.write_piece(to, offset, data),
        }
    }
}
