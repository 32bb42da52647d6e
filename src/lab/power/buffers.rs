//! The modelled write buffers: what is pending in each region of each cache.
//!
//! A copy may leave when the data drives that it needs are awake. When a region
//! overflows, drives are woken for it, and everything that they allow goes out too.

#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use crate::layout::buffers::{Geometry, Region};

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
