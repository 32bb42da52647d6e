//! What is known of the disks under the drives, and of the spares.

use std::collections::BTreeMap;

use super::drives::Drives;
use crate::drive::{DiskIdentity, Smart, SmartHealth};
use crate::error::Result;
use crate::ids::DriveId;
use crate::meta::DriveRow;
use crate::pool::members::{Member, SpareStatus};

impl Drives<'_> {
    /// The disks of the drives that are in use and awake, each with the pool's traffic to it.
    pub fn disks_awake(&self) -> BTreeMap<DiskIdentity, u64> {
        let mut disks: BTreeMap<DiskIdentity, u64> = BTreeMap::new();
        let state = self.pool.state.lock();
        let is_awake = |member: &&Member| member.readable().is_some_and(|it| !it.is_asleep());
        for member in state.members.iter().filter(is_awake) {
            let counters = member.counters();
            *disks.entry(member.disk().clone()).or_default() +=
                counters.bytes_read + counters.bytes_written;
        }
        disks
    }

    /// A lost drive is passed over, since its device's name may be another disk's by now.
    pub fn note_smart(&self, disk: &DiskIdentity, smart: Option<Smart>) {
        let mut state = self.pool.state.lock();
        let on_it = state
            .members
            .iter_mut()
            .filter(|it| it.disk() == disk && !it.is_unreachable());
        on_it.for_each(|member| member.smart = smart);
    }

    /// The data drives in use whose disks say that they are failing.
    pub fn failing(&self) -> Vec<DriveRow> {
        let is_failing =
            |it: &&Member| it.smart.is_some_and(|it| it.health == SmartHealth::Failing);
        let state = self.pool.state.lock();
        state
            .members
            .working()
            .filter(is_failing)
            .map(Member::row)
            .collect()
    }

    /// Records whose place a spare has taken, since no command was there to say so.
    pub fn note_spare_used(&self, new: DriveId, old: &DriveRow) {
        let mut state = self.pool.state.lock();
        state
            .members
            .get_mut(new)
            .into_iter()
            .for_each(|it| it.note_replaced(old));
    }

    pub fn note_spares(&self, spares: Vec<SpareStatus>) {
        self.pool.state.lock().members.spares = spares;
    }

    /// What the emptiest data drive holds. A spare with less room could replace none.
    pub fn least_used_bytes(&self) -> u64 {
        let state = self.pool.state.lock();
        let used = state
            .members
            .iter()
            .filter(|it| it.holds_data())
            .map(|it| state.groups().on_drive(it.id()));
        used.map(|it| it.taken_bytes.saturating_sub(it.skipped_bytes))
            .min()
            .unwrap_or(0)
    }

    /// Resets the error counts of one drive or of all, durably. Returns those drives.
    pub fn clear_errors(&self, drive: Option<DriveId>) -> Result<Vec<DriveId>> {
        let mut state = self.pool.lock_writable()?;
        let chosen = state
            .members
            .iter_mut()
            .filter(|it| drive.is_none_or(|id| it.id() == id));
        let cleared: Vec<DriveId> = chosen.map(Member::clear_errors).collect();
        drop(state);
        self.pool.commit().map(|()| cleared)
    }
}
