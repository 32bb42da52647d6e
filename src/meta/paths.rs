//! From names to paths, for reports on many files. It looks up one directory at a time, so that
//! an open pool can let go of its lock in between, and a tree of any depth holds up nobody.

use std::collections::HashMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use super::{Db, Entry, Version};
use crate::error::{Error, Result};
use crate::ids::Ino;

const MAX_REMEMBERED: usize = 1 << 16;
/// Directories that are moved during a walk can make it seem to go in a circle.
const MAX_TRIES: usize = 8;

pub struct Paths<'a> {
    /// Gives one of an inode's names.
    name_of: Box<dyn Fn(Ino) -> Result<Option<Entry>> + 'a>,
    /// The one name of each directory that has been met.
    directories: HashMap<Ino, Option<Entry>>,
}

impl<'a> Paths<'a> {
    pub fn new(name_of: impl Fn(Ino) -> Result<Option<Entry>> + 'a) -> Paths<'a> {
        Paths {
            name_of: Box::new(name_of),
            directories: HashMap::new(),
        }
    }

    /// From the pool's root, without a leading slash. `None` if it doesn't lead there, as in a
    /// tree that is being restored.
    pub fn of(&mut self, entry: &Entry) -> Result<Option<OsString>> {
        if self.directories.len() > MAX_REMEMBERED {
            self.directories.clear();
        }
        let (mut chain, mut directory, mut tries) = (Vec::<Ino>::new(), entry.parent, 1);
        while directory != Ino::ROOT {
            let Some(parent) = self.parent_of(directory)? else {
                return Ok(None);
            };
            chain.push(std::mem::replace(&mut directory, parent));
            if chain.len() > self.directories.len() {
                if tries == MAX_TRIES {
                    let why = format!("directory {directory} doesn't lead to the root");
                    return Err(Error::Corrupt(why));
                }
                self.directories.clear();
                (chain, directory, tries) = (Vec::new(), entry.parent, tries + 1);
            }
        }
        let above = chain.iter().rev().flat_map(|ino| &self.directories[ino]);
        let names: Vec<&[u8]> = above.chain([entry]).map(|it| &it.name[..]).collect();
        Ok(Some(OsString::from_vec(names.join(&b'/'))))
    }

    /// One of an inode's paths.
    pub fn of_inode(&mut self, ino: Ino) -> Result<Option<OsString>> {
        let name = (self.name_of)(ino)?;
        name.map_or(Ok(None), |name| self.of(&name))
    }

    fn parent_of(&mut self, directory: Ino) -> Result<Option<Ino>> {
        if !self.directories.contains_key(&directory) {
            let name = (self.name_of)(directory)?;
            self.directories.insert(directory, name);
        }
        Ok(self.directories[&directory].as_ref().map(|it| it.parent))
    }
}

/// All of an inode's paths.
pub fn paths_of(db: &Db, version: Version, ino: Ino) -> Result<Vec<OsString>> {
    let mut paths = Paths::new(|ino| db.at(version).names_of(ino).next().transpose());
    let found = db.at(version).names_of(ino).map(|entry| paths.of(&entry?));
    found.filter_map(Result::transpose).collect()
}
