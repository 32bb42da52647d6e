//! A rollback's changes to the live tree. Each checks under the lock that it is still possible, as
//! programs may go on working, and then tells the kernel.

use rustix::fs::FileType;
use rustix::io::Errno;

use crate::error::Result;
use crate::fs::directories::{check_removable, live_directory};
use crate::fs::rename::check_no_loop;
use crate::fs::{Fs, is_directory, load, require};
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
    pub forget: &'a dyn Fn(Stale<'_>),
    /// How many updates have changed something.
    pub changes: u64,
}

impl Editor<'_> {
    fn forget_inode(&self, ino: Ino, parent: Ino) {
        if ino == Ino::ROOT || self.fs.holds.is_held(ino) {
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
            if matches!(edits[..], [Edit::Length { .. }]) && fs.holds.is_held(ino) {
                (self.forget)(Stale::Length(ino));
            }
            if !edits.is_empty() {
                self.changes += 1;
                self.forget_inode(ino, model.parent);
            }
        }
        Ok(())
    }

    /// Makes the edits of names that `plan` gives, in one update.
    fn rename(&mut self, plan: impl Fn(&Tree<'_>) -> Result<Vec<Edit>>) -> Result<()> {
        let apply = |tree: &mut Tree<'_>, now: Time| {
            let mut edits = plan(tree)?;
            for edit in &mut edits {
                tree.apply(edit, now)?;
            }
            Ok(edits)
        };
        for edit in self.fs.update(Need::OldRows, apply)? {
            let (ino, names): (Ino, Vec<(Ino, &[u8])>) = match &edit {
                Edit::Link { ino, parent, name } => (*ino, vec![(*parent, name)]),
                Edit::Move { from, parent, name } => {
                    (from.ino, vec![(from.parent, &from.name), (*parent, name)])
                }
                Edit::Unlink(entry) => (entry.ino, vec![(entry.parent, &entry.name)]),
                _ => continue,
            };
            for &(parent, name) in &names {
                if parent == Ino::ROOT || self.fs.holds.is_held(parent) {
                    (self.forget)(Stale::Name { parent, name });
                }
            }
            self.forget_inode(ino, names[0].0);
            self.changes += 1;
            if let Edit::Unlink(_) = edit {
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
        let scaffold = self.scaffold;
        self.rename(|tree| {
            let present = tree.entry(parent, name)?;
            if present.as_ref().is_some_and(|present| present.ino == ino) {
                return Ok(Vec::new());
            }
            live_directory(tree, parent)?;
            let from = if is_directory(&load(tree, ino)?) {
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
            let removal = present.map(|present| Editor::removal(scaffold, present));
            Ok(removal.into_iter().chain([arrival]).collect())
        })
    }

    pub fn remove(&mut self, entry: &Entry) -> Result<()> {
        let scaffold = self.scaffold;
        self.rename(|tree| {
            require(
                tree.entry(entry.parent, &entry.name)?.as_ref() == Some(entry),
                Errno::NOENT,
            )?;
            if entry.parent == scaffold {
                check_removable(tree, entry, true)?;
            }
            Ok(vec![Editor::removal(scaffold, entry.clone())])
        })
    }
}
