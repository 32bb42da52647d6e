//! Opening a pool: finding its drives and its newest commit, judging whether that is safe to
//! use, and then perhaps starting to write.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::choose::Search;
use super::keep::{disown, outsiders, read_kept};
use super::reading::{Reader, Reading};
use super::stale::find_stale_drives;
use super::start::{Start, start_if_able};
use super::unlock::{Keyholder, Unlock};
use crate::drive::{Drive, DriveHandle, Features, Obstacle};
use crate::error::{Error, Result, shown};
use crate::host::Host;
use crate::ids::{DriveId, PoolId};
use crate::layout::buffers::CachePlacement;
use crate::layout::safety::Quorum;
use crate::meta::DEFAULT_CACHE_BYTES;
use crate::meta::lineage::{Agreement, Standing};
use crate::meta::log::Tip;
use crate::meta::record::Kind;
use crate::meta::replay::{Copies, Depth, Found};
use crate::pool::Pool;
use crate::pool::file::measure_read_cache;
use crate::pool::gate::Writers;
use crate::pool::journal::{Journal, Mirrors};
use crate::pool::members::{Member, Members, Scan, check_resources, refuse, scan};
use crate::pool::space::{WriteBuffers, log_is_misplaced};
use crate::pool::state::State;
use crate::pool::state_dir::StateDir;
use crate::units::format_duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Falls back to read-only if too few drives are there, or take writes.
    Write,
    Read,
    /// Read-only, however many drives are lost or are older copies.
    Rescue,
    /// As `Rescue` once too many drives are lost, and until then as `Read`.
    Report,
    /// As `Report`, and reads every byte of every copy of the log.
    Check,
    /// As `Write`, for a repair that may be about to bring the missing drives.
    Repair,
}

impl Access {
    /// Whether the log is read past the hosts' caches. A pool that will be written or checked
    /// mustn't rely on bytes that the disks lack. For mere reading, a cache may be better than a
    /// failing disk.
    fn reads_from_disks(self) -> bool {
        !matches!(self, Access::Read | Access::Rescue | Access::Report)
    }

    fn writers(self) -> Writers {
        match self {
            Access::Write => Writers::Users,
            Access::Repair => Writers::Job,
            Access::Read | Access::Rescue | Access::Report | Access::Check => Writers::Nobody,
        }
    }

    /// Whether it is for a job that reports on the drives, and so must reach all of them.
    fn is_for_job(self) -> bool {
        matches!(self, Access::Check | Access::Repair)
    }
}

