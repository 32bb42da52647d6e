//! Bringing a file or tree back from a snapshot, as new inodes that share its data.
//!
//! The copy is built under a directory that has no name, and one last update moves it to its
//! place. So nobody sees a part of it, and after a crash it is an orphan like any other.

use std::collections::HashMap;
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use rustix::fs::FileType;
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::directories::{add_link, check_vacant, find, live_directory};
use super::pool_path::shown;
use super::{Fs, load, mark_modified};
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::meta::{Entry, FILE_COST_BYTES, Inode, Limit, Xattr};
use crate::pool::{FileRange, Need};
use crate::units::json_path;
use crate::upkeep::Watch;

const PAGE_ENTRIES: Limit = Limit::new(256);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Restore {
    pub snapshot: OsString,
    pub path: OsString,
    /// Where it goes, if not to its old path.
    pub to: Option<OsString>,
    /// The ways of writing the mountpoint that may come before a path.
    pub mountpoints: Vec<OsString>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Restored {
    #[serde(with = "json_path")]
    pub path: OsString,
    /// Inodes of every kind.
    pub files: u64,
    pub logical_bytes: u64,
    /// The one name that is new in a directory which was there before.
    #[serde(skip)]
    pub new_name: (Ino, Vec<u8>),
}

fn is_there(names: &[&[u8]]) -> Error {
    Error::Refused(format!(
        "{} exists already; move it away, or restore to another path with --to",
        shown(names)
    ))
}

/// One copy in the making.
struct Builder<'a> {
    live: &'a Fs,
    old: &'a Fs,
    watch: &'a dyn Watch,
    /// The copy of each file that has several names.
    linked: HashMap<Ino, Ino>,
    files: u64,
    logical_bytes: u64,
}

impl Builder<'_> {
    /// Copies one inode under a name, without what a directory holds. It leaves the times
    /// of `parent` alone.
    fn copy(&mut self, old: &Inode, parent: Ino, name: &[u8]) -> Result<Ino> {
        let earlier = self.linked.get(&old.ino).copied();
        let ino = self.live.update(Need::Rows, |tree, now| {
            let mut directory = load(tree, parent)?;
            tree.check_rows(&directory, FILE_COST_BYTES)?;
            let mut new = match earlier {
                Some(ino) => load(tree, ino)?,
                None => Inode {
                    ino: tree.new_ino(),
                    nlink: old.is_directory().into(),
                    ctime: now,
                    ..old.emptied()
                },
            };
            new.inherit(&directory);
            (new.nlink, new.parent) = (new.nlink + 1, parent);
            tree.put(&new)?;
            if old.is_directory() && directory.nlink > 0 {
                directory.nlink += 1;
                tree.put(&directory)?;
            }
            tree.attach(parent, name, &new).map(|()| new.ino)
        })?;
        if earlier.is_none() {
            self.files += 1;
            self.copy_xattrs(old.ino, ino)?;
            if old.nlink > 1 && !old.is_directory() {
                self.linked.insert(old.ino, ino);
            }
            if old.kind() == FileType::RegularFile {
                self.share_data(old, ino)?;
            }
        }
        self.report().map(|()| ino)
    }

    fn report(&self) -> Result<()> {
        let goes_on = self.watch.progress("restoring", self.logical_bytes, 0);
        goes_on.then_some(()).ok_or(Error::Interrupted)
    }

    fn copy_xattrs(&self, old: Ino, ino: Ino) -> Result<()> {
        for (name, _) in self.old.view(|tree| tree.xattr_sizes(old))? {
            if let Some(xattr) = self.old.view(|tree| tree.xattr(old, &name))? {
                let copy = Xattr { ino, ..xattr };
                self.live.update(Need::Rows, |tree, _| tree.put(&copy))?;
            }
        }
        Ok(())
    }

    fn share_data(&mut self, old: &Inode, ino: Ino) -> Result<()> {
        let mut left = FileRange {
            version: self.old.version,
            ino: old.ino,
            range: 0..old.size_bytes,
        };
        while !left.range.is_empty() {
            let shared_bytes = self.live.update(Need::Rows, |tree, _| {
                let mut new = load(tree, ino)?;
                let shared_bytes = tree.share(&left, &mut new, left.range.start)?;
                tree.put(&new).map(|()| shared_bytes)
            })?;
            left.range.start += shared_bytes;
            self.logical_bytes += shared_bytes;
            self.report()?;
        }
        Ok(())
    }

    /// Copies all that is under a directory into its copy.
    fn fill(&mut self, old: Ino, new: Ino) -> Result<()> {
        let mut left: Vec<(Ino, Ino, u64)> = vec![(old, new, 0)];
        while let Some((old, new, cookie)) = left.pop() {
            let page: Vec<Entry> = self
                .old
                .view(|tree| tree.entries_after(old, cookie, PAGE_ENTRIES))?;
            left.extend(page.last().map(|last| (old, new, last.cookie)));
            for entry in page {
                let copy = self.copy(&self.old.getattr(entry.ino)?, new, &entry.name)?;
                if entry.kind == FileType::Directory {
                    left.push((entry.ino, copy, 0));
                }
            }
        }
        Ok(())
    }

    /// Copies a chain of inodes, each into the one before, and all that is under the last.
    fn build(&mut self, mut parent: Ino, chain: &[Inode], names: &[&[u8]]) -> Result<()> {
        for (old, name) in chain.iter().zip(names) {
            parent = self.copy(old, parent, name)?;
        }
        chain
            .last()
            .map_or(Ok(()), |last| self.fill(last.ino, parent))
    }
}

