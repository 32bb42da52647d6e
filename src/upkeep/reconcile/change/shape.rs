//! A record of where a pool's columns are, for the pure planners.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::coding::{Mode, Redundancy, Scheme};
use crate::error::Result;
use crate::ids::{DriveId, GroupId};
use crate::layout::growth::{self, Group, Layout, Move};
use crate::layout::placement::Slots;
use crate::layout::width::{Forecast, WORTHWHILE_GAIN_PERCENT, Width};
use crate::meta::{Counter, GroupKind, Settings};
use crate::pool::{Pool, Proposal};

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
    redundancies: BTreeMap<GroupId, Redundancy>,
    pub dedicated: Option<[DriveId; 2]>,
    /// The pool's, until a plan puts those in that it is for.
    pub settings: Settings,
    /// What upkeep needs free, as bytes of one group's column.
    pub reserve_bytes: u64,
    /// What `fallocate` has been promised. It gives way to a pool that has lost a drive.
    pub set_aside_bytes: u64,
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
                redundancies: state
                    .groups()
                    .rows()
                    .map(|it| (it.id, it.redundancy))
                    .collect(),
                dedicated: state.members().dedicated(),
                settings: state.settings(),
                reserve_bytes: state.capacity().reserve_column_bytes(),
                set_aside_bytes: state.capacity().set_aside_bytes()
                    * u64::from(state.members().down_count() == 0),
                rows_bytes_per_block: state.capacity().rows_bytes_per_block(),
                seed: state.db().counter(Counter::LastGroup),
            }
        })
    }

    pub fn with_width(self, width: Option<Width>) -> Shape {
        let settings = width.map_or(self.settings, |width| self.settings.with_width(width));
        Shape { settings, ..self }
    }

    /// Refuses settings that don't go with these drives.
    pub fn check(&self, pool: &Pool) -> Result<()> {
        pool.view(|state| Proposal::of(&self.settings, state.members(), self.drives.len()))
            .check()
    }

    /// The width of a group for which every drive has room.
    pub fn width(&self) -> usize {
        self.settings.width_on(self.drives.len())
    }

    /// Whether a group isn't as the settings would have it, or has a column on another drive.
    pub fn is_doomed(&self, group: &Group) -> bool {
        let stays = |id: &DriveId| self.drives.iter().any(|it| it.drive == *id);
        !self.has_layout(group) || !group.columns.iter().all(stays)
    }

    fn has_layout(&self, group: &Group) -> bool {
        let settings = &self.settings;
        self.redundancies.get(&group.id) == Some(&settings.redundancy)
            && (settings.has_auto_width || group.columns.len() == settings.width)
    }

    /// Whether every group has the redundancy and width of the settings.
    pub fn is_uniform(&self) -> bool {
        self.groups.iter().all(|group| self.has_layout(group))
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
        // Under an automatic width, the pool gains that room by itself.
        if self.settings.has_auto_width && self.settings.densest_mode() == Mode::H {
            return false;
        }
        let in_groups = self
            .groups
            .iter()
            .map(|it| self.settings.redundancy.data_columns(it.columns.len()) as u64);
        let in_groups: u64 = in_groups.sum();
        let holds = |drives: &[Slots]| in_groups + self.forecast(drives, &self.settings).data_slots;
        let enough = holds(&self.drives) * (100 + WORTHWHILE_GAIN_PERCENT) / 100;
        // Planning is slow on a large pool, so it is left out where no plan could gain that much.
        if !self.is_uniform() || self.at_most().data_slots <= enough {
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

    fn forecast(&self, drives: &[Slots], settings: &Settings) -> Forecast {
        if settings.has_auto_width {
            Forecast::automatic(drives, settings.redundancy, settings.width)
        } else {
            Forecast::at_width(drives, settings.redundancy, settings.width, self.dedicated)
        }
    }

    fn emptied(&self) -> Vec<Slots> {
        self.drives
            .iter()
            .map(|&slots| Slots { used: 0, ..slots })
            .collect()
    }

    /// What the drives would hold, starting from empty.
    pub fn at_most(&self) -> Forecast {
        self.forecast(&self.emptied(), &self.settings)
    }

    /// How much data that doesn't compress the drives would hold.
    fn capacity_bytes(&self, settings: &Settings) -> u64 {
        let width = settings.width_on(self.drives.len());
        settings
            .scheme(settings.densest_mode(), width)
            .map_or(0, |scheme| {
                let all_bytes =
                    self.forecast(&self.emptied(), settings).data_slots * settings.column_bytes;
                let block_bytes = (scheme.column_bytes(settings.block_bytes)
                    + self.rows_bytes_per_block)
                    * settings.redundancy.data_columns(width) as u64;
                all_bytes / block_bytes * settings.block_bytes as u64
            })
    }

    pub fn wider(&self) -> Option<Wider> {
        let now_bytes = self.capacity_bytes(&self.settings);
        let at =
            |width: &usize| self.capacity_bytes(&self.settings.with_width(Width::Fixed(*width)));
        let widths = self.settings.width + 1..=self.drives.len().min(Scheme::MAX_WIDTH);
        // Backwards, so that of equals the narrowest wins.
        let width = widths.rev().max_by_key(at)?;
        let gained_bytes = at(&width).checked_sub(now_bytes)?;
        (gained_bytes > now_bytes / 100 * WORTHWHILE_GAIN_PERCENT).then_some(Wider {
            width,
            gained_bytes,
        })
    }
}
