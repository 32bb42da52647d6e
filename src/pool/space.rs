//! The groups, and running sums of what is taken in them.
//!
//! Free space is never stored: a group's gaps are worked out from its blocks
//! when first needed, so a crash can't leak any. An extent counts as taken from
//! its reservation until its release, which is longer than its block's row lives.

use std::collections::{BTreeMap, BTreeSet};

use super::blocks::scheme_of;
use super::members::TOLERATED;
use crate::error::{Error, Result};
use crate::ids::{DriveId, GroupId};
use crate::layout::extents::Extents;
use crate::layout::placement::Partners;
use crate::meta::{Block, Db, Group, GroupKind, Usage};

/// Past this, groups at rest forget their gaps.
const MAX_LOADED_GROUPS: usize = 512;

pub struct GroupSpace {
    pub row: Group,
    /// In each column.
    pub taken_bytes: u64,
    pub extents: Option<Extents>,
    /// Extents that are reserved, and have no row yet.
    pub writing: u32,
    /// Columns that are being copied or emptied, which new blocks must skip.
    pub copying: u32,
    /// It is being emptied, and takes no new block.
    pub closed: bool,
}

impl GroupSpace {
    fn is_at_rest(&self) -> bool {
        self.taken_bytes == self.row.usage.used_bytes
    }

    /// What one of its columns takes on a drive.
    pub fn slot(&self) -> DriveUse {
        DriveUse {
            slot_bytes: self.row.column_bytes,
            taken_bytes: self.taken_bytes,
            missing_columns: 0,
        }
    }

    pub fn free_bytes(&self) -> u64 {
        self.row.column_bytes.saturating_sub(self.taken_bytes)
    }
}

/// What the pool has on one drive.
#[derive(Clone, Copy, Debug, Default)]
pub struct DriveUse {
    /// The full size of its columns.
    pub slot_bytes: u64,
    pub taken_bytes: u64,
    pub missing_columns: u64,
}

/// Room is in data bytes: what it would hold in Mode-H.
#[derive(Default)]
pub struct Sums {
    pub usage: Usage,
    /// Room that can be written to at once.
    pub ready_bytes: u64,
    /// Room once all is compacted and re-encoded.
    pub eventual_bytes: u64,
    /// The part of `usage` that is in write buffers, and will need room.
    pub buffered: Usage,
    pub groups: u64,
    drives: BTreeMap<DriveId, DriveUse>,
}

#[derive(Default)]
pub struct Space {
    groups: BTreeMap<GroupId, GroupSpace>,
    loaded: BTreeSet<GroupId>,
    changed: BTreeSet<GroupId>,
    sets: BTreeMap<u64, GroupId>,
    buffers: BTreeSet<GroupId>,
    /// The drives that take new blocks.
    usable: BTreeSet<DriveId>,
    pub partners: Partners,
    pub sums: Sums,
}

fn usable_columns(group: &GroupSpace, usable: &BTreeSet<DriveId>) -> u32 {
    let columns = group
        .row
        .drives
        .iter()
        .enumerate()
        .filter(|(_, drive)| !group.closed && usable.contains(drive));
    columns.fold(0, |mask, (column, _)| mask | 1 << column) & !group.row.missing & !group.copying
}

/// The least that a group's blocks can take of each column. Those that are yet to
/// be re-encoded will have only `data_columns` to spread over.
fn floor_bytes(group: &Group, data_columns: u64) -> u64 {
    let (usage, [l, m, _]) = (group.usage, group.usage.payload_bytes);
    let whole_columns = (group.drives.len() - TOLERATED) as u64;
    if group.kind != GroupKind::Data || !(1..whole_columns).contains(&data_columns) {
        return usage.floor_bytes;
    }
    let h_bytes = usage.floor_bytes.saturating_sub((l + m) / whole_columns);
    let l_and_m_bytes = usage.used_bytes.saturating_sub(h_bytes);
    let width = group.drives.len() as u128;
    let weights = [3 * u128::from(l) / width, 2 * u128::from(m) / (width - 1)];
    let taken = |weight| u128::from(l_and_m_bytes) * weight / (weights[0] + weights[1]).max(1);
    // A block may already be shorter than a narrow Mode-H.
    let narrow_bytes = (l / data_columns).min(taken(weights[0]) as u64)
        + (m / data_columns).min(taken(weights[1]) as u64)
        + h_bytes;
    narrow_bytes.max(usage.floor_bytes)
}

impl Sums {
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
            apply(
                &mut on_drive.missing_columns,
                u64::from(row.missing >> column & 1),
            );
        }
        if row.kind == GroupKind::Buffer {
            return self.buffered.merge(&row.usage, combine);
        }
        let data_columns =
            u64::from(usable_columns(group, usable).count_ones()).saturating_sub(TOLERATED as u64);
        apply(&mut self.groups, 1);
        apply(
            &mut self.eventual_bytes,
            row.column_bytes
                .saturating_sub(floor_bytes(row, data_columns))
                * data_columns,
        );
        // A set takes only the blocks addressed to it, so its room can't be promised.
        if row.kind == GroupKind::Data {
            apply(&mut self.ready_bytes, group.free_bytes() * data_columns);
        }
    }

    pub fn on_drive(&self, drive: DriveId) -> DriveUse {
        self.drives.get(&drive).copied().unwrap_or_default()
    }

    /// Counts a slot that no group names: one being filled, or awaiting removal.
    pub fn count_slot(&mut self, drive: DriveId, slot: DriveUse, combine: fn(u64, u64) -> u64) {
        let on_drive = self.drives.entry(drive).or_default();
        on_drive.slot_bytes = combine(on_drive.slot_bytes, slot.slot_bytes);
        on_drive.taken_bytes = combine(on_drive.taken_bytes, slot.taken_bytes);
    }
}

