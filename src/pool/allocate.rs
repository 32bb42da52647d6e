//! Finding a place for a block: its group, its columns and its position.
//!
//! A block uses only columns whose drives take writes. So one written around a
//! lost drive is narrower, and survives two further losses like any other.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use super::State;
use super::members::TOLERATED;
use super::space::GroupSpace;
use crate::coding::{Mode, Scheme, checksum};
use crate::drive::{DriveFile, DriveHandle};
use crate::error::Result;
use crate::ids::{DriveId, GroupId, Ino};
use crate::layout::pairing::{Decision, SEGMENTS, Set, set_of};
use crate::layout::placement::choose;
use crate::layout::policy::Policy;
use crate::meta::{Counter, Group, GroupKind, Usage};

/// Under the `paper` policy, the groups that are kept out of the sets. Blocks
/// wait there while step 6 makes room for them.
const SPARE_GROUPS: u64 = 3;

/// Where a block is to go when it is moved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// Wherever it fits best, in this mode.
    Anywhere(Mode),
    /// As `Anywhere`, but only in a group of the pool's width, using all columns.
    Whole(Mode),
    /// As `Whole`, even if that takes slots which the drives don't have.
    Borrowing(Mode),
    /// A side of this set, in this mode.
    Set(GroupId, Mode),
}

/// An extent that is reserved. It must be installed or abandoned.
pub struct Spot {
    pub group: GroupId,
    pub position: u64,
    pub len_bytes: u64,
    pub skipped: u32,
    pub scheme: Scheme,
    /// The drive of each column that it uses.
    pub drives: Vec<Arc<DriveHandle>>,
}

/// The address, for the `paper` policy, of the block that starts at a file offset.
pub fn address_of(ino: Ino, offset: u64, block_bytes: usize) -> u64 {
    (checksum(0, &ino.0.to_le_bytes()) >> 1) + offset / block_bytes as u64
}

impl State {
    /// How a block would be coded in a group now.
    fn scheme_in(&self, group: &GroupSpace, mode: Mode) -> Option<Scheme> {
        Scheme::new(
            mode,
            group.row.code,
            self.space.usable_columns(group).count_ones() as usize,
        )
    }

    fn is_whole(&self, group: &GroupSpace) -> bool {
        self.space.usable_columns(group) == group.row.all_columns()
            && group.row.drives.len() == self.settings.width
    }

    /// The longest extent that a group could give, as far as is known.
    fn longest_bytes(&self, group: &GroupSpace) -> u64 {
        let gap_bytes = group
            .extents
            .as_ref()
            .map_or(group.free_bytes(), |extents| extents.largest_gap_bytes());
        // Metadata that outgrows its room takes from the groups on its drives.
        let holders = self
            .members
            .iter()
            .filter(|member| member.holds_log && group.row.drives.contains(&member.row.id));
        let headroom = holders.filter_map(|member| {
            let used_bytes =
                self.space.sums.on_drive(member.row.id).taken_bytes + 2 * self.reckoning.log_bytes;
            Some(
                member
                    .row
                    .capacity_bytes?
                    .saturating_sub(used_bytes + self.settings.log_slack_bytes),
            )
        });
        match gap_bytes {
            0 => 0,
            _ => headroom.fold(gap_bytes, u64::min),
        }
    }

    pub(super) fn take(
        &mut self,
        id: GroupId,
        mode: Mode,
        payload_bytes: usize,
        position: Option<u64>,
    ) -> Result<Option<Spot>> {
        self.space.load(&self.db, id)?;
        let group = self.space.get(id)?;
        let columns = self.space.usable_columns(group);
        let drives = group
            .row
            .drives
            .iter()
            .enumerate()
            .filter(|(column, _)| columns >> column & 1 == 1);
        let drives: Option<Vec<Arc<DriveHandle>>> = drives
            .map(|(_, drive)| self.members.get(*drive)?.handle.clone())
            .collect();
        let spot = self
            .scheme_in(group, mode)
            .zip(drives)
            .and_then(|(scheme, drives)| {
                let len_bytes = Some(scheme.column_bytes(payload_bytes))
                    .filter(|len| *len <= self.longest_bytes(group))?;
                Some(Spot {
                    group: id,
                    position: position.or_else(|| group.extents.as_ref()?.best_fit(len_bytes))?,
                    len_bytes,
                    skipped: group.row.all_columns() & !columns,
                    scheme,
                    drives,
                })
            });
        spot.iter()
            .for_each(|spot| self.space.take(id, spot.position, spot.len_bytes));
        Ok(spot)
    }

