//! Gets stores to shared mappings out of the kernel's cache and into the pool.
//!
//! `syncfs` returns once the dirty pages are queued, without waiting for the daemon. So does
//! `munmap` on older kernels, 6.1 among them, and an unmount throws that queue away. Nothing asks
//! the kernel how long the queue is, so the daemon watches the writes that arrive.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::handoff::WorkerHandoff;
use super::kernel::READING_WORKERS;

/// A worker counts as idle for a moment after it has taken a request, so a calm
/// must be seen several times over.
const CALM_LOOKS: u32 = 3;
const LOOK_EVERY: Duration = Duration::from_millis(3);
/// Workers that stay busy this long without getting a page are serving programs,
/// which keep the mount from ending anyway.
const OTHER_WORK: Duration = Duration::from_secs(2);
/// The kernel passes over files once too many requests are under way. It sets that limit for an
/// ordinary user's mount by the machine's memory, and even 256 MiB give more than this.
const MAYBE_CONGESTED_WRITES: u64 = 64;

pub struct Backlog {
    handoff: Arc<WorkerHandoff>,
    writes: Mutex<Writes>,
}

#[derive(Default)]
struct Writes {
    begun: u64,
    /// The numbers of those that haven't ended, counted from 1.
    unfinished: BTreeSet<u64>,
}

/// One write of a mapping's pages, from its arrival until this is dropped.
pub struct PageWrite {
    backlog: Arc<Backlog>,
    number: u64,
}

impl Backlog {
    pub(super) fn new(handoff: Arc<WorkerHandoff>) -> Arc<Backlog> {
        let writes = Mutex::default();
        Arc::new(Backlog { handoff, writes })
    }

    pub(super) fn begin_write(self: &Arc<Self>) -> PageWrite {
        let mut writes = self.writes.lock();
        writes.begun += 1;
        let (backlog, number) = (self.clone(), writes.begun);
        writes.unfinished.insert(number);
        PageWrite { backlog, number }
    }

    /// Returns once the pages that `send_pages` has the kernel send are in the pool. If they
    /// were so many that the kernel may have held some back, it asks again, for up to `limit`.
    /// A FUSE worker mustn't call it.
    pub fn flush(
        &self,
        send_pages: impl Fn() -> io::Result<()>,
        limit: Duration,
    ) -> io::Result<()> {
        let start = Instant::now();
        loop {
            let ended_before = self.ended();
            send_pages()?;
            std::thread::sleep(LOOK_EVERY * CALM_LOOKS);
            let last = self.writes.lock().begun;
            while self
                .writes
                .lock()
                .unfinished
                .range(..=last)
                .next()
                .is_some()
            {
                std::thread::sleep(LOOK_EVERY);
            }
            if last - ended_before < MAYBE_CONGESTED_WRITES || start.elapsed() > limit {
                return Ok(());
            }
        }
    }

    fn ended(&self) -> u64 {
        let writes = self.writes.lock();
        writes.begun - writes.unfinished.len() as u64
    }

    /// Waits until the queued pages are in the pool. False if some still come after
    /// `limit`. A FUSE worker mustn't call it.
    pub fn drain(&self, limit: Duration) -> bool {
        let start = Instant::now();
        let (mut seen, mut last_page, mut calm_looks) = (self.ended(), start, 0);
        while calm_looks < CALM_LOOKS && last_page.elapsed() < OTHER_WORK {
            std::thread::sleep(LOOK_EVERY);
            if self.writes.lock().begun > seen {
                if start.elapsed() > limit {
                    return false;
                }
                (seen, last_page, calm_looks) = (self.ended(), Instant::now(), 0);
            } else if self.handoff.keeps_up(READING_WORKERS / 2) {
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
        self.backlog.writes.lock().unfinished.remove(&self.number);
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
    fn a_flush_asks_again_until_the_kernel_can_have_held_nothing_back() {
        let (backlog, rounds) = (
            Backlog::new(WorkerHandoff::new(1)),
            Mutex::new(vec![3, 90, 90]),
        );
        let send_pages = || {
            let pages = rounds.lock().pop().unwrap();
            (0..pages).for_each(|_| drop(backlog.begin_write()));
            Ok(())
        };
        backlog.flush(send_pages, Duration::MAX).unwrap();
        assert!(rounds.lock().is_empty());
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
