//! A drive in use: its stage, queues, counters and spin state.
//!
//! Writes, syncs and punches share one queue and run in order, so a range is
//! always punched before it is written again. Reads have queues of their own.
//!
//! After a write or sync that is the drive's own fault, it takes no more. After any
//! other [`Cause`] it is only avoided for a while. Either way a failed sync is never
//! made good by a second one, which could succeed without the bytes being there.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use super::discard::{self, Discard};
use super::life::{Change, Life, Stage};
use super::queue::{Lane, Queues, Request, submit};
use super::reserve::Reserve;
use super::spin::Spin;
use super::turns::{Client, Turns};
use super::{Cause, Drive, DriveFile, Held, Hold, HostSpace, Obstacle};
use crate::error::shown;
use crate::host::Host;

/// A drive that leaves any call unanswered for this long is slow.
const STALLED_AFTER: Duration = Duration::from_secs(3);
/// How long reads go around a drive that was slow.
const SLOW_FOR: Duration = Duration::from_secs(30);
/// How long writes go around a drive whose host was full, or that met an obstacle.
const AVOID_FOR: Duration = Duration::from_secs(5);
/// A drive that has just woken isn't called slow.
const SPIN_UP_TAKES: Duration = Duration::from_secs(30);
const MAX_DEFERRED: usize = 1 << 16;
/// Deleting a log that is longer may take seconds.
const LONG_LOG_BYTES: u64 = 256 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Good,
    /// Its host filesystem had no room a moment ago.
    Full,
    /// A write met an [`Obstacle`] a moment ago.
    Obstructed,
    /// Its [`Stage`] is failed or demoted. Reads still try it, as a last resort.
    Failed,
    /// Its stage is lost or offline.
    Lost,
}

/// A point in the order of all writes and failed syncs, on every drive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct WriteMark(u64);

impl WriteMark {
    pub fn now() -> WriteMark {
        static LAST: AtomicU64 = AtomicU64::new(0);
        WriteMark(LAST.fetch_add(1, Ordering::SeqCst) + 1)
    }
}

/// Counted since the drive was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub reads: u64,
    pub writes: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
    /// The part of that which isn't metadata.
    pub column_bytes_written: u64,
    pub write_errors: u64,
}

struct Track {
    life: Life,
    /// The latest. It is forgotten once a write succeeds after `obstructed_until`.
    obstacle: Option<Obstacle>,
    obstructed_until: Duration,
    /// Writes from before this may never have reached the disk.
    last_failed_sync: WriteMark,
    /// False if the drive's files and lock are another handle's business.
    unlocks: bool,
    full_until: Duration,
    slow_until: Duration,
    waking_until: Duration,
    spin: Spin,
    counters: Counters,
    deferred: Vec<Discard>,
}

pub struct DriveHandle {
    pub drive: Arc<dyn Drive>,
    pub reserve: Reserve,
    pub turns: Turns,
    host: Host,
    track: Mutex<Track>,
    pub(super) queues: Queues,
}

/// Whether a read failed in the disk. A file that is missing or short is only damage.
fn is_disk_error(error: &io::Error) -> bool {
    use io::ErrorKind::{NotFound, UnexpectedEof};
    Cause::of(error) == Cause::Drive && !matches!(error.kind(), NotFound | UnexpectedEof)
}

impl DriveHandle {
    pub fn new(drive: Arc<dyn Drive>, host: &Host) -> Arc<DriveHandle> {
        Arc::new(DriveHandle {
            drive,
            reserve: Reserve::default(),
            turns: Turns::default(),
            host: host.clone(),
            track: Mutex::new(Track {
                life: Life::default(),
                obstacle: None,
                obstructed_until: Duration::ZERO,
                // No sync of this handle vouches for what an earlier one wrote.
                last_failed_sync: WriteMark::now(),
                unlocks: true,
                full_until: Duration::ZERO,
                slow_until: Duration::ZERO,
                waking_until: Duration::ZERO,
                spin: Spin::new(None, host.clock.elapsed()),
                counters: Counters::default(),
                deferred: Vec::new(),
            }),
            queues: Queues::new(host),
        })
    }

    /// For a look at a drive that another handle may have locked.
    pub fn borrowing(drive: Arc<dyn Drive>, host: &Host) -> Arc<DriveHandle> {
        let handle = DriveHandle::new(drive, host);
        handle.track.lock().unlocks = false;
        handle
    }

