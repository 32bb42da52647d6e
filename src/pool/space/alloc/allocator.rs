//! Best fit among the groups' gaps, and making new groups.

use std::sync::Arc;

use fastrand::Rng;

use crate::coding::{Mode, Scheme};
use crate::drive::{DriveHandle, WriteMark};
use crate::error::Result;
use crate::ids::{DriveId, GroupId};
use crate::layout::placement::choose;
use crate::meta::{Counter, Db, Group, GroupKind, Settings, Usage};
use crate::pool::members::Members;
use crate::pool::space::moves::Widening;
use crate::pool::space::slots::Candidates;
use crate::pool::space::sums::GroupSpace;
use crate::pool::space::{Capacity, DriveSlots, LogBudget, Space};
use crate::pool::stripe::Reservation;

/// A view that reserves stripes. It doesn't ask whether the room was promised to someone
/// else: that is for [`Capacity`] to say beforehand.
pub struct Allocator<'a> {
    pub(super) db: &'a mut Db,
    pub(super) settings: &'a Settings,
    pub(super) members: &'a mut Members,
    pub(super) space: &'a mut Space,
    pub(super) rng: &'a mut Rng,
    pub(super) dirty_bytes: usize,
    /// Set while it looks for a stripe that is wider than the one a block has.
    pub(super) widening: Widening,
}

