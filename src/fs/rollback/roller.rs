//! Making each inode that has changed as it was, with the names that it had.
//!
//! An inode keeps its number, and gets it back if it was deleted. A copy takes its place only if it
//! must stay as it is for a name outside the tree, or is a removed directory that the kernel still
//! holds, which would never show entries again.

use std::collections::{HashMap, HashSet};
use std::os::unix::ffi::OsStrExt;

use rustix::fs::FileType;

use super::editor::{Editor, Stale};
use crate::error::{Error, Result};
use crate::fs::directories::live_directory;
use crate::fs::pool_path::split;
use crate::fs::scope::{MAX_REMEMBERED, Scope, Spared};
use crate::fs::{Fs, load, mark_modified};
use crate::ids::Ino;
use crate::meta::{ChangedInodes, Counter, Entry, Inode, Limit, Version};
use crate::pool::{Likeness, Need, RollbackRecord, Tree};
use crate::upkeep::Watch;

const PAGE_ENTRIES: Limit = Limit::new(256);
/// How often a step is begun again because programs have changed what it was working on.
const MAX_TRIES: usize = 16;

pub struct Roller<'a> {
    live: &'a Fs,
    old: &'a Fs,
    editor: Editor<'a>,
    /// The tree in the snapshot, and in the live pool.
    was: Scope<'a>,
    is: Scope<'a>,
    /// The inode at the top of the tree in the snapshot.
    top: Ino,
    /// From the snapshot's numbers to those of the copies, and back.
    copies: HashMap<Ino, Ino>,
    originals: HashMap<Ino, Ino>,
    /// Directories, and files of several names, that are known to be back in their places.
    placed: HashSet<Ino>,
    /// Copied directories, each with the last of its entries that has been put back.
    to_fill: Vec<(Ino, u64)>,
    files: u64,
}

/// The live directory in which the tree hangs. It is found by its path, whose missing parts are
/// made like those of `chain`. The scaffold remembers it, as it may be renamed before a crash.
fn directory_above(
    editor: &mut Editor<'_>,
    old: &Fs,
    names: &[&[u8]],
    chain: &[Inode],
) -> Result<Ino> {
    let (live, scaffold) = (editor.fs, editor.scaffold);
    if let Ok(known) = live.view(|tree| live_directory(tree, load(tree, scaffold)?.parent)) {
        return Ok(known.ino);
    }
    let mut parent = Ino::ROOT;
    for (name, model) in names.iter().zip(&chain[1..]) {
        if let Some(present) = live.view(|tree| tree.entry(parent, name))? {
            parent = present.ino;
        } else {
            let ino = live.update(Need::OldRows, |tree, _| Ok(tree.reserve_ino()))?;
            editor.make_like(ino, old.version, model)?;
            editor.link(ino, std::mem::replace(&mut parent, ino), name)?;
        }
    }
    live.update(Need::OldRows, |tree, _| {
        live_directory(tree, parent)?;
        let scaffold = Inode {
            parent,
            ..load(tree, scaffold)?
        };
        tree.put(&scaffold).map(|()| parent)
    })
}

/// The datasets that skip snapshots now, and the directories that did in the one gone back to. That
/// shows them empty, which says nothing of what they held.
fn find_spared(live: &Fs, old: &Fs, record: RollbackRecord) -> Result<Spared> {
    let skipping = |tree: &Tree<'_>| {
        let datasets = tree
            .datasets()
            .iter()
            .filter(|it| it.settings.skips_snapshots);
        Ok(datasets.map(|it| it.top).collect())
    };
    let mut tops: Vec<Ino> = live.view(skipping)?;
    let mut changed = ChangedInodes::between(record.to, Version::Snapshot(record.from));
    let had_any = live
        .pool
        .view(|state| state.db().counter(Counter::LastDataset))
        > 0;
    while had_any && let Some(page) = live.pool.view(|state| changed.next_page(state.db()))? {
        for ino in page {
            let then = old.view(|tree| tree.inode(ino))?;
            if then.is_some_and(|it| it.treatment.skips_snapshots) {
                tops.push(ino);
                tops.extend(successor(old, record, ino)?);
            }
        }
    }
    let mut spared = Spared::default();
    for ino in tops {
        // One that was deleted comes back, as an empty directory.
        if let Some(name) = live.view(|tree| tree.name_of(ino))? {
            spared.add(name);
        }
    }
    Ok(spared)
}

