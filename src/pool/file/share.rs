//! Copying a range of a file by copying its extents, so that both name the same frames.

use std::ops::Range;

use super::contents::{new_life, note_changes, punch};
use super::limits::check_quota_for;
use super::truncate::PIECE_EXTENTS;
use crate::error::Result;
use crate::ids::Ino;
use crate::meta::{Extent, Inode, Queue, Version};
use crate::pool::space::NameChange;
use crate::pool::state::State;

/// A range of a file, which must end within its size.
#[derive(Clone, Debug)]
pub struct FileRange {
    pub version: Version,
    pub ino: Ino,
    pub range: Range<u64>,
}

/// Copies the start of `from`, holes included, to an offset of a file, and returns how many bytes
/// that was. It stops after [`PIECE_EXTENTS`] extents, and at dirty or inline data of the live
/// tree. If it `is_limited`, a quota may refuse it. The caller stores the inode.
pub(super) fn share(
    state: &mut State,
    from: &FileRange,
    to: &mut Inode,
    offset: u64,
    is_limited: bool,
) -> Result<u64> {
    state.catalog.check_exists(from.version)?;
    let (Range { start, mut end }, is_live) = (from.range.clone(), from.version == Version::Live);
    let rows = state.db.at(from.version);
    let page = rows.extents(from.ino, start..end, PIECE_EXTENTS)?;
    let extents = page.extents;
    // Live inline data isn't copied, since copies of copies of it could fill the log.
    let inline = extents.iter().find(|it| it.block() == Extent::INLINE);
    let stops = [
        inline.filter(|_| is_live).map(|extent| extent.start),
        state.dirty.next_data(from.ino, start).filter(|_| is_live),
    ];
    let first_stop = stops.into_iter().flatten().fold(page.end, u64::min);
    end = first_stop.max(start);

    let range = offset..offset + (end - start);
    if is_limited {
        let parts = extents.iter().filter_map(|it| it.within(start..end));
        let data_bytes: u64 = parts.map(|part| part.len_bytes as u64).sum();
        check_quota_for(state, to, range.clone(), data_bytes)?;
    }
    end = start + (punch(state, to, range, PIECE_EXTENTS)? - offset);
    if state.datasets.has_treatments() {
        let source = state.db.at(from.version).inode(from.ino)?;
        // A snapshot's inode doesn't say what has become of its blocks since.
        if !is_live || source.map(|it| it.treatment.style) != Some(to.treatment.style) {
            state.db.queue(Queue::Restyle, to.ino, Some(0))?;
        }
    }
    for part in extents.iter().filter_map(|it| it.within(start..end)) {
        let copy = Extent {
            ino: to.ino,
            start: offset + (part.start - start),
            life: new_life(state, to.is_hidden),
            ..part
        };
        state.db.add_extent(&copy)?;
        to.allocated_bytes += copy.len_bytes as u64;
        let change = (copy.block(), NameChange::Shared);
        note_changes(state, [(change, copy.len_bytes as u64)])?;
    }
    Ok(end - start)
}

/// The first offset in `range` that a block holds, or else its end.
pub(super) fn next_in_block(state: &State, ino: Ino, range: Range<u64>) -> Result<u64> {
    let extents = state.db.extents(ino, range.clone(), PIECE_EXTENTS)?;
    let first = extents.iter().find(|it| it.block() != Extent::INLINE);
    Ok(first.map_or(range.end, |extent| extent.start.max(range.start)))
}
