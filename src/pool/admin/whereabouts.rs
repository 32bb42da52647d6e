//! What has become of a drive that is down. Nothing here writes to a drive.

use std::io::ErrorKind;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::drives::Drives;
use crate::drive::label::Label;
use crate::drive::{Drive, DriveFile, DriveHandle, GLANCE, look_up};
use crate::meta::DriveRow;
use crate::meta::lineage::Lineage;
use crate::pool::members::Member;

/// Where a drive that is down turns out to be. The earlier the variant, the safer to replace it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Whereabouts {
    Gone,
    /// It is in use for reading, and takes no more writes.
    Failed,
    /// Its directory is closed to this user, so it may well be sound.
    Denied,
    /// It is at its recorded path, and wasn't named or has come back.
    NotNamed,
}

/// What is now at the path that a lost drive had.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum AtPath {
    /// The drive itself, and of this pool's history.
    Drive,
    /// Nothing, and a replacement may be put there.
    Nothing,
    /// Anything else, such as the drive of a copy of the pool, or the system's disk.
    Other,
}

impl Drives<'_> {
    /// Looks for a drive that is down in `at`, the directory at its recorded path. If it
    /// is there, it is from then on read as a last resort. It is never written.
    pub fn look_for(&self, row: &DriveRow, at: Arc<dyn Drive>) -> Whereabouts {
        let answers = |member: &Member| !member.is_unreachable();
        let pool = self.pool;
        if pool.state.lock().members.get(row.id).is_some_and(answers) {
            return Whereabouts::Failed;
        }
        let handle = DriveHandle::new(at, &self.pool.host);
        let label = handle.queue_read(|handle| {
            // Read the label from the disk, since the host may still have it cached after the disk
            // died.
            (0..2).for_each(|copy| handle.drive.evict(DriveFile::Label(copy)));
            Ok(Label::read(handle))
        });
        match label.wait() {
            Ok(Ok((label, _))) if (label.pool, label.token) == (self.pool.id, row.token) => {
                if let Some(member) = self.pool.state.lock().members.get_mut(row.id) {
                    member.offer_predecessor(handle);
                }
                Whereabouts::NotNamed
            }
            _ if handle.obstacle().is_some() => Whereabouts::Denied,
            _ => Whereabouts::Gone,
        }
    }

    /// Takes a glance at `at`, the directory at a lost drive's recorded path.
    pub fn at_recorded_path(&self, row: &DriveRow, at: &Arc<dyn Drive>) -> AtPath {
        if row.is_path_foreign || self.paths_in_use().contains(&row.path) {
            return AtPath::Other;
        }
        let listed = at.clone();
        let is_free = match look_up(&self.pool.host, at.path(), GLANCE, move |_| listed.list()) {
            None => return AtPath::Other,
            Some(Ok(names)) => names.is_empty(),
            Some(Err(error)) => error.kind() == ErrorKind::NotFound && row.path.is_absolute(),
        };
        let is_it = |label: Label| {
            let (lineage, is_outvoted) = self
                .pool
                .view(|state| (state.db.lineage(), state.members.lacks_quorum().is_some()));
            // Too few drives to write may be behind the others.
            let is_ahead = |it: &Lineage| is_outvoted && label.tag.epoch > it.last_epoch();
            self.member_with(&label) == Some(row.id)
                && lineage.is_ok_and(|it| it.includes(label.tag) || is_ahead(&it))
        };
        if is_free && self.check_off_system_disk(at).is_ok() {
            AtPath::Nothing
        } else if !is_free && self.glance_at_label(at).is_some_and(is_it) {
            AtPath::Drive
        } else {
            AtPath::Other
        }
    }
}
