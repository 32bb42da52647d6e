//! Drives that join a pool in use, and drives that leave it for good.
//!
//! A drive stops being a member with a commit that names it nowhere, in a log
//! that it doesn't hold. Only then is it wiped, its label last. The pool
//! remembers the last drive to join and the last to leave, so that a command
//! which is run again can tell its own earlier work from a mistyped path.

use std::sync::Arc;

use super::create::MAX_DRIVES;
use super::members::{Member, new_row};
use super::survey::{Labelled, belongs_to_pool, look_at};
use super::vetting::{MIN_CAPACITY_BYTES, check_capacity, claim};
use super::{Pool, State};
use crate::coding::checksum;
use crate::drive::{Drive, DriveFile, DriveHandle};
use crate::error::{Error, Result, shown};
use crate::ids::DriveId;
use crate::meta::record::Kind;
use crate::meta::{Counter, DriveRow, Role};
use crate::units::format_size;

/// While it lives, its drives get no new block, group or log.
pub struct Leaving<'a> {
    pool: &'a Pool,
    drives: &'a [DriveId],
}

impl Drop for Leaving<'_> {
    fn drop(&mut self) {
        self.pool.state.lock().set_leaving(self.drives, false);
    }
}

fn path_checksum(drive: &dyn Drive) -> u64 {
    let path: std::path::PathBuf = drive.path().components().collect();
    checksum(0, path.as_os_str().as_encoded_bytes())
}

/// Deletes a pool's files from a drive that is no longer a member.
fn wipe(handle: &Arc<DriveHandle>) {
    let request = handle.queue_write(|handle| {
        let mut files = handle.files()?;
        files.sort_by_key(|file| matches!(file, DriveFile::Label(_)));
        files
            .into_iter()
            .try_for_each(|file| handle.drive.remove(file))
    });
    if let Err(error) = request.wait() {
        let path = shown(handle.path());
        log::warn!("{path} has left the pool, but its files can't be deleted: {error}");
    }
}

impl State {
    pub fn drive_row(&self, drive: DriveId) -> Option<DriveRow> {
        self.members.get(drive).map(Member::current_row)
    }

    pub fn drive_rows(&self) -> Vec<DriveRow> {
        self.members.iter().map(Member::current_row).collect()
    }

    fn set_leaving(&mut self, drives: &[DriveId], leaving: bool) {
        let members = self.members.iter_mut();
        members
            .filter(|member| drives.contains(&member.row.id))
            .for_each(|member| member.leaving = leaving);
        self.reckon();
    }

    /// The smallest drive that is of any use in this role.
    fn least_capacity_bytes(&self, role: Role) -> u64 {
        let column_bytes = match role {
            Role::Cache => 0,
            _ => self.settings.column_bytes,
        };
        // Any drive may be given the log.
        let needed_bytes = self.holders_room_bytes(self.reckoning.log_bytes) + column_bytes;
        needed_bytes.max(MIN_CAPACITY_BYTES)
    }
}

impl Pool {
    /// Checks that a directory may join, and changes nothing.
    pub fn vet_joining(
        &self,
        drive: &Arc<dyn Drive>,
        role: Role,
        capacity_bytes: Option<u64>,
    ) -> Result<Arc<DriveHandle>> {
        capacity_bytes.map_or(Ok(()), check_capacity)?;
        let state = self.state.lock();
        let (drives, least_bytes) = (
            state.members.iter().count(),
            state.least_capacity_bytes(role),
        );
        drop(state);
        if drives >= MAX_DRIVES {
            return Err(Error::Refused(format!(
                "a pool has at most {MAX_DRIVES} drives; remove one first"
            )));
        }
        if capacity_bytes.is_some_and(|bytes| bytes < least_bytes) {
            return Err(Error::Refused(format!(
                "a drive of this pool needs at least {}; give a larger capacity",
                format_size(least_bytes)
            )));
        }
        self.vet(drive, &[], least_bytes)
    }