    /// Gives back a spot whose writes have all ended.
    pub(super) fn abandon(&mut self, spot: Spot) {
        for drive in &spot.drives {
            drive.punch(
                DriveFile::Column(spot.group),
                spot.position..spot.position + spot.len_bytes,
            );
        }
        self.space.edit(spot.group, |group| group.writing -= 1);
        self.space
            .release(spot.group, spot.position, spot.len_bytes);
        // If that leaves the group empty, the next commit deletes it.
        self.space.edit_row(spot.group, |_| {});
    }

    /// Best fit among the groups whose gaps are known, then the emptiest others.
    pub(super) fn fit_in_existing(
        &mut self,
        mode: Mode,
        payload_bytes: usize,
        whole: bool,
    ) -> Result<Option<Spot>> {
        loop {
            let fits = |group: &&GroupSpace| {
                let holds = |scheme: Scheme| {
                    scheme.column_bytes(payload_bytes) <= self.longest_bytes(group)
                };
                group.row.kind == GroupKind::Data
                    && group.free_bytes() > 0
                    && self.is_whole(group) == whole
                    && self.scheme_in(group, mode).is_some_and(holds)
            };
            if let Some(best) = self
                .space
                .loaded()
                .filter(fits)
                .min_by_key(|group| self.longest_bytes(group))
            {
                return self.take(best.row.id, mode, payload_bytes, None);
            }
            let unknown = self
                .space
                .groups()
                .filter(|group| group.extents.is_none())
                .filter(fits);
            let Some(emptiest) = unknown
                .max_by_key(|group| group.free_bytes())
                .map(|group| group.row.id)
            else {
                return Ok(None);
            };
            self.space.load(&self.db, emptiest)?;
        }
    }

    pub(super) fn add_group(
        &mut self,
        kind: GroupKind,
        number: u64,
        column_bytes: u64,
        drives: Vec<DriveId>,
    ) -> GroupId {
        let id = GroupId(self.db.add(Counter::LastGroup, 1));
        self.space.insert(Group {
            id,
            kind,
            number,
            code: self.settings.code,
            column_bytes,
            missing: 0,
            usage: Usage::default(),
            drives,
        });
        self.reckon();
        id
    }

    fn new_group(&mut self, kind: GroupKind, number: u64) -> Option<GroupId> {
        if self.reckoning.new_groups == 0 {
            return None;
        }
        let (width, seed) = (self.settings.width, self.rng.u64(..));
        let drives = choose(
            &self.group_candidates(),
            &self.space.partners,
            width,
            self.members.dedicated(),
            seed,
        )?;
        Some(self.add_group(kind, number, self.settings.column_bytes, drives))
    }

    fn fit_in_new(&mut self, mode: Mode, payload_bytes: usize) -> Result<Option<Spot>> {
        let scheme = Scheme::new(mode, self.settings.code, self.reckoning.width);
        let fits = scheme
            .is_some_and(|scheme| scheme.column_bytes(payload_bytes) <= self.settings.column_bytes);
        match fits.then(|| self.new_group(GroupKind::Data, 0)).flatten() {
            Some(group) => self.take(group, mode, payload_bytes, None),
            None => Ok(None),
        }
    }

    pub(super) fn reserve(&mut self, target: Target, payload_bytes: usize) -> Result<Option<Spot>> {
        self.reckon();
        let (mode, any_width) = match target {
            Target::Anywhere(mode) => (mode, true),
            Target::Whole(mode) => (mode, false),
            Target::Borrowing(mode) => return self.fit_borrowing(mode, payload_bytes),
            Target::Set(group, mode) => return self.fit_in_set(group, mode, payload_bytes),
        };
        let new_is_whole = self.reckoning.width == self.settings.width;
        for whole in [true, false]
            .into_iter()
            .filter(|whole| *whole || any_width)
        {
            let mut spot = self.fit_in_existing(mode, payload_bytes, whole)?;
            if spot.is_none() && whole == new_is_whole {
                spot = self.fit_in_new(mode, payload_bytes)?;
            }
            if spot.is_some() {
                return Ok(spot);
            }
        }
        Ok(None)
    }

    /// The mode for a new block: the policy's, if that leaves the reserve alone.
    pub(super) fn mode_for(&self, payload_bytes: usize, now: Duration) -> Mode {
        let wished = self
            .settings
            .policy
            .mode_for(&self.fill(), &self.ingest, now);
        let affordable = self.ready_bytes() - self.cost_bytes(wished, payload_bytes) as i64
            >= self.reserve_bytes();
        if affordable {
            wished
        } else {
            self.settings.floor_mode()
        }
    }

