//! What a mounted pool does by itself to stay whole: it watches its drives, and runs the jobs
//! that a loss, a spare, a return or an earlier mount left to do.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::absences::{Absences, HealOptions};
use super::job::report;
use super::protect::{needs_protection, protect};
use super::rebuild::{Goal, fill_in, has_columns_to_fill, has_columns_to_rebuild};
use super::runner::{Ending, JobRunner, Owner, Stop, Ticket, Urgency};
use super::{Watch, growth, repair, scrub};
use crate::error::Result;
use crate::host::{Pending, Workers};
use crate::ids::DriveId;
use crate::meta::Protection;
use crate::pool::{DriveChange, Pool, State};

/// An idle pool does no I/O that would show a loss.
const CHECK_EVERY: Duration = Duration::from_secs(2);
/// A rebuild that failed is tried again after this long, or when a drive comes back.
const RETRY_AFTER: Duration = Duration::from_secs(10 * 60);
/// Columns are filled in once the pool has been quiet this long,
const FILL_WHEN_QUIET_FOR: Duration = Duration::from_secs(10);
/// or has been too busy for this long.
const FILL_AT_LATEST: Duration = Duration::from_secs(60 * 60);

#[derive(Clone, Debug, PartialEq, Eq)]
enum OwnJob {
    Rebuild,
    Protect(Vec<DriveId>),
    FillIn,
    Change(DriveChange),
    Scrub,
}

impl OwnJob {
    fn ticket(&self) -> Ticket {
        let (kind, urgency) = match self {
            OwnJob::FillIn => ("repair", Urgency::Upkeep),
            OwnJob::Rebuild
            | OwnJob::Protect(_)
            | OwnJob::Change(DriveChange::Spread(_) | DriveChange::Replace { .. }) => {
                ("repair", Urgency::Rebuild)
            }
            OwnJob::Change(DriveChange::Rebalance { .. }) => ("rebalance", Urgency::Ordinary),
            OwnJob::Change(DriveChange::Remove(_)) => ("remove-drive", Urgency::Ordinary),
            OwnJob::Scrub => ("scrub", Urgency::Scrub),
        };
        Ticket {
            kind,
            urgency,
            owner: Owner::Daemon,
        }
    }

    fn run(self, pool: &Arc<Pool>, watch: &dyn Watch) -> Result<Value> {
        log::info!("going on with a {} in the background", self.ticket().kind);
        match self {
            OwnJob::Rebuild => report(repair::resume_rebuild(pool, watch)?),
            OwnJob::Protect(drives) => report(protect(pool, Some(&drives), watch)?),
            OwnJob::FillIn => fill_in(pool, watch).map(|_| Value::Null),
            OwnJob::Change(change) => report(growth::resume(pool, change, watch)?),
            OwnJob::Scrub => report(scrub(pool, watch)?),
        }
    }
}

pub struct Healer {
    pool: Arc<Pool>,
    runner: Arc<JobRunner>,
    absences: Absences,
    workers: Workers,
    running: Vec<(OwnJob, Pending<Ending>)>,
    next_check: Duration,
    /// How often a drive had been taken back when it last looked.
    returns: u64,
    /// When to rebuild what is missing. A rebuild that its owner stopped stays stopped.
    rebuild_at: Option<Duration>,
    /// When to scrub, if a drive is stale.
    scrub_at: Option<Duration>,
    /// After a job has failed, no other is resumed until then.
    resting_until: Duration,
    /// The drives that it last tried to protect the pool from, and when to try that again.
    /// One that its owner stopped stays stopped.
    protect_again: (Vec<DriveId>, Duration),
    /// Since when columns have waited to be filled in, and since when the pool has been quiet.
    unfilled_since: Option<(Duration, Duration)>,
}

impl Healer {
    pub fn new(pool: &Arc<Pool>, runner: &Arc<JobRunner>, options: HealOptions) -> Healer {
        let mut healer = Healer {
            pool: pool.clone(),
            runner: runner.clone(),
            absences: Absences::new(pool, options),
            // For a scrub, and a rebuild that pauses it.
            workers: Workers::new(pool.host(), "own-job", 2),
            running: Vec::new(),
            next_check: Duration::ZERO,
            returns: 0,
            rebuild_at: None,
            scrub_at: None,
            resting_until: Duration::ZERO,
            protect_again: Default::default(),
            unfilled_since: None,
        };
        healer.note_new_drives();
        healer
    }

    fn note_new_drives(&mut self) {
        let now = self.pool.elapsed();
        (self.rebuild_at, self.resting_until) = (Some(now), now);
        self.protect_again = Default::default();
        self.scrub_at = (self.absences.heal_after()).and_then(|time| now.checked_add(time));
    }

    /// Call it a few times a second.
    pub fn step(&mut self) -> Result<()> {
        let now = self.pool.elapsed();
        if now >= self.next_check {
            self.next_check = now + CHECK_EVERY;
            self.pool.watch_drives();
        }
        self.collect_endings();
        let has_spared = self.absences.step(&self.pool)?;
        let returns = self.pool.view(|state| Ok(state.members().returns()))?;
        if std::mem::replace(&mut self.returns, returns) != returns || has_spared {
            self.note_new_drives();
        }
        let pool = self.pool.clone();
        let is_quiet = pool.is_idle() && self.runner.status().is_none();
        let mut due = pool.view(|state| Ok(self.due_jobs(state, is_quiet)))?;
        // Another spare may be waiting for the next drive.
        due.retain(|job| !(has_spared && matches!(job, OwnJob::Protect(_))));
        let can_start = |job: &OwnJob| {
            self.running.iter().all(|(other, _)| other != job)
                && self.runner.would_admit(job.ticket())
        };
        if let Some(job) = due.into_iter().find(can_start) {
            self.start(job);
        }
        Ok(())
    }

