//! Applying a step's records to a replica's live tree, in bounded updates.
//!
//! Every update stores the cursor as it was before its record, so a commit never claims more than it
//! has. Applying a record again does no harm. An inode's row is always stored before its other rows
//! change, so that undoing the step finds it.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use rustix::fs::FileType;

use super::description::{Description, INO_LIMIT, NOTHING, Sum, Summer};
use super::plan::{Item, Plan};
use super::record::{Fill, Record, bad_stream};
use super::send::read_range;
use crate::error::{Error, Result};
use crate::fs::{MAX_FILE_BYTES, MAX_WRITE_BYTES};
use crate::ids::Ino;
use crate::meta::{Cursor, Entry, Inode, Settings, Step, Version};
use crate::pool::{FileRange, Graft, Need, PIECE_EXTENTS, Pool, Watch};
use crate::upkeep::make_room;

const PAGE_NAMES: usize = 256;

pub struct Applier<'a> {
    pub pool: &'a Pool,
    pub watch: &'a dyn Watch,
    pub turn: u64,
    pub step: Step,
    pub shared_bytes: u64,
    /// The length of the open inode's data, if one is open. The cursor is then in it.
    open: Option<u64>,
}

impl<'a> Applier<'a> {
    pub fn new(pool: &'a Pool, watch: &'a dyn Watch, (turn, step): (u64, Step)) -> Applier<'a> {
        Applier {
            pool,
            watch,
            turn,
            step,
            shared_bytes: 0,
            open: None,
        }
    }

    pub fn base(&self) -> Version {
        Version::Snapshot(self.step.base)
    }

    /// Undoing adds only rows that a snapshot has already, which a full pool has room for.
    fn need_for_rows(&self) -> Need {
        self.step.snapshot.map_or(Need::OldRows, |_| Need::Rows)
    }

    /// Runs `change`, after making room for it if need be.
    pub fn update<T>(
        &self,
        need: Need,
        mut change: impl FnMut(&mut Graft<'_, '_>) -> Result<T>,
    ) -> Result<T> {
        self.watch.report("receiving", 0, 0)?;
        loop {
            match self.pool.update(need, |tree| {
                change(&mut Graft::new(tree, self.turn, self.step)?)
            }) {
                Err(Error::Crowded) => make_room(self.pool, need)?,
                outcome => return outcome,
            }
        }
    }

    /// Runs `change` on the inode at the cursor, and stores that.
    fn update_inode<T>(
        &self,
        need: Need,
        mut change: impl FnMut(&mut Graft<'_, '_>, &mut Inode) -> Result<T>,
    ) -> Result<T> {
        let ino = self.step.cursor.ino;
        self.update(need, |graft| {
            let missing =
                || Error::Corrupt(format!("inode {ino} has gone while it was being received"));
            let mut inode = graft.tree.inode(ino)?.ok_or_else(missing)?;
            let value = change(graft, &mut inode)?;
            graft.tree.put(&inode).map(|()| value)
        })
    }

    /// Makes the live tree what the step's base has, whatever state it is in. It shares all data
    /// with that snapshot, by the same diff that is sent to other pools.
    pub fn undo(&mut self) -> Result<()> {
        let mut plan = Plan::new(self.pool, [Version::Live, self.base()], Cursor::START, &[])?;
        if !plan.is_empty() {
            // The plan sees only extents, and would take dirty data for a hole.
            self.pool.commit()?;
        }
        let mut items: VecDeque<Item> = VecDeque::new();
        while plan.advance(&mut items)? {
            for item in items.drain(..) {
                match item {
                    Item::Record(Record::Gone(Ino::ROOT)) => {
                        self.update_inode(Need::OldRows, |_, root| {
                            root.nlink = 2;
                            Ok(())
                        })?
                    }
                    Item::Record(record) => self.apply(record)?,
                    Item::Read(..) => unreachable!("a plan from the live tree shares all data"),
                }
            }
        }
        (self.step.cursor, self.shared_bytes) = (Cursor::START, 0);
        Ok(())
    }

    pub fn is_between_inodes(&self) -> bool {
        self.open.is_none()
    }

    /// Takes any record but the first and the last of a stream.
    pub fn apply(&mut self, record: Record) -> Result<()> {
        let ino = self.step.cursor.ino;
        match (record, self.open) {
            (Record::Gone(ino), None) if ino != Ino::ROOT => {
                self.go_to(ino)?;
                self.delete(ino)?;
                self.step.cursor = Cursor {
                    ino: Ino(ino.0 + 1),
                    offset: 0,
                };
            }
            (
                Record::Inode {
                    description,
                    is_new,
                },
                None,
            ) => {
                let ino = description.inode.ino;
                // What the pool's own snapshot has is put back whatever it is.
                if let Some(flaw) = description.flaw().filter(|_| self.step.snapshot.is_some()) {
                    return Err(bad_stream(format!("inode {ino} can't be taken, as {flaw}")));
                }
                self.go_to(ino)?;
                self.put(&description, is_new)?;
                self.open = Some(description.data_bytes());
            }
            (Record::Range(range, fill), Some(size_bytes)) => {
                if range.is_empty()
                    || range.start < self.step.cursor.offset
                    || range.end > size_bytes
                {
                    return Err(bad_stream(format!(
                        "a range of inode {ino} is out of order, or beyond its end"
                    )));
                }
                self.fill(range.clone(), fill)?;
                self.step.cursor.offset = range.end;
            }
            (Record::Sum(sum), Some(_)) => {
                if self.sum(ino)? != Some(sum) {
                    return Err(bad_stream(format!(
                        "inode {ino} isn't what the source's snapshot has"
                    )));
                }
                (self.step.cursor, self.open) = (
                    Cursor {
                        ino: Ino(ino.0 + 1),
                        offset: 0,
                    },
                    None,
                );
            }
            _ => return Err(bad_stream("a record is out of its place")),
        }
        Ok(())
    }

    fn go_to(&mut self, ino: Ino) -> Result<()> {
        if ino < self.step.cursor.ino || ino.0 >= INO_LIMIT {
            return Err(bad_stream(format!(
                "inode {ino} is out of order or out of range"
            )));
        }
        self.step.cursor = self.step.cursor.max(Cursor { ino, offset: 0 });
        Ok(())
    }

    fn sum(&self, ino: Ino) -> Result<Option<Sum>> {
        let Some(description) = Description::of(self.pool, Version::Live, ino)? else {
            return Ok(None);
        };
        let mut summer = Summer::new(&description);
        description.for_each_part((self.pool, Version::Live), |part| {
            summer.add(part);
            Ok(())
        })?;
        Ok(Some(summer.finish(&[])))
    }

    fn punch(&self, mut range: Range<u64>) -> Result<()> {
        while !range.is_empty() {
            range.start = self.update_inode(self.need_for_rows(), |graft, inode| {
                graft.tree.punch(inode, range.clone(), PIECE_EXTENTS)
            })?;
        }
        Ok(())
    }

    fn delete(&self, ino: Ino) -> Result<()> {
        let Some(present) = Description::stored(self.pool, Version::Live, ino)? else {
            return Ok(());
        };
        self.punch(0..u64::MAX)?;
        self.change_names(&present.names, &[])?;
        let delete = |graft: &mut Graft<'_, '_>| match graft.tree.inode(ino)? {
            Some(mut inode) => graft.tree.delete_inode(&mut inode, PIECE_EXTENTS),
            None => Ok(true),
        };
        while !self.update(self.need_for_rows(), delete)? {}
        Ok(())
    }

    fn put(&self, wanted: &Description, is_new: bool) -> Result<()> {
        let (ino, need) = (wanted.inode.ino, self.need_for_rows());
        let present = Description::stored(self.pool, Version::Live, ino)?;
        if let Some(present) = present
            .as_ref()
            .filter(|it| it.inode.kind() == FileType::RegularFile)
        {
            let kept_bytes = present.data_bytes().min(wanted.data_bytes());
            self.punch(if is_new { 0 } else { kept_bytes }..u64::MAX)?;
        }
        self.update(need, |graft| {
            graft.put_inode(&wanted.inode, graft.tree.inode(ino)?)
        })?;
        let present = present.unwrap_or_default();
        self.change_names(&present.names, &wanted.names)?;
        for old in &present.xattrs {
            if wanted
                .xattrs
                .binary_search_by(|it| it.name.cmp(&old.name))
                .is_err()
            {
                self.update(need, |graft| graft.tree.delete_xattr(ino, &old.name))?;
            }
        }
        for new in &wanted.xattrs {
            let old = present.xattrs.binary_search_by(|it| it.name.cmp(&new.name));
            if !old.is_ok_and(|index| present.xattrs[index] == *new) {
                self.update(need, |graft| graft.tree.put(new))?;
            }
        }
        Ok(())
    }

    fn change_names(&self, present: &[Entry], wanted: &[Entry]) -> Result<()> {
        let [gone, new] = [[present, wanted], [wanted, present]].map(|[these, others]| {
            let is_among = |entry: &Entry| {
                let found = others.binary_search_by_key(&(entry.parent, entry.cookie), |it| {
                    (it.parent, it.cookie)
                });
                found.is_ok_and(|index| others[index] == *entry)
            };
            Vec::from_iter(these.iter().filter(|entry| !is_among(entry)))
        });
        for page in gone.chunks(PAGE_NAMES) {
            self.update(self.need_for_rows(), |graft| {
                page.iter().try_for_each(|it| graft.tree.delete_entry(it))
            })?;
        }
        for page in new.chunks(PAGE_NAMES) {
            self.update(self.need_for_rows(), |graft| {
                page.iter().try_for_each(|it| graft.put_entry(it))
            })?;
        }
        Ok(())
    }

    fn fill(&mut self, mut range: Range<u64>, fill: Fill) -> Result<()> {
        match fill {
            Fill::Data(data) => self.write(range.start, data),
            Fill::Hole => self.punch(range),
            Fill::Lost if range.end - range.start > Settings::MAX_BLOCK_BYTES as u64 => {
                Err(bad_stream("a lost range is longer than any extent"))
            }
            Fill::Lost => {
                while !range.is_empty() {
                    range.start = self.update_inode(Need::Rows, |graft, inode| {
                        graft.mark_lost(inode, range.clone())
                    })?;
                }
                Ok(())
            }
            Fill::Share { is_in_base, from } => self.share(range, is_in_base, from),
        }
    }

    fn write(&self, mut offset: u64, mut data: Bytes) -> Result<()> {
        let most_bytes = MAX_WRITE_BYTES.min(self.pool.view(|state| state.settings().block_bytes));
        while !data.is_empty() {
            let piece = data.slice(..data.len().min(most_bytes));
            self.pool.pace(self.step.cursor.ino, piece.len());
            let end = self.update_inode(Need::Data(piece.len()), |graft, inode| {
                graft.write(inode, offset, piece.clone())
            })?;
            (data, offset) = (data.slice((end - offset) as usize..), end);
        }
        Ok(())
    }

    fn share(&mut self, mut range: Range<u64>, is_in_base: bool, from: Cursor) -> Result<()> {
        let (len_bytes, ino) = (range.end - range.start, self.step.cursor.ino);
        let end = from.offset.saturating_add(len_bytes);
        let is_there = if is_in_base {
            self.base() != NOTHING
        } else {
            (from.ino, end) <= (ino, range.start)
        };
        if !is_there || end > MAX_FILE_BYTES {
            return Err(bad_stream(format!(
                "inode {ino} shares data that hasn't arrived"
            )));
        }
        let version = if is_in_base {
            self.base()
        } else {
            Version::Live
        };
        if !is_in_base {
            self.pool.write_out(from.ino)?;
        }
        while !range.is_empty() {
            let source = FileRange {
                version,
                ino: from.ino,
                range: end - (range.end - range.start)..end,
            };
            let shared_bytes = self.update_inode(self.need_for_rows(), |graft, inode| {
                graft.share(&source, inode, range.start)
            })?;
            range.start += match shared_bytes {
                0 => self.copy(source, range.start)?,
                _ => shared_bytes,
            };
        }
        self.shared_bytes += len_bytes;
        Ok(())
    }

    /// Copies the start of a live range that is in no block, and so can't be shared. Returns how
    /// much that was.
    fn copy(
        &mut self,
        FileRange {
            version,
            ino,
            range,
        }: FileRange,
        offset: u64,
    ) -> Result<u64> {
        let piece = range.start..range.end.min(range.start + MAX_WRITE_BYTES as u64);
        let end = self
            .pool
            .view_tree(version, |tree| tree.next_in_block(ino, piece))?;
        let data = read_range(self.pool, version, (ino, end), range.start..end)?;
        self.fill(
            offset..offset + (end - range.start),
            data.map_or(Fill::Lost, Fill::Data),
        )?;
        Ok(end - range.start)
    }
}
