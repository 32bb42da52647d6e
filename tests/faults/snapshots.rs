//! Snapshots and copies that share data.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::rc::Rc;
use std::sync::Arc;

use mendfs::error::{Error, Result};
use mendfs::fs::{Allocate, NewInode, Restore, Rollback};
use mendfs::ids::Ino;
use mendfs::layout::schedule::name_at;
use mendfs::meta::{Block, Counter, Coverage};
use mendfs::pool::snapshots::{self, Change, ChangeKind, DiffReport};
use mendfs::pool::{Need, Pool};
use mendfs::upkeep::{Reconciler, Watch};
use rustix::fs::FileType;

use crate::events::blocks;
use crate::model::{Name, Tree, snapshots_of};
use crate::world::World;

const MAX_SNAPSHOTS: usize = 4;

/// Commits at each step of a job, so that a halt finds it half done.
pub struct Commits(pub Arc<Pool>);

impl Watch for Commits {
    fn progress(&self, _: &str, _: u64, _: u64) -> bool {
        self.0.commit().is_ok()
    }
}

pub fn changes(pool: &Arc<Pool>, from: &[u8], to: Option<&[u8]>) -> Result<Vec<Change>> {
    let mut all = Vec::new();
    snapshots::diff(pool, (from, to), &(), &mut |found| {
        all.extend(found);
        Ok(())
    })?;
    Ok(DiffReport::of(all).changes)
}

pub fn path_of(tree: &Tree, (parent, name): &Name) -> OsString {
    let above = tree.names.iter().find(|(_, ino)| *ino == parent);
    let mut path = above.map_or(Vec::new(), |(name, _)| {
        [path_of(tree, name).into_vec(), vec![b'/']].concat()
    });
    path.extend(name);
    OsString::from_vec(path)
}

impl World {
    fn some_snapshot(&mut self) -> Option<(Vec<u8>, Rc<Tree>)> {
        let (name, tree) = self.rng.choice(&self.model.now.snapshots)?;
        Some((name.clone(), tree.clone()))
    }

    /// Brings the model's snapshots into line with the pool's, after a call that may have taken
    /// one or deleted some, whatever it answered. Returns how many came and went.
    fn follow_snapshots(&mut self) -> (u64, u64) {
        let names =
            BTreeSet::from_iter(snapshots_of(self.fs().pool()).into_iter().map(|it| it.name));
        let known = BTreeSet::from_iter(self.model.now.snapshots.keys().cloned());
        for name in known.difference(&names) {
            self.model.change().snapshots.remove(name);
        }
        for name in names.difference(&known) {
            let files = Rc::new(self.model.now.files());
            self.model.change().snapshots.insert(name.clone(), files);
        }
        (
            names.difference(&known).count() as u64,
            known.difference(&names).count() as u64,
        )
    }

    /// One step of background work, which touches only the schedule's own snapshots.
    pub fn step(&mut self, reconciler: &mut Reconciler) -> Result<bool> {
        let by_hand = |tree: &Tree| {
            Vec::from_iter(
                tree.snapshots
                    .keys()
                    .filter(|name| !name.starts_with(b"@"))
                    .cloned(),
            )
        };
        let (before, stepped) = (by_hand(&self.model.now), reconciler.step(self.fs().pool()));
        let (taken, expired) = self.follow_snapshots();
        assert_eq!(by_hand(&self.model.now), before);
        self.rig
            .machine
            .count("snapshot taken by the schedule", taken);
        self.rig.machine.count("snapshot expired", expired);
        stepped
    }

    pub fn take_snapshot(&mut self) -> Result<()> {
        if self.model.now.snapshots.len() >= MAX_SNAPSHOTS {
            return Ok(());
        }
        if self.rng.u8(..6) == 0 {
            self.halt_soon();
        }
        let name = format!("s{:x}", self.rng.u64(..)).into_bytes();
        let taken = mendfs::upkeep::create_snapshot(self.fs().pool(), Some(&name));
        let files = Rc::new(self.model.now.files());
        self.model.change().snapshots.insert(name, files);
        // After an error it is gone, though a crash may bring it back.
        let (_, withdrawn) = self.follow_snapshots();
        assert_eq!(withdrawn == 1, taken.is_err(), "{taken:?}");
        if self.rig.machine.is_halted() {
            self.count("halt while a snapshot was taken");
        }
        taken?;
        self.promise_durable();
        self.count("snapshot taken");
        Ok(())
    }

