//! The jobs of a mounted pool: which may run, how far they are, stopping them, and when a wish is
//! tried again.
//!
//! One runs at a time. A scrub pauses while a rebuild runs, and a job that the daemon began by
//! itself makes way for one that the owner asks for. Filling in is a job too, so that it can be
//! stopped, but it makes way for any other and nobody is told of it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use serde_json::{Value, json};

use super::agenda;
use super::exposure::drives_to_protect;
use crate::error::{Error, Result};
use crate::pool::{DriveChange, Event, Health, JobStatus, Pool, State, Waiting, Watch, Wish};

/// A job whose command has just left needs a moment to notice.
const TURN_PATIENCE: Duration = Duration::from_secs(1);
/// A job that failed, or left its wish unmet, is tried again after this long.
const RETRY_AFTER: Duration = Duration::from_secs(10 * 60);
/// The same for a wish that was found to be impossible without trying, which takes no I/O.
const CHECK_AGAIN_AFTER: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    Upkeep,
    Scrub,
    Ordinary,
    Rebuild,
}

/// Who a job belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    /// It stops when its command does.
    Command,
    /// A command asked for it, and left.
    Detached,
    /// Nobody asked: the daemon began it, or went on with it.
    Daemon,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    /// The command that does such a job.
    pub kind: &'static str,
    pub urgency: Urgency,
    pub owner: Owner,
}

impl Ticket {
    /// That of the daemon's own job for a wish.
    fn for_wish(state: &State, wish: Wish) -> Ticket {
        let (kind, urgency) = match (wish, state.jobs().change) {
            (Wish::FillIn, _) => ("repair", Urgency::Upkeep),
            (Wish::Scrub, _) => ("scrub", Urgency::Scrub),
            (Wish::Change, Some(DriveChange::Rebalance { .. })) => ("rebalance", Urgency::Ordinary),
            (Wish::Change, Some(DriveChange::Add(_))) => ("add-drive", Urgency::Ordinary),
            (Wish::Change, Some(DriveChange::Remove(_))) => ("remove-drive", Urgency::Ordinary),
            (Wish::Rebuild | Wish::Protect | Wish::Change, _) => ("repair", Urgency::Rebuild),
        };
        let owner = Owner::Daemon;
        Ticket {
            kind,
            urgency,
            owner,
        }
    }
}

/// Why a job is told to stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    Cancelled,
    Unmounted,
    PreEmpted,
}

/// What becomes of a job that meets one that is running.
#[derive(Debug, PartialEq, Eq)]
enum Precedence {
    /// The one that is a scrub pauses.
    Both,
    PreEmpts,
    Refused,
}

fn meet(new: Ticket, old: Ticket) -> Precedence {
    use Urgency::{Rebuild, Scrub, Upkeep};
    let (is_own, meets_own) = (new.owner == Owner::Daemon, old.owner == Owner::Daemon);
    match (new.urgency, old.urgency) {
        (Upkeep, _) => Precedence::Refused,
        (_, Upkeep) => Precedence::PreEmpts,
        (Rebuild, Scrub) => Precedence::Both,
        (Scrub, Rebuild) if is_own || meets_own => Precedence::Both,
        // Any repair begins with what is left to rebuild.
        (_, Rebuild) if meets_own && !is_own && new.kind == old.kind => Precedence::PreEmpts,
        (_, Rebuild) => Precedence::Refused,
        (Rebuild, _) if is_own => Precedence::PreEmpts,
        _ if meets_own && !is_own => Precedence::PreEmpts,
        _ => Precedence::Refused,
    }
}

struct Running {
    number: u64,
    /// Its urgency is that of the work that it is doing now.
    ticket: Ticket,
    /// Those that it has taken up.
    wishes: BTreeSet<Wish>,
    stop: Option<Stop>,
    has_started: bool,
    status: JobStatus,
    /// When its rate began to be measured, and how much was done by then.
    measured_from: Option<(Duration, u64)>,
}

