//! The groups, and running sums of what is taken in them.
//!
//! Free space is never stored: a group's gaps are worked out from its blocks when first
//! needed, so a crash can't leak any. A stripe counts as taken from its reservation until
//! its release, which is longer than its block's row lives.
//!
//! Every change to a group goes through [`Groups::edit`], which takes the group out of the
//! sums and puts it back. So the sums always equal a recount.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::error::{Error, Result};
use crate::ids::{DriveId, GroupId};
use crate::layout::column_map::ColumnMap;
use crate::layout::placement::Partners;
use crate::meta::{Block, Db, Group, GroupKind, Usage};
use crate::pool::stripe::scheme_of;

/// Past this many column maps in memory, those that can be loaded again are dropped.
const MAX_LOADED_GROUPS: usize = 512;

/// A group's row, and what is known of it only in memory.
pub struct GroupSpace {
    pub(super) row: Group,
    /// In each column, counting stripes that are reserved or await release.
    pub(super) taken_bytes: u64,
    /// `None` until it is loaded.
    pub(super) map: Option<ColumnMap>,
    /// How many stripes are reserved, and have no block's row yet.
    pub(super) writing: u32,
    /// The columns that are being copied or emptied, which new blocks must skip.
    pub(super) copying: u32,
    /// The columns that the latest narrow block skipped.
    pub(super) skipped: u32,
    /// Those that any has skipped since the pool was opened, and that the last one before did.
    pub(super) ever_skipped: u32,
    /// How many jobs are keeping new blocks out of it.
    pub(super) avoided_by: u32,
}

impl GroupSpace {
    /// Whether its blocks' rows tell all that is taken.
    fn is_at_rest(&self) -> bool {
        self.taken_bytes == self.row.usage.used_bytes
    }

    /// What one of its columns takes on a drive.
    pub fn slot(&self) -> DriveUse {
        DriveUse {
            slot_bytes: self.row.column_bytes,
            taken_bytes: self.taken_bytes,
            ..DriveUse::default()
        }
    }

    /// About how much of one column narrow blocks leave unwritten. The row tells how much
    /// that is of all columns, and nearly always the narrow blocks skip the same ones.
    fn skipped_bytes(&self, column: usize) -> u64 {
        let usage = &self.row.usage;
        let all_bytes =
            (usage.used_bytes * self.row.drives.len() as u64).saturating_sub(usage.raw_bytes);
        match self.skipped >> column & 1 {
            0 => 0,
            _ => (all_bytes / u64::from(self.skipped.count_ones())).min(usage.used_bytes),
        }
    }

    /// The columns that a new block would use, if it may use the drives that pass a test.
    pub(super) fn open_columns(&self, takes: impl Fn(DriveId) -> bool) -> u32 {
        let columns = self
            .row
            .columns_where(|drive| self.avoided_by == 0 && takes(drive));
        columns & !self.row.missing & !self.copying
    }

    pub fn free_bytes(&self) -> u64 {
        self.row.column_bytes.saturating_sub(self.taken_bytes)
    }

    /// The longest stripe that it could give, as far as is known.
    pub fn longest_gap_bytes(&self) -> u64 {
        (self.map.as_ref()).map_or(self.free_bytes(), ColumnMap::largest_gap_bytes)
    }
}

/// What the pool has on one drive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DriveUse {
    /// The full size of its columns.
    pub slot_bytes: u64,
    /// The part of that which stripes take.
    pub taken_bytes: u64,
    /// About how much of that belongs to blocks that skip the drive, and so is empty.
    pub skipped_bytes: u64,
    /// How much of that re-encoding and compacting would free.
    pub shrinkable_bytes: u64,
    /// How many of its columns are yet to be rebuilt, and have no patches meanwhile.
    pub missing_columns: u64,
    /// What all its missing columns will take, beyond the patches that it holds for them.
    pub missing_bytes: u64,
    /// What its missing columns that do have patches will take.
    pub unfilled_bytes: u64,
    /// How many of its columns have patches, though they aren't missing.
    pub patched_columns: u64,
    /// How many of its columns aren't covered, plus how many files of patches count on it.
    pub needed_files: u64,
    /// How many of its own columns it holds patches for, and the full size of those.
    pub own_patch_files: u64,
    pub own_patch_slot_bytes: u64,
}

