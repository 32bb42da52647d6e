//! How much room the pool has, and whether a change may have some.
//!
//! Data is admitted only if it can be placed at once, as if it didn't compress.
//! So ENOSPC comes from `write`, never from the flush. A reserve beyond that
//! lets upkeep and deletion run on a full pool.

use std::collections::BTreeSet;
use std::time::Duration;

use super::log_room::Debts;
use super::members::{Member, TOLERATED};
use super::vetting::MAX_CAPACITY_BYTES;
use super::{Pool, State};
use crate::coding::{Mode, Scheme};
use crate::error::Error;
use crate::ids::DriveId;
use crate::layout::placement::{Slots, groups_that_fit};
use crate::layout::policy::Fill;
use crate::meta::{Role, Settings};

const RESERVE_BLOCKS: u64 = 4;
const MAX_RESERVE_SHARE_BYTES: u64 = 1 << 30;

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
    /// It writes so many bytes of file data.
    Data(usize),
}

/// In bytes of file data that doesn't compress.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Room {
    pub total_bytes: u64,
    pub available_bytes: u64,
}

/// What follows from the drives' sizes. Renewed by [`State::reckon`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Reckoning {
    /// How many more groups fit.
    pub new_groups: u64,
    /// The width of a block in a new group.
    pub width: usize,
    pub(super) debts: Debts,
    pub log_bytes: u64,
    /// The database's size at the last checkpoint, or else when it was opened.
    pub checkpoint_pages: u64,
    pub has_checkpointed: bool,
    pub hosts_asked: Option<Duration>,
}

impl Settings {
    /// The mode in which the pool holds most.
    pub(super) fn floor_mode(&self) -> Mode {
        self.policy.fixed_mode().unwrap_or(Mode::H)
    }
}

impl State {
    pub(super) fn slots_of(&self, member: &Member) -> Slots {
        let typical = || {
            self.members
                .iter()
                .filter(|other| other.holds_data())
                .filter_map(Member::budget_bytes)
                .max()
        };
        self.slots_within(member, member.budget_bytes().or_else(typical).unwrap_or(0))
    }

    /// The slots that a drive would have if its host had room without end.
    pub(super) fn slots_beyond_host(&self, member: &Member) -> Slots {
        self.slots_within(
            member,
            member.row.capacity_bytes.unwrap_or(MAX_CAPACITY_BYTES),
        )
    }

    fn slots_within(&self, member: &Member, budget_bytes: u64) -> Slots {
        let column_bytes = self.settings.column_bytes;
        Slots {
            drive: member.row.id,
            total: budget_bytes.saturating_sub(self.log_room_bytes(member)) / column_bytes,
            used: self
                .space
                .sums
                .on_drive(member.row.id)
                .slot_bytes
                .div_ceil(column_bytes),
        }
    }

    /// The drives that new groups keep parity on. None while losing them leaves
    /// too few columns for a block, as other drives must then stand in.
    pub(super) fn parity_drives(&self) -> Option<[DriveId; 2]> {
        self.members.dedicated().filter(|pair| {
            let unusable = pair.iter().filter(|drive| !self.space.is_usable(**drive));
            self.settings.width - unusable.count() > TOLERATED
        })
    }

    /// The drives that a new group may be on. Lost and full drives make up the number
    /// if need be: blocks skip their columns, which so take no room on the host.
    pub(super) fn group_candidates(&self) -> Vec<Slots> {
        let staying = self
            .members
            .iter()
            .filter(|member| member.holds_data() && !member.leaving);
        let (mut chosen, spare): (Vec<&Member>, Vec<&Member>) = staying.partition(|member| {
            self.space.is_usable(member.row.id)
                || (member.row.role != Role::Data && self.parity_drives().is_some())
        });
        let lacking = self.settings.width.saturating_sub(chosen.len());
        chosen.extend(spare.into_iter().take(lacking));
        chosen
            .into_iter()
            .map(
                |member| match member.is_down() || self.space.is_usable(member.row.id) {
                    true => self.slots_of(member),
                    false => self.slots_beyond_host(member),
                },
            )
            .collect()
    }

