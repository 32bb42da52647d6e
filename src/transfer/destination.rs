//! A tree that is moved into, and where in it each directory of the sources belongs.
//!
//! Nothing in it is replaced. What finds its name taken gets the first of its other names that is
//! free, or that a run before has given it. That depends only on what the tree holds, so every run
//! finds the same names.

use std::collections::{BTreeSet, HashMap};
use std::ffi::{OsStr, OsString};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustix::io::Errno;

use super::ledger::Setback;
use super::root::{Root, open_beneath};
use super::stat::{Identity, Stat};
use crate::fs::MAX_NAME_BYTES;

/// The places of so many directories are remembered.
const MAX_KNOWN_DIRS: usize = 16_384;
/// What follows the last dot of a name is no extension if it is longer than this.
const MAX_EXTENSION_BYTES: usize = 16;

/// A name, and then the others that its file may have: `a.txt`, `a.conflict-1.txt` and so on.
pub fn names_for(name: &OsStr) -> impl Iterator<Item = OsString> + '_ {
    let other = move |number: u64| {
        let bytes = name.as_bytes();
        let dot = bytes.iter().rposition(|byte| *byte == b'.');
        let dot = dot.filter(|dot| *dot > 0 && bytes.len() - dot <= MAX_EXTENSION_BYTES);
        let (stem, extension) = bytes.split_at(dot.unwrap_or(bytes.len()));
        let mark = format!(".conflict-{number}");
        let room_bytes = MAX_NAME_BYTES - mark.len() - extension.len();
        let kept_bytes = match str::from_utf8(stem) {
            Ok(text) => text.floor_char_boundary(room_bytes),
            Err(_) => stem.len().min(room_bytes),
        };
        OsString::from_vec([&stem[..kept_bytes], mark.as_bytes(), extension].concat())
    };
    std::iter::once(name.to_owned()).chain((1..).map(other))
}

/// A directory of a destination.
pub struct Dir {
    pub fd: OwnedFd,
    /// From the destination's top.
    pub path: PathBuf,
}

pub struct Destination {
    root: Root,
    /// The directories that must get no file, such as the pool's drives.
    off_limits: BTreeSet<Identity>,
    /// For a directory's path in the sources, its path here.
    known: Mutex<HashMap<PathBuf, PathBuf>>,
}

impl Destination {
    pub fn new(root: Root, off_limits: BTreeSet<Identity>) -> Destination {
        Destination {
            root,
            off_limits,
            known: Mutex::default(),
        }
    }

    pub fn root(&self) -> &Root {
        &self.root
    }

    pub fn setback(&self, error: impl Into<std::io::Error>) -> Setback {
        Setback::of_destination(self.root.path(), error)
    }

    /// The directory that stands for the one at `path` in the sources, if it has been made.
    pub fn find_dir(&self, path: &Path) -> Result<Option<Dir>, Setback> {
        match self.reach_dir(path, |_, _, _| Err(Setback::Gone)) {
            Err(Setback::Gone) => Ok(None),
            found => found.map(Some),
        }
    }

    /// The same, with each missing directory made by `make`. That is given the parent, the new
    /// name, and the path in the sources.
    pub fn reach_dir(
        &self,
        path: &Path,
        make: impl Fn(&Dir, &OsStr, &Path) -> Result<(), Setback>,
    ) -> Result<Dir, Setback> {
        let (mut above, mut dir) = self.nearest_known(path)?;
        for name in path.iter().skip(above.iter().count()) {
            above.push(name);
            for name in names_for(name) {
                let mut opened = open_beneath(&dir.fd, Path::new(&name));
                if matches!(opened, Err(Errno::NOENT)) {
                    make(&dir, &name, &above)?;
                    opened = open_beneath(&dir.fd, Path::new(&name));
                }
                match opened.and_then(|fd| Ok((Stat::of(&fd)?.identity, fd))) {
                    Ok((identity, fd)) if !self.off_limits.contains(&identity) => {
                        dir.fd = fd;
                        dir.path.push(name);
                        break;
                    }
                    Ok(_) | Err(Errno::NOTDIR | Errno::LOOP | Errno::XDEV) => {}
                    Err(errno) => return Err(self.setback(errno)),
                }
            }
            let mut known = self.known.lock();
            if known.len() >= MAX_KNOWN_DIRS {
                known.clear();
            }
            known.insert(above.clone(), dir.path.clone());
        }
        Ok(dir)
    }

    /// The longest start of `path` whose directory is known and still there, and that directory.
    fn nearest_known(&self, path: &Path) -> Result<(PathBuf, Dir), Setback> {
        let open = |path: PathBuf| self.root.open_dir(&path).map(|fd| Dir { fd, path });
        for above in path.ancestors() {
            let here = self.known.lock().get(above).cloned();
            if let Some(Ok(dir)) = here.map(open) {
                return Ok((above.to_owned(), dir));
            }
        }
        let top = open(PathBuf::new()).map_err(|errno| self.setback(errno))?;
        Ok((PathBuf::new(), top))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn other_names_keep_the_extension_and_fit() {
        let nth = |name: &str, n: usize| names_for(OsStr::new(name)).nth(n).unwrap();
        assert_eq!(nth("a.txt", 0), "a.txt");
        assert_eq!(nth("a.b.txt", 2), "a.b.conflict-2.txt");
        assert_eq!(nth(".profile", 1), ".profile.conflict-1");
        let long = nth(&format!("{}.txt", "é".repeat(125)), 1);
        assert_eq!(long, *format!("{}.conflict-1.txt", "é".repeat(120)));
        assert_eq!(nth(&format!("a.{}", "x".repeat(253)), 1).len(), 255);
    }
}