impl Running {
    fn note_progress(&mut self, now: Duration, phase: &str, done_bytes: u64, total_bytes: u64) {
        if self.status.phase != phase || done_bytes < self.status.done_bytes {
            (self.status.phase, self.measured_from) = (phase.to_owned(), None);
        }
        let (since, first_bytes) = *self.measured_from.get_or_insert((now, done_bytes));
        let left =
            total_bytes.saturating_sub(done_bytes) as f64 / (done_bytes - first_bytes) as f64;
        let seconds = left * (now - since).as_secs_f64();
        self.status.seconds_left = seconds.is_finite().then_some(seconds.ceil() as u64);
        (self.status.done_bytes, self.status.total_bytes) = (done_bytes, total_bytes);
    }
}

/// Why the daemon leaves a wish alone for now. Any change of the drives ends that.
struct Setback {
    /// `None` if its owner stopped it.
    until: Option<Duration>,
    why: Option<String>,
}

#[derive(Default)]
struct Jobs {
    setbacks: BTreeMap<Wish, Setback>,
    running: Vec<Running>,
    begun: u64,
    /// Commands that wait for a job to make way. The daemon begins none meanwhile.
    waiting: usize,
    is_unmounting: bool,
}

impl Jobs {
    fn get(&mut self, number: u64) -> Option<&mut Running> {
        self.running.iter_mut().find(|job| job.number == number)
    }

    /// The one that isn't paused.
    fn foremost(&mut self) -> Option<&mut Running> {
        (self.running.iter_mut()).max_by_key(|job| job.ticket.urgency != Urgency::Scrub)
    }

    fn shown(&mut self) -> Option<&mut Running> {
        (self.foremost()).filter(|job| job.ticket.urgency != Urgency::Upkeep)
    }
}

pub struct JobRunner {
    pool: Arc<Pool>,
    jobs: Mutex<Jobs>,
    changed: Condvar,
}

impl JobRunner {
    pub fn new(pool: &Pool) -> Arc<JobRunner> {
        Arc::new(JobRunner {
            pool: pool.shared(),
            jobs: Mutex::default(),
            changed: Condvar::new(),
        })
    }

    pub fn status(&self) -> Option<JobStatus> {
        self.jobs.lock().shown().map(|job| job.status.clone())
    }

    /// Whether a running job would keep this one from its turn.
    pub fn would_refuse(&self, ticket: Ticket) -> bool {
        let is_in_the_way = |old: &Running| meet(ticket, old.ticket) == Precedence::Refused;
        self.jobs.lock().running.iter().any(is_in_the_way)
    }

    /// Lets the daemon try a wish, or with `None` all, at once.
    pub fn try_again(&self, only: Option<Wish>) {
        self.jobs
            .lock()
            .setbacks
            .retain(|wish, _| only.is_some_and(|only| only != *wish));
    }

    /// Whether the daemon should start a job for a wish now.
    pub(super) fn may_start(&self, wish: Wish) -> bool {
        let (jobs, now) = (self.jobs.lock(), self.pool.elapsed());
        let setback = jobs.setbacks.get(&wish).map(|setback| setback.until);
        if jobs.is_unmounting
            || jobs.waiting > 0
            || setback.is_some_and(|until| until.is_none_or(|until| now < until))
        {
            return false;
        }
        drop(jobs);
        let wanted = |state: &State| {
            let is_wanted = state.check_writable().is_ok() && agenda::is_wanted(state, wish);
            is_wanted.then(|| Ticket::for_wish(state, wish))
        };
        if self
            .pool
            .view(wanted)
            .is_none_or(|ticket| self.would_refuse(ticket))
        {
            return false;
        }
        let Err(error) = self.pool.view(|state| agenda::check(state, wish)) else {
            return true;
        };
        if setback.is_none() {
            log::warn!("a job has to wait: {error}");
        }
        if let (Wish::Protect, Some(drive)) = (wish, self.pool.view(drives_to_protect).first()) {
            let why = format!("the pool isn't safe without it: {error}");
            self.pool.drives().explain_absence(*drive, why);
        }
        let (until, why) = (Some(now + CHECK_AGAIN_AFTER), None);
        self.jobs
            .lock()
            .setbacks
            .insert(wish, Setback { until, why });
        false
    }

