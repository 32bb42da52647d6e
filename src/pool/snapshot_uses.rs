//! Which snapshots are being read, so that the schedule leaves those alone.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::ids::SnapshotId;

/// A program that has nothing open may be between two calls. This goes by the time that has
/// passed, whatever the date does meanwhile.
pub const IN_USE_FOR: Duration = Duration::from_secs(10 * 60);

#[derive(Default)]
struct Uses {
    running: u64,
    last_ended: Duration,
}

#[derive(Default)]
pub struct SnapshotUses(BTreeMap<SnapshotId, Uses>);

impl SnapshotUses {
    pub fn begin(&mut self, id: SnapshotId) {
        self.0.entry(id).or_default().running += 1;
    }

    pub fn end(&mut self, id: SnapshotId, now: Duration) {
        let uses = self.0.entry(id).or_default();
        (uses.running, uses.last_ended) = (uses.running - 1, now);
    }

    pub fn is_in_use(&mut self, id: SnapshotId, now: Duration) -> bool {
        (self.0).retain(|_, uses| uses.running > 0 || now < uses.last_ended + IN_USE_FOR);
        self.0.contains_key(&id)
    }
}
