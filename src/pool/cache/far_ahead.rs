//! Having the drives load far ahead of a stream that is fast enough to need them all.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::meta::Extent;
use crate::pool::stripe::Loading;

/// A stream's speed is measured over this much.
const SAMPLE_BYTES: u64 = 16 << 20;
/// One that is slower is served well by the fewest drives, which lets the others sleep.
const FAST_BYTES_PER_SECOND: f64 = 24e6;
/// Loading goes in batches, so that each stream has the heads for a good while at a time.
const BATCH_BYTES: u64 = 32 << 20;

pub struct FarAhead {
    is_fast: bool,
    /// When the present sample began, and how much has been read since.
    sample: (Duration, u64),
    /// The extents before this offset have been loaded, or won't be.
    end: u64,
    /// Each with its extent's range.
    loadings: VecDeque<(Range<u64>, Arc<Loading>)>,
}

impl FarAhead {
    pub fn new(is_fast: bool, now: Duration) -> FarAhead {
        FarAhead {
            is_fast,
            sample: (now, 0),
            end: 0,
            loadings: VecDeque::new(),
        }
    }

    pub fn is_fast(&self) -> bool {
        self.is_fast
    }

    /// Notes a read, and returns whether that has shown the stream to be fast. Nothing before
    /// `passed` will be read any more.
    pub fn note_read(&mut self, len_bytes: u64, passed: u64, now: Duration) -> bool {
        while (self.loadings.pop_front_if(|(range, _)| range.end < passed)).is_some() {}
        let (since, bytes) = &mut self.sample;
        *bytes += len_bytes;
        if *bytes < SAMPLE_BYTES {
            return false;
        }
        self.is_fast = *bytes as f64 >= FAST_BYTES_PER_SECOND * (now - *since).as_secs_f64();
        self.sample = (now, 0);
        self.is_fast
    }

    /// The part of a window that should be loaded now.
    pub fn due(&self, window: Range<u64>) -> Option<Range<u64>> {
        let (start, batch_bytes) = (
            self.end.max(window.start),
            window.end.saturating_sub(window.start) / 3,
        );
        let is_due = start + batch_bytes.min(BATCH_BYTES) < window.end;
        (self.is_fast && is_due).then_some(start..window.end)
    }

    pub fn add(&mut self, extent: &Extent, loading: Option<Loading>) {
        self.end = extent.end();
        (self.loadings)
            .extend(loading.map(|loading| (extent.start..extent.end(), Arc::new(loading))));
    }

    pub fn find(&self, extent: &Extent) -> Option<Arc<Loading>> {
        let found = (self.loadings.iter()).find(|(range, _)| range.contains(&extent.start));
        found.map(|(_, loading)| loading.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn loads_after_reading_at(bytes_per_second: f64, began_fast: bool) -> bool {
        let mut far = FarAhead::new(began_fast, Duration::ZERO);
        let took = Duration::from_secs_f64(SAMPLE_BYTES as f64 / bytes_per_second);
        far.note_read(SAMPLE_BYTES, 0, took);
        far.due(0..BATCH_BYTES).is_some()
    }

    #[test]
    fn copy_is_spread_over_the_drives_and_film_is_not() {
        assert!(loads_after_reading_at(100e6, false));
        assert!(!loads_after_reading_at(10e6, true));
    }
}