    /// The most urgent first.
    fn due_jobs(&mut self, state: &State, is_quiet: bool) -> Vec<OwnJob> {
        let (members, record, now) = (state.members(), state.jobs(), self.pool.elapsed());
        if state.check_writable().is_err() || members.lacks_quorum().is_some() {
            return Vec::new();
        }
        let is_due = |time: Option<Duration>| time.is_some_and(|time| now >= time);
        // A new drive with no columns may still be owed a copy of the metadata.
        let lacks_copies =
            || has_columns_to_rebuild(state, Goal::Safety) || state.log_budget().lacks_replicas();
        if is_due(self.rebuild_at) && !lacks_copies() {
            self.rebuild_at = None;
        }
        // A change of drives waits for any that is merely late.
        let is_possible = |change: &DriveChange| {
            (members.down().iter()).all(|row| change.leaving().contains(&row.id))
        };
        let is_stale = is_due(self.scrub_at) && members.first_unchecked_group().is_some();
        let others = (record
            .change
            .filter(is_possible)
            .map(OwnJob::Change)
            .into_iter())
        .chain((record.is_scrubbing || is_stale).then_some(OwnJob::Scrub));
        let rebuild = is_due(self.rebuild_at).then_some(OwnJob::Rebuild);
        let others = others.chain(self.is_fill_due(state, is_quiet).then_some(OwnJob::FillIn));
        (rebuild.into_iter().chain(self.due_protection(state)))
            .chain(others.filter(|_| now >= self.resting_until))
            .collect()
    }

    fn due_protection(&self, state: &State) -> Option<OwnJob> {
        let (members, now) = (state.members(), self.pool.elapsed());
        let (overdue, leaving) = (
            self.absences.overdue(now),
            state.jobs().change.map(DriveChange::leaving),
        );
        let is_due = |id: &DriveId| {
            (overdue.contains(id) || members.protection(*id) != Protection::None)
                && !leaving.iter().flatten().any(|other| other == id)
        };
        let drives: Vec<DriveId> =
            (members.down().iter().map(|row| row.id).filter(is_due)).collect();
        let (tried, again_at) = &self.protect_again;
        let is_wanted = drives.iter().any(|id| needs_protection(state, *id))
            && (*tried != drives || now >= *again_at);
        is_wanted.then_some(OwnJob::Protect(drives))
    }

    fn is_fill_due(&mut self, state: &State, is_quiet: bool) -> bool {
        if !has_columns_to_fill(state) {
            self.unfilled_since = None;
            return false;
        }
        let now = self.pool.elapsed();
        let (since, quiet_since) = self.unfilled_since.get_or_insert((now, now));
        if !is_quiet {
            *quiet_since = now;
        }
        (now >= *quiet_since + FILL_WHEN_QUIET_FOR || now >= *since + FILL_AT_LATEST)
            && !state.members().any_asleep()
    }

    fn start(&mut self, job: OwnJob) {
        match &job {
            OwnJob::Rebuild => self.rebuild_at = None,
            OwnJob::Protect(drives) => self.protect_again = (drives.clone(), Duration::MAX),
            OwnJob::Scrub => {
                self.scrub_at = self.scrub_at.filter(|time| *time > self.pool.elapsed())
            }
            OwnJob::Change(_) | OwnJob::FillIn => {}
        }
        let (pool, runner, begun) = (self.pool.clone(), self.runner.clone(), job.clone());
        let work = move || {
            runner.run(job.ticket(), &(), |watch| {
                // The record may have been that of a command's job, which has ended since.
                let record = pool.view(|state| Ok(state.jobs()))?;
                let is_stale = pool.view(|state| Ok(state.members().first_unchecked_group()))?;
                match job {
                    OwnJob::Change(change) if record.change != Some(change) => Ok(Value::Null),
                    OwnJob::Scrub if !record.is_scrubbing && is_stale.is_none() => Ok(Value::Null),
                    _ => job.run(&pool, watch),
                }
            })
        };
        self.running.push((begun, self.workers.run(work)));
    }

    fn collect_endings(&mut self) {
        let now = self.pool.elapsed();
        for (job, pending) in std::mem::take(&mut self.running) {
            match (&job, pending.poll()) {
                (_, None) => self.running.push((job, pending)),
                (OwnJob::Rebuild, Some((_, Some(Stop::PreEmpted)))) => self.rebuild_at = Some(now),
                (OwnJob::Rebuild, Some((Err(_), None))) => {
                    _ = self.rebuild_at.get_or_insert(now + RETRY_AFTER)
                }
                (OwnJob::Protect(_), Some((_, Some(Stop::PreEmpted)))) => {
                    self.protect_again.1 = now
                }
                (OwnJob::Protect(drives), Some((outcome, None))) => {
                    self.protect_again.1 = now + RETRY_AFTER;
                    if let Err(error) = outcome {
                        let why = format!("the pool isn't safe without it: {error}");
                        log::warn!("drive {}: {why}", drives[0]);
                        self.pool.explain_absence(drives[0], why);
                    }
                }
                (_, Some((Err(_), None))) => self.resting_until = now + RETRY_AFTER,
                _ => {}
            }
        }
    }
}
