//! Truncating a file of any size in a moment.
//!
//! The size changes at once. If much lies beyond it, the inode is marked, and that dead data
//! is freed piece by piece: by upkeep, or by a call that would make it part of the file again.

use super::contents::{next_data, punch};
use crate::error::Result;
use crate::meta::{Inode, Version};
use crate::pool::state::State;

/// So much is freed under the lock at once.
pub const PIECE_EXTENTS: usize = 256;

/// Makes a file shorter. The caller stores the inode.
pub(super) fn truncate(state: &mut State, inode: &mut Inode, size_bytes: u64) -> Result<()> {
    (inode.size_bytes, inode.is_truncating) = (size_bytes, true);
    free_piece(state, inode, u64::MAX).map(drop)
}

/// Frees a piece of the dead data between a file's end and `end`. Returns whether none is left
/// there. The caller stores the inode.
pub fn free_piece(state: &mut State, inode: &mut Inode, end: u64) -> Result<bool> {
    let dead = inode.size_bytes..end;
    let extents = state
        .db
        .extents(inode.ino, dead.clone(), PIECE_EXTENTS + 1)?;
    let piece_end = extents.get(PIECE_EXTENTS).map_or(end, |next| next.start);
    let freed_bytes = punch(state, inode.ino, dead.start..piece_end)?;
    inode.allocated_bytes = inode.allocated_bytes.saturating_sub(freed_bytes);
    inode.is_truncating = next_data(state, Version::Live, inode.ino, dead.start)?.is_some();
    Ok(piece_end == end)
}
