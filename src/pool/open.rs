//! Opening a pool: finding its newest commit, and then perhaps starting to write.
//!
//! A commit is on three drives before it counts, so with at most two absent the
//! newest log among the rest is the truth. Each writable opening first raises
//! the epoch in every label and commits, so that no log that an absent drive may
//! hold can ever outrank it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::journal::Journal;
use super::members::{Member, Members, TOLERATED};
use super::space::taken_in;
use super::survey::{Labelled, survey};
use super::{Pool, State};
use crate::drive::{Drive, DriveFile, DriveHandle, Generation};
use crate::error::{Error, Result, shown};
use crate::host::Host;
use crate::ids::DriveId;
use crate::layout::buffers::CachePlacement;
use crate::meta::log::Log;
use crate::meta::record::Kind;
use crate::meta::replay::{Depth, Found, Logs};
use crate::meta::workspace::Workspace;
use crate::meta::{Db, DriveRow};
use crate::units::format_duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Falls back to read-only if too few drives are there, or take writes.
    Write,
    Read,
    /// Read-only, however many drives are lost.
    Rescue,
    /// As `Rescue`, and reads every byte of every copy of the log.
    Check,
    /// As `Write`, for a repair that may be about to bring the missing drives.
    Repair,
}

impl Access {
    /// What is built on, or called healthy, must not be only in a host's cache.
    /// For mere reading, that cache may be better than a failing disk.
    fn reads_from_disks(self) -> bool {
        !matches!(self, Access::Read | Access::Rescue)
    }
}

#[derive(Clone)]
pub struct OpenOptions {
    pub access: Access,
    /// `None` keeps the working database in memory.
    pub state_dir: Option<PathBuf>,
    pub host: Host,
    pub standby_after: Option<Duration>,
    pub cache_placement: CachePlacement,
}

impl OpenOptions {
    pub fn new(access: Access) -> OpenOptions {
        OpenOptions {
            access,
            state_dir: None,
            host: Host::default(),
            standby_after: None,
            cache_placement: CachePlacement::default(),
        }
    }
}

/// The newest commit, as a database, and whether that had to be rebuilt.
fn load(
    logs: &Logs,
    floor: Generation,
    workspace: Option<&Workspace>,
    access: Access,
) -> Result<(Db, Found, bool)> {
    if let Some((db, tip)) = workspace.and_then(Workspace::stamped)
        && let Some(found) = logs.end_with(tip).filter(|_| tip.at.generation >= floor)
    {
        return Ok((db, found, false));
    }
    let mut db = workspace.map_or_else(|| Db::create(None), Workspace::fresh)?;
    let depth = if access == Access::Check {
        Depth::Thorough
    } else {
        Depth::Quick
    };
    let found = logs.rebuild(&mut db, floor, depth)?.ok_or_else(|| {
        Error::Refused(
            "none of these drives holds the pool's current metadata; name its other drives too"
                .into(),
        )
    })?;
    Ok((db, found, true))
}

fn members_of(db: &Db, drives: &[Labelled], found: &Found) -> Result<Members> {
    let is = |drive: &Labelled, row: &DriveRow| {
        (drive.label.drive, drive.label.token) == (row.id, row.token)
    };
    let mut members = Members::load(db, |row| {
        Some(drives.iter().find(|drive| is(drive, row))?.handle.clone())
    })?;
    for drive in drives
        .iter()
        .filter(|drive| !members.iter().any(|member| is(drive, &member.row)))
    {
        log::warn!(
            "{} is not in the pool any more, or never joined it, and is not used",
            shown(drive.handle.path())
        );
    }
    members.set_log_holders(&found.holders);
    let torn = drives
        .iter()
        .filter(|drive| !drive.intact)
        .map(|drive| &drive.handle);
    let damaged: Vec<Arc<DriveHandle>> = torn.chain(&found.damaged).cloned().collect();
    members
        .among(&damaged)
        .for_each(|member| member.damaged_metadata = true);
    Ok(members)
}

