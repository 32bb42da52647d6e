//! Putting a job in one of a drive's queues, and waiting for its answer.
//!
//! Any call on a drive may hang for good, so whoever waits for a job gives up with the drive.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::DriveHandle;
use crate::drive::queue::Lane;
use crate::drive::{Client, DriveFile};
use crate::host::Pending;

/// How often a waiter looks whether the drive is overdue, or gone.
const WATCH_EVERY: Duration = Duration::from_millis(100);

/// Queues a job, whatever the drive's stage.
fn submit<T: Send + 'static>(
    drive: &Arc<DriveHandle>,
    lane: Lane,
    job: impl FnOnce(&DriveHandle) -> io::Result<T> + Send + 'static,
) -> Request<T> {
    let (queues, shared) = (&drive.queues, drive.clone());
    Request {
        drive: drive.clone(),
        answer: queues.push(lane, move || shared.queues.watched(|| job(&shared))),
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

    /// [`Drive::load`](crate::drive::Drive::load) in the client's turn, unless `wanted` is gone by then.
    pub fn queue_load(
        self: &Arc<Self>,
        client: Client,
        file: DriveFile,
        ranges: Vec<Range<u64>>,
        wanted: Weak<()>,
    ) -> Request<bool> {
        let lane = match client {
            Client::User => Lane::Load,
            Client::Rebuild | Client::Upkeep => Lane::JobLoad,
        };
        self.queue_in_turn(lane, client, move |handle| match wanted.strong_count() {
            0 => Ok(false),
            _ => handle
                .begin(false)
                .map(|()| handle.drive.load(file, &ranges)),
        })
    }

    pub fn queue_unload(self: &Arc<Self>, file: DriveFile, ranges: Vec<Range<u64>>) {
        self.queue(Lane::Read, move |handle| {
            ranges
                .into_iter()
                .for_each(|range| handle.drive.unload(file, range));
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

    pub(super) fn let_go(self: &Arc<Self>) -> Request<()> {
        submit(self, Lane::LetGo, |handle| {
            handle.unlock();
            Ok(())
        })
    }

    pub(in crate::drive) fn queue<T: Send + 'static>(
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
