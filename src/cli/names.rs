//! Finding a pool from one word: its name, its id, or one of its drives.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::search::{self, Sighting};
use crate::drive::label::Label;
use crate::drive::{Directory, GLANCE, PoolName, glance_at};
use crate::error::{Error, Result, shown};
use crate::fuse::daemon::control::Client;
use crate::fuse::daemon::mounts::Mount;
use crate::host::Host;
use crate::ids::PoolId;
use crate::meta::registry::{KnownDrive, KnownPool, Registry};
use crate::pool::{DriveState, Status, belongs_to_pool, label_at};
use crate::upkeep::{Advised, Job};

/// The mounted pools that this user may ask about, each once.
pub fn own_mounts() -> Result<Vec<Mount>> {
    let (user, mut seen) = (rustix::process::geteuid(), BTreeSet::<String>::new());
    let mut mounts = Mount::all()?;
    // A bind mount is the same pool again.
    mounts.retain(|mount| {
        (user.is_root() || mount.owner_uid == user.as_raw()) && seen.insert(mount.device.clone())
    });
    Ok(mounts)
}

/// What a mount's daemon says of its pool, with the drives that it has.
fn ask(mount: &Mount) -> Option<KnownPool> {
    let report = Client::connect(mount).ok()?.run(&Job::Status, &()).ok()?;
    let status: Status = serde_json::from_value::<Advised<_>>(report).ok()?.report;
    let present = status
        .drives
        .into_iter()
        .filter(|drive| drive.state != DriveState::Lost);
    let drives = present.map(|drive| KnownDrive {
        token: 0,
        path: drive.path,
    });
    Some(KnownPool {
        id: mount.pool.parse().ok()?,
        name: status.name,
        drives: drives.collect(),
        ..KnownPool::default()
    })
}

/// The mount of the pool on these drives, and not of a copy. One that can't say which drives it
/// has comes next, and one whose daemon has died comes last.
pub fn mount_of(pool: PoolId, dirs: &[PathBuf]) -> Option<Mount> {
    let rank = |mount: Mount| match ask(&mount).filter(|it| !it.drives.is_empty()) {
        Some(mounted) => mounted.has_any_of(dirs).then_some((0, mount)),
        None => Some((1 + u8::from(mount.is_dead()), mount)),
    };
    let mut mounts = Mount::all().ok()?;
    mounts.retain(|mount| mount.pool == pool.to_string());
    let best = mounts.into_iter().filter_map(rank).min_by_key(|it| it.0);
    best.map(|(_, mount)| mount)
}

/// The mounted pools that the registry lacks, as those of another state directory.
pub fn only_mounted(known: &[KnownPool]) -> Vec<KnownPool> {
    let is_new = |mount: &&Mount| known.iter().all(|it| it.id.to_string() != mount.pool);
    let mounts = own_mounts().unwrap_or_default();
    mounts.iter().filter(is_new).filter_map(ask).collect()
}

fn is_called(pool: &KnownPool, word: &str) -> bool {
    pool.name.is_some_and(|name| name.as_str() == word) || word.parse() == Ok(pool.id)
}

/// The pools that have this name or id.
pub fn all_called(word: &Path, state_dir: &Path) -> Vec<KnownPool> {
    let is_word = |word: &&str| word.parse::<PoolName>().is_ok() || word.parse::<PoolId>().is_ok();
    let Some(word) = word.to_str().filter(is_word) else {
        return Vec::new();
    };
    let registry = Registry::in_dir(state_dir);
    let mut found = registry.all();
    if !found.iter().any(|pool| is_called(pool, word)) {
        found = only_mounted(&found);
    }
    found.retain(|pool| is_called(pool, word));
    found
}

/// Whether any of a pool's drives is where this machine has seen one. A disk that doesn't answer
/// may have one.
pub fn has_drive_left(pool: &KnownPool) -> bool {
    let mut dirs = pool.drives.iter().map(|it| &it.path).chain(&pool.former);
    dirs.any(|dir| {
        let answer = label_at(&Directory::at(dir), &Host::default(), GLANCE);
        answer.is_none_or(|label| label.is_ok_and(|it| it.pool == pool.id))
    })
}

/// The pool that has this name or id, whether or not a path has it too. One that has no drive left
/// yields to one that has.
pub fn called(word: &Path, state_dir: &Path) -> Result<Option<KnownPool>> {
    only_one(word, all_called(word, state_dir), has_drive_left)
}