    /// Takes in the drives' conditions and sizes. Costs a little for each drive.
    pub(super) fn reckon(&mut self) {
        self.note_full_drives();
        if self.holds_room {
            self.set_reserves();
        }
        let usable: BTreeSet<DriveId> = self
            .members
            .iter()
            .filter(|member| member.takes_new())
            .map(|member| member.row.id)
            .collect();
        self.space.set_usable(usable);

        let candidates = self.group_candidates();
        let unusable = candidates
            .iter()
            .filter(|slots| !self.space.is_usable(slots.drive))
            .count();
        let width = self.settings.width.saturating_sub(unusable);
        self.reckoning = Reckoning {
            new_groups: match width > TOLERATED {
                true => groups_that_fit(&candidates, self.settings.width, self.parity_drives()),
                false => 0,
            },
            width: width.max(TOLERATED + 1),
            debts: self.debts(),
            ..self.reckoning
        };
    }

    pub(super) fn data_columns(&self) -> u64 {
        (self.reckoning.width - TOLERATED) as u64
    }

    /// The room that a block takes in a new group.
    pub(super) fn cost_bytes(&self, mode: Mode, payload_bytes: usize) -> u64 {
        let scheme = Scheme::new(mode, self.settings.code, self.reckoning.width);
        scheme.map_or(0, |scheme| scheme.column_bytes(payload_bytes)) * self.data_columns()
    }

    fn block_cost_bytes(&self) -> u64 {
        self.cost_bytes(self.settings.floor_mode(), self.settings.block_bytes)
            .max(1)
    }

    /// Room in groups, with what is outside them added, and dirty data and
    /// `owed_bytes` of each column taken off.
    fn net_bytes(&self, in_groups_bytes: u64, more_dirty_bytes: usize, owed_bytes: u64) -> i64 {
        let columns = self.data_columns();
        let dirty_blocks =
            (self.dirty.bytes() + more_dirty_bytes + self.space.sums.buffered.live_bytes as usize)
                .div_ceil(self.settings.block_bytes);
        let promised_bytes = owed_bytes * columns + dirty_blocks as u64 * self.block_cost_bytes();
        (in_groups_bytes + self.reckoning.new_groups * self.settings.column_bytes * columns) as i64
            - promised_bytes as i64
    }

    fn ready_after(&self, len_bytes: usize) -> i64 {
        let owed_bytes = self.reckoning.debts.owed_bytes();
        self.net_bytes(self.space.sums.ready_bytes, len_bytes, owed_bytes)
    }

    /// Room that is free now and promised to nobody, the reserve included.
    pub fn ready_bytes(&self) -> i64 {
        self.ready_after(0)
    }

    /// The room that upkeep may use after writing so much. That includes the
    /// slots that the log is owed, as it takes upkeep to hand them over.
    pub(super) fn spare_after(&self, len_bytes: usize) -> i64 {
        let owed_bytes = self.reckoning.debts.host_bytes;
        self.net_bytes(self.space.sums.ready_bytes, len_bytes, owed_bytes)
    }

    /// The size of all groups that there are or could be, per column.
    fn all_groups_bytes(&self) -> u64 {
        (self.space.sums.groups + self.reckoning.new_groups) * self.settings.column_bytes
    }

    pub(super) fn reserve_bytes(&self) -> i64 {
        let share_bytes =
            (self.all_groups_bytes() * self.data_columns() / 256).min(MAX_RESERVE_SHARE_BYTES);
        (RESERVE_BLOCKS * self.block_cost_bytes() + share_bytes + self.shrink_reserve_bytes())
            as i64
    }

    pub fn admits(&self, need: Need) -> bool {
        let headroom_bytes = self.reckoning.debts.log_headroom_bytes;
        match need {
            Need::Nothing => true,
            Need::Little => headroom_bytes >= -self.log_margin_bytes(),
            Need::Rows | Need::Data(_) => headroom_bytes >= 0 && self.has_room_for(need),
        }
    }

