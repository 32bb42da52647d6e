//! A drive's room for columns, counted in slots.

use crate::ids::DriveId;

/// A drive's room. A slot holds one column; a pool's columns are all one size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slots {
    pub drive: DriveId,
    pub total: u64,
    pub used: u64,
}

impl Slots {
    pub fn free(&self) -> u64 {
        self.total.saturating_sub(self.used)
    }
}

/// The slots that a drive can ever fill: one much larger than the rest can't use all.
pub(super) fn usable(slots: &Slots, groups_left: u64) -> f64 {
    slots.used as f64 + slots.free().min(groups_left) as f64
}
