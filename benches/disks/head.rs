//! When a hard disk would answer each request. It moves no bytes.
//!
//! The head serves the nearest request, unless a read has waited too long. Writes are answered
//! from a cache, and a flush waits for those before it. An idle head goes on reading.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

const WRITE_CACHE_BYTES: u64 = 32 << 20;
const READ_AHEAD_BYTES: u64 = 2 << 20;
const LONGEST_WAIT: Duration = Duration::from_millis(500);

pub type Answer = Box<dyn FnOnce() + Send>;

#[derive(Clone, Copy)]
pub struct Speed {
    pub bytes_per_second: f64,
    pub seek: Duration,
}

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub bytes_read: u64,
    pub bytes_written: u64,
}

pub struct Transfer {
    range: Range<u64>,
    arrived: Instant,
    /// For a write, how many flushes came before it.
    batch: Option<u64>,
    /// `None` once a write is in the cache.
    answer: Option<Answer>,
}

impl Transfer {
    fn len_bytes(&self) -> u64 {
        self.range.end - self.range.start
    }
}

pub struct Head {
    speed: Speed,
    position: u64,
    free_at: Instant,
    is_reading: bool,
    /// In order of arrival.
    waiting: Vec<Transfer>,
    /// The batch of the write that is under way, if one is.
    writing: Option<u64>,
    /// Each with the batch that it ends.
    flushes: VecDeque<(u64, Answer)>,
    batch: u64,
    cached_bytes: u64,
    counts: Counts,
}

impl Head {
    pub fn new(speed: Speed) -> Head {
        Head {
            speed,
            position: 0,
            free_at: Instant::now(),
            is_reading: false,
            waiting: Vec::new(),
            writing: None,
            flushes: VecDeque::new(),
            batch: 0,
            cached_bytes: 0,
            counts: Counts::default(),
        }
    }

    pub fn counts(&self) -> Counts {
        self.counts
    }

    pub fn add(&mut self, range: Range<u64>, is_write: bool, answer: Answer) {
        self.waiting.push(Transfer {
            range,
            arrived: Instant::now(),
            batch: is_write.then_some(self.batch),
            answer: Some(answer),
        });
        self.answer_early();
    }

    pub fn flush(&mut self, answer: Answer) {
        self.flushes.push_back((self.batch, answer));
        self.batch += 1;
        self.answer_early();
    }

    fn oldest_batch(&self) -> Option<u64> {
        self.writing
            .or_else(|| self.waiting.iter().find_map(|transfer| transfer.batch))
    }

    /// Answers the writes that fit the cache, and the flushes that have no write left.
    fn answer_early(&mut self) {
        for write in self.waiting.iter_mut().filter(|it| it.batch.is_some()) {
            if let Some(answer) = write
                .answer
                .take_if(|_| self.cached_bytes < WRITE_CACHE_BYTES)
            {
                self.cached_bytes += write.len_bytes();
                answer();
            }
        }
        let oldest = self.oldest_batch().unwrap_or(u64::MAX);
        while let Some((_, answer)) = self.flushes.pop_front_if(|(batch, _)| *batch < oldest) {
            answer();
        }
    }

    fn passing(&self, len_bytes: u64) -> Duration {
        Duration::from_secs_f64(len_bytes as f64 / self.speed.bytes_per_second)
    }

    fn travel_to(&self, transfer: &Transfer) -> Duration {
        let ahead_bytes = transfer.range.start.checked_sub(self.position);
        ahead_bytes.map_or(self.speed.seek, |bytes| {
            self.passing(bytes).min(self.speed.seek)
        })
    }

    /// Takes the next transfer, and says when it will end.
    pub fn begin(&mut self) -> Option<(Transfer, Instant)> {
        let (oldest, now) = (self.oldest_batch(), Instant::now());
        let rank = |(_, it): &(usize, &Transfer)| match it.batch {
            None if now - it.arrived > LONGEST_WAIT => None,
            batch => Some((self.travel_to(it), batch.is_some())),
        };
        let may_go = |(_, it): &(usize, &Transfer)| it.batch.is_none() || it.batch == oldest;
        let (index, _) = self
            .waiting
            .iter()
            .enumerate()
            .filter(may_go)
            .min_by_key(rank)?;
        let transfer = self.waiting.remove(index);
        let (mut travel, mut earliest) = (self.travel_to(&transfer), transfer.arrived);
        match transfer.batch {
            None if self.is_reading && travel < self.speed.seek => {
                earliest -= self.passing(READ_AHEAD_BYTES)
            }
            // The platter has turned on since the last write.
            Some(_) if earliest > self.free_at => travel = travel.max(self.speed.seek / 2),
            _ => {}
        }
        self.free_at = self.free_at.max(earliest) + travel + self.passing(transfer.len_bytes());
        (self.position, self.writing) = (transfer.range.end, transfer.batch);
        self.is_reading = transfer.batch.is_none();
        Some((transfer, self.free_at))
    }

    pub fn end(&mut self, transfer: Transfer) {
        let len_bytes = transfer.len_bytes();
        match self.writing.take() {
            Some(_) => self.counts.bytes_written += len_bytes,
            None => self.counts.bytes_read += len_bytes,
        }
        match transfer.answer {
            Some(answer) => answer(),
            None => self.cached_bytes -= len_bytes,
        }
        self.answer_early();
    }
}
