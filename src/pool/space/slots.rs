//! How many columns each drive has room for, and so how many more groups fit.
//!
//! A *slot* is the room for one column on a drive. A new group takes one slot on each of
//! as many drives as the pool is wide.

use super::log_budget::{LogBudget, Shortfall};
use crate::ids::DriveId;
use crate::layout::placement::{Slots, groups_that_fit};
use crate::meta::Role;
use crate::pool::members::{MAX_CAPACITY_BYTES, Member};

/// The room outside the groups. It is derived from the drives' sizes and conditions, and
/// kept because every write needs it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Headroom {
    /// How many more groups fit.
    pub new_groups: u64,
    /// The width of a block in a new group, which skips any drive that takes no blocks.
    pub width: usize,
    pub shortfall: Shortfall,
}

/// A view that counts the drives' slots, which are what the log leaves of each drive.
#[derive(Clone, Copy)]
pub struct DriveSlots<'a>(pub(super) LogBudget<'a>);

impl DriveSlots<'_> {
    pub(super) fn of(&self, member: &Member) -> Slots {
        self.within_or_largest(member, member.budget_bytes())
    }

    /// A lost drive whose size is unknown is taken to be as large as the largest.
    fn within_or_largest(&self, member: &Member, budget_bytes: Option<u64>) -> Slots {
        let data_drives = self.0.members.iter().filter(|other| other.holds_data());
        let largest = || data_drives.filter_map(Member::budget_bytes).max();
        self.within(member, budget_bytes.or_else(largest).unwrap_or(0))
    }

    /// The slots that a drive would have if its host had room without end.
    pub(super) fn beyond_host(&self, member: &Member) -> Slots {
        let capacity_bytes = member.capacity_bytes().unwrap_or(MAX_CAPACITY_BYTES);
        self.within(member, capacity_bytes)
    }

    fn within(&self, member: &Member, budget_bytes: u64) -> Slots {
        let column_bytes = self.0.settings.column_bytes;
        let used_bytes = self.0.groups.on_drive(member.id()).slot_bytes;
        Slots {
            drive: member.id(),
            total: budget_bytes.saturating_sub(self.0.room_on(member)) / column_bytes,
            used: used_bytes.div_ceil(column_bytes),
        }
    }

    /// The drives that columns may be moved to.
    pub fn movable_to(&self) -> Vec<Slots> {
        let staying = self.0.members.working().filter(|it| !it.is_leaving());
        staying.map(|member| self.of(member)).collect()
    }

    /// The drives that new groups keep their parity on, if it is dedicated. `None` also
    /// while skipping them would leave too few columns, as others must then stand in.
    pub(super) fn parity_drives(&self) -> Option<[DriveId; 2]> {
        self.0.members.dedicated().filter(|pair| {
            let unusable = pair
                .iter()
                .filter(|drive| !self.0.groups.is_usable(**drive));
            let settings = self.0.settings;
            settings
                .redundancy
                .is_met_by(settings.width - unusable.count())
        })
    }

    /// The drives that a new group may be on. Lost and full drives make up the number if
    /// need be. Blocks skip their columns, so those take no room on a full host.
    pub(super) fn for_new_group(&self) -> Vec<Slots> {
        let is_usable = |member: &Member| self.0.groups.is_usable(member.id());
        let members = self.0.members.iter();
        let staying = members.filter(|it| it.holds_data() && !it.is_leaving());
        let (mut chosen, others): (Vec<&Member>, Vec<&Member>) = staying.partition(|member| {
            is_usable(member) || (member.role() != Role::Data && self.parity_drives().is_some())
        });
        let lacking = self.0.settings.width.saturating_sub(chosen.len());
        chosen.extend(others.into_iter().take(lacking));
        let slots = |member: &Member| {
            if is_usable(member) {
                self.of(member)
            } else if member.is_down() {
                // Its host may have been full when it went, which mustn't stop the others.
                self.within_or_largest(member, member.capacity_bytes())
            } else {
                self.beyond_host(member)
            }
        };
        chosen.into_iter().map(slots).collect()
    }

    pub(super) fn headroom(&self) -> Headroom {
        let (candidates, full_width) = (self.for_new_group(), self.0.settings.width);
        let unusable = candidates
            .iter()
            .filter(|slots| !self.0.groups.is_usable(slots.drive));
        let width = full_width.saturating_sub(unusable.count());
        let redundancy = self.0.settings.redundancy;
        Headroom {
            new_groups: if redundancy.is_met_by(width) {
                groups_that_fit(&candidates, full_width, self.parity_drives())
            } else {
                0
            },
            width: width.max(redundancy.copies()),
            shortfall: self.0.shortfall(),
        }
    }
}
