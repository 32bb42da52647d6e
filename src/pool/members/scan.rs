//! Looking at the directories that were named: which are drives, and of what.
//! Nothing here writes.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::drive::label::{BadLabel, FORMAT_VERSION, Label};
use crate::drive::{
    Cause, Directory, Drive, DriveFile, DriveHandle, Features, GLANCE, Generation, Obstacle,
    ask_all, check_open_file_limit, evict_all, look_up,
};
use crate::error::{Error, Result, shown};
use crate::host::Host;
use crate::ids::PoolId;
use crate::meta::log::Tip;
use crate::meta::replay::Copies;
use crate::seal::Key;

/// A directory with a good label.
#[derive(Clone)]
pub struct Labelled {
    pub handle: Arc<DriveHandle>,
    pub label: Label,
    /// Every copy of the label is good.
    pub intact: bool,
    pub files: Vec<DriveFile>,
    /// The user named this directory. If false, a search found it.
    pub is_listed: bool,
}

impl Labelled {
    pub fn is(&self, other: &Labelled) -> bool {
        Arc::ptr_eq(&self.handle, &other.handle)
    }

    pub fn is_among(&self, handles: &[Arc<DriveHandle>]) -> bool {
        handles.iter().any(|it| Arc::ptr_eq(it, &self.handle))
    }

    /// The last commit of each of the drive's logs other than `except`. It reads the logs' ends.
    pub fn last_commits(&self, except: Option<Generation>) -> Vec<Tip> {
        let last_of = |file: &DriveFile| match *file {
            DriveFile::Log(log) if Some(log) != except => {
                Copies::new(self.label.pool, log, std::slice::from_ref(&self.handle))
                    .last_commits()
                    .next()
            }
            _ => None,
        };
        self.files.iter().filter_map(last_of).collect()
    }
}

/// The label of a directory that may be in use, or may hang. `None` if it takes longer than
/// `limit` to answer.
pub fn label_at(
    drive: &Arc<dyn Drive>,
    host: &Host,
    limit: Duration,
) -> Option<Result<Label, BadLabel>> {
    let handle = DriveHandle::borrowing(drive.clone(), host);
    let read = move |_: &_| Label::read(&handle).map(|(label, _)| label);
    look_up(host, drive.path(), limit, read)
}

pub fn glance_at_label(dir: &Path) -> Option<Label> {
    label_at(&Directory::at(dir), &Host::default(), GLANCE)?.ok()
}

/// The token of the drive in a directory, if a glance finds one.
pub fn token_at(dir: &Path) -> Option<u64> {
    Some(glance_at_label(dir)?.token)
}

/// Whether a directory has the label of any pool. False if it doesn't answer within `limit`.
pub fn belongs_to_pool(drive: &Arc<dyn Drive>, limit: Duration) -> bool {
    label_at(drive, &Host::default(), limit).is_some_and(|label| label != Err(BadLabel::Garbage))
}

/// Reads a directory's label. `None` if the directory isn't a drive, or doesn't answer.
pub fn identify(handle: &Arc<DriveHandle>) -> Result<Option<Labelled>> {
    Ok(identify_all(std::slice::from_ref(handle))?.pop())
}

fn identify_all(handles: &[Arc<DriveHandle>]) -> Result<Vec<Labelled>> {
    let read = |handle: &DriveHandle| match Label::read(handle) {
        Ok(label) => Ok(Ok((label, handle.files()?))),
        Err(bad) => Ok(Err(bad)),
    };
    let mut drives: Vec<Labelled> = Vec::new();
    for (handle, answer) in handles.iter().zip(ask_all(handles, read)) {
        match answer {
            Ok(Ok(((label, intact), files))) => drives.push(Labelled {
                handle: handle.clone(),
                label,
                intact,
                files,
                is_listed: true,
            }),
            Ok(Err(BadLabel::Garbage)) | Err(_) => {}
            Ok(Err(BadLabel::NewerFormat(version))) => {
                return Err(Error::Refused(format!(
                    "{} has format version {version}, and this mendfs reads up to version {FORMAT_VERSION}; upgrade mendfs",
                    shown(handle.path())
                )));
            }
        }
    }
    Ok(drives)
}

