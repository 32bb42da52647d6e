//! The life of a block's row: adding it, changing it, and freeing the stripe under it.
//!
//! Every change goes through [`BlockTable`], which keeps the sums in the group's row and
//! the block's condition in step with it. A block is freed in one place,
//! [`BlockTable::free_stripe`]: when no extent names any of it, or when it has moved.

use std::time::Duration;

use super::{Space, Unsynced};
use crate::drive::DriveFile;
use crate::error::Result;
use crate::ids::{BlockId, DriveId, GroupId};
use crate::layout::pairing::SEGMENTS;
use crate::layout::policy::Policy;
use crate::meta::{
    Block, BlockCondition, Counter, Coverage, Db, Group, GroupKind, Patch, PatchFile, Settings,
    Style, Tally, Usage,
};
use crate::pool::members::Members;
use crate::pool::stripe::{
    BlockLocation, ColumnLocation, Reservation, Written, place_in_ring, scheme_of,
};

use crate::seal::KeyNumber;

/// Finds a block's columns, and pins its stripe so that it can be read without the lock.
pub fn locate(space: &Space, members: &Members, block: Block) -> Result<BlockLocation> {
    let group = space.groups.row(block.group)?;
    let mut scheme = scheme_of(group, &block)?;
    let place = |index: usize, drive: DriveId, is_whole: bool| {
        let mut handle = members.readable(drive);
        let unfinished = handle.take_if(|_| !is_whole);
        let predecessor = members.get(drive).and_then(|it| it.predecessor().cloned());
        ColumnLocation {
            index,
            drive,
            handle,
            awaits_rebuild: !is_whole,
            last_resorts: predecessor.into_iter().chain(unfinished).collect(),
        }
    };
    let column =
        |(index, drive): (usize, DriveId)| place(index, drive, group.missing >> index & 1 == 0);
    let mut columns: Vec<ColumnLocation> = group.columns_in(!block.skipped).map(column).collect();
    if let Some(file) = block.patch.and(group.patches)
        && let Some(column) = place_in_ring(&block, file.column)
        && let Some(patched) = scheme.with_patch(column)
    {
        scheme = patched;
        columns.push(place(file.column, file.home, group.patched() != 0));
    }
    Ok(BlockLocation::new(
        block,
        scheme,
        columns,
        space.reclaimer.pin(),
    ))
}

/// Gives back a stripe that no block will have. All writes to it must have ended.
/// One with a bad sector stays taken, so that the next try goes elsewhere.
pub(super) fn abandon(space: &mut Space, reservation: Reservation) {
    let is_usable = !reservation.has_bad_sector();
    let (group, position) = (reservation.group, reservation.position);
    let len_bytes = reservation.len_bytes;
    for drive in reservation.drives.iter().flatten() {
        drive.punch(DriveFile::Column(group), position..position + len_bytes);
    }
    space.groups.end_write(group);
    if is_usable {
        space.groups.release(group, position, len_bytes);
    }
    space.groups.touch(group);
}

/// Compacting a block rewrites every extent that names it. With more copies of each byte than
/// this, those rows would take more room in the log than the whole block does.
const MAX_COMPACTED_COPIES: u64 = 1 << 14;

pub fn has_too_many_copies(block: &Block) -> bool {
    block.overlap_bytes / MAX_COMPACTED_COPIES >= block.live_bytes
}

/// The part of a block's dead room that compaction may fail to give back. A group's sums take
/// the live bytes to compress as the whole block did, but perhaps only the dead ones did.
fn doubtful_bytes(block: &Block) -> u64 {
    if !block.is_worn() {
        return 0;
    }
    let mut most_bytes = block.payload_bytes as u64;
    if !has_too_many_copies(block) {
        most_bytes = most_bytes.min(block.live_bytes);
    }
    most_bytes.saturating_sub(block.as_stored(block.live_bytes))
}

/// What has become of some bytes of a block's extents.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum NameChange {
    /// One more file names them.
    Shared,
    /// They have left a file, and a snapshot keeps them.
    Held,
    /// They have left a file for good.
    Dropped,
    /// The last snapshot that kept them is gone.
    Pruned,
}

/// A view that changes blocks' rows.
pub struct BlockTable<'a> {
    db: &'a mut Db,
    settings: &'a Settings,
    space: &'a mut Space,
}

