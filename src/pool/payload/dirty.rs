//! File data that has been written to the pool but is in no block yet.
//!
//! A byte of a file is in one place at most: waiting here, in a batch that is on
//! its way to the drives, or in an extent. A later write takes its range from
//! all three, so batches may finish in any order.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::compressors::Compressors;
use crate::ids::Ino;
use crate::meta::Style;

/// Writers wait while this many blocks' worth of data is yet to reach the drives.
pub const MAX_DIRTY_BLOCKS: usize = 16;
/// Small files are packed together once this many blocks' worth is waiting.
/// Until then, each of a few large files can fill blocks of its own.
const MAX_WAITING_BLOCKS: usize = 3;
/// Files that are written by turns wait until each fills a block of its own. There may be so many, and
/// one stops counting once so many blocks' worth has been written since its last turn.
const MAX_STREAMS: usize = 12;
const STREAM_ENDS_AFTER_BLOCKS: u64 = 8;
/// Roughly what keeping a piece costs besides its bytes.
const PIECE_OVERHEAD_BYTES: usize = 128;

/// Some consecutive bytes of one file.
#[derive(Clone)]
pub struct Piece {
    pub ino: Ino,
    pub start: u64,
    pub data: Bytes,
    /// The size of the buffer that `data` keeps alive.
    buffer_bytes: usize,
    /// The id of the batch that is writing it, while it is in flight.
    batch: u64,
}

impl Piece {
    pub fn new(ino: Ino, start: u64, data: Bytes) -> Piece {
        Piece {
            ino,
            start,
            buffer_bytes: data.len(),
            data,
            batch: 0,
        }
    }

    pub fn end(&self) -> u64 {
        self.start + self.data.len() as u64
    }

    pub fn within(&self, range: Range<u64>) -> Option<Piece> {
        let (start, end) = (range.start.max(self.start), range.end.min(self.end()));
        let place = |offset: u64| (offset - self.start) as usize;
        (start < end).then(|| Piece {
            start,
            data: self.data.slice(place(start)..place(end)),
            ..*self
        })
    }

    /// Copies a small remnant out of its buffer. Only the remnant counts towards the limit
    /// on dirty data, so it must not keep a large buffer alive.
    fn shrunk(mut self) -> Piece {
        if self.data.len() < self.buffer_bytes / 4 {
            (self.data, self.buffer_bytes) = (Bytes::copy_from_slice(&self.data), self.data.len());
        }
        self
    }

    pub fn adjoins(&self, next: &Piece) -> bool {
        self.ino == next.ino && self.end() == next.start
    }
}

/// Pieces that don't overlap.
#[derive(Default)]
struct Pieces {
    by_place: BTreeMap<(Ino, u64), Piece>,
    file_bytes: BTreeMap<Ino, usize>,
    bytes: usize,
}

impl Pieces {
    fn insert(&mut self, piece: Piece) {
        self.bytes += piece.data.len();
        *self.file_bytes.entry(piece.ino).or_default() += piece.data.len();
        self.by_place.insert((piece.ino, piece.start), piece);
    }

    fn remove(&mut self, ino: Ino, start: u64) -> Option<Piece> {
        let piece = self.by_place.remove(&(ino, start))?;
        self.bytes -= piece.data.len();
        let file_bytes = self.file_bytes.get_mut(&ino)?;
        *file_bytes -= piece.data.len();
        if *file_bytes == 0 {
            self.file_bytes.remove(&ino);
        }
        Some(piece)
    }

    fn overlapping(&self, ino: Ino, range: Range<u64>) -> impl Iterator<Item = &Piece> {
        let earlier = (ino, 0)..(ino, range.start);
        let before = self.by_place.range(earlier).next_back();
        let inside = self.by_place.range((ino, range.start)..(ino, range.end));
        let pieces = before.into_iter().chain(inside).map(|(_, piece)| piece);
        pieces.filter(move |piece| piece.end() > range.start)
    }

    /// Returns how many bytes it took out.
    fn cut(&mut self, ino: Ino, range: Range<u64>) -> usize {
        let bytes_before = self.bytes;
        let overlapping = self.overlapping(ino, range.clone());
        let starts: Vec<u64> = overlapping.map(|piece| piece.start).collect();
        for start in starts {
            let Some(piece) = self.remove(ino, start) else {
                continue;
            };
            let kept = [0..range.start, range.end..u64::MAX].map(|side| piece.within(side));
            for part in kept.into_iter().flatten() {
                self.insert(part.shrunk());
            }
        }
        bytes_before - self.bytes
    }
}

/// At most a block's worth of pieces, in file order. Their files have one style.
pub struct Batch {
    id: u64,
    pub style: Style,
    pub pieces: Vec<Piece>,
}

