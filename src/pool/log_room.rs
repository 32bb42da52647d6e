//! The room that each drive keeps for metadata.
//!
//! The log must always be able to grow to its limit and then be replaced, or a
//! full pool couldn't delete. Under `--capacity` that room lies outside the slots,
//! not in their gaps: a host may count a column's holes, or be unable to punch them.

use super::admission::Reckoning;
use super::members::Member;
use super::{MAX_DIRTY_BLOCKS, State};
use crate::coding::Scheme;
use crate::coding::frame::MAX_FRAME_BYTES;
use crate::drive::Wanted;
use crate::ids::GroupId;
use crate::meta::record::SECTOR_BYTES;
use crate::meta::{Group, GroupKind};

/// Every drive keeps at least this many times the log's slack.
const LOG_ROOM_SLACKS: u64 = 4;
/// About what a block's row and its extent's take in a checkpoint, besides checksums.
const BLOCK_ROWS_BYTES: u64 = 40;
const SYMBOL_ROW_BYTES: u64 = 8;
const FRAME_ROW_BYTES: u64 = 11;
/// The room for three more commits, which matters only on very small drives.
const COMMITS_MARGIN_BYTES: u64 = 4 * 3 * SECTOR_BYTES;
/// One more write may be accepted when the dirty data is just under its limit.
const DIRTY_MARGIN_BYTES: u64 = 1 << 20;
const LABELS_BYTES: u64 = 2 * SECTOR_BYTES;
/// More than one, as a group that holds a lost block can't be emptied.
const GROUPS_TO_TRY: usize = 3;

/// How far the groups reach into room that isn't theirs, in bytes of each column.
#[derive(Clone, Copy, Debug, Default)]
pub struct Debts {
    /// What the host filesystems can no longer give.
    pub host_bytes: u64,
    /// The whole slots that the log needs.
    pub slot_bytes: u64,
    /// The least by which the log's room could grow on any of its holders.
    pub log_headroom_bytes: i64,
}

impl Debts {
    pub fn owed_bytes(&self) -> u64 {
        self.host_bytes.max(self.slot_bytes)
    }
}

impl State {
    pub(super) fn least_log_room_bytes(&self) -> u64 {
        LOG_ROOM_SLACKS * self.settings.log_slack_bytes
    }

    /// A log may reach twice its checkpoint and the slack. It then shares the
    /// drive with the next checkpoint, which repeats the latest commits.
    pub(super) fn holders_room_bytes(&self, log_bytes: u64) -> u64 {
        (4 * log_bytes + 2 * self.settings.log_slack_bytes + COMMITS_MARGIN_BYTES)
            .max(self.least_log_room_bytes())
    }

    /// The other drives keep enough to take a lost holder's place.
    pub(super) fn log_room_bytes(&self, member: &Member) -> u64 {
        let log_bytes = self.reckoning.log_bytes;
        self.holders_room_bytes(if member.holds_log {
            log_bytes
        } else {
            log_bytes / 2
        })
    }

    /// Whether each holder could take so much more log, and then a checkpoint.
    pub(super) fn log_has_room_for(&self, more_bytes: usize) -> bool {
        let needed_bytes = self.reckoning.log_bytes + 2 * more_bytes as u64;
        let mut holders =
            (self.members.iter()).filter(|member| member.holds_log && !member.is_gone_round);
        holders.all(|member| {
            let fits = |budget_bytes| self.used_on(member) + needed_bytes <= budget_bytes;
            member.budget_bytes().is_none_or(fits)
        })
    }

    /// How much of its room the log can do without. See [`super::Need::Little`].
    pub(super) fn log_margin_bytes(&self) -> i64 {
        ((self.reckoning.log_bytes + self.settings.log_slack_bytes) / 4 + COMMITS_MARGIN_BYTES)
            as i64
    }

    /// The further room that a log of this length needs for so many more blocks.
    pub(super) fn log_growth_bytes(&self, log_bytes: u64, blocks: u64) -> u64 {
        let settings = &self.settings;
        let scheme = Scheme::new(settings.floor_mode(), settings.code, self.reckoning.width);
        let frames = settings.block_bytes.div_ceil(MAX_FRAME_BYTES).max(4) as u64;
        let rows_bytes = BLOCK_ROWS_BYTES
            + scheme.map_or(0, |scheme| scheme.symbols() as u64) * SYMBOL_ROW_BYTES
            + frames * FRAME_ROW_BYTES;
        self.holders_room_bytes(log_bytes + blocks * rows_bytes)
            - self.holders_room_bytes(log_bytes)
    }

    /// What is left of `limit_bytes` besides `used_bytes` and the log's room.
    fn left_bytes(&self, member: &Member, limit_bytes: Option<u64>, used_bytes: u64) -> i64 {
        let needed_bytes = used_bytes + self.log_room_bytes(member);
        limit_bytes.map_or(i64::MAX, |limit_bytes| {
            limit_bytes as i64 - needed_bytes as i64
        })
    }

    fn left_of_capacity(&self, member: &Member) -> i64 {
        let slot_bytes = self.space.sums.on_drive(member.row.id).slot_bytes;
        self.left_bytes(member, member.row.capacity_bytes, slot_bytes)
    }

