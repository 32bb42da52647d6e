//! Which dataset an inode lies in.
//!
//! An inode has the treatment of its directory, unless it is a dataset's top. When a directory's
//! treatment changes, it joins a queue, and its entries follow a few at a time. The queue is part of
//! each commit, so that goes on after a crash, and programs may go on changing the tree meanwhile.

use std::collections::HashMap;

use rustix::io::Errno;

use super::contents::follow_file;
use super::sums::xattrs_cost_bytes;
use super::tree::Tree;
use super::truncate::PIECE_EXTENTS;
use crate::error::Result;
use crate::ids::{DatasetId, Ino};
use crate::meta::{Dataset, Hidden, Inode, Limit, Queue, Treatment};
use crate::pool::dataset_table::MAX_DATASET_DEPTH;

const PAGE_ENTRIES: Limit = Limit::new(128);
/// A step ends once it has changed this many bytes of rows.
const STEP_BYTES: usize = 64 << 10;
/// Of a file's names, so many are looked at to see whether they lie in one dataset.
const MAX_NAMES: Limit = Limit::new(64);
/// A search for the dataset around a directory goes up so far, and then believes its inode.
const MAX_ANCESTORS: usize = 1 << 12;

/// The datasets of the directories that one call has met.
type Known = HashMap<Ino, DatasetId>;

