//! The room that each drive keeps for the log.
//!
//! The log must always be able to grow to its limit and then be replaced, or a full pool
//! couldn't commit a deletion. Under `--capacity` that room lies outside the slots, not in
//! the gaps of their columns: a host may count a column's holes, or be unable to punch them.

use super::groups::Groups;
use crate::coding::frame::MAX_FRAME_BYTES;
use crate::ids::GroupId;
use crate::meta::record::SECTOR_BYTES;
use crate::meta::{Db, Group, GroupKind, Settings};
use crate::pool::members::{Member, Members};

/// Every drive keeps at least this many times the log's slack.
const LOG_ROOM_SLACKS: u64 = 4;
/// About what a block's row and its extent's take in a checkpoint, besides checksums.
const BLOCK_ROWS_BYTES: u64 = 40;
const SYMBOL_ROW_BYTES: u64 = 8;
const FRAME_ROW_BYTES: u64 = 11;
/// What sealing adds to an extent, and to each of its frames.
const SEAL_ROW_BYTES: [u64; 2] = [20, 8];
/// The room for three more commits, which matters only on very small drives.
const COMMITS_MARGIN_BYTES: u64 = 4 * 3 * SECTOR_BYTES;
/// How many groups are offered for emptying. One isn't enough, as it may hold a lost block.
const GROUPS_TO_TRY: usize = 3;

/// How large the log is, as of the last commit.
#[derive(Clone, Copy, Debug, Default)]
pub struct LogUsage {
    pub(super) len_bytes: u64,
    /// The database's size at the last checkpoint, or else when the pool was opened.
    pub(super) checkpoint_pages: u64,
    /// Whether there has been a checkpoint since the pool was opened.
    pub(super) has_checkpointed: bool,
    /// How many replicas the log lacked when the pool was opened, besides those of lost drives.
    pub(super) lacking_replicas: usize,
    pub(super) is_sealed: bool,
}

/// How far the groups reach into room that isn't theirs, in bytes of each column.
#[derive(Clone, Copy, Debug, Default)]
pub struct Shortfall {
    /// What the host filesystems can no longer give, as others have filled them.
    pub host_bytes: u64,
    /// The whole slots that the log has outgrown its room by.
    pub slot_bytes: u64,
    /// How much the log's room could still grow on its most cramped replica. Negative if it has
    /// outgrown that room.
    pub log_headroom_bytes: i64,
}

impl Shortfall {
    /// What must be taken off the groups' room before any is promised.
    pub fn owed_bytes(&self) -> u64 {
        self.host_bytes.max(self.slot_bytes)
    }
}

/// A view that answers how much room the log needs, and whether it has it.
#[derive(Clone, Copy)]
pub struct LogBudget<'a> {
    pub(super) settings: &'a Settings,
    pub(super) members: &'a Members,
    pub(super) groups: &'a Groups,
    pub(super) usage: LogUsage,
}

