//! `set` and `upgrade`.

use serde::{Deserialize, Serialize};

use crate::coding::Compression;
use crate::drive::{Features, PoolName};
use crate::error::Result;
use crate::layout::policy::Policy;
use crate::layout::schedule::Schedule;
use crate::meta::Group;
use crate::pool::{Pool, SettingsChange, State, Watch};
use crate::upkeep::reconcile::{Run, Tasks};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SettingsReport {
    pub name: Option<PoolName>,
    pub policy: Policy,
    pub compression: Compression,
    pub snapshots: Schedule,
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

/// Changes settings durably, and reports them all. It moves no data.
pub fn set(pool: &Pool, change: SettingsChange, watch: &dyn Watch) -> Result<SettingsReport> {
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
    let settings = pool.view(State::settings);
    Ok(SettingsReport {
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
