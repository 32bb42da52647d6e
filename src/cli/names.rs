//! Finding a pool from one word: its name, its id, or one of its drives.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::search::{self, Sighting};
use crate::drive::label::Label;
use crate::drive::{PoolName, glance_at};
use crate::error::{Error, Result, shown};
use crate::fuse::daemon::control::Client;
use crate::fuse::daemon::mounts::Mount;
use crate::fuse::daemon::paths::resolve_drive;
use crate::ids::PoolId;
use crate::meta::registry::{KnownDrive, KnownPool, Registry};
use crate::pool::Status;
use crate::upkeep::Job;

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

/// A mount whose daemon is alive comes first.
pub fn mount_of(pool: PoolId) -> Option<Mount> {
    let mut mounts = Mount::all().ok()?;
    mounts.retain(|mount| mount.pool == pool.to_string());
    mounts.into_iter().min_by_key(Mount::is_dead)
}

/// The mounted pools that the registry lacks, as those of another state directory.
pub fn only_mounted(known: &[KnownPool]) -> Vec<KnownPool> {
    let ask = |mount: Mount| {
        let id: PoolId = mount
            .pool
            .parse()
            .ok()
            .filter(|id| known.iter().all(|it| it.id != *id))?;
        let status: Status =
            serde_json::from_value(Client::connect(&mount).ok()?.run(&Job::Status, &()).ok()?)
                .ok()?;
        let drives = status.drives.into_iter().map(|drive| KnownDrive {
            token: 0,
            path: drive.path,
        });
        Some(KnownPool {
            id,
            name: status.name,
            drives: drives.collect(),
        })
    };
    own_mounts()
        .unwrap_or_default()
        .into_iter()
        .filter_map(ask)
        .collect()
}

fn is_called(pool: &KnownPool, word: &str) -> bool {
    pool.name.is_some_and(|name| name.as_str() == word) || word.parse() == Ok(pool.id)
}

/// The pool that has this name or id, whether or not a path has it too.
pub fn called(word: &Path, state_dir: &Path) -> Result<Option<KnownPool>> {
    let is_word = |word: &&str| word.parse::<PoolName>().is_ok() || word.parse::<PoolId>().is_ok();
    let Some(word) = word.to_str().filter(is_word) else {
        return Ok(None);
    };
    let registry = Registry::in_dir(state_dir);
    let mut found = registry.all();
    if !found.iter().any(|pool| is_called(pool, word)) {
        found = only_mounted(&found);
    }
    found.retain(|pool| is_called(pool, word));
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
        "{} pools are named {word}: {}; give one's id instead, and rename it with `mendfs set ID name=NEW`, or if it is gone, delete {}/ID",
        found.len(),
        found.iter().map(choice).collect::<Vec<String>>().join(", "),
        shown(state_dir)
    )))
}

/// The pool that a word stands for. A word that is an existing path stands for none.
pub fn find(word: &Path, state_dir: &Path) -> Result<Option<KnownPool>> {
    let is_bare = word.file_name() == Some(word.as_os_str());
    // A mountpoint whose daemon has died can't be looked at, but exists.
    let is_absent = |word: &Path| {
        word.symlink_metadata()
            .is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound)
    };
    match is_bare && glance_at(word, is_absent) == Some(true) {
        true => called(word, state_dir),
        false => Ok(None),
    }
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

/// Where this machine last used the pool, if that was with this very drive.
pub fn known_with(dir: &Path, label: &Label, state_dir: &Path) -> Option<KnownPool> {
    let (known, place) = (
        Registry::in_dir(state_dir).get(label.pool)?,
        resolve_drive(dir),
    );
    let is_it = |drive: &KnownDrive| {
        drive.token == label.token && resolve_drive(Path::new(&drive.path)) == place
    };
    known.drives.iter().any(is_it).then_some(known)
}

/// A drive's directory, and those of the pool's others. A copy of the pool must never get one of
/// the original's drives, so a search that meets any drive twice counts for nothing.
pub fn drives_with(dir: &Path, label: &Label) -> Vec<PathBuf> {
    let mut found: Vec<Sighting> = vec![Sighting {
        path: dir.to_owned(),
        label: *label,
    }];
    let mut add = |mut more: Vec<Sighting>| {
        more.retain(|it| {
            it.label.pool == label.pool && found.iter().all(|old| old.label.token != it.label.token)
        });
        found.extend(more);
    };
    add(search::beside(dir));
    let mut anywhere = search::mounted_disks();
    anywhere.retain(|it| it.label.pool == label.pool);
    let place = resolve_drive(dir);
    let is_copy = |it: &Sighting| it.label.token == label.token && it.path != place;
    let tokens: BTreeSet<u64> = anywhere.iter().map(|it| it.label.token).collect();
    if tokens.len() == anywhere.len() && !anywhere.iter().any(is_copy) {
        add(anywhere);
    }
    found.into_iter().map(|it| it.path).collect()
}
