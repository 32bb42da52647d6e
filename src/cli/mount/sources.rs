//! The drives to mount: named one by one or by patterns, and maybe late.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use glob::Pattern;
use log::LevelFilter;

use super::Options;
use crate::cli::names;
use crate::cli::target::{self, Found};
use crate::drive::{GLANCE, glance_at};
use crate::error::{Error, Result, shown};
use crate::fuse::daemon::logging;
use crate::fuse::daemon::paths::absolute;
use crate::ids::PoolId;
use crate::pool::DriveState;

const POLL_INTERVAL: Duration = Duration::from_millis(200);
const WILDCARDS: [char; 3] = ['*', '?', '['];

pub struct Sources {
    pub dirs: Vec<PathBuf>,
    patterns: Vec<PathBuf>,
    /// The pool that they were found for, if one word stood for them.
    pub pool: Option<PoolId>,
    /// Where else this machine has seen that pool's drives.
    pub former: Vec<PathBuf>,
    /// The words that were given, apart from patterns.
    listed: Vec<PathBuf>,
    /// A list of one in fstab is a name even if a path has it too, as `media` in the root does.
    prefers_name: bool,
}

impl Sources {
    pub fn named(dirs: Vec<PathBuf>) -> Sources {
        let patterns = Vec::new();
        Sources {
            listed: dirs.clone(),
            former: Vec::new(),
            dirs,
            patterns,
            pool: None,
            prefers_name: false,
        }
    }

    /// Puts a pool's drives in the place of its name, or of one of them. It starts threads.
    pub fn find_drives(&mut self, state_dir: &Path, wait: Duration) -> Result<()> {
        let ([word], [], None) = (&self.dirs[..], &self.patterns[..], self.pool) else {
            return Ok(());
        };
        let started = Instant::now();
        let found = loop {
            let named = if self.prefers_name {
                names::called(word, state_dir)
            } else {
                Ok(None)
            };
            let found = named.and_then(|named| match named {
                Some(known) => Ok(Some(known.into())),
                None => Found::from_word(word, state_dir, 10 * GLANCE),
            });
            // A drive may be late, and may settle which of two pools a name means. But a name won't
            // become known.
            let is_settled = found
                .as_ref()
                .is_ok_and(|it| it.is_some() || !word.is_absolute());
            if is_settled || started.elapsed() >= wait {
                break found?;
            }
            std::thread::sleep(POLL_INTERVAL);
        };
        match (found, names::hint(word, state_dir)) {
            (Some(found), _) => {
                (self.dirs, self.former, self.pool) = (found.dirs, found.former, Some(found.pool));
            }
            (None, Some(hint)) if !names::is_drive(word) => {
                return Err(Error::Refused(format!(
                    "{} is not a drive of a pool; {hint}",
                    shown(word)
                )));
            }
            (None, _) => {}
        }
        Ok(())
    }

    /// Reads fstab's first field: a name, or directories or globs, with colons between.
    pub fn from_fstab(field: &OsStr) -> Result<Sources> {
        let mut sources = Sources::named(Vec::new());
        sources.prefers_name = field.as_bytes().starts_with(b":");
        let parts = field.as_bytes().split(|byte| *byte == b':');
        for part in parts.filter(|part| !part.is_empty()) {
            let path = Path::new(OsStr::from_bytes(part));
            match path.to_str() {
                Some(text) if text.contains(WILDCARDS) => match Pattern::new(text) {
                    Ok(_) => sources.patterns.push(path.to_owned()),
                    Err(_) if path.is_dir() => sources.dirs.push(path.to_owned()),
                    Err(error) => {
                        let path = shown(path);
                        return Err(Error::Refused(format!(
                            "{path} is not a valid glob: {}",
                            error.msg
                        )));
                    }
                },
                _ => sources.dirs.push(path.to_owned()),
            }
        }
        sources.listed.clone_from(&sources.dirs);
        Ok(sources)
    }

    /// Whether its owner named a directory, and no name, search or pattern led to it.
    pub fn was_listed(&self, dir: &Path) -> bool {
        self.listed.iter().any(|word| word == dir)
    }

    pub fn only_word(&self) -> Option<&PathBuf> {
        self.listed.first().filter(|_| self.listed.len() == 1)
    }

    pub fn warn_of_unmatched(&self) {
        for pattern in self.patterns.iter().filter(|it| expand(it).is_empty()) {
            log::warn!(
                "'{}' is among the drives, but matches no directory",
                shown(pattern)
            );
        }
    }

