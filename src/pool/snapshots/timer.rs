//! Taking and expiring snapshots by the pool's schedule.

use std::time::Duration;

use super::life::Taker;
use crate::error::{Error, Result};
use crate::layout::schedule::Schedule;
use crate::meta::Snapshot;
use crate::pool::{Outcome, Pool, State};

/// How soon an expired snapshot that was in use is looked at again.
const EXPIRE_AGAIN_AFTER: Duration = Duration::from_secs(60);

const RETRY_AFTER: Duration = Duration::from_secs(30);

/// What only a mount can do for the schedule.
pub trait Mounted: Send {
    /// Brings into the pool what programs have stored to mapped files. No lock is held.
    fn flush_mappings(&self) {}

    /// The names of the snapshots that are bound to another path, or have a process's working directory.
    fn visited_snapshots(&self) -> Vec<Vec<u8>> {
        Vec::new()
    }
}

/// The pool is used through no mount.
impl Mounted for () {}

/// Whether a period gets a snapshot is decided once, as it begins. Otherwise the first change after
/// a quiet time would cause a snapshot at once, which would catch that change half done.
#[derive(Default)]
pub struct SnapshotTimer {
    /// The schedule and the time of the last decision.
    decided: Option<(Schedule, u64)>,
    /// The schedule and the time at which a new period was seen to have begun.
    begun: Option<(Schedule, u64)>,
    /// When a snapshot that is due was last found to be impossible.
    tried: Option<Duration>,
    mount: Option<Box<dyn Mounted>>,
    /// When to look for snapshots that have expired, if any may have.
    expire_at: Option<Duration>,
}

fn is_due(state: &State, schedule: Schedule, now: u64) -> Result<bool> {
    match state.snapshots().iter().rfind(|it| it.is_scheduled) {
        // A replica's schedule only expires what it receives.
        _ if state.db().is_replica() => Ok(false),
        Some(last) => {
            Ok(schedule.separates(last.created, now) && state.db().has_changed_since(last.id)?)
        }
        None => Ok(!schedule.is_off()),
    }
}

impl SnapshotTimer {
    pub fn for_mount(mount: impl Mounted + 'static) -> SnapshotTimer {
        SnapshotTimer {
            mount: Some(Box::new(mount)),
            ..SnapshotTimer::default()
        }
    }

    /// Notes whether a period has begun, and if so flushes the mappings, whose stores may be its
    /// only changes. The caller mustn't hold the upkeep lock, which those writes may need.
    pub fn look_at_clock(&mut self, pool: &Pool) {
        let schedule = pool.view(|state| state.settings().snapshots);
        let now = pool.now().since_1970();
        let is_this_period =
            |(old, then): (Schedule, u64)| old == schedule && !schedule.separates(then, now);
        // After a snapshot couldn't be taken, neither it nor the flush is tried again for a while.
        let is_resting = |tried: Duration| pool.elapsed() < tried + RETRY_AFTER;
        // The period's snapshot waits for a rollback to end.
        let is_decided = pool.snapshots().rollback().is_some()
            || self.decided.is_some_and(is_this_period)
            || self.tried.is_some_and(is_resting);
        self.begun = (!is_decided).then_some((schedule, now));
        if let Some(mount) = &self.mount
            && !is_decided
            && !schedule.is_off()
        {
            mount.flush_mappings();
        }
    }

    pub fn take_if_due(&mut self, pool: &Pool) -> Result<Option<Outcome>> {
        let Some((schedule, now)) = self.begun.take() else {
            return Ok(None);
        };
        (self.expire_at, self.tried) = (Some(Duration::ZERO), Some(pool.elapsed()));
        let is_due = pool.view(|state| is_due(state, schedule, now))?;
        let take = || pool.snapshots().take(Taker::Schedule);
        match is_due.then(take).transpose() {
            Err(Error::Crowded) => return Ok(Some(Outcome::NoRoom)),
            Err(Error::Refused(why)) => log::warn!("a scheduled snapshot was left out: {why}"),
            taken => drop(taken?),
        }
        (self.decided, self.tried) = (Some((schedule, now)), None);
        Ok(is_due.then_some(Outcome::Done))
    }

    pub fn expire(&mut self, pool: &Pool) -> Result<Option<Outcome>> {
        if self.expire_at.is_none_or(|time| pool.elapsed() < time)
            || pool.snapshots().rollback().is_some()
        {
            return Ok(None);
        }
        let expired = pool.view(|state| expired(state, pool.now().since_1970()));
        let mount = self.mount.as_ref().filter(|_| !expired.is_empty());
        let visited = mount.map(|mount| mount.visited_snapshots());
        let mut deleted: usize = 0;
        for snapshot in &expired {
            let is_visited = visited.iter().flatten().any(|name| *name == snapshot.name);
            let _in_use = is_visited.then(|| pool.snapshots().hold(snapshot.id));
            deleted += usize::from(pool.snapshots().expire(snapshot.id)?);
        }
        self.expire_at = (deleted < expired.len()).then(|| pool.elapsed() + EXPIRE_AGAIN_AFTER);
        Ok((deleted > 0).then_some(Outcome::Done))
    }
}

fn expired(state: &State, now: u64) -> Vec<Snapshot> {
    let (schedule, is_replica) = (state.settings().snapshots, state.db().is_replica());
    let may_expire = |it: &&Snapshot| it.is_scheduled || (is_replica && it.is_received);
    let ruled = || state.snapshots().iter().filter(may_expire);
    let times: Vec<u64> = ruled().map(|it| it.created).collect();
    let verdicts = ruled().zip(if is_replica {
        schedule.keeps_received(&times, now)
    } else {
        schedule.keeps(&times)
    });
    let expired = verdicts.filter(|(_, is_kept)| !is_kept);
    expired.map(|(snapshot, _)| snapshot.clone()).collect()
}
