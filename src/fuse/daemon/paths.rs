//! Where drives, the mountpoint and the state directory may lie relative to one
//! another. A daemon whose own files were under its mount would wait on itself.

use std::path::{Component, Path, PathBuf};

use rustix::io::Errno;

use crate::drive::glance_at;
use crate::error::{Error, Result, shown};

/// The kernel's own limit.
const MAX_SYMLINKS: u32 = 40;

/// An absolute path without symlinks or `..`. Unlike `canonicalize` it accepts a
/// path that doesn't exist yet, and the mountpoint of a dead daemon.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    let absolute = std::path::absolute(path).map_err(Error::at(path))?;
    let mut resolved = PathBuf::new();
    follow(&absolute, &mut resolved, &mut 0).map_err(Error::at(path))?;
    Ok(resolved)
}

/// [`resolve`] for a drive, which may hang. One that can't be resolved is merely lost, which
/// the pool reports, so its path is kept. It starts a thread.
pub fn resolve_drive(path: &Path) -> PathBuf {
    let resolved = glance_at(path, |path| resolve(path).ok()).flatten();
    resolved.unwrap_or_else(|| path.to_owned())
}

/// An absolute path that doesn't lead through the working directory, which may be
/// deleted while a daemon runs. It keeps the user's symlinks where it can.
pub fn absolute(path: &Path) -> Result<PathBuf> {
    if path.components().any(|step| step == Component::ParentDir) {
        resolve(path)
    } else {
        std::path::absolute(path).map_err(Error::at(path))
    }
}

fn follow(path: &Path, resolved: &mut PathBuf, symlinks: &mut u32) -> Result<(), Errno> {
    for component in path.components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir => drop(resolved.pop()),
            step => {
                resolved.push(step);
                if let Ok(target) = resolved.read_link() {
                    *symlinks += 1;
                    if *symlinks > MAX_SYMLINKS {
                        return Err(Errno::LOOP);
                    }
                    resolved.pop();
                    follow(&target, resolved, symlinks)?;
                }
            }
        }
    }
    Ok(())
}

/// A directory, and what messages call it.
pub struct Place<'a> {
    what: &'static str,
    given: &'a Path,
    resolved: PathBuf,
}

impl<'a> Place<'a> {
    pub fn new(what: &'static str, given: &'a Path) -> Place<'a> {
        Place {
            what,
            given,
            resolved: resolve_drive(given),
        }
    }

    pub fn drives(dirs: &'a [PathBuf]) -> Vec<Place<'a>> {
        dirs.iter()
            .map(|dir| Place::new("the drive", dir))
            .collect()
    }

    /// Fails if this is `outer`, or is under it.
    pub fn keep_out_of(&self, outer: &Place) -> Result<()> {
        // A symlink that lies under a mountpoint is hidden by the mount too.
        let is_under = |path: &Path| path.starts_with(&outer.resolved);
        if !is_under(&self.resolved) && !absolute(self.given).is_ok_and(|path| is_under(&path)) {
            return Ok(());
        }
        let same = self.resolved == outer.resolved;
        Err(Error::Refused(format!(
            "{} {} is {} {} {}; choose directories that lie apart",
            self.what,
            shown(self.given),
            if same { "also" } else { "inside" },
            outer.what,
            shown(outer.given),
        )))
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn symlinks_resolve_even_when_the_rest_is_missing() {
        let dir = tempfile::tempdir().unwrap();
        let root = dir.path().canonicalize().unwrap();
        symlink("a/b", root.join("link")).unwrap();
        symlink("loop", root.join("loop")).unwrap();
        let resolved = resolve(&root.join("link/../c/./d/")).unwrap();
        assert_eq!(resolved, root.join("a/c/d"));
        assert!(resolve(&root.join("loop")).is_err());
    }

    #[test]
    fn a_shared_prefix_is_not_nesting() {
        let place = |path| Place::new("the drive", Path::new(path));
        assert!(place("/p/d10").keep_out_of(&place("/p/d1")).is_ok());
        assert!(place("/p/d1/0").keep_out_of(&place("/p/d1")).is_err());
    }
}