impl Tree<'_> {
    fn named(&self, ino: Ino) -> Result<Inode> {
        Ok(self.inode(ino)?.ok_or(Errno::STALE)?)
    }

    /// The dataset that a directory lies in, even if its inode is yet to be told.
    pub fn dataset_of(&self, directory: Ino) -> Result<DatasetId> {
        self.find_dataset(directory, &mut Known::new())
    }

    fn find_dataset(&self, mut directory: Ino, known: &mut Known) -> Result<DatasetId> {
        let datasets = self.datasets();
        if datasets.is_empty() {
            return Ok(DatasetId::NONE);
        }
        let is_settled = self.state.db.first_in(Queue::Settle)?.is_none();
        let mut chain: Vec<Ino> = Vec::new();
        let found = loop {
            if let Some(id) = datasets
                .at(directory)
                .map(|it| it.id)
                .or(known.get(&directory).copied())
            {
                break id;
            }
            let inode = self.named(directory)?;
            chain.push(directory);
            if is_settled
                || directory == Ino::ROOT
                || inode.nlink == 0
                || chain.len() == MAX_ANCESTORS
            {
                break datasets
                    .get(inode.treatment.dataset)
                    .map_or(DatasetId::NONE, |it| it.id);
            }
            directory = inode.parent;
        };
        known.extend(chain.into_iter().map(|ino| (ino, found)));
        Ok(found)
    }

    /// Refuses a further name for a file in another dataset than its own.
    pub fn check_link(&self, inode: &Inode, parent: Ino) -> Result<()> {
        if self.datasets().is_empty() {
            return Ok(());
        }
        let to = self.dataset_of(parent)?;
        match self.name_of(inode.ino)? {
            None => self.check_arrival(inode.treatment.dataset, to, self.cost_bytes(inode)?),
            Some(name) if self.dataset_of(name.parent)? == to => Ok(()),
            Some(_) => Err(Errno::XDEV.into()),
        }
    }

    /// Refuses to move a name between two directories. Only a file with one name, an empty directory
    /// or a whole dataset may change its dataset: of any other directory, nobody knows what it holds.
    /// `ousted` has the new name, and will lose it.
    pub fn check_move(&self, ino: Ino, from: Ino, to: Ino, ousted: Option<Ino>) -> Result<()> {
        if from == to || self.datasets().is_empty() {
            return Ok(());
        }
        let mode = self.named(to)?.treatment.style.mode;
        let freed_bytes = match ousted.map(|ino| self.named(ino)).transpose()? {
            Some(inode) if inode.nlink == 1 => self.cost_bytes(&inode)?,
            _ => 0,
        };
        let (datasets, from, to) = (
            self.datasets(),
            self.dataset_of(from)?,
            self.dataset_of(to)?,
        );
        let inode = self.named(ino)?;
        match datasets.at(ino) {
            _ if from == to => Ok(()),
            Some(moved)
                if datasets.around(to).count() + datasets.height(moved.id) > MAX_DATASET_DEPTH =>
            {
                Err(Errno::MLINK.into())
            }
            Some(moved) => self.check_arrival(from, to, datasets.total(moved.id).used_bytes),
            None if !self.moves_alone(&inode)? => Err(Errno::XDEV.into()),
            None => {
                let (capacity, old_mode) = (self.state.capacity(), inode.treatment.style.mode);
                let more_bytes = capacity.room_to_change(inode.reserved_bytes, old_mode, mode);
                if more_bytes > 0 && more_bytes > self.state.room().available_bytes {
                    return Err(Errno::NOSPC.into());
                }
                self.check_arrival(
                    from,
                    to,
                    self.cost_bytes(&inode)?.saturating_sub(freed_bytes),
                )
            }
        }
    }

    fn cost_bytes(&self, inode: &Inode) -> Result<u64> {
        Ok(inode.cost_bytes() + xattrs_cost_bytes(&self.state.db, inode.ino)?)
    }

    /// Whether renaming an inode takes no other name along, and leaves none of its own behind.
    fn moves_alone(&self, inode: &Inode) -> Result<bool> {
        if inode.is_directory() {
            Ok(self.entries_after(inode.ino, 0, Limit::ONE)?.is_empty())
        } else {
            Ok(inode.nlink <= 1)
        }
    }

    fn check_arrival(&self, from: DatasetId, to: DatasetId, cost_bytes: u64) -> Result<()> {
        let counts_already = |id: DatasetId| self.datasets().around(from).any(|it| it.id == id);
        let mut quotas = self.datasets().quotas(to);
        if quotas.all(|it| cost_bytes <= it.left_bytes() || counts_already(it.dataset)) {
            Ok(())
        } else {
            Err(Errno::DQUOT.into())
        }
    }

    /// Gives an inode the treatment that a name in a directory calls for. Returns whether that has
    /// changed it. The caller stores the inode.
    pub fn adopt(&mut self, inode: &mut Inode, parent: Ino) -> Result<bool> {
        let outer = self.named(parent)?.treatment;
        let mut wanted = (outer, outer.skips_snapshots);
        if let Some(&dataset) = self.datasets().at(inode.ino) {
            wanted.0 = dataset.treatment(outer);
            let parent = self.dataset_of(parent)?;
            if parent != dataset.parent {
                self.state
                    .datasets
                    .put(&mut self.state.db, Dataset { parent, ..dataset })?;
            }
        } else if outer != inode.treatment && self.has_name_elsewhere(inode, parent)? {
            let dataset = DatasetId::SEVERAL;
            wanted = (
                Treatment {
                    dataset,
                    ..Treatment::default()
                },
                false,
            );
        }
        let before = (inode.treatment, inode.is_hidden);
        (inode.treatment, inode.is_hidden) = wanted;
        if before.1 != inode.is_hidden {
            self.follow_inode(inode)?;
        }
        let db = &mut self.state.db;
        if inode.is_directory() && before.0 != inode.treatment {
            db.queue(Queue::Settle, inode.ino, Some(0))?;
        } else if inode.allocated_bytes > 0 && before.0.style != inode.treatment.style {
            db.queue(Queue::Restyle, inode.ino, Some(0))?;
        }
        Ok(before != wanted)
    }

    fn has_name_elsewhere(&self, inode: &Inode, parent: Ino) -> Result<bool> {
        if inode.is_directory() || inode.nlink < 2 {
            return Ok(false);
        }
        let mut known = Known::new();
        let here = self.find_dataset(parent, &mut known)?;
        for name in self.names_after(inode.ino, None, MAX_NAMES)? {
            if self.find_dataset(name.parent, &mut known)? != here {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Hides an inode's xattrs and extents from later snapshots, or shows them, as the inode is.
    fn follow_inode(&mut self, inode: &Inode) -> Result<()> {
        for (name, _) in self.xattr_sizes(inode.ino)? {
            match self.xattr(inode.ino, &name)? {
                Some(xattr) if inode.is_hidden => self.state.db.put(&Hidden(&xattr))?,
                xattr => xattr.map_or(Ok(()), |xattr| self.state.db.put(&xattr))?,
            }
        }
        if inode.allocated_bytes > 0
            && let next @ Some(_) = follow_file(self.state, inode, 0, PIECE_EXTENTS)?
        {
            self.state.db.queue(Queue::Settle, inode.ino, next)?;
        }
        Ok(())
    }

    /// Does a piece of the work of the first inode in the queue.
    pub(in crate::pool) fn settle(&mut self) -> Result<()> {
        let Some((ino, place)) = self.state.db.first_in(Queue::Settle)? else {
            return Ok(());
        };
        let Some(mut inode) = self.inode(ino)? else {
            return self.state.db.queue(Queue::Settle, ino, None);
        };
        let next = if inode.is_directory() {
            self.settle_entries(&inode, place)?
        } else {
            follow_file(self.state, &inode, place, PIECE_EXTENTS)?
        };
        self.state.db.queue(Queue::Settle, ino, next)?;
        if inode.treatment.dataset == DatasetId::SEVERAL
            && let Some(name) = self.name_of(ino)?
            && self.adopt(&mut inode, name.parent)?
        {
            self.put(&inode)?;
        }
        Ok(())
    }

    /// Returns the cookie after which to go on.
    fn settle_entries(&mut self, directory: &Inode, cookie: u64) -> Result<Option<u64>> {
        let limit_bytes = self.state.db.changed_bytes() + STEP_BYTES;
        let page = self.entries_after(directory.ino, cookie, PAGE_ENTRIES)?;
        for entry in &page {
            let was_hidden = self.state.db.is_hidden(entry)?;
            let hides = directory.treatment.skips_snapshots;
            match (was_hidden, hides) {
                (false, true) => self.state.db.put(&Hidden(entry))?,
                (true, false) => self.state.db.put(entry)?,
                _ => {}
            }
            let mut inode = self.named(entry.ino)?;
            // A diff finds a name that has come or gone only through its inode.
            if self.adopt(&mut inode, directory.ino)? || was_hidden != hides {
                self.put(&inode)?;
            }
            if self.state.db.changed_bytes() > limit_bytes {
                return Ok(Some(entry.cookie));
            }
        }
        Ok(page.get(PAGE_ENTRIES.rows() - 1).map(|last| last.cookie))
    }
}
