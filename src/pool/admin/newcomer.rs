//! Making a directory ready to be a drive of a pool in use, as an addition or a replacement.
//!
//! A new drive gets its label first, and is a member from the commit that names its token.
//! A crash in between leaves a directory with a label and no columns, which the next try
//! takes for empty.

use std::sync::Arc;

use super::drives::Drives;
use crate::drive::label::Label;
use crate::drive::{Drive, DriveHandle, GLANCE, check_off_system_disk};
use crate::error::{Error, Result, shown};
use crate::ids::DriveId;
use crate::meta::Role;
use crate::meta::lineage::Standing;
use crate::pool::Pool;
use crate::pool::members::{Member, claim, identify, label_at, validate_newcomer};

impl Drives<'_> {
    /// The label of a directory, if it has one.
    pub(super) fn label_of(&self, drive: &Arc<dyn Drive>) -> Result<Option<Label>> {
        let found = identify(&DriveHandle::borrowing(drive.clone(), &self.pool.host))?;
        Ok(found.map(|found| found.label))
    }

    /// The member that a directory is, going by its label.
    pub fn member_at(&self, drive: &Arc<dyn Drive>) -> Result<Option<DriveId>> {
        let label = self.label_of(drive)?;
        Ok(label.and_then(|label| self.member_with(&label)))
    }

    /// As [`Drives::member_at`], and `None` if the directory doesn't answer at once.
    pub fn glance_at(&self, drive: &Arc<dyn Drive>) -> Option<DriveId> {
        self.member_with(&self.glance_at_label(drive)?)
    }

    /// Whether a glance finds an older copy of one of the pool's drives in a directory.
    pub fn is_older_copy(&self, drive: &Arc<dyn Drive>) -> bool {
        let standing = |label: Label| self.pool.state.lock().members.standing_of(&label);
        self.glance_at_label(drive).map(standing) == Some(Standing::Outdated)
    }

    /// The refusal for a directory that was a drive of the pool, and has been replaced or removed.
    /// A drive of another history gets none, since its owner must not be told to empty it.
    pub fn explain_former(&self, drive: &Arc<dyn Drive>) -> Option<Error> {
        let label: Label = self.glance_at_label(drive)?;
        let lineage = self.pool.state.lock().db.lineage().ok()?;
        if label.pool != self.pool.id
            || self.member_with(&label).is_some()
            || !lineage.includes(label.tag)
        {
            return None;
        }
        let way_out = if self.wants_predecessors().ok()? {
            "keep it as it is until the rebuild has ended and no file is lost"
        } else {
            "this pool needs nothing on it, so unless a copy of the pool does, you may empty it and use it as a new drive"
        };
        Some(Error::Refused(format!(
            "{} is not a drive of this pool any more: it was drive {}, which has been replaced or removed; {way_out}",
            shown(drive.path()),
            label.drive
        )))
    }

    /// Refuses a directory whose files keep it from joining.
    pub fn validate_contents(&self, new: &Arc<dyn Drive>) -> Result<()> {
        validate(self.pool, new, &[], 0).map(drop)
    }

    /// Refuses a directory on the system's disk, unless a drive of the pool is on that filesystem
    /// too.
    pub fn check_off_system_disk(&self, new: &Arc<dyn Drive>) -> Result<()> {
        let filesystem =
            |member: &Member| Some(member.readable().and(member.host())?.backing.filesystem);
        let state = self.pool.state.lock();
        let others: Vec<u64> = state.members.iter().filter_map(filesystem).collect();
        drop(state);
        check_off_system_disk(new, &others, self.pool.state_dir.path(), &self.pool.host)
    }

    pub(super) fn glance_at_label(&self, drive: &Arc<dyn Drive>) -> Option<Label> {
        label_at(drive, &self.pool.host, GLANCE)?.ok()
    }

    pub(super) fn member_with(&self, label: &Label) -> Option<DriveId> {
        let state = self.pool.state.lock();
        let token = state.members.get(label.drive).map(Member::token);
        (label.pool == self.pool.id && token == Some(label.token)).then_some(label.drive)
    }
}

/// Checks that a directory may join, together with `others`, and changes nothing.
pub(super) fn validate(
    pool: &Pool,
    drive: &Arc<dyn Drive>,
    others: &[Arc<DriveHandle>],
    needed_bytes: u64,
) -> Result<Arc<DriveHandle>> {
    let handle = DriveHandle::new(drive.clone(), &pool.host);
    let present = pool.state.lock().members.present();
    let others = [&present[..], others].concat();
    validate_newcomer(&handle, pool.id, &others, needed_bytes).map_err(|error| {
        // A directory with only a label counts as empty, so it was refused for another cause.
        let files = || handle.queue_read(DriveHandle::files).wait();
        let former: Option<Error> = pool.drives().explain_former(drive);
        former
            .filter(|_| files().iter().flatten().any(|it| it.holds_data()))
            .unwrap_or(error)
    })?;
    Ok(handle)
}

/// Locks a directory that has been validated, and labels it with a new token.
pub(super) fn label(
    pool: &Pool,
    handle: &Arc<DriveHandle>,
    id: DriveId,
    role: Role,
    capacity_bytes: Option<u64>,
) -> Result<Member> {
    let present = pool.state.lock().members.present();
    let owner = |other: &Arc<DriveHandle>| {
        let request = other.queue_read(|other| Ok(other.drive.owner()));
        request.wait().ok()?
    };
    let mut prompt = present.iter().filter(|other| !other.is_slow());
    claim(handle, prompt.find_map(owner))?;
    let token = pool.state.lock().rng.u64(..);
    let member = Member::new(id, token, role, capacity_bytes, handle.clone());
    let label = pool.journal.lock().labels().of(&member);
    let leftovers = handle.queue_read(DriveHandle::files).wait();
    for leftover in leftovers.unwrap_or_default() {
        handle.remove(leftover);
    }
    let written = handle.queue_write(move |drive| label.write(drive)).wait();
    written.map(|()| member).map_err(Error::at(handle.path()))
}
