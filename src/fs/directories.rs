//! Names: looking up, listing, linking and removing.
//!
//! A directory's link count is two plus its subdirectories. An entry's place in a listing
//! follows from its cookie, so a listing can resume at any time, and meets every untouched
//! entry exactly once.

use rustix::fs::FileType;
use rustix::io::Errno;

use super::{Fs, MAX_LINKS, MAX_NAME_BYTES, load, mark_modified, require};
use crate::error::Result;
use crate::ids::Ino;
use crate::meta::{Entry, FILE_COST_BYTES, Inode, Limit, Time};
use crate::pool::{Need, Tree};

/// `.` and `..` aren't stored. They take the first cookies of every listing.
const DOTS: u64 = 2;

impl Fs {
    pub(super) fn need_to_rewrite_named(&self, parent: Ino, name: &[u8]) -> Result<Need> {
        self.view(|tree| tree.need_to_rewrite(|tree| Ok(find(tree, parent, name)?.ino)))
    }

    /// Finds a name, and holds its inode. `.` finds any inode by its number, and
    /// `..` a directory's parent, which is how NFS turns a handle into a path.
    pub fn lookup(&self, parent: Ino, name: &[u8]) -> Result<Inode> {
        self.view(|tree| {
            let ino = match name {
                b"." => parent,
                b".." => parent_of(&live_directory(tree, parent)?),
                _ => find(tree, parent, name)?.ino,
            };
            let inode = load(tree, ino)?;
            // One with no name and no hold may be half deleted.
            require(
                inode.nlink > 0 || self.holds.keeps_orphan(&inode),
                Errno::STALE,
            )?;
            self.holds.take(tree, &inode);
            Ok(inode)
        })
    }

    /// Up to `limit` entries after `cookie`, which is 0 at the start and then the
    /// cookie of the last entry seen. `.` and `..` come first.
    pub fn read_dir(&self, directory: Ino, cookie: u64, limit: usize) -> Result<Vec<Entry>> {
        self.view(|tree| list(tree, directory, cookie, limit))
    }

    /// Offers the entries of [`Fs::read_dir`] with their inodes until `accept`
    /// declines one, and holds those accepted, except `.` and `..`. `accept` runs
    /// under the state lock. After an error nothing is held.
    pub fn read_dir_plus(
        &self,
        directory: Ino,
        cookie: u64,
        limit: usize,
        mut accept: impl FnMut(&Entry, &Inode) -> bool,
    ) -> Result<()> {
        self.view(|tree| {
            let entries = list(tree, directory, cookie, limit)?;
            let inodes = entries.iter().map(|entry| load(tree, entry.ino));
            let inodes = inodes.collect::<Result<Vec<Inode>>>()?;
            let offers = entries.iter().zip(&inodes);
            for (entry, inode) in offers.take_while(|(entry, inode)| accept(entry, inode)) {
                if entry.cookie > DOTS {
                    self.holds.take(tree, inode);
                }
            }
            Ok(())
        })
    }

    /// Gives an inode one more name, and holds it.
    pub fn link(&self, ino: Ino, parent: Ino, name: &[u8]) -> Result<Inode> {
        self.update(Need::Rows, |tree, now| {
            let mut directory = live_directory(tree, parent)?;
            check_vacant(tree, parent, name)?;
            let mut inode = load(tree, ino)?;
            require(!inode.is_directory(), Errno::PERM)?;
            require(inode.nlink < MAX_LINKS, Errno::MLINK)?;
            tree.check_link(&inode, parent)?;
            tree.check_rows(&directory, u64::from(inode.nlink > 0) * FILE_COST_BYTES)?;
            add_link(&mut inode)?;
            tree.adopt(&mut inode, parent)?;
            inode.parent = parent;
            inode.ctime = now;
            mark_modified(&mut directory, now);
            tree.attach(parent, name, &inode)?;
            tree.put(&inode)?;
            tree.put(&directory)?;
            self.holds.take(tree, &inode);
            Ok(inode)
        })
    }

    pub fn unlink(&self, parent: Ino, name: &[u8]) -> Result<()> {
        self.remove(parent, name, false)
    }

    pub fn rmdir(&self, parent: Ino, name: &[u8]) -> Result<()> {
        self.remove(parent, name, true)
    }

