//! Finding the newest whole log among a pool's drives, and filling a database from it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Db;
use super::chain::Chain;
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

    pub fn add(&mut self, drive: &Arc<DriveHandle>, generation: Generation) {
        let replicas = self.replicas.entry(generation).or_default();
        replicas.push(drive.clone());
    }

    /// Syncs the logs and drops them from the hosts' caches, so that reads come from the disks.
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

    fn copies_of(&self, generation: Generation) -> Copies {
        let drives = self.replicas.get(&generation).map_or(&[][..], |all| all);
        Copies::new(self.pool, generation, drives)
    }

    /// The logs that aren't older than `floor` and may have a commit, newest first. The log that
    /// holds the commit `known` is included without reading its end.
    fn candidates(&self, floor: Generation, known: Option<Tip>) -> impl Iterator<Item = Copies> {
        let newest_first = self.replicas.range(floor..).rev();
        newest_first.filter_map(move |(generation, _)| {
            let is_known = known.is_some_and(|known| known.at.generation == *generation);
            Some(self.copies_of(*generation)).filter(|copies| is_known || !copies.lacks_commit())
        })
    }

    /// Fills an empty database from the newest whole log that isn't older than `floor`.
    pub fn rebuild(&self, db: &mut Db, floor: Generation, depth: Depth) -> Result<Option<Found>> {
        let mut in_doubt: Vec<Arc<DriveHandle>> = Vec::new();
        for mut copies in self.candidates(floor, None) {
            if let Some(mut found) = self.replay(db, &mut copies, None, depth)? {
                found.in_doubt.append(&mut in_doubt);
                return Ok(Some(found));
            }
            in_doubt.extend(copies.in_doubt());
            db.clear()?;
        }
        Ok(None)
    }

    /// Brings a database that equals the commit `known` up to the newest commit. `None` if that
    /// fails or the logs don't lead on from `known`, and the database must then be discarded.
    pub fn catch_up(&self, db: &mut Db, floor: Generation, known: Tip) -> Option<Found> {
        let mut copies = self.candidates(floor, Some(known)).next()?;
        self.replay(db, &mut copies, Some(known), Depth::Quick)
            .ok()?
    }

    /// Applies a log and its bases: all of them, or what follows `known`.
    fn replay(
        &self,
        db: &mut Db,
        copies: &mut Copies,
        mut known: Option<Tip>,
        depth: Depth,
    ) -> Result<Option<Found>> {
        let Some(mut bases) = copies.bases(depth)? else {
            return Ok(None);
        };
        if known.is_some_and(|known| !self.leads_on(known, &bases, copies)) {
            return Ok(None);
        }
        let mut damaged: Vec<Arc<DriveHandle>> = Vec::new();
        let mut forked: Vec<Arc<DriveHandle>> = Vec::new();
        for base in bases.links_mut() {
            let start = match known.take_if(|known| known.at.generation == base.generation) {
                Some(known) => known.end().offset,
                None if known.is_some() => base.len_bytes,
                None => 0,
            };
            let mut copies = self.copies_of(base.generation);
            copies.read_range(start..base.len_bytes, depth, |changes| db.replay(changes))?;
            (base.copies, base.holders) = (copies.good_until(0), copies.good_until(base.len_bytes));
            damaged.extend(copies.bad_before(base.len_bytes));
            forked.extend(copies.forked());
        }
        let Some(mut found) = copies.read(bases, known, depth, |changes| db.replay(changes))?
        else {
            return Ok(None);
        };
        db.end_replay()?;
        found.damaged.append(&mut damaged);
        found.forked.append(&mut forked);
        Ok(Some(found))
    }

    /// Whether `commit` is part of the history of `log` and its bases. A commit that starts just
    /// where a base ends counts too, since the next log repeats its changes.
    fn leads_on(&self, commit: Tip, bases: &Chain, log: &Copies) -> bool {
        let generation = commit.at.generation;
        match bases
            .links()
            .iter()
            .find(|base| base.generation == generation)
        {
            Some(base) => {
                commit.at.offset <= base.len_bytes && self.copies_of(generation).agree_on(commit)
            }
            None => log.generation() == generation && log.agree_on(commit),
        }
    }
}
