//! `set` and `upgrade`.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::watch::{Phase, Watch};
use crate::coding::Compression;
use crate::drive::{Features, PoolName};
use crate::error::Result;
use crate::ids::GroupId;
use crate::layout::policy::Policy;
use crate::layout::schedule::Schedule;
use crate::pool::{Pool, SettingsChange};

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

/// Counts the groups anew under the pool's policy, so that `df` is true.
fn recount(pool: &Arc<Pool>, watch: &dyn Watch) -> Result<()> {
    let raw_bytes = |id: GroupId| {
        pool.view(|state| {
            Ok(state
                .groups()
                .row(id)
                .map_or(0, |group| group.usage.raw_bytes))
        })
    };
    let groups = pool.groups_to_recount();
    let sizes = groups
        .iter()
        .map(|id| raw_bytes(*id))
        .collect::<Result<Vec<u64>>>()?;
    let mut phase = Phase::new(watch, "counting", sizes.iter().sum());
    for (group, size_bytes) in groups.into_iter().zip(sizes) {
        pool.recount(group)?;
        pool.tick()?;
        phase.advance(size_bytes)?;
    }
    Ok(())
}

/// Changes settings durably, and reports them all. It moves no data.
pub fn set(pool: &Arc<Pool>, change: SettingsChange, watch: &dyn Watch) -> Result<SettingsReport> {
    if change.policy.is_some() {
        pool.view(|state| state.check_writable())?;
        // Whether the data fits is judged from the groups' sums.
        recount(pool, watch)?;
        pool.refresh_host_space();
    }
    if change != SettingsChange::default() {
        let upkeep = pool.lock_upkeep();
        pool.change_settings(change)?;
        drop(upkeep);
        pool.commit()?;
        change
            .name
            .into_iter()
            .for_each(|name| pool.publish_name(name));
        recount(pool, watch)?;
        pool.commit()?;
    }
    let settings = pool.view(|state| Ok(state.settings()))?;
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
