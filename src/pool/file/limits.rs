//! What a change may add: to a dataset that has a quota, and to a pool that has set room aside.
//!
//! Reserved room counts against the room that the pool will have once upkeep has done all that it
//! can. So reserving moves no data, and the write that fills the range makes room as any other does.

use std::ops::Range;

use rustix::io::Errno;

use super::contents::{DataPage, MAX_REPLACED_EXTENTS, data_in, release, reserved_in};
use super::truncate::PIECE_EXTENTS;
use crate::error::{Error, Result};
use crate::meta::{Counter, Inode, PAGE_BYTES, Version};
use crate::pool::state::State;

/// The kernel writes whole pages, so the first write into a range may repeat this much of its neighbours.
const REPEATED_BYTES: u64 = 2 * PAGE_BYTES;

impl DataPage {
    pub fn bytes_in(&self, range: Range<u64>) -> u64 {
        let within = |part: &Range<u64>| {
            part.end
                .min(range.end)
                .saturating_sub(part.start.max(range.start))
        };
        self.parts.iter().map(within).sum()
    }
}

/// Refuses so much more in the datasets of an inode.
pub(super) fn check_quota(state: &State, inode: &Inode, more_bytes: u64) -> Result<()> {
    let quota = state.datasets.tightest_quota(inode.treatment.dataset);
    let fits = quota.is_none_or(|quota| more_bytes <= quota.left_bytes());
    Ok(fits.then_some(()).ok_or(Errno::DQUOT)?)
}

/// Refuses to let a range of a file hold so much data, if the file would grow past a quota.
pub(super) fn check_quota_for(
    state: &State,
    inode: &Inode,
    range: Range<u64>,
    data_bytes: u64,
) -> Result<()> {
    if check_quota(state, inode, data_bytes + PAGE_BYTES).is_ok() {
        return Ok(());
    }
    let data = data_in(
        state,
        Version::Live,
        inode.ino,
        range.clone(),
        MAX_REPLACED_EXTENTS,
    )?;
    let reserved = reserved_in(&state.db, inode, range.clone(), MAX_REPLACED_EXTENTS)?;
    let before_bytes = inode.allocated_bytes.min(inode.size_bytes) + inode.reserved_bytes;
    let replaced_bytes = data.bytes_in(range.clone()) + reserved.bytes_in(range);
    let after_bytes = (before_bytes + data_bytes).saturating_sub(replaced_bytes);
    check_quota(
        state,
        inode,
        after_bytes
            .next_multiple_of(PAGE_BYTES)
            .saturating_sub(inode.disk_bytes()),
    )
}

/// Refuses to give an inode so much of the room that `df` shows, if that isn't there.
pub(super) fn check_room(state: &State, inode: &Inode, len_bytes: u64) -> Result<()> {
    let room_bytes = state
        .capacity()
        .room_for(len_bytes, inode.treatment.style.mode);
    if len_bytes == 0 || room_bytes <= state.room().available_bytes {
        Ok(())
    } else {
        Err(Error::Full)
    }
}

pub(super) fn has_reserved(state: &State) -> bool {
    state.db.counter(Counter::ReservedBytes) > 0
}

pub(super) fn check_write(state: &State, inode: &Inode, range: Range<u64>) -> Result<()> {
    let len_bytes = range.end - range.start;
    check_quota_for(state, inode, range.clone(), len_bytes)?;
    if !has_reserved(state) {
        return Ok(());
    }
    let own_bytes =
        reserved_in(&state.db, inode, range.clone(), MAX_REPLACED_EXTENTS)?.bytes_in(range);
    match len_bytes - own_bytes {
        ..=REPEATED_BYTES if own_bytes > 0 => Ok(()),
        other_bytes => check_room(state, inode, other_bytes),
    }
}

/// The holes at the start of a range, and how many of their bytes aren't reserved yet.
pub(super) fn holes_in(state: &State, inode: &Inode, range: Range<u64>) -> Result<(DataPage, u64)> {
    let reserved = reserved_in(&state.db, inode, range.clone(), PIECE_EXTENTS)?;
    let DataPage { parts, end } = data_in(
        state,
        Version::Live,
        inode.ino,
        range.start..reserved.end,
        PIECE_EXTENTS,
    )?;
    let starts = std::iter::once(range.start).chain(parts.iter().map(|part| part.end));
    let ends = parts.iter().map(|part| part.start).chain([end]);
    let parts = starts
        .zip(ends)
        .map(|(start, end)| start..end)
        .filter(|hole| !hole.is_empty());
    let holes = DataPage {
        parts: parts.collect(),
        end,
    };
    let more_bytes = holes.bytes_in(range.start..end) - reserved.bytes_in(range.start..end);
    Ok((holes, more_bytes))
}

/// Sets room aside for the holes at the start of a range, and returns how far it has come.
pub(super) fn reserve(state: &mut State, inode: &mut Inode, range: Range<u64>) -> Result<u64> {
    let (holes, more_bytes) = holes_in(state, inode, range.clone())?;
    if more_bytes > 0 {
        check_quota_for(state, inode, 0..0, more_bytes)?;
        check_room(state, inode, more_bytes)?;
        release(&mut state.db, inode, range.start..holes.end, PIECE_EXTENTS)?;
        for hole in holes.parts {
            inode.reserved_bytes += hole.end - hole.start;
            state.db.reserve(inode.ino, hole)?;
        }
    }
    Ok(holes.end)
}