    /// The same, wherever the working directory goes.
    pub fn anchored(&self) -> Result<Sources> {
        let anchor = |paths: &[PathBuf]| {
            paths
                .iter()
                .map(|path| absolute(path))
                .collect::<Result<_>>()
        };
        Ok(Sources {
            dirs: anchor(&self.dirs)?,
            patterns: anchor(&self.patterns)?,
            former: self.former.clone(),
            listed: anchor(&self.listed)?,
            ..*self
        })
    }

    /// The directories that there are now, and those that don't answer.
    pub fn list(&self) -> Vec<PathBuf> {
        let mut dirs = self.dirs.clone();
        for dir in self.patterns.iter().flat_map(|pattern| expand(pattern)) {
            if !dirs.contains(&dir) {
                dirs.push(dir);
            }
        }
        dirs
    }

    /// Returns when every drive is there, or after the time that `options` allow.
    pub fn wait(&self, options: &Options, state_dir: &Path) {
        let started = Instant::now();
        let mut tried = Vec::new();
        while started.elapsed() < options.wait {
            let [mut present, mut spares] =
                [self.list(), [&options.spares[..], &self.former].concat()];
            present.retain(|dir| names::is_drive(dir));
            spares.retain(|dir| names::is_drive(dir) && !present.contains(dir));
            if self.patterns.is_empty() && present == self.dirs && options.spares.is_empty() {
                return;
            }
            present.append(&mut spares);
            if present != tried && is_whole(&present, self.pool, state_dir) {
                return;
            }
            tried = present;
            std::thread::sleep(POLL_INTERVAL);
        }
    }
}

/// The entries of a directory that match one step of a glob.
fn matching(dir: &Path, step: &Path) -> Vec<PathBuf> {
    let Some(text) = step.to_str().filter(|text| text.contains(WILDCARDS)) else {
        return vec![dir.join(step)];
    };
    let list = |dir: &Path| -> Vec<PathBuf> {
        let entries = Path::new(".")
            .join(dir)
            .read_dir()
            .into_iter()
            .flatten()
            .flatten();
        entries.map(|entry| entry.file_name().into()).collect()
    };
    let mut names = glance_at(dir, list).unwrap_or_default();
    names.retain(|name| Pattern::new(text).is_ok_and(|pattern| pattern.matches_path(name)));
    names.sort();
    names.into_iter().map(|name| dir.join(name)).collect()
}

/// The directories that a glob names. It goes step by step, so that a disk that hangs hides
/// no other. A directory whose name only looks like a glob is itself.
fn expand(pattern: &Path) -> Vec<PathBuf> {
    let is_dir = |path: &Path| glance_at(path, Path::is_dir);
    if is_dir(pattern) == Some(true) {
        return vec![pattern.to_owned()];
    }
    let mut found: Vec<PathBuf> = vec![PathBuf::new()];
    for step in pattern.iter().map(Path::new) {
        if step == "**" {
            let all =
                |pattern: &Path| Some(glob::glob(pattern.to_str()?).ok()?.flatten().collect());
            found = glance_at(pattern, all).flatten().unwrap_or_default();
            break;
        }
        found = found.iter().flat_map(|dir| matching(dir, step)).collect();
    }
    found.retain(|path| is_dir(path) != Some(false));
    found
}

/// Only the pool knows how many drives it has. Waiting won't free one in use.
fn is_whole(dirs: &[PathBuf], pool: Option<PoolId>, state_dir: &Path) -> bool {
    // Drives that are merely late deserve no warning.
    logging::show(LevelFilter::Error);
    let is_whole = match target::peek(dirs, pool, state_dir, 10 * GLANCE) {
        Ok(pool) => {
            let drives = pool.status().drives;
            pool.close().is_ok() && drives.iter().all(|d| d.state != DriveState::Lost)
        }
        Err(error) => matches!(error, Error::InUse { .. }),
    };
    logging::show(LevelFilter::Warn);
    is_whole
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_mixes_names_and_globs_and_gives_each_directory_once() {
        let root = tempfile::tempdir().unwrap();
        let path = |name| root.path().join(name);
        for name in ["d1", "d2", "odd[1]"] {
            std::fs::create_dir(path(name)).unwrap();
        }
        std::fs::write(path("d.txt"), "").unwrap();
        let field = std::env::join_paths(["d2", "absent", "odd[1]", "d*"].map(path)).unwrap();
        let dirs = Sources::from_fstab(&field).unwrap().list();
        assert_eq!(dirs, ["d2", "absent", "odd[1]", "d1"].map(path));
    }
}
