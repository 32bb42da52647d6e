//! What the state directory remembers of each pool: its name, and where its drives were.
//!
//! It says where to look, and the labels say what is there. Only the [`Tiebreak`] decides anything.

use std::ffi::OsString;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use super::last_commit;
use crate::drive::label::Tag;
use crate::drive::{PoolName, glance_at};
use crate::error::{Error, Result};
use crate::ids::PoolId;
use crate::units::json_path;

const FILE: &str = "pool.json";
/// What [`FILE`] is renamed to when the pool is forgotten.
const FORGOTTEN_FILE: &str = "forgotten.json";
/// Enough for several changes of every path of the largest pool.
const MAX_FORMER_PATHS: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KnownDrive {
    /// As in its label.
    pub token: u64,
    #[serde(with = "json_path")]
    pub path: OsString,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct KnownPool {
    /// Not stored, since the file's directory is named after it.
    #[serde(skip)]
    pub id: PoolId,
    pub name: Option<PoolName>,
    pub drives: Vec<KnownDrive>,
    /// Other paths at which the pool has had drives, the latest first. A drive that was replaced or
    /// has moved may turn up there. Files of the first release lack this field and the next.
    #[serde(default, with = "json_path::list")]
    pub former: Vec<OsString>,
    /// The last epoch that this machine committed.
    #[serde(default)]
    pub tag: Tag,
    #[serde(default)]
    pub tiebreak: Tiebreak,
}

/// What lets exactly half of a pool's drives be written to, as one drive of a mirror.
///
/// A commit that leaves some drives out is made only once they are durably struck from here. So a
/// half whose drives are all listed has the newest commit, and the other half can't have gone on.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tiebreak {
    /// The epochs that it holds for: the present one, and any that is about to be committed.
    pub tags: Vec<Tag>,
    /// The tokens of the drives that have missed no commit.
    pub current: Vec<u64>,
}

impl Tiebreak {
    /// Whether these drives may be written to, if `tag` is the last that their log lists.
    pub fn favours(&self, tag: Tag, tokens: &[u64]) -> bool {
        self.tags.contains(&tag) && tokens.iter().all(|token| self.current.contains(token))
    }

    /// Makes it true both before and after the commit that will make it true as it is.
    pub fn narrow_to(&mut self, before: &Tiebreak) {
        let goes_on = before.tags.iter().any(|tag| self.tags.contains(tag));
        self.current
            .retain(|token| goes_on && before.current.contains(token));
    }
}

impl KnownDrive {
    /// Whether the drive's path and `dir` are one directory. It does I/O only if the paths differ.
    pub fn is_at(&self, dir: &Path) -> bool {
        let identity = |dir: &Path| {
            let found = glance_at(dir, |dir| dir.metadata().ok()).flatten()?;
            Some((found.dev(), found.ino()))
        };
        let own = Path::new(&self.path);
        own == dir || identity(own).is_some_and(|own| identity(dir) == Some(own))
    }
}

impl KnownPool {
    /// Whether one of the pool's drives is at one of `dirs`. This tells a pool from a copy of it,
    /// which has the same id and tokens but none of the same directories.
    pub fn has_any_of(&self, dirs: &[PathBuf]) -> bool {
        let any = |is_at: fn(&KnownDrive, &Path) -> bool| {
            self.drives
                .iter()
                .any(|drive| dirs.iter().any(|dir| is_at(drive, dir)))
        };
        any(|drive, dir| drive.path == dir) || any(KnownDrive::is_at)
    }

    pub fn dirs(&self) -> Vec<PathBuf> {
        self.drives
            .iter()
            .map(|drive| PathBuf::from(&drive.path))
            .collect()
    }

    /// This entry, with the former paths and the tag that it inherits from `old`. A copy of the
    /// pool that has fewer drives inherits nothing, or a search would find the original's drives.
    fn after(&self, old: &KnownPool) -> KnownPool {
        let mut pool = self.clone();
        if self.drives.len() >= old.drives.len() || old.has_any_of(&self.dirs()) {
            let paths = old
                .drives
                .iter()
                .map(|drive| &drive.path)
                .chain(&old.former);
            let former = paths.filter(|path| self.drives.iter().all(|it| it.path != **path));
            pool.former = former.take(MAX_FORMER_PATHS).cloned().collect();
            if pool.tag == Tag::NONE {
                pool.tag = old.tag;
            }
        }
        pool
    }
}

