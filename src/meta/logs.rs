//! Finding the newest whole log among a pool's drives, and filling a database from it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Db;
use super::log::Tip;
use super::replay::{Copies, Depth, Found};
use crate::drive::{DriveFile, DriveHandle, Generation, evict_all};
use crate::error::Result;
use crate::ids::PoolId;

/// The logs on a pool's drives.
pub struct Logs {
    pool: PoolId,
    replicas: BTreeMap<Generation, Vec<Arc<DriveHandle>>>,
}

impl Logs {
    pub fn new(pool: PoolId) -> Logs {
        Logs {
            pool,
            replicas: BTreeMap::new(),
        }
    }

    pub fn add(&mut self, drive: &Arc<DriveHandle>, files: &[DriveFile]) {
        for file in files {
            if let DriveFile::Log(generation) = file {
                self.replicas
                    .entry(*generation)
                    .or_default()
                    .push(drive.clone());
            }
        }
    }

    /// Makes sure that what is read of the logs is on the disks.
    pub fn evict(&self) {
        for (generation, replicas) in &self.replicas {
            evict_all(replicas, DriveFile::Log(*generation));
        }
    }

    pub fn count(&self) -> usize {
        self.replicas.len()
    }

    pub fn newest(&self) -> Option<Generation> {
        self.replicas.keys().next_back().copied()
    }

    /// Whether `tip` is the newest record on the drives.
    pub fn end_with(&self, tip: Tip) -> Option<Found> {
        let (generation, replicas) = self.replicas.last_key_value()?;
        let newest = (*generation == tip.at.generation)
            .then(|| Copies::new(self.pool, *generation, replicas));
        newest?.end_with(tip)
    }

    /// Fills an empty database from the newest whole log that isn't older than `floor`.
    pub fn rebuild(&self, db: &mut Db, floor: Generation, depth: Depth) -> Result<Option<Found>> {
        let mut in_doubt: Vec<Arc<DriveHandle>> = Vec::new();
        for (generation, replicas) in self.replicas.range(floor..).rev() {
            let mut copies = Copies::new(self.pool, *generation, replicas);
            if let Some(mut found) = copies.read(depth, |changes| db.replay(changes))? {
                db.load_counters()?;
                found.in_doubt.append(&mut in_doubt);
                return Ok(Some(found));
            }
            in_doubt.extend(copies.in_doubt());
            db.clear()?;
        }
        Ok(None)
    }
}
