//! Going round a drive whose host filesystem has run out of room before the others.
//!
//! New blocks skip such a drive, as they skip a lost one. They are narrower, and
//! survive two losses like any other. A drive that has reached its `--capacity` is
//! never gone round: its owner chose that size.

use super::State;
use super::members::{Member, TOLERATED};

/// A drive is nearly full with room for fewer columns than this, besides the margins.
const NEARLY_FULL_COLUMNS: u64 = 3;
const NEARLY_FULL_BYTES: u64 = 2 << 20;
const MAX_SHARE_BYTES: u64 = 1 << 30;

impl Member {
    fn is_limited_by_host(&self) -> bool {
        self.host_bytes.is_some() && self.budget_bytes() == self.host_bytes
    }
}

impl State {
    fn working_data_drives(&self) -> impl Iterator<Item = &Member> {
        (self.members.iter()).filter(|member| member.holds_data() && !member.is_down())
    }

    /// The room left for columns. It is the same whether or not the drive holds the
    /// log, or moving the log off a full drive would make another seem full.
    fn left_for_columns(&self, member: &Member) -> u64 {
        let held_bytes = member.dirty_held_bytes * u64::from(member.is_limited_by_host());
        let needed_bytes = self.space.sums.on_drive(member.row.id).taken_bytes
            + self.holders_room_bytes(self.reckoning.log_bytes)
            + held_bytes;
        (member.budget_bytes().unwrap_or(0)).saturating_sub(needed_bytes)
    }

    /// More than the pool's reserve takes of one drive, so that a drive is gone round
    /// before it stops a write.
    fn nearly_full_bytes(&self) -> u64 {
        let largest = self.working_data_drives().filter_map(Member::budget_bytes);
        NEARLY_FULL_COLUMNS * self.settings.column_bytes
            + (largest.max().unwrap_or(0) / 256).min(MAX_SHARE_BYTES)
            + NEARLY_FULL_BYTES
    }

    /// Sets [`Member::is_gone_round`]. Drives that fill up together are all kept in
    /// use, and one that was gone round must gain some room before it is used again.
    pub(super) fn note_full_drives(&mut self) {
        let mut lefts: Vec<u64> = (self.working_data_drives())
            .map(|member| self.left_for_columns(member))
            .collect();
        lefts.sort_unstable_by(|a, b| b.cmp(a));
        // A block needs three drives.
        let third_bytes = lefts.get(TOLERATED).copied().unwrap_or(0);
        let low_bytes = self.nearly_full_bytes();
        let is_full = |member: &Member| {
            let left_bytes = self.left_for_columns(member);
            let lags = match member.is_gone_round {
                true => left_bytes < (2 * low_bytes).min(third_bytes),
                false => left_bytes < low_bytes.min(third_bytes / 2) && third_bytes >= low_bytes,
            };
            lags && member.holds_data() && !member.is_down() && member.is_limited_by_host()
        };
        let verdicts: Vec<bool> = self.members.iter().map(is_full).collect();
        for (member, is_full) in self.members.iter_mut().zip(verdicts) {
            member.is_gone_round = is_full;
        }
    }

    /// What narrower blocks will hold on the larger drives once the smaller are full:
    /// all that is then left, but for the two largest remainders, which parity takes.
    pub(super) fn room_beyond_groups_bytes(&self) -> u64 {
        if !self.working_data_drives().all(Member::is_limited_by_host) {
            return 0;
        }
        let drives = || {
            self.working_data_drives()
                .filter(|member| member.takes_new())
        };
        // With more drives than the width, new groups may leave out the fuller ones.
        let (new_groups, column_bytes) = (self.reckoning.new_groups, self.settings.column_bytes);
        let remainder = |member: &Member| {
            let slots = self.slots_of(member).free().saturating_sub(new_groups);
            let unused_bytes = self.nearly_full_bytes() + member.dirty_held_bytes;
            (slots * column_bytes).saturating_sub(unused_bytes)
        };
        let mut remainders: Vec<u64> = drives().map(remainder).collect();
        remainders.sort_unstable_by(|a, b| b.cmp(a));
        remainders.iter().skip(TOLERATED).sum()
    }

    /// Whether every drive takes new blocks, so that narrow ones can be made whole.
    pub fn all_drives_take_blocks(&self) -> bool {
        (self.members.iter()).all(|member| !member.is_down() && !member.is_gone_round)
    }
}
