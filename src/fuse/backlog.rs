//! Waits for the pages that the kernel has queued for us.
//!
//! On older kernels, 6.1 among them, `munmap` and `syncfs` return once a mapping's
//! dirty pages are queued, and an unmount throws that queue away. Nothing asks the
//! kernel how long the queue is. But it holds requests back only while its whole
//! allowance of background requests is with us, so calm workers mean that it is empty.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::handoff::WorkerHandoff;
use super::kernel::BACKGROUND_REQUESTS;

/// A worker counts as idle for a moment after it has taken a request, so a calm
/// must be seen several times over.
const CALM_LOOKS: u32 = 3;
const LOOK_EVERY: Duration = Duration::from_millis(3);
/// Workers that stay busy this long without getting a page are serving programs,
/// which keep the mount from ending anyway.
const OTHER_WORK: Duration = Duration::from_secs(2);

pub struct Backlog {
    handoff: Arc<WorkerHandoff>,
    writes: Mutex<Writes>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Writes {
    begun: u64,
    ended: u64,
}

/// One write of a mapping's pages, from its arrival until this is dropped.
pub struct PageWrite(Arc<Backlog>);

impl Backlog {
    pub(super) fn new(handoff: Arc<WorkerHandoff>) -> Arc<Backlog> {
        let writes = Mutex::default();
        Arc::new(Backlog { handoff, writes })
    }

    pub(super) fn begin_write(self: &Arc<Self>) -> PageWrite {
        self.writes.lock().begun += 1;
        PageWrite(self.clone())
    }

    /// Waits until the queued pages are in the pool. False if some still come after
    /// `limit`. A FUSE worker mustn't call it.
    pub fn drain(&self, limit: Duration) -> bool {
        let start = Instant::now();
        let (mut seen, mut last_page, mut calm_looks) = (*self.writes.lock(), start, 0);
        while calm_looks < CALM_LOOKS && last_page.elapsed() < OTHER_WORK {
            std::thread::sleep(LOOK_EVERY);
            let writes = *self.writes.lock();
            if writes != seen || writes.begun > writes.ended {
                if start.elapsed() > limit {
                    return false;
                }
                (seen, last_page, calm_looks) = (writes, Instant::now(), 0);
            } else if self.handoff.keeps_up(usize::from(BACKGROUND_REQUESTS) / 2) {
                calm_looks += 1;
            } else {
                calm_looks = 0;
            }
        }
        true
    }
}

impl Drop for PageWrite {
    fn drop(&mut self) {
        self.0.writes.lock().ended += 1;
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};

    use super::*;

    #[test]
    fn a_page_that_is_being_written_is_waited_for() {
        let backlog = Backlog::new(WorkerHandoff::new(1));
        let write = backlog.begin_write();
        assert!(!backlog.drain(Duration::from_millis(20)));
        drop(write);
        assert!(backlog.drain(Duration::ZERO));
    }

    #[test]
    fn a_request_that_no_worker_has_taken_is_waited_for() {
        let (handoff, (mut device, mut kernel)) = (WorkerHandoff::new(1), std::io::pipe().unwrap());
        handoff.attach(device.try_clone().unwrap().into());
        let backlog = Backlog::new(handoff);
        kernel.write_all(&[0]).unwrap();
        std::thread::scope(|scope| {
            let draining = scope.spawn(|| backlog.drain(Duration::MAX));
            std::thread::sleep(Duration::from_millis(100));
            assert!(!draining.is_finished());
            device.read_exact(&mut [0]).unwrap();
            assert!(draining.join().unwrap());
        });
    }
}