    /// Stops the running job, or else takes back the first wish that is waiting. Returns its kind
    /// once that is done.
    pub fn cancel(&self) -> Result<Option<&'static str>> {
        let mut jobs = self.jobs.lock();
        if let Some(job) = jobs.shown() {
            job.stop = Some(Stop::Cancelled);
            let (number, kind) = (job.number, job.ticket.kind);
            self.changed.notify_all();
            self.changed
                .wait_while(&mut jobs, |jobs| jobs.get(number).is_some());
            return Ok(Some(kind));
        }
        drop(jobs);
        // The owner's own wish is the one that they most likely mean.
        let blocked = blocked(&self.pool, Some(self)).into_iter();
        let Some((wish, kind, _)) = blocked.min_by_key(|(wish, ..)| *wish != Wish::Change) else {
            return Ok(None);
        };
        let (until, why) = (None, None);
        self.jobs
            .lock()
            .setbacks
            .insert(wish, Setback { until, why });
        self.pool.withdraw(wish);
        if self.pool.read_only().is_none() {
            self.pool.commit()?;
        }
        Ok(Some(kind))
    }

    /// Returns once no job runs, or will.
    pub fn stop_for_unmount(&self) {
        let mut jobs = self.jobs.lock();
        jobs.is_unmounting = true;
        for job in &mut jobs.running {
            job.stop.get_or_insert(Stop::Unmounted);
        }
        self.changed.notify_all();
        (self.changed).wait_while(&mut jobs, |jobs| !jobs.running.is_empty());
    }

    /// Does the daemon's own job for a wish. `work` gives the pool's health, if it has checked that.
    pub(super) fn run_own(
        &self,
        wish: Wish,
        work: impl FnOnce(&dyn Watch) -> Result<Option<Health>>,
    ) {
        let ticket = self.pool.view(|state| Ticket::for_wish(state, wish));
        log::info!("going on with a {} in the background", ticket.kind);
        let _ = self.run(ticket, &(), |watch| Ok(json!({ "health": work(watch)? })));
    }

    /// Does `work` in its turn. `client` hears of its progress, and may stop it.
    pub fn run(
        &self,
        ticket: Ticket,
        client: &dyn Watch,
        work: impl FnOnce(&dyn Watch) -> Result<Value>,
    ) -> (Result<Value>, Option<Stop>) {
        let number = match self.admit(ticket) {
            Ok(number) => number,
            Err((error, stop)) => return (Err(error), stop),
        };
        let outcome = work(&Supervisor {
            runner: self,
            number,
            ticket,
            client,
        });
        let mut jobs = self.jobs.lock();
        let ended = jobs.running.extract_if(.., |it| it.number == number).next();
        let job = ended.expect("a job is on the list until it ends");
        let is_stopped = matches!(outcome, Err(Error::Interrupted));
        let stop = is_stopped.then(|| job.stop.unwrap_or(Stop::Cancelled));
        if ticket.owner != Owner::Daemon {
            // The command may have removed what was in the way of some wish.
            jobs.setbacks
                .retain(|wish, it| it.until.is_none() && !job.wishes.contains(wish));
        }
        let until = stop.is_none().then(|| self.pool.elapsed() + RETRY_AFTER);
        let why = outcome.as_ref().err().filter(|_| !is_stopped);
        let is_set_back = outcome.is_err() || ticket.owner == Owner::Daemon;
        if is_set_back && matches!(stop, None | Some(Stop::Cancelled)) {
            // The healer asks for protection again and again, so that is held back even if it is met.
            let is_unmet = |wish: &Wish| {
                *wish == Wish::Protect || self.pool.view(|it| agenda::is_wanted(it, *wish))
            };
            for wish in job.wishes.into_iter().filter(is_unmet) {
                let why = why.map(Error::to_string);
                jobs.setbacks.insert(wish, Setback { until, why });
            }
        }
        if job.has_started && ticket.urgency != Urgency::Upkeep {
            self.pool.raise(job_ended(ticket.kind, &outcome, stop));
        }
        self.changed.notify_all();
        (outcome, stop)
    }

    fn admit(&self, ticket: Ticket) -> Result<u64, (Error, Option<Stop>)> {
        let (mut jobs, deadline) = (self.jobs.lock(), Instant::now() + TURN_PATIENCE);
        loop {
            if jobs.is_unmounting {
                return Err((Error::Interrupted, Some(Stop::Unmounted)));
            }
            let is_refused = |old: &&Running| meet(ticket, old.ticket) == Precedence::Refused;
            match jobs.running.iter().find(is_refused) {
                Some(_) if ticket.owner == Owner::Daemon => {
                    return Err((Error::Interrupted, Some(Stop::PreEmpted)));
                }
                Some(old) if old.stop.is_none() && Instant::now() >= deadline => {
                    let why = format!(
                        "`mendfs {}` is running on the pool; wait for it, or stop it with `mendfs cancel`",
                        old.ticket.kind
                    );
                    return Err((Error::Refused(why), None));
                }
                Some(_) => {}
                None => {
                    let mut is_clear = true;
                    for old in &mut jobs.running {
                        if meet(ticket, old.ticket) == Precedence::PreEmpts {
                            old.stop.get_or_insert(Stop::PreEmpted);
                            is_clear = false;
                        }
                    }
                    if is_clear {
                        return Ok(enter(&mut jobs, ticket));
                    }
                }
            }
            jobs.waiting += 1;
            self.changed.wait_for(&mut jobs, POLL);
            jobs.waiting -= 1;
        }
    }
}

