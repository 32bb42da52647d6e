//! Decides who makes a `copy_file_range`: the daemon, or the kernel.
//!
//! A copy inside the pool is faster, shares the data and keeps holes. But the kernel doesn't treat it
//! as a write. It sends no fsync for an `O_SYNC` descriptor, and afterwards it throws
//! away each cached page that the copy touched, with any stores to the rest of it.

use fuser::FileHandle;

use super::kernel;
use crate::error::Result;
use crate::fs::{Fs, HOLE_UNIT_BYTES, Seek};
use crate::ids::Ino;

/// The handle of every file that the kernel opens by itself, whose flags we never see.
pub const MAY_BE_SYNCHRONOUS: FileHandle = FileHandle(0);
const NOT_SYNCHRONOUS: FileHandle = FileHandle(1);

/// This bounds how long a copy, which can't be interrupted, keeps its caller.
const MAX_COPY_BYTES: u64 = 1 << 30;
/// Sharing this much is worth a commit that may not have been needed.
const WORTH_A_COMMIT_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    InPool,
    InPoolThenCommit,
    ThroughCache,
}

/// The handle for a file that is created with these flags. `O_SYNC` includes
/// `O_DSYNC`, and `fcntl` can change neither.
pub fn handle_for(flags: i32) -> FileHandle {
    match flags & libc::O_DSYNC {
        0 => NOT_SYNCHRONOUS,
        _ => MAY_BE_SYNCHRONOUS,
    }
}

/// How much of a copy to make at once. A long one is cut between two pages.
pub fn piece_bytes(to_offset: u64, len_bytes: u64) -> u64 {
    if len_bytes > MAX_COPY_BYTES {
        MAX_COPY_BYTES - to_offset % kernel::page_bytes()
    } else {
        len_bytes
    }
}

/// `from` and `to` are each a file and an offset.
pub fn route(
    fs: &Fs,
    from: (Ino, u64),
    to: (Ino, u64),
    to_handle: FileHandle,
    len_bytes: u64,
) -> Result<Route> {
    let len_bytes = len_bytes.min(fs.getattr(from.0)?.size_bytes.saturating_sub(from.1));
    let (start, end) = (to.1, to.1.saturating_add(len_bytes));
    let (size_bytes, page_bytes) = (fs.getattr(to.0)?.size_bytes, kernel::page_bytes());
    let shares_first_page = start % page_bytes != 0 && start - start % page_bytes < size_bytes;
    let shares_last_page = end % page_bytes != 0 && end < size_bytes;
    if shares_first_page || shares_last_page {
        return Ok(Route::ThroughCache);
    }
    if to_handle == NOT_SYNCHRONOUS {
        return Ok(Route::InPool);
    }
    if len_bytes >= WORTH_A_COMMIT_BYTES {
        return Ok(Route::InPoolThenCommit);
    }
    // The kernel knows whether a commit is needed, but it would fill the holes.
    let source = from.1..from.1 + len_bytes;
    Ok(
        match fs.seek_in(from.0, source, Seek::Hole, HOLE_UNIT_BYTES)? {
            Some(hole) if hole - from.1 < len_bytes => Route::InPoolThenCommit,
            _ => Route::ThroughCache,
        },
    )
}
