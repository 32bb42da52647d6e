//! How much room each drive should hold on its host, so that other files can't take it.
//! `drive::reserve` does the holding.

use super::log_budget::LogBudget;
use crate::drive::Wanted;
use crate::meta::record::SECTOR_BYTES;
use crate::pool::payload::MAX_DIRTY_BLOCKS;

/// One more write may be accepted when the dirty data is just under its limit.
const DIRTY_MARGIN_BYTES: u64 = 1 << 20;
const LABELS_BYTES: u64 = 2 * SECTOR_BYTES;

#[derive(Clone, Copy, Debug)]
pub struct HostHolds {
    /// Whether programs may write, so that the data they were promised needs room too.
    pub for_dirty_data: bool,
    /// The drives may have files that no row names. Until those are deleted, nothing is
    /// held under a `--capacity`, as it isn't known how much of that is left.
    pub may_have_leftovers: bool,
}

impl HostHolds {
    pub(super) fn tell_drives(self, log: LogBudget<'_>) {
        let dirty_bytes = (MAX_DIRTY_BLOCKS * log.settings.block_bytes) as u64 + DIRTY_MARGIN_BYTES;
        for member in log.members.iter() {
            let Some(drive) = member.readable() else {
                continue;
            };
            let slot_bytes = log.groups.on_drive(member.id()).slot_bytes;
            let used_bytes = if self.may_have_leftovers {
                u64::MAX
            } else {
                slot_bytes + member.read_cache().len_bytes() + LABELS_BYTES
            };
            let capacity_bytes = member.capacity_bytes();
            drive.reserve.want(Wanted {
                dirty_bytes: dirty_bytes * u64::from(self.for_dirty_data && member.holds_data()),
                log_bytes: log.len_bytes() * u64::from(member.holds_log()),
                limit_bytes: capacity_bytes.map(|bytes| bytes.saturating_sub(used_bytes)),
            });
        }
    }
}
