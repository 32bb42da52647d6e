//! The paths that differ between two versions of the tree. It looks only at the inodes that
//! were written between them, and hands on what it finds at once. Whoever asked puts that in
//! order, so the daemon needs no memory for the whole answer.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fmt;

use rustix::fs::FileType;
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::ids::{Ino, SnapshotId};
use crate::meta::paths::Paths;
use crate::meta::{ChangedInodes, Entry, Inode, Limit, Version};
use crate::pool::commit::settle_step;
use crate::pool::{Edit, Likeness, Pool, State, Watch};
use crate::units::json_path;

const PAGE_ENTRIES: Limit = Limit::new(256);
/// Findings are handed on when their paths add up to this.
const BATCH_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ChangeKind {
    Removed,
    Added,
    Renamed,
    Changed,
}

impl fmt::Display for ChangeKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Change {
    #[serde(with = "json_path")]
    pub path: OsString,
    pub change: ChangeKind,
    /// The path that it was renamed from.
    #[serde(
        default,
        with = "json_path::option",
        skip_serializing_if = "Option::is_none"
    )]
    pub from: Option<OsString>,
}

/// A change, and the type of the file.
pub type Finding = (Change, u32);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiffReport {
    /// By path.
    pub changes: Vec<Change>,
}

impl DiffReport {
    pub fn of(mut findings: Vec<Finding>) -> DiffReport {
        findings.sort_unstable();
        findings.dedup();
        // Many programs change a file by putting a new one in its place.
        findings.dedup_by(|(new, new_type), (old, old_type)| {
            let is_replaced = (old.change, new.change) == (ChangeKind::Removed, ChangeKind::Added)
                && (&old.path, old_type) == (&new.path, new_type);
            if is_replaced {
                old.change = ChangeKind::Changed;
            }
            is_replaced
        });
        let mut changes: Vec<Change> = findings.into_iter().map(|(change, _)| change).collect();
        changes.dedup();
        DiffReport { changes }
    }
}

/// What a path is that only the first, or only the second, of the two versions has.
const ONE_SIDED: [ChangeKind; 2] = [ChangeKind::Removed, ChangeKind::Added];

fn place_of(entry: &Entry) -> (Ino, &[u8]) {
    (entry.parent, &entry.name)
}

struct Differ<'a> {
    pool: &'a Pool,
    versions: [Version; 2],
    paths: [Paths<'a>; 2],
    /// The same two versions, the older first.
    span: (SnapshotId, Version),
    batch: Vec<Finding>,
    batch_bytes: usize,
    take: &'a mut dyn FnMut(Vec<Finding>) -> Result<()>,
}

