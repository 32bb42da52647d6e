//! Taking and expiring snapshots by the pool's schedule.

use std::sync::Arc;

use crate::error::{Error, Result};
use crate::ids::SnapshotId;
use crate::layout::schedule::Schedule;
use crate::pool::{Outcome, Pool, State, Taker};

/// Each period is decided once, as it begins. Otherwise the first change after a quiet time
/// would get a snapshot of its own, half done.
#[derive(Default)]
pub struct SnapshotTimer {
    /// The schedule and the time of the last decision.
    decided: Option<(Schedule, u64)>,
    /// The schedule and the time at which a new period was seen to have begun.
    begun: Option<(Schedule, u64)>,
    /// Brings into the pool what programs have stored to mapped files.
    flush_mappings: Option<Box<dyn Fn() + Send>>,
    /// Whether some snapshot may have expired since the last look.
    may_expire: bool,
}

fn is_due(state: &State, schedule: Schedule, now: u64) -> Result<bool> {
    match state.snapshots().iter().rfind(|it| it.is_scheduled) {
        Some(last) => {
            Ok(schedule.separates(last.created, now) && state.db().has_changed_since(last.id)?)
        }
        None => Ok(!schedule.is_off()),
    }
}

impl SnapshotTimer {
    pub fn for_mount(flush_mappings: impl Fn() + Send + 'static) -> SnapshotTimer {
        SnapshotTimer {
            flush_mappings: Some(Box::new(flush_mappings)),
            ..SnapshotTimer::default()
        }
    }

    /// Notes whether a period has begun, and if so flushes the mappings, whose stores may be its
    /// only changes. The caller mustn't hold the upkeep lock, which those writes may need.
    pub fn look_at_clock(&mut self, pool: &Pool) -> Result<()> {
        let schedule = pool.view(|state| Ok(state.settings().snapshots))?;
        let now = pool.now().seconds.max(0) as u64;
        let is_decided = self
            .decided
            .is_some_and(|(old, then)| old == schedule && !schedule.separates(then, now));
        self.begun = (!is_decided).then_some((schedule, now));
        if let Some(flush_mappings) = &self.flush_mappings
            && !is_decided
            && !schedule.is_off()
        {
            flush_mappings();
        }
        Ok(())
    }

    pub fn take_if_due(&mut self, pool: &Arc<Pool>) -> Result<Option<Outcome>> {
        let Some((schedule, now)) = self.begun.take() else {
            return Ok(None);
        };
        self.may_expire = true;
        let is_due = pool.view(|state| is_due(state, schedule, now))?;
        match is_due
            .then(|| pool.take_snapshot(Taker::Schedule))
            .transpose()
        {
            Err(Error::Crowded) => return Ok(Some(Outcome::NoRoom)),
            Err(Error::Refused(why)) => log::warn!("a scheduled snapshot was left out: {why}"),
            taken => drop(taken?),
        }
        self.decided = Some((schedule, now));
        Ok(is_due.then_some(Outcome::Done))
    }

    pub fn expire(&mut self, pool: &Arc<Pool>) -> Result<Option<Outcome>> {
        if !self.may_expire {
            return Ok(None);
        }
        let expired: Vec<SnapshotId> = pool.view(|state| {
            let scheduled = state.snapshots().iter().filter(|it| it.is_scheduled);
            let (ids, times): (Vec<SnapshotId>, Vec<u64>) =
                scheduled.map(|it| (it.id, it.created)).unzip();
            let verdicts = ids
                .into_iter()
                .zip(state.settings().snapshots.keeps(&times));
            Ok(verdicts
                .filter_map(|(id, is_kept)| (!is_kept).then_some(id))
                .collect())
        })?;
        expired
            .iter()
            .try_for_each(|id| pool.delete_snapshot(*id))?;
        self.may_expire = false;
        Ok(expired.first().map(|_| Outcome::Done))
    }
}