    pub fn delete_snapshot(&mut self) -> Result<()> {
        if !self.model.now.snapshots.is_empty() && self.rng.u8(..4) == 0 {
            self.halt_soon();
        }
        self.delete_snapshot_calmly()
    }

    pub fn delete_snapshot_calmly(&mut self) -> Result<()> {
        let Some((name, _)) = self.some_snapshot() else {
            return Ok(());
        };
        let pool = self.fs().pool().clone();
        let is_full = !pool.view(|state| state.capacity().admits(Need::Data(512 << 10)));
        let names = [OsString::from_vec(name.clone())];
        let deleted = snapshots::delete(&pool, &names, false, &Commits(pool.clone()));
        let (_, gone) = self.follow_snapshots();
        if self.rig.machine.is_halted() {
            self.count("halt while a snapshot was deleted");
            return Ok(());
        }
        match deleted {
            Err(Error::Interrupted) => return pool.commit(),
            Err(Error::Full) if self.in_storms || !self.faulty.is_empty() => {
                return Err(Error::Full);
            }
            Err(Error::Full) => panic!("a full pool didn't delete a snapshot"),
            deleted => drop(deleted?),
        }
        assert!(gone == 1 && !self.model.now.snapshots.contains_key(&name));
        self.promise_durable();
        self.count(if is_full {
            "snapshot deleted on a full pool"
        } else {
            "snapshot deleted"
        });
        if self.model.now.snapshots.is_empty() {
            let old_bytes = pool.view(|state| state.db().counter(Counter::OldBytes));
            assert_eq!((old_bytes, pool.status().snapshot_bytes), (0, 0));
            self.count("last snapshot left nothing behind");
        }
        Ok(())
    }

    pub fn copy(&mut self) -> Result<()> {
        let (from, mut start) = self.some_place()?;
        let (to, mut offset) = if self.rng.bool() {
            (self.make(&NewInode::file(0o644))?, 0)
        } else {
            self.some_place()?
        };
        let mut len_bytes = self.some_len_bytes();
        if self.rng.bool() {
            (start, len_bytes) = (0, 200_000);
        }
        if from == to {
            offset = offset.max(
                self.model.now.nodes[&from]
                    .data
                    .len()
                    .min(start + len_bytes),
            );
        }
        self.copy_range((from, start), (to, offset), len_bytes)
    }

    /// Gives a block more extents than one commit counts, or one step of compaction moves.
    pub fn copy_many_slices(&mut self) -> Result<()> {
        const SLICE_BYTES: usize = 30;
        let ((from, start), to) = (self.some_place()?, self.make(&NewInode::file(0o644))?);
        let stride_bytes = self.rng.usize(..2 * SLICE_BYTES);
        for index in 0..self.rng.usize(100..200) {
            let source = (from, start / 2 + index * stride_bytes);
            self.copy_range(source, (to, index * SLICE_BYTES), SLICE_BYTES)?;
        }
        let zero = Allocate::Zero { keep_size: true };
        self.fs().fallocate(to, 0, 1, zero)?;
        if let Some(first) = self.model.change().data(to).first_mut() {
            *first = 0;
        }
        self.fsync()?;
        let marked = (self.fs().pool()).view(|state| state.db().first_uncounted_block())?;
        (self.rig.machine).count("block left for upkeep to count", marked.is_some().into());
        Ok(())
    }

    fn copy_range(
        &mut self,
        (from, start): (Ino, usize),
        (to, offset): (Ino, usize),
        len_bytes: usize,
    ) -> Result<()> {
        let rest = (self.model.now.nodes[&from].data.get(start..)).unwrap_or_default();
        let bytes = rest[..len_bytes.min(rest.len())].to_vec();
        let overlap = |world: &World| {
            (world.fs().pool()).view(|state| state.db().counter(Counter::OverlapBytes))
        };
        let before_bytes = overlap(self);
        self.model.begin_copy(to, offset, &bytes);
        let copied =
            (self.fs()).copy_range((from, start as u64), (to, offset as u64), len_bytes as u64)?
                as usize;
        if copied > 0 {
            self.model.change().write(to, offset, &bytes[..copied]);
        }
        let may_stop = self.may_be_full
            || self.in_storms
            || !self.faulty.is_empty()
            || self.rig.machine.is_halted();
        assert!(copied == bytes.len() || may_stop, "a copy stopped short");
        (self.rig.machine).count("data shared", (overlap(self) > before_bytes).into());
        Ok(())
    }

