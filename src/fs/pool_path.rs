//! The paths that `snapshot restore` and `snapshot rollback` are given. They are from the pool's
//! root, and no symlink in them is followed.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use super::directories::entry;
use super::{Fs, MAX_NAME_BYTES, load};
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::meta::Inode;
use crate::units::escape;

pub fn split(path: &[u8]) -> Vec<&[u8]> {
    let all = path.split(|byte| *byte == b'/');
    all.filter(|name| !matches!(*name, b"" | b".")).collect()
}

pub fn shown(names: &[&[u8]]) -> String {
    format!("'{}'", escape(&[b"/", &names.join(&b'/')[..]].concat()))
}

impl Fs {
    /// A shell completes a path with the mountpoint before it. That is left out, unless the pool
    /// or the snapshot has a directory of its own that starts so.
    pub(super) fn components<'a>(
        &self,
        old: &Fs,
        path: &'a OsStr,
        mountpoints: &[OsString],
    ) -> Result<Vec<&'a [u8]>> {
        let mut names = split(path.as_bytes());
        let prefixes = mountpoints.iter().map(|it| split(it.as_bytes()));
        let prefixes = prefixes.filter(|it| !it.is_empty() && names.starts_with(it));
        if let Some(count) = prefixes.map(|it| it.len()).max() {
            let has_it = |fs: &Fs| fs.walk(&names[..count]).is_ok_and(|it| it.len() > count);
            if !has_it(self) && !has_it(old) {
                names.drain(..count);
            }
        }
        if names.contains(&&b".."[..]) || path.is_empty() {
            return Err(Error::Refused(format!(
                "'{}' is not a path from the pool's root; write one without ..",
                escape(path.as_bytes())
            )));
        }
        if names.iter().any(|name| name.len() > MAX_NAME_BYTES) {
            let why = format!("a name in a path may have at most {MAX_NAME_BYTES} bytes");
            return Err(Error::Refused(why));
        }
        Ok(names)
    }

    /// The root, and then the inode of each name, as far as they exist.
    pub(super) fn walk(&self, names: &[&[u8]]) -> Result<Vec<Inode>> {
        let mut found: Vec<Inode> = vec![self.getattr(Ino::ROOT)?];
        for (depth, name) in names.iter().enumerate() {
            if !found[depth].is_directory() {
                return Err(Error::Refused(format!(
                    "{} is not a directory; give a path that leads through no file or symlink",
                    shown(&names[..depth])
                )));
            }
            let next = self.view(|tree| {
                let entry = entry(tree, found[depth].ino, name)?;
                entry.map(|entry| load(tree, entry.ino)).transpose()
            })?;
            let Some(inode) = next else {
                break;
            };
            found.push(inode);
        }
        Ok(found)
    }

    /// [`Fs::walk`], in a snapshot that must have the whole path.
    pub(super) fn walk_all(&self, snapshot: &OsStr, names: &[&[u8]]) -> Result<Vec<Inode>> {
        let found = Some(self.walk(names)?).filter(|found| found.len() > names.len());
        found.ok_or_else(|| {
            Error::Refused(format!(
                "snapshot '{}' has no {}; paths are from the pool's root",
                escape(snapshot.as_bytes()),
                shown(names)
            ))
        })
    }
}
