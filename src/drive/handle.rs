//! A drive in use: its queues, counters, spin state and condition.
//!
//! Writes, syncs and punches share one queue and run in order, so a range is
//! always punched before it is written again. Reads have a queue of their own.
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
use super::reserve::Reserve;
use super::spin::Spin;
use super::{Cause, Drive, DriveFile, Held, Hold, HostSpace, Obstacle};
use crate::error::shown;
use crate::host::{Clock, Host, Pending, Workers};

const READ_THREADS: usize = 2;
/// A drive that hasn't answered by then is given up.
const GIVE_UP_AFTER: Duration = Duration::from_secs(120);
/// How long reads go around a drive that was slow.
const SLOW_FOR: Duration = Duration::from_secs(30);
/// How long writes go around a drive whose host was full, or that met an obstacle.
const AVOID_FOR: Duration = Duration::from_secs(5);
/// A drive that has just woken isn't called slow.
const SPIN_UP_TAKES: Duration = Duration::from_secs(30);
const CHECK_PATIENCE: Duration = Duration::from_secs(2);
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
    /// A write or sync failed, or nothing on it would read. Reads still try it.
    Failed,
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
    failed: bool,
    lost: bool,
    /// Not even its labels would read.
    unreachable: bool,
    /// The latest. It is forgotten once a write succeeds after `obstructed_until`.
    obstacle: Option<Obstacle>,
    obstructed_until: Duration,
    /// Writes from before this may never have reached the disk.
    last_failed_sync: WriteMark,
    /// False once unlocking is no longer this handle's business.
    unlocks: bool,
    full_until: Duration,
    slow_until: Duration,
    waking_until: Duration,
    spin: Spin,
    counters: Counters,
    deferred: Vec<Discard>,
    /// How many of those have been done.
    discards_done: u64,
}

pub struct DriveHandle {
    pub drive: Arc<dyn Drive>,
    pub reserve: Reserve,
    clock: Arc<dyn Clock>,
    track: Mutex<Track>,
    readers: Workers,
    writer: Workers,
    remover: Workers,
}

/// A job in a drive's queue.
pub struct Request<T> {
    pub drive: Arc<DriveHandle>,
    answer: Pending<io::Result<T>>,
}

impl<T> Request<T> {
    pub fn wait(self) -> io::Result<T> {
        // A long queue, such as the punches of a large deletion, is no failure.
        let mut discards_done = self.drive.discards_done();
        loop {
            if let Some(answer) = self.answer.wait_for(GIVE_UP_AFTER) {
                return answer;
            }
            if std::mem::replace(&mut discards_done, self.drive.discards_done()) == discards_done {
                let error = io::Error::new(io::ErrorKind::TimedOut, "it stopped answering");
                self.drive.lose(&error);
                return Err(error);
            }
        }
    }

    /// `None`, and the drive is marked slow, if it takes longer than `patience`.
    pub fn wait_unless_slow(self, patience: Duration) -> Option<io::Result<T>> {
        let answer = self.answer.wait_for(patience);
        if answer.is_some() {
            return answer;
        }
        let now = self.drive.clock.elapsed();
        let mut track = self.drive.track.lock();
        if track.spin.is_asleep() || now < track.waking_until {
            drop(track);
            return Some(self.wait());
        }
        track.slow_until = now + SLOW_FOR;
        None
    }
}

impl DriveHandle {
    pub fn new(drive: Arc<dyn Drive>, host: &Host) -> Arc<DriveHandle> {
        Arc::new(DriveHandle {
            drive,
            reserve: Reserve::default(),
            clock: host.clock.clone(),
            track: Mutex::new(Track {
                failed: false,
                lost: false,
                unreachable: false,
                obstacle: None,
                obstructed_until: Duration::ZERO,
                last_failed_sync: WriteMark::default(),
                unlocks: true,
                full_until: Duration::ZERO,
                slow_until: Duration::ZERO,
                waking_until: Duration::ZERO,
                spin: Spin::new(None, host.clock.elapsed()),
                counters: Counters::default(),
                deferred: Vec::new(),
                discards_done: 0,
            }),
            readers: Workers::new(host, "drive-read", READ_THREADS),
            writer: Workers::new(host, "drive-write", 1),
            remover: Workers::new(host, "drive-remove", 1),
        })
    }