    /// Whether dirty data would still fit if more drives went, and made its blocks narrower.
    fn fits_after_losses(&self, len_bytes: usize) -> bool {
        let losses = TOLERATED.saturating_sub(self.members.down_count());
        let columns = self.data_columns() as usize;
        let left = columns.saturating_sub(losses).max(1);
        let widening_bytes = (self.dirty.bytes() + len_bytes) * (columns - left) / left;
        self.ready_after(len_bytes + widening_bytes) >= self.reserve_bytes() / 2
    }

    /// True even if the log must first be given some of that room.
    pub fn has_room_for(&self, need: Need) -> bool {
        match need {
            Need::Data(len_bytes) => {
                self.ready_after(len_bytes) >= self.reserve_bytes()
                    && self.fits_after_losses(len_bytes)
            }
            _ => self.ready_bytes() >= self.reserve_bytes() / 2,
        }
    }

    /// What to answer when no room can be found: the pool may not be full at all.
    pub fn why_no_room(&self) -> Error {
        let obstructed = |member: &Member| member.obstacle().filter(|_| !member.is_down());
        match (
            self.members.lacks_quorum(),
            self.members.iter().find_map(obstructed),
        ) {
            (Some(why), _) => Error::Unwritable(why),
            (None, Some(obstacle)) => obstacle.into(),
            (None, None) => Error::Full,
        }
    }

    /// Whether upkeep may write so much, which it may do from the reserve.
    pub(super) fn can_spare(&self, len_bytes: usize) -> bool {
        self.spare_after(len_bytes) >= self.block_cost_bytes() as i64 / 2
    }

    pub fn room(&self) -> Room {
        let as_file_bytes = |room_bytes: i64, log_bytes: u64| -> u64 {
            let usable_bytes = (room_bytes - self.reserve_bytes()).max(0) as u64;
            let blocks = usable_bytes / self.block_cost_bytes();
            let rows_bytes = self.log_growth_bytes(log_bytes, blocks) * self.data_columns();
            (u128::from(usable_bytes.saturating_sub(rows_bytes))
                * self.settings.block_bytes as u128
                / u128::from(self.block_cost_bytes())) as u64
        };
        let owed_bytes = self.reckoning.debts.owed_bytes();
        let eventual_bytes = self.net_bytes(self.space.sums.eventual_bytes, 0, owed_bytes);
        let beyond_bytes = self.room_beyond_groups_bytes();
        let available_bytes = as_file_bytes(
            eventual_bytes + beyond_bytes as i64,
            self.reckoning.log_bytes,
        );
        let whole_bytes = self.all_groups_bytes() * self.data_columns() + beyond_bytes;
        Room {
            total_bytes: as_file_bytes(whole_bytes as i64, 0).max(available_bytes),
            available_bytes,
        }
    }

    /// Space is counted by the column, so that losing a drive doesn't make the
    /// pool seem fuller.
    pub fn fill(&self) -> Fill {
        let (mut usage, width) = (self.space.sums.usage, self.reckoning.width);
        usage.merge(&self.space.sums.buffered, u64::saturating_sub);
        let owed_bytes = self.reckoning.debts.owed_bytes();
        Fill {
            capacity_bytes: self.all_groups_bytes().saturating_sub(owed_bytes) * width as u64,
            used_bytes: usage.used_bytes * width as u64,
            payload_bytes: usage.payload_bytes,
            width,
        }
    }

    /// What the pool has on a drive, metadata included.
    pub(super) fn used_on(&self, member: &Member) -> u64 {
        let log_bytes = if member.holds_log {
            self.reckoning.log_bytes
        } else {
            0
        };
        self.space.sums.on_drive(member.row.id).taken_bytes
            + log_bytes
            + member.read_cache.len_bytes()
    }
}

impl Pool {
    /// For `statfs`. Wakes no drive.
    pub fn room(&self) -> Room {
        self.refresh_hosts();
        self.state.lock().room()
    }
}