/// The pool that the drives belong to, if they all do and none is named twice.
fn one_pool(drives: &[Labelled]) -> Result<Option<PoolId>> {
    let mut counts: BTreeMap<PoolId, usize> = BTreeMap::new();
    for drive in drives {
        *counts.entry(drive.label.pool).or_default() += 1;
    }
    let count_of = |drive: &&Labelled| counts[&drive.label.pool];
    let Some(usual) = drives.iter().rev().max_by_key(count_of) else {
        return Ok(None);
    };
    for (index, drive) in drives.iter().enumerate() {
        let path = shown(drive.handle.path());
        if drive.label.pool != usual.label.pool {
            let usual = shown(usual.handle.path());
            return Err(Error::Refused(format!(
                "{path} is a drive of another pool than {usual}; leave it out"
            )));
        }
        let is_twin = |other: &&Labelled| other.label.token == drive.label.token;
        if let Some(twin) = drives[..index].iter().find(is_twin) {
            let (twin, id) = (shown(twin.handle.path()), drive.label.drive);
            return Err(Error::Refused(format!(
                "{twin} and {path} are the same drive ({id}), named twice or cloned; leave one out"
            )));
        }
    }
    Ok(Some(usual.label.pool))
}

fn why_no_drive(handle: &Arc<DriveHandle>) -> String {
    match handle.queue_read(|handle| handle.drive.list()).wait() {
        Err(_) if handle.stage().is_gone() => "doesn't answer".into(),
        Ok(names) if names.is_empty() => "is empty".into(),
        Ok(_) => "has no mendfs label that can be read".into(),
        Err(error) if error.kind() == io::ErrorKind::NotFound => "doesn't exist".into(),
        Err(error) => format!("can't be read ({error})"),
    }
}

/// What the directories that were named turned out to be.
#[derive(Clone)]
pub struct Scan {
    pub pool: PoolId,
    /// That of the newest label which has one, or else a new one.
    pub state_key: Key,
    pub drives: Vec<Labelled>,
    /// The directories that this user may not open.
    pub denied: Vec<(PathBuf, Obstacle)>,
    /// The listed directories that are no drives, each with the reason, such as "is empty".
    pub dead_ends: Vec<(PathBuf, String)>,
}

impl Scan {
    pub fn has(&self, drive: &Labelled) -> bool {
        self.drives.iter().any(|it| it.is(drive))
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        let paths = self.drives.iter().map(|it| it.handle.path());
        paths.map(Path::to_owned).collect()
    }

    pub fn without(&self, is_left_out: impl Fn(&Labelled) -> bool) -> Scan {
        let mut rest = self.clone();
        rest.drives.retain(|drive| !is_left_out(drive));
        rest
    }

    /// The flags that any of the labels has.
    pub fn features(&self) -> Features {
        self.drives.iter().map(|it| it.label.features).collect()
    }
}

/// Fails if a drive met a shortage of descriptors or memory, which could make it seem lost.
pub fn check_resources<'a>(handles: impl IntoIterator<Item = &'a Arc<DriveHandle>>) -> Result<()> {
    let mut obstacles = handles.into_iter().filter_map(|handle| handle.obstacle());
    let shortage = obstacles.find(|obstacle| obstacle.cause == Cause::Resources);
    shortage.map_or(Ok(()), |shortage| Err(shortage.into()))
}

