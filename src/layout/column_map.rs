//! The stripes taken in one group's columns, and best fit among the gaps.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;

pub struct ColumnMap {
    column_bytes: u64,
    /// Lengths, by position.
    taken: BTreeMap<u64, u64>,
    largest_gap: Cell<Option<u64>>,
}

impl ColumnMap {
    pub fn new(column_bytes: u64, taken: impl IntoIterator<Item = (u64, u64)>) -> ColumnMap {
        ColumnMap {
            column_bytes,
            taken: taken.into_iter().collect(),
            largest_gap: Cell::new(None),
        }
    }

    /// Each stripe's position and length, in order.
    pub fn taken(&self) -> impl Iterator<Item = (u64, u64)> {
        self.taken.iter().map(|(position, len)| (*position, *len))
    }

    pub fn gaps(&self) -> impl Iterator<Item = Range<u64>> {
        let mut end: u64 = 0;
        let edges = self.taken().chain([(self.column_bytes, 0)]);
        edges
            .map(move |(position, len)| {
                std::mem::replace(&mut end, position.saturating_add(len))..position
            })
            .filter(|gap| !gap.is_empty())
    }

    pub fn largest_gap_bytes(&self) -> u64 {
        let scan = || {
            self.gaps()
                .map(|gap| gap.end - gap.start)
                .max()
                .unwrap_or(0)
        };
        let largest = self.largest_gap.get().unwrap_or_else(scan);
        self.largest_gap.set(Some(largest));
        largest
    }

    /// The start of the smallest gap that holds `len_bytes`.
    pub fn best_fit(&self, len_bytes: u64) -> Option<u64> {
        let fitting = self.gaps().filter(|gap| gap.end - gap.start >= len_bytes);
        fitting
            .min_by_key(|gap| gap.end - gap.start)
            .map(|gap| gap.start)
    }

    fn is_free(&self, range: Range<u64>) -> bool {
        let before = self.taken.range(..range.end).next_back();
        range.end <= self.column_bytes
            && before.is_none_or(|(position, len)| position + len <= range.start)
    }

    pub fn take(&mut self, position: u64, len_bytes: u64) {
        debug_assert!(
            self.is_free(position..position + len_bytes),
            "stripes overlap"
        );
        self.taken.insert(position, len_bytes);
        self.largest_gap.set(None);
    }

    pub fn release(&mut self, position: u64) {
        let released = self.taken.remove(&position);
        debug_assert!(released.is_some(), "a stripe was released twice");
        self.largest_gap.set(None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn best_fit_takes_the_smallest_gap_that_holds_it() {
        let map = ColumnMap::new(100, [(30, 10), (50, 30)]);
        assert_eq!(map.best_fit(10), Some(40));
        assert_eq!(map.best_fit(11), Some(80));
        assert_eq!(map.best_fit(21), Some(0));
        assert_eq!(map.best_fit(31), None);
    }

    #[test]
    #[cfg(debug_assertions)]
    #[should_panic(expected = "stripes overlap")]
    fn a_stripe_that_overlaps_another_is_caught() {
        ColumnMap::new(100, [(30, 10)]).take(21, 10);
    }

    #[test]
    fn released_stripes_merge_with_their_neighbours() {
        let mut map = ColumnMap::new(100, [(30, 10), (50, 30)]);
        assert_eq!(map.largest_gap_bytes(), 30);
        map.release(50);
        assert_eq!(map.largest_gap_bytes(), 60);
        map.take(40, 60);
        assert_eq!(map.largest_gap_bytes(), 30);
    }
}
