//! Admission: how much room the pool has, and whether a change may have some.
//!
//! Data is admitted only if it can be placed at once, as if it didn't compress. So ENOSPC
//! comes from `write`, and from the flush only if a drive or its host's room has gone since.
//! A reserve beyond that lets upkeep and deletion run on a full pool. Room is counted as the
//! data that it would hold in Mode-H.

use std::time::Duration;

use super::full_drives::room_beyond_groups_bytes;
use super::groups::Groups;
use super::log_budget::LogBudget;
use super::slots::{DriveSlots, Headroom};
use crate::coding::{Compression, Mode};
use crate::error::Error;
use crate::layout::policy::{Fill, Ingest, Policy};
use crate::meta::{Settings, Style};
use crate::pool::members::{Member, Members};

/// The reserve is at least this many blocks, and one part in `RESERVE_PARTS` of the pool.
const RESERVE_BLOCKS: u64 = 4;
const RESERVE_PARTS: u64 = 256;
const MAX_RESERVE_SHARE_BYTES: u64 = 1 << 30;

/// While narrow groups are left to empty, the room of this many groups is kept for that work.
const WIDENING_GROUPS: u64 = 4;
/// Upkeep empties narrow groups once less than one part in this many is free without that.
const WIDENING_PARTS: u64 = 12;

const RESERVED_MARGIN_PARTS: u64 = 64;

/// Space is short below one part in this many.
const LOW_SPACE_PARTS: u64 = 20;

/// What a change takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// It frees, or rewrites a row. It works on a full pool.
    Nothing,
    /// It may add a little metadata, as a longer name does. It works on a full
    /// pool, until such changes have used up the log's margin.
    Little,
    /// It adds metadata.
    Rows,
    /// It adds metadata that a snapshot has already. It works on a full pool, for as long as the
    /// log has room for deletions.
    OldRows,
    /// It writes so many bytes of file data.
    Data(usize),
}

impl Need {
    pub fn adds_rows(self) -> bool {
        matches!(self, Need::Rows | Need::OldRows)
    }
}

/// What `df` shows, in bytes of file data that doesn't compress.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Room {
    pub total_bytes: u64,
    pub available_bytes: u64,
}

impl Room {
    pub fn is_low(&self) -> bool {
        self.available_bytes < self.total_bytes / LOW_SPACE_PARTS
    }
}

/// A view that answers questions about room. It changes nothing.
#[derive(Clone, Copy)]
pub struct Capacity<'a> {
    pub(super) settings: &'a Settings,
    pub(super) members: &'a Members,
    pub(super) groups: &'a Groups,
    pub(super) log: LogBudget<'a>,
    pub(super) headroom: &'a Headroom,
    pub(super) ingest: &'a Ingest,
    pub(super) dirty_bytes: usize,
    /// The rows that wait for a commit.
    pub(super) changed_bytes: usize,
    /// The dead room that compaction may fail to give back.
    pub(super) doubtful_bytes: u64,
    /// The room that `fallocate` has been promised.
    pub(super) reserved_bytes: u64,
}