fn enter(jobs: &mut Jobs, mut ticket: Ticket) -> u64 {
    // A plain repair begins with what is left to rebuild, so no rebuild may take its turn from it.
    if (ticket.kind, ticket.urgency) == ("repair", Urgency::Ordinary) {
        ticket.urgency = Urgency::Rebuild;
    }
    jobs.begun += 1;
    jobs.running.push(Running {
        number: jobs.begun,
        ticket,
        wishes: BTreeSet::new(),
        stop: None,
        has_started: false,
        status: JobStatus {
            kind: ticket.kind.to_owned(),
            phase: "starting".to_owned(),
            ..JobStatus::default()
        },
        measured_from: None,
    });
    jobs.begun
}

/// The wishes that are unmet and that no job is at work on, each with its kind of job and its cause.
fn blocked(pool: &Pool, runner: Option<&JobRunner>) -> Vec<(Wish, &'static str, String)> {
    let judge = |wish: Wish| {
        let jobs = runner.map(|runner| runner.jobs.lock());
        let setback = jobs.as_ref().and_then(|jobs| jobs.setbacks.get(&wish));
        let mut running = jobs.iter().flat_map(|jobs| &jobs.running);
        if running.any(|job| job.wishes.contains(&wish))
            || setback.is_some_and(|it| it.until.is_none())
        {
            return None;
        }
        let failure = setback.and_then(|setback| setback.why.clone());
        drop(jobs);
        pool.view(|state| {
            agenda::is_wanted(state, wish).then_some(())?;
            let is_recorded = !matches!(wish, Wish::Rebuild | Wish::FillIn);
            let is_unmounted = is_recorded && state.check_writable().is_err();
            let why = agenda::check(state, wish)
                .err()
                .map(|it| it.to_string())
                .or(failure)
                .or(is_unmounted.then(|| "the pool isn't mounted for writing".to_owned()))?;
            Some((wish, Ticket::for_wish(state, wish).kind, why))
        })
    };
    agenda::wishes().filter_map(judge).collect()
}

/// What `status` shows of the wishes that can't be met now.
pub fn waiting(pool: &Pool, runner: Option<&JobRunner>) -> Vec<Waiting> {
    let show = |(_, kind, why): (Wish, &str, String)| Waiting {
        kind: kind.to_owned(),
        why,
    };
    blocked(pool, runner).into_iter().map(show).collect()
}

fn job_ended(kind: &'static str, outcome: &Result<Value>, stop: Option<Stop>) -> Event {
    let (result, why) = match (outcome, stop) {
        (_, Some(Stop::Cancelled)) => ("cancelled", None),
        (_, Some(Stop::Unmounted | Stop::PreEmpted)) => ("interrupted", None),
        (Err(error), None) => ("failed", Some(error.to_string())),
        (Ok(report), None) => match report["health"].as_str() {
            Some("degraded") => ("degraded", None),
            Some("damaged") => ("damaged", None),
            _ => ("done", None),
        },
    };
    Event::JobEnded { kind, result, why }
}