impl<'a> BlockTable<'a> {
    pub fn new(db: &'a mut Db, settings: &'a Settings, space: &'a mut Space) -> BlockTable<'a> {
        BlockTable {
            db,
            settings,
            space,
        }
    }

    /// Adds the row of a new block, with so many file bytes.
    pub fn add(
        &mut self,
        id: BlockId,
        reservation: Reservation,
        written: Written,
        logical_bytes: u64,
        coverage: Coverage,
        (style, key): (Style, KeyNumber),
    ) -> Result<()> {
        debug_assert!((1..=logical_bytes).contains(&coverage.live_bytes));
        let (groups, skipped) = (&mut self.space.groups, reservation.skipped);
        groups.end_write(reservation.group);
        groups.edit_row(reservation.group, |group| {
            group.covered &= skipped;
            group.missing |= reservation.unwritten;
        });
        if skipped != 0 {
            groups.note_skipped(reservation.group, skipped);
        }
        self.space.unsynced.push(Unsynced {
            block: id,
            group: reservation.group,
            position: reservation.position,
            skipped: reservation.skipped,
            len_bytes: reservation.len_bytes,
            mark: reservation.mark,
        });
        self.put(Block {
            id,
            group: reservation.group,
            position: reservation.position,
            mode: reservation.scheme.mode(),
            skipped: reservation.skipped,
            missing: 0,
            payload_bytes: written.payload_bytes,
            logical_bytes,
            live_bytes: coverage.live_bytes,
            overlap_bytes: coverage.overlap_bytes,
            held_bytes: coverage.held_bytes,
            condition: BlockCondition::None,
            checksums: written.checksums,
            patch: None,
            style,
            key,
        })
    }

    /// Points a block's row at a new stripe, and frees the old one. The commit that does
    /// the freeing syncs the new stripe first.
    pub fn relocate(
        &mut self,
        block: &Block,
        reservation: Reservation,
        written: Written,
    ) -> Result<()> {
        if let Err(error) = self.free_stripe(block) {
            self.abandon(reservation);
            return Err(error);
        }
        let (logical_bytes, coverage) = (block.logical_bytes, block.coverage());
        self.add(
            block.id,
            reservation,
            written,
            logical_bytes,
            coverage,
            (block.style, block.key),
        )
    }

    /// Gives back a stripe that no block will have. All writes to it must have ended.
    pub fn abandon(&mut self, reservation: Reservation) {
        abandon(self.space, reservation);
    }

    /// Changes a block's row, but not its place.
    pub fn edit(&mut self, mut block: Block, change: impl FnOnce(&mut Block)) -> Result<()> {
        self.count(&block, u64::saturating_sub)?;
        let place = (block.group, block.position);
        change(&mut block);
        debug_assert_eq!(place, (block.group, block.position));
        self.put(block)
    }

    /// Gives blocks their patches, which are durable in `file`. Each block is as it was read,
    /// and is left out if it has been freed or written anew since.
    pub fn add_patches(
        &mut self,
        id: GroupId,
        file: PatchFile,
        patches: Vec<(Block, Patch)>,
    ) -> Result<()> {
        let groups = &mut self.space.groups;
        assert!(groups.row(id)?.patches.is_none() && file.blocks == 0);
        groups.edit_row(id, |group| group.patches = Some(file));
        for (seen, patch) in patches {
            let is_same =
                |now: &Block| now.skipped == seen.skipped && now.checksums == seen.checksums;
            if let Some(block) = self.db.still_in_place(&seen)?.filter(is_same) {
                self.edit(block, |block| block.patch = Some(patch))?;
            }
        }
        self.cover(id, 1 << file.column)
    }

    /// Marks as covered those of some columns that each block skips, or has a patch for.
    pub fn cover(&mut self, id: GroupId, mut columns: u32) -> Result<()> {
        let Ok(group) = self.space.groups.row(id) else {
            return Ok(());
        };
        let patched = group.with_patch_file();
        for block in self.db.blocks_of(id) {
            let block = block?;
            columns &= block.skipped | block.patch.map_or(0, |_| patched);
        }
        self.space.groups.edit_row(id, |group| {
            group.covered |= columns;
            // A column that every block skips lacks nothing.
            group.missing &= !columns | patched;
        });
        self.space.await_commit_for_safety();
        Ok(())
    }

    /// Takes their patches from a group's blocks, and frees the file as of the next commit.
    pub fn drop_patches(&mut self, id: GroupId) -> Result<()> {
        let mut patched = self.db.blocks_of(id).collect::<Result<Vec<Block>>>()?;
        patched.retain(|block| block.patch.is_some());
        if !patched.is_empty() {
            let groups = &mut self.space.groups;
            groups.edit_row(id, |group| group.covered &= !group.patched());
        }
        for block in patched {
            self.edit(block, |block| block.patch = None)?;
        }
        self.space.free_unused_patches(id);
        Ok(())
    }

    /// Brings a group that dates from an earlier policy up to the present one.
    pub fn recount(&mut self, id: GroupId) -> Result<()> {
        let Ok(mut group) = self.space.groups.row(id).cloned() else {
            return Ok(());
        };
        if group.kind == GroupKind::Set && self.settings.policy != Policy::Paper {
            (group.kind, group.number) = (GroupKind::Data, 0);
        }
        (group.counted_in, group.usage) = (None, Usage::default());
        for block in self.db.blocks_of(id) {
            let usage = self.usage_of(&group, &block?)?;
            group.usage.merge(&usage, u64::saturating_add);
        }
        self.space.groups.replace_row(group);
        Ok(())
    }

    /// Tells the policy of data that a user has written.
    pub fn note_ingest(&mut self, payload_bytes: usize, now: Duration) {
        self.space.ingest.record(now, payload_bytes as u64);
    }

    /// Keeps a block's coverage in step with its extents. Where others may name the same
    /// bytes, its live bytes stay too high until it is counted anew.
    pub fn note_change(
        &mut self,
        id: BlockId,
        change: NameChange,
        len_bytes: u64,
        now: Duration,
    ) -> Result<()> {
        let block = self.db.named_block(id)?;
        let mut new = block.coverage();
        let is_exact = match change {
            NameChange::Shared => new.held_bytes == 0,
            _ => new.overlap_bytes == 0,
        };
        match change {
            NameChange::Shared => new.overlap_bytes += len_bytes,
            NameChange::Held => new.held_bytes += len_bytes,
            NameChange::Dropped | NameChange::Pruned => {
                let dead_bytes = len_bytes.saturating_sub(new.overlap_bytes);
                new.overlap_bytes -= len_bytes - dead_bytes;
                new.live_bytes = new.live_bytes.saturating_sub(dead_bytes);
                if change == NameChange::Pruned {
                    new.held_bytes = new.held_bytes.saturating_sub(dead_bytes);
                }
                self.space.ingest.release(now, block.as_stored(dead_bytes));
            }
        }
        self.space.census.note_change(id, is_exact);
        self.set_coverage(block, new)
    }

    /// Notes that extents of so many bytes have left a block for a copy of it.
    pub fn note_moved_out(&mut self, id: BlockId, len_bytes: u64) -> Result<()> {
        let block = self.db.named_block(id)?;
        let named_bytes = block.coverage().named_bytes().saturating_sub(len_bytes);
        let most_live_bytes = block.live_bytes;
        self.space.census.note_change(id, false);
        self.estimate(block, named_bytes, most_live_bytes)
    }

    /// Notes that extents of so many bytes have come to a block. Unlike a copy, they may name
    /// bytes that no other did.
    pub fn note_moved_in(&mut self, id: BlockId, len_bytes: u64) -> Result<()> {
        let block = self.db.named_block(id)?;
        let named_bytes = block.coverage().named_bytes() + len_bytes;
        let most_live_bytes = block.logical_bytes;
        self.space.census.note_new_bytes(id);
        self.estimate(block, named_bytes, most_live_bytes)
    }

    fn estimate(&mut self, block: Block, named_bytes: u64, most_live_bytes: u64) -> Result<()> {
        let live_bytes = named_bytes.min(most_live_bytes);
        let coverage = Coverage {
            live_bytes,
            overlap_bytes: named_bytes - live_bytes,
            held_bytes: block.held_bytes,
        };
        self.set_coverage(block, coverage)
    }

    /// Gives up on a block's dead bytes, as compacting it would gain nothing. From then on its
    /// live bytes stand for its whole payload, so `df` doesn't promise that room, and upkeep
    /// leaves the block alone until more of it has died. Returns whether its row has changed.
    pub fn write_off_dead_bytes(&mut self, seen: &Block) -> Result<bool> {
        let Some(block) = self.db.block(seen.id)? else {
            return Ok(true);
        };
        // What has died since it was looked at may yet be worth compacting.
        let logical_bytes = seen.live_bytes.max(block.live_bytes);
        if logical_bytes >= block.logical_bytes && block.condition == self.condition_of(&block) {
            return Ok(false);
        }
        self.edit(block, |block| block.logical_bytes = logical_bytes)?;
        Ok(true)
    }

    /// Counts the blocks whose coverage is only an estimate, or with `if_many` only once that is
    /// overdue. Each change of an extent must have been noted.
    pub fn count_shared(&mut self, if_many: bool) -> Result<()> {
        let census = &mut self.space.census;
        if if_many && !census.is_overdue() {
            return Ok(());
        }
        let counted = census.count_changed(self.db, self.settings)?;
        counted.iter().try_for_each(|tally| self.record(tally))
    }

    /// Goes on with a block that had too many extents to be counted at once. Returns whether
    /// there was any.
    pub fn count_step(&mut self) -> Result<bool> {
        let Some(id) = self.db.first_uncounted_block()? else {
            return Ok(false);
        };
        let counted = self.space.census.count_marked(self.db, self.settings, id)?;
        counted.map_or(Ok(()), |tally| self.record(&tally))?;
        Ok(true)
    }

    fn record(&mut self, tally: &Tally) -> Result<()> {
        self.db.block(tally.block())?.map_or(Ok(()), |block| {
            let coverage = tally.coverage(block.coverage().named_bytes());
            self.set_coverage(block, coverage)
        })
    }

    /// With its last live byte, a block is freed.
    fn set_coverage(&mut self, block: Block, new: Coverage) -> Result<()> {
        if new == block.coverage() {
            return Ok(());
        }
        if new.live_bytes == 0 {
            debug_assert_eq!(self.db.first_extent_of(block.id)?, None);
            self.free_stripe(&block)?;
            return self.db.delete_block(block.id);
        }
        self.edit(block, |block| {
            (block.live_bytes, block.overlap_bytes) = (new.live_bytes, new.overlap_bytes);
            block.held_bytes = new.held_bytes.min(new.live_bytes);
        })
    }

    /// Frees a block's stripe as of the next commit. Its row must still be there, because
    /// the group's column map is loaded from the rows.
    fn free_stripe(&mut self, block: &Block) -> Result<()> {
        self.space.groups.load(self.db, block.group)?;
        let len_bytes = self.count(block, u64::saturating_sub)?.used_bytes;
        self.space
            .reclaimer
            .free_stripe(block.group, block.position, len_bytes);
        Ok(())
    }

    fn put(&mut self, mut block: Block) -> Result<()> {
        block.condition = self.condition_of(&block);
        self.count(&block, u64::saturating_add)?;
        self.db.put(&block)
    }

    /// Adds a block to its group's sums, or takes it out of them.
    fn count(&mut self, block: &Block, combine: fn(u64, u64) -> u64) -> Result<Usage> {
        let usage = self.usage_of(self.space.groups.row(block.group)?, block)?;
        let has_old_key = u64::from(block.key) != self.db.counter(Counter::DataKey);
        for (counter, bytes) in [
            (
                Counter::OldKeyBytes,
                block.payload_bytes as u64 * u64::from(has_old_key),
            ),
            (Counter::OverlapBytes, block.overlap_bytes),
            (Counter::HeldBytes, block.as_stored(block.held_bytes)),
            (Counter::DoubtfulBytes, doubtful_bytes(block)),
        ] {
            let sum = combine(self.db.counter(counter), bytes);
            self.db.set_counter(counter, sum);
        }
        self.space.doubtful_bytes = self.db.counter(Counter::DoubtfulBytes);
        self.space.groups.edit_row(block.group, |group| {
            group.usage.merge(&usage, combine);
            if let Some(file) = &mut group.patches {
                file.blocks = combine(file.blocks, block.patch.is_some().into());
            }
        });
        Ok(usage)
    }

    fn usage_of(&self, group: &Group, block: &Block) -> Result<Usage> {
        let scheme = scheme_of(group, block)?;
        let used_bytes = scheme.column_bytes(block.payload_bytes);
        let mode = group.counted_in.unwrap_or(self.settings.densest_mode());
        let densest = group.scheme(mode, scheme.width()).unwrap_or(scheme);
        let min_bytes = match group.kind {
            GroupKind::Set => group.column_bytes / (2 * SEGMENTS as u64),
            _ if block.is_pinned() => used_bytes,
            _ => densest.column_bytes(block.payload_bytes),
        };
        let mut usage = Usage {
            used_bytes,
            min_bytes: if block.is_worn() {
                min_bytes * block.live_bytes / block.logical_bytes
            } else {
                min_bytes
            },
            raw_bytes: used_bytes * scheme.width() as u64,
            live_bytes: block.live_bytes,
            ..Usage::default()
        };
        if block.is_pinned() {
            usage.pinned_bytes[block.mode.index()] = block.payload_bytes as u64;
        }
        usage.payload_bytes[block.mode.index()] = block.payload_bytes as u64;
        Ok(usage)
    }

    fn condition_of(&self, block: &Block) -> BlockCondition {
        // The `paper` policy gives every block the same room, however small it is.
        let tiny_parts = match self.settings.policy {
            Policy::Paper => 2,
            _ => 8,
        };
        match block.condition {
            BlockCondition::Lost => BlockCondition::Lost,
            _ if block.missing != 0 => BlockCondition::Missing,
            // A buffered block needs no other upkeep, since it is packed anew as it leaves.
            _ if self.space.groups.is_buffer(block.group) => BlockCondition::None,
            _ if has_too_many_copies(block) && block.skipped != 0 => BlockCondition::Narrow,
            _ if has_too_many_copies(block) => BlockCondition::None,
            _ if block.live_bytes * 4 < block.logical_bytes * 3 => BlockCondition::Sparse,
            _ if block.logical_bytes * tiny_parts < self.settings.block_bytes as u64 => {
                BlockCondition::Tiny
            }
            _ if block.skipped != 0 => BlockCondition::Narrow,
            _ if block.is_worn() => BlockCondition::Worn,
            _ => BlockCondition::None,
        }
    }
}
