//! Measuring the room that snapshots hold: what deleting some would free, and which files have it.
//!
//! Both go through old extents a page at a time, and let go of the lock in between. Bytes count
//! at their frames' compression, or at their block's if that is shared, so the figures are estimates.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::ops::Bound::{Excluded, Unbounded};

use crate::error::Result;
use crate::ids::{BlockId, Ino, SnapshotId};
use crate::meta::{Block, BlockWalk, Cohort, Counter, Extent, Life, Limit, Union, total_len_bytes};
use crate::pool::{Phase, Pool, State, Watch};

const PAGE: Limit = Limit::new(256);
/// A page of a shared block's extents is short, as most of those are copies that can be passed over.
const PAGE_OF_COPIES: Limit = Limit::new(16);
/// For how many shared blocks [`largest_holders`] remembers what it has added up.
const MAX_REMEMBERED_BLOCKS: usize = 1 << 16;

/// A file, and the room that only its versions in snapshots take.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Holder {
    pub held_bytes: u64,
    pub ino: Ino,
    /// The newest snapshot that has some of that data.
    pub snapshot: SnapshotId,
}

/// What snapshots alone have of a block.
enum Held {
    Nothing,
    /// No two extents name the same byte, so each old one holds its own length.
    Unshared,
    Shared(Block),
}

impl Held {
    fn of(state: &State, id: BlockId) -> Result<Held> {
        if id == Extent::INLINE {
            return Ok(Held::Unshared);
        }
        let is_exact = state.census().is_exact(state.db(), id)?;
        Ok(match state.db().block(id)? {
            Some(block) if !is_exact => Held::Shared(block),
            Some(block) if block.overlap_bytes == 0 => Held::Unshared,
            Some(block) if block.held_bytes > 0 => Held::Shared(block),
            _ => Held::Nothing,
        })
    }
}

/// About what an extent's bytes take as they are stored.
fn stored_bytes(extent: &Extent) -> u64 {
    let raw_bytes = extent.frames().iter().map(|it| u64::from(it.raw_bytes));
    let all_bytes = (extent.stored_range().len() * extent.len_bytes) as u64;
    let share_bytes = all_bytes.checked_div(raw_bytes.sum());
    share_bytes.unwrap_or(extent.len_bytes as u64)
}

/// For each block, the lengths of some extents and what they take as they are stored.
fn by_block<'a>(extents: impl Iterator<Item = &'a Extent>) -> BTreeMap<BlockId, (u64, u64)> {
    let mut sums: BTreeMap<BlockId, (u64, u64)> = BTreeMap::new();
    for extent in extents {
        let sum = sums.entry(extent.block()).or_default();
        sum.0 += extent.len_bytes as u64;
        sum.1 += stored_bytes(extent);
    }
    sums
}

/// The snapshots as they were when a measurement began, so that it sees one set throughout.
pub(super) struct Meter<'a> {
    pool: &'a Pool,
    snapshots: BTreeSet<SnapshotId>,
    last_taken: SnapshotId,
    phase: Phase<'a>,
}

