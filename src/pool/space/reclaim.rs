//! Giving freed space back, which is safe only after two things have happened.
//!
//! 1. The commit that stops naming it is durable. Until then a crash would need it.
//! 2. Every read that began before that commit has ended. Each holds a [`Pin`].

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Weak};

use super::groups::Groups;
use super::sums::DriveUse;
use crate::drive::DriveFile;
use crate::ids::{DriveId, GroupId};
use crate::meta::PatchFile;
use crate::pool::members::Members;
use crate::pool::stripe::Pin;

enum Unit {
    /// A range of each of the group's columns.
    Stripe(Range<u64>),
    File {
        drive: DriveId,
        file: DriveFile,
        slot: DriveUse,
    },
}

/// Space that no row names any more, but that the last commit may.
#[derive(Default)]
#[must_use = "the space stays taken until this is given back to the reclaimer"]
pub struct Freed(Vec<(GroupId, Unit)>);

impl Freed {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn append(&mut self, mut more: Freed) {
        self.0.append(&mut more.0);
    }

    /// Whether a whole column of a group, or its patches, is among it.
    pub fn has_column_of(&self, id: GroupId) -> bool {
        let mut units = self.0.iter();
        units.any(|(group, unit)| *group == id && matches!(unit, Unit::File { .. }))
    }
}

#[derive(Default)]
pub struct Reclaimer {
    /// Freed since the last commit was cut.
    uncommitted: Freed,
    /// Freed by durable commits, oldest first, each with the pin of the reads before it.
    awaiting_readers: VecDeque<(Pin, Freed)>,
    pin: Pin,
}

impl Reclaimer {
    /// The pin for a read that begins now.
    pub(super) fn pin(&self) -> Pin {
        self.pin.clone()
    }

    pub(super) fn free_stripe(&mut self, group: GroupId, position: u64, len_bytes: u64) {
        let stripe = Unit::Stripe(position..position + len_bytes);
        self.uncommitted.0.push((group, stripe));
    }

    /// Frees a column that its group no longer names. Its slot stays taken meanwhile.
    pub(super) fn free_column(
        &mut self,
        groups: &mut Groups,
        group: GroupId,
        drive: DriveId,
        slot: DriveUse,
    ) {
        groups.add_unnamed_slot(drive, slot);
        let file = DriveFile::Column(group);
        let unit = Unit::File { drive, file, slot };
        self.uncommitted.0.push((group, unit));
    }

    /// As [`Reclaimer::free_column`], for a file of patches.
    pub(super) fn free_patches(&mut self, groups: &mut Groups, group: GroupId, patches: PatchFile) {
        let (drive, slot) = (patches.home, DriveUse::of_patches(patches.len_bytes));
        groups.add_unnamed_slot(drive, slot);
        let file = DriveFile::Patches(group);
        let unit = Unit::File { drive, file, slot };
        self.uncommitted.0.push((group, unit));
    }

    /// Whether a commit would free anything.
    pub fn awaits_commit(&self) -> bool {
        !self.uncommitted.is_empty()
    }

    /// How many stripes and columns a commit would free.
    pub fn uncommitted_count(&self) -> usize {
        self.uncommitted.0.len()
    }

    /// Hands what was freed to the commit that is being cut.
    pub(super) fn take_uncommitted(&mut self) -> Freed {
        std::mem::take(&mut self.uncommitted)
    }

    /// Takes back what a commit freed, once that commit is durable.
    pub(super) fn note_durable(&mut self, freed: Freed) {
        if !freed.is_empty() {
            self.awaiting_readers
                .push_back((std::mem::take(&mut self.pin), freed));
        }
    }

    /// A pin that lives until all that durable commits have freed is reclaimed.
    pub fn last_awaited_pin(&self) -> Weak<()> {
        let last = self.awaiting_readers.back();
        last.map_or(Weak::new(), |(pin, _)| Arc::downgrade(pin))
    }

    /// Whether the file of some column of a group is yet to be deleted.
    pub fn will_remove_column_of(&self, group: GroupId) -> bool {
        let mut awaiting = self.awaiting_readers.iter().map(|(_, freed)| freed);
        self.uncommitted.has_column_of(group) || awaiting.any(|freed| freed.has_column_of(group))
    }

    /// Makes free, in the groups and on the hosts, all that no read can still be using.
    pub(super) fn reclaim(&mut self, groups: &mut Groups, members: &Members) {
        let is_unread = |(pin, _): &mut (Pin, Freed)| Arc::strong_count(pin) == 1;
        while let Some((_, freed)) = self.awaiting_readers.pop_front_if(is_unread) {
            for (group, unit) in freed.0 {
                give_back(group, unit, groups, members);
            }
        }
    }
}

fn give_back(group: GroupId, unit: Unit, groups: &mut Groups, members: &Members) {
    match unit {
        Unit::Stripe(range) => {
            let drives = groups.row(group).map(|row| members.present_in(row));
            for drive in drives.unwrap_or_default() {
                drive.punch(DriveFile::Column(group), range.clone());
            }
            groups.release(group, range.start, range.end - range.start);
        }
        Unit::File { drive, file, slot } => {
            groups.remove_unnamed_slot(drive, slot);
            if let Some(drive) = members.readable(drive) {
                drive.remove(file);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn space_comes_back_only_after_its_commit_and_the_reads_before_that() {
        let (mut reclaimer, mut groups) = (Reclaimer::default(), Groups::default());
        let slot = DriveUse {
            slot_bytes: 100,
            ..DriveUse::default()
        };
        let mut taken_after_reclaim = |reclaimer: &mut Reclaimer, free: bool| {
            if free {
                reclaimer.free_column(&mut groups, GroupId(1), DriveId(1), slot);
            }
            reclaimer.reclaim(&mut groups, &Members::default());
            groups.on_drive(DriveId(1)).slot_bytes
        };
        assert_eq!(taken_after_reclaim(&mut reclaimer, true), 100);
        let freed = reclaimer.take_uncommitted();
        let early_read = reclaimer.pin();
        reclaimer.note_durable(freed);
        let _late_read = reclaimer.pin();
        assert_eq!(taken_after_reclaim(&mut reclaimer, false), 100);
        drop(early_read);
        assert_eq!(taken_after_reclaim(&mut reclaimer, false), 0);
    }
}