    /// For a look at a drive that another handle may have locked.
    pub fn borrowing(drive: Arc<dyn Drive>, host: &Host) -> Arc<DriveHandle> {
        let handle = DriveHandle::new(
            drive,
            &Host {
                threads: false,
                ..host.clone()
            },
        );
        handle.track.lock().unlocks = false;
        handle
    }

    pub fn path(&self) -> &Path {
        self.drive.path()
    }

    pub fn counters(&self) -> Counters {
        self.track.lock().counters
    }

    pub fn condition(&self) -> Condition {
        let track = self.track.lock();
        if track.lost {
            Condition::Lost
        } else if track.failed {
            Condition::Failed
        } else if self.clock.elapsed() < track.full_until {
            Condition::Full
        } else if self.clock.elapsed() < track.obstructed_until {
            Condition::Obstructed
        } else {
            Condition::Good
        }
    }

    /// Whether its read errors say nothing about any one block.
    pub fn is_unreachable(&self) -> bool {
        let track = self.track.lock();
        track.lost || track.unreachable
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
        self.clock.elapsed() < self.track.lock().slow_until
    }

    pub fn is_asleep(&self) -> bool {
        self.track.lock().spin.is_asleep()
    }

    pub fn with_spin<T>(&self, act: impl FnOnce(&mut Spin, Duration) -> T) -> T {
        act(&mut self.track.lock().spin, self.clock.elapsed())
    }

    /// Gives the drive up if its directory is gone.
    fn check(&self) {
        if self.condition() != Condition::Lost
            && let Err(error) = self.drive.check()
            && !self.note_obstacle(None, &error)
        {
            self.lose(&error);
        }
    }

    /// As [`DriveHandle::check`], and fails the drive if its disk answers no read.
    /// A host goes on answering from its cache long after a disk has dropped off.
    fn probe(&self) {
        self.check();
        let read_label = |copy: u8| {
            self.drive.evict(DriveFile::Label(copy));
            self.drive.read(DriveFile::Label(copy), 0, &mut [0; 512])
        };
        // Labels that are missing or short are damage, which a scrub mends.
        let is_dead = |error: &io::Error| {
            use io::ErrorKind::{NotFound, UnexpectedEof};
            Cause::of(error) == Cause::Drive && !matches!(error.kind(), NotFound | UnexpectedEof)
        };
        if !self.is_unreachable()
            && read_label(0).is_err_and(|error| is_dead(&error))
            && let Err(error) = read_label(1)
            && is_dead(&error)
        {
            log::warn!("drive {} can't be read: {error}", shown(self.path()));
            let mut track = self.track.lock();
            (track.unreachable, track.failed) = (true, true);
        }
    }

    fn lose(&self, cause: &io::Error) {
        if !std::mem::replace(&mut self.track.lock().lost, true) {
            log::warn!("drive {} is lost: {cause}", shown(self.path()));
        }
    }

    /// Notes that I/O is about to reach the disk, unless the drive is past that.
    fn begin(&self, writing: bool) -> io::Result<()> {
        let now = self.clock.elapsed();
        let mut track = self.track.lock();
        if track.lost || (writing && track.failed) {
            return Err(io::Error::other("the drive failed earlier"));
        }
        if track.spin.touch(now) {
            track.waking_until = now + SPIN_UP_TAKES;
        }
        Ok(())
    }

    /// Counts the drive as turning from now, so that the next plan prefers it.
    pub fn wake(&self) {
        let _ = self.begin(false);
    }

    fn discards_done(&self) -> u64 {
        self.track.lock().discards_done
    }

    fn count_read(&self, len_bytes: usize) {
        let counters = &mut self.track.lock().counters;
        counters.reads += 1;
        counters.bytes_read += len_bytes as u64;
    }

