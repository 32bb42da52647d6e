//! Having the drives load far ahead of a stream that is fast enough to need them all.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::drive::Client;
use crate::meta::Extent;
use crate::pool::stripe::{BlockLocation, Fetch, Loading, Span};

/// A stream's speed is measured over this much.
const SAMPLE_BYTES: u64 = 16 << 20;
/// A stream that is already fast gets its bytes in bursts, so it is measured over more.
const FAST_SAMPLE_BYTES: u64 = 96 << 20;
/// A slower stream is served well by the fewest drives, which lets the others sleep.
const FAST_BYTES_PER_SECOND: f64 = 24e6;
/// Loading goes in batches, so that each stream has the heads for a good while at a time.
const BATCH_BYTES: u64 = 48 << 20;

/// An extent that is being loaded, and the [turn](Fetch::in_turn) that chose its drives.
pub struct Load {
    pub loading: Loading,
    pub turn: u64,
}

pub struct FarAhead {
    is_fast: bool,
    /// When the present sample began, and how much has been read since.
    sample: (Duration, u64),
    /// The extents before this offset have been loaded, or won't be.
    end: u64,
    /// The loads that have been started, each with its extent's range of the file.
    loadings: VecDeque<(Range<u64>, Arc<Load>)>,
    turn: u64,
}

impl FarAhead {
    pub fn new(is_fast: bool, now: Duration) -> FarAhead {
        FarAhead {
            is_fast,
            sample: (now, 0),
            end: 0,
            loadings: VecDeque::new(),
            turn: 0,
        }
    }

    pub fn is_fast(&self) -> bool {
        self.is_fast
    }

    /// Notes a read. Returns true if it ends a sample in which the stream was fast. Nothing before
    /// `passed` will be read again. `streams` is how many share the drives, this one included.
    pub fn note_read(&mut self, len_bytes: u64, passed: u64, streams: u64, now: Duration) -> bool {
        let is_passed = |(range, _): &mut (Range<u64>, _)| range.end < passed;
        while self.loadings.pop_front_if(is_passed).is_some() {}
        let (since, bytes) = &mut self.sample;
        *bytes += len_bytes;
        if *bytes < [SAMPLE_BYTES, FAST_SAMPLE_BYTES][usize::from(self.is_fast)] {
            return false;
        }
        self.is_fast = (*bytes * streams) as f64
            >= FAST_BYTES_PER_SECOND * now.saturating_sub(*since).as_secs_f64();
        self.sample = (now, 0);
        self.is_fast
    }

    /// Whether anything beyond `offset` has been loaded. False once the reader is at its file's
    /// end.
    pub fn is_ahead_of(&self, offset: u64) -> bool {
        let last = self.loadings.back();
        last.is_some_and(|(range, _)| range.end > offset)
    }

    /// The part of a window that should be loaded now.
    pub fn due(&self, window: Range<u64>) -> Option<Range<u64>> {
        let start = self.end.max(window.start);
        let batch_bytes = window.end.saturating_sub(window.start) / 3;
        let is_due = start + batch_bytes.min(BATCH_BYTES) < window.end;
        (self.is_fast && is_due).then_some(start..window.end)
    }

    /// Loads the extents up to `end`, but for any that would wake a drive.
    ///
    /// In Modes L and M several sets of drives each hold all of a block, so a group's extents are
    /// cut into one run for each set. The set with the last run also gets the first run of the next
    /// batch, which saves it a seek.
    pub fn load(&mut self, extents: &[(Extent, BlockLocation)], end: u64) {
        self.end = end;
        for in_group in extents.chunk_by(|(_, a), (_, b)| a.block.group == b.block.group) {
            let sets = in_group[0].1.scheme.cells_of(0).count();
            let runs = sets.min(in_group.len());
            for (index, (extent, location)) in in_group.iter().enumerate() {
                let turn = self.turn + (index * runs / in_group.len()) as u64;
                let fetch = Fetch::new(location, Client::User).in_turn(turn);
                let spans = fetch.spans_under(&extent.stored_range());
                if spans.iter().all(Span::is_prompt) {
                    let loading = Loading::start(&spans, Client::User);
                    self.loadings
                        .push_back((extent.start..extent.end(), Arc::new(Load { loading, turn })));
                }
            }
            // With too few extents for every set, the next batch starts with one that had none.
            self.turn += in_group.len().min(sets - 1) as u64;
        }
    }

    pub fn find(&self, extent: &Extent) -> Option<Arc<Load>> {
        let mut loadings = self.loadings.iter();
        let found = loadings.find(|(range, _)| range.contains(&extent.start));
        found.map(|(_, loading)| loading.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn loads_after_reading_at(bytes_per_second: f64, began_fast: bool) -> bool {
        let mut far = FarAhead::new(began_fast, Duration::ZERO);
        let took = Duration::from_secs_f64(FAST_SAMPLE_BYTES as f64 / bytes_per_second);
        far.note_read(FAST_SAMPLE_BYTES, 0, 1, took);
        far.due(0..BATCH_BYTES).is_some()
    }

    #[test]
    fn copy_is_spread_over_the_drives_and_film_is_not() {
        assert!(loads_after_reading_at(100e6, false));
        assert!(!loads_after_reading_at(10e6, true));
    }
}
