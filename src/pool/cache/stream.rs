//! A reader that is going through a file, or through files in the order in which they were made.
//! How it has read so far decides how far ahead of it the pool reads.

use std::ops::Range;
use std::time::Duration;

use super::window::{Place, Window};
use crate::coding::frame::MAX_FRAME_BYTES;
use crate::error::Result;
use crate::ids::Ino;
use crate::meta::{Extent, Limit, TreeRows};
use crate::pool::stripe::Spread;

/// Reading ahead starts once this much has been read in sequence.
const MIN_RUN_BYTES: u64 = 192 << 10;
/// A file up to this size is fetched whole as soon as reading ahead starts in it.
const SMALL_FILE_BYTES: u64 = 8 << 20;
/// A reader that starts inside a file may want just one piece of it, as a torrent's seeder does. So
/// its first this many bytes are left to the kernel's own read-ahead.
const PIECE_BYTES: u64 = 4 << 20;
/// The kernel sends a stream's large reads in parallel, so slightly out of order.
const REORDER_BYTES: u64 = 4 << 20;
/// A stream's speed is measured over this much. One that is already fast gets its bytes in bursts,
/// so it is measured over more.
const SAMPLE_BYTES: u64 = 16 << 20;
const FAST_SAMPLE_BYTES: u64 = 96 << 20;
/// A slower stream is served well by the fewest drives, which lets the others sleep.
const FAST_BYTES_PER_SECOND: f64 = 24e6;
/// Loading goes in batches, so that each stream has the heads for a good while at a time.
const BATCH_BYTES: u64 = 48 << 20;
const MAX_BATCH_EXTENTS: usize = 2048;
const MAX_AHEAD_EXTENTS: usize = 4096;
const PAGE_EXTENTS: Limit = Limit::new(64);

/// One read, and the size of its file.
#[derive(Clone)]
pub struct Read {
    pub ino: Ino,
    pub range: Range<u64>,
    pub size_bytes: u64,
    pub now: Duration,
}

pub struct Stream {
    /// Its latest read, but for the range: that reaches from its first read in the file to where
    /// its next is expected.
    pub last: Read,
    /// How much it has read in all, and how much of that in earlier files.
    run_bytes: u64,
    earlier_bytes: u64,
    /// How many files it has finished, and about how much it has passed over between them.
    files: u64,
    skipped_bytes: u64,
    is_fast: bool,
    /// When the present sample of its speed began, and how much has been read since.
    sample: (Duration, u64),
    /// The extents before this place have been looked up.
    looked_to: Place,
    pub window: Window,
    /// Which set of drives serves its next loads.
    turn: Spread,
}

impl Stream {
    pub fn new(read: &Read, is_fast: bool) -> Stream {
        Stream {
            last: read.clone(),
            run_bytes: 0,
            earlier_bytes: 0,
            files: 0,
            skipped_bytes: 0,
            is_fast,
            sample: (read.now, 0),
            looked_to: Place::default(),
            window: Window::default(),
            turn: Spread::Turn(0),
        }
    }

    pub fn is_fast(&self) -> bool {
        self.is_fast
    }

    /// Calls `load` with the way in which its next loads should be spread over the drives.
    pub fn with_spread<T>(&mut self, load: impl FnOnce(&mut Spread) -> T) -> T {
        if !self.is_fast {
            load(&mut Spread::None)
        } else if self.files == 0 && self.is_in_small_file() {
            load(&mut Spread::All)
        } else {
            load(&mut self.turn)
        }
    }

    pub fn is_under_way(&self) -> bool {
        self.run_bytes > REORDER_BYTES
    }

    pub fn is_at_end(&self) -> bool {
        self.last.range.end >= self.last.size_bytes
    }

    pub fn is_in_small_file(&self) -> bool {
        self.last.range.start == 0 && self.last.size_bytes <= SMALL_FILE_BYTES
    }

    /// Whether this read, its latest, is the first that shows that it wants more than a file's tags.
    pub fn begins_small_file(&self, read: &Read) -> bool {
        let in_file_bytes = self.run_bytes - self.earlier_bytes;
        let before_bytes = in_file_bytes - (read.range.end - read.range.start);
        self.is_in_small_file() && before_bytes < MIN_RUN_BYTES && MIN_RUN_BYTES <= in_file_bytes
    }

    /// Whether it has read just the start of a small file, as a program that looks for tags does.
    pub fn has_only_peeked(&self) -> bool {
        self.is_in_small_file() && self.run_bytes - self.earlier_bytes < self.last.size_bytes / 2
    }

    pub fn goes_on_in_file(&self, read: &Read) -> bool {
        // Once a stream is under way, even small reads may be out of order: with many requests
        // outstanding, the kernel asks for some of it page by page.
        let len_bytes = read.range.end - read.range.start;
        let is_large = len_bytes >= MAX_FRAME_BYTES as u64 || self.run_bytes >= MIN_RUN_BYTES;
        self.last.ino == read.ino
            && self.last.range.end.abs_diff(read.range.start) <= REORDER_BYTES * u64::from(is_large)
    }

    /// About how much it would have passed over in all, if a read were its start of a later file.
    fn skipped_bytes_at(&self, read: &Read) -> Option<u64> {
        let between = read.ino.0.checked_sub(self.last.ino.0 + 1)?;
        let skipped_bytes = if self.looked_to >= (read.ino, 0) {
            self.window
                .bytes_between((self.last.ino, u64::MAX), (read.ino, 0))
        } else {
            between.saturating_mul(self.run_bytes / (self.files + 1))
        };
        Some(self.skipped_bytes.saturating_add(skipped_bytes))
    }

