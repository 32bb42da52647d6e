//! The long jobs of a mounted pool: which may run, how far they are, and stopping them.
//!
//! One runs at a time. A scrub pauses while a rebuild runs, and a job that the daemon began by
//! itself makes way for one that the owner asks for. Long upkeep is a job too, so that it can be
//! stopped, but it makes way for any other and nobody is told of it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use serde_json::Value;

use super::Watch;
use crate::error::{Error, Result};
use crate::pool::{Event, JobStatus, Pool};

/// A job whose command has just left needs a moment to notice.
const TURN_PATIENCE: Duration = Duration::from_secs(1);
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

/// Why a job is told to stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    Cancelled,
    Unmounted,
    PreEmpted,
}

/// How a job ended, and whether it was told to.
pub type Ending = (Result<Value>, Option<Stop>);

/// What becomes of a job that meets one that is running.
#[derive(Debug, PartialEq, Eq)]
enum Meeting {
    /// The one that is a scrub pauses.
    Both,
    PreEmpts,
    Refused,
}

fn meet(new: Ticket, old: Ticket) -> Meeting {
    use Urgency::{Rebuild, Scrub, Upkeep};
    let (is_own, meets_own) = (new.owner == Owner::Daemon, old.owner == Owner::Daemon);
    match (new.urgency, old.urgency) {
        (Upkeep, _) => Meeting::Refused,
        (_, Upkeep) => Meeting::PreEmpts,
        (Rebuild, Scrub) => Meeting::Both,
        (Scrub, Rebuild) if is_own || meets_own => Meeting::Both,
        // Any repair begins with what is left to rebuild.
        (_, Rebuild) if meets_own && !is_own && new.kind == old.kind => Meeting::PreEmpts,
        (_, Rebuild) => Meeting::Refused,
        (Rebuild, _) if is_own && new.kind != old.kind => Meeting::PreEmpts,
        _ if meets_own && !is_own => Meeting::PreEmpts,
        _ => Meeting::Refused,
    }
}

struct Running {
    number: u64,
    ticket: Ticket,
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

#[derive(Default)]
struct Board {
    running: Vec<Running>,
    begun: u64,
    /// Commands that wait for a job to make way. The daemon begins none meanwhile.
    waiting: usize,
    is_unmounting: bool,
}

impl Board {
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
    board: Mutex<Board>,
    changed: Condvar,
}

impl JobRunner {
    pub fn new(pool: &Arc<Pool>) -> Arc<JobRunner> {
        Arc::new(JobRunner {
            pool: pool.clone(),
            board: Mutex::default(),
            changed: Condvar::new(),
        })
    }

    pub fn status(&self) -> Option<JobStatus> {
        self.board.lock().shown().map(|job| job.status.clone())
    }

    /// Whether a job of the daemon's own would get its turn.
    pub(super) fn would_admit(&self, ticket: Ticket) -> bool {
        let board = self.board.lock();
        let is_in_the_way = |old: &Running| meet(ticket, old.ticket) == Meeting::Refused;
        !board.is_unmounting && board.waiting == 0 && !board.running.iter().any(is_in_the_way)
    }

    /// Stops the running job, and returns its kind once it has ended.
    pub fn cancel(&self) -> Option<&'static str> {
        let mut board = self.board.lock();
        let job = board.shown()?;
        job.stop = Some(Stop::Cancelled);
        let (number, kind) = (job.number, job.ticket.kind);
        self.changed.notify_all();
        (self.changed).wait_while(&mut board, |board| board.get(number).is_some());
        Some(kind)
    }

    /// Returns once no job runs, or will.
    pub fn stop_for_unmount(&self) {
        let mut board = self.board.lock();
        board.is_unmounting = true;
        for job in &mut board.running {
            job.stop.get_or_insert(Stop::Unmounted);
        }
        self.changed.notify_all();
        (self.changed).wait_while(&mut board, |board| !board.running.is_empty());
    }

    /// Does `work` in its turn. `client` hears of its progress, and may stop it.
    pub fn run(
        &self,
        ticket: Ticket,
        client: &dyn Watch,
        work: impl FnOnce(&dyn Watch) -> Result<Value>,
    ) -> Ending {
        let number = match self.admit(ticket) {
            Ok(number) => number,
            Err(refusal) => return refusal,
        };
        let outcome = work(&Supervisor {
            runner: self,
            number,
            ticket,
            client,
        });
        let mut board = self.board.lock();
        let ended = board
            .running
            .extract_if(.., |job| job.number == number)
            .next();
        let (stop, has_started) = ended.map_or((None, false), |job| (job.stop, job.has_started));
        let stop = match &outcome {
            Err(Error::Interrupted) => stop.or(Some(Stop::Cancelled)),
            _ => None,
        };
        if has_started && ticket.urgency != Urgency::Upkeep {
            self.pool.raise(job_ended(ticket.kind, &outcome, stop));
        }
        self.changed.notify_all();
        (outcome, stop)
    }

