//! Changing which drives belong to a pool.
//!
//! A new drive gets its label first, and is a member from the commit that names
//! its token. A crash in between leaves a directory with a label and no columns,
//! which the next try takes for empty.

use std::sync::Arc;

use super::members::{Member, TOLERATED, new_row};
use super::open::{Start, needs_predecessors};
use super::survey::look_at;
use super::vetting::{check_apart, check_empty, claim};
use super::{Pool, State};
use crate::drive::label::Label;
use crate::drive::{Drive, DriveFile, DriveHandle, check_all};
use crate::error::{Error, Result, shown};
use crate::ids::{DriveId, GroupId};
use crate::meta::{DriveRow, Group};
use crate::units::format_size;

/// Where a drive that is down turns out to be, from the best to replace to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Whereabouts {
    Gone,
    /// It is in use for reading, and takes no more writes.
    Failed,
    /// Its directory is closed to this user, so it may well be sound.
    Denied,
    /// It is at its recorded path, and wasn't named or has come back.
    LeftOut,
}

/// A drive that is down, and the empty directory that is to take its place.
pub type Replacement = (DriveRow, Arc<dyn Drive>);

impl State {
    /// The drives that are lost, and then those that only take no more writes.
    pub fn down_drives(&self) -> Vec<DriveRow> {
        let mut down: Vec<&Member> = (self.members.iter())
            .filter(|member| member.is_down())
            .collect();
        down.sort_by_key(|member| member.readable().is_some());
        down.into_iter().map(Member::current_row).collect()
    }

    /// Whether a drive still has a column that its group can't do without, once
    /// all of `replaced` are gone.
    fn is_needed(&self, drive: DriveId, replaced: &[DriveId]) -> bool {
        let needs_it = |group: &Group| {
            let columns = group.drives.iter().enumerate();
            let good: Vec<&DriveId> = columns
                .filter(|(index, _)| group.missing >> index & 1 == 0)
                .map(|(_, id)| id)
                .filter(|id| self.members.readable(**id).is_some())
                .collect();
            let kept = good.iter().filter(|id| !replaced.contains(id)).count();
            good.contains(&&drive) && kept + TOLERATED < group.drives.len()
        };
        self.all_groups().any(needs_it)
    }

    pub fn awaits_rebuild(&self, drive: DriveId) -> bool {
        let is_stale = |member: &Member| member.marks.unchecked_from.is_some();
        self.space.sums.on_drive(drive).missing_columns > 0
            || self.members.get(drive).is_some_and(is_stale)
    }

    pub fn takes_writes(&self, drive: DriveId) -> bool {
        self.members.writable(drive).is_some()
    }

    pub fn any_asleep(&self) -> bool {
        self.members
            .iter()
            .filter_map(Member::readable)
            .any(|drive| drive.is_asleep())
    }
}

impl Pool {
    /// Gives up the drives whose directories are gone. Wakes none.
    pub fn check_drives(&self) {
        let mut awake = self.state.lock().members.present();
        awake.retain(|drive| !drive.is_asleep() && !drive.is_slow());
        check_all(&awake);
        self.state.lock().reckon();
    }

    /// Looks for a drive that is down in `at`, the directory at its recorded path. If it
    /// is there, it is from then on read as a last resort. It is never written.
    pub fn look_for(&self, row: &DriveRow, at: Arc<dyn Drive>) -> Whereabouts {
        if (self.state.lock().members.get(row.id)).is_some_and(|member| !member.is_unreachable()) {
            return Whereabouts::Failed;
        }
        let handle = DriveHandle::new(at, &self.host);
        let label = handle.queue_read(|handle| {
            // The host's cache may outlast the disk.
            (0..2).for_each(|copy| handle.drive.evict(DriveFile::Label(copy)));
            Ok(Label::read(handle))
        });
        match label.wait() {
            Ok(Ok((label, _))) if (label.pool, label.token) == (self.id, row.token) => {
                if let Some(member) = self.state.lock().members.get_mut(row.id) {
                    member.predecessor.get_or_insert(handle);
                }
                Whereabouts::LeftOut
            }
            _ if handle.obstacle().is_some() => Whereabouts::Denied,
            _ => Whereabouts::Gone,
        }
    }

    /// Lets go of the drives that were replaced, unless they may still be needed.
    pub fn release_predecessors(&self) -> Result<()> {
        let mut state = self.state.lock();
        if needs_predecessors(&state.db)? {
            return Ok(());
        }
        let members = state.members.iter_mut();
        let old: Vec<Arc<DriveHandle>> = members
            .filter_map(|member| member.predecessor.take())
            .collect();
        drop(state);
        old.iter().for_each(DriveHandle::release);
        Ok(())
    }

    /// The member that a directory is, going by its label.
    pub fn member_at(&self, drive: &Arc<dyn Drive>) -> Result<Option<DriveId>> {
        let handle = DriveHandle::borrowing(drive.clone(), &self.host);
        let Some(found) = look_at(&handle)?.filter(|found| found.label.pool == self.id) else {
            return Ok(None);
        };
        let state = self.state.lock();
        Ok(state
            .members
            .get(found.label.drive)
            .filter(|member| member.row.token == found.label.token)
            .map(|member| member.row.id))
    }