    /// Takes over from the handle that the drive had before it was lost.
    pub fn succeed(&self, old: Option<&DriveHandle>) {
        let earlier = old.map(|old| old.track.lock());
        let earlier = earlier.map(|old| (old.counters, old.spin.clone()));
        let mut track = self.track.lock();
        track.last_failed_sync = WriteMark::now();
        if let Some(earlier) = earlier {
            (track.counters, track.spin) = earlier;
            track.spin.touch(self.now());
        }
    }

    pub fn host(&self) -> &Host {
        &self.host
    }

    fn now(&self) -> Duration {
        self.host.clock.elapsed()
    }

    pub fn path(&self) -> &Path {
        self.drive.path()
    }

    pub fn counters(&self) -> Counters {
        self.track.lock().counters
    }

    pub fn stage(&self) -> Stage {
        self.track.lock().life.stage()
    }

    /// What took it out of use, if anything did.
    pub fn cause(&self) -> Option<String> {
        self.track.lock().life.cause()
    }

    pub fn condition(&self) -> Condition {
        let track = self.track.lock();
        match track.life.stage() {
            Stage::Lost | Stage::Offline => Condition::Lost,
            Stage::Failed | Stage::Demoted => Condition::Failed,
            Stage::Online if self.now() < track.full_until => Condition::Full,
            Stage::Online if self.now() < track.obstructed_until => Condition::Obstructed,
            Stage::Online => Condition::Good,
        }
    }

    /// Whether it is gone, and has nothing left that could still reach the disk.
    pub fn has_come_to_rest(&self) -> bool {
        self.stage().is_gone() && self.queues.is_idle()
    }

    pub(super) fn check_not_gone(&self) -> io::Result<()> {
        match self.stage().is_gone() {
            true => Err(io::Error::other("the drive is lost")),
            false => Ok(()),
        }
    }

    pub fn obstacle(&self) -> Option<Obstacle> {
        self.track.lock().obstacle.clone()
    }

    /// For a job that is about to try every file, and so will meet it again.
    pub fn forget_obstacle(&self) {
        self.track.lock().obstacle = None;
    }

    /// Notes an error if it is an obstacle, and says whether it is.
    fn note_obstacle(&self, file: Option<DriveFile>, error: &io::Error) -> bool {
        let path = file.map_or(self.path().to_owned(), |file| {
            self.path().join(file.to_string())
        });
        let Some(obstacle) = Obstacle::of(&path, error) else {
            return false;
        };
        self.track.lock().obstacle = Some(obstacle);
        true
    }

    pub fn is_slow(&self) -> bool {
        self.now() < self.track.lock().slow_until || self.is_stalled_for(STALLED_AFTER)
    }

    fn is_stalled_for(&self, time: Duration) -> bool {
        self.host.threads && self.queues.stalled_for() >= time && !self.is_waking()
    }

    pub(super) fn mark_slow(&self) {
        self.track.lock().slow_until = self.now() + SLOW_FOR;
    }

    pub(super) fn is_waking(&self) -> bool {
        self.now() < self.track.lock().waking_until
    }

    pub fn is_asleep(&self) -> bool {
        self.track.lock().spin.is_asleep()
    }

    pub fn with_spin<T>(&self, act: impl FnOnce(&mut Spin, Duration) -> T) -> T {
        act(&mut self.track.lock().spin, self.now())
    }

    /// Gives the drive up if its directory is gone.
    pub(super) fn check(&self) {
        if let Err(error) = self.drive.check()
            && !self.note_obstacle(None, &error)
        {
            self.lose(&error.to_string());
        }
    }

    /// As [`DriveHandle::check`], and also if its disk answers no read. A host goes on
    /// answering from its cache long after a disk has dropped off.
    pub(super) fn probe(&self) {
        self.check();
        let fails = |copy: u8| {
            self.drive.evict(DriveFile::Label(copy));
            let read = self.drive.read(DriveFile::Label(copy), 0, &mut [0; 512]);
            read.err().filter(is_disk_error)
        };
        if !self.stage().is_gone()
            && let Some(error) = fails(0).and_then(|_| fails(1))
        {
            self.lose(&format!("nothing on it can be read: {error}"));
        }
    }

