//! What is taken in each group, and the running sums of that over the groups and the drives.

use std::collections::BTreeMap;

use super::usable::Usable;
use crate::coding::Mode;
use crate::ids::DriveId;
use crate::layout::column_map::ColumnMap;
use crate::meta::{Group, GroupKind, Usage};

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
    pub(super) fn is_at_rest(&self) -> bool {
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
        let map = self.map.as_ref();
        map.map_or(self.free_bytes(), ColumnMap::largest_gap_bytes)
    }
}

/// What the pool has on one drive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DriveUse {
    /// How many groups it is in.
    pub columns: u64,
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
    /// The room that the groups would have if they were empty.
    pub whole_bytes: u64,
    /// The part of that which blocks take.
    pub used_bytes: u64,
    /// Room that can be written to at once.
    pub ready_bytes: u64,
    /// The part of that in which blocks would skip a replacement, whose column is still missing.
    pub ready_unfilled_bytes: u64,
    /// Room once all is compacted, re-encoded and filled in.
    pub eventual_bytes: u64,
    /// The room in other groups that blocks will need, since the pool now wants them in a mode or
    /// with a redundancy that is too large for their own.
    pub overflow_bytes: u64,
    /// The part of `usage` that is in write buffers, and will need room on the data drives.
    pub buffered: Usage,
    /// How many groups there are, besides write buffers.
    pub groups: u64,
    /// How many of those have less redundancy than new ones get.
    pub weaker_groups: u64,
    /// See [`Fill::mirrored_bytes`](crate::layout::policy::Fill::mirrored_bytes).
    pub mirrored_bytes: u64,
    pub patch_bytes: u64,
    pub(super) drives: BTreeMap<DriveId, DriveUse>,
}

/// The columns that keep new blocks off a usable drive because they are missing, unless some job is
/// at work on the group.
pub(super) fn unfilled_columns(group: &GroupSpace, usable: &Usable) -> u32 {
    let is_free = group.copying == 0 && group.row.kind == GroupKind::Data;
    group.row.missing
        & group
            .row
            .columns_where(|drive| is_free && usable.contains(drive))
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
    let weight = |mode: Mode, bytes: u64| {
        (bytes as f64 * mode.column_share(group.redundancy, group.drives.len())) as u128
    };
    let weights = [weight(Mode::L, l), weight(Mode::M, m)];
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

    pub(super) fn count(
        &mut self,
        group: &GroupSpace,
        usable: &Usable,
        combine: fn(u64, u64) -> u64,
    ) {
        let row = &group.row;
        let apply = |sum: &mut u64, value: u64| *sum = combine(*sum, value);
        self.usage.merge(&row.usage, combine);
        for (column, drive) in row.drives.iter().enumerate() {
            let on_drive = self.drives.entry(*drive).or_default();
            apply(&mut on_drive.columns, 1);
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
        let on_usable = row.columns_where(|drive| usable.contains(drive));
        let is_weaker = row.redundancy < usable.redundancy();
        let (in_the_end, needed_bytes) = if is_weaker {
            let now = row.redundancy.data_columns(row.drives.len()) as u64;
            let then = usable
                .redundancy()
                .data_columns(on_usable.count_ones() as usize) as u64;
            (then, row.usage.min_bytes * now)
        } else {
            let columns = usable.data_columns(row, on_usable, 0);
            let least_bytes = min_bytes(row, columns)
                .min(row.column_bytes)
                .max(row.usage.min_bytes);
            (columns, least_bytes * columns)
        };
        let whole_bytes = row.column_bytes * in_the_end;
        apply(&mut self.groups, 1);
        apply(&mut self.weaker_groups, is_weaker.into());
        let [.., h_bytes] = row.usage.unpinned_bytes();
        apply(
            &mut self.mirrored_bytes,
            h_bytes * u64::from(row.is_mirror()),
        );
        apply(&mut self.whole_bytes, whole_bytes);
        apply(&mut self.used_bytes, row.usage.used_bytes * in_the_end);
        apply(
            &mut self.eventual_bytes,
            whole_bytes.saturating_sub(needed_bytes),
        );
        apply(
            &mut self.overflow_bytes,
            needed_bytes.saturating_sub(whole_bytes),
        );
        // A set takes only the blocks addressed to it, so its room can't be promised.
        if row.kind == GroupKind::Data {
            let open = group.open_columns(|drive| usable.contains(drive));
            let ready_bytes = group.free_bytes() * usable.data_columns(row, open, group.copying);
            apply(&mut self.ready_bytes, ready_bytes);
            let is_unfilled = unfilled_columns(group, usable) != 0;
            apply(
                &mut self.ready_unfilled_bytes,
                ready_bytes * u64::from(is_unfilled),
            );
        }
    }
}
