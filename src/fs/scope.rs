//! Which names lie in one tree, such as the one that is rolled back, in a snapshot or in the live pool.

use std::collections::{HashMap, HashSet};

use crate::error::{Error, Result};
use crate::fs::{Fs, MAX_MOVE_DEPTH, MAX_NAME_BYTES, load};
use crate::ids::Ino;
use crate::meta::Entry;
use crate::pool::Tree;

/// How many directories are remembered, here and by the roller.
pub const MAX_REMEMBERED: usize = 1 << 16;

/// The directories that a rollback leaves alone, with all that is in them.
#[derive(Default)]
pub struct Spared {
    tops: HashSet<Ino>,
    /// Their names, each with the name that an older file or directory gets in its place.
    stand_ins: HashMap<(Ino, Vec<u8>), Vec<u8>>,
}

/// A name with a suffix, cut short if it would be too long.
pub fn with_suffix(name: &[u8], suffix: &str) -> Vec<u8> {
    let start = &name[..name.len().min(MAX_NAME_BYTES - suffix.len())];
    [start, suffix.as_bytes()].concat()
}

impl Spared {
    pub fn add(&mut self, top: Entry) {
        let stand_in = with_suffix(&top.name, &format!(".from-snapshot-{}", top.ino));
        self.tops.insert(top.ino);
        self.stand_ins.insert((top.parent, top.name), stand_in);
    }

    fn has(&self, entry: &Entry) -> bool {
        self.tops.contains(&entry.ino)
    }

    /// The name under which an old entry comes back, if one of these has its own.
    pub fn stand_in(&self, parent: Ino, name: &[u8]) -> Option<&[u8]> {
        self.stand_ins
            .get(&(parent, name.to_vec()))
            .map(Vec::as_slice)
    }

    /// The name that a live entry would have had in the snapshot.
    pub fn old_name<'a>(&'a self, entry: &'a Entry) -> &'a [u8] {
        let mut all = self.stand_ins.iter();
        let found = all.find(|((parent, _), name)| (*parent, *name) == (entry.parent, &entry.name));
        found.map_or(&entry.name, |((_, name), _)| name)
    }

    /// Whether one of them lies under a directory of the live tree.
    pub fn is_under(&self, tree: &Tree<'_>, directory: Ino) -> Result<bool> {
        for top in &self.tops {
            let (mut ino, mut has_met) = (*top, false);
            for _ in 0..MAX_MOVE_DEPTH {
                has_met |= ino == directory;
                match tree.inode(ino)?.filter(|it| it.nlink > 0) {
                    Some(_) if ino == Ino::ROOT && has_met => return Ok(true),
                    Some(inode) if ino != Ino::ROOT => ino = inode.parent,
                    _ => break,
                }
            }
        }
        Ok(false)
    }
}

pub struct Scope<'a> {
    fs: &'a Fs,
    spared: &'a Spared,
    /// The directory and the name at which the tree hangs. `None` for the whole pool.
    pub top: Option<(Ino, Vec<u8>)>,
    /// What waits in it has come from the tree.
    scaffold: Ino,
    /// A rollback moves no directory into or out of the tree, so these stay true.
    directories: HashMap<Ino, bool>,
}

/// Whether a name lies in the tree that hangs at `top`, or in one that nobody can reach. It
/// remembers nothing, and so is exact.
pub fn is_within(tree: &Tree<'_>, top: (Ino, &[u8]), name: (Ino, &[u8])) -> Result<bool> {
    let (occupant, mut directory) = (tree.entry(top.0, top.1)?.map(|it| it.ino), name.0);
    for _ in 0..MAX_MOVE_DEPTH {
        let inode = load(tree, directory)?;
        if name == top || Some(directory) == occupant || inode.nlink == 0 {
            return Ok(true);
        } else if directory == Ino::ROOT {
            break;
        }
        directory = inode.parent;
    }
    Ok(false)
}

impl<'a> Scope<'a> {
    pub fn new(
        fs: &'a Fs,
        top: Option<(Ino, Vec<u8>)>,
        scaffold: Ino,
        spared: &'a Spared,
    ) -> Scope<'a> {
        Scope {
            fs,
            spared,
            top,
            scaffold,
            directories: HashMap::new(),
        }
    }

    pub fn is_top(&self, entry: &Entry) -> bool {
        self.top
            .as_ref()
            .is_some_and(|(parent, name)| (*parent, name) == (entry.parent, &entry.name))
    }

    /// For when programs have moved directories meanwhile.
    pub fn forget(&mut self) {
        self.directories.clear();
    }

    pub fn has(&mut self, entry: &Entry) -> Result<bool> {
        Ok(self.is_top(entry) || (!self.spared.has(entry) && self.has_directory(entry.parent)?))
    }

    /// An inode's names that are in the tree, and how many others it has.
    pub fn names_of(&mut self, ino: Ino) -> Result<(Vec<Entry>, usize)> {
        let (fs, mut inside, mut outside) = (self.fs, Vec::new(), 0);
        for entry in fs.pool.names_of(fs.version, ino) {
            let entry = entry?;
            if self.has(&entry)? {
                inside.push(entry);
            } else {
                outside += 1;
            }
        }
        Ok((inside, outside))
    }

    fn has_directory(&mut self, mut directory: Ino) -> Result<bool> {
        let mut chain: Vec<Ino> = Vec::new();
        let is_inside = loop {
            if let Some(known) = self.directories.get(&directory) {
                break *known;
            } else if directory == Ino::ROOT {
                break self.top.is_none();
            }
            let (name, inodes) = self.fs.view(|tree| {
                load(tree, directory)?;
                Ok((tree.name_of(directory)?, tree.inode_count()))
            })?;
            chain.push(directory);
            match name {
                None => break directory == self.scaffold,
                Some(name) if self.is_top(&name) => break true,
                Some(name) if self.spared.has(&name) => break false,
                Some(name) => directory = name.parent,
            }
            if chain.len() as u64 > inodes.max(MAX_REMEMBERED as u64) {
                let why = format!("directory {directory} doesn't lead to the root");
                return Err(Error::Corrupt(why));
            }
        };
        if self.directories.len() > MAX_REMEMBERED {
            self.forget();
        }
        self.directories
            .extend(chain.into_iter().map(|ino| (ino, is_inside)));
        Ok(is_inside)
    }
}
