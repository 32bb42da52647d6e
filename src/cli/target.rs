//! The pool that a command is aimed at: mounted, and then its daemon does the
//! job; or given by its drives, and then this process opens it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::names::{self, is_drive};
use super::output::{quote, quote_all};
use super::progress::Progress;
use super::secret::KeySource;
use super::state_dir::StateDir;
use crate::drive::{Directory, Drive, glance_at, look_up};
use crate::error::{Error, Result, shown};
use crate::fuse::daemon::control::Client;
use crate::fuse::daemon::mounts::Mount;
use crate::fuse::daemon::paths::{Place, absolute, resolve_drive};
use crate::host::Host;
use crate::ids::PoolId;
use crate::meta::DriveRow;
use crate::meta::registry::{KnownPool, Registry};
use crate::pool::{self, Access, AtPath, OpenOptions, Pool, Unlock};
use crate::units::parse_size;
use crate::upkeep::{DriveName, Job};

/// After a plain `umount` the daemon still has its last commit to make.
const RELEASE_LIMIT: Duration = Duration::from_secs(10);

const CACHE_VARIABLE: &str = "MENDFS_DATABASE_CACHE";

pub enum Target {
    Mounted(Mount),
    Drives {
        /// As the user typed them, or as they were found.
        dirs: Vec<PathBuf>,
        /// What one word stood for, and that word.
        found: Option<(Found, PathBuf)>,
        state_dir: PathBuf,
        key: KeySource,
    },
}

/// What one word stands for, if not for a mountpoint.
pub struct Found {
    pub pool: PoolId,
    pub dirs: Vec<PathBuf>,
    /// Where else this machine has seen its drives.
    pub former: Vec<PathBuf>,
}

impl From<KnownPool> for Found {
    fn from(pool: KnownPool) -> Found {
        Found {
            pool: pool.id,
            dirs: pool.dirs(),
            former: pool.former.into_iter().map(PathBuf::from).collect(),
        }
    }
}

impl Found {
    /// The pool of a name, or of one of its drives.
    pub fn from_word(word: &Path, state_dir: &Path, limit: Duration) -> Result<Option<Found>> {
        if let Some(known) = names::find(word, state_dir)? {
            return Ok(Some(known.into()));
        }
        let Some(Ok(label)) = pool::label_at(&Directory::at(word), &Host::default(), limit) else {
            return Ok(None);
        };
        let known = Registry::in_dir(state_dir)
            .get(label.pool)
            .unwrap_or_default();
        if known
            .drives
            .iter()
            .any(|it| it.token == label.token && it.is_at(word))
        {
            return Ok(Some(known.into()));
        }
        Ok(Some(Found {
            pool: label.pool,
            dirs: names::drives_with(word, &label, &known),
            former: Vec::new(),
        }))
    }
}

impl Target {
    /// `words` is a mountpoint, a name, one of a pool's drives, or all that are to be used.
    pub fn find(words: &[PathBuf], state_dir: &StateDir) -> Result<Target> {
        let (mut dirs, mut found) = (words.to_vec(), None);
        names::check_list(words, &state_dir.path().unwrap_or_default())?;
        if let [word] = words {
            let limit = Host::default().drive_timeout;
            let silent =
                || Error::Refused(format!("{} doesn't answer; check its disk", shown(word)));
            if let Some(mount) =
                look_up(&Host::default(), word, limit, Mount::at).ok_or_else(silent)??
            {
                return Ok(Target::Mounted(mount));
            }
            if let Some(it) = Found::from_word(word, &state_dir.path()?, limit)? {
                if let Some(mount) = live_mount_of(it.pool, &it.dirs) {
                    return Ok(Target::Mounted(mount));
                }
                (dirs, found) = (it.dirs.clone(), Some((it, word.clone())));
            } else if !pool::belongs_to_pool(&Directory::at(word), limit) {
                let way_out = names::hint(word, &state_dir.path()?);
                let way_out = way_out
                    .as_deref()
                    .unwrap_or("give a pool's name, its mountpoint, or its drives");
                return Err(not_a_mountpoint(word, way_out));
            }
        }
        Ok(Target::Drives {
            dirs,
            found,
            state_dir: state_dir.path()?,
            key: state_dir.key.clone(),
        })
    }

    /// Does `job`, with a progress bar, and gives its report.
    pub fn run<Report: DeserializeOwned>(&self, job: &Job) -> Result<Report> {
        read_report(self.run_watched(job, &Progress::new())?)
    }

    /// For a job whose report is a list that comes in parts.
    pub fn gather<Item: DeserializeOwned>(&self, job: &Job) -> Result<Vec<Item>> {
        self.run_in_parts::<Item, Value>(job)
            .map(|(items, _)| items)
    }

    /// The items that a job sends in parts, and then its report.
    pub fn run_in_parts<Item: DeserializeOwned, Report: DeserializeOwned>(
        &self,
        job: &Job,
    ) -> Result<(Vec<Item>, Report)> {
        let (progress, mut items) = (Progress::new(), Vec::new());
        let report = self.run_watched(job, &progress)?;
        for part in std::mem::take(&mut *progress.parts.lock()) {
            items.extend(serde_json::from_str::<Vec<Item>>(&part).map_err(unreadable)?);
        }
        Ok((items, read_report(report)?))
    }