impl Fs {
    /// It overwrites nothing, and is durable with the next commit. At its old path, it also
    /// gets back any directories that led to it.
    pub fn restore(&self, request: &Restore, watch: &dyn Watch) -> Result<Restored> {
        let id = self.view(|tree| Ok(tree.snapshots().named(request.snapshot.as_bytes())?.id))?;
        let (old, _in_use) = (
            Fs::of_snapshot(&self.pool, id),
            self.pool.snapshots().hold(id),
        );
        self.restore_from(&old, request, watch)
            .map_err(|error| match error {
                Error::Posix(_) if old.getattr(Ino::ROOT).is_err() => {
                    Error::Refused("the snapshot was deleted meanwhile".into())
                }
                error => error,
            })
    }

    fn restore_from(&self, old: &Fs, request: &Restore, watch: &dyn Watch) -> Result<Restored> {
        let from = self.components(old, &request.path, &request.mountpoints)?;
        let to = request.to.as_ref().unwrap_or(&request.path);
        let to = self.components(old, to, &request.mountpoints)?;
        let (sources, existing) = (old.walk_all(&request.snapshot, &from)?, self.walk(&to)?);
        let depth = existing.len() - 1;
        let (parent, missing) = (existing[depth].ino, &to[depth..]);
        match missing.len() {
            0 => return Err(is_there(&to)),
            2.. if to != from => {
                return Err(Error::Refused(format!(
                    "{} doesn't exist; make it first, and note that paths are from the pool's root",
                    shown(&to[..to.len() - 1])
                )));
            }
            _ => {}
        }

        let mut builder = Builder {
            live: self,
            old,
            watch,
            linked: HashMap::new(),
            files: 0,
            logical_bytes: 0,
        };
        let scaffold = self.make_scaffold(&existing[depth])?;
        let built = builder
            .build(scaffold, &sources[sources.len() - missing.len()..], missing)
            .and_then(|()| self.move_out(scaffold, parent, missing[0]));
        self.scaffolds.lock().remove(&scaffold);
        if let Err(error) = self.reap(scaffold, usize::MAX) {
            log::warn!("what a restore left behind will go at the next mount: {error}");
        }
        match built {
            Err(Error::Posix(Errno::DQUOT)) => Err(Error::Refused(format!(
                "it won't fit under the quota of {}; raise that with `mendfs dataset set`, or restore to another path with --to",
                shown(&to[..depth])
            ))),
            Err(Error::Posix(Errno::EXIST)) => Err(is_there(&to[..=depth])),
            Err(Error::Posix(_)) if self.view(|tree| live_directory(tree, parent)).is_err() => Err(
                Error::Refused(format!("{} was removed meanwhile", shown(&to[..depth]))),
            ),
            Err(error) => Err(error),
            Ok(()) => Ok(Restored {
                path: OsString::from_vec(to.join(&b'/')),
                files: builder.files,
                logical_bytes: builder.logical_bytes,
                new_name: (parent, missing[0].to_vec()),
            }),
        }
    }

    /// What is built in it counts towards the quotas of the directory that it is meant for.
    fn make_scaffold(&self, directory: &Inode) -> Result<Ino> {
        self.update(Need::Rows, |tree, _| {
            let mut inode = Inode {
                ino: tree.new_ino(),
                mode: FileType::Directory.as_raw_mode(),
                ..Inode::default()
            };
            inode.inherit(directory);
            tree.put(&inode)?;
            self.scaffolds.lock().insert(inode.ino);
            Ok(inode.ino)
        })
    }

    /// Moves the scaffold's entry into a directory, under the same name.
    fn move_out(&self, scaffold: Ino, parent: Ino, name: &[u8]) -> Result<()> {
        self.update(Need::Little, |tree, now| {
            let (mut directory, built) =
                (live_directory(tree, parent)?, find(tree, scaffold, name)?);
            check_vacant(tree, parent, name)?;
            let mut inode = Inode {
                parent,
                ..load(tree, built.ino)?
            };
            if inode.is_directory() {
                add_link(&mut directory)?;
            }
            tree.adopt(&mut inode, parent)?;
            mark_modified(&mut directory, now);
            tree.delete_entry(&built)?;
            tree.attach(parent, name, &inode)?;
            tree.put(&inode)?;
            tree.put(&directory)
        })
    }
}
