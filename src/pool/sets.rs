//! Pair matching on a real pool: each set of segments is one group.
//!
//! A few groups' worth of room is kept out of the sets. That is the room that
//! writers are promised, and where blocks wait while step 6 makes way for them.

use std::num::NonZeroU64;

use super::State;
use super::allocate::Spot;
use super::members::Member;
use crate::coding::{Mode, checksum};
use crate::error::Result;
use crate::ids::{GroupId, Ino};
use crate::layout::pairing::{Decision, SEGMENTS, Set, set_of};
use crate::layout::policy::Policy;
use crate::meta::{Group, GroupKind};

/// Kept out of the sets, besides the reserve.
const SPARE_GROUPS: u64 = 2;
const LARGEST_WRITE_BYTES: u64 = 1 << 20;
/// A block that so many sets refuse, as all may while a drive is lost, waits outside them.
const MAX_REFUSALS: usize = 256;

/// The address of the block that starts at a file offset.
pub fn address_of(ino: Ino, offset: u64, block_bytes: usize) -> u64 {
    (checksum(0, &ino.0.to_le_bytes()) >> 1) + offset / block_bytes as u64
}

impl State {
    /// The room in a set, in data bytes.
    fn set_bytes(&self) -> u64 {
        self.settings.column_bytes * self.data_columns()
    }

    /// The reserve that step 6 needs: a whole group, even after metadata has had
    /// its half of the reserve.
    pub(super) fn shrink_reserve_bytes(&self) -> u64 {
        match self.settings.policy {
            Policy::Paper => 2 * self.set_bytes(),
            _ => 0,
        }
    }

    /// The room beyond what must stay out of the sets.
    fn surplus_bytes(&self) -> i64 {
        let kept_bytes = self.set_bytes().max(2 * LARGEST_WRITE_BYTES);
        self.ready_bytes() - self.reserve_bytes() - kept_bytes as i64
    }

    /// It follows from the drives' sizes alone, so that an address keeps its set.
    fn set_count(&self) -> Option<NonZeroU64> {
        let data_drives = || self.members.iter().filter(|member| member.holds_data());
        let largest = data_drives().filter_map(Member::budget_bytes).max()?;
        let slots = |member: &Member| {
            let budget_bytes = member.budget_bytes().unwrap_or(largest);
            budget_bytes.saturating_sub(self.least_log_room_bytes()) / self.settings.column_bytes
        };
        let groups = data_drives().map(slots).sum::<u64>() / self.settings.width as u64;
        let reserve_groups = self.reserve_bytes() as u64 / self.set_bytes();
        NonZeroU64::new(groups.saturating_sub(SPARE_GROUPS + reserve_groups))
    }

    /// The emptiest set, if the others have sides for all its blocks. Emptying it
    /// replaces spare groups that metadata or strangers' files have taken.
    pub fn needless_set(&self) -> Option<GroupId> {
        let sets = || {
            self.all_groups()
                .filter(|group| group.kind == GroupKind::Set)
        };
        let free_bytes = |set: &Group| set.column_bytes.saturating_sub(set.usage.floor_bytes);
        let emptiest = sets().min_by_key(|set| set.usage.floor_bytes)?;
        let fits = sets().map(free_bytes).sum::<u64>() >= emptiest.column_bytes;
        (fits && self.surplus_bytes() < 0).then_some(emptiest.id)
    }

    fn sides_of(&mut self, id: GroupId) -> Result<Option<Set>> {
        self.space.load(&self.db, id)?;
        let group = self.space.get(id)?;
        let taken = group.extents.iter().flat_map(|extents| extents.taken());
        Ok(Set::from_extents(group.row.column_bytes / SEGMENTS as u64, taken).ok())
    }

    pub(super) fn fit_in_set(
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
        let Some(sets) = self.set_count() else {
            return Ok(None);
        };
        // Sets may remain from a time when the drives had more room.
        let numbers = self
            .space
            .last_set()
            .map_or(0, |last| last + 1)
            .max(sets.get());
        let mut refusals: usize = 0;
        for probe in 0..numbers {
            let number = (set_of(address, sets) + probe) % numbers;
            let existing = self.space.set(number);
            let affordable = number < sets.get() && self.surplus_bytes() >= self.set_bytes() as i64;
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
                None | Some(Decision::Full) if refusals == MAX_REFUSALS => break,
                None | Some(Decision::Full) => refusals += 1,
                Some(decision) => return Ok(Some((id, decision))),
            }
        }
        Ok(None)
    }
}
