//! The pool's datasets, and what each uses.
//!
//! Every inode names its dataset, and every change of an inode passes through here. So the sums are
//! exact in each commit, whatever else is under way.

use std::collections::{BTreeMap, BTreeSet};

use crate::error::Result;
use crate::ids::{DatasetId, Ino};
use crate::meta::{Dataset, DatasetSettings, Db, Inode};

pub const MAX_DATASETS: usize = 1024;
/// How many datasets may lie one in another.
pub const MAX_DATASET_DEPTH: usize = 8;

/// What a dataset and all that are in it use.
#[derive(Clone, Copy, Debug, Default)]
pub struct Total {
    pub used_bytes: u64,
    pub files: u64,
}

#[derive(Default)]
pub struct DatasetTable {
    rows: BTreeMap<DatasetId, Dataset>,
    tops: BTreeMap<Ino, DatasetId>,
    totals: BTreeMap<DatasetId, Total>,
    /// Those whose sums have changed since the last commit.
    unsaved: BTreeSet<DatasetId>,
    has_treatments: bool,
}

impl DatasetTable {
    pub(super) fn load(db: &Db) -> Result<DatasetTable> {
        let mut table = DatasetTable {
            rows: db.datasets()?.into_iter().map(|it| (it.id, it)).collect(),
            ..DatasetTable::default()
        };
        table.derive();
        Ok(table)
    }

    fn derive(&mut self) {
        self.tops = self.iter().map(|it| (it.top, it.id)).collect();
        let mut totals: BTreeMap<DatasetId, Total> = BTreeMap::new();
        for dataset in self.iter() {
            for outer in self.around(dataset.id) {
                let total = totals.entry(outer.id).or_default();
                total.used_bytes += dataset.used_bytes;
                total.files += dataset.files;
            }
        }
        self.totals = totals;
        let only_counts = |it: &Dataset| {
            let quota_bytes = it.settings.quota_bytes;
            it.settings
                == DatasetSettings {
                    quota_bytes,
                    ..DatasetSettings::default()
                }
        };
        self.has_treatments = !self.rows.values().all(only_counts);
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    /// Whether any dataset has a setting besides its quota. If none has, writing rows and blocks
    /// needs no look at their inodes.
    pub fn has_treatments(&self) -> bool {
        self.has_treatments
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Dataset> {
        self.rows.values()
    }

    pub fn get(&self, id: DatasetId) -> Option<&Dataset> {
        self.rows.get(&id)
    }

    /// The dataset whose directory this is.
    pub fn at(&self, top: Ino) -> Option<&Dataset> {
        self.get(*self.tops.get(&top)?)
    }

    /// A dataset and those that it lies in, the innermost first. While directories that were moved
    /// are being settled, the parents may for a moment make a circle.
    pub fn around(&self, id: DatasetId) -> impl Iterator<Item = &Dataset> {
        std::iter::successors(self.get(id), |inner| self.get(inner.parent)).take(self.rows.len())
    }

    /// How many levels of datasets there are from this one down, itself included.
    pub fn height(&self, id: DatasetId) -> usize {
        let below = |inner: &Dataset| self.around(inner.id).position(|it| it.id == id);
        self.iter()
            .filter_map(below)
            .max()
            .map_or(0, |levels| levels + 1)
    }

    pub fn total(&self, id: DatasetId) -> Total {
        self.totals.get(&id).copied().unwrap_or_default()
    }

    /// The quotas that an inode of this dataset counts towards, each with its dataset's id and use.
    pub fn quotas(&self, id: DatasetId) -> impl Iterator<Item = Quota> {
        self.around(id).filter_map(|it| {
            Some(Quota {
                dataset: it.id,
                limit_bytes: it.settings.quota_bytes?,
                total: self.total(it.id),
            })
        })
    }

    /// Of those, the one that leaves least.
    pub fn tightest_quota(&self, id: DatasetId) -> Option<Quota> {
        self.quotas(id).min_by_key(Quota::left_bytes)
    }

    pub(super) fn put(&mut self, db: &mut Db, dataset: Dataset) -> Result<()> {
        db.put(&dataset)?;
        self.rows.insert(dataset.id, dataset);
        self.derive();
        Ok(())
    }

    /// The datasets in it become part of the one around it.
    pub(super) fn remove(&mut self, db: &mut Db, id: DatasetId) -> Result<()> {
        let Some(Dataset { parent, .. }) = self.rows.remove(&id) else {
            return Ok(());
        };
        for inner in self.rows.values_mut().filter(|it| it.parent == id) {
            inner.parent = parent;
            self.unsaved.insert(inner.id);
        }
        self.derive();
        db.delete_dataset(id)
    }

    /// Keeps the sums in step with an inode that is stored or deleted. Its xattrs cost so much.
    pub(super) fn note_change(
        &mut self,
        old: Option<&Inode>,
        new: Option<&Inode>,
        xattrs_bytes: u64,
    ) {
        let [old, new] = [old, new]
            .map(|it| it.map(|it| (it.treatment.dataset, it.cost_bytes() + xattrs_bytes)));
        for (inode, sign) in [(old, -1), (new, 1)].into_iter().filter(|_| old != new) {
            if let Some((id, cost_bytes)) = inode {
                self.count(id, sign * cost_bytes as i64, sign);
            }
        }
    }

    pub(super) fn count(&mut self, mut id: DatasetId, more_bytes: i64, more_files: i64) {
        let add = |used_bytes: &mut u64, files: &mut u64| {
            *used_bytes = used_bytes.saturating_add_signed(more_bytes);
            *files = files.saturating_add_signed(more_files);
        };
        let Some(own) = self.rows.get_mut(&id) else {
            return;
        };
        add(&mut own.used_bytes, &mut own.files);
        self.unsaved.insert(id);
        for _ in 0..self.rows.len() {
            let (Some(dataset), Some(total)) = (self.rows.get(&id), self.totals.get_mut(&id))
            else {
                break;
            };
            add(&mut total.used_bytes, &mut total.files);
            id = dataset.parent;
        }
    }

    /// Writes the sums that have changed, for a commit.
    pub(super) fn save(&mut self, db: &mut Db) -> Result<()> {
        let unsaved = std::mem::take(&mut self.unsaved).into_iter();
        unsaved
            .filter_map(|id| self.get(id))
            .try_for_each(|row| db.put(row))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Quota {
    pub dataset: DatasetId,
    pub limit_bytes: u64,
    pub total: Total,
}

impl Quota {
    pub fn left_bytes(&self) -> u64 {
        self.limit_bytes.saturating_sub(self.total.used_bytes)
    }
}
