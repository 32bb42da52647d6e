//! Which snapshots are being read, so that the schedule leaves those alone.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::error::Result;
use crate::ids::SnapshotId;
use crate::pool::Pool;

/// A program that has nothing open may be between two calls. This goes by the time that has
/// passed, whatever the date does meanwhile.
pub const IN_USE_FOR: Duration = Duration::from_secs(10 * 60);

#[derive(Default)]
struct Uses {
    running: u64,
    last_ended: Duration,
}

/// The snapshots that have been in use lately.
#[derive(Default)]
pub(in crate::pool) struct SnapshotUses(BTreeMap<SnapshotId, Uses>);

/// One use of a snapshot, which ends when this is dropped.
pub struct InUse {
    pool: Arc<Pool>,
    id: SnapshotId,
}

impl Drop for InUse {
    fn drop(&mut self) {
        if let Some(uses) = self.pool.snapshot_uses.lock().0.get_mut(&self.id) {
            (uses.running, uses.last_ended) = (uses.running - 1, self.pool.elapsed());
        }
    }
}

impl Pool {
    pub fn use_snapshot(self: &Arc<Self>, id: SnapshotId) -> InUse {
        self.snapshot_uses.lock().0.entry(id).or_default().running += 1;
        let pool = self.clone();
        InUse { pool, id }
    }

    /// Deletes a snapshot unless it is in use. Returns whether it is gone.
    pub fn expire_snapshot(&self, id: SnapshotId) -> Result<bool> {
        let (all, now) = (&mut self.snapshot_uses.lock().0, self.elapsed());
        all.retain(|_, uses| uses.running > 0 || now < uses.last_ended + IN_USE_FOR);
        if all.contains_key(&id) {
            return Ok(false);
        }
        self.delete_snapshots(&[id]).map(|()| true)
    }
}
