//! A drive in use: its stage, counters and spin state, and giving it up or reviving it.
//!
//! After a write or sync that is the drive's own fault, it takes no more, unless that
//! is only a bad sector. After any other [`Cause`] it is only avoided for a while.

mod files;
mod requests;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub use self::requests::Request;
use super::discard::Discard;
use super::life::{Change, Life, Stage};
use super::queue::{Lane, Queues};
use super::reserve::Reserve;
use super::spin::Spin;
use super::turns::Turns;
use super::{Cause, Drive, DriveFile, Obstacle};
use crate::error::shown;
use crate::host::Host;

/// How long a drive that is let go is given to end the reads that are under way.
const LAST_READS: Duration = Duration::from_secs(5);

/// A drive that leaves any call unanswered for this long is slow.
const STALLED_AFTER: Duration = Duration::from_secs(3);
/// How long reads go around a drive that was slow.
const SLOW_FOR: Duration = Duration::from_secs(30);
/// A drive that has just woken isn't called slow.
const SPIN_UP_TAKES: Duration = Duration::from_secs(30);
const TRY_DISK_EVERY: Duration = Duration::from_secs(30);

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

impl std::ops::Add for Counters {
    type Output = Counters;

    fn add(self, more: Counters) -> Counters {
        Counters {
            reads: self.reads + more.reads,
            writes: self.writes + more.writes,
            bytes_read: self.bytes_read + more.bytes_read,
            bytes_written: self.bytes_written + more.bytes_written,
            column_bytes_written: self.column_bytes_written + more.column_bytes_written,
            write_errors: self.write_errors + more.write_errors,
        }
    }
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
    next_disk_try: Duration,
    spin: Spin,
    counters: Counters,
    deferred: Vec<Discard>,
    /// The files that the host refused to delete, and when to try each again.
    undeleted: BTreeMap<DriveFile, Duration>,
    /// The places at which the last write failed because of a bad sector.
    last_bad_sectors: BTreeSet<(DriveFile, u64)>,
}

pub struct DriveHandle {
    pub drive: Arc<dyn Drive>,
    pub reserve: Reserve,
    pub turns: Turns,
    host: Host,
    track: Mutex<Track>,
    queues: Queues,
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
                next_disk_try: host.clock.elapsed() + TRY_DISK_EVERY,
                spin: Spin::new(None, host.clock.elapsed()),
                counters: Counters::default(),
                deferred: Vec::new(),
                undeleted: BTreeMap::new(),
                last_bad_sectors: BTreeSet::new(),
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
        if self.stage().is_gone() {
            Err(io::Error::other("the drive is lost"))
        } else {
            Ok(())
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

    pub(super) fn is_stalled_for(&self, time: Duration) -> bool {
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

    /// Gives the drive up if its device is dead or, unless it is asleep, its directory is gone.
    pub(super) fn check(&self) {
        let mut checked = self.drive.check_device();
        if !self.is_asleep() {
            checked = checked.and_then(|()| self.drive.check());
        }
        if let Err(error) = checked
            && !self.note_obstacle(None, &error)
        {
            self.lose(&error.to_string());
        }
    }

    /// Now and then reads from the disk itself, since a disk that nothing uses may have died
    /// unknown to the kernel. That doesn't count as use, and nothing waits for it.
    pub fn try_disk_if_due(self: &Arc<Self>) {
        let (now, track) = (self.now(), self.track.lock());
        if now < track.next_disk_try || track.spin.is_asleep() {
            return;
        }
        // A drive that the pool sends to standby itself is turning until then.
        let is_turning = track
            .spin
            .standby_at()
            .is_some_and(|at| at > now + STALLED_AFTER);
        drop(track);
        self.queue_read(move |handle| {
            let tried = handle.drive.try_disk(is_turning);
            if !matches!(tried, Ok(false)) {
                handle.track.lock().next_disk_try = now + TRY_DISK_EVERY;
            }
            tried.inspect_err(|_| handle.probe())
        });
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
        let is_news = self
            .track
            .lock()
            .life
            .apply(Change::Vanished, Some(cause.into()));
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

    /// Whether it is online, and has had so many read errors that it should be demoted.
    pub fn reads_keep_failing(&self) -> bool {
        let life = &self.track.lock().life;
        life.stage() == Stage::Online && life.reads_keep_failing()
    }

    pub fn demote(&self) {
        let cause = "its reads keep failing";
        if self
            .track
            .lock()
            .life
            .apply(Change::ReadsKeepFailing, Some(cause.into()))
        {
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

    /// Takes no more writes. It does no I/O.
    pub fn fail(&self, cause: &io::Error) {
        let mut track = self.track.lock();
        track.counters.write_errors += 1;
        if track
            .life
            .apply(Change::WriteFailed, Some(cause.to_string()))
        {
            log::warn!("drive {} takes no more writes: {cause}", shown(self.path()));
        }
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
            // A load that nobody waits for has a file open until it ends, which keeps the disk
            // from being unmounted.
            let deadline = Instant::now() + LAST_READS;
            while !self.queues.is_idle() && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }

    /// Claims the drive until it is released or dropped. False if it's in use.
    pub fn lock(&self) -> io::Result<bool> {
        let locked = self
            .drive
            .lock()
            .inspect_err(|error| _ = self.note_obstacle(None, error))?;
        self.track.lock().unlocks = locked;
        Ok(locked)
    }

    pub(super) fn unlock(&self) {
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