    /// Adds to the model the copy that a restore has made of an inode, and of all under it.
    fn adopt(
        &self,
        old: &Tree,
        from: Ino,
        to: Name,
        copies: &mut BTreeMap<Ino, Ino>,
        tree: &mut Tree,
    ) -> Result<()> {
        let ino = self.fs().lookup(to.0, &to.1)?.ino;
        self.fs().forget(ino, 1)?;
        assert_eq!(
            *copies.entry(from).or_insert(ino),
            ino,
            "a hard link was broken"
        );
        tree.nodes.insert(ino, old.nodes[&from].clone());
        tree.names.insert(to, ino);
        let mut inside = old.names.iter().filter(|((parent, _), _)| *parent == from);
        inside.try_for_each(|((_, name), child)| {
            self.adopt(old, *child, (ino, name.clone()), copies, tree)
        })
    }

    pub fn restore(&mut self) -> Result<()> {
        let Some((snapshot, old)) = self.some_snapshot() else {
            return Ok(());
        };
        let directories = old
            .names
            .iter()
            .filter(|(_, ino)| old.nodes[ino].kind == FileType::Directory);
        let directory = self
            .rng
            .choice(Vec::from_iter(directories))
            .filter(|_| self.rng.bool());
        let Some((name, from)) = directory.or_else(|| self.rng.choice(&old.names)) else {
            return Ok(());
        };
        let to = self.new_name();
        let request = Restore {
            snapshot: OsString::from_vec(snapshot),
            path: path_of(&old, name),
            to: Some(path_of(&self.model.now, &to)),
            mountpoints: Vec::new(),
        };
        if self.rng.u8(..3) == 0 {
            self.halt_soon();
        }
        let pool = self.fs().pool().clone();
        match self.fs().restore(&request, &Commits(pool.clone())) {
            Err(_) if self.rig.machine.is_halted() => self.count("halt during a restore"),
            Err(Error::Interrupted) => pool.commit()?,
            Err(error) => return Err(error),
            Ok(_) => {
                let mut tree = self.model.now.clone();
                self.adopt(&old, *from, to, &mut BTreeMap::new(), &mut tree)?;
                *self.model.change() = tree;
                self.count("tree restored");
            }
        }
        Ok(())
    }

    /// The pool ends as the snapshot has it, with the same inode numbers, also after a halt.
    pub fn roll_back(&mut self) -> Result<()> {
        let Some((snapshot, old)) = self.some_snapshot() else {
            return Ok(());
        };
        let request = Rollback {
            snapshot: OsString::from_vec(snapshot),
            path: "/".into(),
            discard: self.rng.bool() || self.model.now.snapshots.len() >= MAX_SNAPSHOTS,
            mountpoints: Vec::new(),
        };
        let (pool, before) = (self.fs().pool().clone(), self.model.now.clone());
        if !old.skipped.is_empty() || !before.files().skipped.is_empty() {
            return self.roll_back_around_datasets(&request, &old);
        }
        let is_full = !pool.view(|state| state.capacity().admits(Need::Data(512 << 10)));
        if self.rng.u8(..3) == 0 {
            self.halt_soon();
        }
        let last_taken = || pool.view(|state| state.db().counter(Counter::LastSnapshot));
        let mut by_time =
            (pool.now().seconds as u64..).map(|time| format!("before-rollback{}", name_at(time)));
        let saved = by_time
            .find(|name| !before.snapshots.contains_key(name.as_bytes()))
            .unwrap();
        let earlier = last_taken();
        let outcome = self
            .fs()
            .roll_back(&request, &Commits(pool.clone()), &|_| {});
        if last_taken() == earlier {
            return outcome.map(|_| panic!("it took no snapshot"));
        }
        // A read-only mount shows the snapshot that is yet to be discarded.
        let mut after = Tree {
            snapshots: before.snapshots.clone(),
            datasets: before.datasets.clone(),
            ..old.files()
        };
        after.datasets.retain(|top, _| old.nodes.contains_key(top));
        after
            .snapshots
            .insert(saved.clone().into(), Rc::new(before.files()));
        *self.model.change() = after;
        if request.discard {
            self.model.change().snapshots.remove(saved.as_bytes());
        }
        match outcome {
            _ if self.rig.machine.is_halted() => self.count("halt during a rollback"),
            Ok(_) => {
                let found = Tree::read(self.fs())?;
                assert!(
                    found == self.model.now,
                    "{}",
                    self.model.now.difference(&found)
                );
                self.promise_durable();
                self.count(if is_full {
                    "full pool rolled back"
                } else {
                    "pool rolled back"
                });
            }
            Err(error) => {
                assert!(!self.faulty.is_empty(), "{error}");
                *self.model.change() = Tree::read(self.fs())?;
            }
        }
        Ok(())
    }

