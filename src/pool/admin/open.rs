//! Opening a pool: finding its drives and its newest commit, judging whether that is safe to
//! use, and then perhaps starting to write.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::stale::find_stale_drives;
use super::start::{Start, start_if_able};
use crate::drive::{Drive, Features, Obstacle};
use crate::error::{Error, Result, shown};
use crate::host::Host;
use crate::ids::PoolId;
use crate::layout::buffers::CachePlacement;
use crate::meta::record::Kind;
use crate::meta::replay::{Depth, Found};
use crate::meta::{DEFAULT_CACHE_BYTES, Db};
use crate::pool::Pool;
use crate::pool::file::measure_read_cache;
use crate::pool::gate::Writers;
use crate::pool::journal::{History, Journal};
use crate::pool::members::{
    Member, Members, Scan, check_resources, load_members, outdated_drives, scan,
};
use crate::pool::space::{WriteBuffers, log_is_misplaced};
use crate::pool::state::State;
use crate::pool::state_dir::StateDir;
use crate::pool::stripe::TOLERATED;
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

    fn writers(self) -> Writers {
        match self {
            Access::Write => Writers::Users,
            Access::Repair => Writers::Job,
            Access::Read | Access::Rescue | Access::Check => Writers::Nobody,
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
    /// Directories that may have become drives of the pool.
    pub spares: Vec<Arc<dyn Drive>>,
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
        let scan = scan(
            drives,
            &options.spares,
            options.pool,
            host,
            access == Access::Check,
        )?;
        check_readable(scan.features())?;
        let history = History::of(&scan, access.reads_from_disks());
        let state_dir = StateDir::new(options.state_dir.clone(), options.database_cache_bytes);
        // A refusal is no news about the drives if some of their files couldn't be opened.
        let (db, found, members) = load(&scan, &history, &state_dir, options).map_err(|error| {
            let denied = scan.denied.first().map(|(_, obstacle)| obstacle.clone());
            obstacle(&scan).or(denied).map_or(error, Error::from)
        })?;
        let (tip, outdated) = (found.tip, outdated_drives(&members, &scan));
        let (was_closed, is_whole) = (tip.header.kind == Kind::Closed, members.down_count() == 0);

        let features = scan.features() | db.features();
        check_readable(features)?;
        let mut state = State::new(db, members, access.writers(), host)?;
        if let Some(why) = features.why_unwritable() {
            state.gate.shut_for_good(why);
        }
        state.buffers = WriteBuffers::new(options.cache_placement);
        state
            .space
            .note_opened(found.chain.len_bytes(), state.db.used_pages()?);
        if was_closed && is_whole && log_is_misplaced(state.log_budget()) {
            state.space.note_lost_replicas();
        }
        // A crash may have left the commit that made the pool safer on too few drives.
        let safety_is_in_doubt = !was_closed
            && found.may_be_undone(state.members.losses())
            && (found.changes_drives() || state.groups().sums().patch_bytes > 0);
        let needed_logs = found.needed_logs();
        let mut journal = Journal::new(scan.pool, host).after(&history, found, &state);
        journal.set_name(state.db.name()?);
        let pool = Arc::new(Pool {
            state_dir,
            awaits_its_job: access.is_for_job().into(),
            ..Pool::new(scan.pool, host, state, journal)
        });

        pool.recall_damage(options.state_dir.as_deref());
        measure_read_cache(&pool);
        find_stale_drives(&pool, &outdated, access == Access::Check)?;
        check_resources(scan.drives.iter().map(|drive| &drive.handle))?;
        match obstacle(&scan) {
            Some(obstacle) if access.is_for_job() => return Err(obstacle.into()),
            Some(obstacle) => log::warn!("{obstacle}"),
            None => {}
        }
        pool.refresh_host_space();
        approve(&pool)?;

        let start = match (was_closed, history.has_returning_drive()) {
            (false, _) => Start::AfterCrash,
            (true, true) => Start::DrivesChanged,
            (true, false) => Start::Clean,
        };
        let is_writing = start_if_able(&pool, start, needed_logs)?;
        let known = pool.journal.lock().labels().known(&pool.state);
        pool.state_dir.remember_if_unknown(&known);
        let mut state = pool.state.lock();
        if safety_is_in_doubt && !is_writing {
            state.space.await_commit_for_safety();
        }
        // A database that will never change can serve the next opening as it is.
        let is_unchanged = !is_writing && !state.space.holds_room();
        if is_unchanged
            && access != Access::Check
            && let Err(error) = state.db.stamp(tip)
        {
            log::warn!("the next opening will rebuild the working database: {error}");
        }
        state.members.set_standby(options.standby_after);
        drop(state);
        (pool.read_ahead.lock()).spare_drives(options.standby_after.is_some());
        Ok(pool)
    }

    /// Whether it was opened for a job, and that brought its format up to date.
    pub fn was_upgraded_for_job(&self) -> bool {
        let has_upgraded = self.journal.lock().has_upgraded();
        has_upgraded && self.state.lock().gate.writers() == Writers::Job
    }
}

