//! Whether moving a block would gain room: by a denser mode, more drives, or less padding.

use super::capacity::Capacity;
use crate::coding::{Mode, Scheme};
use crate::ids::DriveId;
use crate::meta::{Block, Group, GroupKind};
use crate::pool::members::Member;
use crate::pool::stripe::scheme_of;

/// How a narrow block may be spread wider. The default is for any other block.
#[derive(Default)]
pub(super) struct Widening {
    pub(super) old_width: usize,
    /// Drives that take no new blocks because their hosts are full, but that hold this one. It may
    /// stay on them, since a wider block takes less of each drive, and so gives them room.
    pub(super) full_drives: Vec<DriveId>,
}

impl Capacity<'_> {
    /// Whether a block would take less of each column if it were moved into `mode`.
    /// While drives are lost new blocks are narrower, so even Mode-H may not.
    pub fn would_shrink(&self, block: &Block, mode: Mode) -> bool {
        let group = self.groups.row(block.group);
        let Ok(old) = group.and_then(|group| scheme_of(group, block)) else {
            return false;
        };
        let is_shorter = |new: Scheme| {
            new.column_bytes(block.payload_bytes) < old.column_bytes(block.payload_bytes)
        };
        self.headroom.width >= old.width()
            || self.could_stay_on_full_drives(block)
            || self
                .settings
                .scheme(mode, self.headroom.width)
                .is_some_and(is_shorter)
    }

    /// Whether a block would keep its width if it were moved, but only by staying on full drives.
    pub fn could_stay_on_full_drives(&self, block: &Block) -> bool {
        let stays = |it: Widening| {
            (self.headroom.width + 1..=self.headroom.width + it.full_drives.len())
                .contains(&it.old_width)
        };
        let group = self.groups.row(block.group);
        group.is_ok_and(|group| stays(self.widening(group, block.skipped)))
    }

    pub(super) fn widening(&self, group: &Group, skipped: u32) -> Widening {
        let has_room_to_work = |member: &Member| {
            let taken_bytes = self.groups.on_drive(member.id()).taken_bytes;
            let needed_bytes = self.log.room_on(member) + self.settings.block_bytes as u64;
            member.budget_bytes() >= Some(taken_bytes + needed_bytes)
        };
        let is_fit = |it: &Member| it.is_bypassed() && !it.is_leaving() && it.writable().is_some();
        let may_stay = |id: &DriveId| {
            self.members
                .get(*id)
                .is_some_and(|it| is_fit(it) && has_room_to_work(it))
        };
        let drives = || group.columns_in(!skipped).map(|(_, drive)| drive);
        let lacking = self.headroom.full_width - self.headroom.width;
        Widening {
            old_width: drives().count(),
            full_drives: drives().filter(may_stay).take(lacking).collect(),
        }
    }

    /// Whether a block that skips these columns of a group could now be spread over more drives.
    /// One in a set that takes only narrow blocks can't, as it would be settled there again.
    pub fn could_widen(&self, group: &Group, skipped: u32) -> bool {
        let is_movable = match group.kind {
            GroupKind::Data => true,
            GroupKind::Set => self.groups.takes_whole_blocks(group.id),
            GroupKind::Buffer => false,
        };
        let gains = |it: Widening| self.headroom.width + it.full_drives.len() > it.old_width;
        skipped != 0 && is_movable && gains(self.widening(group, skipped))
    }

    /// Whether any block of a group may be one that [`Capacity::could_widen`].
    pub fn could_widen_some(&self, group: &Group) -> bool {
        let has_narrow = group.usage.raw_bytes < group.usage.used_bytes * group.drives.len() as u64;
        let skipped = self.groups.get(group.id).map_or(0, |it| it.ever_skipped);
        has_narrow && self.could_widen(group, skipped)
    }

    /// Whether an eighth or more of a block's room is padding.
    pub fn is_padded(&self, block: &Block) -> bool {
        let Ok(group) = self.groups.row(block.group) else {
            return false;
        };
        let holds_more = |scheme: Scheme| {
            let room_bytes = scheme.max_payload(scheme.column_bytes(block.payload_bytes));
            block.payload_bytes * 8 <= room_bytes * 7
        };
        group.kind == GroupKind::Set || scheme_of(group, block).is_ok_and(holds_more)
    }
}
