//! The extents taken in one group's columns, and best fit among the gaps.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;

pub struct Extents {
    column_bytes: u64,
    /// Lengths, by position.
    taken: BTreeMap<u64, u64>,
    largest_gap: Cell<Option<u64>>,
}

impl Extents {
    pub fn new(column_bytes: u64, taken: impl IntoIterator<Item = (u64, u64)>) -> Extents {
        Extents {
            column_bytes,
            taken: taken.into_iter().collect(),
            largest_gap: Cell::new(None),
        }
    }

    /// Each extent's position and length, in order.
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

    pub fn take(&mut self, position: u64, len_bytes: u64) {
        self.taken.insert(position, len_bytes);
        self.largest_gap.set(None);
    }

    pub fn release(&mut self, position: u64) {
        self.taken.remove(&position);
        self.largest_gap.set(None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn best_fit_takes_the_smallest_gap_that_holds_it() {
        let extents = Extents::new(100, [(30, 10), (50, 30)]);
        assert_eq!(extents.best_fit(10), Some(40));
        assert_eq!(extents.best_fit(11), Some(80));
        assert_eq!(extents.best_fit(21), Some(0));
        assert_eq!(extents.best_fit(31), None);
    }

    #[test]
    fn released_extents_merge_with_their_neighbours() {
        let mut extents = Extents::new(100, [(30, 10), (50, 30)]);
        assert_eq!(extents.largest_gap_bytes(), 30);
        extents.release(50);
        assert_eq!(extents.largest_gap_bytes(), 60);
        extents.take(40, 60);
        assert_eq!(extents.largest_gap_bytes(), 30);
    }
}