#[derive(Clone)]
pub struct OpenOptions {
    pub access: Access,
    /// `None` keeps the working database in memory.
    pub state_dir: Option<PathBuf>,
    /// How much of a working database in the state directory is cached in memory.
    pub database_cache_bytes: u64,
    /// The pool to open, if the directories are only where its drives were. Those of other
    /// pools are then passed over.
    pub pool: Option<PoolId>,
    /// Further directories, which may have become drives of the pool or once were.
    pub spares: Vec<Arc<dyn Drive>>,
    /// Those of the directories that a name, a glob or a search gave, and that nobody listed.
    pub unlisted: Vec<PathBuf>,
    /// The one drive that the user gave, if the others were found from it.
    pub named: Option<PathBuf>,
    /// Whether to refuse a listed directory that is no drive, if the pool is whole without it.
    pub refuses_strays: bool,
    /// The drive whose history is to be kept, if the drives are of several.
    pub keep: Option<Arc<dyn Drive>>,
    /// Whether to write even without a quorum, as the owner knows the other drives to be gone.
    pub is_forced: bool,
    pub unlock: Option<Unlock>,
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
            pool: None,
            spares: Vec::new(),
            unlisted: Vec::new(),
            named: None,
            refuses_strays: false,
            keep: None,
            is_forced: false,
            unlock: None,
            host: Host::default(),
            standby_after: None,
            cache_placement: CachePlacement::default(),
        }
    }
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
        let (spares, unlisted) = (&options.spares, &options.unlisted);
        let is_check = access == Access::Check;
        let scan = scan(drives, spares, unlisted, options.pool, host, is_check)?;
        check_readable(scan.features())?;
        let mut state_dir = StateDir::new(options.state_dir.clone(), options.database_cache_bytes);
        // If some files couldn't be opened, that is reported instead, as it may be the failure's
        // cause.
        let reading = read(&scan, &state_dir, options).map_err(|error| {
            let denied = scan.denied.first().map(|(_, obstacle)| obstacle.clone());
            obstacle(&scan).or(denied).map_or(error, Error::from)
        })?;
        let is_newest = !reading.members.has_lost_too_many()
            && (options.keep.is_some() || reading.agreement() == Agreement::Agreed);
        let (ends_split, labels_tell) = (options.keep.is_some(), reading.labels_tell());
        let dirs = reading.scan.paths();
        state_dir.weigh_claim(scan.pool, &dirs, &reading.lineage, ends_split);
        let (outdated, outsiders) = (outdated_members(&reading), outsiders(&reading));
        let Reading {
            scan,
            history,
            db,
            found,
            mut members,
            ..
        } = reading;
        if !is_newest && !members.has_lost_too_many() {
            members.doubt_metadata();
        }
        if options.is_forced {
            members.rules.quorum = Quorum::Any;
        }
        let tip = found.tip;
        let (was_closed, is_whole) = (tip.header.kind == Kind::Closed, members.down_count() == 0);

        let features = scan.features() | db.features();
        check_readable(features)?;
        let mut state = State::new(db, members, access.writers(), host)?;
        if let Some(why) = features.why_unwritable() {
            state.gate.shut_for_good(why);
        }
        let redundancy = state.members.redundancy();
        state.buffers = WriteBuffers::new(options.cache_placement);
        let pages = state.db.used_pages()?;
        state.space.note_opened(found.chain.len_bytes(), pages);
        let has_lost_one = was_closed && is_whole && log_is_misplaced(state.log_budget());
        let lacking = state.members.lacking_replicas(found.chain.links());
        state
            .space
            .note_lost_replicas(lacking.max(has_lost_one.into()));
        // The last commit may have made the pool safer, as by recording a rebuilt drive or
        // beginning a log on more drives. After a crash it may be on too few drives, so that safety
        // can't be counted on until the next commit.
        let safety_is_in_doubt = !was_closed
            && found.may_be_undone(redundancy, state.members.losses())
            && (found.changes_drives()
                || found.is_first_commit()
                || state.groups().sums().patch_bytes > 0);
        let needed_logs = found.needed_logs(redundancy);
        let mut journal = Journal::new(scan.pool, scan.state_key, state.db.keys(), host)
            .after(&history, found, &state);
        journal.set_name(state.db.name()?);
        let mirrors = if was_closed {
            whole_mirrors(&state.members, tip)
        } else {
            Mirrors::default()
        };
        let pool = Arc::new_cyclic(|me| Pool {
            mirrors: mirrors.into(),
            state_dir,
            awaits_its_job: access.is_for_job().into(),
            ..Pool::new(me, scan.pool, host, state, journal)
        });

        pool.checks().recall_damage(options.state_dir.as_deref());
        measure_read_cache(&pool);
        let stale = find_stale_drives(&pool, &outdated, is_check)?;
        let would_write = access.writers() != Writers::Nobody && !ends_split;
        if would_write && !labels_tell && !redundancy.survives(stale.len()) {
            return Err(Error::Refused(format!(
                "{} lack data, as drives of a clone would, or copies that were made while the pool was mounted; nothing was changed. Name all the drives of one copy, or use these as they are with `mendfs repair` and --keep",
                stale.join(", ")
            )));
        }
        check_resources(scan.drives.iter().map(|drive| &drive.handle))?;
        match obstacle(&scan) {
            Some(obstacle) if access.is_for_job() => return Err(obstacle.into()),
            Some(obstacle) => log::warn!("{obstacle}"),
            None => {}
        }
        pool.refresh_host_space();
        approve(&pool)?;
        if is_newest && let Err(error) = pool.state.lock().db.adopt() {
            log::warn!("the next opening will rebuild the working database: {error}");
        }

        let start = match (was_closed, history.has_returning_drive()) {
            (false, _) => Start::AfterCrash,
            (true, true) => Start::DrivesChanged,
            (true, false) => Start::Clean,
        };
        let is_writing = start_if_able(&pool, start, needed_logs)?;
        let roll = pool.journal.lock().roll(&pool.state);
        if is_writing {
            disown(outsiders, roll.present.tag)?;
        }
        pool.state_dir.remember_if_unknown(&roll);
        let mut state = pool.state.lock();
        if safety_is_in_doubt && !is_writing {
            state.space.await_commit_for_safety();
        }
        // A database that will never change can serve the next opening as it is.
        let is_unchanged = !is_writing && !state.space.holds_room();
        if is_unchanged
            && !is_check
            && let Err(error) = state.db.stamp(tip)
        {
            log::warn!("the next opening will rebuild the working database: {error}");
        }
        state.members.set_standby(options.standby_after);
        drop(state);
        let drives_may_sleep = options.standby_after.is_some();
        pool.read_ahead.lock().spare_drives(drives_may_sleep);
        Ok(pool)
    }

    /// Whether it was opened for a job, and that brought its format up to date.
    pub fn was_upgraded_for_job(&self) -> bool {
        let has_upgraded = self.journal.lock().has_upgraded();
        has_upgraded && self.state.lock().gate.writers() == Writers::Job
    }
}

