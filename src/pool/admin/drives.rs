//! [`Drives`], the way to a pool's drives, and the looks that find out how they are.

use crate::drive::{DriveHandle, check_all, drain_all};
use crate::pool::{Pool, host_space};

/// Looks at a pool's drives, and changes which belong to it. The files beside this one add the
/// methods for drives that leave, come back, join and are replaced.
pub struct Drives<'a> {
    pub(super) pool: &'a Pool,
}

impl Pool {
    pub fn drives(&self) -> Drives<'_> {
        Drives { pool: self }
    }
}

impl Drives<'_> {
    /// Gives up the drives whose devices or directories are gone, or that are overdue. It wakes
    /// none.
    pub fn check(&self) {
        let mut drives = self.pool.state.lock().members.present();
        drives.iter().for_each(DriveHandle::give_up_if_overdue);
        drives.retain(|drive| !drive.is_slow());
        check_all(&drives);
        let mut state = self.pool.state.lock();
        state.refresh();
        // A spare may take a lost drive's place before the next tick would report it.
        self.pool.events.poll_losses(&state);
        drop(state);
        self.pool.checks().remember_damage();
    }

    /// [`Drives::check`], and what else a mounted pool does for its drives every few
    /// seconds, since an idle one does no I/O that would show a fault.
    pub fn watch(&self) {
        self.check();
        host_space::refresh_if_due(self.pool);
        let drives = self.pool.state.lock().members.present();
        for drive in drives.iter().filter(|drive| !drive.is_slow()) {
            drive.try_disk_if_due();
            drive.retry_removals();
        }
    }

    /// Asks the hosts for their free space, once they have been given back all that the pool has
    /// freed.
    pub fn measure_hosts(&self) {
        let present = self.pool.state.lock().members.present();
        drain_all(&present);
        self.pool.refresh_host_space();
    }
}
