//! `SEEK_DATA` and `SEEK_HOLE` that never report a hole where data is.
//!
//! Bytes stored through a shared mapping wait in the kernel, which doesn't send
//! them before it asks. So before a hole is reported, the kernel is told to drop
//! its pages in that hole, which makes it write the dirty ones.

use std::ops::Range;

use rustix::io::Errno;

use super::cache_helper::CacheHelpers;
use crate::error::Result;
use crate::fs::{Fs, Seek};
use crate::ids::Ino;

pub fn arguments(offset: i64, whence: i32) -> Result<(u64, Seek)> {
    let offset = u64::try_from(offset).map_err(|_| Errno::NXIO)?;
    match whence {
        libc::SEEK_DATA => Ok((offset, Seek::Data)),
        libc::SEEK_HOLE => Ok((offset, Seek::Hole)),
        _ => Err(Errno::INVAL.into()),
    }
}

/// Waits for write requests to be served, so it mustn't run on a FUSE worker.
pub fn seek(fs: &Fs, kernel: &CacheHelpers, ino: Ino, offset: i64, whence: i32) -> Result<u64> {
    let (offset, to) = arguments(offset, whence)?;
    let mut flushed = 0..0;
    loop {
        let found = fs.seek_by_page(ino, offset, to)?;
        let hole_start = if to == Seek::Data {
            Some(offset)
        } else {
            found
        };
        let hole = hole_from(fs, ino, hole_start.unwrap_or(offset))?;
        if hole.is_empty() || (flushed.start <= hole.start && hole.end <= flushed.end) {
            return Ok(found.ok_or(Errno::NXIO)?);
        }
        kernel.drop_pages(ino, hole.clone()).map_err(|error| {
            log::error!("can't have the kernel send a file's pages: {error}");
            Errno::IO
        })?;
        flushed = hole;
    }
}

/// From `offset` to the next data, or else to the end of the file.
fn hole_from(fs: &Fs, ino: Ino, offset: u64) -> Result<Range<u64>> {
    Ok(match fs.seek_by_page(ino, offset, Seek::Data)? {
        Some(data) => offset..data,
        None => offset..fs.getattr(ino)?.size_bytes,
    })
}
