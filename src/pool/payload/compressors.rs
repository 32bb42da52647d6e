//! Keeping a slow compression from delaying a commit.
//!
//! A commit waits until all dirty data is in blocks, and zstd's highest levels pack only a few
//! megabytes a second. So writers are slowed to the pace of the compression, which keeps the
//! queue short. If a commit has to wait too long all the same, what is left gets a fast level.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::coding::Compression;
use crate::host::about_to_wait;

/// How long a commit waits for the chosen level before it has the rest packed at a fast one.
pub const HURRY_AFTER: Duration = Duration::from_millis(750);
/// The longest wait for each byte of a write. A small write never waits long behind large ones,
/// and the largest waits for less than a second.
const MAX_WAIT_PER_BYTE: Duration = Duration::from_nanos(900);
/// The pool's writer threads are sized for at most this many cores.
const MAX_CORES: usize = 8;
const FAST_ZSTD: Compression = Compression::Zstd { level: 1 };

pub struct Compressors {
    cores: usize,
    /// The batches of dirty data that wait for zstd, or are going through it.
    batches: Mutex<usize>,
    batch_packed: Condvar,
    is_hurried: AtomicBool,
}

fn is_slow(compression: Compression) -> bool {
    matches!(compression, Compression::Zstd { .. })
}

impl Default for Compressors {
    fn default() -> Compressors {
        let cores = std::thread::available_parallelism().map_or(2, usize::from);
        Compressors {
            cores: cores.min(MAX_CORES),
            batches: Mutex::new(0),
            batch_packed: Condvar::new(),
            is_hurried: AtomicBool::new(false),
        }
    }
}

impl Compressors {
    /// Whether every core has a batch to pack.
    pub fn are_busy(&self) -> bool {
        *self.batches.lock() >= self.cores
    }

    /// Holds a write back while every core has a batch to pack, for a time limited by its length.
    pub fn pace(&self, len_bytes: usize) {
        about_to_wait();
        let limit = MAX_WAIT_PER_BYTE * len_bytes as u32;
        let are_busy = |batches: &mut usize| *batches >= self.cores;
        self.batch_packed
            .wait_while_for(&mut self.batches.lock(), are_busy, limit);
    }

    pub fn note_queued(&self, compression: Compression) {
        if is_slow(compression) {
            *self.batches.lock() += 1;
        }
    }

    pub fn note_packed(&self, compression: Compression) {
        if is_slow(compression) {
            *self.batches.lock() -= 1;
            self.batch_packed.notify_all();
        }
    }

    pub fn set_hurried(&self, is_hurried: bool) {
        self.is_hurried.store(is_hurried, Ordering::Relaxed);
    }

    /// The compression for the next frame of dirty data: `chosen`, or a fast level of the same
    /// codec while a commit is overdue.
    pub fn for_frame(&self, chosen: Compression) -> Compression {
        if is_slow(chosen) && self.is_hurried.load(Ordering::Relaxed) {
            FAST_ZSTD
        } else {
            chosen
        }
    }
}
