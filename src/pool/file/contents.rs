//! Changing a file's bytes, and finding its holes. The caller updates the size and times, and stores the inode.
//!
//! A byte of a file is dirty, in one extent, or reserved, and never two of those.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use crate::error::Result;
use crate::ids::{BlockId, Ino, SnapshotId};
use crate::meta::{Content, Db, Extent, ExtentPage, Inode, Life, Limit, Treatment, Version};
use crate::pool::dataset_table::DatasetTable;
use crate::pool::payload::Piece;
use crate::pool::space::NameChange;
use crate::pool::state::State;

/// The most extents that one change replaces. A write of 1 MiB has fewer, even over a file that
/// was written a sector at a time.
pub const MAX_REPLACED_EXTENTS: Limit = Limit::new(4096);

/// Makes `data` part of a file, as dirty data, and returns the offset that it has reached. It stops
/// short after replacing [`MAX_REPLACED_EXTENTS`]. The caller must have found that there is room.
pub(super) fn write(state: &mut State, inode: &mut Inode, offset: u64, data: Bytes) -> Result<u64> {
    let (ino, before_bytes) = (inode.ino, inode.allocated_bytes);
    let range = offset..offset + data.len() as u64;
    let end = punch(state, inode, range, MAX_REPLACED_EXTENTS)?;
    state.scattered.note_write(ino, state.last_use);
    if inode.allocated_bytes < before_bytes && offset >= state.settings.block_bytes as u64 {
        state.scattered.mark(&mut state.db, ino, state.last_use)?;
    }
    if end > offset {
        state
            .dirty
            .insert(ino, offset, data.slice(..(end - offset) as usize));
        inode.allocated_bytes += end - offset;
    }
    Ok(end)
}

/// The first reserved parts of a range.
pub(super) fn reserved_in(
    db: &Db,
    inode: &Inode,
    range: Range<u64>,
    limit: Limit,
) -> Result<DataPage> {
    let parts = match inode.reserved_bytes {
        0 => Vec::new(),
        _ => db.reserved(inode.ino, range.clone(), limit)?,
    };
    let end = parts
        .get(limit.rows() - 1)
        .map_or(range.end, |last| last.end.min(range.end));
    Ok(DataPage { parts, end })
}

/// Ends the reservations in a range, as far as the first `limit` reach. Returns how far that is.
pub(super) fn release(
    db: &mut Db,
    inode: &mut Inode,
    range: Range<u64>,
    limit: Limit,
) -> Result<u64> {
    let DataPage { parts, end } = reserved_in(db, inode, range.clone(), limit)?;
    for part in parts {
        let released_bytes = db.release(inode.ino, part, range.start..end)?;
        inode.reserved_bytes = inode.reserved_bytes.saturating_sub(released_bytes);
    }
    Ok(end)
}

/// Makes a range a hole, as far as its first `limit` extents reach, and returns how far that is.
/// What a snapshot has of it stays, as old extents.
pub(super) fn punch(
    state: &mut State,
    inode: &mut Inode,
    range: Range<u64>,
    limit: Limit,
) -> Result<u64> {
    if range.is_empty() {
        return Ok(range.end);
    }
    let (ino, rows) = (inode.ino, state.db.at(Version::Live));
    let ExtentPage { mut extents, end } = rows.extents(ino, range.clone(), limit)?;
    let end = release(&mut state.db, inode, range.start..end, limit)?;
    extents.retain(|extent| extent.start < end);
    let mut removed_bytes = state.dirty.cut(ino, range.start..end) as u64;
    let mut changes: BTreeMap<(BlockId, NameChange), u64> = BTreeMap::new();
    let mut keeper = Keeper::default();
    for extent in &extents {
        state.db.delete_extent(extent)?;
        for kept in [0..range.start, end..u64::MAX] {
            if let Some(kept) = extent.within(kept) {
                state.db.add_extent(&kept)?;
            }
        }
        let Some(mut removed) = extent.within(range.start..end) else {
            continue;
        };
        let mut change = NameChange::Dropped;
        if let Some(snapshot) = keeper.find(state, &removed)? {
            (removed.life.died, change) = (Some(snapshot), NameChange::Held);
            state.db.add_extent(&removed)?;
        }
        removed_bytes += removed.len_bytes as u64;
        *changes.entry((extent.block(), change)).or_default() += removed.len_bytes as u64;
    }
    inode.allocated_bytes = inode.allocated_bytes.saturating_sub(removed_bytes);
    note_changes(state, changes).map(|()| end)
}

/// Hides a file's extents from later snapshots, or shows them, as the file is. The snapshots that
/// have an extent keep it. Returns the offset at which to go on, if `limit` extents weren't all.
pub(super) fn follow_file(
    state: &mut State,
    inode: &Inode,
    offset: u64,
    limit: Limit,
) -> Result<Option<u64>> {
    let rows = state.db.at(Version::Live);
    let ExtentPage { extents, end } = rows.extents(inode.ino, offset..u64::MAX, limit)?;
    let (life, mut keeper) = (new_life(state, inode.is_hidden), Keeper::default());
    for mut extent in extents {
        if (extent.life == Life::HIDDEN) == inode.is_hidden {
            continue;
        }
        state.db.put(&Extent {
            life,
            ..extent.clone()
        })?;
        if let Some(snapshot) = keeper.find(state, &extent)? {
            extent.life.died = Some(snapshot);
            state.db.add_extent(&extent)?;
            note_changes(
                state,
                [(
                    (extent.block(), NameChange::Shared),
                    extent.len_bytes as u64,
                )],
            )?;
        }
    }
    Ok(Some(end).filter(|end| *end < u64::MAX))
}

