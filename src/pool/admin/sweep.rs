//! The sweep: giving the hosts back the parts of columns that no block takes.
//!
//! A crash leaves such parts behind, and so does a drive's absence. They are free in the pool
//! all along, so this can wait for upkeep. It goes from the newest group to the oldest, and
//! its place is in the metadata.

use std::sync::Arc;

use crate::drive::{DriveFile, DriveHandle, drain_all};
use crate::error::Result;
use crate::ids::GroupId;
use crate::meta::{Counter, Db, Group};
use crate::pool::Pool;
use crate::pool::journal::Journal;
use crate::pool::state::State;

pub(super) fn begin_sweep(db: &mut Db) {
    db.set_counter(Counter::LastUnsweptGroup, db.counter(Counter::LastGroup));
}

/// Deletes the logs, columns and patches among a drive's files that neither the pool as it is nor its
/// last commit names.
pub(super) fn remove_leftovers(
    journal: &mut Journal,
    state: &State,
    drive: &Arc<DriveHandle>,
    files: &[DriveFile],
) {
    let mut members = state.members.iter();
    let Some(member) = members.find(|member| member.is_among(std::slice::from_ref(drive))) else {
        return;
    };
    let mut is_needed = |file: &DriveFile| match *file {
        DriveFile::Log(generation) => journal.chain().contains(generation),
        DriveFile::Column(id) | DriveFile::Patches(id) => {
            let names_it = |group: &Group| match file {
                DriveFile::Column(_) => group.drives.contains(&member.id()),
                _ => group.patches.is_some_and(|file| file.home == member.id()),
            };
            state.groups().row(id).is_ok_and(names_it)
                || state.space.reclaimer().will_remove_column_of(id)
                || journal.cut().frees_column_of(id)
        }
        DriveFile::Label(_) | DriveFile::Mirror(_) | DriveFile::Cache(_) | DriveFile::Reserve => {
            true
        }
    };
    for file in files.iter().filter(|file| !is_needed(file)) {
        drive.remove(*file);
    }
}

impl Pool {
    /// Sweeps one group. Returns whether any was left.
    pub fn sweep_step(&self) -> Result<bool> {
        let mut state = self.lock_writable()?;
        let last = GroupId(state.db.counter(Counter::LastUnsweptGroup));
        let Some(group) = state.groups().last_with_gaps(last) else {
            state.db.set_counter(Counter::LastUnsweptGroup, 0);
            return Ok(false);
        };
        let id = group.id;
        let drives: Vec<Arc<DriveHandle>> = state.members.present_in(group);
        // The punches are queued under the lock, so that none can land after a new block's write to
        // its gap.
        for gap in state.groups().gaps(&state.db, id)? {
            for drive in &drives {
                drive.punch(DriveFile::Column(id), gap.clone());
            }
        }
        let next = id.0.saturating_sub(1);
        state.db.set_counter(Counter::LastUnsweptGroup, next);
        drop(state);
        drain_all(&drives);
        Ok(true)
    }
}
