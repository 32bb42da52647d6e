//! Reading and changing the files of a drive in use.
//!
//! Writes, syncs and punches share one queue and run in order, so a range is always punched
//! before it is written again. A failed sync is never made good by a second one, which could
//! succeed without the bytes being there.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::{Condition, DriveHandle, Request, WriteMark, is_disk_error};
use crate::drive::discard::{self, Discard};
use crate::drive::queue::Lane;
use crate::drive::{Cause, DriveFile, Held, Hold, HostSpace, Stage};
use crate::error::shown;

/// How long writes go around a drive whose host was full, or that met an obstacle.
const AVOID_FOR: Duration = Duration::from_secs(5);
/// How soon a file that the host refused to delete is tried again.
const REMOVE_AGAIN_AFTER: Duration = Duration::from_secs(10);
const MAX_DEFERRED: usize = 1 << 16;
/// Deleting a log that is longer may take seconds.
const LONG_LOG_BYTES: u64 = 256 << 20;

fn total_bytes(parts: &[&[u8]]) -> u64 {
    parts.iter().map(|part| part.len() as u64).sum()
}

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
                self.track
                    .lock()
                    .life
                    .note_read_error(self.now(), file, offset);
            }
        })?;
        self.count_read(buffer.len());
        Ok(())
    }

    pub fn len_bytes(&self, file: DriveFile) -> io::Result<u64> {
        self.check_not_gone()?;
        self.queues.note_answer();
        self.drive
            .len_bytes(file)
            .inspect_err(|error| _ = self.note_obstacle(Some(file), error))
    }

    /// The host's free space, and the room that this drive holds there besides.
    pub fn space(&self) -> io::Result<(HostSpace, Held)> {
        let held = || {
            let [dirty, log] = [Hold::Dirty, Hold::Log].map(|hold| self.reserve.held_bytes(hold));
            [dirty, log, self.reserve.in_logs_bytes()]
        };
        let (before, mut host, after) = (held(), self.drive.space()?, held());
        self.reserve.note_available(host.available_bytes);
        if self.reserve.has_run_out() {
            host.available_bytes = 0;
        }
        // Room that changed hands meanwhile may be in the host's figure.
        let held = Held {
            dirty_bytes: before[0].min(after[0]),
            log_bytes: before[1].min(after[1]),
            in_logs_bytes: before[2].min(after[2]),
        };
        Ok((host, held))
    }

    /// Unless `spares_drive`, an error of the drive's own takes it out of use.
    fn note_write_error(&self, file: DriveFile, error: &io::Error, spares_drive: bool) {
        let until = self.now() + AVOID_FOR;
        if Cause::of(error) == Cause::NoRoom {
            log::warn!("drive {} is full: {error}", shown(self.path()));
            self.track.lock().full_until = until;
        } else if self.note_obstacle(Some(file), error) {
            self.obstacle()
                .iter()
                .for_each(|obstacle| log::warn!("can't write to {obstacle}"));
            self.track.lock().obstructed_until = until;
        } else {
            if spares_drive {
                log::warn!(
                    "drive {} can't write part of {file}: {error}",
                    shown(self.path())
                );
                self.track.lock().counters.write_errors += 1;
            } else {
                self.fail(error);
            }
            self.probe();
        }
    }

    /// Whether a write to a column failed only because of a bad sector. A host whose blocks are
    /// larger than a page must read the rest of the first and the last that it writes to.
    fn touches_bad_sector(&self, file: DriveFile, range: Range<u64>) -> bool {
        let end = range.end.min(self.drive.len_bytes(file).unwrap_or(0));
        let is_unreadable = |offset: u64| {
            let read = self.read(file, offset, &mut [0]);
            read.is_err_and(|error| is_disk_error(&error))
        };
        matches!(file, DriveFile::Column(_))
            && [range.start, end.saturating_sub(1)]
                .into_iter()
                .any(is_unreadable)
            && !self.reads_keep_failing()
    }

    /// Whether the last write at this place failed because of a bad sector.
    pub fn has_bad_sector_at(&self, file: DriveFile, offset: u64) -> bool {
        self.track.lock().last_bad_sectors.contains(&(file, offset))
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
        self.track.lock().last_bad_sectors.remove(&(file, offset));
        self.try_to_write(file, offset, parts).inspect_err(|error| {
            let range = offset..offset + total_bytes(parts);
            let is_bad_sector = is_disk_error(error) && self.touches_bad_sector(file, range);
            self.note_write_error(file, error, is_bad_sector);
            if is_bad_sector && !self.stage().is_gone() {
                self.track.lock().last_bad_sectors.insert((file, offset));
            }
        })
    }

    /// Writes good bytes over damaged ones, each at its offset, and makes them durable. That
    /// place is known to be bad, so a failure there says nothing about the rest of the drive.
    pub fn mend(&self, file: DriveFile, writes: &[(u64, Vec<u8>)]) -> io::Result<()> {
        for (offset, bytes) in writes {
            self.begin(true)?;
            let written = self.try_to_write(file, *offset, &[bytes]);
            written.inspect_err(|error| self.note_write_error(file, error, true))?;
        }
        self.sync_sparing(file, true)
    }

    fn try_to_write(&self, file: DriveFile, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        // The file is in use again, and must not be deleted after all.
        self.track.lock().undeleted.remove(&file);
        let len_bytes = total_bytes(parts);
        let write = || {
            self.reserve.make_way(&*self.drive)?;
            if file.holds_data() {
                self.reserve
                    .spare_roots_blocks(&*self.drive, file, len_bytes);
            }
            loop {
                match self.drive.write(file, offset, parts) {
                    Err(error)
                        if Cause::of(&error) == Cause::NoRoom
                            && self.reserve.release_for(&*self.drive, file, len_bytes) => {}
                    written => return written,
                }
            }
        };
        write()?;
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
        self.sync_sparing(file, false)
    }

    fn sync_sparing(&self, file: DriveFile, spares_drive: bool) -> io::Result<()> {
        self.begin(true)?;
        self.drive.sync(file).inspect_err(|error| {
            self.track.lock().last_failed_sync = WriteMark::now();
            self.note_write_error(file, error, spares_drive);
            if Cause::of(error) == Cause::NoRoom {
                self.reserve.release_for(&*self.drive, file, u64::MAX);
            }
        })
    }

    /// Makes durable what was written after `mark`, by any job.
    pub fn sync_since(&self, file: DriveFile, mark: WriteMark) -> io::Result<()> {
        let check = || {
            if self.track.lock().last_failed_sync > mark {
                Err(io::Error::other("an earlier sync failed"))
            } else {
                Ok(())
            }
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
            if matches!(
                file,
                DriveFile::Log(_) | DriveFile::Mirror(_) | DriveFile::Reserve
            ) {
                self.reserve
                    .note_length(*file, self.drive.len_bytes(*file).unwrap_or(0));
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
        if self.reserve.log_bytes(file) > LONG_LOG_BYTES && !self.is_asleep() {
            drop(self.queue(Lane::Remove, move |drive| {
                drive.discard(Discard::Remove(file));
                Ok(())
            }))
        } else {
            self.defer(Discard::Remove(file))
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
        discard::merge(deferred)
            .into_iter()
            .for_each(|discard| self.discard(discard));
    }

    fn discard(&self, discard: Discard) {
        let done = self.begin(true).and_then(|()| match discard {
            Discard::Punch(file, range) => self.drive.punch(file, range),
            // The pool counts the file's room as free. So an error of the drive's own fails it
            // as it would for a write, and the file is deleted when the drive is taken back.
            Discard::Remove(file) => {
                let removed = self.try_to_remove(file);
                removed.inspect_err(|error| self.note_write_error(file, error, false))
            }
        });
        // Only space is at stake, and the sweep after a crash or a return finds it again.
        if let Err(error) = done {
            log::debug!("{}: can't give space back: {error}", shown(self.path()));
        }
    }

    /// Deletes a file now. If the host refuses, [`DriveHandle::retry_removals`] comes back to it.
    pub fn try_to_remove(&self, file: DriveFile) -> io::Result<()> {
        if let Err(error) = self.drive.remove(file) {
            let again_at = self.now() + REMOVE_AGAIN_AFTER;
            self.track.lock().undeleted.insert(file, again_at);
            return Err(error);
        }
        self.track.lock().undeleted.remove(&file);
        self.reserve.note_length(file, 0);
        Ok(())
    }

    /// Tries again to delete the files that are due for it. It waits for nothing, and doesn't
    /// count as use, or a file that can never be deleted would keep its disk turning.
    pub fn retry_removals(self: &Arc<Self>) {
        let due = |drive: &DriveHandle| -> Vec<DriveFile> {
            let (now, track) = (drive.now(), drive.track.lock());
            let is_ready = track.life.stage() == Stage::Online && !track.spin.is_asleep();
            let due = track
                .undeleted
                .iter()
                .filter(|(_, at)| is_ready && now >= **at);
            due.map(|(file, _)| *file).collect()
        };
        if !due(self).is_empty() {
            // They are listed anew in the write queue, after any write that uses one again.
            self.queue_write(move |drive| {
                for file in due(drive) {
                    let _ = drive.try_to_remove(file);
                }
                Ok(())
            });
        }
    }

    /// The files of a pool on this drive, in order.
    pub fn files(&self) -> io::Result<Vec<DriveFile>> {
        let names = self
            .drive
            .list()
            .inspect_err(|error| _ = self.note_obstacle(None, error))?;
        let mut files: Vec<DriveFile> = names
            .iter()
            .filter_map(|name| DriveFile::parse(name))
            .collect();
        files.sort();
        Ok(files)
    }
}
