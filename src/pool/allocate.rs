//! Finding a place for a block: its group, its columns and its position.
//!
//! A block uses only columns whose drives take writes. So one written around a
//! lost drive is narrower, and survives two further losses like any other.

use std::sync::Arc;
use std::time::Duration;

use super::State;
use super::blocks::scheme_of;
use super::members::TOLERATED;
use super::space::GroupSpace;
use crate::coding::{Mode, Scheme};
use crate::drive::{DriveFile, DriveHandle, WriteMark};
use crate::error::Result;
use crate::ids::{DriveId, GroupId};
use crate::layout::pairing::Decision;
use crate::layout::placement::{Slots, choose};
use crate::layout::policy::Policy;
use crate::meta::{Block, Counter, Group, GroupKind, Usage};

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
    /// From before its first write.
    pub mark: WriteMark,
}

impl State {
    /// How a block would be coded in a group now.
    pub(super) fn scheme_in(&self, group: &GroupSpace, mode: Mode) -> Option<Scheme> {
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
        let extents = group.extents.as_ref();
        extents.map_or(group.free_bytes(), |extents| extents.largest_gap_bytes())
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
                    mark: WriteMark::now(),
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

    pub(super) fn new_group(&mut self, kind: GroupKind, number: u64) -> Option<GroupId> {
        if self.reckoning.new_groups == 0 {
            return None;
        }
        let (width, seed) = (self.settings.width, self.rng.u64(..));
        let drives = choose(
            &self.group_candidates(),
            &self.space.partners,
            width,
            self.parity_drives(),
            seed,
        )?;
        Some(self.add_group(kind, number, self.settings.column_bytes, drives))
    }

    /// A group that the hosts have no room for, for data that was accepted before they
    /// filled up. The drives hold enough room for that data.
    pub(super) fn new_group_beyond_hosts(&mut self) -> Option<GroupId> {
        let stretch = |slots: &Slots| Some(self.slots_beyond_host(self.members.get(slots.drive)?));
        let candidates: Vec<Slots> = self.group_candidates().iter().filter_map(stretch).collect();
        let usable = (candidates.iter()).filter(|slots| self.space.is_usable(slots.drive));
        if usable.count() <= TOLERATED {
            return None;
        }
        let (width, seed) = (self.settings.width, self.rng.u64(..));
        let partners = &self.space.partners;
        let drives = choose(&candidates, partners, width, self.parity_drives(), seed)?;
        Some(self.add_group(GroupKind::Data, 0, self.settings.column_bytes, drives))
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
    pub fn mode_for(&self, payload_bytes: usize, now: Duration) -> Mode {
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

    /// Whether a block would take less of each column if it were moved into `mode`.
    /// While drives are lost new blocks are narrower, so even Mode-H may not.
    pub fn would_shrink(&self, block: &Block, mode: Mode) -> bool {
        let Ok(group) = self.space.get(block.group) else {
            return false;
        };
        let Ok(old) = scheme_of(&group.row, block) else {
            return false;
        };
        let shorter = |new: Scheme| {
            new.column_bytes(block.payload_bytes) < old.column_bytes(block.payload_bytes)
        };
        self.reckoning.width >= old.width()
            || Scheme::new(mode, group.row.code, self.reckoning.width).is_some_and(shorter)
    }

    /// Whether an eighth or more of a block's room is padding.
    pub fn is_padded(&self, block: &Block) -> bool {
        let Ok(group) = self.group(block.group) else {
            return false;
        };
        let holds_more = |scheme: Scheme| {
            let room_bytes = scheme.max_payload(scheme.column_bytes(block.payload_bytes));
            block.payload_bytes * 8 <= room_bytes * 7
        };
        group.kind == GroupKind::Set || scheme_of(group, block).is_ok_and(holds_more)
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
