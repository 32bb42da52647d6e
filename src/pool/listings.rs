//! The order in which a directory is listed, which lets every listing end.
//!
//! Cookies only grow, and fall into *runs* of [`RUN_COOKIES`]. A listing takes the newest run
//! first, and each run from its oldest entry. Once a listing has begun in the newest run, the
//! directory's next entry starts a newer run, which that listing never reaches. So a listing needs
//! no state but its last cookie, and files that were written in a row are still listed in a row.

use std::cell::RefCell;
use std::collections::BTreeSet;

use crate::error::Result;
use crate::ids::Ino;
use crate::meta::{Counter, Db, Entry, Limit, TreeRows};

const RUN_COOKIES: u64 = 1024;

fn run_start(cookie: u64) -> u64 {
    cookie - cookie % RUN_COOKIES
}

#[derive(Default)]
pub struct Listings {
    /// The directories that were listed while they had an entry in the newest run.
    begun: RefCell<BTreeSet<Ino>>,
}

impl Listings {
    /// The cookie for a new entry of a directory.
    pub fn new_cookie(&mut self, db: &mut Db, directory: Ino) -> u64 {
        let (last, begun) = (db.counter(Counter::LastCookie), self.begun.get_mut());
        let cookie = if begun.contains(&directory) {
            run_start(last) + RUN_COOKIES
        } else {
            last + 1
        };
        if cookie == run_start(cookie) {
            begun.clear();
        }
        db.set_counter(Counter::LastCookie, cookie);
        cookie
    }

    /// Notes the entry with which a listing of the live tree has begun.
    pub fn note_begun(&self, db: &Db, first: &Entry) {
        if run_start(first.cookie) == run_start(db.counter(Counter::LastCookie)) {
            self.begun.borrow_mut().insert(first.parent);
        }
    }
}

/// Up to `limit` entries from after a cookie, or from the start. It gives none only at the end.
pub fn page(
    rows: TreeRows<'_>,
    directory: Ino,
    after: Option<u64>,
    limit: Limit,
) -> Result<Vec<Entry>> {
    let rest_of_run = |from: u64, limit: Limit| {
        let end = run_start(from).saturating_add(RUN_COOKIES);
        rows.entries_in(directory, from..end, limit)
    };
    let (mut found, below) = match after {
        Some(cookie) if cookie % RUN_COOKIES == RUN_COOKIES - 1 => (Vec::new(), run_start(cookie)),
        Some(cookie) => (rest_of_run(cookie + 1, limit)?, run_start(cookie)),
        None => (Vec::new(), u64::MAX),
    };
    // Runs may be tiny, so many are fetched at once. The last of them may be incomplete.
    let wanted = limit.less(found.len());
    let mut older = rows.entries_before(directory, below, wanted)?;
    let last = older.last().filter(|_| older.len() == wanted.rows());
    let last_run = last.map(|entry| run_start(entry.cookie));
    older.retain(|entry| Some(run_start(entry.cookie)) != last_run);
    older
        .chunk_by_mut(|a, b| run_start(a.cookie) == run_start(b.cookie))
        .for_each(<[Entry]>::reverse);
    found.extend(older);
    if let Some(start) = last_run {
        found.extend(rest_of_run(start, limit.less(found.len()))?);
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use rustix::fs::FileType;

    use super::*;
    use crate::meta::Version;

    #[test]
    fn a_listing_meets_each_entry_that_it_began_with_once_and_no_other() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut db, mut listings) = (Db::in_memory().unwrap(), Listings::default());
        let mut all: Vec<u64> = Vec::new();
        for _ in 0..12 {
            let (mut expected, mut seen) = (all.clone(), Vec::<u64>::new());
            loop {
                let entries = page(
                    db.at(Version::Live),
                    Ino::ROOT,
                    seen.last().copied(),
                    Limit::new(rng.usize(1..700)),
                )
                .unwrap();
                if let (Some(first), true) = (entries.first(), seen.is_empty()) {
                    listings.note_begun(&db, first);
                }
                seen.extend(entries.iter().map(|entry| entry.cookie));
                for _ in 0..rng.choice([1, 1, 3, 40, 300]).unwrap() {
                    let cookie = listings.new_cookie(&mut db, Ino::ROOT);
                    let (parent, kind) = (Ino::ROOT, FileType::RegularFile);
                    db.put(&Entry {
                        parent,
                        cookie,
                        ino: Ino(2),
                        kind,
                        name: Vec::new(),
                    })
                    .unwrap();
                    all.push(cookie);
                }
                if entries.is_empty() {
                    break;
                }
            }
            expected.sort_by_key(|cookie| std::cmp::Reverse(run_start(*cookie)));
            assert_eq!(seen, expected);
        }
    }
}