    /// Checks that a directory may join, and changes nothing.
    pub(super) fn vet(
        &self,
        drive: &Arc<dyn Drive>,
        others: &[Arc<DriveHandle>],
        needed_bytes: u64,
    ) -> Result<Arc<DriveHandle>> {
        let handle = DriveHandle::new(drive.clone(), &self.host);
        let path = shown(handle.path());
        let present = self.state.lock().members.present();
        check_apart(&handle, &[&present[..], others].concat())?;
        let found = look_at(&handle)?;
        if found
            .as_ref()
            .is_some_and(|found| found.label.pool != self.id)
        {
            return Err(Error::Refused(format!(
                "{path} is a drive of another pool; name an empty directory"
            )));
        }
        let names = handle.drive.list().unwrap_or_default();
        let is_leftover = |name: &std::ffi::OsString| match DriveFile::parse(name) {
            Some(DriveFile::Label(_)) => true,
            Some(DriveFile::Log(_) | DriveFile::Reserve) => found.is_some(),
            _ => false,
        };
        if names.is_empty() || !names.iter().all(is_leftover) {
            check_empty(&handle)?;
        }
        let available_bytes = handle
            .drive
            .space()
            .map_err(Error::at(handle.path()))?
            .available_bytes;
        if available_bytes < needed_bytes {
            let (available, needed) = (format_size(available_bytes), format_size(needed_bytes));
            return Err(Error::Refused(format!(
                "{path} has {available} free, and needs {needed}; name a larger drive"
            )));
        }
        Ok(handle)
    }

    /// Labels a vetted directory as the drive `row`, with a new token.
    pub(super) fn enrol(&self, handle: &Arc<DriveHandle>, row: &DriveRow) -> Result<Member> {
        let present = self.state.lock().members.present();
        claim(handle, present.iter().find_map(|other| other.drive.owner()))?;
        let token = self.state.lock().rng.u64(..);
        let member = Member::new(
            new_row(row.id, token, row.role, row.capacity_bytes, handle),
            Some(handle.clone()),
        );
        let label = self.label_for(&member, &self.journal.lock());
        handle
            .files()
            .unwrap_or_default()
            .into_iter()
            .for_each(|leftover| handle.remove(leftover));
        handle
            .queue_write(move |drive| label.write(drive))
            .wait()
            .map_err(Error::at(handle.path()))?;
        member.let_sleep(self.state.lock().standby_after);
        Ok(member)
    }

    /// Checks that each directory may take its drive's place, and changes nothing.
    pub fn vet_replacements(&self, pairs: &[Replacement]) -> Result<Vec<Arc<DriveHandle>>> {
        let state = self.state.lock();
        let lost = state
            .members
            .iter()
            .filter(|member| member.is_unreachable())
            .count();
        if lost > TOLERATED && !pairs.is_empty() {
            return Err(Error::Refused(format!(
                "{lost} drives are lost, and a pool survives two: {}; bring one back first",
                state.members.name_down()
            )));
        }
        drop(state);
        let mut handles: Vec<Arc<DriveHandle>> = Vec::new();
        let replaced: Vec<DriveId> = pairs.iter().map(|(row, _)| row.id).collect();
        for (row, drive) in pairs {
            if self.state.lock().is_needed(row.id, &replaced) {
                return Err(Error::Refused(format!(
                    "drive {} ({}) can still be read, and other drives can't be rebuilt without it; repair those first",
                    row.id,
                    shown(&row.path)
                )));
            }
            let needed_bytes = self.state.lock().space.sums.on_drive(row.id).taken_bytes;
            handles.push(self.vet(drive, &handles, needed_bytes)?);
        }
        Ok(handles)
    }

    /// Puts empty directories in the place of drives that are down. Their columns
    /// count as missing until they are rebuilt. They count towards the quorum at once,
    /// so a pool that was read-only for want of drives starts writing.
    ///
    /// This alone may write to half a pool of four: the drives that are replaced
    /// lose their tokens, so they can never pass for part of this pool again.
    pub fn replace_drives(self: &Arc<Self>, pairs: &[Replacement]) -> Result<()> {
        let handles = self.vet_replacements(pairs)?;
        let writing = self.journal.lock().is_writing();
        let state = self.state.lock();
        state.db.check_sound()?;
        if state.closing || !state.may_start_writing {
            state.check_writable()?;
        }
        drop(state);
        for ((row, _), handle) in pairs.iter().zip(&handles) {
            let mut member = self.enrol(handle, row)?;
            // A commit that has been cut must sync the drives that its cut names.
            let between_commits = self.journal.lock();
            let mut state = self.state.lock();
            let columns: Vec<(GroupId, usize)> = (state.all_groups())
                .filter_map(|group| {
                    Some((
                        group.id,
                        group.drives.iter().position(|drive| *drive == row.id)?,
                    ))
                })
                .collect();
            for (group, index) in columns {
                state
                    .space
                    .edit_row(group, |group| group.missing |= 1 << index);
            }
            let old = state.members.remove(row.id);
            state.count_departed(old.as_ref());
            let mut sources: Vec<Arc<DriveHandle>> = (old.into_iter())
                .flat_map(|old| [old.handle, old.predecessor])
                .flatten()
                .collect();
            // Of a drive that failed while it was being rebuilt, the one before it has more.
            let kept = sources.iter().rposition(|drive| !drive.is_unreachable());
            member.predecessor = kept.map(|index| sources.remove(index));
            state.members.insert(member);
            drop((state, between_commits));
            sources.iter().for_each(DriveHandle::release);
        }
        self.ask_hosts();
        let mut state = self.state.lock();
        if let Some(why) = state.members.lacks_quorum() {
            return Err(Error::Unwritable(why));
        }
        if writing {
            state.read_only = None;
            drop(state);
            return self.commit();
        }
        state.awaits_remount = state.takes_data;
        drop(state);
        self.start_writing(Start::AfterCrash)
    }
}