#[derive(Clone)]
pub struct Registry {
    state_dir: PathBuf,
}

impl Registry {
    pub fn in_dir(state_dir: &Path) -> Registry {
        Registry {
            state_dir: state_dir.to_owned(),
        }
    }

    pub fn path_of(&self, id: PoolId) -> PathBuf {
        self.state_dir.join(id.to_string()).join(FILE)
    }

    /// `None` also if the file is damaged. The pool's next opening writes it anew.
    pub fn get(&self, id: PoolId) -> Option<KnownPool> {
        load(&self.path_of(id), id)
    }

    /// As [`Registry::get`], also for a pool that has been forgotten.
    pub fn recall(&self, id: PoolId) -> Option<KnownPool> {
        self.get(id)
            .or_else(|| load(&self.path_of(id).with_file_name(FORGOTTEN_FILE), id))
    }

    /// Takes a pool off the list and deletes its files. Returns those, and the few small ones that
    /// stay: they say how far this machine has written, and without them an older copy of the
    /// drives would open as if it were the latest.
    pub fn forget(&self, id: PoolId) -> Result<(Vec<PathBuf>, Vec<PathBuf>)> {
        let (entry, dir) = (self.path_of(id), self.state_dir.join(id.to_string()));
        let lock = File::open(&dir).map_err(Error::at(&dir))?;
        if lock.try_lock().is_err() {
            return Err(Error::InUse {
                path: dir,
                pool: Some(id),
            });
        }
        let stays: [PathBuf; 2] = [
            dir.join(FORGOTTEN_FILE),
            last_commit::path(&self.state_dir, id),
        ];
        let listed = dir
            .read_dir()
            .map_err(Error::at(&dir))?
            .flatten()
            .map(|it| it.path());
        let mut removed: Vec<PathBuf> = listed
            .filter(|it| *it != entry && !stays.contains(it))
            .collect();
        removed.sort();
        for path in &removed {
            let gone = if path.is_dir() {
                fs::remove_dir_all(path)
            } else {
                fs::remove_file(path)
            };
            gone.map_err(Error::at(path))?;
        }
        // The entry goes last, so that a run that was cut short can be repeated.
        fs::rename(&entry, &stays[0])
            .and_then(|()| lock.sync_all())
            .map_err(Error::at(&entry))?;
        Ok((
            removed,
            stays.into_iter().filter(|it| it.exists()).collect(),
        ))
    }

    /// Every known pool, sorted by name.
    pub fn all(&self) -> Vec<KnownPool> {
        let entries = self.state_dir.read_dir().into_iter().flatten().flatten();
        let ids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let mut all: Vec<KnownPool> = ids.filter_map(|id| self.get(id)).collect();
        all.sort_by_key(|pool| (pool.name, pool.id));
        all
    }

    /// Saves an entry durably, and forgets any other pool whose directories it has all taken over.
    pub fn save(&self, pool: &KnownPool) -> Result<()> {
        let old = self.recall(pool.id);
        let pool = &old
            .as_ref()
            .map_or_else(|| pool.clone(), |old| pool.after(old));
        if self.get(pool.id).as_ref() == Some(pool) {
            return Ok(());
        }
        let path = self.path_of(pool.id);
        replace(&path, pool).map_err(Error::at(&path))?;
        _ = fs::remove_file(path.with_file_name(FORGOTTEN_FILE));
        let dirs = pool.dirs();
        for other in self.all().iter().filter(|other| other.id != pool.id) {
            if other.dirs().iter().all(|dir| dirs.contains(dir)) {
                // A failure is ignored: the old entry can only make a name ambiguous.
                _ = fs::remove_file(self.path_of(other.id));
            }
        }
        Ok(())
    }
}

fn load(path: &Path, id: PoolId) -> Option<KnownPool> {
    let found: KnownPool = serde_json::from_slice(&fs::read(path).ok()?).ok()?;
    Some(KnownPool { id, ..found })
}

fn replace(path: &Path, pool: &KnownPool) -> io::Result<()> {
    let dir = path.parent().unwrap_or(path);
    DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
    let mut new = NamedTempFile::new_in(dir)?;
    new.write_all(&serde_json::to_vec_pretty(pool)?)?;
    new.as_file().sync_all()?;
    new.persist(path)?;
    dir.ancestors()
        .take(2)
        .try_for_each(|dir| File::open(dir)?.sync_all())
}
