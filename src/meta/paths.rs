//! From inodes to their names, for reports.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use super::{Counter, Db, Entry, Version};
use crate::error::{Error, Result};
use crate::ids::Ino;

/// An entry's path from the pool's root, without a leading slash. `None` if a directory above it
/// has no name, as in a tree that is being restored.
pub fn path_of(db: &Db, version: Version, entry: &Entry) -> Result<Option<OsString>> {
    let (mut names, mut directory) = (vec![entry.name.clone()], entry.parent);
    while directory != Ino::ROOT {
        let Some(above) = db.at(version).names_of(directory).next().transpose()? else {
            return Ok(None);
        };
        if names.len() as u64 > db.counter(Counter::LastIno) {
            return Err(Error::Corrupt(format!(
                "directory {directory} doesn't lead to the root"
            )));
        }
        names.push(above.name);
        directory = above.parent;
    }
    names.reverse();
    Ok(Some(OsString::from_vec(names.join(&b'/'))))
}

pub fn paths_of(db: &Db, version: Version, ino: Ino) -> Result<Vec<OsString>> {
    let names = db.at(version).names_of(ino);
    let paths = names.map(|entry| path_of(db, version, &entry?));
    paths.filter_map(Result::transpose).collect()
}