#[derive(Default)]
pub struct Dirty {
    waiting: Pieces,
    in_flight: Pieces,
    batches_in_flight: usize,
    last_batch: u64,
    last_written: Ino,
    written_bytes: u64,
    /// The files that are being written by turns, each with `written_bytes` at its last turn.
    streams: Vec<(Ino, u64)>,
    compressors: Arc<Compressors>,
}

impl Dirty {
    /// The compressors are in an `Arc` since the writer threads use them without the state lock.
    pub fn compressors(&self) -> &Arc<Compressors> {
        &self.compressors
    }

    pub fn bytes(&self) -> usize {
        self.waiting.bytes + self.in_flight.bytes
    }

    pub fn bytes_of(&self, ino: Ino) -> usize {
        let both = [&self.waiting, &self.in_flight].into_iter();
        both.filter_map(|pieces| pieces.file_bytes.get(&ino)).sum()
    }

    pub fn batches_in_flight(&self) -> usize {
        self.batches_in_flight
    }

    /// Adds data to a range that must hold none: the caller has cut out what was there.
    pub fn insert(&mut self, ino: Ino, start: u64, data: Bytes) {
        if std::mem::replace(&mut self.last_written, ino) != ino && start > 0 {
            self.streams.retain(|(other, _)| *other != ino);
            self.streams
                .drain(..self.streams.len().saturating_sub(MAX_STREAMS - 1));
            self.streams.push((ino, self.written_bytes));
        }
        self.written_bytes += data.len() as u64;
        self.waiting.insert(Piece::new(ino, start, data));
    }

    /// Drops the dirty data in a range, even if it is in flight. Returns how many bytes that was.
    pub fn cut(&mut self, ino: Ino, range: Range<u64>) -> usize {
        self.waiting.cut(ino, range.clone()) + self.in_flight.cut(ino, range)
    }

    /// The pieces that overlap a range, whole, in no order.
    pub fn overlapping(&self, ino: Ino, range: Range<u64>) -> impl Iterator<Item = &Piece> {
        let waiting = self.waiting.overlapping(ino, range.clone());
        waiting.chain(self.in_flight.overlapping(ino, range))
    }

    /// The ranges of the first `count` pieces that overlap a range, whole and in order.
    pub fn first_ranges(&self, ino: Ino, range: Range<u64>, count: usize) -> Vec<Range<u64>> {
        let first = [&self.waiting, &self.in_flight]
            .map(|pieces| pieces.overlapping(ino, range.clone()).take(count));
        let pieces = first.into_iter().flatten();
        let mut ranges: Vec<Range<u64>> = pieces.map(|it| it.start..it.end()).collect();
        ranges.sort_by_key(|range| range.start);
        ranges.truncate(count);
        ranges
    }

    /// The first offset from `offset` on that a piece holds.
    pub fn next_data(&self, ino: Ino, offset: u64) -> Option<u64> {
        let both = [&self.waiting, &self.in_flight].into_iter();
        let firsts = both.filter_map(|pieces| pieces.overlapping(ino, offset..u64::MAX).next());
        firsts.map(|piece| piece.start.max(offset)).min()
    }

    /// The next batch, if one is due. With `all`, any waiting data is due.
    pub fn take_batch(
        &mut self,
        block_bytes: usize,
        all: bool,
        style_of: impl Fn(Ino) -> Style,
    ) -> Option<Batch> {
        let overhead_bytes = self.waiting.by_place.len() * PIECE_OVERHEAD_BYTES;
        let since_bytes = self
            .written_bytes
            .saturating_sub(STREAM_ENDS_AFTER_BLOCKS * block_bytes as u64);
        let may_wait = !all && overhead_bytes < block_bytes;
        self.streams
            .retain(|(_, at_bytes)| may_wait && *at_bytes >= since_bytes);
        let bytes_of = |ino: Ino| self.waiting.file_bytes.get(&ino).copied().unwrap_or(0);
        let streams_bytes: usize = self.streams.iter().map(|(ino, _)| bytes_of(*ino)).sum();
        let weight_bytes = self.waiting.bytes - streams_bytes + overhead_bytes;
        let mut file = if bytes_of(self.last_written) >= block_bytes {
            self.last_written
        } else if all || weight_bytes >= MAX_WAITING_BLOCKS * block_bytes {
            self.next_to_pack(Ino(0), |_| true)?
        } else {
            return None;
        };
        self.last_batch += 1;
        self.batches_in_flight += 1;
        let mut batch = Batch {
            id: self.last_batch,
            style: style_of(file),
            pieces: Vec::new(),
        };
        let mut room_bytes = block_bytes as u64;
        while let Some((&(ino, start), piece)) = self.waiting.by_place.range((file, 0)..).next()
            && let Some(part) = piece.within(start..start + room_bytes)
        {
            let part = Piece {
                batch: batch.id,
                ..part
            };
            room_bytes -= self.waiting.cut(ino, start..part.end()) as u64;
            self.in_flight.insert(part.clone());
            batch.pieces.push(part);
            if !self.waiting.file_bytes.contains_key(&ino) {
                let suits = |next: Ino| style_of(next) == batch.style;
                file = self.next_to_pack(ino, suits).unwrap_or(Ino(u64::MAX));
            }
        }
        Some(batch)
    }