/// The new directory that had taken the path of an old one when the rollback began.
fn successor(old: &Fs, record: RollbackRecord, ino: Ino) -> Result<Option<Ino>> {
    let path = old
        .pool
        .paths(old.version)
        .of_inode(ino)?
        .unwrap_or_default();
    let (before, mut ino) = (Fs::of_snapshot(&old.pool, record.from), Ino::ROOT);
    for name in split(path.as_bytes()) {
        match before.view(|tree| tree.entry(ino, name))? {
            Some(entry) if entry.kind == FileType::Directory => ino = entry.ino,
            _ => return Ok(None),
        }
    }
    Ok(old.view(|tree| tree.inode(ino))?.is_none().then_some(ino))
}

/// Does the rollback that the pool has recorded. Returns how many inodes it has changed.
pub fn roll(live: &Fs, watch: &dyn Watch, forget: &dyn Fn(Stale<'_>)) -> Result<u64> {
    let record = live.pool.snapshots().rollback().unwrap_or_default();
    let (old, scaffold) = (&Fs::of_snapshot(&live.pool, record.to), record.scaffold);
    let path = live.getattr(scaffold)?.target;
    let names = split(&path);
    let chain = old.walk(&names)?;
    let spared = &find_spared(live, old, record)?;
    let mut editor = Editor {
        fs: live,
        spared,
        scaffold,
        forget,
        changes: 0,
        top: None,
        seen_moves: 0,
    };
    let mut old_top: Option<(Ino, Vec<u8>)> = None;
    if let Some((name, above)) = names.split_last() {
        let parent = directory_above(&mut editor, old, above, &chain)?;
        editor.top = Some((parent, name.to_vec()));
        old_top = Some((chain[above.len()].ino, name.to_vec()));
    }
    let mut roller = Roller {
        live,
        old,
        was: Scope::new(old, old_top, scaffold, spared),
        is: Scope::new(live, editor.top.clone(), scaffold, spared),
        editor,
        top: chain.last().map_or(Ino::ROOT, |top| top.ino),
        copies: HashMap::new(),
        originals: HashMap::new(),
        placed: HashSet::new(),
        to_fill: Vec::new(),
        files: 0,
    };
    // The top may have left its path without a change of its own.
    roller.settle(roller.top)?;
    let mut changed = ChangedInodes::between(record.to, Version::Snapshot(record.from));
    while let Some(page) = live.pool.view(|state| changed.next_page(state.db()))? {
        for ino in page {
            roller.settle(ino)?;
            watch.progress("rolling back", 0, 0);
        }
    }
    roller.clear_scaffold()?;
    Ok(roller.files)
}

impl Roller<'_> {
    fn persist(&mut self, mut step: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        let (changes, mut tries) = (self.editor.changes, 1);
        loop {
            if self.editor.catch_up() || tries > 1 {
                self.placed.clear();
                self.is.forget();
            }
            match step(self) {
                Err(Error::Posix(_)) if tries < MAX_TRIES => tries += 1,
                outcome => break outcome?,
            }
        }
        self.files += u64::from(self.editor.changes > changes);
        Ok(())
    }

    /// Puts an inode back if the tree had it, and takes away the names that it didn't have.
    fn settle(&mut self, ino: Ino) -> Result<()> {
        self.persist(|roller| {
            roller.put_back(ino)?;
            for entry in roller.is.names_of(ino)?.0 {
                if entry.parent != roller.editor.scaffold && !roller.is_wanted(&entry)? {
                    roller.editor.remove(&entry)?;
                }
            }
            Ok(())
        })?;
        while let Some((directory, cookie)) = self.to_fill.pop() {
            let page = self
                .old
                .view(|tree| tree.entries_after(directory, cookie, PAGE_ENTRIES))?;
            self.to_fill
                .extend(page.last().map(|last| (directory, last.cookie)));
            for entry in page {
                self.persist(|roller| roller.put_back(entry.ino))?;
            }
        }
        Ok(())
    }

    /// The live inode that stands for one of the snapshot.
    fn heir(&self, ino: Ino) -> Ino {
        self.copies.get(&ino).copied().unwrap_or(ino)
    }

    fn is_wanted(&mut self, entry: &Entry) -> Result<bool> {
        if self.is.is_top(entry) {
            return Ok(self.heir(self.top) == entry.ino);
        }
        let parent = self.originals.get(&entry.parent).copied();
        let old = self.old.view(|tree| {
            tree.entry(
                parent.unwrap_or(entry.parent),
                self.editor.spared.old_name(entry),
            )
        })?;
        let is_same =
            |old: &Entry| (self.heir(old.parent), self.heir(old.ino)) == (entry.parent, entry.ino);
        old.filter(is_same)
            .map_or(Ok(false), |old| self.was.has(&old))
    }

    fn put_back(&mut self, ino: Ino) -> Result<()> {
        if self.placed.contains(&ino) {
            return Ok(());
        }
        let (names, outside) = self.was.names_of(ino)?;
        if names.is_empty() && ino != self.top {
            return Ok(());
        }
        for name in &names {
            self.place_directories_above(name)?;
        }
        let model = self.old.getattr(ino)?;
        self.place(&model, &names, outside)
    }

    /// The highest comes first, so that none is ever moved under itself.
    fn place_directories_above(&mut self, entry: &Entry) -> Result<()> {
        if self.placed.len() > MAX_REMEMBERED {
            self.placed.clear();
        }
        let (mut chain, mut below) = (Vec::<Entry>::new(), entry.clone());
        while !self.was.is_top(&below) && !self.placed.contains(&below.parent) {
            let Some(above) = self.old.view(|tree| tree.name_of(below.parent))? else {
                break;
            };
            chain.push(above.clone());
            below = above;
        }
        for name in chain.into_iter().rev() {
            self.place(&self.old.getattr(name.ino)?, &[name], 0)?;
        }
        Ok(())
    }

    /// The directories of `names` must be in their places. `outside` is how many other names the
    /// snapshot has for it.
    fn place(&mut self, model: &Inode, names: &[Entry], outside: usize) -> Result<()> {
        let (live, spared, is_directory) = (self.live, self.editor.spared, model.is_directory());
        let is_taken = |entry: &Entry| {
            spared
                .stand_in(self.heir(entry.parent), &entry.name)
                .is_some()
        };
        // The snapshot has nothing of such a directory that its successor lacks.
        if model.treatment.skips_snapshots && names.iter().any(is_taken) {
            return Ok(());
        }
        if !self.copies.contains_key(&model.ino) && self.needs_copy(model, outside)? {
            let copy = live.update(Need::OldRows, |tree, _| Ok(tree.reserve_ino()))?;
            self.copies.insert(model.ino, copy);
            self.originals.insert(copy, model.ino);
            self.to_fill.extend(is_directory.then_some((model.ino, 0)));
        }
        let ino = self.heir(model.ino);
        // A file that has no name is otherwise deleted by whoever let go of it last.
        let _spared = (!is_directory).then(|| live.holds.spare(ino));
        self.editor.make_like(ino, self.old.version, model)?;
        for entry in names {
            match self.is.top.clone().filter(|_| self.was.is_top(entry)) {
                Some((parent, name)) => self.link_top(ino, parent, &name)?,
                None => {
                    let parent = self.heir(entry.parent);
                    let name = spared.stand_in(parent, &entry.name).unwrap_or(&entry.name);
                    self.editor.link(ino, parent, name)?
                }
            }
        }
        self.placed
            .extend((is_directory || names.len() > 1).then_some(model.ino));
        Ok(())
    }

    /// The directory above the tree isn't rolled back, so it shows that it has changed.
    fn link_top(&mut self, ino: Ino, parent: Ino, name: &[u8]) -> Result<()> {
        let present = self.live.view(|tree| tree.entry(parent, name))?;
        if present.is_none_or(|present| present.ino != ino) {
            self.live.update(Need::OldRows, |tree, now| {
                let mut directory = load(tree, parent)?;
                mark_modified(&mut directory, now);
                tree.put(&directory)
            })?;
        }
        self.editor.link(ino, parent, name)
    }

    fn needs_copy(&mut self, model: &Inode, was_outside: usize) -> Result<bool> {
        let (inside, outside) = self.is.names_of(model.ino)?;
        if model.is_directory() {
            let present = self.live.view(|tree| tree.inode(model.ino))?;
            return Ok(outside > 0 || present.is_some_and(|present| present.nlink == 0));
        } else if outside == 0 || (inside.is_empty() && was_outside == 0) {
            return Ok(outside > 0);
        }
        let likeness = Likeness::new([self.old.version, Version::Live], model, model.ino);
        self.live.pool.finds_edit(likeness, |_| true)
    }

    /// Deletes the directories that found no place, and what came with them from outside the tree.
    fn clear_scaffold(&mut self) -> Result<()> {
        let (live, scaffold) = (self.live, self.editor.scaffold);
        let first_in =
            |ino: Ino| live.view(|tree| Ok(tree.entries_after(ino, 0, Limit::ONE)?.pop()));
        let files = self.files;
        while let Some(waiting) = first_in(scaffold)? {
            // Without a name it takes no more entries, however long a program goes on in it.
            self.editor.remove(&waiting)?;
            while first_in(waiting.ino)?.is_some() {
                self.persist(|roller| {
                    first_in(waiting.ino)?.map_or(Ok(()), |it| roller.editor.remove(&it))
                })?;
            }
            live.reap(waiting.ino, usize::MAX)?;
        }
        self.files = files;
        Ok(())
    }
}