impl DriveUse {
    pub fn of_patches(len_bytes: u64) -> DriveUse {
        DriveUse {
            slot_bytes: len_bytes,
            taken_bytes: len_bytes,
            ..DriveUse::default()
        }
    }
}

/// Totals over all groups. Room is counted as the data that it would hold in Mode-H.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Sums {
    pub usage: Usage,
    /// Room that can be written to at once.
    pub ready_bytes: u64,
    /// The part of that in which blocks would skip a replacement, whose column is still missing.
    pub ready_unfilled_bytes: u64,
    /// Room once all is compacted, re-encoded and filled in.
    pub eventual_bytes: u64,
    /// The room in other groups that blocks will need, since the policy now wants them in a
    /// mode too large for their own.
    pub overflow_bytes: u64,
    /// The part of `usage` that is in write buffers, and will need room on the data drives.
    pub buffered: Usage,
    /// How many groups there are, besides write buffers.
    pub groups: u64,
    pub patch_bytes: u64,
    drives: BTreeMap<DriveId, DriveUse>,
}

#[derive(Default)]
pub struct Groups {
    groups: BTreeMap<GroupId, GroupSpace>,
    /// Those whose column maps are in memory.
    loaded: BTreeSet<GroupId>,
    /// Those whose rows the next commit must write.
    changed: BTreeSet<GroupId>,
    /// The `paper` policy's sets, by number.
    sets: BTreeMap<u64, GroupId>,
    buffers: BTreeSet<GroupId>,
    /// The drives that take new blocks.
    usable: BTreeSet<DriveId>,
    /// A column couldn't be filled in for a writer. Until the usable drives change, writers don't
    /// wait for that again, and their blocks skip the missing columns.
    pub(super) has_failed_to_fill: bool,
    partners: Partners,
    sums: Sums,
    /// Slots that no group names: columns that are being filled, or await removal.
    unnamed_slots: BTreeMap<DriveId, DriveUse>,
}

/// The columns that keep new blocks off a usable drive because they are missing, unless some job is
/// at work on the group.
fn unfilled_columns(group: &GroupSpace, usable: &BTreeSet<DriveId>) -> u32 {
    let is_free = group.copying == 0 && group.row.kind == GroupKind::Data;
    group.row.missing
        & group
            .row
            .columns_where(|drive| is_free && usable.contains(&drive))
}

/// The least that a group's blocks can take of each column, once all are in Mode-H.
///
/// While some of its drives take no blocks, those in Modes L and M will be re-encoded over
/// only `data_columns`, and so shrink less than the group's row says.
fn min_bytes(group: &Group, data_columns: u64) -> u64 {
    let (usage, [l, m, _]) = (group.usage, group.usage.payload_bytes);
    let whole_columns = group.redundancy.data_columns(group.drives.len()) as u64;
    if group.kind != GroupKind::Data || !(1..whole_columns).contains(&data_columns) {
        return usage.min_bytes;
    }
    let h_bytes = usage.min_bytes.saturating_sub((l + m) / whole_columns);
    let l_and_m_bytes = usage.used_bytes.saturating_sub(h_bytes);
    // The row doesn't say how much of that each mode takes, so it is shared by their costs.
    let width = group.drives.len() as u128;
    let weights = [3 * u128::from(l) / width, 2 * u128::from(m) / (width - 1)];
    let taken = |weight| u128::from(l_and_m_bytes) * weight / (weights[0] + weights[1]).max(1);
    // A block may already be shorter than a narrow Mode-H.
    let narrow_bytes = (l / data_columns).min(taken(weights[0]) as u64)
        + (m / data_columns).min(taken(weights[1]) as u64)
        + h_bytes;
    narrow_bytes.max(usage.min_bytes)
}