    fn run_watched(&self, job: &Job, progress: &Progress) -> Result<Value> {
        match self {
            Target::Mounted(mount) => Client::connect(mount)?.run(job, progress),
            Target::Drives {
                dirs,
                found,
                state_dir,
                key,
            } => run_here(job, dirs, found.as_ref(), (state_dir, key), progress),
        }
    }

    /// Opens a pool that isn't mounted, for work that is no [`Job`]. The caller closes it.
    pub fn open(&self, access: Access) -> Result<Arc<Pool>> {
        match self {
            Target::Mounted(mount) => Err(Error::Refused(format!(
                "the pool is mounted at {}; unmount it first",
                shown(&mount.path)
            ))),
            Target::Drives {
                dirs,
                found,
                state_dir,
                key,
            } => {
                check_state_dir(dirs, state_dir)?;
                open(
                    dirs,
                    &options_for(
                        dirs,
                        found.as_ref(),
                        open_options(access, state_dir)?,
                        key.unlock(true),
                    ),
                )
            }
        }
    }

    /// The same pool, to be opened with another key if it isn't mounted.
    pub fn with_key(mut self, source: KeySource) -> Target {
        if let Target::Drives { key, .. } = &mut self {
            *key = source;
        }
        self
    }

    /// The arguments that name this pool, quoted for a shell.
    pub fn words(&self) -> String {
        match self {
            Target::Mounted(mount) => quote(&mount.path),
            Target::Drives {
                found: Some((_, word)),
                ..
            } => quote(word),
            Target::Drives { dirs, .. } => quote_all(dirs),
        }
    }
}

pub fn read_report<Report: DeserializeOwned>(report: Value) -> Result<Report> {
    serde_json::from_value(report).map_err(unreadable)
}

fn unreadable(error: serde_json::Error) -> Error {
    Error::Refused(format!(
        "can't read the daemon's report ({error}); unmount the pool, and mount it again"
    ))
}

/// How to open the drives that a command was given, or has found from one word.
fn options_for(
    dirs: &[PathBuf],
    found: Option<&(Found, PathBuf)>,
    general: OpenOptions,
    unlock: Unlock,
) -> OpenOptions {
    let is_found = |dir: &&PathBuf| found.is_some_and(|(_, word)| word != *dir);
    OpenOptions {
        pool: found.map(|(it, _)| it.pool),
        spares: found.map(|(it, _)| drives(&it.former)).unwrap_or_default(),
        unlisted: paths(dirs.iter().filter(is_found)),
        named: paths(found.map(|(_, word)| word)).pop(),
        refuses_strays: true,
        unlock: Some(unlock),
        ..general
    }
}

fn run_here(
    job: &Job,
    dirs: &[PathBuf],
    found: Option<&(Found, PathBuf)>,
    (state_dir, key): (&Path, &KeySource),
    progress: &Progress,
) -> Result<Value> {
    let general = open_options(job.access(), state_dir)?;
    let mut options = options_for(dirs, found, general, key.unlock(job.needs_key()));
    options.keep = job.kept_drive().map(Directory::at);
    let mut dirs = dirs.to_vec();
    for named in job.named_drives() {
        let place = resolve_drive(&named);
        let same = dirs.iter().find(|dir| resolve_drive(dir) == place).cloned();
        // The job judges these itself, and they may well be no drives yet.
        options
            .unlisted
            .extend(paths([same.as_ref().unwrap_or(&named)]));
        dirs.extend(same.is_none().then_some(named));
    }
    check_state_dir(&dirs, state_dir)?;
    let approve = |opened: &Pool| {
        if found.is_some() && job.gives_up_drives() {
            check_none_was_missed(opened, &dirs)?;
        }
        job.validate(opened)
    };
    let pool = open_if(&dirs, &options, approve)?;
    progress.catch_signals();
    let report = job.run(&pool, progress);
    let closed = pool.close();
    report.and_then(|report| closed.map(|()| report))
}

/// A drive that was only not found must not be given up. Whoever lists the drives has chosen to.
fn check_none_was_missed(pool: &Pool, dirs: &[PathBuf]) -> Result<()> {
    let lost = pool.view(|state| state.members().down());
    let is_missed = |row: &&DriveRow| {
        let place = resolve_drive(&row.path);
        dirs.iter().all(|dir| resolve_drive(dir) != place)
            && pool
                .drives()
                .at_recorded_path(row, &Directory::at(&row.path))
                == AtPath::Drive
    };
    lost.iter().find(is_missed).map_or(Ok(()), |row| {
        Err(Error::Refused(format!(
            "drive {} seems to be at {}, where this machine didn't expect it; name all the drives that you mean",
            row.id,
            shown(&row.path)
        )))
    })
}