    /// Only for a job in one of the queues, which lets the files go as it ends.
    fn lose(&self, cause: &str) -> bool {
        let is_news = (self.track.lock().life).apply(Change::Vanished, Some(cause.into()));
        if is_news {
            log::warn!("drive {} is lost: {cause}", shown(self.path()));
        }
        is_news
    }

    /// Gives the drive up, with all its queued jobs, if a call has gone unanswered too long.
    pub fn give_up_if_overdue(self: &Arc<Self>) {
        if self.is_stalled_for(self.host.drive_timeout) && self.lose("it stopped answering") {
            self.let_go();
        }
    }

    fn let_go(self: &Arc<Self>) -> Request<()> {
        submit(self, Lane::LetGo, |handle| {
            handle.unlock();
            Ok(())
        })
    }

    /// Whether it is online, and has had so many read errors that it should be demoted.
    pub fn reads_keep_failing(&self) -> bool {
        let life = &self.track.lock().life;
        life.stage() == Stage::Online && life.reads_keep_failing()
    }

    pub fn demote(&self) {
        let cause = "its reads keep failing";
        if (self.track.lock().life).apply(Change::ReadsKeepFailing, Some(cause.into())) {
            log::warn!(
                "drive {} is now only a last resort: {cause}",
                shown(self.path())
            );
        }
    }

    /// Puts a failed or demoted drive back into use.
    pub fn revive(&self) {
        let mut track = self.track.lock();
        track.last_failed_sync = WriteMark::now();
        track.life.apply(Change::Revived, None);
    }

    /// Notes that I/O is about to reach the disk, unless the drive is past that.
    pub(super) fn begin(&self, writing: bool) -> io::Result<()> {
        let now = self.now();
        let mut track = self.track.lock();
        let stage = track.life.stage();
        if stage.is_gone() || (writing && stage != Stage::Online) {
            return Err(io::Error::other("the drive failed earlier"));
        }
        if track.spin.touch(now) {
            track.waking_until = now + SPIN_UP_TAKES;
        }
        drop(track);
        self.queues.note_answer();
        Ok(())
    }

    /// Counts the drive as turning from now, so that the next plan prefers it.
    pub fn wake(&self) {
        let _ = self.begin(false);
    }

    fn count_read(&self, len_bytes: usize) {
        let counters = &mut self.track.lock().counters;
        counters.reads += 1;
        counters.bytes_read += len_bytes as u64;
    }

    /// Takes no more writes. It does no I/O.
    pub fn fail(&self, cause: &io::Error) {
        let mut track = self.track.lock();
        track.counters.write_errors += 1;
        if (track.life).apply(Change::WriteFailed, Some(cause.to_string())) {
            log::warn!("drive {} takes no more writes: {cause}", shown(self.path()));
        }
    }

    /// Only for a job in one of the queues, as is every method that waits for the disk.
    pub fn read(&self, file: DriveFile, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.begin(false)?;
        self.drive.read(file, offset, buffer).inspect_err(|error| {
            if !self.note_obstacle(Some(file), error) && is_disk_error(error) {
                (self.track.lock().life).note_read_error(self.now(), file, offset);
            }
        })?;
        self.count_read(buffer.len());
        Ok(())
    }

    pub fn len_bytes(&self, file: DriveFile) -> io::Result<u64> {
        self.check_not_gone()?;
        self.queues.note_answer();
        (self.drive.len_bytes(file)).inspect_err(|error| _ = self.note_obstacle(Some(file), error))
    }

    /// The host's free space, and the room that this drive holds there besides.
    pub fn space(&self) -> io::Result<(HostSpace, Held)> {
        let held = || [Hold::Dirty, Hold::Log].map(|hold| self.reserve.held_bytes(hold));
        let (before, mut host, after) = (held(), self.drive.space()?, held());
        if self.reserve.has_run_out() {
            host.available_bytes = 0;
        }
        // Room that changed hands meanwhile may be in the host's figure.
        let held = Held {
            dirty_bytes: before[0].min(after[0]),
            log_bytes: before[1].min(after[1]),
        };
        Ok((host, held))
    }

    fn note_write_error(&self, file: DriveFile, error: &io::Error) {
        let until = self.now() + AVOID_FOR;
        if Cause::of(error) == Cause::NoRoom {
            log::warn!("drive {} is full: {error}", shown(self.path()));
            self.track.lock().full_until = until;
        } else if self.note_obstacle(Some(file), error) {
            (self.obstacle().iter()).for_each(|obstacle| log::warn!("can't write to {obstacle}"));
            self.track.lock().obstructed_until = until;
        } else {
            self.fail(error);
            self.probe();
        }
    }