/// Refuses, or warns, according to how many drives are lost.
fn judge_losses(members: &Members, found: &Found, options: &OpenOptions) -> Result<()> {
    let (lost, names) = (members.down_count(), members.name_down());
    let is_in_doubt = |member: &&Member| {
        let is_it =
            |own: &Arc<DriveHandle>| found.in_doubt.iter().any(|drive| Arc::ptr_eq(drive, own));
        !member.is_down() && member.handle.as_ref().is_some_and(is_it)
    };
    let in_doubt: Vec<&Member> = members.iter().filter(is_in_doubt).collect();
    let refuses = !matches!(options.access, Access::Rescue | Access::Check);
    if let Some(member) = in_doubt.first()
        && refuses
        && lost + in_doubt.len() > TOLERATED
    {
        return Err(Error::Refused(format!(
            "the newest metadata may be on {}, which gives read errors; try again, bring back any lost drive, or mount with -o rescue",
            shown(&member.row.path)
        )));
    }
    if lost <= TOLERATED {
        if lost > 0 && options.access == Access::Write {
            log::warn!(
                "the pool is degraded without {names}; bring back what is missing, or rebuild it with `mendfs repair` and --onto"
            );
        }
        return Ok(());
    }
    if refuses {
        return Err(Error::Refused(format!(
            "{lost} drives are lost, and a pool survives two: {names}; bring one back, or mount with -o rescue to read what is left"
        )));
    }
    let committed =
        std::time::SystemTime::UNIX_EPOCH + Duration::from_nanos(found.tip.header.time_nanos);
    let age = format_duration(
        options
            .host
            .clock
            .wall()
            .duration_since(committed)
            .unwrap_or_default(),
    );
    log::warn!(
        "{lost} drives are lost: {names}; this is the tree as the others last saw it, {age} ago, and some files may not read"
    );
    Ok(())
}

impl Pool {
    pub fn open(drives: &[Arc<dyn Drive>], options: &OpenOptions) -> Result<Arc<Pool>> {
        Pool::open_if(drives, options, |_| Ok(()))
    }

    /// Like `open`, but `approve` may refuse before anything is written to a drive.
    pub fn open_if(
        drives: &[Arc<dyn Drive>],
        options: &OpenOptions,
        approve: impl FnOnce(&Pool) -> Result<()>,
    ) -> Result<Arc<Pool>> {
        let (access, host) = (options.access, &options.host);
        let (id, drives) = survey(drives, host, access == Access::Check)?;
        let mut logs = Logs::new(id);
        drives
            .iter()
            .for_each(|drive| logs.add(&drive.handle, &drive.files));
        if access.reads_from_disks() {
            logs.evict();
        }
        let floor = drives
            .iter()
            .map(|drive| drive.label.floor)
            .max()
            .unwrap_or_default();
        let epochs = drives
            .iter()
            .map(|drive| drive.label.epoch)
            .chain(logs.newest().map(|newest| newest.epoch));
        let last_epoch = epochs.max().unwrap_or(0);

        let claim = |dir: &PathBuf| Workspace::claim(dir, id, access == Access::Check);
        let workspace = options.state_dir.as_ref().map(claim).transpose()?;
        let (db, found, rebuilt) = load(&logs, floor, workspace.as_ref(), access)?;
        let members = members_of(&db, &drives, &found)?;
        judge_losses(&members, &found, options)?;

        let read_only = match access {
            Access::Write | Access::Repair => members.lacks_quorum(),
            _ => Some("it was opened so".into()),
        };
        if let Some(workspace) = workspace
            .as_ref()
            .filter(|_| rebuilt && read_only.is_some() && access != Access::Check)
        {
            workspace.stamp(&db, found.tip)?;
        }
        let closed = found.tip.header.kind == Kind::Closed;
        let all_current =
            members.down_count() == 0 && drives.iter().all(|drive| drive.label.epoch == last_epoch);
        let mut state = State::new(
            db,
            members,
            host,
            read_only.as_deref().unwrap_or("it is starting"),
        )?;
        state.reckoning.log_bytes = found.tip.end().offset;
        state.reckoning.checkpoint_pages = state.used_pages()?;
        state.lacks_log_copies =
            closed && state.members.down_count() == 0 && state.log_is_misplaced();
        state.may_start_writing = access == Access::Repair;
        state.opened_for_job = matches!(access, Access::Check | Access::Repair);
        state.standby_after = options.standby_after;
        state.buffers.placement = options.cache_placement;
        let mut journal = Journal::default();
        (journal.last_epoch, journal.floor, journal.workspace) = (last_epoch, floor, workspace);
        // Only now is it certain that no drive has a longer or a later log.
        if closed && all_current && logs.count() == 1 && found.damaged.is_empty() {
            journal.log = Some(Log::resume(found.tip, found.holders));
        }
        let pool = Pool::new(id, host, state, journal);
        pool.measure_read_cache(false);
        pool.ask_hosts();
        approve(&pool)?;
        if read_only.is_none() {
            let returned = drives.iter().any(|drive| drive.label.epoch < last_epoch);
            pool.remove_logs(|generation| generation > found.tip.at.generation);
            match pool.start_writing(!closed || returned) {
                // Drives that are full or failing can still be read.
                Err(error @ (Error::Unwritable(_) | Error::Full)) if access == Access::Write => {
                    let mut state = pool.state.lock();
                    state.db.check_sound()?;
                    state.read_only = Some(error.to_string());
                }
                started => started?,
            }
        }
        for member in pool.state.lock().members.iter() {
            member.let_sleep(options.standby_after);
        }
        Ok(pool)
    }