/// The only one of the pools that are called `word`, or else the only one that `is_meant`.
pub fn only_one(
    word: &Path,
    mut found: Vec<KnownPool>,
    is_meant: fn(&KnownPool) -> bool,
) -> Result<Option<KnownPool>> {
    if found.len() > 1 && found.iter().any(is_meant) {
        found.retain(is_meant);
    }
    if found.len() <= 1 {
        return Ok(found.pop());
    }
    let choice = |pool: &KnownPool| {
        format!(
            "{} (on {})",
            pool.id,
            shown(&pool.dirs().into_iter().next().unwrap_or_default())
        )
    };
    Err(Error::Refused(format!(
        "{} pools are named {}: {}; give one's id instead, and rename it with `mendfs set ID name=NEW`, or if it is gone, run `mendfs forget ID`",
        found.len(),
        shown(word),
        found.iter().map(choice).collect::<Vec<String>>().join(", ")
    )))
}

/// The pool that a word stands for. A word that is an existing path stands for none, so a name may
/// follow a colon, as in fstab.
pub fn find(word: &Path, state_dir: &Path) -> Result<Option<KnownPool>> {
    let is_bare = word.file_name() == Some(word.as_os_str());
    // A mountpoint whose daemon has died can't be looked at, but exists.
    let is_absent = |word: &Path| {
        word.symlink_metadata()
            .is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound)
    };
    if is_bare && glance_at(word, is_absent) == Some(true) {
        let name = word.to_str().and_then(|it| it.strip_prefix(':'));
        called(name.map_or(word, Path::new), state_dir)
    } else {
        Ok(None)
    }
}

/// Whether a glance at `dir` finds the label of any pool.
pub fn is_drive(dir: &Path) -> bool {
    belongs_to_pool(&Directory::at(dir), GLANCE)
}

/// Refuses a list of drives in which a word stands for a whole pool, as when a flag was left out.
pub fn check_list(words: &[PathBuf], state_dir: &Path) -> Result<()> {
    if words.len() < 2 {
        return Ok(());
    }
    let (known, mounts) = (
        Registry::in_dir(state_dir).all(),
        Mount::all().unwrap_or_default(),
    );
    let is_pool = |word: &&PathBuf| {
        let is_name = known
            .iter()
            .any(|pool| is_called(pool, &word.to_string_lossy()));
        let path: PathBuf = std::path::absolute(word).unwrap_or_default();
        (is_name && glance_at(word, Path::exists) == Some(false))
            || (mounts.iter().any(|it| it.path == path) && !is_drive(word))
    };
    words.iter().find(is_pool).map_or(Ok(()), |word| {
        Err(Error::Refused(format!(
            "{} stands for a whole pool, so no other path may be listed with it; a drive to act on follows a flag, such as --onto, --new or --old",
            shown(word)
        )))
    })
}

/// For a word that turned out to be no pool's drive or mountpoint.
pub fn hint(word: &Path, state_dir: &Path) -> Option<String> {
    let name: PoolName = word.to_str()?.parse().ok()?;
    match (word.symlink_metadata().is_ok(), called(word, state_dir)) {
        (false, _) => Some(format!(
            "no pool is named {name} either, and `mendfs list --scan` finds those on this machine's disks"
        )),
        (true, Ok(None)) => None,
        (true, _) => Some(format!(
            "{name} is taken for the path here, so to mean the pool of that name, run this in another directory"
        )),
    }
}

pub fn warn_if_shared(name: PoolName, state_dir: &Path) {
    if let Err(error) = called(Path::new(name.as_str()), state_dir) {
        log::warn!("{error}");
    }
}

/// Of the drives that one search met, those of the pool. A copy must never get one of the
/// original's drives, so a search that meets any drive twice counts for nothing.
fn unless_doubled(mut met: Vec<Sighting>, own: &KnownDrive, pool: PoolId) -> Vec<Sighting> {
    met.retain(|it| it.label.pool == pool && !own.is_at(&it.path));
    let tokens: BTreeSet<u64> = met.iter().map(|it| it.label.token).collect();
    if tokens.len() < met.len() || tokens.contains(&own.token) {
        met.clear();
    }
    met
}

/// A drive's directory, and those of the pool's others as far as a search finds them.
pub fn drives_with(dir: &Path, label: &Label, known: &KnownPool) -> Vec<PathBuf> {
    let own = KnownDrive {
        token: label.token,
        path: dir.into(),
    };
    let mut searches = search::beside(dir);
    searches.push(search::mounted_disks());
    let met = searches
        .into_iter()
        .flat_map(|met| unless_doubled(met, &own, label.pool));
    let mut found: BTreeMap<u64, PathBuf> = [(label.token, dir.to_owned())].into();
    for it in met {
        found.entry(it.label.token).or_insert(it.path);
    }
    let mut dirs: Vec<PathBuf> = found.values().cloned().collect();
    // The drive has moved, and the others may lie where no search goes.
    if known.has_any_of(&dirs) {
        let is_missed = |drive: &&KnownDrive| {
            !found.contains_key(&drive.token) && !found.values().any(|dir| drive.is_at(dir))
        };
        let missed = known.drives.iter().filter(is_missed);
        dirs.extend(missed.map(|it| PathBuf::from(&it.path)));
    }
    dirs.sort();
    dirs
}
