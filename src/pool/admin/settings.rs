//! Changing the settings of a pool in use.
//!
//! Only new blocks follow a change at once. Upkeep re-encodes the others.

use serde::{Deserialize, Serialize};

use crate::coding::{Compression, Redundancy};
use crate::drive::PoolName;
use crate::error::{Error, Result};
use crate::ids::GroupId;
use crate::layout::CLASSIC_WIDTHS;
use crate::layout::policy::Policy;
use crate::layout::schedule::Schedule;
use crate::layout::width::Width;
use crate::meta::{Group, Settings};
use crate::pool::state::State;
use crate::pool::{Pool, end_step};
use crate::units::format_size;

/// New values for some settings. `None` keeps one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SettingsChange {
    pub policy: Option<Policy>,
    pub compression: Option<Compression>,
    pub snapshots: Option<Schedule>,
    pub name: Option<PoolName>,
    /// This one takes a job, which `upkeep` runs once the others are changed.
    pub redundancy: Option<Redundancy>,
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
        if policy == Policy::Paper {
            let width = state.slots().full_width();
            if settings.least_redundancy != Redundancy::TWO
                || settings.redundancy != Redundancy::TWO
                || !CLASSIC_WIDTHS.contains(&width)
            {
                return Err(Error::Refused("policy paper can't use this pool, as it needs a redundancy of 2 and a width of at least 4".into()));
            }
            settings = settings.with_width(Width::Fixed(width));
        }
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

impl Pool {
    /// Refuses what [`Pool::change_settings`] would, and changes nothing. Returns the settings that
    /// it would leave.
    pub fn validate_settings(&self, change: SettingsChange) -> Result<Settings> {
        self.view(|state| changed(state, change))
    }

    /// Makes all of the change durable, or none. After a new policy, the groups await a recount.
    pub fn change_settings(&self, change: SettingsChange) -> Result<()> {
        let (upkeep, mut state) = (self.lock_upkeep(), self.lock_writable()?);
        let settings = changed(&state, change)?;
        change.name.map_or(Ok(()), |name| state.db.put_name(name))?;
        state.set_settings(settings)?;
        drop((state, upkeep));
        self.commit()?;
        // The labels and the state directory get a new name only once a commit has it.
        if change.name.is_some() {
            let mut journal = self.journal.lock();
            journal.set_name(change.name);
            journal
                .labels()
                .write(&self.state, |member| !member.is_down());
            self.state_dir.remember(&journal.roll(&self.state));
        }
        Ok(())
    }

    /// Works out the sums of the next group from `first` on that is still as an earlier policy had
    /// it, so that `df` is true. Returns that group.
    pub fn recount_step(&self, first: GroupId) -> Result<Option<GroupId>> {
        let mut state = self.lock_writable()?;
        let is_due = |group: &&Group| group.awaits_recount(state.settings.policy);
        let due = state.groups().rows_from(first).find(is_due).map(|it| it.id);
        due.map_or(Ok(()), |id| state.blocks().recount(id))?;
        end_step(state);
        Ok(due)
    }
}
