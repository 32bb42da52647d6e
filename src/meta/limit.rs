//! The bound that every query has, and the check that SQLite reads no more than it must.
//!
//! Queries run under the pool's state lock. One whose work or answer grew with what users have
//! stored would let any of them stall the pool, or exhaust the daemon's memory.

use std::cell::Cell;
use std::collections::BTreeSet;

use parking_lot::Mutex;
use rusqlite::Connection;

use crate::error::Result;

/// The tables that may be read whole, because the format keeps them small.
const SMALL_TABLES: [&str; 3] = ["settings", "drives", "epochs"];

/// The most rows that one query may return. A longer answer is read in pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Limit(usize);

impl Limit {
    pub const ONE: Limit = Limit(1);
    pub const MAX: Limit = Limit(1 << 14);

    /// # Panics
    /// Past [`Limit::MAX`]. In a constant, that is an error at compile time.
    pub const fn new(rows: usize) -> Limit {
        assert!(rows <= Limit::MAX.0, "read so many rows in pages");
        Limit(rows)
    }

    /// Caps `rows` at [`Limit::MAX`], for a caller that can go on from wherever a page ends.
    pub fn at_most(rows: usize) -> Limit {
        Limit(rows.min(Limit::MAX.0))
    }

    pub const fn rows(self) -> usize {
        self.0
    }

    /// The limit that is left after `rows` rows have been read.
    pub fn less(self, rows: usize) -> Limit {
        Limit(self.0.saturating_sub(rows))
    }

    pub(super) fn sql(self) -> i64 {
        self.0 as i64
    }
}

/// Streams a long answer by calling `page_after` for each page, with the last row so far.
pub fn in_pages<T: Clone>(
    mut page_after: impl FnMut(Option<&T>, Limit) -> Result<Vec<T>>,
) -> impl Iterator<Item = Result<T>> {
    const PAGE: Limit = Limit::new(256);
    let (mut page, mut last, mut is_done) = (Vec::new().into_iter(), None, false);
    std::iter::from_fn(move || {
        if page.len() == 0 && !std::mem::replace(&mut is_done, true) {
            let rows = match page_after(last.as_ref(), PAGE) {
                Ok(rows) => rows,
                Err(error) => return Some(Err(error)),
            };
            (last, is_done) = (rows.last().cloned(), rows.len() < PAGE.rows());
            page = rows.into_iter();
        }
        page.next().map(Ok)
    })
}

/// The work that SQLite has done, in steps of its virtual machine. Unlike time, that is the
/// same in every run, so tests can hold a call to a bound.
#[derive(Default)]
pub struct Effort {
    total: Cell<u64>,
    since_pause: Cell<u64>,
    most_at_once: Cell<u64>,
    in_turn: Cell<u64>,
}

impl Effort {
    /// About what changing one row takes.
    pub(super) const CHANGE_STEPS: u64 = 50;

    /// The work after which the state lock is handed to a waiting call: a few milliseconds.
    const TURN_STEPS: u64 = 10_000;

    pub(super) fn add(&self, steps: u64) {
        self.in_turn.update(|in_turn| in_turn + steps);
        self.total.update(|total| total + steps);
        self.since_pause.update(|since| since + steps);
        self.most_at_once
            .update(|most| most.max(self.since_pause.get()));
    }

    /// Notes that other calls have had a chance to take the lock.
    pub fn note_pause(&self) {
        self.since_pause.set(0);
    }

    /// Whether a turn's worth of work has been done, so that a waiting call must get the lock next.
    /// If so, a new turn begins.
    pub fn ends_turn(&self) -> bool {
        let is_over = self.in_turn.get() >= Effort::TURN_STEPS;
        if is_over {
            self.in_turn.set(0);
        }
        is_over
    }

    /// The steps since this was last called: in all, and the most between two pauses.
    pub fn take(&self) -> [u64; 2] {
        self.note_pause();
        [self.total.take(), self.most_at_once.take()]
    }
}

/// Panics if a query's plan has a scan. A debug build calls it for every query that it runs, so
/// any test that reaches a query checks it.
pub(super) fn check_plan(sql: &Connection, query: &str) -> rusqlite::Result<()> {
    static CHECKED: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    if !CHECKED.lock().contains(query) {
        assert_eq!(scan_in(sql, query)?, None, "in the plan of `{query}`");
        CHECKED.lock().insert(query.to_owned());
    }
    Ok(())
}

/// The step of a query's plan that reads a whole table or index, or sorts, if it has one.
fn scan_in(sql: &Connection, query: &str) -> rusqlite::Result<Option<String>> {
    let mut statement = sql.prepare(&format!("EXPLAIN QUERY PLAN {query}"))?;
    let mut steps = statement.raw_query();
    while let Some(step) = steps.next()? {
        let detail: String = step.get("detail")?;
        // A subquery's own steps are listed too, so reading all of its answer is no scan.
        let scans = detail
            .strip_prefix("SCAN ")
            .is_some_and(|what| !what.starts_with("(subquery") && !SMALL_TABLES.contains(&what));
        if scans || detail.contains("TEMP B-TREE") || detail.contains("AUTOMATIC") {
            return Ok(Some(detail));
        }
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::connection::in_memory;

    #[test]
    fn a_plan_that_scans_or_sorts_is_found_out() {
        let sql = in_memory().unwrap();
        let scans = |query: &str| scan_in(&sql, query).unwrap().is_some();
        assert!(!scans("SELECT * FROM extents WHERE ino = ? ORDER BY start"));
        assert!(scans("SELECT * FROM extents WHERE len = ? LIMIT 1"));
        assert!(scans("SELECT * FROM extents WHERE ino = ? ORDER BY len"));
    }

    #[test]
    #[should_panic(expected = "in pages")]
    fn no_limit_stands_for_every_row() {
        Limit::new(usize::MAX);
    }
}