/// What a job is given to report to.
struct Supervisor<'a> {
    runner: &'a JobRunner,
    number: u64,
    ticket: Ticket,
    client: &'a dyn Watch,
}

impl Watch for Supervisor<'_> {
    fn progress(&self, phase: &str, done_bytes: u64, total_bytes: u64) -> bool {
        while self.client.progress(phase, done_bytes, total_bytes) {
            let (mut jobs, now) = (self.runner.jobs.lock(), self.runner.pool.elapsed());
            let is_paused = jobs.foremost().is_some_and(|job| job.number != self.number);
            let Some(job) = jobs.get(self.number).filter(|job| job.stop.is_none()) else {
                return false;
            };
            job.note_progress(now, phase, done_bytes, total_bytes);
            if !is_paused {
                return true;
            }
            job.measured_from = None;
            self.runner.changed.wait_for(&mut jobs, POLL);
        }
        false
    }

    fn note_wish(&self, wish: Wish) {
        let now = self.runner.pool.view(|state| Ticket::for_wish(state, wish));
        if let Some(job) = self.runner.jobs.lock().get(self.number) {
            job.wishes.insert(wish);
            job.ticket.urgency = now.urgency;
        }
    }

    fn warn(&self, warning: &str) {
        self.client.warn(warning);
    }

    fn note_started(&self) {
        let mut jobs = self.runner.jobs.lock();
        let job = jobs.get(self.number);
        let is_news = job.is_some_and(|job| !std::mem::replace(&mut job.has_started, true));
        drop(jobs);
        if is_news {
            self.client.note_started();
        }
    }

    fn is_detached(&self) -> bool {
        self.ticket.owner != Owner::Command
    }

    fn is_postponed(&self) -> bool {
        let mut jobs = self.runner.jobs.lock();
        let stop = jobs.get(self.number).and_then(|job| job.stop);
        matches!(stop, Some(Stop::Unmounted | Stop::PreEmpted))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ticket(kind: &'static str, owner: Owner) -> Ticket {
        let urgency = match kind {
            "scrub" => Urgency::Scrub,
            "repair" => Urgency::Rebuild,
            _ => Urgency::Ordinary,
        };
        Ticket {
            kind,
            urgency,
            owner,
        }
    }

    #[test]
    fn a_rebuild_goes_first_and_the_daemons_other_jobs_make_way() {
        use Owner::{Command, Daemon, Detached};
        for (new, old, expected) in [
            (("repair", Command), ("scrub", Detached), Precedence::Both),
            (("scrub", Command), ("repair", Daemon), Precedence::Both),
            (("scrub", Command), ("repair", Command), Precedence::Refused),
            (("scrub", Command), ("scrub", Daemon), Precedence::PreEmpts),
            (("scrub", Command), ("scrub", Detached), Precedence::Refused),
            (
                ("repair", Command),
                ("repair", Daemon),
                Precedence::PreEmpts,
            ),
            (
                ("rebalance", Command),
                ("repair", Daemon),
                Precedence::Refused,
            ),
            (
                ("repair", Daemon),
                ("rebalance", Command),
                Precedence::PreEmpts,
            ),
            (("repair", Daemon), ("repair", Command), Precedence::Refused),
            (
                ("rebalance", Daemon),
                ("scrub", Daemon),
                Precedence::Refused,
            ),
        ] {
            let found = meet(ticket(new.0, new.1), ticket(old.0, old.1));
            assert_eq!(found, expected, "{new:?} meets {old:?}");
        }
    }

    #[test]
    fn the_time_left_follows_the_rate_of_this_run_alone() {
        let mut jobs = Jobs::default();
        let number = enter(&mut jobs, ticket("scrub", Owner::Daemon));
        let job = jobs.get(number).unwrap();
        job.note_progress(Duration::from_secs(100), "checking", 500, 1000);
        assert_eq!(job.status.seconds_left, None);
        job.note_progress(Duration::from_secs(110), "checking", 600, 1000);
        assert_eq!(job.status.seconds_left, Some(40));
    }
}
