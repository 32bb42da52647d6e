//! Making a directory ready to be a drive of a pool in use, as an addition or a replacement.
//!
//! A new drive gets its label first, and is a member from the commit that names its token.
//! A crash in between leaves a directory with a label and no columns, which the next try
//! takes for empty.

use std::sync::Arc;

use crate::drive::{Drive, DriveHandle};
use crate::error::{Error, Result};
use crate::ids::DriveId;
use crate::meta::Role;
use crate::pool::Pool;
use crate::pool::members::{Member, claim, identify, validate_newcomer};

impl Pool {
    /// The member that a directory is, going by its label.
    pub fn member_at(&self, drive: &Arc<dyn Drive>) -> Result<Option<DriveId>> {
        let handle = DriveHandle::borrowing(drive.clone(), &self.host);
        let Some(label) = identify(&handle)?.map(|found| found.label) else {
            return Ok(None);
        };
        let token = self
            .state
            .lock()
            .members
            .get(label.drive)
            .map(Member::token);
        Ok((label.pool == self.id && token == Some(label.token)).then_some(label.drive))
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
    validate_newcomer(
        &handle,
        pool.id,
        &[&present[..], others].concat(),
        needed_bytes,
    )?;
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
    claim(handle, present.iter().find_map(|other| other.drive.owner()))?;
    let token = pool.state.lock().rng.u64(..);
    let member = Member::new(id, token, role, capacity_bytes, handle.clone());
    let label = pool.journal.lock().labels().of(&member);
    for leftover in handle.files().unwrap_or_default() {
        handle.remove(leftover);
    }
    let written = handle.queue_write(move |drive| label.write(drive)).wait();
    written.map(|()| member).map_err(Error::at(handle.path()))
}