    fn remove(&self, parent: Ino, name: &[u8], as_directory: bool) -> Result<()> {
        self.update(self.need_to_rewrite_named(parent, name)?, |tree, now| {
            let mut directory = live_directory(tree, parent)?;
            let entry = find(tree, parent, name)?;
            check_removable(tree, &entry, as_directory)?;
            self.drop_name(tree, entry.ino, now)?;
            tree.delete_entry(&entry)?;
            directory.nlink = directory.nlink.saturating_sub(as_directory.into());
            mark_modified(&mut directory, now);
            tree.put(&directory)
        })
    }

    /// Accounts in an inode for the loss of one of its names.
    pub(super) fn drop_name(&self, tree: &mut Tree<'_>, ino: Ino, now: Time) -> Result<()> {
        let mut inode = load(tree, ino)?;
        inode.nlink = if inode.is_directory() {
            0
        } else {
            inode.nlink.saturating_sub(1)
        };
        inode.ctime = now;
        self.store_or_delete(tree, &inode)
    }
}

fn list(tree: &Tree<'_>, ino: Ino, cookie: u64, limit: usize) -> Result<Vec<Entry>> {
    let directory = live_directory(tree, ino)?;
    let dots = [(1, ".", ino), (DOTS, "..", parent_of(&directory))];
    let dots = dots.map(|(cookie, name, target)| Entry {
        parent: ino,
        cookie,
        ino: target,
        kind: FileType::Directory,
        name: name.into(),
    });
    let stored = tree.list(
        ino,
        cookie.checked_sub(DOTS).filter(|it| *it > 0),
        Limit::at_most(limit),
    )?;
    let stored = stored.into_iter().map(|entry| Entry {
        cookie: entry.cookie.saturating_add(DOTS),
        ..entry
    });
    let dots = dots.into_iter().filter(|entry| entry.cookie > cookie);
    Ok(dots.chain(stored).take(limit).collect())
}

fn parent_of(directory: &Inode) -> Ino {
    match directory.ino {
        Ino::ROOT => Ino::ROOT,
        _ => directory.parent,
    }
}

/// A directory that hasn't been removed.
pub(super) fn live_directory(tree: &Tree<'_>, ino: Ino) -> Result<Inode> {
    let inode = load(tree, ino)?;
    require(inode.is_directory(), Errno::NOTDIR)?;
    require(inode.nlink > 0, Errno::NOENT)?;
    Ok(inode)
}

/// The entry with a name, which must be one that can be stored.
pub(super) fn entry(tree: &Tree<'_>, parent: Ino, name: &[u8]) -> Result<Option<Entry>> {
    require(name.len() <= MAX_NAME_BYTES, Errno::NAMETOOLONG)?;
    require(!name.is_empty(), Errno::NOENT)?;
    let is_plain = !matches!(name, b"." | b"..") && memchr::memchr2(b'/', 0, name).is_none();
    require(is_plain, Errno::INVAL)?;
    tree.entry(parent, name)
}

pub(super) fn find(tree: &Tree<'_>, parent: Ino, name: &[u8]) -> Result<Entry> {
    match entry(tree, parent, name)? {
        Some(entry) => Ok(entry),
        // Only a miss need ask whether the parent is a directory at all.
        None => live_directory(tree, parent).and(Err(Errno::NOENT.into())),
    }
}

pub(super) fn check_vacant(tree: &Tree<'_>, parent: Ino, name: &[u8]) -> Result<()> {
    require(entry(tree, parent, name)?.is_none(), Errno::EXIST)
}

/// Whether `rmdir`, or else `unlink`, may remove an entry. `rename` asks the same.
pub(super) fn check_removable(tree: &Tree<'_>, entry: &Entry, as_directory: bool) -> Result<()> {
    if entry.kind != FileType::Directory {
        return require(!as_directory, Errno::NOTDIR);
    }
    require(as_directory, Errno::ISDIR)?;
    let is_empty = tree.entries_after(entry.ino, 0, Limit::ONE)?.is_empty();
    require(is_empty, Errno::NOTEMPTY)
}

pub(super) fn add_link(inode: &mut Inode) -> Result<()> {
    inode.nlink = inode.nlink.checked_add(1).ok_or(Errno::MLINK)?;
    Ok(())
}
