//! The drives to mount: named one by one or by patterns, and maybe late.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use log::LevelFilter;

use crate::cli::target;
use crate::error::{Error, Result, shown};
use crate::fuse::daemon::logging;
use crate::pool::DriveState;

const POLL_INTERVAL: Duration = Duration::from_millis(200);

pub struct Sources {
    pub dirs: Vec<PathBuf>,
    patterns: Vec<String>,
}

impl Sources {
    pub fn named(dirs: Vec<PathBuf>) -> Sources {
        let patterns = Vec::new();
        Sources { dirs, patterns }
    }

    /// Reads fstab's first field: directories or globs, with colons between.
    pub fn from_fstab(field: &OsStr) -> Result<Sources> {
        let mut sources = Sources::named(Vec::new());
        let parts = field.as_bytes().split(|byte| *byte == b':');
        for part in parts.filter(|part| !part.is_empty()) {
            let path = Path::new(OsStr::from_bytes(part));
            match path.to_str() {
                Some(text) if text.contains(['*', '?', '[']) && !path.is_dir() => {
                    glob::Pattern::new(text).map_err(|error| {
                        Error::Refused(format!(
                            "{} is not a valid glob: {}",
                            shown(path),
                            error.msg
                        ))
                    })?;
                    sources.patterns.push(text.to_owned());
                }
                _ => sources.dirs.push(path.to_owned()),
            }
        }
        Ok(sources)
    }

    /// The directories that there are now.
    pub fn list(&self) -> Vec<PathBuf> {
        let mut dirs = self.dirs.clone();
        let matches = self.patterns.iter().flat_map(|p| glob::glob(p)).flatten();
        for dir in matches.flatten().filter(|dir| dir.is_dir()) {
            if !dirs.contains(&dir) {
                dirs.push(dir);
            }
        }
        dirs
    }

    /// Returns when every drive is there, or after `limit`.
    pub fn wait(&self, limit: Duration, state_dir: &Path) {
        let started = Instant::now();
        let mut tried = Vec::new();
        while started.elapsed() < limit {
            let mut present = self.list();
            present.retain(|dir| target::is_drive(dir));
            if self.patterns.is_empty() && present == self.dirs {
                return;
            }
            if present != tried && is_whole(&present, state_dir) {
                return;
            }
            tried = present;
            std::thread::sleep(POLL_INTERVAL);
        }
    }
}

/// Only the pool knows how many drives it has. Waiting won't free one in use.
fn is_whole(dirs: &[PathBuf], state_dir: &Path) -> bool {
    // Drives that are merely late deserve no warning.
    logging::show(LevelFilter::Error);
    let is_whole = match target::peek(dirs, state_dir) {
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
