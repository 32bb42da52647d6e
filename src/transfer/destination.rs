//! A tree that is moved into, and where in it each directory of the sources belongs.
//!
//! Nothing in it is replaced. What finds its name taken gets the first of its other names that is
//! free, or that a run before has given it. It passes over those that a source has as a real name.
//! A directory has the same name in every destination, so that mergerfs can join them.

use std::collections::{BTreeSet, HashMap};
use std::ffi::{OsStr, OsString};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::io::Errno;

use super::ledger::Setback;
use super::root::{LOST_AND_FOUND, Root, open_beneath};
use super::stat::{Identity, Stat};
use crate::error::Result;
use crate::fs::MAX_NAME_BYTES;

/// The places of so many directories are remembered.
const MAX_KNOWN_DIRS: usize = 16_384;
/// What follows the last dot of a name is no extension if it is longer than this.
const MAX_EXTENSION_BYTES: usize = 16;

/// A name, and then the others that its file may have: `a.txt`, `a.conflict-1.txt` and so on.
fn names_for(name: &OsStr) -> impl Iterator<Item = OsString> + '_ {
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

/// What decides, besides a destination's own contents, which names it may give.
pub struct Surroundings {
    sources: Vec<Root>,
    destinations: Vec<Root>,
    /// The directories that must get no file, such as the pool's drives.
    off_limits: BTreeSet<Identity>,
}

impl Surroundings {
    pub fn new(
        sources: &[Root],
        destinations: &[Root],
        off_limits: &BTreeSet<Identity>,
    ) -> Result<Surroundings> {
        let again = |root: &Root| root.below(Path::new(""));
        let is_disk = |it: &&Root| !it.is_pool() && Stat::of(it).is_ok_and(|it| it.is_mountpoint);
        let lost = |root: &Root| Some(Stat::at(root, LOST_AND_FOUND.as_ref()).ok()?.identity);
        let lost = destinations.iter().filter(is_disk).filter_map(lost);
        Ok(Surroundings {
            sources: sources.iter().map(again).collect::<Result<_>>()?,
            destinations: destinations.iter().map(again).collect::<Result<_>>()?,
            off_limits: off_limits.iter().copied().chain(lost).collect(),
        })
    }

    /// Whether what was found at a path of a destination keeps a directory from having that path.
    fn is_in_way(&self, root: &Root, path: &Path, found: &rustix::io::Result<OwnedFd>) -> bool {
        match found {
            Ok(fd) => {
                Stat::of(fd).is_ok_and(|it| self.off_limits.contains(&it.identity))
                    || (!root.is_pool() && root.has_drive_at(fd, path))
            }
            Err(errno) => matches!(*errno, Errno::NOTDIR | Errno::LOOP | Errno::XDEV),
        }
    }
}

pub struct Destination {
    root: Root,
    surroundings: Arc<Surroundings>,
    /// For a directory's path in the sources, its path here.
    known: Mutex<HashMap<PathBuf, PathBuf>>,
}

impl Destination {
    pub fn new(root: Root, surroundings: Arc<Surroundings>) -> Destination {
        Destination {
            root,
            surroundings,
            known: Mutex::default(),
        }
    }

    pub fn root(&self) -> &Root {
        &self.root
    }

    pub fn setback(&self, error: impl Into<std::io::Error>) -> Setback {
        Setback::of_destination(self.root.path(), error)
    }

    /// The names that may be given to what has `name` in the directory `dir` of the sources.
    pub fn names_for<'a>(
        &'a self,
        dir: &'a Path,
        name: &'a OsStr,
    ) -> impl Iterator<Item = OsString> + 'a {
        names_for(name).filter(move |other| {
            let has_it = |it: &Root| it.open_dir(dir).and_then(|it| Stat::at(it, other)).is_ok();
            other == name || !self.surroundings.sources.iter().any(has_it)
        })
    }

    /// Whether another destination has something by a name that a directory can't be merged with.
    fn is_taken_elsewhere(&self, parent: &Path, name: &Path) -> bool {
        let is_taken = |root: &Root| {
            root.open_dir(parent).is_ok_and(|dir| {
                let found = open_beneath(dir, name);
                self.surroundings
                    .is_in_way(root, &parent.join(name), &found)
            })
        };
        let all = self.surroundings.destinations.iter();
        all.filter(|it| it.identity() != self.root.identity())
            .any(is_taken)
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
            let parent = above.clone();
            above.push(name);
            for name in self.names_for(&parent, name) {
                let here = dir.path.join(&name);
                if self.is_taken_elsewhere(&dir.path, Path::new(&name)) {
                    continue;
                }
                let mut opened = open_beneath(&dir.fd, Path::new(&name));
                if matches!(opened, Err(Errno::NOENT)) {
                    make(&dir, &name, &above)?;
                    opened = open_beneath(&dir.fd, Path::new(&name));
                }
                if !self.surroundings.is_in_way(&self.root, &here, &opened) {
                    let fd = opened.map_err(|errno| self.setback(errno))?;
                    dir = Dir { fd, path: here };
                    break;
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
