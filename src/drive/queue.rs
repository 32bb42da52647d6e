//! A drive's queues, and how long their jobs have gone without an answer.
//!
//! Every call on a drive runs on one of these threads, since any may hang for good.

use std::thread::ThreadId;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::host::{Host, Pending, Workers};

const READ_THREADS: usize = 2;
/// A longer gap between two looks may be a pause of the whole process, and isn't counted.
const LONGEST_GAP: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
pub(super) enum Lane {
    /// Reads that somebody waits for.
    Read,
    JobRead,
    /// Bringing what a stream will read into the host's cache.
    Load,
    JobLoad,
    /// Writes, syncs and discards, in order.
    Write,
    /// Deleting a long log.
    Remove,
    /// Checks that the drive is there, which mustn't wait behind its work.
    Check,
    /// Letting its files go, which mustn't wait behind a call that hangs.
    LetGo,
}

struct Calls {
    /// Jobs that have been queued, and haven't ended.
    unfinished: usize,
    /// When each thread that is in a job last heard from the drive.
    running: Vec<(ThreadId, Instant)>,
    last_look: Instant,
}

pub(super) struct Queues {
    lanes: [Workers; 8],
    calls: Mutex<Calls>,
}

impl Queues {
    pub fn new(host: &Host) -> Queues {
        Queues {
            lanes: [
                Workers::new(host, "drive-read", READ_THREADS),
                Workers::new(host, "drive-job-read", READ_THREADS),
                Workers::new(host, "drive-load", READ_THREADS),
                Workers::new(host, "drive-job-load", READ_THREADS),
                Workers::new(host, "drive-write", 1),
                Workers::new(host, "drive-remove", 1),
                Workers::new(host, "drive-check", 1),
                Workers::new(host, "drive-let-go", 1),
            ],
            calls: Mutex::new(Calls {
                unfinished: 0,
                running: Vec::new(),
                last_look: Instant::now(),
            }),
        }
    }

    /// Whether no job is queued or running.
    pub fn is_idle(&self) -> bool {
        self.calls.lock().unfinished == 0
    }

    /// Notes that the drive has answered the job on this thread, which goes on.
    pub fn note_answer(&self) {
        let (this, mut calls) = (std::thread::current().id(), self.calls.lock());
        for (_, since) in calls.running.iter_mut().filter(|call| call.0 == this) {
            *since = Instant::now();
        }
    }

    /// How long the oldest call has gone unanswered.
    pub fn stalled_for(&self) -> Duration {
        let (mut calls, now) = (self.calls.lock(), Instant::now());
        let gap = now - std::mem::replace(&mut calls.last_look, now);
        let unwatched = gap.saturating_sub(LONGEST_GAP);
        let age = |(_, since): &mut (ThreadId, Instant)| {
            *since = now.min(*since + unwatched);
            now - *since
        };
        calls.running.iter_mut().map(age).max().unwrap_or_default()
    }

    /// Queues a job. The job must do its work inside [`Queues::watched`], which counts it as ended.
    pub fn push<T: Send + 'static>(
        &self,
        lane: Lane,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Pending<T> {
        self.calls.lock().unfinished += 1;
        self.lanes[lane as usize].run(job)
    }

    /// Runs a queued job on this thread, and keeps track of how long the drive leaves it unanswered.
    pub fn watched<T>(&self, job: impl FnOnce() -> T) -> T {
        let this = std::thread::current().id();
        self.calls.lock().running.push((this, Instant::now()));
        let answer = job();
        let mut calls = self.calls.lock();
        if let Some(index) = calls.running.iter().rposition(|call| call.0 == this) {
            calls.running.swap_remove(index);
        }
        calls.unfinished -= 1;
        answer
    }
}