fn check_readable(features: Features) -> Result<()> {
    features
        .why_unreadable()
        .map_or(Ok(()), |why| Err(Error::Refused(why)))
}

/// What has kept this process from the files of some drive that it did find.
fn obstacle(scan: &Scan) -> Option<Obstacle> {
    scan.drives.iter().find_map(|drive| drive.handle.obstacle())
}

fn load(
    scan: &Scan,
    history: &History,
    state_dir: &StateDir,
    options: &OpenOptions,
) -> Result<(Db, Found, Members)> {
    let depth = match options.access {
        Access::Check => Depth::Thorough,
        _ => Depth::Quick,
    };
    let (db, found) = history.recover(
        state_dir.workspace(scan.pool, options.access == Access::Check),
        depth,
    )?;
    let members = load_members(&db, scan, &found)?;
    judge_losses(&members, &found, options)?;
    Ok((db, found, members))
}

/// Refuses, or warns, according to how many drives are lost. With more than two that the pool
/// wasn't protected from, the commit that was found may not be the newest.
fn judge_losses(members: &Members, found: &Found, options: &OpenOptions) -> Result<()> {
    let (lost, names) = (members.losses(), members.name_down());
    let is_in_doubt = |member: &&Member| !member.is_down() && member.is_among(&found.in_doubt);
    let in_doubt: Vec<&Member> = members.iter().filter(is_in_doubt).collect();
    let needs_newest = !matches!(options.access, Access::Rescue | Access::Check);
    if let Some(member) = in_doubt.first()
        && needs_newest
        && lost + in_doubt.len() > TOLERATED
    {
        return Err(Error::Refused(format!(
            "the newest metadata may be on {}, which gives read errors; try again, bring back any lost drive, or mount with -o rescue",
            shown(member.path())
        )));
    }
    let committed = SystemTime::UNIX_EPOCH + Duration::from_nanos(found.tip.header.time_nanos);
    let age = options.host.clock.wall().duration_since(committed);
    let age = format_duration(age.unwrap_or_default());
    if lost <= TOLERATED {
        // So few could all have been away while a protected drive came back, and was used.
        if members.down_count() > TOLERATED && members.count() - members.down_count() <= TOLERATED {
            log::warn!("without {names}, this is the tree as the others last saw it, {age} ago");
        } else if members.down_count() > 0 && options.access == Access::Write {
            log::warn!(
                "the pool is degraded without {names}; bring back what is missing, or rebuild it with `mendfs repair` and --onto"
            );
        }
        return Ok(());
    }
    let lost = members.down_count();
    if needs_newest {
        return Err(Error::Refused(format!(
            "{lost} drives are lost, and a pool survives two: {names}; bring one back, or mount with -o rescue to read what is left"
        )));
    }
    log::warn!(
        "{lost} drives are lost: {names}; this is the tree as the others last saw it, {age} ago, and some files may not read"
    );
    Ok(())
}
