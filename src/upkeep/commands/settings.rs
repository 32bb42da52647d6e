//! `set` and `upgrade`.

use serde::{Deserialize, Serialize};

use crate::coding::{Compression, Redundancy};
use crate::drive::{Features, PoolName};
use crate::error::Result;
use crate::layout::policy::Policy;
use crate::layout::schedule::Schedule;
use crate::meta::Group;
use crate::pool::{DriveChange, Pool, SettingsChange, State, Watch};
use crate::upkeep::reconcile::change::{Shape, plan_redundancy};
use crate::upkeep::reconcile::{Run, Tasks};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SettingsReport {
    pub name: Option<PoolName>,
    pub policy: Policy,
    pub compression: Compression,
    pub snapshots: Schedule,
    pub redundancy: Redundancy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct UpgradeReport {
    pub format: u32,
    /// False if the pool was up to date already.
    pub upgraded: bool,
}

fn bytes_to_recount(state: &State) -> u64 {
    let is_due = |group: &&Group| group.awaits_recount(state.settings().policy);
    let due = state.groups().rows().filter(is_due);
    due.map(|group| group.usage.raw_bytes).sum()
}

/// Refuses what [`set`] would, and changes nothing. Returns the redundancy that the data is to be
/// re-encoded for, unless it has that already.
pub fn validate_set(pool: &Pool, change: SettingsChange) -> Result<Option<Redundancy>> {
    let settings = pool.validate_settings(change)?;
    let Some(level) = change.redundancy else {
        return Ok(None);
    };
    let mut shape = Shape::of(pool, &[]);
    shape.settings = settings;
    let now = pool.view(|state| state.members().redundancy());
    if [settings.redundancy, now] == [level; 2] && shape.is_uniform() {
        return Ok(None);
    }
    plan_redundancy(pool, shape, level).map(|_| Some(level))
}

/// Changes settings durably, and reports them all. Only a new redundancy moves data.
pub fn set(pool: &Pool, change: SettingsChange, watch: &dyn Watch) -> Result<SettingsReport> {
    let mut recoding: Option<(Run<'_>, DriveChange)> = None;
    if change.redundancy.is_some() {
        let run = Run::new(pool, watch);
        if let Some(wish) = validate_set(pool, change)?.map(DriveChange::Redundancy) {
            run.check_change(wish)?;
            recoding = Some((run, wish));
        }
    }
    if change.policy.is_some() {
        // Whether the data fits is judged from the groups' sums, and so is `df` afterwards.
        let run = Run::new(pool, watch);
        run.complete(Tasks::recount, "counting", bytes_to_recount)?;
        pool.change_settings(change)?;
        run.complete(Tasks::recount, "counting", bytes_to_recount)?;
        pool.commit()?;
    } else if change != SettingsChange::default() {
        pool.change_settings(change)?;
    }
    if let Some((mut run, wish)) = recoding {
        run.wish_change(wish, None)?;
        run.wait()?;
    }
    let settings = pool.view(State::settings);
    Ok(SettingsReport {
        redundancy: settings.least_redundancy,
        name: pool.view(|state| state.db().name())?,
        policy: settings.policy,
        compression: settings.compression,
        snapshots: settings.snapshots,
    })
}

/// Opening a pool for writing has done the work, so this only makes sure of that and reports it.
pub fn upgrade(pool: &Pool) -> Result<UpgradeReport> {
    let upgraded = pool.was_upgraded_for_job();
    pool.view(|state| {
        let features = state.db().features();
        if !features.has(Features::EVERY_POOL) {
            state.check_writable()?;
        }
        let format = features.format_version();
        Ok(UpgradeReport { format, upgraded })
    })
}
