//! Drives that join a pool in use, and drives that leave it for good.
//!
//! A drive stops being a member with a commit that names it nowhere, in a log that it doesn't
//! hold. Only then is it wiped, its label last. The pool remembers the last drive to join and
//! the last to leave, so that a command which is run again can tell its own earlier work from
//! a mistyped path.

use std::path::PathBuf;
use std::sync::Arc;

use super::drives::Drives;
use super::layout_rules::NO_CACHE_WITHOUT_REDUNDANCY;
use super::newcomer;
use crate::coding::checksum;
use crate::drive::{Drive, DriveFile, DriveHandle};
use crate::error::{Error, Result, shown};
use crate::ids::DriveId;
use crate::layout::placement::Slots;
use crate::meta::record::Kind;
use crate::meta::{Counter, DriveRow, Group, Role};
use crate::pool::Pool;
use crate::pool::commit::commit_as;
use crate::pool::job_record::DriveChange;
use crate::pool::members::{MAX_DRIVES, MIN_CAPACITY_BYTES, Member, check_capacity, claim, refuse};
use crate::pool::state::State;
use crate::units::format_size;

/// While it lives, its drives get no new block, group or log.
#[must_use]
pub struct Leaving<'a> {
    pool: &'a Pool,
    drives: &'a [DriveId],
}

impl Leaving<'_> {
    fn set(&self, is_leaving: bool) {
        let mut state = self.pool.state.lock();
        state.members.set_leaving(self.drives, is_leaving);
        state.refresh();
    }
}

impl Drop for Leaving<'_> {
    fn drop(&mut self) {
        self.set(false);
    }
}

impl<'a> Drives<'a> {
    /// Checks that a directory may join, and changes nothing.
    pub fn validate_joining(
        &self,
        drive: &Arc<dyn Drive>,
        role: Role,
        capacity_bytes: Option<u64>,
    ) -> Result<()> {
        validate(self.pool, drive, role, capacity_bytes).map(drop)
    }

    /// As [`Drives::validate_joining`], for a data drive. Returns about the slots that it would have.
    pub fn slots_of_newcomer(
        &self,
        drive: &Arc<dyn Drive>,
        capacity_bytes: Option<u64>,
    ) -> Result<Slots> {
        let handle = validate(self.pool, drive, Role::Data, capacity_bytes)?;
        let (host, _) = handle
            .queue_read(DriveHandle::space)
            .wait()
            .map_err(Error::at(drive.path()))?;
        let state = self.pool.state.lock();
        let room_bytes = host.available_bytes.min(capacity_bytes.unwrap_or(u64::MAX));
        Ok(Slots {
            drive: DriveChange::NEWCOMER,
            total: room_bytes.saturating_sub(state.log_budget().replica_room_bytes())
                / state.settings.column_bytes,
            used: 0,
        })
    }

    /// As [`Drives::validate_joining`], for a drive that is to take over all that `old` has.
    pub fn validate_successor(&self, drive: &Arc<dyn Drive>, old: &DriveRow) -> Result<()> {
        self.validate_joining(drive, old.role, old.capacity_bytes)?;
        let taken_bytes = self.pool.state.lock().groups().on_drive(old.id).taken_bytes;
        newcomer::validate(self.pool, drive, &[], taken_bytes).map(drop)
    }

    /// Makes an empty directory a member, durably. It holds no column yet. `successor_of` is the
    /// working drive that it is to replace.
    pub fn join(
        &self,
        drive: &Arc<dyn Drive>,
        role: Role,
        capacity_bytes: Option<u64>,
        successor_of: Option<DriveId>,
    ) -> Result<DriveId> {
        let handle = validate(self.pool, drive, role, capacity_bytes)?;
        let id = DriveId(self.pool.lock_writable()?.db.counter(Counter::LastDrive) as u32 + 1);
        let member = newcomer::label(self.pool, &handle, id, role, capacity_bytes)?;
        let mut state = self.pool.state.lock();
        state.members.join(member);
        state.db.set_counter(Counter::LastDrive, id.0.into());
        state.db.set_counter(Counter::JoinedDrive, id.0.into());
        let old = successor_of.map_or(0, |old| old.0.into());
        state.db.set_counter(Counter::JoinedFor, old);
        drop(state);
        self.pool.refresh_host_space();
        self.pool.commit().map(|()| id)
    }

