//! How many columns each drive has room for, and so how many more groups fit.
//!
//! A *slot* is the room for one column on a drive. A new group takes one slot on each of
//! as many drives as the pool is wide, or under an automatic width on all that have one.

use super::log_budget::{LogBudget, Shortfall};
use super::widening::NarrowGroups;
use crate::coding::Mode;
use crate::ids::DriveId;
use crate::layout::placement::{Slots, groups_that_fit};
use crate::layout::width::Forecast;
use crate::meta::{Role, Settings};
use crate::pool::members::{MAX_CAPACITY_BYTES, Member};

/// The room outside the groups. It is derived from the drives' sizes and conditions, and
/// kept because every write needs it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Headroom {
    /// How many more groups fit.
    pub new_groups: u64,
    /// Their slots that would hold data.
    pub data_slots: u64,
    /// The slots for data that emptying narrow groups would gain: see [`super::widening`].
    pub gainable_slots: u64,
    /// The width of a group for which every drive has room.
    pub full_width: usize,
    /// The width of a block in such a group, which skips any drive that takes no blocks.
    pub width: usize,
    /// The same two for the next group, which under an automatic width may be narrower.
    pub next_full_width: usize,
    pub next_width: usize,
    pub shortfall: Shortfall,
}

/// The drives that a new group may be on, and how many of them it takes.
pub(super) struct Candidates {
    pub drives: Vec<Slots>,
    pub width: usize,
}

/// The room for data on drives that have so much left each, the most first, if each block goes to all
/// that still have some. Where drives end, blocks get narrower, and so cost more or less. The room is
/// therefore given as it would hold the same data at `width`.
pub(super) fn in_layers(settings: &Settings, width: usize, left: &[u64]) -> u64 {
    let data_columns = |width: usize| settings.redundancy.data_columns(width) as u128;
    let cost_bytes = |width: usize| {
        let width = width.min(settings.width);
        let scheme = settings.scheme(settings.densest_mode(), width);
        scheme.map_or(1, |it| {
            u128::from(it.column_bytes(settings.block_bytes)) * data_columns(width)
        })
    };
    let layer = |drives: usize| {
        let height = left[drives - 1] - left.get(drives).unwrap_or(&0);
        (u128::from(height) * data_columns(drives) * cost_bytes(width) / cost_bytes(drives)) as u64
    };
    (settings.redundancy.copies()..=left.len()).map(layer).sum()
}

/// A view that counts the drives' slots, which are what the log leaves of each drive.
#[derive(Clone, Copy)]
pub struct DriveSlots<'a>(pub(super) LogBudget<'a>);

impl<'a> DriveSlots<'a> {
    pub(super) fn of(&self, member: &Member) -> Slots {
        self.within_or_largest(member, member.budget_bytes())
    }

    /// A lost drive whose size is unknown is taken to be as large as the largest.
    fn within_or_largest(&self, member: &Member, budget_bytes: Option<u64>) -> Slots {
        let data_drives = self.0.members.iter().filter(|other| other.holds_data());
        let largest = || data_drives.filter_map(Member::budget_bytes).max();
        self.within(member, budget_bytes.or_else(largest).unwrap_or(0))
    }

    /// The slots that a drive would have if its host held nothing else. At a fixed width a drive may
    /// have to make up the number however small it is, so there only its capacity limits it.
    pub(super) fn beyond_host(&self, member: &Member) -> Slots {
        self.within(
            member,
            self.limit_bytes(member).unwrap_or(MAX_CAPACITY_BYTES),
        )
    }

    fn limit_bytes(&self, member: &Member) -> Option<u64> {
        let is_short = self.0.groups.usable().least_drives() < self.0.settings.redundancy.copies();
        if self.0.settings.has_auto_width || is_short {
            member.size_bytes()
        } else {
            member.capacity_bytes()
        }
    }

    fn staying(&self) -> impl Iterator<Item = &Member> {
        self.0
            .members
            .iter()
            .filter(|it| it.holds_data() && !it.is_leaving())
    }

    pub fn full_width(&self) -> usize {
        self.0.settings.width_on(self.staying().count())
    }

