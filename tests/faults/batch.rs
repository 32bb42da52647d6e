//! Running a seeded test for many seeds, on every core.

use std::ops::Range;
use std::panic::catch_unwind;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use parking_lot::Mutex;

use crate::disk::Tally;

/// A batch stops early once this many runs have failed.
const MAX_FAILURES: usize = 10;

/// `MENDFS_SEEDS` is one seed, or a range such as `0..100000`.
fn seeds(usual: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("MENDFS_SEEDS") else {
        return usual;
    };
    let number = |text: &str| -> u64 { text.parse().expect("MENDFS_SEEDS is N or FIRST..END") };
    match text.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&text)..number(&text) + 1,
    }
}

/// Returns what happened, and the seeds that failed.
fn run_batch(seeds: Range<u64>, run: fn(u64) -> Tally) -> (Tally, Vec<u64>) {
    let next = AtomicU64::new(seeds.start);
    let (total, failed) = (Mutex::new(Tally::new()), Mutex::new(Vec::new()));
    let work = || {
        while failed.lock().len() < MAX_FAILURES
            && let seed = next.fetch_add(1, Ordering::Relaxed)
            && seed < seeds.end
        {
            let Ok(tally) = catch_unwind(|| run(seed)) else {
                eprintln!("seed {seed} failed");
                failed.lock().push(seed);
                continue;
            };
            for (what, times) in tally.into_iter().chain([("runs", 1)]) {
                *total.lock().entry(what).or_default() += times;
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    (total.into_inner(), failed.into_inner())
}

/// Panics if any seed fails. Returns what happened, and whether there were as many seeds as `usual`.
pub fn run(usual: Range<u64>, one: fn(u64) -> Tally) -> (Tally, bool) {
    let mut logger = env_logger::Builder::from_env(env_logger::Env::new().default_filter_or("off"));
    let _ = logger.is_test(true).format_timestamp(None).try_init();
    let (seeds, start) = (seeds(usual.clone()), Instant::now());
    assert!(!seeds.is_empty(), "MENDFS_SEEDS names no seed");
    let (tally, failed) = run_batch(seeds.clone(), one);
    for (what, times) in &tally {
        println!("{times:>10}  {what}");
    }
    println!("seeds {seeds:?} took {:.1?}", start.elapsed());
    assert!(
        failed.is_empty(),
        "seeds {failed:?} failed; replay one with MENDFS_SEEDS=N RUST_LOG=info"
    );
    (tally, seeds.count() >= usual.count())
}
