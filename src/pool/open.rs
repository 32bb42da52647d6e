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
use super::survey::{Labelled, Survey, check_resources, survey};
use super::{Pool, State, UNCOMMITTED_INOS};
use crate::drive::{Drive, DriveFile, DriveHandle, Generation};
use crate::error::{Error, Result, shown};
use crate::host::Host;
use crate::ids::{BlockId, DriveId, PoolId};
use crate::layout::buffers::CachePlacement;
use crate::meta::log::{Log, Tip};
use crate::meta::record::Kind;
use crate::meta::replay::{Depth, Found, Logs};
use crate::meta::workspace::Workspace;
use crate::meta::{Chore, Counter, DEFAULT_CACHE_BYTES, Db, DriveRow};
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
    /// How much of a working database in the state directory is cached in memory.
    pub database_cache_bytes: u64,
    pub host: Host,
    pub standby_after: Option<Duration>,
    pub cache_placement: CachePlacement,
}

impl OpenOptions {
    pub fn new(access: Access) -> OpenOptions {
        OpenOptions {
            access,
            state_dir: None,
            database_cache_bytes: DEFAULT_CACHE_BYTES,
            host: Host::default(),
            standby_after: None,
            cache_placement: CachePlacement::default(),
        }
    }
}

/// What a pool that starts writing must make up for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Start {
    Clean,
    /// A drive that was away may have space that no block names.
    DrivesChanged,
    /// So may any drive, and inode numbers may have been given out and forgotten.
    AfterCrash,
}

/// The newest commit, as a database, and whether that had to be rebuilt.
fn load(
    logs: &Logs,
    pool: PoolId,
    floor: Generation,
    options: &OpenOptions,
) -> Result<(Db, Found, bool)> {
    let is_check = options.access == Access::Check;
    let claim = |dir: &PathBuf| {
        Workspace::claim(dir, pool, options.database_cache_bytes, is_check)
            .inspect_err(|error| {
                log::warn!("{error}; the working database is kept in memory instead")
            })
            .ok()
    };
    let is_current = |tip: Tip| logs.end_with(tip).filter(|_| tip.at.generation >= floor);
    let depth = if is_check {
        Depth::Thorough
    } else {
        Depth::Quick
    };
    let fill = |db: &mut Db| {
        logs.rebuild(db, floor, depth)?.ok_or_else(|| {
            Error::Refused(
                "none of these drives holds the pool's current metadata; name its other drives too"
                    .into(),
            )
        })
    };
    let (mut db, found, rebuilt) =
        Db::load(options.state_dir.as_ref().and_then(claim), is_current, fill)?;
    db.note_durable(found.tip, found.copies.clone());
    Ok((db, found, rebuilt))
}

fn is_drive(drive: &Labelled, row: &DriveRow) -> bool {
    (drive.label.drive, drive.label.token) == (row.id, row.token)
}

/// Whether a drive that was replaced may have data that no other has.
pub(super) fn needs_predecessors(db: &Db) -> Result<bool> {
    let has_any = |chore: Chore| {
        db.blocks_needing(chore, BlockId(0), 1)
            .map(|found| !found.is_empty())
    };
    Ok(db.groups()?.iter().any(|group| group.missing != 0)
        || has_any(Chore::Lost)?
        || has_any(Chore::Missing)?)
}