impl Capacity<'_> {
    pub fn with_reserved(self, reserved_bytes: u64) -> Self {
        Capacity {
            reserved_bytes,
            ..self
        }
    }

    /// What is kept from others for the reserved ranges. Writes into those may be small and
    /// scattered, and the room that they will find is only an estimate.
    pub fn set_aside_bytes(&self) -> u64 {
        match self.reserved_bytes {
            0 => 0,
            bytes => bytes + bytes / RESERVED_MARGIN_PARTS + 2 * self.settings.block_bytes as u64,
        }
    }

    /// The room that the log will take from the data once the changed rows are in it. That is
    /// several times their size, and could otherwise be all that upkeep has to work in.
    fn changes_cost_bytes(&self) -> i64 {
        (self.log.room_to_grow_bytes(self.changed_bytes as u64) * self.data_columns()) as i64
    }

    /// Whether a change may be made now, without first making room.
    pub fn admits(&self, need: Need) -> bool {
        let log_headroom_bytes = self.headroom.shortfall.log_headroom_bytes;
        match need {
            Need::Nothing => true,
            Need::Little => log_headroom_bytes >= -self.log.margin_bytes(),
            Need::OldRows => self.log.has_room_to_delete(),
            Need::Data(len_bytes) if self.would_be_narrow_needlessly(len_bytes) => false,
            Need::Rows | Need::Data(_) => log_headroom_bytes >= 0 && self.has_room_for(need),
        }
    }

    /// Whether so much more data might get narrow blocks, although some work would let it have wide
    /// ones. The writer then does that work first.
    fn would_be_narrow_needlessly(&self, len_bytes: usize) -> bool {
        !self.groups.accepts_narrow_blocks
            && (self.would_skip_replacement(len_bytes)
                || self.could_relieve_full_drives(len_bytes)
                || self.would_block_widening(len_bytes))
    }

    /// Whether the data would take the room that emptying narrow groups needs to work in. That must
    /// be in free slots, as the gaps in the groups may all be shorter than a block.
    fn would_block_widening(&self, len_bytes: usize) -> bool {
        let kept_bytes = (WIDENING_GROUPS * self.group_bytes()) as i64;
        self.headroom.gainable_slots > 0
            && (self.ready_after(len_bytes) < self.reserve_bytes() + kept_bytes
                || self.net_bytes(0, len_bytes, 0) < kept_bytes)
    }

    /// Whether the last free slots are to be used only once the gaps are full. A narrow group gains
    /// most if its slots come free while other drives have some too.
    pub(super) fn saves_slots(&self) -> bool {
        self.headroom.gainable_slots > 0 && self.headroom.new_groups <= WIDENING_GROUPS
    }

    /// Whether the pool will soon need the room that its narrow groups waste.
    pub fn needs_widening(&self) -> bool {
        let free_bytes = self.eventual_bytes(0) - self.gainable_bytes() as i64;
        self.headroom.gainable_slots > 0
            && free_bytes < (self.in_all_groups_bytes() / WIDENING_PARTS) as i64
    }

    pub fn gainable_bytes(&self) -> u64 {
        self.headroom.gainable_slots * self.settings.column_bytes
    }

    /// How many more groups fit.
    pub fn new_groups(&self) -> u64 {
        self.headroom.new_groups
    }

    /// How many drives the next group will have.
    pub fn next_group_width(&self) -> usize {
        self.headroom.next_full_width
    }

    /// Whether the data might go to a group whose column on a replacement is still missing. The
    /// dirty data counts twice, as Mode-L takes up to twice the room that it was promised.
    fn would_skip_replacement(&self, len_bytes: usize) -> bool {
        let unfilled_bytes = self.groups.sums().ready_unfilled_bytes as i64;
        unfilled_bytes > 0
            && self.ready_after(self.dirty_bytes + len_bytes)
                < unfilled_bytes + self.reserve_bytes()
    }

    /// Whether the data might do without some full drives, while old blocks skip a drive that has
    /// room by now. Widening the old ones gives the full drives room.
    fn could_relieve_full_drives(&self, len_bytes: usize) -> bool {
        let is_skipped = |member: &Member| {
            member.takes_new() && self.groups.on_drive(member.id()).skipped_bytes > 0
        };
        let Headroom {
            width,
            next_width,
            full_width,
            data_slots,
            ..
        } = *self.headroom;
        let needs_new_group = || {
            let in_new_groups_bytes = (data_slots * self.settings.column_bytes) as i64;
            self.ready_after(self.dirty_bytes + len_bytes)
                < in_new_groups_bytes + self.reserve_bytes()
        };
        (width < full_width || (next_width < full_width && needs_new_group()))
            && self.members.down_count() == 0
            && self.members.iter().any(is_skipped)
    }

    /// Whether every new block gets the pool's full width, whichever gap it goes to.
    pub fn makes_only_whole_blocks(&self) -> bool {
        let mut data_drives = self.members.iter().filter(|member| member.holds_data());
        data_drives.all(Member::takes_new) && self.groups.sums().ready_unfilled_bytes == 0
    }

    /// Like [`Capacity::admits`], but true even if the log must first be given a slot.
    pub fn has_room_for(&self, need: Need) -> bool {
        match need {
            Need::Data(len_bytes) => {
                self.ready_after(len_bytes) >= self.reserve_bytes()
                    && self.fits_after_losses(len_bytes)
                    && self.leaves_room_to_raise(len_bytes)
            }
            _ => self.ready_bytes() - self.changes_cost_bytes() >= self.reserve_bytes() / 2,
        }
    }

    /// Whether the old data would still fit, once it has the redundancy that new data gets.
    fn leaves_room_to_raise(&self, len_bytes: usize) -> bool {
        self.groups.sums().weaker_groups == 0
            || self.eventual_bytes(len_bytes) >= self.reserve_bytes() + self.group_bytes() as i64
    }

    /// Whether the dirty data would still fit if more drives went. Its blocks would then
    /// be narrower, and so take more of each column.
    fn fits_after_losses(&self, len_bytes: usize) -> bool {
        let redundancy = self.settings.redundancy;
        let losses = redundancy.left_after(self.members.losses()).unwrap_or(0);
        let columns = self.data_columns() as usize;
        let left = columns.saturating_sub(losses).max(1);
        let more_bytes = (self.dirty_bytes + len_bytes) * (columns - left) / left;
        self.ready_after(len_bytes + more_bytes) >= self.reserve_bytes() / 2
    }

    /// Whether upkeep may move so much data. Unlike a writer, it may use the reserve.
    pub fn can_spare(&self, len_bytes: usize) -> bool {
        // A slot that went to the log may have taken most of the reserve. Compacting one block at
        // a time then wins it back.
        let is_one_block = (1..self.settings.block_bytes).contains(&len_bytes);
        self.spare_after(len_bytes) >= self.block_cost_bytes() as i64 / 2
            || (is_one_block && self.can_spare_block(self.settings.densest_mode(), len_bytes))
    }

    /// Whether upkeep may write one more block with this payload.
    pub fn can_spare_block(&self, mode: Mode, payload_bytes: usize) -> bool {
        self.spare_after(0) >= self.cost_bytes(mode, payload_bytes) as i64
    }

    /// Room that is free now and promised to nobody, the reserve included.
    pub fn ready_bytes(&self) -> i64 {
        self.ready_after(0)
    }

    fn ready_after(&self, len_bytes: usize) -> i64 {
        let owed_bytes = self.headroom.shortfall.owed_bytes();
        self.net_bytes(self.groups.sums().ready_bytes, len_bytes, owed_bytes)
    }

    /// The room that upkeep may use after writing so much. When the log has outgrown its room,
    /// writers lose that much at once, but only upkeep can empty a group for it. So upkeep keeps those
    /// slots, and may borrow what neither the log nor its next checkpoint needs yet.
    fn spare_after(&self, len_bytes: usize) -> i64 {
        let shortfall = self.headroom.shortfall;
        let lent_bytes = (self.log.len_bytes() + self.settings.log_slack_bytes) as i64
            + shortfall.log_headroom_bytes.min(0);
        let owed_bytes = shortfall
            .host_bytes
            .saturating_sub(lent_bytes.max(0) as u64);
        self.net_bytes(self.groups.sums().ready_bytes, len_bytes, owed_bytes)
    }

    /// The room in the groups that there are, plus that of the groups that could be made,
    /// less what is promised: to data that isn't on the data drives yet, and `owed_bytes`
    /// of each column.
    fn net_bytes(&self, in_groups_bytes: u64, more_dirty_bytes: usize, owed_bytes: u64) -> i64 {
        let buffered_bytes = self.groups.sums().buffered.live_bytes as usize;
        let waiting_bytes = self.dirty_bytes + more_dirty_bytes + buffered_bytes;
        let block_bytes = self.settings.block_bytes;
        let last_block_bytes = match waiting_bytes % block_bytes {
            0 => 0,
            rest_bytes => self
                .dense_cost_bytes(rest_bytes)
                .max(self.least_cost_bytes()),
        };
        let promised_bytes = owed_bytes * self.data_columns()
            + (waiting_bytes / block_bytes) as u64 * self.block_cost_bytes()
            + last_block_bytes;
        (in_groups_bytes + self.headroom.data_slots * self.settings.column_bytes) as i64
            - promised_bytes as i64
    }

    pub(in crate::pool) fn data_columns(&self) -> u64 {
        self.settings.redundancy.data_columns(self.headroom.width) as u64
    }

    /// The room in a new group.
    pub(super) fn group_bytes(&self) -> u64 {
        self.settings.column_bytes * self.data_columns()
    }

    /// The room in all the groups that there are or could be, if they were empty.
    fn in_all_groups_bytes(&self) -> u64 {
        self.groups.sums().whole_bytes + self.headroom.data_slots * self.settings.column_bytes
    }

    /// The room that a block takes in a new group.
    fn cost_bytes(&self, mode: Mode, payload_bytes: usize) -> u64 {
        let scheme = self.settings.scheme(mode, self.headroom.width);
        scheme.map_or(0, |scheme| scheme.column_bytes(payload_bytes)) * self.data_columns()
    }

    /// The room that so much payload takes in the densest mode, padding included.
    pub fn dense_cost_bytes(&self, payload_bytes: usize) -> u64 {
        self.cost_bytes(self.settings.densest_mode(), payload_bytes)
    }

    /// The room that a full block in the densest mode takes in a new group.
    fn block_cost_bytes(&self) -> u64 {
        self.dense_cost_bytes(self.settings.block_bytes).max(1)
    }

    /// The room that the smallest block takes. Under `paper` that is as much as any.
    fn least_cost_bytes(&self) -> u64 {
        match self.settings.policy {
            Policy::Paper => self.block_cost_bytes(),
            _ => self.dense_cost_bytes(1).max(1),
        }
    }

    /// The room that writers must leave for upkeep. New rows may take half of it.
    pub(super) fn reserve_bytes(&self) -> i64 {
        let share_bytes = (self.in_all_groups_bytes() / RESERVE_PARTS).min(MAX_RESERVE_SHARE_BYTES);
        // The `paper` policy moves a block out to shrink it, which may take a whole group.
        let pairing_bytes = match self.settings.policy {
            Policy::Paper => 2 * self.group_bytes(),
            _ => 0,
        };
        // Half of it must hold what a block grows by when it loses drives: see `fits_after_losses`.
        let blocks = RESERVE_BLOCKS.max(2 * self.settings.redundancy.losses() as u64);
        (blocks * self.block_cost_bytes() + share_bytes + pairing_bytes) as i64
    }

    /// The reserve, as bytes of one group's column.
    pub fn reserve_column_bytes(&self) -> u64 {
        self.reserve_bytes() as u64 / self.data_columns()
    }

    /// About the room that each further block's rows take on a drive.
    pub fn rows_bytes_per_block(&self) -> u64 {
        const BLOCKS: u64 = 1 << 20;
        self.log
            .growth_bytes(self.log.len_bytes(), BLOCKS, self.headroom.width)
            / BLOCKS
    }

    /// The file data that so much room holds, less the reserve and what its rows would add
    /// to a log of `log_bytes`.
    fn as_file_bytes(&self, room_bytes: i64, log_bytes: u64) -> u64 {
        let usable_bytes = (room_bytes - self.reserve_bytes()).max(0) as u64;
        let usable_bytes = usable_bytes - usable_bytes % self.least_cost_bytes();
        let blocks = usable_bytes / self.block_cost_bytes();
        let rows_bytes = self
            .log
            .growth_bytes(log_bytes, blocks, self.headroom.width)
            * self.data_columns();
        (u128::from(usable_bytes.saturating_sub(rows_bytes)) * self.settings.block_bytes as u128
            / u128::from(self.block_cost_bytes())) as u64
    }

    /// The file data that the pool would hold if it were empty.
    fn whole_bytes(&self) -> u64 {
        let all_bytes = self.in_all_groups_bytes() + self.beyond_groups_bytes();
        // The room that blocks leave on drives which they skip is in their groups, and is free besides.
        let twice = DriveSlots(self.log)
            .narrow_groups()
            .map_or(0, |it| it.skipped_slots());
        self.as_file_bytes(
            all_bytes as i64 - (twice * self.settings.column_bytes) as i64,
            0,
        )
    }

    /// The room that only bypassing drives or emptying narrow groups will give.
    fn beyond_groups_bytes(&self) -> u64 {
        room_beyond_groups_bytes(self.log, self.headroom) + self.gainable_bytes()
    }

    /// The room that there will be after writing so much, once upkeep has done all that it can.
    fn eventual_bytes(&self, len_bytes: usize) -> i64 {
        let owed_bytes = self.headroom.shortfall.owed_bytes();
        // Under `paper` a block takes the same room however well it compresses.
        let doubtful_bytes = match self.settings.policy {
            Policy::Paper => 0,
            _ => self.doubtful_bytes as u128 * u128::from(self.block_cost_bytes()),
        } / self.settings.block_bytes as u128;
        self.net_bytes(self.groups.sums().eventual_bytes, len_bytes, owed_bytes)
            - self.groups.sums().overflow_bytes as i64
            - doubtful_bytes as i64
            + self.beyond_groups_bytes() as i64
    }

    /// The room that there will be once everything is compacted and in the densest mode. If upkeep
    /// `has_done_its_best`, that is no more than the room that there is.
    pub(in crate::pool) fn room(&self, has_done_its_best: bool) -> Room {
        let mut room_bytes = self.eventual_bytes(0);
        if has_done_its_best {
            room_bytes = room_bytes.min(self.ready_bytes());
        }
        let available_bytes = self.as_file_bytes(room_bytes, self.log.len_bytes());
        // The size is only an estimate while hosts are full or drives are lost, but the data that is
        // stored is known. Each of these three sums is at least that much.
        let usage = self.groups.sums().usage;
        let dense_bytes = usage.min_bytes
            * self
                .settings
                .redundancy
                .data_columns(self.headroom.full_width) as u64;
        let payload_bytes: u64 = usage.payload_bytes.iter().sum();
        let stored_bytes = payload_bytes.min(usage.live_bytes).min(dense_bytes);
        Room {
            total_bytes: self.whole_bytes().max(stored_bytes + available_bytes),
            available_bytes: available_bytes.saturating_sub(self.set_aside_bytes()),
        }
    }

    /// If the data wouldn't fit under other settings: what it takes, and what the pool would
    /// hold. Both are as `df` counts.
    pub fn overflow_under(&self, other: &Settings) -> Option<(u64, u64)> {
        let is_lighter = other.densest_mode() < self.settings.densest_mode();
        let (usage, now) = (self.groups.sums().usage, self.room(false));
        let used_bytes = now.total_bytes - now.available_bytes;
        // Under `paper` a block takes the same room however well it compresses.
        let needed_bytes = match (self.settings.policy, other.policy) {
            (_, Policy::Paper) => used_bytes.max(usage.live_bytes + self.dirty_bytes as u64),
            _ if !is_lighter => return None,
            (Policy::Paper, _) => usage.payload_bytes.iter().sum::<u64>() + self.dirty_bytes as u64,
            _ => used_bytes,
        };
        let log = LogBudget {
            settings: other,
            ..self.log
        };
        let then = Capacity {
            settings: other,
            log,
            headroom: &DriveSlots(log).headroom(),
            ..*self
        };
        let total_bytes = then.whole_bytes();
        (needed_bytes > total_bytes).then_some((needed_bytes, total_bytes))
    }

    /// The compression for blocks that hold so much besides the dirty data. If they would take from
    /// the reserve, it is the tightest that the pool has had, so that compacting can't make them larger.
    pub fn compression_after(&self, len_bytes: usize, style: Style) -> Compression {
        if self.ready_after(len_bytes) < self.reserve_bytes() {
            self.settings.tightest
        } else {
            style.compression.unwrap_or(self.settings.compression)
        }
    }

    /// How full the pool is, for its policy. Space is counted as if every group had the full width, so
    /// that losing a drive doesn't make the pool seem fuller.
    pub fn fill(&self) -> Fill {
        let (sums, width) = (self.groups.sums(), self.headroom.width);
        let mut usage = sums.usage;
        usage.merge(&sums.buffered, u64::saturating_sub);
        let column_bytes = (self.in_all_groups_bytes() / self.data_columns())
            .saturating_sub(self.headroom.shortfall.owed_bytes());
        Fill {
            capacity_bytes: column_bytes * width as u64,
            used_bytes: sums.used_bytes / self.data_columns() * width as u64,
            payload_bytes: usage.unpinned_bytes(),
            mirrored_bytes: sums.mirrored_bytes,
            redundancy: self.settings.redundancy,
            width,
        }
    }

    /// How fast data has been coming and going lately.
    pub fn ingest(&self) -> &Ingest {
        self.ingest
    }

    /// The mode for a new block: its style's or else the policy's, if that leaves the reserve alone.
    pub fn mode_for(&self, payload_bytes: usize, style: Style, now: Duration) -> Mode {
        let policy = self.settings.policy;
        let by_policy = || policy.mode_for(&self.fill(), self.ingest, now);
        let wished = style.mode.unwrap_or_else(by_policy);
        let left_bytes = self.ready_bytes() - self.cost_bytes(wished, payload_bytes) as i64;
        // In a group of whole copies, a lighter mode would gain nothing.
        let is_mirror = policy == Policy::Adaptive
            && style.mode.is_none()
            && self.headroom.next_width <= self.settings.redundancy.copies();
        if left_bytes >= self.reserve_bytes() && !is_mirror {
            wished
        } else {
            self.settings
                .densest_mode()
                .max(style.mode.unwrap_or(Mode::L))
        }
    }

    /// The room, as `df` counts it, that so much data takes in a mode.
    pub fn room_for(&self, len_bytes: u64, mode: Option<Mode>) -> u64 {
        let mode = mode.unwrap_or(self.settings.densest_mode());
        let cost_bytes = self.cost_bytes(mode, self.settings.block_bytes);
        (u128::from(len_bytes) * u128::from(cost_bytes)).div_ceil(self.block_cost_bytes().into())
            as u64
    }

    /// How much more of that room so much data takes in one mode than in another.
    pub fn room_to_change(&self, len_bytes: u64, from: Option<Mode>, to: Option<Mode>) -> u64 {
        match len_bytes {
            0 => 0,
            _ => self
                .room_for(len_bytes, to)
                .saturating_sub(self.room_for(len_bytes, from)),
        }
    }

    /// Whether the log is short of room, and replacing it would move less than emptying
    /// a group to make way for it.
    pub fn checkpoint_is_cheapest(&self) -> bool {
        self.headroom.shortfall.log_headroom_bytes < 0
            && self.log.len_bytes() < 2 * self.settings.column_bytes
    }

    /// What to answer when no room can be found. The pool may not be full at all.
    pub fn why_no_room(&self) -> Error {
        let obstacle = |member: &Member| member.obstacle().filter(|_| !member.is_down());
        match (
            self.members.lacks_quorum(),
            self.members.iter().find_map(obstacle),
        ) {
            (Some(why), _) => Error::Unwritable(why),
            (None, Some(obstacle)) => obstacle.into(),
            (None, None) => Error::Full,
        }
    }

    /// What to answer when one write after another has failed.
    pub fn why_writes_fail(&self) -> Error {
        match self.why_no_room() {
            Error::Full if self.members.full().next().is_none() => {
                Error::Unwritable("its drives keep failing; see `mendfs status`".into())
            }
            why => why,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::coding::Redundancy;
    use crate::pool::testing::{GIB, MIB, SpaceRig, lose};

    /// Within the 2% that the log and the reserve may take.
    fn is_about(found_bytes: u64, expected_bytes: u64) -> bool {
        (expected_bytes / 100 * 98..=expected_bytes).contains(&found_bytes)
    }

    #[test]
    fn an_empty_pool_has_the_room_of_raid6() {
        for (drives_gib, width, expected_gib) in [
            (&[100, 100, 100, 100][..], 4, 200),
            (&[100; 6], 6, 400),
            (&[100; 8], 4, 400),
            (&[100, 100, 100, 900], 4, 200),
            (&[200, 200, 400, 400, 400, 600, 600, 800], 4, 1800),
        ] {
            let sizes: Vec<u64> = drives_gib.iter().map(|gib| gib * GIB).collect();
            let room = SpaceRig::new(&sizes, width).capacity(0).room(false);
            assert!(
                is_about(room.available_bytes, expected_gib * GIB),
                "{drives_gib:?} at width {width}: {room:?}"
            );
        }
    }

    #[test]
    fn a_full_pool_refuses_data_first_then_rows_and_never_a_deletion() {
        let rig = SpaceRig::new(&[GIB; 6], 6);
        let needs = [
            Need::Data(MIB as usize),
            Need::Rows,
            Need::Little,
            Need::Nothing,
        ];
        let admitted =
            |dirty_mib: u64| needs.map(|need| rig.capacity(dirty_mib * MIB).admits(need));
        let mut stages: Vec<[bool; 4]> = (0..5000).map(admitted).collect();
        stages.dedup();
        assert_eq!(
            stages,
            [
                [true; 4],
                [false, true, true, true],
                [false, false, true, true]
            ]
        );
    }

    #[test]
    fn a_block_that_df_shows_can_be_written_at_any_redundancy() {
        for redundancy in Redundancy::ALL {
            let rig = SpaceRig::new(&[100 * MIB; 7], 7).with_auto_width(redundancy);
            let empty = rig.capacity(0);
            assert!(empty.room(true).available_bytes > 4 * MIB);
            for data_slots in 0..empty.headroom.data_slots {
                let headroom = &Headroom {
                    data_slots,
                    ..*empty.headroom
                };
                let capacity = Capacity { headroom, ..empty };
                let is_shown = capacity.room(true).available_bytes >= 4 * MIB;
                assert!(
                    !is_shown || capacity.has_room_for(Need::Data(4 << 20)),
                    "{redundancy:?} with {data_slots} slots"
                );
            }
        }
    }

    #[test]
    fn upkeep_may_use_the_reserve_that_writers_may_not() {
        let rig = SpaceRig::new(&[GIB; 6], 6);
        let capacity = rig.capacity(0);
        let len_bytes = (capacity.ready_bytes() - capacity.reserve_bytes() / 2) as usize;
        assert!(capacity.can_spare(len_bytes));
        assert!(!capacity.has_room_for(Need::Data(len_bytes)));
    }

    #[test]
    fn each_lost_drive_takes_one_drive_of_room_until_writing_stops() {
        let mut rig = SpaceRig::new(&[100 * GIB; 6], 6);
        for (drive, expected_gib) in [(1, 300), (2, 200)] {
            lose(&rig.members, &[drive]);
            rig.refresh();
            assert!(is_about(
                rig.capacity(0).room(false).available_bytes,
                expected_gib * GIB
            ));
            assert!(matches!(rig.capacity(0).why_no_room(), Error::Full));
        }
        lose(&rig.members, &[3]);
        assert!(matches!(
            rig.capacity(0).why_no_room(),
            Error::Unwritable(_)
        ));
    }
}