/// Locks and returns those of the directories that are drives. A spare counts only if it has become
/// a drive of the same pool. With `only`, a drive of any other pool counts as no drive. The spares
/// and the paths in `unlisted` count as found by a search, not as named by the user. With
/// `from_disks`, no label is taken from a host's cache.
pub fn scan(
    drives: &[Arc<dyn Drive>],
    spares: &[Arc<dyn Drive>],
    unlisted: &[PathBuf],
    only: Option<PoolId>,
    host: &Host,
    from_disks: bool,
) -> Result<Scan> {
    check_open_file_limit(drives.len())?;
    let open = |drive: &Arc<dyn Drive>| DriveHandle::new(drive.clone(), host);
    let mut handles: Vec<Arc<DriveHandle>> = drives.iter().chain(spares).map(open).collect();
    // The labels are read before the locks are taken, or a drive that is named twice would
    // seem to be in use by another process.
    let mut unlocked = identify_all(&handles)?;
    let is_foreign = |drive: &mut Labelled| only.is_some_and(|pool| pool != drive.label.pool);
    let foreign: Vec<Labelled> = unlocked.extract_if(.., is_foreign).collect();
    let spares = handles.split_off(drives.len());
    let used_spares: Vec<Labelled> = unlocked.extract_if(.., |it| it.is_among(&spares)).collect();
    let pool = one_pool(&unlocked)?.or(only);
    for spare in used_spares {
        let token = spare.label.token;
        let is_named = unlocked.iter().any(|drive| drive.label.token == token);
        if Some(spare.label.pool) == pool && !is_named {
            unlocked.push(spare);
        }
    }
    let unlocked: Vec<Arc<DriveHandle>> = unlocked.into_iter().map(|drive| drive.handle).collect();
    let mut locked: Vec<Arc<DriveHandle>> = Vec::new();
    let answers = ask_all(&unlocked, DriveHandle::lock);
    for (answer, handle) in answers.into_iter().zip(unlocked) {
        match answer {
            Ok(true) => locked.push(handle),
            // A spare that is locked is in use by a copy of the pool, and is left out.
            Ok(false) if spares.iter().any(|spare| Arc::ptr_eq(spare, &handle)) => {}
            Ok(false) => {
                let path = handle.path().to_owned();
                return Err(Error::InUse { path, pool });
            }
            Err(_) => {}
        }
    }
    if from_disks {
        evict_all(&locked, DriveFile::Label(0));
        evict_all(&locked, DriveFile::Label(1));
    }
    // Read the labels again, since whoever had the lock may have written them meanwhile.
    let mut found = identify_all(&locked)?;
    let is_listed = |handle: &DriveHandle| unlisted.iter().all(|path| path != handle.path());
    for drive in &mut found {
        drive.is_listed = is_listed(&drive.handle) && !drive.is_among(&spares);
    }
    check_resources(&handles)?;
    let others = handles
        .iter()
        .filter(|handle| !found.iter().any(|drive| Arc::ptr_eq(&drive.handle, handle)));
    let why_not = |handle: &Arc<DriveHandle>| {
        if foreign.iter().any(|it| Arc::ptr_eq(&it.handle, handle)) {
            "is a drive of another pool".to_owned()
        } else {
            why_no_drive(handle)
        }
    };
    let describe =
        |handle: &Arc<DriveHandle>| format!("{} {}", shown(handle.path()), why_not(handle));
    let Some(pool) = one_pool(&found)? else {
        let obstacle = others.clone().find_map(|handle| handle.obstacle());
        obstacle.map_or(Ok(()), Err)?;
        let example = others.clone().next().map(describe).unwrap_or_default();
        return Err(Error::Refused(match only {
            Some(_) => format!(
                "none of the pool's drives is where it was: {example}; mount their disks, and if they have moved, run `mendfs list --scan`"
            ),
            None => format!(
                "no directory named is a drive of a pool: {example}; `mendfs create` makes a pool"
            ),
        }));
    };
    let mut denied: Vec<(PathBuf, Obstacle)> = Vec::new();
    let mut dead_ends: Vec<(PathBuf, String)> = Vec::new();
    for handle in others {
        match handle.obstacle() {
            Some(obstacle) => {
                log::warn!("{obstacle}");
                denied.push((handle.path().to_owned(), obstacle));
            }
            None if is_listed(handle) => {
                dead_ends.push((handle.path().to_owned(), why_not(handle)))
            }
            None => log::info!("{}", describe(handle)),
        }
    }
    let keys = found
        .iter()
        .filter_map(|it| Some((it.label.epoch, it.label.state_key?)));
    Ok(Scan {
        pool,
        state_key: keys
            .max_by_key(|(epoch, _)| *epoch)
            .map_or_else(Key::random, |(_, key)| key),
        drives: found,
        denied,
        dead_ends,
    })
}
