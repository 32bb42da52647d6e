//! Keeping a bulk writer's queue short while others are syncing.
//!
//! An `fsync` commits everything before it, so it waits for all that any writer has queued. Once an
//! `fsync` has had to wait for other files, heavy writers may add only a little per commit.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use crate::ids::Ino;

/// How long heavy writers are held back after an `fsync` that had to wait for them.
const PACE_FOR: Duration = Duration::from_secs(1);
/// A file counts as a heavy writer once this much has been written to it since the last cut.
const HEAVY_BYTES: u64 = 512 << 10;
/// An `fsync` waits for others if they have written this many times what its own file has.
const OTHERS_TIMES: u64 = 8;

#[derive(Default)]
pub struct Pacer {
    /// The bytes written to each file since the last cut.
    written: BTreeMap<Ino, u64>,
    total_bytes: u64,
    /// The heavy writers of the last commit. An `fsync` of theirs starts no pacing, since that
    /// commit may just have taken their data and made them look light.
    were_heavy: Vec<Ino>,
    until: Duration,
}

impl Pacer {
    fn bytes_of(&self, ino: Ino) -> u64 {
        self.written.get(&ino).copied().unwrap_or(0)
    }

    pub fn note_write(&mut self, ino: Ino, len_bytes: usize) {
        *self.written.entry(ino).or_default() += len_bytes as u64;
        self.total_bytes += len_bytes as u64;
    }

    pub fn note_cut(&mut self) {
        let written = std::mem::take(&mut self.written).into_iter();
        let heavy = written.filter(|(_, bytes)| *bytes >= HEAVY_BYTES);
        self.were_heavy = heavy.map(|(ino, _)| ino).collect();
        self.total_bytes = 0;
    }

    pub fn note_fsync(&mut self, ino: Ino, now: Duration) {
        let own_bytes = self.bytes_of(ino);
        let waits_for_others =
            self.total_bytes - own_bytes >= HEAVY_BYTES.max(own_bytes * OTHERS_TIMES);
        if waits_for_others && !self.were_heavy.contains(&ino) {
            self.until = now + PACE_FOR;
        }
    }

    /// Whether a write to a file should wait for the next commit.
    pub fn holds_back(&self, ino: Ino, now: Duration, limit_bytes: impl FnOnce() -> u64) -> bool {
        now < self.until && self.bytes_of(ino) >= HEAVY_BYTES && self.total_bytes >= limit_bytes()
    }
}

/// Whether it is the drives that limit the writers.
#[derive(Default)]
pub struct Bottleneck {
    /// The time that the latest blocks have spent in the compression, and at the drives.
    packing: Duration,
    writing: Duration,
    /// When the drives last finished a block, and how many they have written without a pause.
    last_end: Duration,
    unbroken_blocks: usize,
}

impl Bottleneck {
    /// More than a burst that fits in memory.
    const MANY_BLOCKS: usize = 24;

    pub fn note_block(&mut self, packing: Duration, at_drives: Range<Duration>) {
        let writing = at_drives.end - at_drives.start;
        self.packing = self.packing * 7 / 8 + packing;
        self.writing = self.writing * 7 / 8 + writing;
        let had_pause = at_drives.start >= self.last_end + writing / 8;
        self.unbroken_blocks = if had_pause {
            1
        } else {
            self.unbroken_blocks + 1
        };
        self.last_end = self.last_end.max(at_drives.end);
    }

    /// A writer that waits for the compression would gain nothing from a denser mode.
    pub fn is_at_drives(&self) -> bool {
        self.writing > self.packing
    }

    /// Whether the drives can take no more, even if no writer has had to wait for them. That is so
    /// where writing to them takes the writer's own processor or network.
    pub fn are_drives_saturated(&self) -> bool {
        self.is_at_drives() && self.unbroken_blocks >= Self::MANY_BLOCKS
    }
}

/// Makes those who change many rows help with a checkpoint that upkeep is behind with. Otherwise
/// they could run the log to its limit, where every `fsync` waits until all rows have been copied.
#[derive(Default)]
pub struct CheckpointDebt {
    /// The bytes of changed rows since the last cut for which a piece of the checkpoint has been
    /// written. `None` if the checkpoint isn't behind.
    paid_bytes: Option<usize>,
}

impl CheckpointDebt {
    /// A writer owes one piece of the checkpoint for this many bytes of changed rows. A piece is
    /// eight times as long, which gets the checkpoint done before the log reaches its limit.
    const BYTES_PER_PIECE: usize = 64 << 10;

    pub fn reset(&mut self, is_behind: bool) {
        self.paid_bytes = is_behind.then_some(0);
    }

    /// Whether the caller owes a piece of the checkpoint, given the bytes of rows that await a
    /// commit. If so, the piece counts as written.
    pub fn take_piece(&mut self, changed_bytes: usize) -> bool {
        let after_piece = self.paid_bytes.map(|paid| paid + Self::BYTES_PER_PIECE);
        let is_owed = after_piece.is_some_and(|paid| paid <= changed_bytes);
        if is_owed {
            self.paid_bytes = after_piece;
        }
        is_owed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BULK: Ino = Ino(2);
    const SMALL: Ino = Ino(3);

    fn after_an_fsync_of(ino: Ino) -> Pacer {
        let mut pacer = Pacer::default();
        pacer.note_write(BULK, 20 << 20);
        pacer.note_write(SMALL, 4096);
        pacer.note_fsync(ino, Duration::ZERO);
        pacer
    }

    fn is_held(pacer: &Pacer, ino: Ino, now: Duration) -> bool {
        pacer.holds_back(ino, now, || 8 << 20)
    }

    #[test]
    fn only_the_heavy_writer_waits_and_only_until_the_next_commit() {
        let mut pacer = after_an_fsync_of(SMALL);
        assert!(is_held(&pacer, BULK, Duration::ZERO));
        assert!(!is_held(&pacer, SMALL, Duration::ZERO));
        assert!(!is_held(&pacer, BULK, PACE_FOR));
        pacer.note_cut();
        assert!(!is_held(&pacer, BULK, Duration::ZERO));
    }

    #[test]
    fn drives_are_saturated_only_by_a_long_run_of_blocks_that_are_quick_to_pack() {
        let is_saturated = |blocks: u32, every_ms: u64, packing_ms: u64| {
            let (mut bottleneck, ms) = (Bottleneck::default(), Duration::from_millis);
            for start in (0..blocks).map(|block| ms(every_ms) * block) {
                bottleneck.note_block(ms(packing_ms), start..start + ms(20));
            }
            bottleneck.are_drives_saturated()
        };
        assert!(is_saturated(30, 20, 1));
        assert!(!is_saturated(16, 20, 1), "a burst");
        assert!(!is_saturated(30, 25, 1), "a slower source");
        assert!(!is_saturated(30, 20, 60), "a slow compression");
    }

    #[test]
    fn writer_that_syncs_its_own_file_is_not_held_back() {
        assert!(!is_held(&after_an_fsync_of(BULK), BULK, Duration::ZERO));
    }
}
