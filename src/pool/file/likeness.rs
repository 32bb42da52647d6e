//! Finding the edits that make an inode like one of another version of the tree, a few at a time.
//!
//! The data is edited before the xattrs and the mode. Otherwise a file could for a moment be
//! setuid, or readable by others, while it holds bytes that never had those permissions.

use super::{Edit, FileRange};
use crate::error::Result;
use crate::ids::Ino;
use crate::meta::{Db, Extent, Inode, Limit, Version, Xattr};

const PAGE_EXTENTS: Limit = Limit::new(128);

enum Stage {
    Length,
    Data(u64),
    /// The names that are left to compare.
    Xattrs(Vec<Vec<u8>>),
    Attributes,
    Done,
}

pub struct Likeness<'a> {
    /// The model's version, and that of the inode which is to become like it.
    versions: [Version; 2],
    model: &'a Inode,
    ino: Ino,
    stage: Stage,
}

impl<'a> Likeness<'a> {
    pub fn new(versions: [Version; 2], model: &'a Inode, ino: Ino) -> Likeness<'a> {
        Likeness {
            versions,
            model,
            ino,
            stage: Stage::Length,
        }
    }

    /// The next edits, which may be none. `None` at the end.
    pub fn next(&mut self, db: &Db) -> Result<Option<Vec<Edit>>> {
        let (ino, model, [old, new]) = (self.ino, self.model, self.versions.map(|it| db.at(it)));
        let like = || Inode {
            ino,
            ..model.clone()
        };
        let mut edits: Vec<Edit> = Vec::new();
        match &mut self.stage {
            Stage::Length => {
                let (live, size_bytes) = (new.inode(ino)?, model.size_bytes);
                edits.extend(live.is_none().then(|| Edit::Make(like())));
                if live.map_or(0, |live| live.size_bytes) != size_bytes {
                    edits.push(Edit::Length { ino, size_bytes });
                }
                self.stage = Stage::Data(0);
            }
            &mut Stage::Data(offset) if offset < model.size_bytes => {
                self.stage = Stage::Data(self.compare_data(db, offset, &mut edits)?);
            }
            Stage::Data(_) => {
                let sizes = [old.xattr_sizes(model.ino)?, new.xattr_sizes(ino)?].concat();
                let mut names: Vec<Vec<u8>> = sizes.into_iter().map(|(name, _)| name).collect();
                names.sort_unstable();
                names.dedup();
                self.stage = Stage::Xattrs(names);
            }
            Stage::Xattrs(names) => match names.pop() {
                None => self.stage = Stage::Attributes,
                Some(name) => {
                    let wanted = old.xattr(model.ino, &name)?.map(|it| Xattr { ino, ..it });
                    if wanted != new.xattr(ino, &name)? {
                        edits.push(wanted.map_or(Edit::RemoveXattr { ino, name }, Edit::SetXattr));
                    }
                }
            },
            Stage::Attributes => {
                let attributes = |it: &Inode| (it.mode, it.uid, it.gid, it.atime, it.mtime);
                if new.inode(ino)?.as_ref().map(attributes) != Some(attributes(model)) {
                    edits.push(Edit::Attributes(like()));
                }
                self.stage = Stage::Done;
            }
            Stage::Done => return Ok(None),
        }
        Ok(Some(edits))
    }

    /// Compares a page of both files' extents from `start` on, and adds an edit for each stretch in
    /// which they differ. Returns the offset up to which it has compared.
    fn compare_data(&self, db: &Db, start: u64, edits: &mut Vec<Edit>) -> Result<u64> {
        let left = start..self.model.size_bytes;
        let [old, new] = self.versions.map(|version| db.at(version));
        let pages = [
            old.extents(self.model.ino, left.clone(), PAGE_EXTENTS)?,
            new.extents(self.ino, left, PAGE_EXTENTS)?,
        ];
        let end = pages[0].end.min(pages[1].end);
        let all = pages.iter().flat_map(|page| &page.extents);
        let mut all: Vec<Extent> = all.filter_map(|it| it.within(start..end)).collect();
        all.sort_by_key(|extent| extent.start);
        let is_same = |a: &Extent, b: &Extent| {
            (a.start, a.len_bytes, &a.content) == (b.start, b.len_bytes, &b.content)
        };
        let mut is_stretch_open = false;
        for twins in all.chunk_by(is_same) {
            let range = twins[0].start..twins[0].end();
            match edits.last_mut() {
                _ if twins.len() > 1 => {}
                Some(Edit::Data { from, .. }) if is_stretch_open => {
                    from.range.end = from.range.end.max(range.end);
                }
                _ => edits.push(Edit::Data {
                    ino: self.ino,
                    from: FileRange {
                        version: self.versions[0],
                        ino: self.model.ino,
                        range,
                    },
                }),
            }
            is_stretch_open = twins.len() == 1;
        }
        Ok(end)
    }
}
