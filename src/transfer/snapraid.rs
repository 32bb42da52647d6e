//! SnapRAID's parity and content files, which a move in neither moves nor deletes.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::CWD;

use super::ends::{Direction, Ends, identity_of};
use super::stat::{Identity, Stat};
use crate::drive::glance_at;

const CONFIGURATION: &str = "/etc/snapraid.conf";

/// The files that were found, each once.
#[derive(Default)]
pub struct OldParity {
    parity: BTreeMap<Identity, (PathBuf, u64)>,
    content: Vec<Identity>,
}

/// Such as `snapraid.parity`, `snapraid.2-parity` and `disk5.z-parity`.
fn is_parity_name(name: &OsStr) -> bool {
    Path::new(name)
        .extension()
        .is_some_and(|it| is_parity_word(it.as_bytes()))
}

fn is_parity_word(word: &[u8]) -> bool {
    matches!(word, b"parity") || matches!(word.split_first(), Some((_, b"-parity")))
}

/// The files of a configuration, each with whether it is parity.
fn files_in(configuration: &[u8]) -> Vec<(PathBuf, bool)> {
    let path = |bytes: &[u8]| PathBuf::from(OsStr::from_bytes(bytes.trim_ascii()));
    let mut files: Vec<(PathBuf, bool)> = Vec::new();
    for line in configuration
        .split(|byte| *byte == b'\n')
        .map(<[u8]>::trim_ascii)
    {
        let blank = line.iter().position(u8::is_ascii_whitespace).unwrap_or(0);
        match line.split_at(blank) {
            (b"content", rest) => files.push((path(rest), false)),
            (word, rest) if is_parity_word(word) => {
                files.extend(rest.split(|byte| *byte == b',').map(|it| (path(it), true)));
            }
            _ => {}
        }
    }
    files
}

/// The directory at which the filesystem of `dir` is mounted.
fn top_of_disk(dir: &Path) -> Option<PathBuf> {
    let is_top = |it: &&Path| Stat::at(CWD, it.as_os_str()).is_ok_and(|it| it.is_mountpoint);
    Some(
        dir.canonicalize()
            .ok()?
            .ancestors()
            .find(is_top)?
            .to_owned(),
    )
}

fn named_as_parity_on(dir: &Path) -> Vec<PathBuf> {
    let entries = top_of_disk(dir).and_then(|top| top.read_dir().ok());
    let paths = entries.into_iter().flatten().flatten().map(|it| it.path());
    paths
        .filter(|it| it.file_name().is_some_and(is_parity_name))
        .collect()
}

impl OldParity {
    /// Looks in SnapRAID's configuration, and at the top of each disk that has a source or a drive.
    pub fn find(ends: &Ends) -> OldParity {
        let mut found = OldParity::default();
        if ends.direction == Direction::Out {
            return found;
        }
        let mut files = files_in(&std::fs::read(CONFIGURATION).unwrap_or_default());
        let drives = ends.status.drives.iter().map(|it| Path::new(&it.path));
        for dir in drives.chain(ends.sources.iter().map(|it| it.path())) {
            let paths = glance_at(dir, named_as_parity_on).unwrap_or_default();
            files.extend(paths.into_iter().map(|path| (path, true)));
        }
        for (path, is_parity) in files {
            if !is_parity {
                found.content.extend(identity_of(&path));
            } else if let Some(Ok(stat)) = glance_at(&path, |it| Stat::at(CWD, it.as_os_str()))
                && stat.is_file()
            {
                found
                    .parity
                    .insert(stat.identity, (path, stat.allocated_bytes));
            }
        }
        found
    }

    /// Whether a file is one of SnapRAID's. One that has a usual name is, wherever it lies.
    pub fn has(&self, name: &OsStr, stat: &Stat) -> bool {
        let bytes = name.as_bytes();
        let rest = bytes
            .strip_prefix(b".")
            .unwrap_or(bytes)
            .strip_prefix(b"snapraid.");
        let has_usual_name = rest.is_some_and(|it| {
            is_parity_word(it) || matches!(it, b"content" | b"content.lock" | b"content.tmp")
        });
        stat.is_file()
            && (has_usual_name
                || self.parity.contains_key(&stat.identity)
                || self.content.contains(&stat.identity))
    }

    /// Each parity file, and the room that it takes.
    pub fn files(&self) -> impl Iterator<Item = &(PathBuf, u64)> {
        self.parity.values()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_configuration_gives_its_parity_and_content_files() {
        let text =
            b"# parity /no\nparity /a/p, /b/p\r\n 2-parity\t/c/my q\ncontent /d/c\ndata d1 /e\n";
        let wanted = [
            ("/a/p", true),
            ("/b/p", true),
            ("/c/my q", true),
            ("/d/c", false),
        ];
        assert_eq!(files_in(text), wanted.map(|(path, it)| (path.into(), it)));
    }
}
