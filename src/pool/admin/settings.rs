//! Changing the settings of a pool in use.
//!
//! Only new blocks follow a change at once. Upkeep re-encodes the others.

use serde::{Deserialize, Serialize};

use crate::coding::Compression;
use crate::drive::PoolName;
use crate::error::{Error, Result};
use crate::ids::GroupId;
use crate::layout::policy::Policy;
use crate::layout::schedule::Schedule;
use crate::meta::{Group, GroupKind, Settings};
use crate::pool::Pool;
use crate::pool::state::State;
use crate::units::format_size;

/// New values for some settings. `None` keeps one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SettingsChange {
    pub policy: Option<Policy>,
    pub compression: Option<Compression>,
    pub snapshots: Option<Schedule>,
    pub name: Option<PoolName>,
}

/// The settings as they would be, or why they can't.
fn changed(state: &State, change: SettingsChange) -> Result<Settings> {
    let mut settings = state.settings;
    if let Some(compression) = change
        .compression
        .filter(|new| *new != settings.compression)
    {
        settings = settings.with_compression(compression);
    }
    if let Some(schedule) = change.snapshots.filter(|new| *new != settings.snapshots) {
        settings.snapshots = schedule;
    }
    if let Some(policy) = change.policy.filter(|new| *new != settings.policy) {
        settings = settings.with_policy(policy).ok_or_else(|| {
            Error::Refused(format!(
                "policy paper can't use this pool's columns of {}; only `mendfs create` can choose their size",
                format_size(settings.column_bytes)
            ))
        })?;
        if let Some((needed_bytes, total_bytes)) = state.capacity().overflow_under(&settings) {
            return Err(Error::Refused(format!(
                "the data won't fit under policy {policy}: it takes {}, and the pool would hold {}; delete some, or add a drive",
                format_size(needed_bytes),
                format_size(total_bytes)
            )));
        }
    }
    Ok(settings)
}

/// Whether a group is still as an earlier policy had it.
fn awaits_recount(settings: &Settings, group: &Group) -> bool {
    group.counted_in.is_some() || (group.kind == GroupKind::Set && settings.policy != Policy::Paper)
}

impl Pool {
    /// Refuses what [`Pool::change_settings`] would, and changes nothing.
    pub fn validate_settings(&self, change: SettingsChange) -> Result<()> {
        self.view(|state| changed(state, change).map(drop))
    }

    /// Makes all of the change or none. After a new policy, the groups await a recount.
    pub fn change_settings(&self, change: SettingsChange) -> Result<()> {
        let mut state = self.lock_writable()?;
        let settings = changed(&state, change)?;
        change.name.map_or(Ok(()), |name| state.db.put_name(name))?;
        state.set_settings(settings)
    }

    /// Gives the labels and the state directory a new name, once a commit has it.
    pub fn publish_name(&self, name: PoolName) {
        let mut journal = self.journal.lock();
        journal.set_name(Some(name));
        journal
            .labels()
            .write(&self.state, |member| !member.is_down());
        self.state_dir
            .remember(&journal.labels().known(&self.state));
    }

    /// The groups whose sums are still those of an earlier policy, so that `df` is off.
    pub fn groups_to_recount(&self) -> Vec<GroupId> {
        let state = self.state.lock();
        let due = (state.groups().rows()).filter(|group| awaits_recount(&state.settings, group));
        due.map(|group| group.id).collect()
    }

    /// Works out a group's sums under the present policy, from its blocks' rows.
    pub fn recount(&self, group: GroupId) -> Result<()> {
        self.lock_writable()?.blocks().recount(group)
    }
}
