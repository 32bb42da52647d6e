//! The room that narrow groups waste under an automatic width, and which one to empty for it.
//!
//! Each group spends as many slots on parity as its redundancy, so the fewer groups the data is in,
//! the more the drives hold. Groups that were made before a drive joined are narrower than they could
//! be. Emptying one never costs room, and it gains some if it lacks one of the roomiest drives: the
//! group that gets its slots has that drive too. When the roomiest drives are in every group, the pool
//! holds all that its drives allow.

use std::cmp::Reverse;

use super::groups::Groups;
use crate::ids::{DriveId, GroupId};
use crate::layout::placement::Slots;
use crate::layout::width::Forecast;
use crate::meta::{Group, GroupKind, Settings};

/// A gain of under one part in this many of the pool isn't worth moving data for.
const WORTHWHILE_PARTS: u64 = 200;

pub struct NarrowGroups<'a> {
    settings: &'a Settings,
    groups: &'a Groups,
    /// The drives that take new blocks, the roomiest first.
    drives: Vec<Slots>,
}

impl<'a> NarrowGroups<'a> {
    pub(super) fn new(
        settings: &'a Settings,
        groups: &'a Groups,
        mut drives: Vec<Slots>,
    ) -> NarrowGroups<'a> {
        drives.sort_by_key(|it| Reverse((it.free(), it.total)));
        NarrowGroups {
            settings,
            groups,
            drives,
        }
    }

    /// How much of the drives' columns is empty, as their blocks were written without them.
    pub fn skipped_slots(&self) -> u64 {
        let skipped = self
            .drives
            .iter()
            .map(|it| self.groups.on_drive(it.drive).skipped_bytes);
        skipped.sum::<u64>() / self.settings.column_bytes
    }

    /// How many more slots would hold data if every group were made anew. It is 0 while more lie in blocks that
    /// await widening. That comes first, and until then those make their drives seem larger than they are.
    pub fn gainable_slots(&self) -> u64 {
        let data_slots = |drives: &[Slots]| {
            Forecast::automatic(drives, self.settings.redundancy, self.settings.width).data_slots
        };
        let emptied = |it: &Slots| Slots {
            total: it.free() + self.groups.on_drive(it.drive).columns,
            used: 0,
            ..*it
        };
        let most = data_slots(&self.drives.iter().map(emptied).collect::<Vec<Slots>>());
        let now =
            self.groups.sums().whole_bytes / self.settings.column_bytes + data_slots(&self.drives);
        Some(most.saturating_sub(now))
            .filter(|gain| *gain > (most / WORTHWHILE_PARTS).max(self.skipped_slots()))
            .unwrap_or(0)
    }

    /// A column to move to a drive that has more slots than new groups could use, as after it was
    /// away. Unlike emptying its group, that needs no room on the others.
    pub fn column_to_move(&self) -> Option<(GroupId, (usize, DriveId))> {
        let Settings {
            redundancy, width, ..
        } = *self.settings;
        let new_groups = Forecast::automatic(&self.drives, redundancy, width).groups;
        let with_spare = self.drives.iter().take_while(|it| it.free() > new_groups);
        let mut pairs = with_spare.flat_map(|to| {
            let fuller = self
                .drives
                .iter()
                .rev()
                .take_while(|it| it.free() + 1 < to.free());
            fuller.map(|from| (from.drive, to.drive))
        });
        pairs.find_map(|(from, to)| {
            let idle = self.groups.iter().filter(|it| it.copying == 0);
            let mut whole = idle.map(|it| &it.row).filter(|it| {
                it.kind == GroupKind::Data
                    && it.drives.len() == width
                    && it.missing == 0
                    && it.patches.is_none()
            });
            whole.find_map(|group| {
                let column = group.drives.iter().position(|it| *it == from)?;
                group
                    .may_move(column, to)
                    .then_some((group.id, (column, to)))
            })
        })
    }

    /// The group that wastes most, of those that pass a test. Of equals it is the emptiest, so the
    /// one that has been begun is finished first.
    pub fn next(&self, may_take: impl Fn(&Group) -> bool) -> Option<GroupId> {
        let Settings {
            redundancy, width, ..
        } = *self.settings;
        let roomiest: Vec<DriveId> = self
            .drives
            .iter()
            .take(redundancy.losses())
            .map(|it| it.drive)
            .collect();
        let lacking = |group: &Group| {
            roomiest
                .iter()
                .filter(|id| !group.drives.contains(id))
                .count()
        };
        let would_gain = |group: &Group| {
            group.redundancy != redundancy
                || lacking(group) > 0
                || (self.drives.len() > width && group.drives.len() < width)
        };
        let idle = self
            .groups
            .iter()
            .filter(|it| it.copying == 0)
            .map(|it| &it.row);
        let offers = idle.filter(|it| {
            it.kind == GroupKind::Data && it.usage.used_bytes > 0 && would_gain(it) && may_take(it)
        });
        let waste = |group: &&Group| {
            let parity_share = group.redundancy.losses() * 1024 / group.drives.len();
            (
                parity_share,
                lacking(group),
                Reverse(group.usage.used_bytes),
            )
        };
        offers.max_by_key(waste).map(|group| group.id)
    }
}
