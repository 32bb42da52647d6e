//! A rollback's changes to the live tree. Each checks under the lock that it is still possible, as
//! programs may go on working, and then tells the kernel.

use std::sync::atomic::Ordering;

use rustix::fs::FileType;
use rustix::io::Errno;

use crate::error::Result;
use crate::fs::directories::live_directory;
use crate::fs::rename::check_no_loop;
use crate::fs::scope::{Spared, is_within, with_suffix};
use crate::fs::{Fs, load, require};
use crate::ids::Ino;
use crate::meta::{Entry, Inode, Time, Version};
use crate::pool::{Edit, Likeness, Need, Tree};

/// What the kernel may have cached, and must now forget.
#[derive(Clone, Copy, Debug)]
pub enum Stale<'a> {
    Name {
        parent: Ino,
        name: &'a [u8],
    },
    /// The kernel appends to an open file at the length that it knows, and never asks first.
    Length(Ino),
    /// Its attributes and pages. A lookup of it in `parent` may be on its way to the kernel.
    Inode {
        ino: Ino,
        parent: Ino,
    },
}

pub struct Editor<'a> {
    pub fs: &'a Fs,
    pub scaffold: Ino,
    pub spared: &'a Spared,
    pub forget: &'a dyn Fn(Stale<'_>),
    /// How many updates have changed something.
    pub changes: u64,
    /// Where the tree hangs, unless it is the whole pool. No name outside it is changed.
    pub top: Option<(Ino, Vec<u8>)>,
    /// How many directories programs had moved when the caller last found out what is in the tree.
    pub seen_moves: u64,
}

/// A directory, and a name in it.
type Name<'a> = (Ino, &'a [u8]);

/// The inode whose names an edit changes, and those names.
fn names_in(edit: &Edit) -> Option<(Ino, Vec<Name<'_>>)> {
    Some(match edit {
        Edit::Link { ino, parent, name } => (*ino, vec![(*parent, name)]),
        Edit::Move { from, parent, name } => {
            (from.ino, vec![(from.parent, &from.name), (*parent, name)])
        }
        Edit::Unlink(entry) => (entry.ino, vec![(entry.parent, &entry.name)]),
        _ => return None,
    })
}

fn holds_spared(tree: &Tree<'_>, spared: &Spared, entry: &Entry) -> Result<bool> {
    Ok(entry.kind == FileType::Directory && spared.is_under(tree, entry.ino)?)
}

/// Makes way for another inode, with a directory that has to stay.
fn move_aside(from: Entry) -> Edit {
    Edit::Move {
        name: with_suffix(&from.name, &format!(".before-rollback-{}", from.ino)),
        parent: from.parent,
        from,
    }
}