impl<'a> Meter<'a> {
    pub(super) fn new(pool: &'a Pool, watch: &'a dyn Watch) -> Result<Meter<'a>> {
        pool.view(|state| {
            Ok(Meter {
                pool,
                snapshots: state.snapshots().iter().map(|it| it.id).collect(),
                last_taken: SnapshotId(state.db().counter(Counter::LastSnapshot)),
                phase: Phase::new(watch, "measuring", state.db().counter(Counter::OldBytes)),
            })
        })
    }

    /// Splits some snapshots into runs of neighbours. Each run is given as the longest life of a
    /// row that no other snapshot has, and as its first snapshot. A row goes with the snapshots if
    /// its life lies within one of those.
    fn runs_of(&self, doomed: &[SnapshotId]) -> Vec<(Life, SnapshotId)> {
        let mut runs: Vec<(Life, SnapshotId)> = Vec::new();
        let doomed: BTreeSet<&SnapshotId> = doomed.iter().collect();
        for id in doomed.into_iter().filter(|id| self.snapshots.contains(id)) {
            let before = self.snapshots.range(..id).next_back().copied();
            let after = self.snapshots.range((Excluded(id), Unbounded)).next();
            // Its rows may have died with a later snapshot, which has been deleted since.
            let died = Some(after.map_or(self.last_taken, |after| SnapshotId(after.0 - 1)));
            match runs.last_mut() {
                Some((run, _)) if run.died == Some(SnapshotId(id.0 - 1)) => run.died = died,
                _ => {
                    let born = before.unwrap_or_default();
                    runs.push((Life { born, died }, *id));
                }
            }
        }
        runs
    }

    fn newest_with(&self, life: Life) -> Option<SnapshotId> {
        let newest = self.snapshots.range(..=life.died?).next_back();
        newest.copied().filter(|id| life.is_seen_by(*id))
    }

    /// See [`freed_bytes`].
    pub(super) fn freed_bytes(&mut self, doomed: &[SnapshotId]) -> Result<u64> {
        let runs = self.runs_of(doomed);
        let (pool, mut freed_bytes) = (self.pool, 0);
        // One bit for each shared block that has been counted, which is done as a whole.
        let mut counted: BTreeMap<u64, u64> = BTreeMap::new();
        for (run, first) in &runs {
            let mut deaths = *first..SnapshotId(run.died.unwrap_or_default().0 + 1);
            while let Some(died) = pool.view(|state| state.db().first_death_in(deaths.clone()))? {
                let born_from = run.born;
                let (cohort, mut last) = (Cohort { died, born_from }, None);
                loop {
                    let mut page =
                        pool.view(|state| state.db().extents_in(cohort, last.as_ref(), PAGE))?;
                    let seen = page.iter().filter(|it| self.newest_with(it.life).is_some());
                    for (id, (_, stored_bytes)) in by_block(seen) {
                        freed_bytes += match pool.view(|state| Held::of(state, id))? {
                            Held::Unshared => stored_bytes,
                            Held::Shared(block) if is_first_visit(&mut counted, id) => {
                                block.as_stored(self.freed_of_shared(id, &runs)?)
                            }
                            Held::Shared(_) | Held::Nothing => 0,
                        };
                    }
                    self.phase.advance(total_len_bytes(&page))?;
                    if page.len() < PAGE.rows() {
                        break;
                    }
                    last = page.pop();
                }
                deaths.start = SnapshotId(died.0 + 1);
            }
        }
        Ok(freed_bytes)
    }

    /// The bytes of a block that are named only by rows which go with these runs of snapshots.
    fn freed_of_shared(&mut self, id: BlockId, runs: &[(Life, SnapshotId)]) -> Result<u64> {
        let stays = |extent: &Extent| {
            let run = runs.partition_point(|(run, _)| run.died < extent.life.died);
            let holds_it = |(run, _): &(Life, SnapshotId)| run.born <= extent.life.born;
            extent.life.died.is_none() || !runs.get(run).is_some_and(holds_it)
        };
        let (mut walk, mut all, mut kept) =
            (BlockWalk::new(id), Union::default(), Union::default());
        while !walk.is_done() {
            let next = |state: &State| walk.next_longest(state.db(), PAGE_OF_COPIES, stays);
            for extent in self.pool.view(next)? {
                all.add(&extent);
                if stays(&extent) {
                    kept.add(&extent);
                }
            }
            self.phase.advance(0)?;
        }
        Ok(all.len_bytes().saturating_sub(kept.len_bytes()))
    }

    /// The lengths of a block's old extents, added up.
    fn old_bytes_of(&mut self, id: BlockId) -> Result<u64> {
        let (mut walk, mut old_bytes) = (BlockWalk::new(id), 0);
        let is_live = |extent: &Extent| extent.life.died.is_none();
        while !walk.is_done() {
            let next = |state: &State| walk.next_longest(state.db(), PAGE, is_live);
            let page = self.pool.view(next)?;
            old_bytes += total_len_bytes(page.iter().filter(|extent| !is_live(extent)));
            self.phase.advance(0)?;
        }
        Ok(old_bytes)
    }

    /// The room that some old extents hold. `old_bytes` remembers [`Meter::old_bytes_of`].
    fn share_of<'e>(
        &mut self,
        extents: impl Iterator<Item = &'e Extent>,
        old_bytes: &mut BTreeMap<BlockId, u64>,
    ) -> Result<f64> {
        let mut share_bytes: f64 = 0.0;
        for (id, (len_bytes, stored_bytes)) in by_block(extents) {
            share_bytes += match self.pool.view(|state| Held::of(state, id))? {
                Held::Nothing => 0.0,
                Held::Unshared => stored_bytes as f64,
                Held::Shared(block) => {
                    if !old_bytes.contains_key(&id) {
                        if old_bytes.len() == MAX_REMEMBERED_BLOCKS {
                            old_bytes.pop_first();
                        }
                        old_bytes.insert(id, self.old_bytes_of(id)?);
                    }
                    let share = len_bytes as f64 / old_bytes[&id].max(len_bytes) as f64;
                    block.as_stored(block.held_bytes) as f64 * share
                }
            };
        }
        Ok(share_bytes)
    }
}

