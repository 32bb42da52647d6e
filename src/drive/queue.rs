//! A drive's queues, and how long their jobs have gone without an answer.
//!
//! Every call on a drive runs on one of these threads, since any may hang for good. Whoever
//! waits for a job gives up with the drive.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::thread::ThreadId;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Client, DriveFile, DriveHandle};
use crate::host::{Host, Pending, Workers};

const READ_THREADS: usize = 2;
/// How often a waiter looks whether the drive is overdue, or gone.
const WATCH_EVERY: Duration = Duration::from_millis(100);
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

    fn watched<T>(&self, job: impl FnOnce() -> T) -> T {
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

/// Queues a job, whatever the drive's stage.
pub(super) fn submit<T: Send + 'static>(
    drive: &Arc<DriveHandle>,
    lane: Lane,
    job: impl FnOnce(&DriveHandle) -> io::Result<T> + Send + 'static,
) -> Request<T> {
    let (queues, shared) = (&drive.queues, drive.clone());
    queues.calls.lock().unfinished += 1;
    Request {
        drive: drive.clone(),
        answer: queues.lanes[lane as usize].run(move || shared.queues.watched(|| job(&shared))),
    }
}

impl DriveHandle {
    pub fn queue_read<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&DriveHandle) -> io::Result<T> + Send + 'static,
    ) -> Request<T> {
        self.queue(Lane::Read, job)
    }

    /// For reading data. The job waits for its client's turn.
    pub fn queue_read_for<T: Send + 'static>(
        self: &Arc<Self>,
        client: Client,
        job: impl FnOnce(&DriveHandle) -> io::Result<T> + Send + 'static,
    ) -> Request<T> {
        let lane = match client {
            Client::User => Lane::Read,
            Client::Rebuild | Client::Upkeep => Lane::JobRead,
        };
        self.queue_in_turn(lane, client, job)
    }

    /// [`Drive::load`](super::Drive::load) in the client's turn, unless `wanted` is gone by then.
    pub fn queue_load(
        self: &Arc<Self>,
        client: Client,
        file: DriveFile,
        range: Range<u64>,
        wanted: Weak<()>,
    ) -> Request<bool> {
        let lane = match client {
            Client::User => Lane::Load,
            Client::Rebuild | Client::Upkeep => Lane::JobLoad,
        };
        self.queue_in_turn(lane, client, move |handle| match wanted.strong_count() {
            0 => Ok(false),
            _ => handle.begin(false).map(|()| handle.drive.load(file, range)),
        })
    }

    pub fn queue_unload(self: &Arc<Self>, file: DriveFile, range: Range<u64>) {
        self.queue(Lane::Read, move |handle| {
            handle.drive.unload(file, range);
            Ok(())
        });
    }

    fn queue_in_turn<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        client: Client,
        job: impl FnOnce(&DriveHandle) -> io::Result<T> + Send + 'static,
    ) -> Request<T> {
        self.queue(lane, move |drive| {
            let _turn = drive.host().threads.then(|| drive.turns.wait(client));
            job(drive)
        })
    }

    /// Deferred discards go first.
    pub fn queue_write<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&DriveHandle) -> io::Result<T> + Send + 'static,
    ) -> Request<T> {
        self.queue(Lane::Write, |drive| {
            drive.discard_now();
            job(drive)
        })
    }

    pub(super) fn queue<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        job: impl FnOnce(&DriveHandle) -> io::Result<T> + Send + 'static,
    ) -> Request<T> {
        submit(self, lane, |drive| {
            drive.check_not_gone()?;
            let answer = job(drive);
            // The job may have lost the drive, or opened a file after it was let go.
            if drive.stage().is_gone() {
                drive.unlock();
            }
            answer
        })
    }
}

/// A job in a drive's queue.
pub struct Request<T> {
    pub drive: Arc<DriveHandle>,
    answer: Pending<io::Result<T>>,
}

impl<T> Request<T> {
    /// Fails as soon as the drive is given up. The job may then still be running.
    pub fn wait(self) -> io::Result<T> {
        loop {
            if let Some(answer) = self.wait_for(WATCH_EVERY) {
                return answer;
            }
        }
    }

    /// `None` if the job is still to answer after `patience`.
    pub fn wait_for(&self, patience: Duration) -> Option<io::Result<T>> {
        self.answer.wait_for(patience).or_else(|| {
            self.drive.give_up_if_overdue();
            self.drive.check_not_gone().err().map(Err)
        })
    }

    /// `None`, and the drive is marked slow, if it takes longer than `patience`. A drive that
    /// is spinning up is waited for.
    pub fn wait_unless_slow(self, patience: Duration) -> Option<io::Result<T>> {
        match self.wait_for(patience) {
            None if self.drive.is_waking() => Some(self.wait()),
            None => {
                self.drive.mark_slow();
                None
            }
            answer => answer,
        }
    }

    /// As [`Request::wait_unless_slow`], for a job far back in a long queue: the drive is slow
    /// only if one call takes longer than `patience`.
    pub fn wait_while_answering(self, patience: Duration) -> Option<io::Result<T>> {
        while !self.drive.is_slow() {
            if let Some(answer) = self.wait_for(WATCH_EVERY) {
                return Some(answer);
            }
            if self.drive.is_stalled_for(patience) {
                self.drive.mark_slow();
            }
        }
        None
    }

    /// For a job that runs though the drive is gone.
    pub(super) fn outlast(self, limit: Duration) {
        self.answer.wait_for(limit);
    }
}