    fn admit(&self, ticket: Ticket) -> Result<u64, Ending> {
        let (mut board, deadline) = (self.board.lock(), Instant::now() + TURN_PATIENCE);
        loop {
            if board.is_unmounting {
                return Err((Err(Error::Interrupted), Some(Stop::Unmounted)));
            }
            let is_refused = |old: &&Running| meet(ticket, old.ticket) == Meeting::Refused;
            match board.running.iter().find(is_refused) {
                Some(_) if ticket.owner == Owner::Daemon => {
                    return Err((Err(Error::Interrupted), Some(Stop::PreEmpted)));
                }
                Some(old) if old.stop.is_none() && Instant::now() >= deadline => {
                    let why = format!(
                        "`mendfs {}` is running on the pool; wait for it, or stop it with `mendfs cancel`",
                        old.ticket.kind
                    );
                    return Err((Err(Error::Refused(why)), None));
                }
                Some(_) => {}
                None => {
                    let mut is_clear = true;
                    for old in &mut board.running {
                        if meet(ticket, old.ticket) == Meeting::PreEmpts {
                            old.stop.get_or_insert(Stop::PreEmpted);
                            is_clear = false;
                        }
                    }
                    if is_clear {
                        return Ok(enter(&mut board, ticket));
                    }
                }
            }
            board.waiting += 1;
            self.changed.wait_for(&mut board, POLL);
            board.waiting -= 1;
        }
    }
}

fn enter(board: &mut Board, ticket: Ticket) -> u64 {
    board.begun += 1;
    board.running.push(Running {
        number: board.begun,
        ticket,
        stop: None,
        has_started: false,
        status: JobStatus {
            kind: ticket.kind.to_owned(),
            phase: "starting".to_owned(),
            done_bytes: 0,
            total_bytes: 0,
            seconds_left: None,
        },
        measured_from: None,
    });
    board.begun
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
            let (mut board, now) = (self.runner.board.lock(), self.runner.pool.elapsed());
            let is_paused = board
                .foremost()
                .is_some_and(|job| job.number != self.number);
            let Some(job) = board.get(self.number).filter(|job| job.stop.is_none()) else {
                return false;
            };
            job.note_progress(now, phase, done_bytes, total_bytes);
            if !is_paused {
                return true;
            }
            job.measured_from = None;
            self.runner.changed.wait_for(&mut board, POLL);
        }
        false
    }

    fn warn(&self, warning: &str) {
        self.client.warn(warning);
    }

    fn note_started(&self) {
        let mut board = self.runner.board.lock();
        let job = board.get(self.number);
        let is_news = job.is_some_and(|job| !std::mem::replace(&mut job.has_started, true));
        drop(board);
        if is_news {
            self.client.note_started();
        }
    }

    fn is_detached(&self) -> bool {
        self.ticket.owner != Owner::Command
    }

    fn is_postponed(&self) -> bool {
        let stop = self
            .runner
            .board
            .lock()
            .get(self.number)
            .and_then(|job| job.stop);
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
            (("repair", Command), ("scrub", Detached), Meeting::Both),
            (("scrub", Command), ("repair", Daemon), Meeting::Both),
            (("scrub", Command), ("repair", Command), Meeting::Refused),
            (("scrub", Command), ("scrub", Daemon), Meeting::PreEmpts),
            (("scrub", Command), ("scrub", Detached), Meeting::Refused),
            (("repair", Command), ("repair", Daemon), Meeting::PreEmpts),
            (("rebalance", Command), ("repair", Daemon), Meeting::Refused),
            (
                ("repair", Daemon),
                ("rebalance", Command),
                Meeting::PreEmpts,
            ),
            (("repair", Daemon), ("repair", Command), Meeting::Refused),
            (("rebalance", Daemon), ("scrub", Daemon), Meeting::Refused),
        ] {
            let meeting = meet(ticket(new.0, new.1), ticket(old.0, old.1));
            assert_eq!(meeting, expected, "{new:?} meets {old:?}");
        }
    }

    #[test]
    fn the_time_left_follows_the_rate_of_this_run_alone() {
        let mut board = Board::default();
        let number = enter(&mut board, ticket("scrub", Owner::Daemon));
        let job = board.get(number).unwrap();
        job.note_progress(Duration::from_secs(100), "checking", 500, 1000);
        assert_eq!(job.status.seconds_left, None);
        job.note_progress(Duration::from_secs(110), "checking", 600, 1000);
        assert_eq!(job.status.seconds_left, Some(40));
    }
}