    /// Tells each drive how much room to hold on its host.
    pub(super) fn set_reserves(&self) {
        let dirty_bytes =
            (MAX_DIRTY_BLOCKS * self.settings.block_bytes) as u64 + DIRTY_MARGIN_BYTES;
        for member in self.members.iter() {
            let Some(drive) = member.readable() else {
                continue;
            };
            let slot_bytes = self.space.sums.on_drive(member.row.id).slot_bytes;
            let kept_bytes = match self.may_have_leftovers {
                true => u64::MAX,
                false => slot_bytes + member.read_cache.len_bytes() + LABELS_BYTES,
            };
            drive.reserve.want(Wanted {
                dirty_bytes: dirty_bytes * u64::from(self.takes_data && member.holds_data()),
                limit_bytes: (member.row.capacity_bytes)
                    .map(|bytes| bytes.saturating_sub(kept_bytes)),
            });
        }
    }

    pub(super) fn debts(&self) -> Debts {
        let on_drive = |member: &Member| self.space.sums.on_drive(member.row.id);
        let in_use = |member: &&Member| self.space.is_usable(member.row.id) && member.holds_data();
        let data_drives = || self.members.iter().filter(in_use);
        let shortfall = |left_bytes: i64| left_bytes.min(0).unsigned_abs();
        // If every group is on every drive, they all lose the same bytes.
        let combine = match data_drives().count() <= self.settings.width {
            true => u64::max,
            false => u64::saturating_add,
        };
        let of_host = |member: &Member| {
            shortfall(self.left_bytes(member, member.host_bytes, on_drive(member).slot_bytes))
        };
        let of_slots = |member: &Member| {
            shortfall(self.left_of_capacity(member)).next_multiple_of(self.settings.column_bytes)
        };
        let headroom = |member: &Member| {
            self.left_bytes(member, member.host_bytes, on_drive(member).taken_bytes)
                .min(self.left_of_capacity(member))
        };
        let holders = self
            .members
            .iter()
            .filter(|member| member.holds_log && !member.is_down() && !member.is_gone_round);
        Debts {
            host_bytes: data_drives().map(of_host).fold(0, combine),
            // Emptying one group frees a slot on each of its drives.
            slot_bytes: data_drives().map(of_slots).max().unwrap_or(0),
            log_headroom_bytes: holders.map(headroom).min().unwrap_or(0),
        }
    }

    /// The emptiest groups on the drive whose log most needs a slot, if any does.
    pub fn groups_in_logs_way(&self) -> Vec<GroupId> {
        let present = self.members.iter().filter(|member| !member.is_down());
        let cramped = present.filter(|member| self.left_of_capacity(member) < 0);
        let Some(member) = cramped.min_by_key(|member| self.left_of_capacity(member)) else {
            return Vec::new();
        };
        let mut groups: Vec<&Group> = self
            .all_groups()
            .filter(|group| {
                group.kind != GroupKind::Buffer && group.drives.contains(&member.row.id)
            })
            .collect();
        // Sets first: under `paper`, nothing can move without the other groups.
        groups.sort_by_key(|group| (group.kind != GroupKind::Set, group.usage.used_bytes));
        groups
            .iter()
            .take(GROUPS_TO_TRY)
            .map(|group| group.id)
            .collect()
    }

    /// Whether the log is short of room, and smaller than a group that could make way.
    pub fn checkpoint_is_cheapest(&self) -> bool {
        self.reckoning.debts.log_headroom_bytes < 0
            && self.reckoning.log_bytes < 2 * self.settings.column_bytes
    }

    pub(super) fn note_checkpoint(&mut self) {
        self.reckoning.checkpoint_pages = self.used_pages().unwrap_or(0);
        self.reckoning.has_checkpointed = true;
        self.reckon();
    }

    /// Whether the metadata has lost one part in so many since the checkpoint. The
    /// log's length doesn't tell: deleting a large row takes a few bytes.
    fn metadata_has_shrunk(&self, parts: u64) -> bool {
        let before = self.reckoning.checkpoint_pages;
        self.used_pages()
            .is_ok_and(|pages| pages < before - before / parts)
    }

    /// Whether deleted rows are keeping room from data.
    pub(super) fn log_is_mostly_dead(&self) -> bool {
        self.holders_room_bytes(self.reckoning.log_bytes) > self.least_log_room_bytes()
            && self.metadata_has_shrunk(2)
    }

    pub(super) fn checkpoint_would_help(&self, checkpoint_bytes: u64) -> bool {
        let Reckoning {
            log_bytes,
            has_checkpointed,
            ..
        } = self.reckoning;
        let commits_bytes = log_bytes.saturating_sub(checkpoint_bytes);
        // The checkpoint's own commit is a sector at least.
        let is_long =
            commits_bytes > SECTOR_BYTES + (checkpoint_bytes + self.settings.log_slack_bytes) / 32;
        self.holders_room_bytes(log_bytes) > self.least_log_room_bytes()
            && (is_long || !has_checkpointed || self.metadata_has_shrunk(32))
    }
}
