//! How much room the pool has, and whether a change may have some.
//!
//! Data is admitted only if it can be placed at once, as if it didn't compress.
//! So ENOSPC comes from `write`, never from the flush. A reserve beyond that
//! lets upkeep and deletion run on a full pool.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::members::{Member, TOLERATED};
use super::{Pool, State};
use crate::coding::{Mode, Scheme};
use crate::drive::{HostSpace, Request};
use crate::ids::DriveId;
use crate::layout::placement::{Slots, groups_that_fit};
use crate::layout::policy::Fill;
use crate::meta::{Role, Settings};

/// Every drive keeps this many times the log's slack for metadata.
pub const LOG_ROOM_SLACKS: u64 = 4;
const RESERVE_BLOCKS: u64 = 4;
const MAX_RESERVE_SHARE_BYTES: u64 = 1 << 30;
/// Left free on a host filesystem, for its own bookkeeping.
const MAX_HOST_MARGIN_BYTES: u64 = 256 << 20;

/// What a change takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// It frees, or rewrites a row. It works on a full pool.
    Nothing,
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
    /// Bytes per column that groups have, but that metadata or strangers took.
    overdrawn_bytes: u64,
    /// The least that the log could grow by on any of its holders.
    log_headroom_bytes: i64,
    /// The length of the log, and of any successor being written.
    pub log_bytes: u64,
    pub hosts_asked: Option<Duration>,
}

impl Settings {
    /// The mode in which the pool holds most.
    pub(super) fn floor_mode(&self) -> Mode {
        self.policy.fixed_mode().unwrap_or(Mode::H)
    }
}

impl State {
    /// A log may reach twice its checkpoint and the slack, and then shares the
    /// drive with the next checkpoint.
    pub(super) fn log_room_bytes(&self, member: &Member) -> u64 {
        let slack_bytes = self.settings.log_slack_bytes;
        let held_bytes = if member.holds_log {
            self.reckoning.log_bytes
        } else {
            0
        };
        (LOG_ROOM_SLACKS * slack_bytes).max(3 * held_bytes + slack_bytes)
    }

