//! Changing how many drives a pool may lose. `upkeep` re-encodes the groups between these steps.
//!
//! An opening believes the redundancy that the newest commit on its drives states. So that commit
//! must be on enough drives for the greater of the old level and the new, and so must every commit
//! while the two differ. Otherwise an older log could be taken for the newest.

use super::drives::Drives;
use crate::coding::Redundancy;
use crate::error::{Error, Result};
use crate::meta::Settings;
use crate::meta::record::Kind;
use crate::pool::commit::commit_as;

impl Drives<'_> {
    /// Gives new groups a redundancy, durably. A lower one is the pool's at once.
    pub fn aim_at_redundancy(&self, redundancy: Redundancy) -> Result<()> {
        let mut journal = self.pool.journal.lock();
        let mut state = self.pool.lock_writable()?;
        let least_redundancy = state.settings.least_redundancy.min(redundancy);
        let settings = Settings {
            redundancy,
            least_redundancy,
            ..state.settings
        };
        state.set_settings(settings)?;
        let rules = &mut state.members.rules;
        rules.redundancy = rules.redundancy.min(redundancy);
        rules.log_redundancy = rules.log_redundancy.max(redundancy);
        drop(state);
        commit_as(self.pool, &mut journal, Kind::Commit, true)?;
        self.pool.state.lock().members.rules.log_redundancy = redundancy;
        Ok(())
    }

    /// Makes the redundancy of new groups the pool's, once every group has it.
    pub fn confirm_redundancy(&self) -> Result<()> {
        self.pool.checkpoint()?;
        let mut journal = self.pool.journal.lock();
        // A crash may undo the last commit, which reports allow for as the loss of one level. So each
        // commit raises only one.
        for level in Redundancy::ALL {
            let mut state = self.pool.lock_writable()?;
            if level <= state.members.redundancy() || level > state.settings.redundancy {
                continue;
            }
            let copies = state.members.least_holders(journal.chain().links());
            if !level.is_met_by(copies) || state.groups().rows().any(|it| it.redundancy < level) {
                let why = "a drive has failed or is full; see `mendfs status`, then run the command again";
                return Err(Error::Unwritable(why.into()));
            }
            let settings = Settings {
                least_redundancy: level,
                ..state.settings
            };
            state.set_settings(settings)?;
            drop(state);
            commit_as(self.pool, &mut journal, Kind::Commit, true)?;
            self.pool.state.lock().members.rules.redundancy = level;
        }
        Ok(())
    }
}