impl Editor<'_> {
    /// Whether programs have moved any directory since the last call.
    pub fn catch_up(&mut self) -> bool {
        let moves = self.fs.directory_moves.load(Ordering::Relaxed);
        self.top.is_some() && std::mem::replace(&mut self.seen_moves, moves) != moves
    }

    fn check_inside(&self, tree: &Tree<'_>, edits: &[Edit]) -> Result<()> {
        let has_moved = self.fs.directory_moves.load(Ordering::Relaxed) != self.seen_moves;
        let Some((parent, top)) = self.top.as_ref().filter(|_| has_moved) else {
            return Ok(());
        };
        let mut names = edits
            .iter()
            .filter_map(names_in)
            .flat_map(|(_, names)| names);
        names.try_for_each(|name| require(is_within(tree, (*parent, top), name)?, Errno::AGAIN))
    }

    /// The kernel has the root without a lookup, and any other inode only while it holds it.
    fn is_cached(&self, ino: Ino) -> bool {
        ino == Ino::ROOT || self.fs.holds.is_held(ino)
    }

    fn forget_inode(&self, ino: Ino, parent: Ino) {
        if self.is_cached(ino) {
            (self.forget)(Stale::Inode { ino, parent });
        }
    }

    /// Gives an inode, which needn't exist, all but the names of `model`.
    pub fn make_like(&mut self, ino: Ino, version: Version, model: &Inode) -> Result<()> {
        let (fs, mut likeness) = (self.fs, Likeness::new([version, Version::Live], model, ino));
        while let Some(mut edits) = fs.pool.view(|state| likeness.next(state.db()))? {
            for edit in &mut edits {
                while !fs.update(Need::OldRows, |tree, now| tree.apply(edit, now))? {}
            }
            if !edits.is_empty() {
                self.changes += 1;
                self.forget_inode(ino, model.parent);
            }
            if matches!(edits[..], [Edit::Length { .. }]) && fs.holds.is_held(ino) {
                (self.forget)(Stale::Length(ino));
            }
        }
        Ok(())
    }

    /// Makes the edits of names that `plan` gives, in one update.
    fn rename(&mut self, plan: impl Fn(&Tree<'_>) -> Result<Vec<Edit>>) -> Result<()> {
        let apply = |tree: &mut Tree<'_>, now: Time| {
            let mut edits = plan(tree)?;
            self.check_inside(tree, &edits)?;
            for edit in &mut edits {
                tree.apply(edit, now)?;
            }
            Ok(edits)
        };
        for edit in self.fs.update(Need::OldRows, apply)? {
            let Some((ino, names)) = names_in(&edit) else {
                continue;
            };
            for &(parent, name) in &names {
                if self.is_cached(parent) {
                    (self.forget)(Stale::Name { parent, name });
                }
            }
            self.forget_inode(ino, names[0].0);
            // Without a name, it had no path by which to have the kernel ask.
            if matches!(edit, Edit::Link { .. }) && self.fs.holds.is_held(ino) {
                (self.forget)(Stale::Length(ino));
            }
            self.changes += 1;
            if matches!(&edit, Edit::Unlink(entry) if entry.kind != FileType::Directory) {
                self.fs.reap(ino, usize::MAX)?;
            }
        }
        Ok(())
    }

    /// A directory may hold what is wanted elsewhere, so it waits in the scaffold.
    fn removal(scaffold: Ino, entry: Entry) -> Edit {
        if entry.kind != FileType::Directory || entry.parent == scaffold {
            return Edit::Unlink(entry);
        }
        let name = entry.ino.to_string().into_bytes();
        Edit::Move {
            from: entry,
            parent: scaffold,
            name,
        }
    }

    /// Gives an inode a name, in place of whatever has it. A directory loses its other name.
    pub fn link(&mut self, ino: Ino, parent: Ino, name: &[u8]) -> Result<()> {
        let (scaffold, spared) = (self.scaffold, self.spared);
        self.rename(|tree| {
            let present = tree.entry(parent, name)?;
            if present.as_ref().is_some_and(|present| present.ino == ino) {
                return Ok(Vec::new());
            }
            live_directory(tree, parent)?;
            let from = if load(tree, ino)?.is_directory() {
                tree.name_of(ino)?
            } else {
                None
            };
            from.iter()
                .try_for_each(|from| check_no_loop(tree, from, parent))?;
            let name = name.to_vec();
            let arrival = match from {
                Some(from) => Edit::Move { from, parent, name },
                None => Edit::Link { ino, parent, name },
            };
            let removal = match present {
                Some(from) if holds_spared(tree, spared, &from)? => Some(move_aside(from)),
                present => present.map(|present| Editor::removal(scaffold, present)),
            };
            Ok(removal.into_iter().chain([arrival]).collect())
        })
    }

    pub fn remove(&mut self, entry: &Entry) -> Result<()> {
        let (scaffold, spared) = (self.scaffold, self.spared);
        self.rename(|tree| {
            require(
                tree.entry(entry.parent, &entry.name)?.as_ref() == Some(entry),
                Errno::NOENT,
            )?;
            let stays = holds_spared(tree, spared, entry)?;
            Ok(Vec::from_iter(
                (!stays).then(|| Editor::removal(scaffold, entry.clone())),
            ))
        })
    }
}
