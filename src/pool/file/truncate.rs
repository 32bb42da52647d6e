//! Truncating a file of any size in a moment.
//!
//! The size changes at once. If much lies beyond it, the inode is marked, and that dead data
//! is freed piece by piece: by upkeep, or by a call that would make it part of the file again.

use super::contents::{data_in, punch, reserved_in};
use crate::error::Result;
use crate::meta::{Inode, Limit, Version};
use crate::pool::state::State;

/// The most extents that are freed or shared under one hold of the state lock.
pub const PIECE_EXTENTS: Limit = Limit::new(256);

/// Makes a file shorter. The caller stores the inode.
pub(super) fn truncate(state: &mut State, inode: &mut Inode, size_bytes: u64) -> Result<()> {
    (inode.size_bytes, inode.is_truncating) = (size_bytes, true);
    free_piece(state, inode, u64::MAX).map(drop)
}

/// Frees a piece of the dead data between a file's end and `end`. Returns whether none is left
/// there. The caller stores the inode.
pub(super) fn free_piece(state: &mut State, inode: &mut Inode, end: u64) -> Result<bool> {
    punch(state, inode, inode.size_bytes..end, PIECE_EXTENTS)?;
    let dead = inode.size_bytes..u64::MAX;
    let data = data_in(state, Version::Live, inode.ino, dead.clone(), Limit::ONE)?;
    let reserved = reserved_in(&state.db, inode, dead, Limit::ONE)?;
    let left = data
        .parts
        .iter()
        .chain(&reserved.parts)
        .map(|part| part.start)
        .min();
    inode.is_truncating = left.is_some();
    Ok(left.is_none_or(|left| left >= end))
}