fn is_first_visit(visited: &mut BTreeMap<u64, u64>, id: BlockId) -> bool {
    let (word, bit) = (visited.entry(id.0 / 64).or_default(), 1 << (id.0 % 64));
    std::mem::replace(word, *word | bit) & bit == 0
}

/// About what deleting these snapshots together would free. That may be much more than the sum
/// of what each would free alone, since data that two of them have goes only with both.
pub fn freed_bytes(pool: &Pool, snapshots: &[SnapshotId], watch: &dyn Watch) -> Result<u64> {
    Meter::new(pool, watch)?.freed_bytes(snapshots)
}

/// The `count` files that hold the most room in snapshots, the largest first. Files that share
/// data divide its room between them, in proportion to how much of its block each names.
pub fn largest_holders(pool: &Pool, count: usize, watch: &dyn Watch) -> Result<Vec<Holder>> {
    let mut meter = Meter::new(pool, watch)?;
    let mut largest: BinaryHeap<Reverse<Holder>> = BinaryHeap::new();
    let mut rank = |file: Option<(Ino, SnapshotId, f64)>| {
        let holder = file.map(|(ino, snapshot, share_bytes)| Holder {
            held_bytes: share_bytes.round() as u64,
            ino,
            snapshot,
        });
        largest.extend(holder.filter(|it| it.held_bytes > 0).map(Reverse));
        if largest.len() > count {
            largest.pop();
        }
    };
    let mut file: Option<(Ino, SnapshotId, f64)> = None;
    let (mut last, mut old_bytes) = (None, BTreeMap::new());
    loop {
        let mut page = pool.view(|state| state.db().old_extents_after(last.as_ref(), PAGE))?;
        meter.phase.advance(total_len_bytes(&page))?;
        last = page.last().cloned();
        if last.is_none() {
            break;
        }
        page.retain(|extent| meter.newest_with(extent.life).is_some());
        for extents in page.chunk_by(|a, b| a.ino == b.ino) {
            let ino = extents[0].ino;
            rank(file.take_if(|(earlier, ..)| *earlier != ino));
            let (_, snapshot, share_bytes) = file.get_or_insert((ino, SnapshotId(0), 0.0));
            let seen_by = extents.iter().filter_map(|it| meter.newest_with(it.life));
            *snapshot = seen_by.fold(*snapshot, SnapshotId::max);
            *share_bytes += meter.share_of(extents.iter(), &mut old_bytes)?;
        }
    }
    rank(file);
    let in_order = largest.into_sorted_vec().into_iter();
    Ok(in_order.map(|Reverse(holder)| holder).collect())
}
