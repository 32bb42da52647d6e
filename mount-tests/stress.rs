//! Threads use a mounted pool while its owner runs jobs, loses drives and kills the daemon.
//!
//! The simulation has no threads, so this is where races show. `MENDFS_TEST_STRESS_SEED`
//! repeats a run's choices, though not its timing.

mod model;
mod owner;
mod worker;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::harness::setting;
use owner::{EVENTS, Owner};
use worker::WORK;

/// A run goes on past its time until all has happened, for at most so many rounds in all.
const MOST_ROUNDS_TO_SEE_ALL: usize = 20;

/// How often each thing has happened, on any thread.
#[derive(Clone, Default)]
struct Tally(Arc<Mutex<BTreeMap<&'static str, u64>>>);

impl Tally {
    fn count(&self, what: &'static str) {
        *self.0.lock().unwrap().entry(what).or_default() += 1;
    }

    fn never_happened(&self) -> Vec<&'static str> {
        let counts = self.0.lock().unwrap();
        let all = WORK.into_iter().chain(EVENTS);
        all.filter(|what| !counts.contains_key(what)).collect()
    }
}

#[test]
fn files_match_their_model_through_jobs_lost_drives_and_kills() {
    let seed = setting("STRESS_SEED", fastrand::u64(..));
    println!("MENDFS_TEST_STRESS_SEED={seed}");
    let (mut rng, tally) = (fastrand::Rng::with_seed(seed), Tally::default());
    let mut owner = Owner::start(rng.fork(), tally.clone());
    let end = Instant::now() + Duration::from_secs(setting("STRESS_SECONDS", 60));

    for round in 1.. {
        let mut actions = Owner::ACTIONS;
        rng.shuffle(&mut actions);
        for action in actions {
            owner.pause(400);
            action(&mut owner);
        }
        let seen_enough = tally.never_happened().is_empty() || round >= MOST_ROUNDS_TO_SEE_ALL;
        if seen_enough && Instant::now() >= end {
            break;
        }
    }
    owner.assert_ends_well();
    println!("{:#?}", tally.0.lock().unwrap());
    let missing = tally.never_happened();
    assert!(missing.is_empty(), "never happened: {missing:?}");
}
