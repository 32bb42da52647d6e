//! From names to paths, for reports on many files. It takes the lock for one directory at a time,
//! so a tree of any depth holds up nobody.

use std::collections::HashMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::meta::{Entry, Version};
use crate::pool::Pool;

const MAX_REMEMBERED: usize = 1 << 16;
/// Directories that are moved during a walk can make it seem to go in a circle.
const MAX_TRIES: usize = 8;

pub struct Paths<'a> {
    pool: &'a Pool,
    pub version: Version,
    /// The one name of each directory that has been met.
    directories: HashMap<Ino, Option<Entry>>,
}

impl<'a> Paths<'a> {
    pub fn new(pool: &'a Pool, version: Version) -> Paths<'a> {
        Paths {
            pool,
            version,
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
        let name = (self.pool).view_tree(self.version, |tree| tree.name_of(ino))?;
        name.map_or(Ok(None), |name| self.of(&name))
    }

    fn parent_of(&mut self, directory: Ino) -> Result<Option<Ino>> {
        if !self.directories.contains_key(&directory) {
            let name = (self.pool).view_tree(self.version, |tree| tree.name_of(directory))?;
            self.directories.insert(directory, name);
        }
        Ok(self.directories[&directory].as_ref().map(|it| it.parent))
    }
}