    pub(super) fn slots_of(&self, member: &Member) -> Slots {
        let typical = || {
            self.members
                .iter()
                .filter(|other| other.holds_data())
                .filter_map(Member::budget_bytes)
                .max()
        };
        let budget_bytes = member.budget_bytes().or_else(typical).unwrap_or(0);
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

    /// The drives that a new group may be on. Lost drives make up the number if
    /// need be: blocks skip their columns until they are replaced.
    pub(super) fn group_candidates(&self) -> Vec<Slots> {
        let staying = self
            .members
            .iter()
            .filter(|member| member.holds_data() && !member.leaving);
        let (mut chosen, spare): (Vec<&Member>, Vec<&Member>) = staying.partition(|member| {
            self.space.is_usable(member.row.id) || member.row.role != Role::Data
        });
        let lacking = self.settings.width.saturating_sub(chosen.len());
        chosen.extend(spare.into_iter().take(lacking));
        chosen
            .into_iter()
            .map(|member| self.slots_of(member))
            .collect()
    }

    /// Takes in the drives' conditions and sizes. Costs a little for each drive.
    pub(super) fn reckon(&mut self) {
        let takes_blocks = |member: &&Member| member.writable().is_some() && !member.leaving;
        let usable: BTreeSet<DriveId> = self
            .members
            .iter()
            .filter(takes_blocks)
            .map(|member| member.row.id)
            .collect();
        self.space.set_usable(usable);

        let candidates = self.group_candidates();
        let unusable = candidates
            .iter()
            .filter(|slots| !self.space.is_usable(slots.drive))
            .count();
        let width = self.settings.width.saturating_sub(unusable);
        let spare_bytes = |member: &Member, used_bytes: u64| -> i64 {
            let budget_bytes = member
                .budget_bytes()
                .unwrap_or(u64::MAX)
                .min(i64::MAX as u64);
            budget_bytes as i64 - (used_bytes + self.log_room_bytes(member)) as i64
        };
        let on_drive = |member: &Member| self.space.sums.on_drive(member.row.id);
        let data_drives = || {
            self.members
                .iter()
                .filter(takes_blocks)
                .filter(|member| member.holds_data())
        };
        let overdrawn = data_drives()
            .map(|member| (-spare_bytes(member, on_drive(member).slot_bytes)).max(0) as u64);
        let holders = self.members.iter().filter(|member| member.holds_log);
        self.reckoning = Reckoning {
            new_groups: match width > TOLERATED {
                true => groups_that_fit(&candidates, self.settings.width, self.members.dedicated()),
                false => 0,
            },
            width: width.max(TOLERATED + 1),
            // If every group is on every drive, they all lose the same bytes.
            overdrawn_bytes: match data_drives().count() <= self.settings.width {
                true => overdrawn.max().unwrap_or(0),
                false => overdrawn.sum(),
            },
            log_headroom_bytes: holders
                .map(|member| spare_bytes(member, on_drive(member).taken_bytes))
                .min()
                .unwrap_or(0),
            ..self.reckoning
        };
    }

    fn data_columns(&self) -> u64 {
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

    /// Room in groups, with what is outside them added and what is owed taken off.
    fn net_bytes(&self, in_groups_bytes: u64, more_dirty_bytes: usize) -> i64 {
        let columns = self.data_columns();
        let dirty_blocks =
            (self.dirty.bytes() + more_dirty_bytes + self.space.sums.buffered_bytes as usize)
                .div_ceil(self.settings.block_bytes);
        let owed_bytes = self.reckoning.overdrawn_bytes * columns
            + dirty_blocks as u64 * self.block_cost_bytes();
        (in_groups_bytes + self.reckoning.new_groups * self.settings.column_bytes * columns) as i64
            - owed_bytes as i64
    }

    /// Room that is free now and promised to nobody, the reserve included.
    pub fn ready_bytes(&self) -> i64 {
        self.net_bytes(self.space.sums.ready_bytes, 0)
    }

    /// The size of all groups that there are or could be, per column.
    fn all_groups_bytes(&self) -> u64 {
        (self.space.sums.groups + self.reckoning.new_groups) * self.settings.column_bytes
    }

    pub(super) fn reserve_bytes(&self) -> i64 {
        let share_bytes =
            (self.all_groups_bytes() * self.data_columns() / 256).min(MAX_RESERVE_SHARE_BYTES);
        (RESERVE_BLOCKS * self.block_cost_bytes() + share_bytes) as i64
    }

    pub fn admits(&self, need: Need) -> bool {
        let log_fits = || self.reckoning.log_headroom_bytes >= 0;
        match need {
            Need::Nothing => true,
            Need::Rows => log_fits() && self.ready_bytes() >= self.reserve_bytes() / 2,
            Need::Data(len_bytes) => {
                log_fits()
                    && self.net_bytes(self.space.sums.ready_bytes, len_bytes)
                        >= self.reserve_bytes()
            }
        }
    }

    /// Whether upkeep may write so much, which it may do from the reserve.
    pub(super) fn can_spare(&self, len_bytes: usize) -> bool {
        self.net_bytes(self.space.sums.ready_bytes, len_bytes) >= self.block_cost_bytes() as i64 / 2
    }

    pub fn room(&self) -> Room {
        let as_file_bytes = |room_bytes: i64| -> u64 {
            let usable_bytes = (room_bytes - self.reserve_bytes()).max(0) as u128;
            (usable_bytes * self.settings.block_bytes as u128 / u128::from(self.block_cost_bytes()))
                as u64
        };
        let available_bytes = as_file_bytes(self.net_bytes(self.space.sums.eventual_bytes, 0));
        let whole_bytes = self.all_groups_bytes() * self.data_columns();
        Room {
            total_bytes: as_file_bytes(whole_bytes as i64).max(available_bytes),
            available_bytes,
        }
    }

    pub fn fill(&self) -> Fill {
        let usage = &self.space.sums.usage;
        Fill {
            capacity_bytes: self
                .all_groups_bytes()
                .saturating_sub(self.reckoning.overdrawn_bytes)
                * self.reckoning.width as u64,
            used_bytes: usage.raw_bytes,
            payload_bytes: usage.payload_bytes,
            width: self.reckoning.width,
        }
    }

    /// What the pool has on a drive, metadata included.
    pub(super) fn used_on(&self, member: &Member) -> u64 {
        let log_bytes = if member.holds_log {
            self.reckoning.log_bytes
        } else {
            0
        };
        self.space.sums.on_drive(member.row.id).taken_bytes + log_bytes
    }
}

impl Pool {
    /// For `statfs`. Touches no drive.
    pub fn room(&self) -> Room {
        self.state.lock().room()
    }

    /// Asks the host filesystems how much is free. Drives that share one get
    /// equal parts of it, so it counts once. Returns whether any do.
    pub fn ask_hosts(&self) -> bool {
        let ask = |member: &Member| Some((member.row.id, member.readable()?.clone()));
        let drives: Vec<_> = self.state.lock().members.iter().filter_map(ask).collect();
        let requests: Vec<(DriveId, Request<HostSpace>)> = drives
            .iter()
            .map(|(id, handle)| (*id, handle.queue_read(|handle| handle.drive.space())))
            .collect();
        let answers: Vec<(DriveId, HostSpace)> = requests
            .into_iter()
            .filter_map(|(id, request)| Some((id, request.wait().ok()?)))
            .collect();
        let mut sharers: BTreeMap<u64, u64> = BTreeMap::new();
        answers
            .iter()
            .for_each(|(_, host)| *sharers.entry(host.device).or_default() += 1);

        let mut state = self.state.lock();
        for (id, host) in &answers {
            let used_bytes = state
                .members
                .get(*id)
                .map_or(0, |member| state.used_on(member));
            let whole_bytes =
                used_bytes + (host.available_bytes / sharers[&host.device]).min(1 << 55);
            if let Some(member) = state.members.get_mut(*id) {
                member.host_bytes =
                    Some(whole_bytes - (whole_bytes / 128).min(MAX_HOST_MARGIN_BYTES));
            }
        }
        state.reckoning.hosts_asked = Some(self.elapsed());
        state.reckon();
        sharers.len() < answers.len()
    }
}