impl Sums {
    fn count_patches(&mut self, row: &Group, combine: fn(u64, u64) -> u64) {
        let Some(file) = row.patches else { return };
        let apply = |sum: &mut u64, value: u64| *sum = combine(*sum, value);
        apply(&mut self.patch_bytes, file.len_bytes);
        let (owner, is_missing) = (row.drives[file.column], row.missing >> file.column & 1 == 1);
        let on_owner = self.drives.entry(owner).or_default();
        apply(&mut on_owner.patched_columns, (!is_missing).into());
        let home = self.drives.entry(file.home).or_default();
        apply(&mut home.needed_files, (row.patched() != 0).into());
        // Patches on the drive of their missing column take that column's room.
        if file.home == owner && is_missing {
            apply(&mut home.own_patch_files, 1);
            apply(&mut home.own_patch_slot_bytes, row.column_bytes);
        } else {
            apply(&mut home.slot_bytes, file.len_bytes);
            apply(&mut home.taken_bytes, file.len_bytes);
        }
    }

    fn count(
        &mut self,
        group: &GroupSpace,
        usable: &BTreeSet<DriveId>,
        combine: fn(u64, u64) -> u64,
    ) {
        let row = &group.row;
        let apply = |sum: &mut u64, value: u64| *sum = combine(*sum, value);
        self.usage.merge(&row.usage, combine);
        for (column, drive) in row.drives.iter().enumerate() {
            let on_drive = self.drives.entry(*drive).or_default();
            apply(&mut on_drive.slot_bytes, row.column_bytes);
            apply(&mut on_drive.taken_bytes, group.taken_bytes);
            let (used_bytes, skipped_bytes) = (row.usage.used_bytes, group.skipped_bytes(column));
            let gain_bytes = group.taken_bytes.saturating_sub(row.usage.min_bytes);
            apply(&mut on_drive.shrinkable_bytes, gain_bytes);
            apply(&mut on_drive.skipped_bytes, skipped_bytes);
            let is_in = |mask: u32| u64::from(mask >> column & 1);
            apply(&mut on_drive.missing_columns, is_in(row.to_rebuild()));
            let own = row
                .patches
                .filter(|file| file.home == *drive && file.column == column);
            let lacks_bytes =
                used_bytes.saturating_sub(skipped_bytes + own.map_or(0, |it| it.len_bytes));
            apply(
                &mut on_drive.missing_bytes,
                is_in(row.missing) * lacks_bytes,
            );
            let is_unfilled = is_in(row.missing & row.patched());
            apply(&mut on_drive.unfilled_bytes, is_unfilled * used_bytes);
            apply(&mut on_drive.needed_files, is_in(!row.covered));
        }
        self.count_patches(row, combine);
        if row.kind == GroupKind::Buffer {
            return self.buffered.merge(&row.usage, combine);
        }
        let data_columns =
            |mask: u32| row.redundancy.data_columns(mask.count_ones() as usize) as u64;
        let in_the_end = data_columns(row.columns_where(|drive| usable.contains(&drive)));
        let left_bytes = row.column_bytes.saturating_sub(min_bytes(row, in_the_end));
        let excess_bytes = row.usage.min_bytes.saturating_sub(row.column_bytes);
        apply(&mut self.groups, 1);
        apply(&mut self.eventual_bytes, left_bytes * in_the_end);
        apply(&mut self.overflow_bytes, excess_bytes * in_the_end);
        // A set takes only the blocks addressed to it, so its room can't be promised.
        if row.kind == GroupKind::Data {
            let open = group.open_columns(|drive| usable.contains(&drive));
            let ready_bytes = group.free_bytes() * data_columns(open);
            apply(&mut self.ready_bytes, ready_bytes);
            let is_unfilled = unfilled_columns(group, usable) != 0;
            apply(
                &mut self.ready_unfilled_bytes,
                ready_bytes * u64::from(is_unfilled),
            );
        }
    }
}

impl Groups {
    pub(super) fn from_rows(db: &Db) -> Result<Groups> {
        let mut all = Groups::default();
        for row in db.groups()? {
            let (id, usage, width) = (row.id, row.usage, row.drives.len() as u64);
            all.insert(row);
            if usage.raw_bytes < usage.used_bytes * width {
                let skipped = db.skipped_columns(id)?;
                all.note_skipped(id, skipped);
            }
        }
        // A crash may have left a group empty. The next commit deletes it.
        all.changed
            .retain(|id| all.groups[id].row.usage.used_bytes == 0);
        Ok(all)
    }