fn check_readable(features: Features) -> Result<()> {
    features.why_unreadable().map_or(Ok(()), refuse)
}

/// What has kept this process from the files of some drive that it did find.
fn obstacle(scan: &Scan) -> Option<Obstacle> {
    scan.drives.iter().find_map(|drive| drive.handle.obstacle())
}

/// Reads the metadata, and refuses if these drives may not be used with it.
fn read(scan: &Scan, state_dir: &StateDir, options: &OpenOptions) -> Result<Reading> {
    let is_check = options.access == Access::Check;
    let reader = Reader {
        keyholder: &Keyholder::new(options.unlock.as_ref(), options.access == Access::Write),
        state_dir,
        depth: if is_check {
            Depth::Thorough
        } else {
            Depth::Quick
        },
        from_disks: options.access.reads_from_disks(),
        is_scratch: is_check,
    };
    let reading = match &options.keep {
        Some(kept) => read_kept(reader, scan, kept, &options.host),
        None => Search::new(reader, scan).read(options.named.as_deref()),
    };
    let is_whole = matches!(&reading, Ok(it) if it.members.down_count() == 0);
    report_dead_ends(scan, state_dir, is_whole && options.refuses_strays)?;
    let reading = reading?;
    let objection = reading.objection().filter(|_| options.keep.is_none());
    match objection {
        Some(error) if reading.agreement() == Agreement::Split => return Err(error),
        Some(_) if options.access == Access::Rescue && reading.found.is_from_mirror => {
            log::warn!(
                "only a mirror of the metadata is left, so this tree may not be the newest, and some files may not read"
            );
        }
        Some(error) if options.access == Access::Rescue => {
            log::warn!("this tree may not be the newest, and some files may not read: {error}");
        }
        Some(error) if !reading.members.has_lost_too_many() => return Err(error),
        _ => {}
    }
    judge_losses(&reading.members, &reading.found, options)?;
    for (drive, _, standing) in reading.drives() {
        let mut predecessors = reading.members.iter().filter_map(Member::predecessor);
        if standing == Standing::Outsider && !predecessors.any(|it| Arc::ptr_eq(it, &drive.handle))
        {
            log::warn!(
                "{} is not in the pool any more, or never joined it, and is not used",
                shown(drive.handle.path())
            );
        }
    }
    Ok(reading)
}