fn members_of(db: &Db, survey: &Survey, found: &Found) -> Result<Members> {
    let drives = &survey.drives;
    let mut members = Members::load(db, |row| {
        Some(
            drives
                .iter()
                .find(|drive| is_drive(drive, row))?
                .handle
                .clone(),
        )
    })?;
    for drive in drives {
        let has_columns = (drive.files.iter()).any(|file| matches!(file, DriveFile::Column(_)));
        match members.get_mut(drive.label.drive) {
            Some(member) if is_drive(drive, &member.row) => {}
            Some(member)
                if has_columns && member.predecessor.is_none() && needs_predecessors(db)? =>
            {
                member.predecessor = Some(drive.handle.clone());
            }
            _ => log::warn!(
                "{} is not in the pool any more, or never joined it, and is not used",
                shown(drive.handle.path())
            ),
        }
    }
    for member in members.iter_mut().filter(|member| member.handle.is_none()) {
        let denied = survey
            .denied
            .iter()
            .find(|(path, _)| *path == member.row.path);
        member.denied = denied.map(|(_, obstacle)| obstacle.clone());
    }
    members.set_log_holders(&found.holders);
    let torn = drives
        .iter()
        .filter(|drive| !drive.intact)
        .map(|drive| &drive.handle);
    let doubtful = found.damaged.iter().chain(&found.in_doubt);
    let damaged: Vec<Arc<DriveHandle>> = torn.chain(doubtful).cloned().collect();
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
        let survey = survey(drives, host, access == Access::Check)?;
        let (id, drives) = (survey.pool, &survey.drives);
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

        let loaded = load(&logs, id, floor, options).and_then(|(db, found, rebuilt)| {
            let members = members_of(&db, &survey, &found)?;
            judge_losses(&members, &found, options).map(|()| (db, found, rebuilt, members))
        });
        // A refusal is no news about the drives if some of their files couldn't be opened.
        let obstacle = || drives.iter().find_map(|drive| drive.handle.obstacle());
        let (db, found, rebuilt, members) = loaded.map_err(|error| {
            let denied = survey.denied.first().map(|(_, obstacle)| obstacle.clone());
            obstacle().or(denied).map_or(error, Error::from)
        })?;

        let closed = found.tip.header.kind == Kind::Closed;
        let all_current =
            members.down_count() == 0 && drives.iter().all(|drive| drive.label.epoch == last_epoch);
        let is_outdated = |member: &&Member| {
            let own = drives.iter().find(|drive| is_drive(drive, &member.row));
            own.is_some_and(|drive| drive.label.epoch < member.marks.epoch)
        };
        let outdated: Vec<DriveId> = members
            .iter()
            .filter(is_outdated)
            .map(|member| member.row.id)
            .collect();
        let mut state = State::new(db, members, host, "it was opened so")?;
        state.reckoning.log_bytes = found.tip.end().offset;
        state.reckoning.checkpoint_pages = state.used_pages()?;
        state.lacks_log_copies =
            closed && state.members.down_count() == 0 && state.log_is_misplaced();
        state.may_start_writing = matches!(access, Access::Write | Access::Repair);
        state.takes_data = access == Access::Write;
        state.opened_for_job = matches!(access, Access::Check | Access::Repair);
        state.standby_after = options.standby_after;
        state.buffers.placement = options.cache_placement;
        let mut journal = Journal::default();
        (journal.last_epoch, journal.floor) = (last_epoch, floor);
        // Only now is it certain that no drive has a longer or a later log.
        if closed && all_current && logs.count() == 1 && found.damaged.is_empty() {
            journal.log = Some(Log::resume(found.tip, found.holders));
        }
        let pool = Pool::new(id, host, state, journal);
        pool.measure_read_cache(false);
        pool.find_stale_drives(&outdated, access == Access::Check)?;
        check_resources(drives.iter().map(|drive| &drive.handle))?;
        match obstacle() {
            Some(obstacle) if matches!(access, Access::Check | Access::Repair) => {
                return Err(obstacle.into());
            }
            Some(obstacle) => log::warn!("{obstacle}"),
            None => {}
        }
        pool.ask_hosts();
        approve(&pool)?;
        let returned = drives.iter().any(|drive| drive.label.epoch < last_epoch);
        let start = match (closed, returned) {
            (false, _) => Start::AfterCrash,
            (true, true) => Start::DrivesChanged,
            (true, false) => Start::Clean,
        };
        let is_writing = pool.start_if_able(start, found.tip)?;
        let state = pool.state.lock();
        let is_unchanged = rebuilt && !is_writing && !state.holds_room && access != Access::Check;
        if let Some(Err(error)) = is_unchanged.then(|| state.db.stamp(found.tip)) {
            log::warn!("the next opening will rebuild the working database: {error}");
        }
        (state.members.iter()).for_each(|member| member.let_sleep(options.standby_after));
        drop(state);
        Ok(pool)
    }

    /// Starts writing if the pool was opened for that, and says whether it did. Drives
    /// that are too few, full or failing can still be read, and a repair may bring more.
    fn start_if_able(self: &Arc<Self>, start: Start, tip: Tip) -> Result<bool> {
        let mut state = self.state.lock();
        if !state.may_start_writing {
            return Ok(false);
        }
        if let Some(why) = state.members.lacks_quorum() {
            state.read_only = Some(why);
            return Ok(false);
        }
        drop(state);
        self.remove_logs(|generation| generation > tip.at.generation);
        match self.start_writing(start) {
            Err(error @ (Error::Unwritable(_) | Error::Full | Error::Obstructed(_))) => {
                let mut state = self.state.lock();
                state.db.check_sound()?;
                state.read_only = Some(error.to_string());
                Ok(false)
            }
            started => started.map(|()| true),
        }
    }

    pub(super) fn start_writing(self: &Arc<Self>, start: Start) -> Result<()> {
        let mut journal = self.journal.lock();
        let mut state = self.state.lock();
        state.db.unstamp();
        state.read_only = Some("it is starting".into());
        if start == Start::AfterCrash {
            state.add(Counter::LastIno, UNCOMMITTED_INOS as i64);
        }
        let (present, all) = (state.members.present(), state.members.iter().count());
        drop(state);
        // A power cut may have brought back parts that were deleted.
        self.measure_read_cache(true);
        for drive in &present {
            drive.measure_reserve(&drive.files().unwrap_or_default());
        }
        let resumed = journal.log.is_some();
        let mut state = self.state.lock();
        (state.holds_room, state.may_have_leftovers) = (true, !resumed);
        state.reckon();
        drop(state);
        journal.epoch = Some(journal.last_epoch + 1);
        // Until the commit says that a drive is stale, only its old label does.
        let is_stale = |member: &Member| member.marks.unchecked_from.is_some();
        let mut labelled = self.write_labels_of(&journal, |member| !is_stale(member));
        let is_short = labelled * 2 <= all;
        if is_short {
            labelled += self.write_labels_of(&journal, is_stale);
        }
        let started = match labelled * 2 > all {
            true => self.commit_as(&mut journal, Kind::Commit, true),
            false => Err(self.state.lock().members.obstacle().map_or_else(
                || {
                    Error::Unwritable(
                        "most of its drives take no writes; check them, or mount with -o ro".into(),
                    )
                },
                Error::from,
            )),
        };
        if let Err(error) = started {
            journal.epoch = None;
            self.state.lock().read_only = Some(error.to_string());
            return Err(error);
        }
        if !is_short {
            self.write_labels_of(&journal, is_stale);
        }
        if !resumed {
            let current = journal.log.as_ref().map(Log::generation);
            self.remove_logs(|generation| Some(generation) != current);
            self.sweep(start != Start::Clean)?;
        }
        let mut state = self.state.lock();
        (state.read_only, state.may_have_leftovers) = (None, false);
        state.reckon();
        drop(state);
        self.ask_hosts();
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
