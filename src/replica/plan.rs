//! The diff: which records take a tree from one version to another. It reads no file's data.
//!
//! Two ranges count as the same if their extents name the same bytes of a block. Both are looked up
//! under one hold of the lock, so compaction can at worst have a range sent needlessly.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use super::changed::Changed;
use super::description::{Description, NOTHING, Summer, file_size, look};
use super::record::{Fill, Record};
use crate::error::Result;
use crate::ids::{BlockId, Ino};
use crate::meta::{Content, Cursor, Db, Extent, Limit, Version};
use crate::pool::Pool;

const PAGE_EXTENTS: Limit = Limit::new(64);
/// How many extents near a range are looked at, for one that the receiver has already.
const CANDIDATES: Limit = Limit::new(16);

pub enum Item {
    Record(Record),
    /// A range whose bytes must be sent, and the length of its file.
    Read(Extent, u64),
}

/// The inode whose data is being compared.
struct Open {
    ino: Ino,
    /// Its length in the version that the receiver has, and in the one that it is to get.
    sizes: [u64; 2],
    offset: u64,
    summer: Summer,
}

pub struct Plan<'a> {
    pool: &'a Pool,
    /// What the receiver has, and what it is to get.
    versions: [Version; 2],
    start: Cursor,
    /// The ranges that the receiver can't read, and so gets again even if they haven't changed.
    again: BTreeMap<Ino, Vec<Range<u64>>>,
    changed: Changed<'a>,
    next_changed: Option<Ino>,
    open: Option<Open>,
    /// The last block that was found to have no shared bytes.
    unshared: BlockId,
}

