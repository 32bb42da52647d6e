//! The pool's groups, with their gaps.
//!
//! Free space is never stored: a group's gaps are worked out from its blocks when first
//! needed, so a crash can't leak any. A stripe counts as taken from its reservation until
//! its release, which is longer than its block's row lives.
//!
//! Every change to a group goes through [`Groups::edit`], which takes the group out of the
//! sums and puts it back. So the sums always equal a recount.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::sums::{DriveUse, GroupSpace, Sums, unfilled_columns};
use super::usable::Usable;
use crate::error::{Error, Result};
use crate::ids::{DriveId, GroupId};
use crate::layout::column_map::ColumnMap;
use crate::layout::placement::Partners;
use crate::meta::{Block, Db, Group, GroupKind};
use crate::pool::stripe::scheme_of;

/// Past this many column maps in memory, those that can be loaded again are dropped.
const MAX_LOADED_GROUPS: usize = 512;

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
    usable: Usable,
    /// A writer has tried in vain to fill in a column, or to widen blocks. Until the usable drives
    /// change, writers don't wait for that again, and their blocks may be narrow.
    pub(super) accepts_narrow_blocks: bool,
    partners: Partners,
    sums: Sums,
    /// Slots that no group names: columns that are being filled, or await removal.
    unnamed_slots: BTreeMap<DriveId, DriveUse>,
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
        self.usable.contains(drive)
    }

    pub(super) fn usable(&self) -> &Usable {
        &self.usable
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
        let worth_it = self.iter().filter(is_worth_it);
        let group = worth_it.max_by_key(|it| it.free_bytes())?;
        let targets = group.row.columns_in(columns(group)).collect();
        (!self.accepts_narrow_blocks).then_some((group.row.id, targets))
    }

    pub(super) fn set_usable(&mut self, usable: Usable) {
        if usable != self.usable {
            for group in self.groups.values() {
                self.sums.count(group, &self.usable, u64::wrapping_sub);
                self.sums.count(group, &usable, u64::wrapping_add);
            }
            (self.usable, self.accepts_narrow_blocks) = (usable, false);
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
        if let Some(group) = self.groups.get(&id).filter(|_| !self.is_buffer(id)) {
            self.partners.remove(&group.row.drives);
            self.partners.add(&drives);
        }
        self.edit_row(id, |row| row.drives = drives);
    }

    /// Marks every column on a drive as yet to be rebuilt. The patches on it no longer count.
    pub(super) fn mark_missing(&mut self, drive: DriveId) {
        self.accepts_narrow_blocks = false;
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
            if let Some(map) = &mut group.map {
                map.take(position, len_bytes);
            }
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
        for drive in self.sums.drives.keys() {
            recount.drives.entry(*drive).or_default();
        }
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
                Some(it) if it.row.usage.used_bytes > 0 || it.writing > 0 || it.copying != 0 => {
                    db.put(&it.row)?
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
