//! Reading and changing the files of a drive in use.
//!
//! Writes, syncs and punches share one queue and run in order, so a range is always punched
//! before it is written again. A failed sync is never made good by a second one, which could
//! succeed without the bytes being there.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::{Condition, DriveHandle, WriteMark, is_disk_error};
use crate::drive::discard::{self, Discard};
use crate::drive::queue::{Lane, Request};
use crate::drive::{Cause, DriveFile, Held, Hold, HostSpace};
use crate::error::shown;

/// How long writes go around a drive whose host was full, or that met an obstacle.
const AVOID_FOR: Duration = Duration::from_secs(5);
const MAX_DEFERRED: usize = 1 << 16;
/// Deleting a log that is longer may take seconds.
const LONG_LOG_BYTES: u64 = 256 << 20;

impl DriveHandle {
    fn count_read(&self, len_bytes: usize) {
        let counters = &mut self.track.lock().counters;
        counters.reads += 1;
        counters.bytes_read += len_bytes as u64;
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
        if file.holds_data() {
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

    pub(in crate::drive) fn discard_now(&self) {
        let deferred = std::mem::take(&mut self.track.lock().deferred);
        (discard::merge(deferred).into_iter()).for_each(|discard| self.discard(discard));
    }

    fn discard(&self, discard: Discard) {
        let done = self.begin(true).and_then(|()| match discard {
            Discard::Punch(file, range) => self.drive.punch(file, range),
            // The pool counts the file's room as free. So the drive fails as it would for a
            // write, and the file is deleted when the drive is taken back.
            Discard::Remove(file) => (self.drive.remove(file))
                .inspect(|()| self.reserve.note_length(file, 0))
                .inspect_err(|error| self.note_write_error(file, error)),
        });
        // Only space is at stake, and the sweep after a crash or a return finds it again.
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
}