impl Space {
    pub fn new(groups: Vec<Group>) -> Space {
        let mut space = Space::default();
        groups.into_iter().for_each(|row| space.insert(row));
        // A crash may have left a group empty. The next commit deletes it.
        space
            .changed
            .retain(|id| space.groups[id].row.usage.used_bytes == 0);
        space
    }

    pub fn insert(&mut self, row: Group) {
        let group = GroupSpace {
            taken_bytes: row.usage.used_bytes,
            row,
            extents: None,
            writing: 0,
            copying: 0,
            closed: false,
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

    pub fn groups(&self) -> impl Iterator<Item = &GroupSpace> {
        self.groups.values()
    }

    pub fn buffers(&self) -> impl Iterator<Item = &GroupSpace> {
        self.buffers.iter().filter_map(|id| self.groups.get(id))
    }

    /// The groups whose gaps are known.
    pub fn loaded(&self) -> impl Iterator<Item = &GroupSpace> {
        self.loaded.iter().filter_map(|id| self.groups.get(id))
    }

    pub fn get(&self, id: GroupId) -> Result<&GroupSpace> {
        self.groups
            .get(&id)
            .ok_or_else(|| Error::Corrupt(format!("group {id} is missing")))
    }

    pub fn set(&self, number: u64) -> Option<GroupId> {
        self.sets.get(&number).copied()
    }

    pub fn last_set(&self) -> Option<u64> {
        self.sets.keys().next_back().copied()
    }

    pub fn is_usable(&self, drive: DriveId) -> bool {
        self.usable.contains(&drive)
    }

    /// The columns that a new block would use.
    pub fn usable_columns(&self, group: &GroupSpace) -> u32 {
        usable_columns(group, &self.usable)
    }

    pub fn set_usable(&mut self, usable: BTreeSet<DriveId>) {
        if usable != self.usable {
            for group in self.groups.values() {
                self.sums.count(group, &self.usable, u64::wrapping_sub);
                self.sums.count(group, &usable, u64::wrapping_add);
            }
            self.usable = usable;
        }
    }

    /// Changes a group's row. Does nothing if the group is gone.
    pub fn edit_row(&mut self, id: GroupId, change: impl FnOnce(&mut Group)) {
        self.edit(id, |group| change(&mut group.row));
        self.changed.insert(id);
    }

    pub fn set_drives(&mut self, id: GroupId, drives: Vec<DriveId>) {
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

    /// Changes what is only in memory. Does nothing if the group is gone.
    pub fn edit(&mut self, id: GroupId, change: impl FnOnce(&mut GroupSpace)) {
        if let Some(group) = self.groups.get_mut(&id) {
            self.sums.count(group, &self.usable, u64::wrapping_sub);
            change(group);
            self.sums.count(group, &self.usable, u64::wrapping_add);
        }
    }

    /// Must come before any extent of the group is reserved or freed.
    pub fn load(&mut self, db: &Db, id: GroupId) -> Result<()> {
        if !self.loaded.contains(&id) {
            let extents = taken_in(db, &self.get(id)?.row)?;
            self.edit(id, |group| group.extents = Some(extents));
            self.loaded.insert(id);
        }
        Ok(())
    }

    pub fn take(&mut self, id: GroupId, position: u64, len_bytes: u64) {
        self.edit(id, |group| {
            group
                .extents
                .iter_mut()
                .for_each(|extents| extents.take(position, len_bytes));
            group.taken_bytes += len_bytes;
            group.writing += 1;
        });
    }

    pub fn release(&mut self, id: GroupId, position: u64, len_bytes: u64) {
        self.edit(id, |group| {
            group
                .extents
                .iter_mut()
                .for_each(|extents| extents.release(position));
            group.taken_bytes = group.taken_bytes.saturating_sub(len_bytes);
        });
    }

    pub fn has_changes(&self) -> bool {
        !self.changed.is_empty()
    }

    /// Writes the changed rows. Groups left empty are deleted, and returned.
    pub fn save(&mut self, db: &mut Db) -> Result<Vec<GroupSpace>> {
        let mut emptied = Vec::new();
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
                group.extents = None;
                self.loaded.remove(&group.row.id);
            }
        }
        Ok(emptied)
    }
}

/// The extents that a group's blocks take.
pub fn taken_in(db: &Db, group: &Group) -> Result<Extents> {
    let extent = |block: &Block| {
        Ok((
            block.position,
            scheme_of(group, block)?.column_bytes(block.payload_bytes),
        ))
    };
    let taken = db
        .blocks_in(group.id, 0, usize::MAX)?
        .iter()
        .map(extent)
        .collect::<Result<Vec<(u64, u64)>>>()?;
    Ok(Extents::new(group.column_bytes, taken))
}
