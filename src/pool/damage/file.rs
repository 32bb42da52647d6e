//! Keeping the damage that no row records in the state directory, so that it outlasts the process
//! that found it.
//!
//! A copy of a pool has the same id and tokens, but not the same damage. So each file records the
//! paths of its drives, and an opening of another copy ignores it while those drives are in place.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tempfile::{Builder, NamedTempFile};

use super::Unrecorded;
use crate::error::shown;
use crate::meta::registry::KnownDrive;
use crate::pool::members::token_at;

const PREFIX: &str = "damage-";

#[derive(Serialize, Deserialize)]
struct Contents {
    drives: Vec<KnownDrive>,
    damage: Unrecorded,
}

impl Contents {
    fn read(path: &Path) -> io::Result<Contents> {
        Ok(serde_json::from_slice(&fs::read(path)?)?)
    }

    /// Whether the file describes `drives`: one of them is at its recorded path, or none of the
    /// recorded drives is still in place, in which case the pool may simply have moved.
    fn is_about(&self, drives: &[KnownDrive]) -> bool {
        let is_ours = |old: &KnownDrive| {
            let mut same = drives.iter().filter(|drive| drive.token == old.token);
            same.any(|drive| old.is_at(Path::new(&drive.path)))
        };
        let is_in_place = |old: &KnownDrive| token_at(Path::new(&old.path)) == Some(old.token);
        self.drives.iter().any(is_ours) || !self.drives.iter().any(is_in_place)
    }
}

pub struct DamageFile {
    /// The pool's own folder in the state directory.
    dir: PathBuf,
    /// The files that hold this pool's damage now. There are several only after a crash.
    paths: Vec<PathBuf>,
}

impl DamageFile {
    /// Reads what is remembered of the pool that has these drives.
    pub fn open(dir: PathBuf, drives: &[KnownDrive]) -> (DamageFile, Unrecorded) {
        let (mut paths, mut damage) = (Vec::<PathBuf>::new(), Unrecorded::default());
        let entries = dir.read_dir().into_iter().flatten().flatten();
        for entry in entries.filter(|it| it.file_name().to_string_lossy().starts_with(PREFIX)) {
            let path = entry.path();
            match Contents::read(&path) {
                Ok(contents) if contents.is_about(drives) => {
                    damage.merge(contents.damage);
                    paths.push(path);
                }
                Ok(_) => {}
                Err(error) => log::warn!(
                    "{}: {error}; delete it, and run `mendfs fsck` to find the damage that it listed",
                    shown(&path)
                ),
            }
        }
        (DamageFile { dir, paths }, damage)
    }

    /// Replaces what is remembered. A sound pool has no file.
    pub fn save(&mut self, drives: Vec<KnownDrive>, damage: Unrecorded) -> io::Result<()> {
        let old_count = self.paths.len();
        if !damage.is_empty() {
            let path = self.write(&Contents { drives, damage })?;
            self.paths.push(path);
        }
        for old in self.paths.drain(..old_count) {
            match fs::remove_file(old) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                removed => removed?,
            }
        }
        Ok(())
    }

    fn write(&self, contents: &Contents) -> io::Result<PathBuf> {
        // The file gets its prefix only once it is synced, so that `open` never reads half of one.
        let mut new = NamedTempFile::new_in(&self.dir)?;
        new.write_all(&serde_json::to_vec(contents)?)?;
        new.as_file().sync_all()?;
        let link = |path: &Path| fs::hard_link(new.path(), path);
        let linked = Builder::new().prefix(PREFIX).make_in(&self.dir, link)?;
        let (_, path) = linked.keep()?;
        File::open(&self.dir)?.sync_all()?;
        Ok(path)
    }
}