/// Finds the newest snapshot that shows each of a file's extents, which must be asked for in order.
/// Usually that is the newest snapshot of all. But a snapshot taken after a truncation or the last
/// unlink doesn't show the dead data that was still waiting to be freed.
#[derive(Default)]
struct Keeper {
    snapshot: SnapshotId,
    /// `snapshot` is the answer for the extents that start before this offset.
    end: u64,
}

impl Keeper {
    fn find(&mut self, state: &State, extent: &Extent) -> Result<Option<SnapshotId>> {
        if !extent.life.is_seen_by(state.db.newest_snapshot()) {
            return Ok(None);
        }
        if extent.start >= self.end {
            (self.snapshot, self.end) = Keeper::look_up(state, extent.ino, extent.start)?;
        }
        Ok(Some(self.snapshot).filter(|snapshot| extent.life.is_seen_by(*snapshot)))
    }

    fn look_up(state: &State, ino: Ino, offset: u64) -> Result<(SnapshotId, u64)> {
        let (db, newest) = (&state.db, state.db.newest_snapshot());
        let live = db.inode(ino)?;
        if live.is_none_or(|inode| inode.nlink > 0 && !inode.is_truncating) {
            return Ok((newest, u64::MAX));
        }
        let then = db.at(Version::Snapshot(newest)).inode(ino)?;
        if let Some(then) = then.filter(|then| then.nlink > 0 && then.size_bytes > offset) {
            return Ok((newest, then.size_bytes));
        }
        let last = db.last_version_past(ino, offset)?;
        let (died, end) = last.unwrap_or((SnapshotId(0), u64::MAX));
        Ok((state.catalog.newest_up_to(died).unwrap_or_default(), end))
    }
}

/// Updates blocks' rows for the bytes of their extents that were dropped, held or shared. This may
/// recount shared blocks, so `changes` must have every change of an extent since the last call.
pub fn note_changes(
    state: &mut State,
    changes: impl IntoIterator<Item = ((BlockId, NameChange), u64)>,
) -> Result<()> {
    let now = state.last_use;
    for ((block, change), len_bytes) in changes {
        if block != Extent::INLINE {
            state.blocks().note_change(block, change, len_bytes, now)?;
        }
    }
    state.blocks().count_shared(true)
}

/// The first parts of a range that hold data.
pub struct DataPage {
    /// In order. They may adjoin.
    pub parts: Vec<Range<u64>>,
    /// The range has no other data before this offset, which lies after its start.
    pub end: u64,
}

/// Finds a range's data, looking at up to `limit` extents and about as many pieces of dirty data.
pub(super) fn data_in(
    state: &State,
    version: Version,
    ino: Ino,
    range: Range<u64>,
    limit: Limit,
) -> Result<DataPage> {
    let ExtentPage { extents, mut end } =
        state.db.at(version).extents(ino, range.clone(), limit)?;
    let mut parts: Vec<Range<u64>> = extents.iter().map(|it| it.start..it.end()).collect();
    if version == Version::Live {
        let count = limit.rows();
        let dirty = state.dirty.first_ranges(ino, range.start..end, count);
        end = dirty.get(count - 1).map_or(end, |last| last.end.min(end));
        parts.extend(dirty);
        parts.sort_by_key(|part| part.start);
    }
    parts.retain_mut(|part| {
        *part = part.start.max(range.start)..part.end.min(end);
        !part.is_empty()
    });
    Ok(DataPage { parts, end })
}

/// The life of an extent that is made now.
pub(super) fn new_life(state: &State, is_hidden: bool) -> Life {
    let born = state.db.newest_snapshot();
    if is_hidden {
        Life::HIDDEN
    } else {
        Life { born, died: None }
    }
}

/// An inode's treatment, as far as it bears on new rows and blocks.
pub fn treatment_of(db: &Db, datasets: &DatasetTable, ino: Ino) -> Result<Treatment> {
    let inode = datasets
        .has_treatments()
        .then(|| db.inode(ino))
        .transpose()?;
    Ok(inode.flatten().map(|it| it.treatment).unwrap_or_default())
}

/// Moves the dirty data that isn't being written into the metadata, so that one log record
/// makes it durable and no block is padded for it.
pub fn inline_dirty_data(state: &mut State) -> Result<()> {
    for run in state.dirty.take_waiting().chunk_by(Piece::adjoins) {
        let parts: Vec<&[u8]> = run.iter().map(|piece| &piece.data[..]).collect();
        let bytes = parts.concat();
        // No extent may be longer than a block.
        let mut start = run[0].start;
        let treatment = treatment_of(&state.db, &state.datasets, run[0].ino)?;
        let life = new_life(state, treatment.skips_snapshots);
        for part in bytes.chunks(state.settings.block_bytes) {
            state.db.add_extent(&Extent {
                ino: run[0].ino,
                start,
                len_bytes: part.len(),
                content: Content::Inline(part.to_vec()),
                life,
            })?;
            start += part.len() as u64;
        }
    }
    Ok(())
}