impl<'a> Plan<'a> {
    /// A plan from [`Version::Live`] is for the pool itself, which shares all data with the snapshot.
    pub fn new(
        pool: &'a Pool,
        versions: [Version; 2],
        start: Cursor,
        lost: &[(Ino, Range<u64>)],
    ) -> Result<Plan<'a>> {
        let mut again: BTreeMap<Ino, Vec<Range<u64>>> = BTreeMap::new();
        for (ino, range) in lost.iter().filter(|(ino, _)| *ino >= start.ino) {
            again.entry(*ino).or_default().push(range.clone());
        }
        let mut changed = Changed::new(pool, versions, start.ino)?;
        Ok(Plan {
            pool,
            versions,
            start,
            again,
            next_changed: changed.next()?,
            changed,
            open: None,
            unshared: Extent::INLINE,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.open.is_none() && self.next_changed.is_none() && self.again.is_empty()
    }

    /// Adds the next few items, which may be none. False once there are no more.
    pub fn advance(&mut self, items: &mut VecDeque<Item>) -> Result<bool> {
        match self.open.take() {
            Some(mut open) if open.offset < open.sizes[1] => {
                self.compare_page(&mut open, items)?;
                self.open = Some(open);
            }
            Some(open) => {
                self.again.remove(&open.ino);
                items.push_back(Item::Record(Record::Sum(open.summer.finish(&[]))));
            }
            None => {
                let next = self
                    .again
                    .keys()
                    .next()
                    .into_iter()
                    .chain(&self.next_changed);
                let Some(&ino) = next.min() else {
                    return Ok(false);
                };
                if self.next_changed == Some(ino) {
                    self.next_changed = self.changed.next()?;
                }
                items.extend(self.open_inode(ino)?.map(Item::Record));
            }
        }
        Ok(true)
    }

    fn open_inode(&mut self, ino: Ino) -> Result<Option<Record>> {
        let [from, to] = self.versions;
        let Some(description) = Description::of(self.pool, to, ino)? else {
            self.again.remove(&ino);
            return Ok((from != NOTHING).then_some(Record::Gone(ino)));
        };
        let old_bytes = look(self.pool, self.versions, |db| file_size(db, from, ino))?;
        let size_bytes = description.data_bytes();
        self.open = Some(Open {
            ino,
            sizes: [old_bytes.unwrap_or(0).min(size_bytes), size_bytes],
            offset: 0,
            summer: Summer::new(&description),
        });
        Ok(Some(Record::Inode {
            is_new: old_bytes.is_none() && Cursor { ino, offset: 0 } >= self.start,
            description: description.into(),
        }))
    }

    /// The next extents of both versions, cut to the file's lengths and to where both are known.
    fn next_pages(&self, db: &Db, open: &Open) -> Result<([Vec<Extent>; 2], u64)> {
        let (mut pages, mut end): ([Vec<Extent>; 2], u64) = (Default::default(), open.sizes[1]);
        for (side, size_bytes) in open.sizes.into_iter().enumerate() {
            if open.offset < size_bytes {
                let range = open.offset..size_bytes;
                let page =
                    db.at(self.versions[side])
                        .extents(open.ino, range.clone(), PAGE_EXTENTS)?;
                if page.end < size_bytes {
                    end = end.min(page.end);
                }
                pages[side] = page
                    .extents
                    .iter()
                    .filter_map(|it| it.within(range.clone()))
                    .collect();
            }
        }
        Ok((pages, end))
    }

    fn compare_page(&mut self, open: &mut Open, items: &mut VecDeque<Item>) -> Result<()> {
        let (pages, end) = look(self.pool, self.versions, |db| self.next_pages(db, open))?;
        // The digest comes straight from the snapshot, so that it can show a mistake of what follows.
        for extent in pages[1].iter().filter(|it| it.start < end) {
            open.summer.add(extent.start..extent.end().min(end));
        }
        let (ino, offset) = (open.ino, open.offset);
        let start = Cursor { ino, offset }.max(self.start).offset;
        let mut lost = self.again.get(&ino).cloned().unwrap_or_default();
        lost.retain(|it| it.start < end && start < it.end);
        let ranges = pages.iter().flatten().map(|it| it.start..it.end());
        let bounds = ranges.chain(lost.clone()).flat_map(|it| [it.start, it.end]);
        let mut cuts: Vec<u64> = bounds.map(|cut| cut.max(start).min(end)).collect();
        cuts.sort_unstable();
        cuts.dedup();
        for range in cuts.windows(2).map(|pair| pair[0]..pair[1]) {
            let [old, new] = pages.each_ref().map(|page| {
                let index = page.partition_point(|it| it.end() <= range.start);
                page.get(index)?.within(range.clone())
            });
            let is_lost = lost.iter().any(|it| it.contains(&range.start));
            let fill = match (old, new) {
                (None, None) => continue,
                (Some(_), None) => Fill::Hole,
                (Some(old), Some(new)) if old.content == new.content && !is_lost => continue,
                _ if self.versions[0] == Version::Live => Fill::Share {
                    is_in_base: true,
                    from: Cursor {
                        ino: open.ino,
                        offset: range.start,
                    },
                },
                (_, Some(new)) if new.content == Content::Lost => Fill::Lost,
                (_, Some(new)) if is_lost || !self.may_be_shared(&new)? => {
                    items.push_back(Item::Read(new, open.sizes[1]));
                    continue;
                }
                (_, Some(new)) => {
                    self.share_or_read(&new, open.sizes[1], items)?;
                    continue;
                }
            };
            items.push_back(Item::Record(Record::Range(range, fill)));
        }
        open.offset = end;
        Ok(())
    }

    fn may_be_shared(&mut self, extent: &Extent) -> Result<bool> {
        let id = extent.block();
        if id == Extent::INLINE || id == self.unshared {
            return Ok(false);
        }
        let block = self.pool.view(|state| state.db().block(id))?;
        let is_shared = block.is_some_and(|block| block.overlap_bytes > 0);
        if !is_shared {
            self.unshared = id;
        }
        Ok(is_shared)
    }

    /// Goes through an extent of a shared block. Where the receiver lacks its bytes, one frame is
    /// sent, and the search begins again at the next.
    fn share_or_read(
        &self,
        extent: &Extent,
        size_bytes: u64,
        items: &mut VecDeque<Item>,
    ) -> Result<()> {
        let mut offset = extent.start;
        while let Some(rest) = extent.within(offset..u64::MAX) {
            if let Some((fill, len_bytes)) =
                look(self.pool, self.versions, |db| self.find_copy(db, &rest))?
            {
                items.push_back(Item::Record(Record::Range(
                    offset..offset + len_bytes,
                    fill,
                )));
                offset += len_bytes;
            } else {
                let frame = rest.by_frame().swap_remove(0);
                offset = frame.end();
                items.push_back(Item::Read(frame, size_bytes));
            }
        }
        Ok(())
    }

    /// Where the receiver has the start of an extent by now, and how much of it.
    fn find_copy(&self, db: &Db, extent: &Extent) -> Result<Option<(Fill, u64)>> {
        let (Some(first), [Version::Snapshot(base), Version::Snapshot(target)]) =
            (extent.address(), self.versions)
        else {
            return Ok(None);
        };
        for other in db.extents_up_to(first, CANDIDATES)? {
            let offset = other.start + other.bytes_before(first) as u64;
            let is_in_base = other.life.is_seen_by(base);
            let is_earlier =
                other.life.is_seen_by(target) && (other.ino, offset) < (extent.ino, extent.start);
            let covers = other
                .within(offset..u64::MAX)
                .is_some_and(|it| it.address() == Some(first));
            if !covers || !(is_in_base || is_earlier) {
                continue;
            }
            // Beyond a file's end lies dead data, which the receiver never got.
            let version = self.versions[usize::from(!is_in_base)];
            let mut end = other
                .end()
                .min(file_size(db, version, other.ino)?.unwrap_or(0));
            if !is_in_base && other.ino == extent.ino {
                end = end.min(extent.start);
            }
            if end > offset {
                let from = Cursor {
                    ino: other.ino,
                    offset,
                };
                let len_bytes = (end - offset).min(extent.len_bytes as u64);
                return Ok(Some((Fill::Share { is_in_base, from }, len_bytes)));
            }
        }
        Ok(None)
    }
}
