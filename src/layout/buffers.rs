//! The bookkeeping of replicated write buffers, after Hikida, Le and Yokota,
//! "A Study of Effects of Increasing Data Replicas on RAPoSDA".
//!
//! Each cache has one region for each replica. A pending item has a copy in one
//! region of as many different caches as there are replicas. A copy may leave
//! when the data drives that it needs are awake. When a region overflows, drives
//! are woken for it, and everything that they allow goes out too.
//!
//! Caches and data drives are positions from 0, not ids.

#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::str::FromStr;

/// Which cache holds the primary copy of a drive's pending writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CachePlacement {
    /// Disk group aggregation, formula (1): a disk group shares a cache.
    Dga,
    /// Cache striping, formula (2): drives take the caches in turn.
    #[default]
    Cs,
}

impl fmt::Display for CachePlacement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Dga => "dga",
            Self::Cs => "cs",
        })
    }
}

/// A name that is no cache placement's.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a cache placement; use dga or cs")]
pub struct UnknownPlacement(String);

impl FromStr for CachePlacement {
    type Err = UnknownPlacement;

    fn from_str(text: &str) -> Result<Self, UnknownPlacement> {
        [Self::Dga, Self::Cs]
            .into_iter()
            .find(|placement| placement.to_string().eq_ignore_ascii_case(text.trim()))
            .ok_or_else(|| UnknownPlacement(text.to_owned()))
    }
}

/// The shape of the buffers.
#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    pub placement: CachePlacement,
    /// N_CM.
    pub caches: usize,
    /// N_DD. Disk groups are as small as lets each have a cache of its own.
    pub data_drives: usize,
    pub replicas: usize,
    /// A region overflows when it holds more than this.
    pub region_bytes: u64,
}

impl Geometry {
    /// The cache for each replica of what is bound for drive `primary`.
    pub fn caches_for(&self, primary: usize) -> Vec<usize> {
        (0..self.replicas)
            .map(|replica| self.region(primary, replica).cache)
            .collect()
    }

    /// The region for one replica of what is bound for drive `primary`.
    fn region(&self, primary: usize, replica: usize) -> Region {
        let disk_group_drives = self.data_drives.div_ceil(self.caches);
        let first = match self.placement {
            CachePlacement::Dga => primary / disk_group_drives,
            CachePlacement::Cs => primary,
        };
        let cache = (first + replica) % self.caches;
        Region { cache, replica }
    }
}

/// The part of one cache that holds one replica. Replica 0 is the primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Region {
    cache: usize,
    replica: usize,
}

/// A write that waits for its data drives.
#[derive(Clone, Debug)]
pub struct Pending {
    primary: usize,
    len_bytes: u64,
    /// The drives that each replica needs awake, while it is still buffered.
    needs: BTreeMap<usize, Vec<usize>>,
}

impl Pending {
    /// The paper's item: replica r goes to drive `primary + r`, on its own.
    pub fn chained(geometry: &Geometry, primary: usize, len_bytes: u64) -> Self {
        let drive = |replica| vec![(primary + replica) % geometry.data_drives];
        Self {
            primary,
            len_bytes,
            needs: (0..geometry.replicas).map(|r| (r, drive(r))).collect(),
        }
    }

    /// A pool's item: a block that is striped over `drives`, so that all its
    /// replicas leave together. `len_bytes` is the size of one replica.
    pub fn striped(geometry: &Geometry, primary: usize, len_bytes: u64, drives: &[usize]) -> Self {
        let mut drives = drives.to_vec();
        drives.sort_unstable();
        Self {
            primary,
            len_bytes,
            needs: (0..geometry.replicas)
                .map(|r| (r, drives.clone()))
                .collect(),
        }
    }
}

/// One replica of a pending item.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Replica<Id> {
    pub id: Id,
    pub replica: usize,
}

/// What one region holds for one primary drive.
#[derive(Clone, Debug)]
struct Share<Id> {
    bytes: u64,
    ids: BTreeSet<Id>,
}

