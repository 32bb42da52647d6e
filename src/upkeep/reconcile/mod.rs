//! The reconciler, which closes the gap between how a pool is and how it should be.
//!
//! `agenda.rs` ranks the work. [`Reconciler`] goes through it for a mounted pool, [`Run`] for a
//! command, and [`make_room`] for a writer. A pool with nothing to do finds that out from its sums
//! and indexes, without any drive I/O.

mod agenda;
pub(super) mod change;
mod exposure;
mod protect;
mod rebuild;
mod room;
mod run;
mod runner;
mod tasks;
mod ticket;
mod vacate;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub use exposure::validate_protect;
pub use rebuild::{Goal, fill_in};
pub use room::{make_room, widen_for_writer};
pub use run::Run;
pub use runner::{JobRunner, Stop, waiting};
pub use tasks::Tasks;
pub use ticket::{Owner, Ticket, Urgency};

use self::agenda::{WhileAsleep, Work};
use self::tasks::SHORT_OF_SPACE;
use crate::error::Result;
use crate::host::{Pending, Workers};
use crate::pool::snapshots::{Mounted, SnapshotTimer};
use crate::pool::{Outcome, Pool, State, Wish};

/// A task that couldn't be done is left alone for this long.
const REST: Duration = Duration::from_secs(30);
const LOOK_FOR_JOBS_EVERY: Duration = Duration::from_millis(400);
/// Columns are filled in once the pool has been quiet this long,
const FILL_WHEN_QUIET_FOR: Duration = Duration::from_secs(10);
/// or has been too busy for this long.
const FILL_AT_LATEST: Duration = Duration::from_secs(60 * 60);

/// Does a mounted pool's work by itself. The default one does the tasks, and starts no job.
#[derive(Default)]
pub struct Reconciler {
    tasks: Tasks,
    /// Until when a task rests, by its place on the agenda.
    resting_until: BTreeMap<usize, Duration>,
    /// How often a drive had been taken back when it last looked.
    returns: u64,
    jobs: Option<(Arc<JobRunner>, Workers)>,
    started: Vec<(Wish, Pending<()>)>,
    next_look: Duration,
    /// Since when columns have waited to be filled in, and since when the pool has been quiet.
    unfilled_since: Option<(Duration, Duration)>,
}

impl Reconciler {
    pub fn new(pool: &Pool, runner: &Arc<JobRunner>, mount: impl Mounted + 'static) -> Reconciler {
        let mut reconciler = Reconciler::default();
        reconciler.tasks.timer = SnapshotTimer::for_mount(mount);
        // One thread is for a scrub, and one for a rebuild that pauses it.
        reconciler.jobs = Some((runner.clone(), Workers::new(pool.host(), "own-job", 2)));
        reconciler
    }

    /// Starts any job that is due, and does one step of the most urgent task. False if no task has
    /// anything to do just now.
    pub fn step(&mut self, pool: &Pool) -> Result<bool> {
        if pool.read_only().is_some() {
            return Ok(false);
        }
        if pool.elapsed() >= self.next_look {
            self.next_look = pool.elapsed() + LOOK_FOR_JOBS_EVERY;
            self.start_job(pool);
        }
        let (returns, may_wake, has_buffers) = pool.view(|state| {
            let is_short = || state.capacity().fill().share() >= SHORT_OF_SPACE;
            let members = state.members();
            (
                members.returns(),
                !members.any_asleep() || is_short(),
                state.has_buffers(),
            )
        });
        if std::mem::replace(&mut self.returns, returns) != returns {
            // What couldn't be done without that drive may be possible now.
            self.resting_until.clear();
            self.tasks.start_over();
        }
        self.tasks.timer.look_at_clock(pool);
        let _upkeep = pool.lock_upkeep();
        for (place, work) in agenda::all().enumerate() {
            let Work::Task(while_asleep, step) = work else {
                continue;
            };
            let may_run = match while_asleep {
                WhileAsleep::Runs => true,
                WhileAsleep::RunsWithBuffers => may_wake || has_buffers,
                WhileAsleep::Waits => may_wake,
            };
            if !may_run || self.resting_until.get(&place) > Some(&pool.elapsed()) {
                continue;
            }
            match step(&mut self.tasks, pool) {
                Ok(Some(Outcome::Done)) => return Ok(true),
                Ok(None) => {}
                stopped => {
                    self.resting_until.insert(place, pool.elapsed() + REST);
                    stopped?;
                }
            }
        }
        Ok(false)
    }

    /// Starts the most urgent job that is wanted, is possible, and would get its turn.
    pub fn start_job(&mut self, pool: &Pool) {
        let Some(runner) = self.jobs.as_ref().map(|(runner, _)| runner.clone()) else {
            return;
        };
        self.started.retain(|(_, pending)| pending.poll().is_none());
        let is_quiet = pool.is_idle() && runner.status().is_none();
        let is_fill_due = pool.view(|state| self.is_fill_due(state, is_quiet, pool.elapsed()));
        let is_due = |wish: &Wish| {
            (*wish != Wish::FillIn || is_fill_due)
                && self.started.iter().all(|(other, _)| other != wish)
                && runner.may_start(*wish)
        };
        if let (Some(wish), Some((_, workers))) = (agenda::wishes().find(is_due), &self.jobs) {
            let pool = pool.shared();
            let job = move || runner.run_own(wish, |watch| Run::new(&pool, watch).go_on_with(wish));
            self.started.push((wish, workers.run(job)));
        }
    }

    fn is_fill_due(&mut self, state: &State, is_quiet: bool, now: Duration) -> bool {
        if !agenda::is_wanted(state, Wish::FillIn) {
            self.unfilled_since = None;
            return false;
        }
        let (since, quiet_since) = self.unfilled_since.get_or_insert((now, now));
        if !is_quiet {
            *quiet_since = now;
        }
        (now >= *quiet_since + FILL_WHEN_QUIET_FOR || now >= *since + FILL_AT_LATEST)
            && !state.members().any_asleep()
    }
}