    /// The data drives that take new blocks.
    pub(super) fn usable(&self) -> impl Iterator<Item = &Member> {
        self.staying().filter(|it| self.0.groups.is_usable(it.id()))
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

    /// The drives that a new group may be on, if those that take blocks have the slots that
    /// `slots_of` gives. Lost and full drives make up the number if need be. Blocks skip their
    /// columns, so those take no room on a full host. `None` if too few would take the blocks.
    pub(super) fn for_new_group(&self, slots_of: impl Fn(&Member) -> Slots) -> Option<Candidates> {
        let (settings, is_usable) = (self.0.settings, |id: DriveId| self.0.groups.is_usable(id));
        let slots = |member: &Member| {
            if is_usable(member.id()) {
                slots_of(member)
            } else if member.is_down() {
                // Its host may have been full when it went, which mustn't stop the others.
                self.within_or_largest(member, self.limit_bytes(member))
            } else {
                self.beyond_host(member)
            }
        };
        let (chosen, others): (Vec<&Member>, Vec<&Member>) = self.staying().partition(|it| {
            is_usable(it.id()) || (it.role() != Role::Data && self.parity_drives().is_some())
        });
        let may_join = |slots: &Slots| !settings.has_auto_width || slots.free() > 0;
        let mut drives: Vec<Slots> = chosen.into_iter().map(slots).filter(may_join).collect();
        if settings.has_auto_width && drives.len() < self.whole_width() {
            drives.retain(|it| it.free() > self.kept_slots(it.drive));
        }
        let lacking = settings.width.saturating_sub(drives.len());
        drives.extend(others.into_iter().map(slots).filter(may_join).take(lacking));
        let width = settings.width_on(drives.len());
        let unusable = drives.iter().filter(|it| !is_usable(it.drive)).count();
        let is_enough =
            drives.len() >= width && width - unusable >= self.0.groups.usable().least_drives();
        is_enough.then_some(Candidates { drives, width })
    }

    /// The width of a group that lacks no usable drive which it could have.
    fn whole_width(&self) -> usize {
        self.usable().count().min(self.0.settings.width)
    }

    /// The slots that only such groups may take. Room that blocks have skipped on a host counts as
    /// free, but is kept for widening those, which a narrower group would make impossible.
    fn kept_slots(&self, drive: DriveId) -> u64 {
        let member = self.0.members.get(drive);
        let counts_twice = member.is_some_and(Member::is_limited_by_host);
        let skipped_bytes = self.0.groups.on_drive(drive).skipped_bytes;
        skipped_bytes * u64::from(counts_twice) / self.0.settings.column_bytes
    }

    /// What the free slots come to under an automatic width.
    fn forecast(&self, candidates: &Candidates, width: usize) -> Forecast {
        let (settings, mut drives) = (self.0.settings, candidates.drives.clone());
        drives.sort_by_key(|it| {
            (
                !self.0.groups.is_usable(it.drive),
                std::cmp::Reverse(it.free()),
            )
        });
        let usable = drives.partition_point(|it| self.0.groups.is_usable(it.drive));
        drives.truncate(usable.max(settings.redundancy.copies()));
        if drives.iter().any(|it| self.kept_slots(it.drive) > 0) {
            let whole_groups = groups_that_fit(&drives[..usable], self.whole_width(), None);
            for it in &mut drives[..usable] {
                let beyond_kept = it.free().saturating_sub(self.kept_slots(it.drive));
                it.total = it.total.min(it.used + whole_groups.max(beyond_kept));
            }
        }
        // A drive that other files crowd stays in every group, so that blocks can be widened onto it
        // once those files have gone. When it has no slot left, it must be bypassed first.
        let crowded = self
            .usable()
            .filter(|it| it.is_crowded() && self.usable().count() <= settings.width);
        if let Some(most) = crowded.map(|it| self.of(it).free()).min() {
            drives
                .iter_mut()
                .for_each(|it| it.total = it.total.min(it.used + most));
        }
        let mut forecast = Forecast::automatic(&drives, settings.redundancy, settings.width);
        if drives.len() <= settings.width {
            let mut free: Vec<u64> = drives.iter().map(Slots::free).collect();
            free.sort_unstable_by(|a, b| b.cmp(a));
            forecast.data_slots = in_layers(settings, width, &free);
        }
        forecast
    }

    /// `None` unless groups may be emptied to gain room. While a drive is down they would have to
    /// move again, and under a policy of copies no width holds more than another.
    pub fn narrow_groups(&self) -> Option<NarrowGroups<'a>> {
        let LogBudget {
            settings,
            members,
            groups,
            ..
        } = self.0;
        let may_gain = settings.has_auto_width
            && settings.densest_mode() == Mode::H
            && members.down_count() == 0;
        may_gain.then(|| {
            NarrowGroups::new(
                settings,
                groups,
                self.usable().map(|it| self.of(it)).collect(),
            )
        })
    }

    pub(super) fn headroom(&self) -> Headroom {
        let (settings, full_width) = (self.0.settings, self.full_width());
        let copies = settings.redundancy.copies();
        let candidates = self.for_new_group(|member| self.of(member));
        let in_blocks = |it: &Candidates| {
            let unusable = it
                .drives
                .iter()
                .filter(|it| !self.0.groups.is_usable(it.drive));
            (it.width - unusable.count()).max(copies)
        };
        let width = match &candidates {
            Some(it) if !settings.has_auto_width => in_blocks(it),
            _ => full_width.min(self.usable().count()).max(copies),
        };
        let forecast = candidates.as_ref().map_or(Forecast::default(), |it| {
            if settings.has_auto_width {
                return self.forecast(it, width);
            }
            let groups = groups_that_fit(&it.drives, it.width, self.parity_drives());
            Forecast {
                groups,
                data_slots: groups * settings.redundancy.data_columns(width) as u64,
            }
        });
        Headroom {
            new_groups: forecast.groups,
            data_slots: forecast.data_slots,
            gainable_slots: self.narrow_groups().map_or(0, |it| it.gainable_slots()),
            full_width,
            width,
            next_full_width: candidates.as_ref().map_or(full_width, |it| it.width),
            next_width: candidates.as_ref().map_or(width, in_blocks),
            shortfall: self.0.shortfall(),
        }
    }
}
