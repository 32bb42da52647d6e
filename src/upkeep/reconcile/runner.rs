//! The jobs of a mounted pool: which may run, how far they are, stopping them, and when a wish is
//! tried again.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use serde_json::{Value, json};

use super::agenda;
use super::ticket::{Owner, Precedence, Ticket, Urgency, meet};
use crate::error::{Error, Result};
use crate::pool::{Event, Health, JobStatus, Pool, State, Waiting, Watch, Wish};

/// A job whose command has just left needs a moment to notice.
const TURN_PATIENCE: Duration = Duration::from_secs(1);
/// A job that failed, or left its wish unmet, is tried again after this long.
const RETRY_AFTER: Duration = Duration::from_secs(10 * 60);
/// The same for a wish that was found to be impossible without trying, which takes no I/O.
const CHECK_AGAIN_AFTER: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(100);

/// Why a job is told to stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    Cancelled,
    Unmounted,
    PreEmpted,
}

struct Running {
    number: u64,
    /// Its urgency is that of the work that it is doing now.
    ticket: Ticket,
    /// Those that it has taken up.
    wishes: BTreeSet<Wish>,
    stop: Option<Stop>,
    has_started: bool,
    /// The drives have changed since it began, so another try may end differently.
    is_outdated: bool,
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

/// Why the daemon leaves a wish alone for now. A drive that comes into use ends that.
#[derive(Clone, PartialEq)]
enum Setback {
    /// Its owner stopped it.
    Stopped,
    /// When to try it again, and the error that its job ended with, if any.
    Until(Duration, Option<String>),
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
        let running = self.running.iter_mut();
        running.max_by_key(|job| job.ticket.urgency != Urgency::Scrub)
    }

    fn shown(&mut self) -> Option<&mut Running> {
        self.foremost()
            .filter(|it| it.ticket.urgency != Urgency::Upkeep)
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
        let Jobs {
            setbacks, running, ..
        } = &mut *self.jobs.lock();
        setbacks.retain(|wish, _| only.is_some_and(|only| only != *wish));
        running.iter_mut().for_each(|job| job.is_outdated = true);
    }

    /// Whether the daemon should start a job for a wish now.
    pub(super) fn may_start(&self, wish: Wish) -> bool {
        let (pool, jobs, now) = (&self.pool, self.jobs.lock(), self.pool.elapsed());
        let setback = jobs.setbacks.get(&wish).cloned();
        let is_over = |it: &Setback| matches!(it, Setback::Until(time, _) if now >= *time);
        let is_free = !jobs.is_unmounting && jobs.waiting == 0 && setback.iter().all(is_over);
        drop(jobs);
        let is_wanted = |it: &State| it.check_writable().is_ok() && agenda::is_wanted(it, wish);
        let ticket = || pool.view(|state| Ticket::for_wish(state, wish));
        if !is_free || !pool.view(is_wanted) || self.would_refuse(ticket()) {
            return false;
        }
        let Err(error) = pool.view(|state| agenda::check(state, wish)) else {
            return true;
        };
        if setback.is_none() {
            log::warn!("the {} has to wait: {error}", ticket().kind);
        }
        let later = Setback::Until(now + CHECK_AGAIN_AFTER, None);
        let setbacks = &mut self.jobs.lock().setbacks;
        if setbacks.get(&wish) == setback.as_ref() {
            setbacks.insert(wish, later);
        }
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
        // The next mount would go on with a wish whose end isn't on record.
        self.pool.view(State::check_writable)?;
        self.jobs.lock().setbacks.insert(wish, Setback::Stopped);
        self.pool.withdraw(wish);
        self.pool.commit().map(|()| Some(kind))
    }

    /// Returns once no job runs, or will.
    pub fn stop_for_unmount(&self) {
        let mut jobs = self.jobs.lock();
        jobs.is_unmounting = true;
        for job in &mut jobs.running {
            job.stop.get_or_insert(Stop::Unmounted);
        }
        self.changed.notify_all();
        self.changed
            .wait_while(&mut jobs, |jobs| !jobs.running.is_empty());
    }

    /// Does the daemon's own job for a wish. `work` gives the pool's health, if it has checked that.
    pub(super) fn run_own(
        &self,
        wish: Wish,
        work: impl FnOnce(&dyn Watch) -> Result<Option<Health>>,
    ) {
        let ticket = self.pool.view(|state| Ticket::for_wish(state, wish));
        log::info!("going on with the {} in the background", ticket.kind);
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
        let is_own = ticket.owner == Owner::Daemon;
        if !is_own {
            // The command may have removed what was in the way of some wish.
            let stays = |wish: &Wish, it: &mut Setback| {
                *it == Setback::Stopped && !job.wishes.contains(wish)
            };
            jobs.setbacks.retain(stays);
        }
        let why = outcome.as_ref().err().map(Error::to_string);
        let setback = match stop {
            Some(Stop::Cancelled) => Some(Setback::Stopped),
            None if !job.is_outdated && (is_own || why.is_some()) => {
                Some(Setback::Until(self.pool.elapsed() + RETRY_AFTER, why))
            }
            _ => None,
        };
        // The healer asks for protection again and again, so that is held back even if it is met.
        let is_unmet = |wish: &Wish| {
            *wish == Wish::Protect || self.pool.view(|it| agenda::is_wanted(it, *wish))
        };
        let unmet = job.wishes.into_iter().filter(is_unmet);
        jobs.setbacks
            .extend(unmet.filter_map(|wish| Some((wish, setback.clone()?))));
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
        is_outdated: false,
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
        let mut running = jobs.iter().flat_map(|jobs| &jobs.running);
        let failure = match jobs.as_ref().and_then(|jobs| jobs.setbacks.get(&wish)) {
            _ if running.any(|job| job.wishes.contains(&wish)) => return None,
            Some(Setback::Stopped) => return None,
            Some(Setback::Until(_, why)) => why.clone(),
            None => None,
        };
        drop(jobs);
        pool.view(|state| {
            agenda::is_wanted(state, wish).then_some(())?;
            let is_recorded = !matches!(wish, Wish::Rebuild | Wish::FillIn);
            let is_unmounted = is_recorded && state.check_writable().is_err();
            let obstacle = agenda::check(state, wish).err().map(|it| it.to_string());
            let unmounted = is_unmounted.then(|| "the pool isn't mounted for writing".to_owned());
            let why = obstacle.or(failure).or(unmounted)?;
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

    #[test]
    fn the_time_left_follows_the_rate_of_this_run_alone() {
        let mut jobs = Jobs::default();
        let number = enter(
            &mut jobs,
            Ticket::new("scrub", Urgency::Scrub, Owner::Daemon),
        );
        let job = jobs.get(number).unwrap();
        job.note_progress(Duration::from_secs(100), "checking", 500, 1000);
        assert_eq!(job.status.seconds_left, None);
        job.note_progress(Duration::from_secs(110), "checking", 600, 1000);
        assert_eq!(job.status.seconds_left, Some(40));
    }
}