pub fn open_options(access: Access, state_dir: &Path) -> Result<OpenOptions> {
    let mut options = OpenOptions::new(access);
    options.state_dir = Some(state_dir.to_owned());
    if let Some(text) = std::env::var_os(CACHE_VARIABLE).filter(|text| !text.is_empty()) {
        options.database_cache_bytes = parse_size(&text.to_string_lossy())
            .map_err(|why| Error::Refused(format!("{CACHE_VARIABLE} is not a size: {why}")))?;
    }
    Ok(options)
}

/// Keeps the state directory off the drives.
pub fn check_state_dir(dirs: &[PathBuf], state_dir: &Path) -> Result<()> {
    let state_dir = Place::new("the state directory", state_dir);
    let drives = Place::drives(dirs);
    drives.iter().try_for_each(|dir| state_dir.keep_out_of(dir))
}

/// Opens a pool. If it is mounted, says where at once; if it is otherwise in use,
/// waits a little.
pub fn open(dirs: &[PathBuf], options: &OpenOptions) -> Result<Arc<Pool>> {
    open_if(dirs, options, |_| Ok(()))
}

/// Opens a pool for a look at it, and doesn't wait if it is in use.
pub fn peek(
    dirs: &[PathBuf],
    pool: Option<PoolId>,
    state_dir: &Path,
    timeout: Duration,
) -> Result<Arc<Pool>> {
    let mut options = open_options(Access::Read, state_dir)?;
    (options.pool, options.host.drive_timeout) = (pool, timeout);
    Pool::open(&drives(dirs), &options)
}

fn open_if(
    dirs: &[PathBuf],
    options: &OpenOptions,
    approve: impl Fn(&Pool) -> Result<()>,
) -> Result<Arc<Pool>> {
    let deadline = Instant::now() + RELEASE_LIMIT;
    loop {
        let opened = Pool::open_if(&drives(dirs), options, &approve);
        let Err(Error::InUse { pool, .. }) = &opened else {
            return opened;
        };
        if let Some(mount) = pool.and_then(|pool| live_mount_of(pool, dirs)) {
            let path = shown(&mount.path);
            return Err(Error::Refused(format!(
                "the pool is in use: it is already mounted at {path}; unmount it first, or name that mountpoint instead"
            )));
        }
        if Instant::now() >= deadline {
            let held = pool.and_then(|pool| Mount::in_container(|it| it.pool == pool.to_string()));
            return held.map_or(opened, |why| {
                Err(Error::Refused(format!("the pool is in use: {why}")))
            });
        }
        std::thread::sleep(Duration::from_millis(50));
    }
}

fn live_mount_of(pool: PoolId, dirs: &[PathBuf]) -> Option<Mount> {
    names::mount_of(pool, dirs).filter(|mount| !mount.is_dead())
}

/// The paths that an open pool knows these directories by.
pub fn paths<'a>(dirs: impl IntoIterator<Item = &'a PathBuf>) -> Vec<PathBuf> {
    let path = |dir: &PathBuf| absolute(dir).unwrap_or_else(|_| dir.clone());
    dirs.into_iter().map(path).collect()
}

pub fn drives(dirs: &[PathBuf]) -> Vec<Arc<dyn Drive>> {
    paths(dirs).into_iter().map(Directory::at).collect()
}

/// A relative path that leads to no directory may be a drive's number or serial instead. So may a
/// number that leads to a directory which is no drive.
pub fn drive_name(word: &Path) -> Result<DriveName> {
    let is_number = word
        .to_str()
        .is_some_and(|word| word.parse::<u32>().is_ok());
    let is_no_directory = word.is_relative()
        && (glance_at(word, Path::is_dir) == Some(false) || (is_number && !is_drive(word)));
    Ok(DriveName {
        path: absolute(word)?.into(),
        word: word.to_str().filter(|_| is_no_directory).map(str::to_owned),
    })
}

/// The pool mounted at `path`. If there is none, the error ends with `way_out`.
pub fn mount_at(path: &Path, way_out: &str) -> Result<Mount> {
    Mount::at(path)?.ok_or_else(|| not_a_mountpoint(path, way_out))
}

/// As [`mount_at`], for a word that may also be the name of a mounted pool.
pub fn mounted(word: &Path, state_dir: &StateDir, way_out: &str) -> Result<Mount> {
    match state_dir
        .path()
        .map_or(Ok(None), |state_dir| names::find(word, &state_dir))?
    {
        None => mount_at(word, way_out),
        Some(known) => names::mount_of(known.id, &known.dirs()).ok_or_else(|| {
            Error::Refused(format!("the pool {} isn't mounted; {way_out}", shown(word)))
        }),
    }
}

fn not_a_mountpoint(path: &Path, way_out: &str) -> Error {
    let name = shown(path);
    Error::Refused(match Mount::around(path) {
        Ok(Some(mount)) => format!(
            "{name} is not a mountpoint; its pool is mounted at {}",
            shown(&mount.path)
        ),
        _ => format!("no pool is mounted at {name}; {way_out}"),
    })
}