    pub fn start_leaving<'b>(&self, drives: &'b [DriveId]) -> Leaving<'b>
    where
        'a: 'b,
    {
        let leaving = Leaving {
            pool: self.pool,
            drives,
        };
        leaving.set(true);
        leaving
    }

    /// Moves the log off the drives that are leaving.
    pub fn move_log(&self) -> Result<()> {
        let is_in_the_way = |member: &Member| member.is_leaving() && member.holds_log();
        // The first call may only finish a checkpoint whose drives were chosen before any was
        // leaving.
        self.pool.checkpoint()?;
        if self.pool.state.lock().members.iter().any(is_in_the_way) {
            self.pool.checkpoint()?;
        }
        Ok(())
    }

    /// Ends the membership of a leaving drive that holds no column and no log,
    /// and wipes it. `named` is the directory that the user gave for it.
    pub fn retire(&self, id: DriveId, named: Option<&dyn Drive>) -> Result<()> {
        let mut journal = self.pool.journal.lock();
        let Some(member) = remove_member(&mut *self.pool.lock_writable()?, id, named)? else {
            return Ok(());
        };
        commit_as(self.pool, &mut journal, Kind::Commit, true)?;
        drop(journal);
        if let Some(predecessor) = member.predecessor() {
            predecessor.release();
        }
        if let Some(handle) = member.handle() {
            // A drive that is down is never written to.
            if !member.is_down() {
                wipe(handle);
            }
            handle.release();
        }
        self.pool.refresh_host_space();
        Ok(())
    }

    /// Whether a directory is the drive that left last.
    pub fn has_retired(&self, drive: &Arc<dyn Drive>) -> Result<bool> {
        let found = self.label_of(drive)?;
        let db = &self.pool.state.lock().db;
        Ok(match found {
            Some(label) => {
                (label.pool, label.token) == (self.pool.id, db.counter(Counter::RetiredToken))
            }
            None => path_checksum(drive.as_ref()) == db.counter(Counter::RetiredPath),
        })
    }

    /// Wipes the drive that left last, if a crash came before that was done.
    pub fn finish_retiring(&self, drive: &Arc<dyn Drive>) -> Result<()> {
        // The commit that retired it may have failed.
        self.pool.commit()?;
        if self.label_of(drive)?.is_some() && self.has_retired(drive)? {
            let handle = DriveHandle::new(drive.clone(), &self.pool.host);
            claim(&handle, None)?;
            wipe(&handle);
            handle.release();
        }
        Ok(())
    }
}

fn validate(
    pool: &Pool,
    drive: &Arc<dyn Drive>,
    role: Role,
    capacity_bytes: Option<u64>,
) -> Result<Arc<DriveHandle>> {
    capacity_bytes.map_or(Ok(()), check_capacity)?;
    let state = pool.state.lock();
    let (drives, least_bytes) = (state.members.count(), least_capacity_bytes(&state, role));
    if role == Role::Cache && !state.members.redundancy().survives(1) {
        return refuse(NO_CACHE_WITHOUT_REDUNDANCY.into());
    }
    drop(state);
    if drives >= MAX_DRIVES {
        return refuse(format!(
            "a pool has at most {MAX_DRIVES} drives; remove one first"
        ));
    }
    if capacity_bytes.is_some_and(|bytes| bytes < least_bytes) {
        let least = format_size(least_bytes);
        return refuse(format!(
            "a drive of this pool needs at least {least}; give a larger capacity"
        ));
    }
    newcomer::validate(pool, drive, &[], least_bytes)
}

/// The smallest drive that is of any use in this role. Any drive may be given the log.
fn least_capacity_bytes(state: &State, role: Role) -> u64 {
    let column_bytes = state.settings.column_bytes * u64::from(role != Role::Cache);
    (state.log_budget().replica_room_bytes() + column_bytes).max(MIN_CAPACITY_BYTES)
}

/// `None` if it isn't a member any more.
fn remove_member(
    state: &mut State,
    id: DriveId,
    named: Option<&dyn Drive>,
) -> Result<Option<Member>> {
    let Some(member) = state.members.get(id) else {
        return Ok(None);
    };
    let names_it = |group: &Group| {
        group.drives.contains(&id) || group.patches.is_some_and(|file| file.home == id)
    };
    if member.holds_log() || state.groups().rows().any(names_it) {
        let name = member.name();
        return Err(Error::Unwritable(format!(
            "{name} is still in use; run the command again"
        )));
    }
    let (token, path) = (member.token(), named.map_or(0, path_checksum));
    state.db.delete_drive(id)?;
    state.db.set_counter(Counter::RetiredToken, token);
    state.db.set_counter(Counter::RetiredPath, path);
    let member = state.members.remove(id);
    state.refresh();
    Ok(member)
}

fn path_checksum(drive: &dyn Drive) -> u64 {
    let path: PathBuf = drive.path().components().collect();
    checksum(0, path.as_os_str().as_encoded_bytes())
}

/// Deletes a pool's files from a drive that is no longer a member.
fn wipe(handle: &Arc<DriveHandle>) {
    let request = handle.queue_write(|handle| {
        let mut files = handle.files()?;
        files.sort_by_key(|file| matches!(file, DriveFile::Label(_)));
        files.iter().try_for_each(|file| handle.drive.remove(*file))
    });
    if let Err(error) = request.wait() {
        let path = shown(handle.path());
        log::warn!("{path} has left the pool, but its files can't be deleted: {error}");
    }
}
