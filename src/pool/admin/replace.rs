//! Putting an empty directory in the place of a drive that is down.
//!
//! The replacement takes over the drive's id, but gets a new token. So the old drive can
//! never pass for part of the pool again. It is still read, as a last resort, until all its
//! columns have been rebuilt.

use std::sync::Arc;

use super::drives::Drives;
use super::newcomer;
use super::start::{Start, start_writing};
use super::tolerance::losses_tolerated;
use crate::drive::label::Label;
use crate::drive::{Drive, DriveHandle};
use crate::error::{Error, Result, shown};
use crate::ids::{BlockId, DriveId};
use crate::meta::{BlockCondition, DriveRow, Group, Limit};
use crate::pool::Pool;
use crate::pool::job_record::DriveChange;
use crate::pool::members::{Member, needs_predecessors, refuse};
use crate::pool::state::State;

/// A drive that is down, and the empty directory that is to take its place.
pub type Replacement = (DriveRow, Arc<dyn Drive>);

impl Drives<'_> {
    /// Checks that these drives could all be rebuilt without reading any of them.
    pub fn validate_giving_up(&self, drives: &[DriveId]) -> Result<()> {
        let state = self.pool.state.lock();
        let members = &state.members;
        let is_loss = |member: &&Member| member.is_unreachable() && !member.is_written_off();
        let lost = members.iter().filter(is_loss).count();
        if !members.redundancy().survives(lost) && !drives.is_empty() {
            return refuse(members.describe_losses(lost) + "; bring one back first");
        }
        let needed = drives.iter().find(|id| is_needed(&state, **id, drives));
        match needed.and_then(|id| members.get(*id)).map(Member::name) {
            Some(name) => refuse(format!(
                "{name} can still be read, and other drives can't be rebuilt without it; repair those first"
            )),
            None => Ok(()),
        }
    }

    /// Whether more is lost than can be rebuilt, going by what is known without reading any data.
    pub fn are_too_few(&self) -> bool {
        losses_tolerated(&self.pool.state.lock(), None).is_none()
    }

    /// Checks that each directory may take its drive's place, and changes nothing.
    pub fn validate_replacements(&self, pairs: &[Replacement]) -> Result<()> {
        validate(self.pool, pairs).map(drop)
    }

    /// Puts empty directories in the place of drives that are down. Their columns count as
    /// missing until they are rebuilt. They count towards the quorum at once, so a pool that
    /// was read-only for want of drives starts writing.
    pub fn replace(&self, pairs: &[Replacement]) -> Result<()> {
        let handles = validate(self.pool, pairs)?;
        let is_writing = self.pool.journal.lock().is_writing();
        let state = self.pool.state.lock();
        state.db.check_sound()?;
        if !state.gate.may_reopen() {
            state.check_writable()?;
        }
        drop(state);
        for ((row, _), handle) in pairs.iter().zip(&handles) {
            let member = newcomer::label(self.pool, handle, row.id, row.role, row.capacity_bytes)?;
            // A commit that has been cut must sync the drives that its cut names, so the
            // members change only between two commits.
            let between_commits = self.pool.journal.lock();
            let mut state = self.pool.state.lock();
            let is_as_before = |old: &Member| old.is_down() && old.token() == row.token;
            if !state.members.get(row.id).is_some_and(is_as_before) {
                return Err(Error::Refused(format!(
                    "drive {} has come back or been replaced meanwhile; see `mendfs status`",
                    row.id
                )));
            }
            // The new drive gets the old one's id, and would be emptied and retired in its stead.
            if let Some(DriveChange::Remove(old) | DriveChange::Replace { old, .. }) =
                state.jobs().change
                && old == row.id
            {
                log::warn!("drive {old} has a new disk, and so is no longer to leave the pool");
                let State { jobs, db, .. } = &mut *state;
                jobs.change = None;
                jobs.save(db);
            }
            state.space.mark_missing(row.id);
            let needless = state.members.replace(member);
            drop((state, between_commits));
            needless.iter().for_each(DriveHandle::release);
        }
        self.pool.refresh_host_space();
        let mut state = self.pool.state.lock();
        state.members.check_quorum()?;
        if is_writing {
            state.gate.open();
            drop(state);
            return self.pool.commit();
        }
        state.gate.note_late_start();
        drop(state);
        start_writing(self.pool, Start::AfterCrash)
    }

    /// Whether a drive that was replaced could have data that no other has.
    pub fn wants_predecessors(&self) -> Result<bool> {
        let state = self.pool.state.lock();
        let is_unfinished = |id: DriveId| state.groups().on_drive(id).missing_columns > 0;
        let lost = state
            .db
            .blocks_with(BlockCondition::Lost, BlockId(0), Limit::ONE)?;
        Ok(state.members.ids().any(is_unfinished) || !lost.is_empty())
    }

    /// If a directory is a drive that was replaced, and may be needed, it is from now on read
    /// as a last resort. Returns the id that it had.
    pub fn take_back_predecessor(&self, drive: &Arc<dyn Drive>) -> Result<Option<DriveId>> {
        let is_replaced =
            |label: &Label| label.pool == self.pool.id && self.member_with(label).is_none();
        let Some(label) = self.glance_at_label(drive).filter(is_replaced) else {
            return Ok(None);
        };
        let handle = DriveHandle::new(drive.clone(), &self.pool.host);
        let files = || handle.queue_read(DriveHandle::files).wait();
        let is_wanted =
            self.wants_predecessors()? && files().iter().flatten().any(|it| it.holds_data());
        let mut state = self.pool.state.lock();
        if is_wanted && state.members.take_back_predecessor(label.drive, handle) {
            let path = shown(drive.path());
            log::info!(
                "{path} was drive {}, and is read for what the others lack",
                label.drive
            );
        }
        Ok(is_wanted.then_some(label.drive))
    }

    /// Lets go of the drives that were replaced, unless they may still be needed.
    pub fn release_predecessors(&self) -> Result<()> {
        let mut state = self.pool.state.lock();
        if !needs_predecessors(&state.db)? {
            let old = state.members.take_predecessors();
            drop(state);
            old.iter().for_each(DriveHandle::release);
        }
        Ok(())
    }
}

fn validate(pool: &Pool, pairs: &[Replacement]) -> Result<Vec<Arc<DriveHandle>>> {
    let replaced: Vec<DriveId> = pairs.iter().map(|(row, _)| row.id).collect();
    pool.drives().validate_giving_up(&replaced)?;
    let mut handles: Vec<Arc<DriveHandle>> = Vec::new();
    for (row, drive) in pairs {
        let held = pool.state.lock().groups().on_drive(row.id);
        let needed_bytes = held.taken_bytes.saturating_sub(held.skipped_bytes);
        handles.push(newcomer::validate(pool, drive, &handles, needed_bytes)?);
    }
    Ok(handles)
}

/// Whether a drive still has a column or patches that its group couldn't do without, if all of
/// `replaced` were gone.
fn is_needed(state: &State, drive: DriveId, replaced: &[DriveId]) -> bool {
    let is_absent = |id: DriveId| state.members.readable(id).is_none() || replaced.contains(&id);
    let needs_it = |group: &Group| {
        let has_column = group.columns_where(|id| id == drive) & !group.missing != 0;
        (has_column || group.patch_home() == Some(drive))
            && !group.exposure(is_absent).is_readable()
    };
    state.members.readable(drive).is_some() && state.groups().rows().any(needs_it)
}