    pub(super) fn insert(&mut self, row: Group) {
        let group = GroupSpace {
            taken_bytes: row.usage.used_bytes,
            row,
            map: None,
            writing: 0,
            copying: 0,
            skipped: 0,
            ever_skipped: 0,
            avoided_by: 0,
        };
        if group.row.kind == GroupKind::Set {
            self.sets.insert(group.row.number, group.row.id);
        }
        if group.row.kind == GroupKind::Buffer {
            self.buffers.insert(group.row.id);
        } else {
            self.partners.add(&group.row.drives);
        }
        self.sums.count(&group, &self.usable, u64::wrapping_add);
        self.changed.insert(group.row.id);
        self.groups.insert(group.row.id, group);
    }

    fn remove(&mut self, id: GroupId) -> Option<GroupSpace> {
        let group = self.groups.remove(&id)?;
        if group.row.kind == GroupKind::Set {
            self.sets.remove(&group.row.number);
        }
        if !self.buffers.remove(&id) {
            self.partners.remove(&group.row.drives);
        }
        self.sums.count(&group, &self.usable, u64::wrapping_sub);
        self.loaded.remove(&id);
        Some(group)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &GroupSpace> {
        self.groups.values()
    }

    /// In the order they were made.
    pub fn rows(&self) -> impl Iterator<Item = &Group> {
        self.iter().map(|group| &group.row)
    }

    pub fn rows_from(&self, first: GroupId) -> impl Iterator<Item = &Group> {
        self.groups.range(first..).map(|(_, group)| &group.row)
    }

    pub fn row(&self, id: GroupId) -> Result<&Group> {
        Ok(&self.get(id)?.row)
    }

    pub fn is_buffer(&self, id: GroupId) -> bool {
        self.buffers.contains(&id)
    }

    pub fn buffer_ids(&self) -> impl Iterator<Item = GroupId> {
        self.buffers.iter().copied()
    }

    /// The last group, up to `last`, that has any gap.
    pub fn last_with_gaps(&self, last: GroupId) -> Option<&Group> {
        let mut groups = self.groups.range(..=last).map(|(_, group)| group);
        Some(&groups.rfind(|group| group.free_bytes() > 0)?.row)
    }

    /// The parts of a group's columns that no stripe takes, reserved or not yet released.
    pub fn gaps(&self, db: &Db, id: GroupId) -> Result<Vec<Range<u64>>> {
        let group = self.get(id)?;
        Ok(match &group.map {
            Some(map) => map.gaps().collect(),
            None => column_map(db, &group.row)?.gaps().collect(),
        })
    }

    /// Whether a block that was given a stripe in the group is still being written.
    pub fn is_being_written(&self, id: GroupId) -> Result<bool> {
        Ok(self.get(id)?.writing > 0)
    }

    /// Whether a job is copying some of the group's columns, or emptying it.
    pub fn is_being_copied(&self, id: GroupId) -> Result<bool> {
        Ok(self.get(id)?.copying != 0)
    }

    pub fn sums(&self) -> &Sums {
        &self.sums
    }

    /// About how much the drives would hold of the blocks that skip them.
    pub fn skipped_bytes(&self) -> u64 {
        self.sums.drives.values().map(|it| it.skipped_bytes).sum()
    }

    pub fn on_drive(&self, drive: DriveId) -> DriveUse {
        let [named, loose] = [&self.sums.drives, &self.unnamed_slots]
            .map(|uses| uses.get(&drive).copied().unwrap_or_default());
        // While a column is filled in, its patches need room beside it.
        let spare_bytes = named.own_patch_slot_bytes / named.own_patch_files.max(1);
        DriveUse {
            slot_bytes: named.slot_bytes + loose.slot_bytes + spare_bytes,
            taken_bytes: named.taken_bytes + loose.taken_bytes,
            ..named
        }
    }

    /// How often each two drives share a group.
    pub(super) fn partners(&self) -> &Partners {
        &self.partners
    }

    /// Counts a slot that no group names, until [`Groups::remove_unnamed_slot`].
    pub(super) fn add_unnamed_slot(&mut self, drive: DriveId, slot: DriveUse) {
        let loose = self.unnamed_slots.entry(drive).or_default();
        loose.slot_bytes += slot.slot_bytes;
        loose.taken_bytes += slot.taken_bytes;
    }

    pub(super) fn remove_unnamed_slot(&mut self, drive: DriveId, slot: DriveUse) {
        let loose = self.unnamed_slots.entry(drive).or_default();
        loose.slot_bytes -= slot.slot_bytes;
        loose.taken_bytes -= slot.taken_bytes;
    }

    pub(super) fn buffers(&self) -> impl Iterator<Item = &GroupSpace> {
        self.buffers.iter().filter_map(|id| self.groups.get(id))
    }

    /// The groups whose gaps are known.
    pub(super) fn loaded(&self) -> impl Iterator<Item = &GroupSpace> {
        self.loaded.iter().filter_map(|id| self.groups.get(id))
    }

    pub(super) fn get(&self, id: GroupId) -> Result<&GroupSpace> {
        self.groups
            .get(&id)
            .ok_or_else(|| Error::Corrupt(format!("group {id} is missing")))
    }

    pub(super) fn set(&self, number: u64) -> Option<GroupId> {
        self.sets.get(&number).copied()
    }

    pub(super) fn last_set(&self) -> Option<u64> {
        self.sets.keys().next_back().copied()
    }

    pub fn is_usable(&self, drive: DriveId) -> bool {
        self.usable.contains(&drive)
    }

    /// Whether a new block would use all of a group's columns.
    pub fn takes_whole_blocks(&self, id: GroupId) -> bool {
        self.get(id)
            .is_ok_and(|group| self.usable_columns(group) == group.row.all_columns())
    }

    /// The columns that a new block would use.
    pub(super) fn usable_columns(&self, group: &GroupSpace) -> u32 {
        group.open_columns(|drive| self.is_usable(drive))
    }

    /// The columns to fill in so that new blocks needn't skip a replacement, in the group that has
    /// the most room for such blocks. `None` if there are none, or filling them in has failed.
    pub fn worth_filling(&self) -> Option<(GroupId, Vec<(usize, DriveId)>)> {
        let columns = |group: &GroupSpace| unfilled_columns(group, &self.usable);
        let is_worth_it = |it: &&GroupSpace| columns(it) != 0 && it.free_bytes() > 0;
        let group = self
            .iter()
            .filter(is_worth_it)
            .max_by_key(|it| it.free_bytes())?;
        let targets = group.row.columns_in(columns(group)).collect();
        (!self.has_failed_to_fill).then_some((group.row.id, targets))
    }

    pub(super) fn set_usable(&mut self, usable: BTreeSet<DriveId>) {
        if usable != self.usable {
            for group in self.groups.values() {
                self.sums.count(group, &self.usable, u64::wrapping_sub);
                self.sums.count(group, &usable, u64::wrapping_add);
            }
            (self.usable, self.has_failed_to_fill) = (usable, false);
        }
    }

    pub(super) fn note_skipped(&mut self, id: GroupId, skipped: u32) {
        self.edit(id, |it| {
            (it.skipped, it.ever_skipped) = (skipped, it.ever_skipped | skipped)
        });
    }

    /// Changes a group's row. Does nothing if the group is gone.
    pub(super) fn edit_row(&mut self, id: GroupId, change: impl FnOnce(&mut Group)) {
        self.edit(id, |group| change(&mut group.row));
        self.changed.insert(id);
    }

    /// Gives a group a new row, with the same drives. It may stop being a set.
    pub(super) fn replace_row(&mut self, row: Group) {
        if row.kind != GroupKind::Set {
            self.sets.retain(|_, set| *set != row.id);
        }
        self.edit_row(row.id, |old| *old = row);
    }

    pub(super) fn set_drives(&mut self, id: GroupId, drives: Vec<DriveId>) {
        if let Some(group) = self
            .groups
            .get(&id)
            .filter(|group| group.row.kind != GroupKind::Buffer)
        {
            self.partners.remove(&group.row.drives);
            self.partners.add(&drives);
        }
        self.edit_row(id, |row| row.drives = drives);
    }

    /// Marks every column on a drive as yet to be rebuilt. The patches on it no longer count.
    pub(super) fn mark_missing(&mut self, drive: DriveId) {
        self.has_failed_to_fill = false;
        let is_on_it =
            |group: &&Group| group.drives.contains(&drive) || group.patch_home() == Some(drive);
        let ids: Vec<GroupId> = self.rows().filter(is_on_it).map(|group| group.id).collect();
        for id in ids {
            self.edit_row(id, |group| {
                group.missing |= group.columns_where(|other| other == drive);
                if group.patch_home() == Some(drive) {
                    group.covered &= !group.patched();
                }
            });
        }
    }

    /// Those whose rows the next commit must write.
    pub(super) fn changed(&self) -> Vec<GroupId> {
        self.changed.iter().copied().collect()
    }

    /// Has the next commit look at a group, and delete it if it is empty.
    pub(super) fn touch(&mut self, id: GroupId) {
        self.changed.insert(id);
    }

    /// Changes what is only in memory. Does nothing if the group is gone.
    pub(super) fn edit(&mut self, id: GroupId, change: impl FnOnce(&mut GroupSpace)) {
        if let Some(group) = self.groups.get_mut(&id) {
            self.sums.count(group, &self.usable, u64::wrapping_sub);
            change(group);
            self.sums.count(group, &self.usable, u64::wrapping_add);
        }
    }

    /// Loads a group's column map. That must come before any of its stripes is taken or freed.
    pub(super) fn load(&mut self, db: &Db, id: GroupId) -> Result<()> {
        if !self.loaded.contains(&id) {
            let map = column_map(db, &self.get(id)?.row)?;
            self.edit(id, |group| group.map = Some(map));
            self.loaded.insert(id);
        }
        Ok(())
    }

    /// Reserves a stripe. It counts as being written until [`Groups::end_write`].
    pub(super) fn take(&mut self, id: GroupId, position: u64, len_bytes: u64) {
        debug_assert!(self.loaded.contains(&id), "group {id} isn't loaded");
        self.edit(id, |group| {
            group
                .map
                .iter_mut()
                .for_each(|map| map.take(position, len_bytes));
            group.taken_bytes += len_bytes;
            group.writing += 1;
        });
    }

    pub(super) fn end_write(&mut self, id: GroupId) {
        self.edit(id, |group| group.writing -= 1);
    }

    /// Makes a stripe free. Its group may have been deleted meanwhile.
    pub(super) fn release(&mut self, id: GroupId, position: u64, len_bytes: u64) {
        self.edit(id, |group| {
            debug_assert!(group.map.is_some(), "group {id} isn't loaded");
            group.map.iter_mut().for_each(|map| map.release(position));
            group.taken_bytes = group.taken_bytes.saturating_sub(len_bytes);
        });
    }

    fn sums_equal_a_recount(&self) -> bool {
        let mut recount = Sums::default();
        recount.drives.extend(
            self.sums
                .drives
                .keys()
                .map(|drive| (*drive, DriveUse::default())),
        );
        self.iter()
            .for_each(|group| recount.count(group, &self.usable, u64::wrapping_add));
        recount == self.sums
    }

    pub fn has_changes(&self) -> bool {
        !self.changed.is_empty()
    }

    /// Writes the changed rows. Groups left empty are deleted, and returned.
    pub(super) fn save(&mut self, db: &mut Db) -> Result<Vec<GroupSpace>> {
        debug_assert!(self.sums_equal_a_recount());
        let mut emptied: Vec<GroupSpace> = Vec::new();
        for id in std::mem::take(&mut self.changed) {
            match self.groups.get(&id) {
                Some(group)
                    if group.row.usage.used_bytes > 0
                        || group.writing > 0
                        || group.copying != 0 =>
                {
                    db.put(&group.row)?;
                }
                _ => {
                    db.delete_group(id)?;
                    emptied.extend(self.remove(id));
                }
            }
        }
        if self.loaded.len() > MAX_LOADED_GROUPS {
            for group in self.groups.values_mut().filter(|group| group.is_at_rest()) {
                group.map = None;
                self.loaded.remove(&group.row.id);
            }
        }
        Ok(emptied)
    }
}

/// The stripes that a group's blocks take, going by their rows.
fn column_map(db: &Db, group: &Group) -> Result<ColumnMap> {
    let stripe = |block: Result<Block>| {
        let block = block?;
        let len_bytes = scheme_of(group, &block)?.column_bytes(block.payload_bytes);
        Ok((block.position, len_bytes))
    };
    let taken: Vec<(u64, u64)> = db.blocks_of(group.id).map(stripe).collect::<Result<_>>()?;
    Ok(ColumnMap::new(group.column_bytes, taken))
}
