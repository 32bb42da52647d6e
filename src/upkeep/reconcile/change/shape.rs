//! A record of where a pool's columns are, for the pure planners.

use serde::{Deserialize, Serialize};

use crate::coding::Scheme;
use crate::ids::DriveId;
use crate::layout::WIDTHS;
use crate::layout::growth::{self, Group, Layout, Move};
use crate::layout::placement::{Slots, groups_that_fit};
use crate::layout::width::WORTHWHILE_GAIN_PERCENT;
use crate::meta::{Counter, GroupKind, Settings};
use crate::pool::Pool;

/// The width at which the drives would hold most, where that is above the pool's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wider {
    pub width: usize,
    pub gained_bytes: u64,
}

pub struct Shape {
    /// The data drives that are there, and stay.
    pub drives: Vec<Slots>,
    /// Without write buffers, which no plan moves.
    pub groups: Vec<Group>,
    pub dedicated: Option<[DriveId; 2]>,
    pub settings: Settings,
    /// What upkeep needs free, as bytes of one group's column.
    pub reserve_bytes: u64,
    rows_bytes_per_block: u64,
    /// Changes only when the pool does, so that a dry run shows the real plan.
    pub seed: u64,
}

impl Shape {
    pub fn of(pool: &Pool, leaving: &[DriveId]) -> Shape {
        pool.view(|state| {
            let mut drives = state.slots().movable_to();
            drives.retain(|slots| !leaving.contains(&slots.drive));
            let groups = state
                .groups()
                .rows()
                .filter(|group| group.kind != GroupKind::Buffer)
                .map(|group| Group {
                    id: group.id,
                    columns: group.drives.clone(),
                    live_bytes: group.usage.used_bytes,
                });
            Shape {
                drives,
                groups: groups.collect(),
                dedicated: state.members().dedicated(),
                settings: state.settings(),
                reserve_bytes: state.capacity().reserve_column_bytes(),
                rows_bytes_per_block: state.capacity().rows_bytes_per_block(),
                seed: state.db().counter(Counter::LastGroup),
            }
        })
    }

    pub fn layout(&self) -> Layout<'_> {
        Layout {
            drives: &self.drives,
            groups: &self.groups,
            dedicated: self.dedicated,
        }
    }

    pub fn evening_moves(&self) -> Vec<Move> {
        growth::rebalance(self.layout(), self.seed)
    }

    /// Whether the moves that a plain `rebalance` plans would make room for notably more groups.
    pub fn gains_by_evening(&self) -> bool {
        let (width, groups) = (self.settings.width, self.groups.len() as u64);
        let holds = |drives: &[Slots]| groups + groups_that_fit(drives, width, self.dedicated);
        let enough = holds(&self.drives) * (100 + WORTHWHILE_GAIN_PERCENT) / 100;
        // Planning is slow on a large pool, so it is left out where no plan could gain that much.
        if !self.is_all_of_width(width) || self.most_groups(width) <= enough {
            return false;
        }
        let mut drives = self.drives.clone();
        for step in self.evening_moves() {
            for slots in &mut drives {
                slots.used += u64::from(slots.drive == step.to);
                slots.used -= u64::from(slots.drive == step.from);
            }
        }
        holds(&drives) > enough
    }

    pub fn is_all_of_width(&self, width: usize) -> bool {
        self.settings.width == width && self.groups.iter().all(|group| group.columns.len() == width)
    }

    /// How many groups the drives would hold, starting from empty.
    pub fn most_groups(&self, width: usize) -> u64 {
        let emptied = self.drives.iter().map(|&slots| Slots { used: 0, ..slots });
        groups_that_fit(&emptied.collect::<Vec<Slots>>(), width, self.dedicated)
    }

    /// How much data that doesn't compress the drives would hold.
    fn capacity_bytes(&self, width: usize) -> u64 {
        let settings = self.settings.at_width(width);
        Scheme::new(settings.densest_mode(), settings.code, width).map_or(0, |scheme| {
            let all_bytes = self.most_groups(width) * settings.column_bytes;
            let block_bytes = scheme.column_bytes(settings.block_bytes) + self.rows_bytes_per_block;
            all_bytes / block_bytes * settings.block_bytes as u64
        })
    }

    pub fn wider(&self) -> Option<Wider> {
        let now_bytes = self.capacity_bytes(self.settings.width);
        let widths = self.settings.width + 1..=self.drives.len().min(*WIDTHS.end());
        // Backwards, so that of equals the narrowest wins.
        let width = widths.rev().max_by_key(|k| self.capacity_bytes(*k))?;
        let gained_bytes = self.capacity_bytes(width).checked_sub(now_bytes)?;
        (gained_bytes > now_bytes / 100 * WORTHWHILE_GAIN_PERCENT).then_some(Wider {
            width,
            gained_bytes,
        })
    }
}