    pub fn fail(&self, cause: &io::Error) {
        log::warn!("drive {} takes no more writes: {cause}", shown(self.path()));
        let mut track = self.track.lock();
        track.failed = true;
        track.counters.write_errors += 1;
        drop(track);
        self.check();
    }

    pub fn read(&self, file: DriveFile, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.begin(false)?;
        (self.drive.read(file, offset, buffer))
            .inspect_err(|error| _ = self.note_obstacle(Some(file), error))?;
        self.count_read(buffer.len());
        Ok(())
    }

    pub fn len_bytes(&self, file: DriveFile) -> io::Result<u64> {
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
        let until = self.clock.elapsed() + AVOID_FOR;
        if Cause::of(error) == Cause::NoRoom {
            log::warn!("drive {} is full: {error}", shown(self.path()));
            self.track.lock().full_until = until;
        } else if self.note_obstacle(Some(file), error) {
            (self.obstacle().iter()).for_each(|obstacle| log::warn!("can't write to {obstacle}"));
            self.track.lock().obstructed_until = until;
        } else {
            self.fail(error);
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
        if track.obstructed_until > Duration::ZERO && self.clock.elapsed() >= track.obstructed_until
        {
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
        self.sync(file)?;
        match self.track.lock().last_failed_sync > mark {
            true => Err(io::Error::other("an earlier sync failed")),
            false => Ok(()),
        }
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

    /// Learns the lengths of the logs and the reserve that an earlier opening left.
    pub fn measure_reserve(&self, files: &[DriveFile]) {
        for file in files {
            if matches!(file, DriveFile::Log(_) | DriveFile::Reserve) {
                (self.reserve).note_length(*file, self.drive.len_bytes(*file).unwrap_or(0));
            }
        }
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
        self.queue(&self.readers, job)
    }

    /// Deferred discards go first.
    pub fn queue_write<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&DriveHandle) -> io::Result<T> + Send + 'static,
    ) -> Request<T> {
        self.queue(&self.writer, |drive| {
            drive.discard_now();
            job(drive)
        })
    }

    fn queue<T: Send + 'static>(
        self: &Arc<Self>,
        workers: &Workers,
        job: impl FnOnce(&DriveHandle) -> io::Result<T> + Send + 'static,
    ) -> Request<T> {
        let drive = self.clone();
        Request {
            drive: self.clone(),
            answer: workers.run(move || job(&drive)),
        }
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
            true => drop(self.queue(&self.remover, move |drive| {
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
        self.track.lock().discards_done += 1;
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
        if self.condition() != Condition::Lost {
            let _ = self.queue(&self.remover, |_| Ok(())).wait();
            let _ = self.queue_write(|_| Ok(())).wait();
        }
        self.track.lock().lost = true;
        self.unlock();
    }

    /// Claims the drive until it is released or dropped. False if it's in use.
    pub fn lock(&self) -> io::Result<bool> {
        let locked =
            (self.drive.lock()).inspect_err(|error| _ = self.note_obstacle(None, error))?;
        self.track.lock().unlocks = locked;
        Ok(locked)
    }

    fn unlock(&self) {
        if std::mem::take(&mut self.track.lock().unlocks) {
            self.drive.unlock();
        }
    }
}

/// [`Drive::evict`] on all the drives at once.
pub fn evict_all(drives: &[Arc<DriveHandle>], file: DriveFile) {
    let evict = move |handle: &DriveHandle| handle.begin(false).map(|()| handle.drive.evict(file));
    let requests: Vec<Request<()>> = drives.iter().map(|drive| drive.queue_read(evict)).collect();
    for request in requests {
        let _ = request.wait();
    }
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

/// Gives up those of the drives whose directories are gone. Waits for no slow one.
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
    let requests: Vec<Request<()>> = drives.iter().map(|drive| drive.queue_read(job)).collect();
    for request in requests {
        request.wait_unless_slow(CHECK_PATIENCE);
    }
}

impl Drop for DriveHandle {
    fn drop(&mut self) {
        self.unlock();
    }
}