    /// Makes an empty directory a member, durably. It holds no column yet.
    pub fn join(
        self: &Arc<Self>,
        drive: &Arc<dyn Drive>,
        role: Role,
        capacity_bytes: Option<u64>,
    ) -> Result<DriveId> {
        let handle = self.vet_joining(drive, role, capacity_bytes)?;
        let id = self.plan(|state| Ok(DriveId(state.counter(Counter::LastDrive) as u32 + 1)))?;
        let member = self.enrol(&handle, &new_row(id, 0, role, capacity_bytes, &handle))?;
        let mut state = self.state.lock();
        state.members.insert(member);
        state.set_counter(Counter::LastDrive, id.0.into());
        state.set_counter(Counter::JoinedDrive, id.0.into());
        drop(state);
        self.ask_hosts();
        self.commit().map(|()| id)
    }

    pub fn start_leaving<'a>(&'a self, drives: &'a [DriveId]) -> Leaving<'a> {
        self.state.lock().set_leaving(drives, true);
        Leaving { pool: self, drives }
    }

    /// Moves the log off the drives that are leaving.
    pub fn move_log(self: &Arc<Self>) -> Result<()> {
        let is_in_the_way = |member: &Member| member.leaving && member.holds_log;
        // The first may only finish a checkpoint that began before they were leaving.
        self.checkpoint()?;
        if self.state.lock().members.iter().any(is_in_the_way) {
            self.checkpoint()?;
        }
        Ok(())
    }

    /// Ends the membership of a leaving drive that holds no column and no log,
    /// and wipes it. `named` is the directory that the user gave for it.
    pub fn retire_drive(self: &Arc<Self>, id: DriveId, named: Option<&dyn Drive>) -> Result<()> {
        let mut journal = self.journal.lock();
        let mut state = self.state.lock();
        state.check_writable()?;
        let Some(member) = state.members.get(id) else {
            return Ok(());
        };
        if member.holds_log || state.all_groups().any(|group| group.drives.contains(&id)) {
            return Err(Error::Unwritable(format!(
                "drive {id} ({}) is still in use; run the command again",
                shown(&member.row.path)
            )));
        }
        let (token, handle) = (member.row.token, member.handle.clone());
        state.db.delete_drive(id)?;
        let departed = state.members.remove(id);
        state.count_departed(departed.as_ref());
        state.set_counter(Counter::RetiredToken, token);
        state.set_counter(Counter::RetiredPath, named.map_or(0, path_checksum));
        state.reckon();
        drop(state);
        self.commit_as(&mut journal, Kind::Commit, true)?;
        drop(journal);
        (departed.iter().flat_map(|member| &member.predecessor)).for_each(DriveHandle::release);
        if let Some(handle) = handle {
            // A drive that is down is never written to.
            if departed.is_some_and(|member| !member.is_down()) {
                wipe(&handle);
            }
            handle.release();
        }
        self.ask_hosts();
        Ok(())
    }

    /// Whether a directory is the drive that left last.
    pub fn has_retired(&self, drive: &Arc<dyn Drive>) -> Result<bool> {
        let found = look_at(&DriveHandle::borrowing(drive.clone(), &self.host))?;
        self.view(|state| {
            Ok(match found {
                Some(Labelled { label, .. }) => {
                    (label.pool, label.token) == (self.id, state.counter(Counter::RetiredToken))
                }
                None => path_checksum(drive.as_ref()) == state.counter(Counter::RetiredPath),
            })
        })
    }

    /// Wipes the drive that left last, if a crash came before that was done.
    pub fn finish_retiring(self: &Arc<Self>, drive: &Arc<dyn Drive>) -> Result<()> {
        // The commit that retired it may have failed.
        self.commit()?;
        if belongs_to_pool(drive) && self.has_retired(drive)? {
            let handle = DriveHandle::new(drive.clone(), &self.host);
            claim(&handle, None)?;
            wipe(&handle);
            handle.release();
        }
        Ok(())
    }
}
