//! The threads of a mounted pool: one commits on time, one runs the reconciler, and
//! one looks after the drives. They are apart so that nothing can delay a commit.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};

use super::{HealOptions, Healer, JobRunner, Reconciler};
use crate::error::Result;
use crate::pool::Pool;
use crate::pool::snapshots::Mounted;

const TICK: Duration = Duration::from_millis(100);
const LOOK_FOR_WORK: Duration = Duration::from_millis(250);
const LOOK_AT_DRIVES: Duration = Duration::from_millis(500);
/// After a failure, so that a lasting one doesn't flood the log.
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(2);

pub struct Background {
    /// Dropping it stops the threads, except the one that commits.
    running: Sender<()>,
    threads: [JoinHandle<()>; 2],
    committing: Sender<()>,
    commits: JoinHandle<()>,
}

/// Calls `step` again and again, pausing for as long as it asks.
fn repeat(
    what: &'static str,
    running: Receiver<()>,
    mut step: impl FnMut() -> Result<Duration> + Send + 'static,
) -> JoinHandle<()> {
    std::thread::spawn(move || {
        let mut pause = Duration::ZERO;
        while running.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
            pause = step().unwrap_or_else(|error| {
                log::error!("{what} failed: {error}");
                PAUSE_AFTER_ERROR
            });
        }
    })
}

impl Background {
    pub fn start(
        pool: &Pool,
        runner: &Arc<JobRunner>,
        healing: HealOptions,
        mount: impl Mounted + 'static,
    ) -> Background {
        let (running, stop) = bounded(0);
        let (committing, stop_commits) = bounded(0);
        let (mut healer, mut reconciler) = (
            Healer::new(pool, healing),
            Reconciler::new(pool, runner, mount),
        );
        let ([ticked, watched, kept], runner) = ([(); 3].map(|()| pool.shared()), runner.clone());
        let commits = repeat("a commit", stop_commits, move || {
            ticked.tick().map(|()| TICK)
        });
        let drives = repeat("a look at the drives", stop.clone(), move || {
            healer.step(&watched, &runner).map(|()| LOOK_AT_DRIVES)
        });
        let upkeep = repeat("background work", stop, move || {
            kept.yield_to_users();
            Ok(if reconciler.step(&kept)? {
                Duration::ZERO
            } else {
                LOOK_FOR_WORK
            })
        });
        Background {
            running,
            threads: [drives, upkeep],
            committing,
            commits,
        }
    }

    /// Waits for the steps under way. Commits go on meanwhile, as a step may take long.
    pub fn stop(self) {
        drop(self.running);
        for thread in self.threads {
            drop(thread.join());
        }
        drop(self.committing);
        drop(self.commits.join());
    }
}
