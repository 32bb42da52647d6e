//! Giving a pool every feature that this program knows.
//!
//! A program of format version 1 takes a record that it doesn't know for the torn end of
//! the log, and would go back to an older state. So every label gets the flags first, which
//! makes that program refuse the pool. Only then does a commit let rows use them.

use std::sync::Arc;

use crate::drive::Features;
use crate::error::{Error, Result};
use crate::meta::record::Kind;
use crate::pool::Pool;
use crate::pool::commit::commit_as;
use crate::pool::state::State;

fn check_all_there(state: &State) -> Result<()> {
    match state.members.down_count() {
        0 => Ok(()),
        _ => Err(Error::Refused(format!(
            "an upgrade needs every drive, and the pool is without {}; bring back what is missing, or repair the pool first",
            state.members.name_down()
        ))),
    }
}

/// Fails if the pool must be upgraded before it can do `what`.
pub(super) fn require(state: &State, features: Features, what: &str) -> Result<()> {
    match state.db.features().has(features) {
        true => Ok(()),
        false => Err(Error::Refused(format!(
            "{what} needs a newer format than this pool has; run `mendfs upgrade` on it first"
        ))),
    }
}

impl Pool {
    /// Fails if the pool must be upgraded before it can do `what`.
    pub fn require(&self, features: Features, what: &str) -> Result<()> {
        self.view(|state| require(state, features, what))
    }

    /// Refuses what [`Pool::upgrade`] would, and changes nothing.
    pub fn validate_upgrade(&self) -> Result<()> {
        self.view(|state| match state.db.features().has(Features::ALL) {
            true => Ok(()),
            false => check_all_there(state),
        })
    }

    /// Returns whether the pool lacked any feature. It has them all, durably, afterwards.
    pub fn upgrade(self: &Arc<Self>) -> Result<bool> {
        let mut journal = self.journal.lock();
        let state = self.lock_writable()?;
        if state.db.features().has(Features::ALL) {
            drop((state, journal));
            return self.commit().map(|()| false);
        }
        check_all_there(&state)?;
        let drives = state.members.count();
        drop(state);
        // A drive that is known to be stale must be recorded as that before it is labelled.
        commit_as(self, &mut journal, Kind::Commit, true)?;
        journal.add_features(Features::ALL);
        if journal.labels().write(&self.state, |_| true) < drives {
            return Err(Error::Unwritable(
                "a drive didn't take its new label; see `mendfs status`, then upgrade again".into(),
            ));
        }
        self.lock_writable()?.db.set_features(journal.features());
        commit_as(self, &mut journal, Kind::Commit, true).map(|()| true)
    }
}