    /// A miss starts the host's read-ahead, so a sleeping drive isn't asked.
    pub fn read_if_cached(&self, file: DriveFile, offset: u64, buffer: &mut [u8]) -> bool {
        let hit = !self.is_asleep()
            && self.begin(false).is_ok()
            && self.drive.read_if_cached(file, offset, buffer);
        if hit {
            self.count_read(buffer.len());
        }
        hit
    }

    /// Only for jobs in the write queue, as are the other methods that change files.
    pub fn write(&self, file: DriveFile, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        self.begin(true)?;
        let len_bytes: u64 = parts.iter().map(|part| part.len() as u64).sum();
        let write = || {
            self.reserve.make_way(&*self.drive)?;
            loop {
                match self.drive.write(file, offset, parts) {
                    Err(error)
                        if Cause::of(&error) == Cause::NoRoom
                            && self.reserve.release_for(&*self.drive, file, len_bytes) => {}
                    written => return written,
                }
            }
        };
        write().inspect_err(|error| self.note_write_error(file, error))?;
        let mut track = self.track.lock();
        if track.obstructed_until > Duration::ZERO && self.now() >= track.obstructed_until {
            (track.obstacle, track.obstructed_until) = (None, Duration::ZERO);
        }
        track.counters.writes += 1;
        track.counters.bytes_written += len_bytes;
        if matches!(file, DriveFile::Column(_)) {
            track.counters.column_bytes_written += len_bytes;
        }
        Ok(())
    }

    /// Writes a record at the end of a log. With `ahead`, zeros may follow it.
    pub fn append(
        &self,
        log: DriveFile,
        offset: u64,
        record: &[u8],
        ahead: bool,
    ) -> io::Result<()> {
        let end = offset + record.len() as u64;
        let zeros: Vec<u8> = vec![0; self.reserve.extend_log(log, end, ahead)];
        self.write(log, offset, &[record, &zeros])
    }

    /// Cuts off the zeros that follow a log's last record.
    pub fn trim(&self, log: DriveFile, len_bytes: u64) -> io::Result<()> {
        self.begin(true)?;
        self.drive.truncate(log, len_bytes)?;
        self.reserve.note_length(log, len_bytes);
        Ok(())
    }

    /// Makes durable what this same job wrote.
    pub fn sync(&self, file: DriveFile) -> io::Result<()> {
        self.begin(true)?;
        self.drive.sync(file).inspect_err(|error| {
            self.track.lock().last_failed_sync = WriteMark::now();
            self.note_write_error(file, error);
            if Cause::of(error) == Cause::NoRoom {
                self.reserve.release_for(&*self.drive, file, u64::MAX);
            }
        })
    }

    /// Makes durable what was written after `mark`, by any job.
    pub fn sync_since(&self, file: DriveFile, mark: WriteMark) -> io::Result<()> {
        let check = || match self.track.lock().last_failed_sync > mark {
            true => Err(io::Error::other("an earlier sync failed")),
            false => Ok(()),
        };
        // The file may have gone with those bytes, which is no new fault of the drive.
        check()
            .and_then(|()| self.sync(file))
            .and_then(|()| check())
    }

    /// Takes the room that the drive should hold, or gives back what it needn't.
    /// Wakes no drive, and waits for none.
    pub fn adjust_reserve(self: &Arc<Self>) -> Option<Request<()>> {
        let is_due = !self.is_asleep() && self.reserve.needs_adjusting();
        is_due.then(|| {
            self.queue_write(|handle| match handle.condition() {
                Condition::Failed | Condition::Lost => Ok(()),
                // Not counted as use, or a full host would keep its disk turning.
                _ => handle.reserve.adjust(&*handle.drive),
            })
        })
    }

    /// Lists the drive, and learns the lengths of the logs and the reserve that are there.
    pub fn take_stock(&self) -> io::Result<Vec<DriveFile>> {
        let files = self.files()?;
        for file in &files {
            if matches!(file, DriveFile::Log(_) | DriveFile::Reserve) {
                (self.reserve).note_length(*file, self.drive.len_bytes(*file).unwrap_or(0));
            }
        }
        Ok(files)
    }