    /// A place for a new block, by the pool's policy.
    pub(super) fn reserve_new(
        &mut self,
        mode: Mode,
        payload_bytes: usize,
        address: u64,
    ) -> Result<Option<Spot>> {
        if self.settings.policy == Policy::Paper
            && let Some((set, Decision::Place { mode, offset })) =
                self.pair(address, payload_bytes)?
            && let Some(spot) = self.take(set, mode, payload_bytes, Some(offset))?
        {
            return Ok(Some(spot));
        }
        self.reserve(Target::Anywhere(mode), payload_bytes)
    }

    /// The largest payload that fits anywhere in this mode, up to a whole block.
    pub fn largest_payload(&mut self, mode: Mode) -> Result<usize> {
        let block_bytes = self.settings.block_bytes;
        if self.reckoning.new_groups > 0 {
            let scheme = Scheme::new(mode, self.settings.code, self.reckoning.width);
            return Ok(scheme
                .map_or(0, |scheme| scheme.max_payload(self.settings.column_bytes))
                .min(block_bytes));
        }
        loop {
            let payload = |group: &GroupSpace| -> Option<(usize, bool, GroupId)> {
                let payload_bytes = self
                    .scheme_in(group, mode)?
                    .max_payload(self.longest_bytes(group));
                Some((
                    payload_bytes.min(block_bytes),
                    group.extents.is_some(),
                    group.row.id,
                ))
            };
            let roomy = self
                .space
                .groups()
                .filter(|group| group.row.kind == GroupKind::Data && group.free_bytes() > 0);
            match roomy.filter_map(payload).max() {
                Some((_, false, unknown)) => self.space.load(&self.db, unknown)?,
                known => return Ok(known.map_or(0, |(payload_bytes, ..)| payload_bytes)),
            }
        }
    }
}

/// Pair matching.
impl State {
    fn sides_of(&mut self, id: GroupId) -> Result<Option<Set>> {
        self.space.load(&self.db, id)?;
        let group = self.space.get(id)?;
        let taken = group.extents.iter().flat_map(|extents| extents.taken());
        Ok(Set::from_extents(group.row.column_bytes / SEGMENTS as u64, taken).ok())
    }

    fn fit_in_set(
        &mut self,
        id: GroupId,
        mode: Mode,
        payload_bytes: usize,
    ) -> Result<Option<Spot>> {
        let Some(scheme) = self
            .space
            .get(id)
            .ok()
            .and_then(|group| self.scheme_in(group, mode))
        else {
            return Ok(None);
        };
        match self
            .sides_of(id)?
            .and_then(|set| set.best_fit(scheme.column_bytes(payload_bytes)))
        {
            Some(position) => self.take(id, mode, payload_bytes, Some(position)),
            None => Ok(None),
        }
    }

    /// What pair matching does with a block: in the set of its address or, if
    /// every side there is taken, in the next set that has one free.
    pub fn pair(
        &mut self,
        address: u64,
        payload_bytes: usize,
    ) -> Result<Option<(GroupId, Decision)>> {
        self.reckon();
        let all_groups = self.space.sums.groups + self.reckoning.new_groups;
        let Some(sets) = NonZeroU64::new(all_groups.saturating_sub(SPARE_GROUPS)) else {
            return Ok(None);
        };
        for probe in 0..sets.get() {
            let number = set_of(address + probe, sets);
            let existing = self.space.set(number);
            // A new set must not take the last of the room that writers were promised.
            let set_bytes = self.settings.column_bytes * (self.reckoning.width - TOLERATED) as u64;
            let affordable = self.ready_bytes() - set_bytes as i64 >= self.reserve_bytes();
            let Some(id) =
                existing.or_else(|| affordable.then(|| self.new_group(GroupKind::Set, number))?)
            else {
                continue;
            };
            let group = self.space.get(id)?;
            let has_side = group.row.usage.floor_bytes < group.row.column_bytes
                && group.row.drives.len() == self.settings.width;
            let length = |mode| Some(self.scheme_in(group, mode)?.column_bytes(payload_bytes));
            let (true, [Some(l), Some(m), Some(h)]) = (has_side, Mode::ALL.map(length)) else {
                continue;
            };
            match self.sides_of(id)?.map(|set| set.decide([l, m, h])) {
                None | Some(Decision::Full) => {}
                Some(decision) => return Ok(Some((id, decision))),
            }
        }
        Ok(None)
    }
}
