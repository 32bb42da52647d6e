//! Carrying the damage that checks have found, and nothing has mended, from one opening of a pool
//! to the next.

use std::path::Path;

use crate::meta::registry::KnownDrive;
use crate::pool::block::Checks;
use crate::pool::damage::DamageFile;
use crate::pool::members::{Member, Members};

fn present_drives(members: &Members) -> Vec<KnownDrive> {
    let known = |member: &Member| {
        Some(KnownDrive {
            token: member.token(),
            path: member.readable()?.path().into(),
        })
    };
    members.iter().filter_map(known).collect()
}

impl Checks<'_> {
    /// Takes up what earlier openings left in the state directory.
    pub(in crate::pool) fn recall_damage(&self, state_dir: Option<&Path>) {
        let Some(state_dir) = state_dir else { return };
        let drives = present_drives(&self.pool.state.lock().members);
        let (file, damage) = DamageFile::open(state_dir.join(self.pool.id.to_string()), &drives);
        *self.pool.damage_file.lock() = Some(file);
        self.pool.state.lock().damage.recall(damage);
    }

    /// Saves the damage that no row records. It does I/O only if that has changed.
    pub fn remember_damage(&self) {
        let Some(file) = &mut *self.pool.damage_file.lock() else {
            return;
        };
        let mut state = self.pool.state.lock();
        let Some(damage) = state.damage.take_if_changed() else {
            return;
        };
        let drives = present_drives(&state.members);
        drop(state);
        if let Err(error) = file.save(drives, damage) {
            log::warn!(
                "the state directory can't keep a list of the damage ({error}), so `mendfs status` may not know of it later"
            );
        }
    }

    /// Whether some drive's label or log is known to be bad.
    pub fn has_bad_metadata(&self) -> bool {
        let state = self.pool.state.lock();
        !state.damage.with_bad_metadata(&state.members).is_empty()
    }

    /// Lets `status` know whether a check of the metadata found rows that contradict each other.
    pub fn note_contradictions(&self, has_any: bool) {
        self.pool.state.lock().damage.note_contradictions(has_any);
    }
}
