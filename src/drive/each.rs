//! Asking several drives at once.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::queue::Lane;
use super::{DriveFile, DriveHandle, Request};

/// How long a check or a probe is waited for, on all drives together.
const CHECK_PATIENCE: Duration = Duration::from_secs(1);

/// Each drive's answer to `job`, in their order.
pub fn ask_all<T: Send + 'static>(
    drives: &[Arc<DriveHandle>],
    job: impl Fn(&DriveHandle) -> io::Result<T> + Clone + Send + 'static,
) -> Vec<io::Result<T>> {
    let ask = |drive: &Arc<DriveHandle>| drive.queue_read(job.clone());
    let requests: Vec<Request<T>> = drives.iter().map(ask).collect();
    requests.into_iter().map(Request::wait).collect()
}

/// [`Drive::evict`](super::Drive::evict) on all the drives.
pub fn evict_all(drives: &[Arc<DriveHandle>], file: DriveFile) {
    ask_all(drives, move |handle| {
        handle.begin(false).map(|()| handle.drive.evict(file))
    });
}

/// Waits for all that is in the write queues of the drives that are awake.
pub fn drain_all(drives: &[Arc<DriveHandle>]) {
    let awake = drives.iter().filter(|drive| !drive.is_asleep());
    // A queue works in order, so an empty job ends after all that came before it.
    let requests: Vec<Request<()>> = awake.map(|drive| drive.queue_write(|_| Ok(()))).collect();
    for request in requests {
        let _ = request.wait();
    }
}

/// Gives up those of the drives whose devices or directories are gone. It wakes none, and waits
/// for no slow one.
pub fn check_all(drives: &[Arc<DriveHandle>]) {
    look_at_all(drives, DriveHandle::check);
}

/// As [`check_all`], for drives that gave read errors. It reads from their disks.
pub fn probe_all(drives: &[Arc<DriveHandle>]) {
    look_at_all(drives, DriveHandle::probe);
}

fn look_at_all(drives: &[Arc<DriveHandle>], look: fn(&DriveHandle)) {
    let job = move |handle: &DriveHandle| {
        look(handle);
        Ok(())
    };
    let ask = |drive: &Arc<DriveHandle>| drive.queue(Lane::Check, job);
    let requests: Vec<Request<()>> = drives.iter().map(ask).collect();
    let deadline = Instant::now() + CHECK_PATIENCE;
    for request in requests {
        let patience = deadline.saturating_duration_since(Instant::now());
        if request.wait_for(patience).is_none() && !request.drive.is_waking() {
            request.drive.mark_slow();
        }
    }
}
