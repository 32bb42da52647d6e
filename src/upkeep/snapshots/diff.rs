//! The paths that differ between two versions of the tree. It looks only at the inodes that
//! were written between them.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fmt;

use rustix::fs::FileType;
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::ids::{Ino, SnapshotId};
use crate::meta::paths::{path_of, paths_of};
use crate::meta::{ChangeCursor, Db, Entry, Inode, Limit, Version};
use crate::pool::Pool;
use crate::units::json_path;
use crate::upkeep::watch::{Watch, report};

/// So many inodes are compared under the lock at once.
const PAGE_INODES: Limit = Limit::new(64);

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

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiffReport {
    /// By path.
    pub changes: Vec<Change>,
}

struct Differ {
    versions: [Version; 2],
    /// The same two, the older first.
    span: (SnapshotId, Version),
    changes: BTreeSet<Change>,
    /// The paths that have gone, and those that have come, each with its type.
    gone_and_new: [BTreeMap<OsString, FileType>; 2],
}

impl Differ {
    fn note(&mut self, change: ChangeKind, path: OsString, from: Option<OsString>) {
        self.changes.insert(Change { path, change, from });
    }

    /// A new name or link count is no change, and neither is what a directory holds.
    fn has_changed(&self, db: &Db, old: &Inode, new: &Inode) -> Result<bool> {
        let attributes = |inode: &Inode| {
            let mtime = Some(inode.mtime).filter(|_| inode.kind() != FileType::Directory);
            (inode.mode, inode.uid, inode.gid, inode.size_bytes, mtime)
        };
        let [old_rows, new_rows] = self.versions.map(|version| db.at(version));
        // Dirty data that fills a hole is in no extent yet.
        let is_filled =
            old.allocated_bytes != new.allocated_bytes && !old.is_truncating && !new.is_truncating;
        Ok(attributes(old) != attributes(new)
            || is_filled
            || !old_rows.has_same_xattrs(new_rows, old.ino)?
            || db.data_differs(old.ino, old.size_bytes, self.span)?)
    }

    fn compare(&mut self, db: &Db, ino: Ino) -> Result<()> {
        let [old, new]: [Result<Vec<Entry>>; 2] = self
            .versions
            .map(|version| db.at(version).names_of(ino).collect());
        let names = [old?, new?];
        let mut own: [Vec<OsString>; 2] = Default::default();
        for (side, version) in self.versions.into_iter().enumerate() {
            let place = |entry: &Entry| (entry.parent, entry.name.clone());
            let others: BTreeSet<(Ino, Vec<u8>)> = names[1 - side].iter().map(place).collect();
            for entry in names[side]
                .iter()
                .filter(|entry| !others.contains(&place(entry)))
            {
                own[side].extend(path_of(db, version, entry)?);
            }
        }
        let renames = own[0].len().min(own[1].len());
        let [mut gone, mut come] = own.map(Vec::into_iter);
        for (from, path) in gone.by_ref().zip(come.by_ref()).take(renames) {
            // Its directory may have been replaced by one of the same name.
            if from != path {
                self.note(ChangeKind::Renamed, path, Some(from));
            }
        }
        for (side, paths) in [gone, come].into_iter().enumerate() {
            self.gone_and_new[side].extend(paths.map(|path| (path, names[side][0].kind)));
        }

        let [old, new] = self.versions.map(|version| db.at(version).inode(ino));
        if let Some((old, new)) = old?.zip(new?)
            && (ino == Ino::ROOT || !names[0].is_empty())
            && self.has_changed(db, &old, &new)?
        {
            let root = (ino == Ino::ROOT).then(|| ".".into());
            for path in paths_of(db, self.versions[1], ino)?.into_iter().chain(root) {
                self.note(ChangeKind::Changed, path, None);
            }
        }
        Ok(())
    }

    /// Many programs change a file by putting a new one in its place.
    fn finish(mut self) -> Vec<Change> {
        let [mut gone, new] = std::mem::take(&mut self.gone_and_new);
        for (path, kind) in new {
            let is_replaced = gone.get(&path) == Some(&kind) && gone.remove(&path).is_some();
            self.note(
                if is_replaced {
                    ChangeKind::Changed
                } else {
                    ChangeKind::Added
                },
                path,
                None,
            );
        }
        gone.into_keys()
            .for_each(|path| self.note(ChangeKind::Removed, path, None));
        self.changes.into_iter().collect()
    }
}

/// What has changed from one snapshot to another, or else to now.
pub fn diff(pool: &Pool, from: &[u8], to: Option<&[u8]>, watch: &dyn Watch) -> Result<DiffReport> {
    let find = |name: &[u8]| pool.view(|state| Ok(state.snapshots().named(name)?.id));
    let (from, to) = (find(from)?, to.map(find).transpose()?);
    let mut differ = Differ {
        versions: [
            Version::Snapshot(from),
            to.map_or(Version::Live, Version::Snapshot),
        ],
        span: to.map_or((from, Version::Live), |to| {
            (from.min(to), Version::Snapshot(from.max(to)))
        }),
        changes: BTreeSet::new(),
        gone_and_new: Default::default(),
    };
    let (mut cursor, mut seen) = (ChangeCursor::default(), BTreeSet::<Ino>::new());
    let mut compare_page = || {
        pool.view(|state| {
            (differ.versions.iter()).try_for_each(|it| state.snapshots().check_exists(*it))?;
            let page = state
                .db()
                .changed_inodes(differ.span, &mut cursor, PAGE_INODES)?;
            for ino in page.iter().filter(|ino| seen.insert(**ino)) {
                differ.compare(state.db(), *ino)?;
            }
            Ok(!page.is_empty())
        })
    };
    loop {
        match compare_page() {
            Ok(true) => report(watch, "comparing", 0, 0)?,
            Ok(false) => {
                return Ok(DiffReport {
                    changes: differ.finish(),
                });
            }
            Err(Error::Posix(Errno::STALE)) => {
                return Err(Error::Refused("the snapshot was deleted meanwhile".into()));
            }
            Err(error) => return Err(error),
        }
    }
}