/// Warns of each listed directory that is no drive, or with `refuses` takes it for a typing error.
/// A path at which the pool once had a drive is never refused, so that a command which replaced
/// that drive can be run again with the same list.
fn report_dead_ends(scan: &Scan, state_dir: &StateDir, refuses: bool) -> Result<()> {
    for (path, why) in &scan.dead_ends {
        let is_slip = refuses && !state_dir.had_drive_at(scan.pool, path);
        let path = shown(path);
        if is_slip {
            return Err(Error::Refused(format!(
                "'{path}' is among the drives, but {why}, and the pool is whole without it; leave it out"
            )));
        }
        log::warn!("'{path}' is among the drives, but {why}");
    }
    Ok(())
}

/// The members whose drive is an older copy, or is of a history that is being given up.
fn outdated_members(reading: &Reading) -> Vec<DriveId> {
    let outdated = reading.drives().filter(|(drive, _, standing)| {
        *standing != Standing::Outsider && !reading.is_current(drive)
    });
    outdated.map(|(drive, ..)| drive.label.drive).collect()
}

/// The mirrors that have the closing commit `tip`, and so all before it.
fn whole_mirrors(members: &Members, tip: Tip) -> Mirrors {
    let is_whole = |drive: &&Arc<DriveHandle>| {
        Copies::new(tip.at.pool, tip.at.generation, std::slice::from_ref(drive)).has_whole(tip)
    };
    let has_only_mirror = |member: &&Member| member.holds_mirror() && !member.holds_log();
    let holders = members.iter().filter(has_only_mirror);
    let drives = holders.filter_map(Member::handle);
    let whole: Vec<Arc<DriveHandle>> = drives.filter(is_whole).cloned().collect();
    Mirrors::whole_on(&whole, (tip.at.generation, tip.end().offset))
}

/// Refuses, or warns, according to how many drives are lost. With more than its redundancy that the pool
/// wasn't protected from, the commit that was found may not be the newest.
fn judge_losses(members: &Members, found: &Found, options: &OpenOptions) -> Result<()> {
    let (redundancy, names) = (members.redundancy(), members.name_down());
    let is_in_doubt = |member: &&Member| !member.is_down() && member.is_among(&found.in_doubt);
    let in_doubt: Vec<&Member> = members.iter().filter(is_in_doubt).collect();
    let access = options.access;
    let needs_newest = !matches!(access, Access::Rescue | Access::Report | Access::Check);
    if let Some(member) = in_doubt.first()
        && needs_newest
        && !redundancy.survives(members.losses() + in_doubt.len())
    {
        return Err(Error::Refused(format!(
            "the newest metadata may be on {}, which gives read errors; try again, bring back any lost drive, or mount with -o rescue",
            shown(member.path())
        )));
    }
    let committed = SystemTime::UNIX_EPOCH + Duration::from_nanos(found.tip.header.time_nanos);
    let age = options.host.clock.wall().duration_since(committed);
    let age = format_duration(age.unwrap_or_default());
    let lost = members.down_count();
    if !members.has_lost_too_many() {
        // The absent drives may have gone on without the few that are here. Nothing on these drives
        // would show that.
        if members.may_be_outvoted() && !members.has_quorum_without(None) {
            log::warn!("without {names}, this is the tree as the others last saw it, {age} ago");
        } else if lost > 0 && access == Access::Write {
            log::warn!(
                "the pool is degraded without {names}; bring back what is missing, or rebuild it with `mendfs repair` and --onto"
            );
        }
        return Ok(());
    }
    if needs_newest {
        return Err(Error::Refused(format!(
            "{}; bring one back, or mount with -o rescue to read what is left",
            members.describe_losses(lost)
        )));
    }
    log::warn!(
        "{}; this is the tree as the others last saw it, {age} ago, and some files may not read",
        members.describe_losses(lost)
    );
    Ok(())
}