impl<'a> Allocator<'a> {
    pub fn new(
        db: &'a mut Db,
        settings: &'a Settings,
        members: &'a mut Members,
        space: &'a mut Space,
        rng: &'a mut Rng,
        dirty_bytes: usize,
    ) -> Allocator<'a> {
        Allocator {
            db,
            settings,
            members,
            space,
            rng,
            dirty_bytes,
            widening: Widening::default(),
        }
    }

    pub(super) fn refresh(&mut self) {
        self.space.refresh(self.settings, self.members);
    }

    pub(super) fn capacity(&self) -> Capacity<'_> {
        self.space
            .capacity(self.settings, self.members, self.dirty_bytes, 0)
    }

    pub(super) fn log_budget(&self) -> LogBudget<'_> {
        self.space.log_budget(self.settings, self.members)
    }

    pub(super) fn slots(&self) -> DriveSlots<'_> {
        self.space.slots(self.settings, self.members)
    }

    /// How a block would be coded in a group now. `None` if too few columns take blocks.
    pub(super) fn scheme_in(&self, group: &GroupSpace, mode: Mode) -> Option<Scheme> {
        let width = self.columns(group)?.0.count_ones() as usize;
        group
            .row
            .scheme(mode, width)
            .filter(|_| width > self.widening.old_width)
    }

    /// The columns that the block would use, and those of them that it would leave unwritten.
    fn columns(&self, group: &GroupSpace) -> Option<(u32, u32)> {
        let takes = |drive: DriveId| {
            self.space.groups.is_usable(drive) || self.widening.full_drives.contains(&drive)
        };
        let open = group.open_columns(takes);
        let unwritten = self
            .space
            .groups
            .usable()
            .unwritten(&group.row, open, group.copying)?;
        Some((open | unwritten, unwritten))
    }

    /// Whether a block in this group would be as one in a new group of usable drives: as wide, and
    /// with the same redundancy. It also mustn't add a column to those that must be rebuilt.
    pub(super) fn is_whole(&self, group: &GroupSpace) -> bool {
        let (row, settings) = (&group.row, self.settings);
        let has_width = if settings.has_auto_width {
            row.drives.len() >= self.space.headroom.next_full_width
        } else {
            row.drives.len() == settings.width
        };
        let uses_all = |(used, unwritten): (u32, u32)| match unwritten {
            0 => used == row.all_columns(),
            _ => unwritten & !row.missing == 0,
        };
        has_width
            && row.redundancy == settings.redundancy
            && self.columns(group).is_some_and(uses_all)
    }

    /// Reserves a stripe in one group: at `position`, or else in the gap that fits best.
    pub(super) fn take(
        &mut self,
        id: GroupId,
        mode: Mode,
        payload_bytes: usize,
        position: Option<u64>,
    ) -> Result<Option<Reservation>> {
        self.space.groups.load(self.db, id)?;
        let group = self.space.groups.get(id)?;
        let plan = || -> Option<Reservation> {
            let (columns, unwritten) = self.columns(group)?;
            let handle = |(index, drive): (usize, DriveId)| match unwritten >> index & 1 {
                0 => self.members.get(drive)?.handle().cloned().map(Some),
                _ => Some(None),
            };
            let handles = group.row.columns_in(columns).map(handle);
            let drives: Vec<Option<Arc<DriveHandle>>> = handles.collect::<Option<_>>()?;
            let scheme = self.scheme_in(group, mode)?;
            let len_bytes = Some(scheme.column_bytes(payload_bytes))
                .filter(|len| *len <= group.longest_gap_bytes())?;
            Some(Reservation {
                group: id,
                position: position.or_else(|| group.map.as_ref()?.best_fit(len_bytes))?,
                len_bytes,
                skipped: group.row.all_columns() & !columns,
                unwritten,
                scheme,
                drives,
                mark: WriteMark::now(),
            })
        };
        Ok(plan().inspect(|taken| self.space.groups.take(id, taken.position, taken.len_bytes)))
    }

    /// Whether a block in a new group would be [whole](Allocator::is_whole).
    pub(super) fn is_next_whole(&self) -> bool {
        let (headroom, usable) = (&self.space.headroom, self.space.groups.usable());
        headroom.next_width == headroom.next_full_width
            || usable.least_drives() < self.settings.redundancy.copies()
    }

    /// A stripe in a group that there is, or else with `may_add` in a new one. With `whole` it is
    /// [whole](Allocator::is_whole), and without it is narrower.
    pub(super) fn fit(
        &mut self,
        mode: Mode,
        payload_bytes: usize,
        whole: bool,
        may_add: bool,
    ) -> Result<Option<Reservation>> {
        match self.fit_in_existing(mode, payload_bytes, whole)? {
            None if may_add => self.fit_in_new(mode, payload_bytes),
            found => Ok(found),
        }
    }

    /// Best fit among the groups whose gaps are known. While none of those will do, the
    /// emptiest of the others is loaded.
    pub(super) fn fit_in_existing(
        &mut self,
        mode: Mode,
        payload_bytes: usize,
        whole: bool,
    ) -> Result<Option<Reservation>> {
        loop {
            let fits = |group: &&GroupSpace| {
                let holds = |scheme: Scheme| {
                    scheme.column_bytes(payload_bytes) <= group.longest_gap_bytes()
                };
                group.row.kind == GroupKind::Data
                    && group.free_bytes() > 0
                    && self.is_whole(group) == whole
                    && self.scheme_in(group, mode).is_some_and(holds)
            };
            let loaded = self.space.groups.loaded().filter(fits);
            if let Some(best) = loaded.min_by_key(|group| group.longest_gap_bytes()) {
                return self.take(best.row.id, mode, payload_bytes, None);
            }
            let unloaded = self.space.groups.iter().filter(|group| group.map.is_none());
            let Some(emptiest) = unloaded.filter(fits).max_by_key(|group| group.free_bytes())
            else {
                return Ok(None);
            };
            self.space.groups.load(self.db, emptiest.row.id)?;
        }
    }

    fn fit_in_new(&mut self, mode: Mode, payload_bytes: usize) -> Result<Option<Reservation>> {
        let scheme = self.settings.scheme(mode, self.space.headroom.next_width);
        let fits = scheme
            .is_some_and(|scheme| scheme.column_bytes(payload_bytes) <= self.settings.column_bytes);
        match fits.then(|| self.new_group(GroupKind::Data, 0)).flatten() {
            Some(group) => self.take(group, mode, payload_bytes, None),
            None => Ok(None),
        }
    }

    /// Makes an empty group on these drives. If it stays empty, the next commit deletes it.
    pub(super) fn add_group(
        &mut self,
        kind: GroupKind,
        number: u64,
        column_bytes: u64,
        drives: Vec<DriveId>,
    ) -> GroupId {
        let id = GroupId(self.db.add(Counter::LastGroup, 1));
        // It has no block yet that needs any column.
        let covered = u32::MAX >> (32 - drives.len());
        self.space.groups.insert(Group {
            id,
            kind,
            number,
            code: self.settings.code,
            redundancy: self.settings.redundancy,
            column_bytes,
            missing: 0,
            usage: Usage::default(),
            drives,
            counted_in: None,
            covered,
            patches: None,
        });
        self.refresh();
        id
    }

    pub(super) fn add_group_among(
        &mut self,
        candidates: Candidates,
        kind: GroupKind,
        number: u64,
    ) -> Option<GroupId> {
        let (seed, parity) = (self.rng.u64(..), self.slots().parity_drives());
        let partners = self.space.groups.partners();
        let drives = choose(&candidates.drives, partners, candidates.width, parity, seed)?;
        Some(self.add_group(kind, number, self.settings.column_bytes, drives))
    }

    /// Makes an empty group, if the drives have free slots for one.
    pub(super) fn new_group(&mut self, kind: GroupKind, number: u64) -> Option<GroupId> {
        if self.space.headroom.new_groups == 0 {
            return None;
        }
        let slots = self.slots();
        self.add_group_among(slots.for_new_group(|it| slots.of(it))?, kind, number)
    }

    /// Makes a group that the hosts seem to have no room for. It is for data that was
    /// accepted before others filled the hosts, and for which the drives hold room.
    pub fn new_group_beyond_hosts(&mut self) -> Option<GroupId> {
        let slots = self.slots();
        self.add_group_among(
            slots.for_new_group(|it| slots.beyond_host(it))?,
            GroupKind::Data,
            0,
        )
    }

    /// The largest payload that fits anywhere in this mode, up to a whole block.
    pub fn largest_payload(&mut self, mode: Mode) -> Result<usize> {
        let (settings, block_bytes) = (self.settings, self.settings.block_bytes);
        if self.space.headroom.new_groups > 0 {
            let scheme = settings.scheme(mode, self.space.headroom.next_width);
            let payload_bytes = scheme.map_or(0, |it| it.max_payload(settings.column_bytes));
            return Ok(payload_bytes.min(block_bytes));
        }
        // A group that isn't loaded may only seem to be the best, so load it and look again.
        loop {
            let offer = |group: &GroupSpace| -> Option<(usize, bool, GroupId)> {
                let scheme = self.scheme_in(group, mode)?;
                let len_bytes = scheme.max_payload(group.longest_gap_bytes());
                Some((
                    len_bytes.min(block_bytes),
                    group.map.is_some(),
                    group.row.id,
                ))
            };
            let has_gaps =
                |group: &&GroupSpace| group.row.kind == GroupKind::Data && group.free_bytes() > 0;
            let with_gaps = self.space.groups.iter().filter(has_gaps);
            match with_gaps.filter_map(offer).max() {
                Some((_, false, unloaded)) => self.space.groups.load(self.db, unloaded)?,
                best => return Ok(best.map_or(0, |(payload_bytes, ..)| payload_bytes)),
            }
        }
    }
}