impl LogBudget<'_> {
    pub fn len_bytes(&self) -> u64 {
        self.usage.len_bytes
    }

    pub fn has_checkpointed(&self) -> bool {
        self.usage.has_checkpointed
    }

    /// How many copies of the log went while the pool was closed, were never made, or were left
    /// behind when it was continued.
    pub fn lacking_replicas(&self) -> usize {
        let has_short_base = self.members.losses() == 0 && self.members.base_lacks_replicas();
        self.usage.lacking_replicas.max(has_short_base.into())
    }

    pub fn lacks_replicas(&self) -> bool {
        self.lacking_replicas() > 0
    }

    pub(super) fn least_room_bytes(&self) -> u64 {
        LOG_ROOM_SLACKS * self.settings.log_slack_bytes
    }

    /// A log may reach twice its checkpoint plus the slack. It then shares the drive with
    /// the next checkpoint, which repeats the latest commits.
    fn room_for_length(&self, log_bytes: u64) -> u64 {
        (4 * log_bytes + 2 * self.settings.log_slack_bytes + COMMITS_MARGIN_BYTES)
            .max(self.least_room_bytes())
    }

    /// How much more room the log needs once it is `more_bytes` longer.
    pub(super) fn room_to_grow_bytes(&self, more_bytes: u64) -> u64 {
        self.room_for_length(self.len_bytes() + more_bytes) - self.replica_room_bytes()
    }

    /// The room that a drive keeps if it holds the log.
    pub fn replica_room_bytes(&self) -> u64 {
        self.room_for_length(self.len_bytes())
    }

    /// The room that a drive keeps. One without the log keeps enough to take it over, and any
    /// mirror lies in that room. Only the mirror of an earlier and longer log may need more.
    pub fn room_on(&self, member: &Member) -> u64 {
        if member.holds_log() {
            return self.replica_room_bytes();
        }
        let mirror_bytes = member.mirror_bytes() + COMMITS_MARGIN_BYTES;
        self.room_for_length(self.len_bytes() / 2).max(mirror_bytes)
    }

    /// All that the pool has on a drive: columns, log and read cache. A stripe counts even
    /// on a drive that its block skips. That does no harm: a drive's budget is this figure
    /// plus its host's free space, so the excess cancels out of what is left.
    pub fn used_on(&self, member: &Member) -> u64 {
        self.groups.on_drive(member.id()).taken_bytes
            + self.len_bytes() * u64::from(member.holds_log())
            + member.mirror_bytes()
            + member.read_cache().len_bytes()
    }

    /// Whether each replica could take so much more log, and then a checkpoint.
    pub fn has_room_for(&self, more_bytes: usize) -> bool {
        self.can_take(self.len_bytes() + 2 * more_bytes as u64)
    }

    /// Whether each replica could still take the commits that delete every row. The checkpoint
    /// after those would be short.
    pub(super) fn has_room_to_delete(&self) -> bool {
        self.can_take(self.len_bytes() / 2 + self.settings.log_slack_bytes)
    }

    /// The drives that hold the log and aren't bypassed.
    fn replicas(&self) -> impl Iterator<Item = &Member> {
        let holders = self.members.iter().filter(|member| member.holds_log());
        holders.filter(|member| !member.is_bypassed())
    }

    fn can_take(&self, needed_bytes: u64) -> bool {
        self.replicas().all(|member| {
            let fits = |budget_bytes: u64| self.used_on(member) + needed_bytes <= budget_bytes;
            member.budget_bytes().is_none_or(fits)
        })
    }

    /// How much of its room the log can do without, so that renames work on a full pool.
    pub(super) fn margin_bytes(&self) -> i64 {
        ((self.len_bytes() + self.settings.log_slack_bytes) / 4 + COMMITS_MARGIN_BYTES) as i64
    }

    /// The further room that a log of this length needs for so many more blocks of a width.
    pub(super) fn growth_bytes(&self, log_bytes: u64, blocks: u64, width: usize) -> u64 {
        let settings = self.settings;
        let scheme = settings.scheme(settings.densest_mode(), width);
        let frames = settings.block_bytes.div_ceil(MAX_FRAME_BYTES).max(4) as u64;
        let rows_bytes = BLOCK_ROWS_BYTES
            + scheme.map_or(0, |scheme| scheme.symbols() as u64) * SYMBOL_ROW_BYTES
            + frames * FRAME_ROW_BYTES
            + u64::from(self.usage.is_sealed) * (SEAL_ROW_BYTES[0] + frames * SEAL_ROW_BYTES[1]);
        self.room_for_length(log_bytes + blocks * rows_bytes) - self.room_for_length(log_bytes)
    }

    /// What is left of `limit_bytes` besides `used_bytes` and the log's room.
    fn left_bytes(&self, member: &Member, limit_bytes: Option<u64>, used_bytes: u64) -> i64 {
        let needed_bytes = used_bytes + self.room_on(member);
        limit_bytes.map_or(i64::MAX, |limit| limit as i64 - needed_bytes as i64)
    }

    fn left_of_capacity(&self, member: &Member) -> i64 {
        let slot_bytes = self.groups.on_drive(member.id()).slot_bytes;
        self.left_bytes(member, member.capacity_bytes(), slot_bytes)
    }

    pub(super) fn shortfall(&self) -> Shortfall {
        let on_drive = |member: &Member| self.groups.on_drive(member.id());
        let in_use = |member: &&Member| self.groups.is_usable(member.id()) && member.holds_data();
        let data_drives = || self.members.iter().filter(in_use);
        let lacking = |left_bytes: i64| left_bytes.min(0).unsigned_abs();
        let of_host = |member: &Member| {
            lacking(self.left_bytes(member, member.host_bytes(), on_drive(member).slot_bytes))
        };
        // A stripe that is left unused makes room on each drive of its group. So a drive gains
        // its share of all such stripes, and the pool owes what the neediest one takes.
        let all_bytes = u128::from(self.groups.sums().groups * self.settings.column_bytes);
        let by_share = |member: &Member| {
            let own_bytes = u128::from(on_drive(member).slot_bytes.max(1));
            let bytes = u128::from(of_host(member)) * all_bytes.max(own_bytes) / own_bytes;
            u64::try_from(bytes).unwrap_or(u64::MAX)
        };
        let neediest_bytes = data_drives().map(by_share).max().unwrap_or(0);
        let host_bytes =
            neediest_bytes.min(data_drives().map(of_host).fold(0, u64::saturating_add));
        let of_slots = |member: &Member| {
            lacking(self.left_of_capacity(member)).next_multiple_of(self.settings.column_bytes)
        };
        let headroom = |member: &Member| {
            self.left_bytes(member, member.host_bytes(), on_drive(member).taken_bytes)
                .min(self.left_of_capacity(member))
        };
        let replicas = self.replicas().filter(|member| !member.is_down());
        Shortfall {
            host_bytes,
            // Emptying one group frees a slot on each of its drives.
            slot_bytes: data_drives().map(of_slots).max().unwrap_or(0),
            log_headroom_bytes: replicas.map(headroom).min().unwrap_or(0),
        }
    }

    /// The groups to empty if the log has outgrown its room: the emptiest few on the drive
    /// where it is most cramped.
    pub fn groups_in_the_way(&self) -> Vec<GroupId> {
        let present = self.members.iter().filter(|member| !member.is_down());
        let cramped = present.filter(|member| self.left_of_capacity(member) < 0);
        let Some(member) = cramped.min_by_key(|member| self.left_of_capacity(member)) else {
            return Vec::new();
        };
        let is_on_it =
            |group: &&Group| group.kind != GroupKind::Buffer && group.drives.contains(&member.id());
        let mut groups: Vec<&Group> = self.groups.rows().filter(is_on_it).collect();
        // Sets go first, because under `paper` every move passes through the other groups.
        groups.sort_by_key(|group| (group.kind != GroupKind::Set, group.usage.used_bytes));
        groups.truncate(GROUPS_TO_TRY);
        groups.iter().map(|group| group.id).collect()
    }

    /// Whether the metadata has lost one part in so many since the checkpoint. The log's
    /// length doesn't tell, as deleting a large row adds only a few bytes to it.
    fn metadata_has_shrunk(&self, db: &Db, parts: u64) -> bool {
        let before = self.usage.checkpoint_pages;
        db.used_pages()
            .is_ok_and(|pages| pages < before - before / parts)
    }

    /// Whether a shorter log would leave more room for data.
    pub fn takes_room_from_data(&self) -> bool {
        self.replica_room_bytes() > self.least_room_bytes()
    }

    /// Whether most of the log is rows that have been deleted, and that room is wanted.
    pub fn is_mostly_dead(&self, db: &Db) -> bool {
        self.takes_room_from_data() && self.metadata_has_shrunk(db, 2)
    }

    /// Whether a new checkpoint would give any room back. `checkpoint_bytes` is the length
    /// of the one that the log starts with.
    pub fn checkpoint_would_help(&self, db: &Db, checkpoint_bytes: u64) -> bool {
        let commits_bytes = self.len_bytes().saturating_sub(checkpoint_bytes);
        // The checkpoint's own commit is a sector at least.
        let is_long =
            commits_bytes > SECTOR_BYTES + (checkpoint_bytes + self.settings.log_slack_bytes) / 32;
        self.takes_room_from_data()
            && (is_long || !self.has_checkpointed() || self.metadata_has_shrunk(db, 32))
    }
}