impl Differ<'_> {
    fn note(
        &mut self,
        change: ChangeKind,
        kind: FileType,
        path: OsString,
        from: Option<OsString>,
    ) -> Result<()> {
        self.batch_bytes += path.len() + from.as_ref().map_or(0, |from| from.len());
        let finding = (Change { path, change, from }, kind.as_raw_mode());
        self.batch.push(finding);
        if self.batch_bytes < BATCH_BYTES {
            return Ok(());
        }
        self.batch_bytes = 0;
        (self.take)(std::mem::take(&mut self.batch))
    }

    fn inodes(&self, ino: Ino) -> Result<[Option<Inode>; 2]> {
        let inode = |version: Version| self.pool.view_tree(version, |tree| tree.inode(ino));
        Ok([inode(self.versions[0])?, inode(self.versions[1])?])
    }

    /// A new name or link count is no change, and neither is what a directory holds.
    fn has_changed(&self, old: &Inode, new: &Inode) -> Result<bool> {
        let attributes = |inode: &Inode| {
            let mtime = Some(inode.mtime).filter(|_| inode.kind() != FileType::Directory);
            (inode.mode, inode.uid, inode.gid, inode.size_bytes, mtime)
        };
        let likeness = Likeness::new(self.versions, old, old.ino);
        let is_change = |edit: &Edit| !matches!(edit, Edit::Attributes(_));
        // Dirty data that fills a hole is in no extent yet.
        let is_filled =
            old.allocated_bytes != new.allocated_bytes && !old.is_truncating && !new.is_truncating;
        Ok(attributes(old) != attributes(new)
            || is_filled
            || self.pool.finds_edit(likeness, is_change)?)
    }

    /// An inode's names that lead to the root.
    fn names(&mut self, side: usize, ino: Ino) -> Result<Vec<Entry>> {
        let (paths, mut reachable) = (&mut self.paths[side], Vec::new());
        for entry in self.pool.names_of(self.versions[side], ino) {
            let entry = entry?;
            reachable.extend(paths.of(&entry)?.map(|_| entry));
        }
        Ok(reachable)
    }

    fn path(&mut self, side: usize, entry: &Entry) -> Result<OsString> {
        Ok(self.paths[side].of(entry)?.unwrap_or_default())
    }

    fn compare(&mut self, ino: Ino) -> Result<()> {
        let names = [self.names(0, ino)?, self.names(1, ino)?];
        let [mut gone, mut come] = [0, 1].map(|side| {
            let others: BTreeSet<(Ino, &[u8])> = names[1 - side].iter().map(place_of).collect();
            let own = names[side].iter();
            own.filter(move |it| !others.contains(&place_of(it)))
        });
        loop {
            let (side, entry, from) = match (gone.next(), come.next()) {
                (None, None) => break,
                (Some(old), None) => (0, old, None),
                (old, Some(new)) => (1, new, old.map(|old| self.path(0, old)).transpose()?),
            };
            let path = self.path(side, entry)?;
            match from {
                None => self.note(ONE_SIDED[side], entry.kind, path, None)?,
                // Its directory may have been replaced by one of the same name.
                Some(from) if from == path => {}
                from => self.note(ChangeKind::Renamed, entry.kind, path, from)?,
            }
        }

        let [Some(old), Some(new)] = self.inodes(ino)? else {
            return Ok(());
        };
        if names[0].is_empty() != names[1].is_empty() {
            return self.note_unchanged_under(usize::from(names[0].is_empty()), ino);
        }
        if self.has_changed(&old, &new)? {
            if ino == Ino::ROOT {
                self.note(ChangeKind::Changed, new.kind(), ".".into(), None)?;
            }
            for entry in &names[1] {
                let path = self.path(1, entry)?;
                self.note(ChangeKind::Changed, entry.kind, path, None)?;
            }
        }
        Ok(())
    }

    /// Notes the files under a directory that both versions have, but that leads to the root in
    /// only one. They have appeared or gone with it, though they weren't written. Those that were
    /// written are left out, since [`Differ::run`] comes to them anyway.
    fn note_unchanged_under(&mut self, side: usize, top: Ino) -> Result<()> {
        let (version, mut left) = (self.versions[side], vec![(top, 0)]);
        while let Some((directory, cookie)) = left.pop() {
            let page = self.pool.view_tree(version, |tree| {
                tree.entries_after(directory, cookie, PAGE_ENTRIES)
            })?;
            left.extend(page.last().map(|last| (directory, last.cookie)));
            for entry in page {
                let [old, new] = self.inodes(entry.ino)?;
                if old == new {
                    let path = self.path(side, &entry)?;
                    self.note(ONE_SIDED[side], entry.kind, path, None)?;
                    left.extend((entry.kind == FileType::Directory).then_some((entry.ino, 0)));
                }
            }
        }
        Ok(())
    }

    fn run(mut self, watch: &dyn Watch) -> Result<()> {
        let mut changed = ChangedInodes::between(self.span.0, self.span.1);
        while let Some(page) = self.pool.view(|state| changed.next_page(state.db()))? {
            page.into_iter().try_for_each(|ino| self.compare(ino))?;
            watch.report("comparing", 0, 0)?;
        }
        // This fails if a snapshot was deleted meanwhile, which would have ended the loop early.
        self.inodes(Ino::ROOT)?;
        (self.take)(self.batch)
    }
}

/// Gives `take` what has changed from one snapshot to another, or else to now, in no order.
/// [`DiffReport::of`] makes the answer of that.
pub fn diff(
    pool: &Pool,
    (from, to): (&[u8], Option<&[u8]>),
    watch: &dyn Watch,
    take: &mut dyn FnMut(Vec<Finding>) -> Result<()>,
) -> Result<()> {
    let find = |name: &[u8]| pool.view(|state| state.snapshots().named(name).map(|it| it.id));
    let (from, to) = (find(from)?, to.map(find).transpose()?);
    if to.is_none() {
        pool.view(State::check_no_rollback)?;
        // Files that are coming back under the snapshots are found only once they have.
        let unfinished =
            |error| Error::Refused(format!("a change of a dataset is unfinished: {error}"));
        while settle_step(pool).map_err(unfinished)? {
            watch.report("counting", 0, 0)?;
        }
    }
    let hold = |id: SnapshotId| pool.snapshots().hold(id);
    let _in_use = (hold(from), to.map(hold));
    let second = to.map_or(Version::Live, Version::Snapshot);
    let versions = [Version::Snapshot(from), second];
    let differ = Differ {
        pool,
        versions,
        paths: versions.map(|version| pool.paths(version)),
        span: to.map_or((from, Version::Live), |to| {
            (from.min(to), Version::Snapshot(from.max(to)))
        }),
        batch: Vec::new(),
        batch_bytes: 0,
        take,
    };
    differ.run(watch).map_err(|error| match error {
        Error::Posix(Errno::STALE) => Error::Refused("the snapshot was deleted meanwhile".into()),
        error => error,
    })
}
