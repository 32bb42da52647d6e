//! Keeping new blocks out of a group while a job copies its columns or empties it.

use super::Space;
use super::sums::DriveUse;
use crate::error::Result;
use crate::ids::{DriveId, GroupId};
use crate::meta::PatchFile;

/// Some columns of a group that are being written anew, each to a drive: either all to
/// the drives that they are on, which rebuilds them, or all to others, which moves them.
#[must_use = "new blocks skip the columns until it is finished"]
pub struct ColumnCopy {
    group: GroupId,
    /// Each column's index, and the drive that it is written to.
    targets: Vec<(usize, DriveId)>,
    is_move: bool,
    /// What a column takes on the drive that it moves to.
    slot: DriveUse,
}

impl ColumnCopy {
    /// Keeps new blocks off the columns, and takes the slots that they move to.
    pub fn begin(
        space: &mut Space,
        id: GroupId,
        targets: &[(usize, DriveId)],
    ) -> Result<ColumnCopy> {
        let group = space.groups.get(id)?;
        let moves = |(index, to): &(usize, DriveId)| group.row.drives[*index] != *to;
        let copy = ColumnCopy {
            group: id,
            targets: targets.to_vec(),
            is_move: targets.iter().any(moves),
            slot: group.slot(),
        };
        assert!(group.copying == 0, "group {id} is being copied already");
        assert!(targets.iter().all(|target| moves(target) == copy.is_move));
        for (_, to) in targets.iter().filter(|_| copy.is_move) {
            space.groups.add_unnamed_slot(*to, copy.slot);
        }
        space.groups.edit(id, |group| group.copying = copy.mask());
        Ok(copy)
    }

    pub fn mask(&self) -> u32 {
        self.targets
            .iter()
            .fold(0, |mask, (index, _)| mask | 1 << index)
    }

    pub fn is_move(&self) -> bool {
        self.is_move
    }

    /// If the new columns are verified and durable, the group takes them and the next
    /// commit frees any old ones. If not, it is the new ones that are freed.
    pub fn finish(self, space: &mut Space, is_durable: bool) -> Result<()> {
        let mut drives = space.groups.row(self.group)?.drives.clone();
        space.end_emptying(self.group);
        for &(index, to) in self.targets.iter().filter(|_| self.is_move) {
            let from = std::mem::replace(&mut drives[index], to);
            let needless = if is_durable { from } else { to };
            space.groups.remove_unnamed_slot(to, self.slot);
            space
                .reclaimer
                .free_column(&mut space.groups, self.group, needless, self.slot);
        }
        if is_durable {
            space.groups.set_drives(self.group, drives);
            space
                .groups
                .edit_row(self.group, |row| row.missing &= !self.mask());
        }
        Ok(())
    }
}

/// A file of patches that is being written.
#[must_use = "new blocks skip the column, and the room stays taken, until it is finished"]
pub struct PatchCopy {
    column: ColumnCopy,
    file: PatchFile,
    /// What it takes on its home meanwhile.
    slot: DriveUse,
}

impl PatchCopy {
    /// `file` has the most that the patches can take.
    pub fn begin(space: &mut Space, id: GroupId, file: PatchFile) -> Result<PatchCopy> {
        let owner = space.groups.row(id)?.drives[file.column];
        let column = ColumnCopy::begin(space, id, &[(file.column, owner)])?;
        let slot = DriveUse::of_patches(file.len_bytes * u64::from(file.home != owner));
        space.groups.add_unnamed_slot(file.home, slot);
        Ok(PatchCopy { column, file, slot })
    }

    pub fn file(&self) -> PatchFile {
        self.file
    }

    /// Unless the caller goes on to record the patches, the next commit frees them.
    pub fn finish(self, space: &mut Space, is_kept: bool) -> Result<()> {
        space.groups.remove_unnamed_slot(self.file.home, self.slot);
        if !is_kept {
            let (reclaimer, groups) = (&mut space.reclaimer, &mut space.groups);
            reclaimer.free_patches(groups, self.column.group, self.file);
        }
        self.column.finish(space, false)
    }
}

impl Space {
    /// Keeps new blocks and column copies out of a group, until [`Space::end_emptying`]. False if
    /// the group is gone, or another job has it.
    pub fn begin_emptying(&mut self, id: GroupId) -> bool {
        let is_free = self.groups.get(id).is_ok_and(|group| group.copying == 0);
        if is_free {
            self.groups.edit(id, |it| it.copying = it.row.all_columns());
        }
        is_free
    }

    /// If the group is empty now, the next commit deletes it.
    pub fn end_emptying(&mut self, id: GroupId) {
        self.groups.edit(id, |group| group.copying = 0);
        self.groups.touch(id);
    }

    /// Keeps new blocks out of some groups, or lets them in again.
    pub fn set_avoided(&mut self, groups: &[GroupId], is_avoided: bool) {
        let by: i32 = if is_avoided { 1 } else { -1 };
        for id in groups {
            self.groups.edit(*id, |it| {
                it.avoided_by = it.avoided_by.saturating_add_signed(by)
            });
        }
    }
}
