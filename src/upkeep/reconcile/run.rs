//! One job's pursuit of some wishes, whether a command has just recorded them or a mounted pool
//! has found them.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::rebuild::{Goal, fill_in, rebuild};
use super::tasks::{Asker, Step, Tasks};
use super::ticket::Ticket;
use super::{agenda, change, protect};
use crate::drive::Drive;
use crate::error::{Error, Result};
use crate::ids::{DriveId, GroupId};
use crate::meta::Counter;
use crate::pool::{DriveChange, Health, Outcome, Pool, Replacement, State, Watch, Wish};
use crate::upkeep::check::{CheckReport, Findings, mend_from};

pub struct Run<'a> {
    pool: &'a Pool,
    watch: &'a dyn Watch,
    pub findings: Findings,
    /// What [`Run::wait`] is to wait for.
    wishes: BTreeSet<Wish>,
    goal: Goal,
    scrub_from: GroupId,
    /// The directory that the user gave for a drive that is leaving.
    named: Option<Arc<dyn Drive>>,
}

impl<'a> Run<'a> {
    /// It takes in the drives as they are now.
    pub fn new(pool: &'a Pool, watch: &'a dyn Watch) -> Run<'a> {
        let findings = Findings::new(pool);
        pool.drives().check();
        pool.drives().measure_hosts();
        let (wishes, goal, scrub_from) = (BTreeSet::new(), Goal::Safety, GroupId(u64::MAX));
        Run {
            pool,
            watch,
            findings,
            wishes,
            goal,
            scrub_from,
            named: None,
        }
    }

    fn add(&mut self, wish: Wish) -> Result<()> {
        self.pool.view(State::check_writable)?;
        self.watch.note_wish(wish);
        self.wishes.insert(wish);
        Ok(())
    }

    pub fn wish_rebuild(&mut self, goal: Goal) -> Result<()> {
        self.goal = goal;
        self.add(Wish::Rebuild)
    }

    pub fn wish_protection(&mut self, drives: &[DriveId]) -> Result<()> {
        self.add(Wish::Protect)?;
        self.pool.drives().wish_protection(drives);
        self.wish_rebuild(Goal::Safety)
    }

    /// The pool has one change of drives on record, so this refuses one that would erase another.
    pub fn check_change(&self, change: DriveChange) -> Result<()> {
        self.pool.view(|state| match state.jobs().change {
            Some(waiting) if !change.supersedes(waiting, state.members()) => {
                Err(Error::Refused(format!(
                    "`mendfs {}` has yet to finish; let the mounted pool finish it, or drop it there with `mendfs cancel`",
                    Ticket::for_wish(state, Wish::Change).kind
                )))
            }
            _ => Ok(()),
        })
    }

    /// Puts new drives in the place of lost ones.
    pub fn replace(&self, pairs: &[Replacement]) -> Result<()> {
        let waiting = self.pool.view(State::jobs).change;
        self.pool.drives().replace(pairs)?;
        self.warn_if_dropped(waiting);
        Ok(())
    }

    fn warn_if_dropped(&self, waiting: Option<DriveChange>) {
        if waiting.is_some() && waiting != self.pool.view(State::jobs).change {
            self.watch
                .warn("this takes the place of the change of drives that was waiting");
        }
    }

    pub fn wish_change(
        &mut self,
        change: DriveChange,
        named: Option<Arc<dyn Drive>>,
    ) -> Result<()> {
        self.pool.view(State::check_writable)?;
        self.check_change(change)?;
        let waiting = self.pool.view(State::jobs).change;
        let is_passing = !change.is_lasting() && !self.watch.is_detached();
        self.pool
            .record_jobs(|it| (it.change, it.is_change_passing) = (Some(change), is_passing));
        self.warn_if_dropped(waiting);
        self.named = named;
        self.add(Wish::Change)
    }

    /// Scrubs from `first` on, or from earlier if an interrupted scrub or a stale drive needs that.
    pub fn scrub(&mut self, first: GroupId) -> Result<()> {
        self.add(Wish::Scrub)?;
        self.pool.record_jobs(|record| record.is_scrubbing = true);
        self.scrub_from = first;
        self.wait()
    }

    /// Makes the wishes durable, and fulfils them in the agenda's order. They stay on record if the
    /// job is only put off, or if it is the daemon's and something is in its way.
    pub fn wait(&mut self) -> Result<()> {
        let outcome = self.fulfil_all();
        let goes_on_later = match outcome {
            Ok(()) | Err(Error::BeyondRepair(_)) => false,
            Err(Error::Interrupted) => self.watch.is_postponed(),
            Err(_) => self.watch.is_detached(),
        };
        let is_passing = self.pool.view(State::jobs).is_change_passing;
        for wish in std::mem::take(&mut self.wishes) {
            if !goes_on_later || (wish == Wish::Change && is_passing) {
                self.pool.withdraw(wish);
            }
        }
        outcome.and(self.pool.commit_and_reclaim())
    }

    fn fulfil_all(&mut self) -> Result<()> {
        let pool = self.pool;
        pool.commit()?;
        self.watch.note_started();
        let is_stuck = || !pool.view(State::full_replacements).is_empty();
        let mut put_off: Result<()> = Ok(());
        for wish in agenda::wishes() {
            if self.wishes.contains(&wish) {
                self.watch.note_wish(wish);
                match self.fulfil(wish) {
                    // The other wishes may make the pool safe without a replacement that is full.
                    Err(error @ Error::Io { .. }) if wish == Wish::Rebuild && is_stuck() => {
                        put_off = Err(error)
                    }
                    outcome => outcome?,
                }
                self.wishes.remove(&wish);
                pool.withdraw(wish);
            }
        }
        match (put_off, pool.view(State::full_replacements).first()) {
            (Err(error), Some(id)) => Err(Error::Obstructed(format!(
                "drive {id} can't be rebuilt: {error}; delete other files from its disk and run `mendfs repair` again, or do without it with --protect"
            ))),
            _ => Ok(()),
        }
    }

    fn fulfil(&mut self, wish: Wish) -> Result<()> {
        let (pool, watch, findings) = (self.pool, self.watch, &mut self.findings);
        match wish {
            Wish::Rebuild => rebuild(pool, self.goal, findings, watch),
            Wish::Protect => protect::protect(pool, findings, watch),
            Wish::FillIn => fill_in(pool, watch),
            Wish::Change => change::carry_out(pool, self.named.as_deref(), findings, watch),
            Wish::Scrub => mend_from(pool, self.scrub_from, watch, findings),
        }
    }

    /// Does a task until it can do no more. `left_bytes` measures what it has yet to do.
    pub fn complete(&self, step: Step, phase: &str, left_bytes: fn(&State) -> u64) -> Result<()> {
        let (pool, mut tasks) = (self.pool, Tasks::for_asker(Asker::Command));
        let total_bytes = pool.view(left_bytes);
        let mut has_worked = || {
            let _upkeep = pool.lock_upkeep();
            step(&mut tasks, pool).map(|outcome| outcome == Some(Outcome::Done))
        };
        while has_worked()? {
            pool.tick()?;
            let done_bytes = total_bytes.saturating_sub(pool.view(left_bytes));
            self.watch.report(phase, done_bytes, total_bytes)?;
        }
        Ok(())
    }

    pub fn reseal(&self) -> Result<()> {
        self.complete(Tasks::reseal, "encrypting", |state| {
            state.db().counter(Counter::OldKeyBytes)
        })
    }

    /// Gives drives their share of the blocks that were written without them.
    pub fn catch_up(&self) -> Result<()> {
        self.complete(Tasks::widen, "catching up", |state| {
            state.groups().skipped_bytes()
        })
    }

    /// Waits, and then mends the blocks that are marked and the drives that are stale.
    pub fn wait_and_mend(mut self) -> Result<CheckReport> {
        self.wait()?;
        self.findings.mend_marked(self.pool)?;
        if self.pool.view(|state| state.members().has_stale()) {
            self.scrub(GroupId(u64::MAX))?;
        } else {
            self.findings.rescue(self.pool)?;
        }
        self.end_repair()
    }

    /// Lets go of what the repair has made needless, and reports.
    pub fn end_repair(self) -> Result<CheckReport> {
        let pool = self.pool;
        for group in pool.mover().groups_with_needless_patches() {
            pool.mover().drop_patches(group, false)?;
        }
        while pool.checkpoint_step()? {}
        pool.commit()?;
        pool.drives().release_predecessors()?;
        self.findings.report(pool)
    }

    /// Does a job that nobody waits for. Returns the pool's health, if the job has checked it.
    pub(super) fn go_on_with(mut self, wish: Wish) -> Result<Option<Health>> {
        // The wish may have been that of a command, which has ended since.
        if !self.pool.view(|state| agenda::is_wanted(state, wish)) {
            return Ok(None);
        }
        self.add(wish)?;
        let report = match wish {
            Wish::Rebuild | Wish::Protect => {
                self.wish_rebuild(Goal::Safety)?;
                self.wait_and_mend()
            }
            Wish::Scrub => self.wait().and_then(|()| self.findings.report(self.pool)),
            Wish::FillIn | Wish::Change => return self.wait().map(|()| None),
        };
        Ok(Some(report?.health))
    }
}