    /// As [`DriveHandle::read`], but a drive that hangs is given up.
    pub fn read_or_give_up(
        self: &Arc<Self>,
        file: DriveFile,
        offset: u64,
        len_bytes: usize,
    ) -> io::Result<Vec<u8>> {
        let mut bytes: Vec<u8> = vec![0; len_bytes];
        if self.read_if_cached(file, offset, &mut bytes) {
            return Ok(bytes);
        }
        self.queue_read(move |drive| drive.read(file, offset, &mut bytes).map(|()| bytes))
            .wait()
    }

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
        self.queue(lane, move |drive| {
            let _turn = drive.host.threads.then(|| drive.turns.wait(client));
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

    /// Happens before any later write, but wakes no drive by itself. No write
    /// to the range may still be queued.
    pub fn punch(self: &Arc<Self>, file: DriveFile, range: Range<u64>) {
        self.defer(Discard::Punch(file, range));
    }

    /// As [`DriveHandle::punch`], for a whole file.
    pub fn remove(self: &Arc<Self>, file: DriveFile) {
        // No log's name is used again, so later writes needn't wait for a long one to go.
        match self.reserve.log_bytes(file) > LONG_LOG_BYTES && !self.is_asleep() {
            true => drop(self.queue(Lane::Remove, move |drive| {
                drive.discard(Discard::Remove(file));
                Ok(())
            })),
            false => self.defer(Discard::Remove(file)),
        }
    }

    fn defer(self: &Arc<Self>, discard: Discard) {
        let mut track = self.track.lock();
        track.deferred.push(discard);
        let waiting = track.deferred.len();
        let due = waiting == MAX_DEFERRED || (waiting == 1 && !track.spin.is_asleep());
        drop(track);
        if due {
            self.queue_write(|_| Ok(()));
        }
    }

    fn discard_now(&self) {
        let deferred = std::mem::take(&mut self.track.lock().deferred);
        (discard::merge(deferred).into_iter()).for_each(|discard| self.discard(discard));
    }

    fn discard(&self, discard: Discard) {
        let done = self.begin(true).and_then(|()| match discard {
            Discard::Punch(file, range) => self.drive.punch(file, range),
            Discard::Remove(file) => {
                (self.drive.remove(file)).inspect(|()| self.reserve.note_length(file, 0))
            }
        });
        // Only space is at stake, and the sweep after a crash finds it again.
        if let Err(error) = done {
            log::debug!("{}: can't give space back: {error}", shown(self.path()));
        }
    }

    /// The files of a pool on this drive, in order.
    pub fn files(&self) -> io::Result<Vec<DriveFile>> {
        let names = (self.drive.list()).inspect_err(|error| _ = self.note_obstacle(None, error))?;
        let mut files: Vec<DriveFile> = names
            .iter()
            .filter_map(|name| DriveFile::parse(name))
            .collect();
        files.sort();
        Ok(files)
    }

    /// Waits for the write queue, and lets other processes have the drive.
    pub fn release(self: &Arc<Self>) {
        self.leave(Change::Vanished);
    }

    /// As [`DriveHandle::release`], for a drive that stays a member.
    pub fn take_offline(self: &Arc<Self>) {
        self.leave(Change::TakenOffline);
    }

    fn leave(self: &Arc<Self>, change: Change) {
        let _ = self.queue(Lane::Remove, |_| Ok(())).wait();
        let _ = self.queue_write(|_| Ok(())).wait();
        let mut track = self.track.lock();
        let was_gone = track.life.stage().is_gone();
        track.life.apply(change, None);
        drop(track);
        if !was_gone {
            self.let_go().outlast(self.host.drive_timeout);
        }
    }

    /// Claims the drive until it is released or dropped. False if it's in use.
    pub fn lock(&self) -> io::Result<bool> {
        let locked =
            (self.drive.lock()).inspect_err(|error| _ = self.note_obstacle(None, error))?;
        self.track.lock().unlocks = locked;
        Ok(locked)
    }

    fn unlock(&self) {
        let unlocks = self.track.lock().unlocks;
        if unlocks {
            self.drive.unlock();
        }
    }
}

impl Drop for DriveHandle {
    fn drop(&mut self) {
        if !self.stage().is_gone() {
            self.unlock();
        }
    }
}
