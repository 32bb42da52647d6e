//! Which drives take new blocks, and so which of a group's columns such a block would have.

use std::collections::BTreeSet;

use crate::coding::Redundancy;
use crate::ids::DriveId;
use crate::meta::{Group, GroupKind, Settings};
use crate::pool::members::{Member, Members};

#[derive(Default, PartialEq, Eq)]
pub(super) struct Usable {
    drives: BTreeSet<DriveId>,
    /// A group with less takes no new block.
    redundancy: Redundancy,
    /// Set if too few data drives work for a block.
    shortage: Option<Shortage>,
}

/// A block is then a whole copy on each drive that works. Absent drives make up its width, and
/// their columns are marked as missing, so that a rebuild gives it the redundancy that it lacks.
#[derive(PartialEq, Eq)]
struct Shortage {
    working: usize,
    absent: Vec<DriveId>,
}

impl Usable {
    pub fn of(settings: &Settings, members: &Members) -> Usable {
        let is_absent = |it: &Member| it.is_down() || it.is_leaving() || it.is_joining;
        let working = members.working().filter(|it| !is_absent(it)).count();
        let is_short = !settings.redundancy.is_met_by(working) && !members.has_lost_too_many();
        Usable {
            drives: members.ids_where(Member::takes_new).into_iter().collect(),
            redundancy: settings.redundancy,
            shortage: is_short.then(|| Shortage {
                working,
                absent: members.ids_where(|it| it.holds_data() && is_absent(it)),
            }),
        }
    }

    pub fn contains(&self, drive: DriveId) -> bool {
        self.drives.contains(&drive)
    }

    pub fn redundancy(&self) -> Redundancy {
        self.redundancy
    }

    /// The fewest drives that a new block must really be written to.
    pub fn least_drives(&self) -> usize {
        self.shortage
            .as_ref()
            .map_or(self.redundancy.copies(), |it| it.working.max(1))
    }

    /// The mask of the columns that a block would have besides the `open` ones, which are all that it
    /// can be written to. `None` if the group can take no such block. The `busy` columns are no use.
    pub fn unwritten(&self, group: &Group, open: u32, busy: u32) -> Option<u32> {
        let written = open.count_ones() as usize;
        if group.redundancy < self.redundancy {
            return None;
        } else if group.redundancy.is_met_by(written) {
            return Some(0);
        }
        let may_lack = group.kind != GroupKind::Buffer && written >= self.least_drives();
        let absent = &self.shortage.as_ref().filter(|_| may_lack)?.absent;
        let absent = group.columns_where(|drive| absent.contains(&drive)) & !busy;
        let missing_first = [absent & group.missing, absent & !group.missing]
            .into_iter()
            .flat_map(|mask| group.columns_in(mask));
        let lacking = group.redundancy.copies() - written;
        let chosen = missing_first
            .take(lacking)
            .fold(0_u32, |mask, (index, _)| mask | 1 << index);
        (chosen.count_ones() as usize == lacking).then_some(chosen)
    }

    /// How many columns of such a block would hold data, in Mode-H.
    pub fn data_columns(&self, group: &Group, open: u32, busy: u32) -> u64 {
        let width = self
            .unwritten(group, open, busy)
            .map_or(0, |unwritten| (open | unwritten).count_ones());
        group.redundancy.data_columns(width as usize) as u64
    }
}