    /// With `may_have_leaked`, also punches out whatever no block names.
    pub(super) fn start_writing(self: &Arc<Self>, may_have_leaked: bool) -> Result<()> {
        let mut journal = self.journal.lock();
        journal
            .workspace
            .as_ref()
            .map_or(Ok(()), Workspace::unstamp)?;
        // A power cut may have brought back parts that were deleted.
        self.measure_read_cache(true);
        let resumed = journal.log.is_some();
        journal.epoch = Some(journal.last_epoch + 1);
        let labelled = self.write_labels(&journal);
        let started = match labelled * 2 > self.state.lock().members.iter().count() {
            true => Ok(()),
            false => Err(Error::Unwritable(
                "most of its drives take no writes; check them, or mount with -o ro".into(),
            )),
        };
        if let Err(error) = started.and_then(|()| self.commit_as(&mut journal, Kind::Commit, true))
        {
            journal.epoch = None;
            return Err(error);
        }
        if !resumed {
            let current = journal.log.as_ref().map(Log::generation);
            self.remove_logs(|generation| Some(generation) != current);
            self.sweep(may_have_leaked)?;
        }
        self.state.lock().read_only = None;
        Ok(())
    }

    fn remove_logs(&self, is_needless: impl Fn(Generation) -> bool) {
        let present = self.state.lock().members.present();
        for drive in present {
            let files = drive.files().unwrap_or_default().into_iter();
            files
                .filter(
                    |file| matches!(file, DriveFile::Log(generation) if is_needless(*generation)),
                )
                .for_each(|file| drive.remove(file));
        }
    }

    /// Gives back what a crash, or a drive's absence, left behind. The metadata
    /// that it goes by has just been committed.
    fn sweep(&self, punch: bool) -> Result<()> {
        let located = |member: &Member| Some((member.row.id, member.readable()?.clone()));
        let drives: Vec<(DriveId, Arc<DriveHandle>)> = self
            .state
            .lock()
            .members
            .iter()
            .filter_map(located)
            .collect();
        for (id, drive) in drives {
            let files = drive.files().unwrap_or_default().into_iter();
            let state = self.state.lock();
            let is_used = |group| {
                state
                    .group(group)
                    .is_ok_and(|group| group.drives.contains(&id))
            };
            files
                .filter(|file| matches!(file, DriveFile::Column(group) if !is_used(*group)))
                .for_each(|file| drive.remove(file));
        }
        let state = self.state.lock();
        for group in state
            .space
            .groups()
            .filter(|group| punch && group.free_bytes() > 0)
        {
            let extents = taken_in(&state.db, &group.row)?;
            for drive in group
                .row
                .drives
                .iter()
                .filter_map(|drive| state.members.readable(*drive))
            {
                extents
                    .gaps()
                    .for_each(|gap| drive.punch(DriveFile::Column(group.row.id), gap));
            }
        }
        Ok(())
    }
}