/// What is pending, and where. Items with lower ids count as older.
#[derive(Clone, Debug)]
pub struct Buffers<Id> {
    geometry: Geometry,
    items: BTreeMap<Id, Pending>,
    /// By primary drive, so that an overflow never scans the items.
    regions: BTreeMap<Region, BTreeMap<usize, Share<Id>>>,
    /// By the drives they need, so that a sleeping pool's backlog is never scanned.
    waiting: BTreeMap<Vec<usize>, BTreeSet<Replica<Id>>>,
}

impl<Id: Copy + Ord> Buffers<Id> {
    /// `None` unless there is a data drive, and a cache for each replica.
    pub fn new(geometry: Geometry) -> Option<Self> {
        let sound = geometry.data_drives > 0 && (1..=geometry.caches).contains(&geometry.replicas);
        sound.then(|| Self {
            geometry,
            items: BTreeMap::new(),
            regions: BTreeMap::new(),
            waiting: BTreeMap::new(),
        })
    }

    pub fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    /// Whether any replica of the item is still buffered.
    pub fn contains(&self, id: Id) -> bool {
        self.items.contains_key(&id)
    }

    fn used_bytes(&self, region: Region) -> u64 {
        let shares = self
            .regions
            .get(&region)
            .into_iter()
            .flat_map(BTreeMap::values);
        shares.map(|share| share.bytes).sum()
    }

    /// Buffers an item, in place of any with the same id.
    pub fn push(&mut self, id: Id, item: Pending) {
        self.remove(id);
        for (&replica, drives) in &item.needs {
            let region = self.geometry.region(item.primary, replica);
            let share = self.share(region, item.primary);
            share.bytes += item.len_bytes;
            share.ids.insert(id);
            let queue = self.waiting.entry(drives.clone()).or_default();
            queue.insert(Replica { id, replica });
        }
        self.items.insert(id, item);
    }

    /// The drives to wake because a region overflows: those of the oldest item of
    /// the primary that takes most of it. Ask again once [`Self::ready`] is written.
    pub fn to_wake(&self) -> Option<BTreeSet<usize>> {
        let overflows = |region: Region| self.used_bytes(region) > self.geometry.region_bytes;
        let (_, shares) = self
            .regions
            .iter()
            .find(|(region, _)| overflows(**region))?;
        let largest = shares.values().min_by_key(|share| Reverse(share.bytes))?;
        let oldest = self.items.get(largest.ids.first()?)?;
        Some(oldest.needs.values().flatten().copied().collect())
    }

    /// The replicas whose drives are all awake. Each stays buffered until it is
    /// reported [`Self::written`] or removed.
    pub fn ready(&self, is_awake: impl Fn(usize) -> bool) -> impl Iterator<Item = Replica<Id>> {
        self.waiting
            .iter()
            .filter(move |(drives, _)| drives.iter().all(|&drive| is_awake(drive)))
            .flat_map(|(_, queue)| queue.iter().copied())
    }

    /// Frees one replica, which is now on its data drives.
    pub fn written(&mut self, done: Replica<Id>) {
        let Some(item) = self.items.get_mut(&done.id) else {
            return;
        };
        let Some(drives) = item.needs.remove(&done.replica) else {
            return;
        };
        let (primary, len_bytes) = (item.primary, item.len_bytes);
        if item.needs.is_empty() {
            self.items.remove(&done.id);
        }
        let share = self.share(self.geometry.region(primary, done.replica), primary);
        share.bytes -= len_bytes;
        share.ids.remove(&done.id);
        if let Some(queue) = self.waiting.get_mut(&drives) {
            queue.remove(&done);
            if queue.is_empty() {
                self.waiting.remove(&drives);
            }
        }
    }

    /// Frees every replica of an item that was written whole, or deleted.
    pub fn remove(&mut self, id: Id) {
        for replica in 0..self.geometry.replicas {
            self.written(Replica { id, replica });
        }
    }

    fn share(&mut self, region: Region, primary: usize) -> &mut Share<Id> {
        let shares = self.regions.entry(region).or_default();
        shares.entry(primary).or_insert(Share {
            bytes: 0,
            ids: BTreeSet::new(),
        })
    }
}