    /// The first file from `first` on that has waiting data, and isn't to fill a block of its own.
    fn next_to_pack(&self, first: Ino, suits: impl Fn(Ino) -> bool) -> Option<Ino> {
        let mut files = self.waiting.file_bytes.range(first..).map(|(ino, _)| *ino);
        files.find(|ino| self.streams.iter().all(|(stream, _)| stream != ino) && suits(*ino))
    }

    /// Takes out the parts of a batch, within a range, that nothing has overwritten since
    /// the batch began. The caller makes extents of them.
    pub fn take_written(&mut self, batch: &Batch, ino: Ino, range: Range<u64>) -> Vec<Piece> {
        let overlapping = self.in_flight.overlapping(ino, range.clone());
        let own = overlapping.filter(|piece| piece.batch == batch.id);
        let written: Vec<Piece> = own.filter_map(|it| it.within(range.clone())).collect();
        for piece in &written {
            self.in_flight.cut(ino, piece.start..piece.end());
        }
        written
    }

    /// Ends a batch. Any part of it that wasn't written goes back to waiting.
    pub fn finish(&mut self, batch: &Batch) {
        self.batches_in_flight -= 1;
        for piece in &batch.pieces {
            for left in self.take_written(batch, piece.ino, piece.start..piece.end()) {
                self.waiting.insert(left);
            }
        }
    }

    /// Takes out all that is waiting, in file order.
    pub fn take_waiting(&mut self) -> Vec<Piece> {
        let waiting = std::mem::take(&mut self.waiting);
        waiting.by_place.into_values().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_overwritten_while_their_batch_is_in_flight_are_not_part_of_it() {
        let mut dirty = Dirty::default();
        dirty.insert(Ino::ROOT, 0, "old old old".into());
        let batch = dirty.take_batch(100, true, |_| Style::default()).unwrap();
        dirty.cut(Ino::ROOT, 4..7);
        dirty.insert(Ino::ROOT, 4, "new".into());
        let written = dirty.take_written(&batch, Ino::ROOT, 0..11);
        let ranges: Vec<_> = written
            .iter()
            .map(|piece| piece.start..piece.end())
            .collect();
        assert_eq!(ranges, [0..4, 7..11]);
        dirty.finish(&batch);
        assert_eq!(dirty.take_waiting()[0].data, "new");
    }

    #[test]
    fn files_that_are_written_by_turns_each_fill_blocks_of_their_own() {
        let (mut dirty, mut batches) = (Dirty::default(), Vec::new());
        for turn in 0..8 * 32 {
            dirty.insert(Ino(2 + turn % 8), turn / 8 * 4096, vec![0; 4096].into());
            batches.extend(dirty.take_batch(64 << 10, false, |_| Style::default()));
        }
        assert_eq!(batches.len(), 16);
        assert!(
            batches
                .iter()
                .all(|it| it.pieces.chunk_by(Piece::adjoins).count() == 1)
        );
    }

    #[test]
    fn a_batch_that_was_not_written_waits_again() {
        let mut dirty = Dirty::default();
        dirty.insert(Ino::ROOT, 0, "data".into());
        let batch = dirty.take_batch(100, true, |_| Style::default()).unwrap();
        dirty.finish(&batch);
        assert_eq!((dirty.bytes(), dirty.batches_in_flight()), (4, 0));
        assert_eq!(dirty.take_waiting()[0].data, "data");
    }

    #[test]
    fn a_remnant_lets_go_of_the_buffer_it_came_from() {
        let data = Bytes::from((0..=255).collect::<Vec<u8>>());
        let mut dirty = Dirty::default();
        dirty.insert(Ino::ROOT, 0, data.clone());
        dirty.cut(Ino::ROOT, 0..100);
        assert!(!data.is_unique());
        dirty.cut(Ino::ROOT, 103..256);
        assert!(data.is_unique());
        assert_eq!(dirty.take_waiting()[0].data, &[100, 101, 102][..]);
    }
}