    /// Applying a diff to the older paths must give the newer, and it must name each file
    /// whose bytes differ.
    pub fn diff(&mut self) -> Result<()> {
        let Some((from, old)) = self.some_snapshot() else {
            return Ok(());
        };
        let to = self.some_snapshot().filter(|_| self.rng.bool());
        let skips_some = !self.model.now.files().skipped.is_empty();
        if to.is_none() && (skips_some || self.fs().pool().snapshots().rollback().is_some()) {
            return Ok(());
        }
        let new = to.as_ref().map_or(&self.model.now, |(_, tree)| tree);
        let to = to.as_ref().map(|(name, _)| &name[..]);
        let changes = match changes(self.fs().pool(), &from, to) {
            // Only a pool that writes can finish it, and a diff before then could miss files.
            Err(Error::Refused(why))
                if why.contains("dataset is unfinished")
                    && self.fs().pool().read_only().is_some() =>
            {
                return Ok(());
            }
            changes => changes?,
        };
        let by_path = |tree: &Tree| {
            BTreeMap::from_iter(
                tree.names
                    .iter()
                    .map(|(name, ino)| (path_of(tree, name), *ino)),
            )
        };
        let (old_paths, new_paths) = (by_path(&old), by_path(new));
        let mut paths = BTreeSet::from_iter(old_paths.keys());
        for change in &changes {
            let gone = if change.change == ChangeKind::Removed {
                Some(&change.path)
            } else {
                change.from.as_ref()
            };
            assert!(gone.is_none_or(|path| paths.remove(path)), "{change:?}");
        }
        paths.extend(
            changes
                .iter()
                .filter(|it| it.change != ChangeKind::Removed)
                .map(|it| &it.path),
        );
        assert_eq!(
            paths,
            BTreeSet::from_iter(new_paths.keys()),
            "from {from:?} to {to:?}: {changes:?}"
        );
        for (path, ino) in &new_paths {
            let is_named = changes
                .iter()
                .any(|it| it.path == *path && it.change == ChangeKind::Changed);
            let differs = (old.nodes.get(ino)).is_some_and(|node| {
                (&node.data, &node.xattr) != (&new.nodes[ino].data, &new.nodes[ino].xattr)
            });
            assert!(is_named || !differs, "{path:?} is missing from {changes:?}");
        }
        Ok(())
    }

    /// No byte may come to be stored twice, or pass from a snapshot to a file.
    pub fn compact_every_block(&mut self) -> Result<()> {
        self.fsync()?;
        let pool = self.fs().pool().clone();
        let all = || {
            while pool.count_step().unwrap_or(false) {}
            Ok::<_, Error>(Vec::from_iter(
                blocks(&pool)?.into_values().map(|(block, _)| block),
            ))
        };
        let total = |blocks: &[Block]| Coverage {
            live_bytes: blocks.iter().map(|block| block.live_bytes).sum(),
            overlap_bytes: blocks.iter().map(|block| block.overlap_bytes).sum(),
            held_bytes: blocks.iter().map(|block| block.held_bytes).sum(),
        };
        let before = all()?;
        if self.rng.u8(..4) == 0 {
            self.halt_soon();
        }
        for block in before.iter().take(20) {
            pool.mover()
                .compact(block.id, if self.rng.bool() { &before } else { &[] })?;
        }
        self.fsync()?;
        let coverage = total(&all()?);
        if self.is_running() && self.mounted_writable {
            assert_eq!(coverage, total(&before));
            (self.rig.machine).count("shared data compacted", (coverage.overlap_bytes > 0).into());
            (self.rig.machine).count(
                "snapshot's data compacted",
                (coverage.held_bytes > 0).into(),
            );
        }
        Ok(())
    }
}
