//! `rename` and its `renameat2` modes.
//!
//! A name that is replaced or exchanged keeps its place in the listing, and so
//! does an entry renamed within its directory. A program that renames each file
//! as it lists it therefore meets each once.

use std::sync::atomic::Ordering;

use rustix::fs::FileType;
use rustix::io::Errno;

use super::create::insert;
use super::directories::{check_removable, entry, find, live_directory};
use super::{Fs, MAX_MOVE_DEPTH, NewInode, load, mark_modified, require};
use crate::error::Result;
use crate::ids::Ino;
use crate::meta::{Entry, FILE_COST_BYTES, Inode, Time};
use crate::pool::{Need, Tree};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

impl Fs {
    /// Each of `from` and `to` is a directory and a name in it.
    pub fn rename(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), mode: RenameMode) -> Result<()> {
        // It leaves no more rows than it found, so it works on a full pool.
        let need = if to.1.len() > from.1.len() {
            Need::Little
        } else {
            self.need_to_rewrite_named(from.0, from.1)?
        };
        self.update(need, |tree, now| {
            self.move_name(tree, from, to, mode, now).map(drop)
        })
    }

    /// Like [`Fs::rename`], and in the same step makes a new inode under the old name.
    pub fn rename_leaving(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        mode: RenameMode,
        left: &NewInode<'_>,
    ) -> Result<()> {
        require(mode != RenameMode::Exchange, Errno::INVAL)?;
        self.update(Need::Rows, |tree, now| {
            tree.check_rows(&load(tree, from.0)?, FILE_COST_BYTES)?;
            if !self.move_name(tree, from, to, mode, now)? {
                return Ok(());
            }
            let inode = insert(tree, &load(tree, from.0)?, left, 1, now)?;
            tree.attach(from.0, from.1, &inode)
        })
    }

    /// Returns whether it changed anything.
    fn move_name(
        &self,
        tree: &mut Tree<'_>,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        mode: RenameMode,
        now: Time,
    ) -> Result<bool> {
        let source = find(tree, from.0, from.1)?;
        live_directory(tree, to.0)?;
        if source.kind == FileType::Directory || mode == RenameMode::Exchange {
            self.directory_moves.fetch_add(1, Ordering::Relaxed);
        }
        let target = entry(tree, to.0, to.1)?;
        if target
            .as_ref()
            .is_none_or(|target| target.ino != source.ino && mode != RenameMode::NoReplace)
        {
            tree.check_move(source.ino, from.0, to.0, target.as_ref().map(|it| it.ino))?;
        }
        match (target, mode) {
            (None, RenameMode::Exchange) => return Err(Errno::NOENT.into()),
            (None, _) => move_to_new_name(tree, source, to, now)?,
            (Some(_), RenameMode::NoReplace) => return Err(Errno::EXIST.into()),
            (Some(target), _) if target.ino == source.ino => return Ok(false),
            (Some(target), RenameMode::Exchange) => exchange(tree, &source, &target, now)?,
            (Some(target), RenameMode::Replace) => self.replace(tree, &source, &target, now)?,
        }
        Ok(true)
    }

    fn replace(
        &self,
        tree: &mut Tree<'_>,
        source: &Entry,
        target: &Entry,
        now: Time,
    ) -> Result<()> {
        check_no_loop(tree, source, target.parent)?;
        check_removable(tree, target, source.kind == FileType::Directory)?;
        let parents = [(source.parent, -links(source)), (target.parent, 0)];
        update_parents(tree, parents, now)?;
        self.drop_name(tree, target.ino, now)?;
        tree.delete_entry(source)?;
        take_over(tree, source, target, now)
    }
}

fn move_to_new_name(tree: &mut Tree<'_>, source: Entry, to: (Ino, &[u8]), now: Time) -> Result<()> {
    let (parent, name) = to;
    check_no_loop(tree, &source, parent)?;
    let parents = [(source.parent, -links(&source)), (parent, links(&source))];
    update_parents(tree, parents, now)?;
    let inode = reparent(tree, source.ino, parent, now)?;
    if parent == source.parent {
        let name = name.to_vec();
        return tree.put(&Entry { name, ..source });
    }
    tree.delete_entry(&source)?;
    tree.attach(parent, name, &inode)
}

fn exchange(tree: &mut Tree<'_>, one: &Entry, other: &Entry, now: Time) -> Result<()> {
    check_no_loop(tree, one, other.parent)?;
    check_no_loop(tree, other, one.parent)?;
    tree.check_move(other.ino, other.parent, one.parent, Some(one.ino))?;
    let gain = links(other) - links(one);
    update_parents(tree, [(one.parent, gain), (other.parent, -gain)], now)?;
    take_over(tree, one, other, now)?;
    take_over(tree, other, one, now)
}

/// What an entry adds to its directory's link count.
fn links(entry: &Entry) -> i32 {
    (entry.kind == FileType::Directory).into()
}

/// Refuses to move a directory into itself or below itself.
pub(super) fn check_no_loop(tree: &Tree<'_>, moved: &Entry, destination: Ino) -> Result<()> {
    if moved.kind != FileType::Directory || moved.parent == destination {
        return Ok(());
    }
    let mut ancestor = destination;
    for _ in 0..MAX_MOVE_DEPTH {
        if ancestor == Ino::ROOT {
            return Ok(());
        }
        require(ancestor != moved.ino, Errno::INVAL)?;
        ancestor = load(tree, ancestor)?.parent;
    }
    Err(Errno::NAMETOOLONG.into())
}

/// Marks two directories, which may be one, as modified, and adjusts their link
/// counts. If it refuses, it has changed neither.
fn update_parents(tree: &mut Tree<'_>, parents: [(Ino, i32); 2], now: Time) -> Result<()> {
    let changes: &[(Ino, i32)] = match parents {
        [(one, gain), (other, more)] if one == other => &[(one, gain + more)],
        _ => &parents,
    };
    let changed = changes.iter().map(|&(ino, gain)| {
        let mut directory = load(tree, ino)?;
        let nlink = directory.nlink.checked_add_signed(gain);
        directory.nlink = nlink.ok_or(Errno::MLINK)?;
        mark_modified(&mut directory, now);
        Ok(directory)
    });
    let changed = changed.collect::<Result<Vec<Inode>>>()?;
    changed.iter().try_for_each(|directory| tree.put(directory))
}

/// Points the name of `place` at the inode of `moved`.
fn take_over(tree: &mut Tree<'_>, moved: &Entry, place: &Entry, now: Time) -> Result<()> {
    reparent(tree, moved.ino, place.parent, now)?;
    tree.put(&Entry {
        ino: moved.ino,
        kind: moved.kind,
        ..place.clone()
    })
}

fn reparent(tree: &mut Tree<'_>, ino: Ino, parent: Ino, now: Time) -> Result<Inode> {
    let mut inode = load(tree, ino)?;
    tree.adopt(&mut inode, parent)?;
    inode.parent = parent;
    inode.ctime = now;
    tree.put(&inode)?;
    Ok(inode)
}