    /// A reader that passes over more than half as much as it reads would gain nothing from
    /// loading all the files.
    pub fn goes_on_in_later_file(&self, read: &Read) -> bool {
        let is_dense = |skipped_bytes: u64| skipped_bytes <= self.run_bytes / 2;
        read.range.start == 0
            && self.is_at_end()
            && self.skipped_bytes_at(read).is_some_and(is_dense)
    }

    /// Returns true if the read ends a sample in which the stream was fast. `streams` is how many
    /// share the drives, this one included.
    pub fn note_read(&mut self, read: &Read, streams: u64) -> bool {
        let mut range = read.range.clone();
        if let Some(skipped_bytes) = self.skipped_bytes_at(read) {
            (self.skipped_bytes, self.earlier_bytes) = (skipped_bytes, self.run_bytes);
            self.files += 1;
        } else {
            range = range.start.min(self.last.range.start)..range.end.max(self.last.range.end);
        }
        self.last = Read { range, ..*read };
        self.looked_to = self.looked_to.max((read.ino, read.range.start));
        self.window.advance_to((read.ino, read.range.start));

        let (len_bytes, (since, bytes)) = (read.range.end - read.range.start, &mut self.sample);
        self.run_bytes += len_bytes;
        *bytes += len_bytes;
        if *bytes < [SAMPLE_BYTES, FAST_SAMPLE_BYTES][usize::from(self.is_fast)] {
            return false;
        }
        let seconds = read.now.saturating_sub(*since).as_secs_f64();
        self.is_fast = (*bytes * streams) as f64 >= FAST_BYTES_PER_SECOND * seconds;
        self.sample = (read.now, 0);
        self.is_fast
    }

    /// How far ahead it is worth reading, if that may be `growth` times what it has read.
    pub fn worth_bytes(&self, growth: u64) -> u64 {
        // Scattered reads that happen to be near each other are no stream: they skip most bytes.
        let covered = &self.last.range;
        let is_dense = (self.run_bytes - self.earlier_bytes) * 2 >= covered.end - covered.start;
        match covered.start {
            _ if self.run_bytes < MIN_RUN_BYTES || !is_dense => 0,
            0 => self.run_bytes * growth,
            // A reader that began inside its file may stop soon.
            _ => self.run_bytes.saturating_sub(PIECE_BYTES),
        }
    }

    /// The next batch of extents to load, if the window has run low on `ahead_bytes`. It goes
    /// beyond the present file only for a reader that has done so before.
    pub fn look_ahead(
        &mut self,
        rows: TreeRows<'_>,
        ahead_bytes: u64,
        is_wanted: impl Fn(&Extent) -> bool,
    ) -> Result<Vec<Extent>> {
        let mut lacking_bytes = ahead_bytes.saturating_sub(self.window.ahead_bytes());
        let mut batch: Vec<Extent> = Vec::new();
        if lacking_bytes <= BATCH_BYTES.min(ahead_bytes / 4)
            || self.window.ahead_extents() + MAX_BATCH_EXTENTS > MAX_AHEAD_EXTENTS
        {
            return Ok(batch);
        }
        let Read {
            ino, size_bytes, ..
        } = self.last;
        if self.looked_to < (ino, size_bytes) {
            let start = self.looked_to.1;
            let range = start..size_bytes.min(start.saturating_add(lacking_bytes));
            let page = rows.extents(ino, range, Limit::new(MAX_BATCH_EXTENTS))?;
            self.looked_to.1 = page.extents.last().map_or(0, Extent::end).max(page.end);
            lacking_bytes = lacking_bytes.saturating_sub(self.looked_to.1 - start);
            batch = page.extents;
        }
        let mut may_have_more = self.files > 0 && self.looked_to >= (ino, size_bytes);
        while may_have_more && lacking_bytes > 0 && batch.len() < MAX_BATCH_EXTENTS {
            let page = rows.live_extents_from(self.looked_to, PAGE_EXTENTS)?;
            may_have_more = page.len() == PAGE_EXTENTS.rows();
            for extent in page {
                if lacking_bytes > 0 {
                    lacking_bytes = lacking_bytes.saturating_sub(extent.len_bytes as u64);
                    self.looked_to = (extent.ino, extent.end());
                    batch.push(extent);
                }
            }
        }
        batch.retain(|extent| extent.block() != Extent::INLINE && is_wanted(extent));
        Ok(batch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_fast_after_reading_at(bytes_per_second: f64, began_fast: bool) -> bool {
        let mut read = Read {
            ino: Ino::ROOT,
            range: 0..FAST_SAMPLE_BYTES,
            size_bytes: u64::MAX,
            now: Duration::ZERO,
        };
        let mut stream = Stream::new(&read, began_fast);
        read.now = Duration::from_secs_f64(FAST_SAMPLE_BYTES as f64 / bytes_per_second);
        stream.note_read(&read, 1)
    }

    #[test]
    fn copy_is_spread_over_the_drives_and_film_is_not() {
        assert!(is_fast_after_reading_at(100e6, false));
        assert!(!is_fast_after_reading_at(10e6, true));
    }
}
