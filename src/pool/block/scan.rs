//! Going through the blocks of some groups, each in the order that they lie on the disks.
//!
//! The drives load long runs far ahead of the work, and across the ends of groups. The next run
//! is from the group whose drives have the least to do, so that as many as can be are busy.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use crate::coding::Cell;
use crate::drive::Client;
use crate::error::Result;
use crate::host::Pending;
use crate::ids::{DriveId, GroupId};
use crate::meta::{Block, Limit};
use crate::pool::Pool;
use crate::pool::state::State;
use crate::pool::stripe::{BlockLocation, Loading, RUN_BYTES, Span};

/// How many blocks are being worked on at once.
const WORKING_BLOCKS: usize = 4;
const MAX_RUN_BLOCKS: Limit = Limit::new(64);
/// How far ahead each drive loads, on average.
const AHEAD_BYTES: u64 = 32 << 20;
const MAX_AHEAD_BYTES: u64 = 512 << 20;
/// About what a disk could read in the time of a seek.
const SEEK_BYTES: u64 = 800 << 10;

/// What is done with each block of one group.
pub trait BlockJob: Clone + Send + 'static {
    type Done: Send + 'static;

    /// The cells that `run` is expected to read, which the scan loads ahead. It does no I/O.
    fn cells(&self, location: &BlockLocation) -> Vec<Cell>;

    fn run(&self, pool: &Pool, location: BlockLocation) -> Result<Self::Done>;
}

pub enum Step<T> {
    Block(GroupId, T),
    /// All of a group's blocks have come before this.
    End(GroupId),
}

/// The time that each drive needs for some spans, in bytes.
type Costs = BTreeMap<DriveId, u64>;

/// A group, and its next run.
struct Cursor<J> {
    group: GroupId,
    job: J,
    blocks: Vec<Block>,
    spans: Vec<Span>,
}

/// Blocks that are being loaded. They aren't pinned yet, so that whoever drives the scan can commit
/// and wait for all readers to end, without waiting for itself.
struct Run<J> {
    group: GroupId,
    job: J,
    blocks: VecDeque<Block>,
    loading: Arc<Loading>,
    costs: Costs,
    is_last: bool,
}

pub struct Scan<J: BlockJob> {
    pool: Arc<Pool>,
    client: Client,
    cursors: Vec<Cursor<J>>,
    runs: VecDeque<Run<J>>,
    /// The sum of the runs' costs.
    backlog: Costs,
    working: VecDeque<Step<Pending<Result<J::Done>>>>,
}

/// `None` if the block has been freed or moved since its row was read.
fn locate(state: &State, block: &Block) -> Result<Option<BlockLocation>> {
    let now = state.db.still_in_place(block)?;
    now.map(|block| state.locate(block)).transpose()
}

impl<J: BlockJob> Cursor<J> {
    /// Finds the run from a position on. It is empty at the group's end.
    fn seek(&mut self, state: &State, position: u64) -> Result<()> {
        self.blocks = state.db.blocks_in(self.group, position, MAX_RUN_BLOCKS)?;
        let run = self.blocks.first().map(|first| first.position / RUN_BYTES);
        self.blocks
            .retain(|it| Some(it.position / RUN_BYTES) == run);
        self.spans.clear();
        for block in &self.blocks {
            let location = state.locate(block.clone())?;
            for cell in self.job.cells(&location) {
                Span::add(&mut self.spans, &location, cell, 0..location.symbol_bytes);
            }
        }
        Ok(())
    }

    fn costs(&self) -> Costs {
        let mut costs = Costs::new();
        for span in &self.spans {
            *costs.entry(span.drive).or_default() +=
                span.lengths().map(|it| it + SEEK_BYTES).sum::<u64>();
        }
        costs
    }
}

impl<J: BlockJob> Scan<J> {
    pub fn new(pool: &Pool, client: Client) -> Scan<J> {
        Scan {
            pool: pool.shared(),
            client,
            cursors: Vec::new(),
            runs: VecDeque::new(),
            backlog: Costs::new(),
            working: VecDeque::new(),
        }
    }

    /// The jobs of the groups that have blocks left to load.
    pub fn unloaded(&self) -> impl Iterator<Item = &J> {
        self.cursors.iter().map(|cursor| &cursor.job)
    }

    pub fn add(&mut self, group: GroupId, job: J) -> Result<()> {
        let mut cursor = Cursor {
            group,
            job,
            blocks: Vec::new(),
            spans: Vec::new(),
        };
        self.pool.view(|state| cursor.seek(state, 0))?;
        self.cursors.push(cursor);
        Ok(())
    }

    /// What the next block's job gave. `None` once every group has ended.
    pub fn step(&mut self) -> Result<Option<Step<J::Done>>> {
        let drives = self.pool.view(|state| state.members.count() as u64);
        let limit_bytes = (drives * AHEAD_BYTES).min(MAX_AHEAD_BYTES);
        while self.backlog.values().sum::<u64>() < limit_bytes
            && self.runs.len() < (limit_bytes / SEEK_BYTES) as usize
            && self.load_a_run()?
        {}
        while self.working.len() < WORKING_BLOCKS && self.start_a_block()? {}
        Ok(match self.working.pop_front() {
            Some(Step::Block(group, pending)) => Some(Step::Block(group, pending.wait()?)),
            Some(Step::End(group)) => Some(Step::End(group)),
            None if self.cursors.is_empty() => None,
            // Every block that was loaded has been freed since.
            None => return self.step(),
        })
    }

    fn load_a_run(&mut self) -> Result<bool> {
        // Counted in whole runs, so that a tie goes to the oldest group and costs no seek.
        let wait = |cursor: &Cursor<J>| {
            let backlog = |span: &Span| self.backlog.get(&span.drive).copied();
            cursor.spans.iter().filter_map(backlog).max().unwrap_or(0) / RUN_BYTES
        };
        let Some(index) = (0..self.cursors.len()).min_by_key(|index| wait(&self.cursors[*index]))
        else {
            return Ok(false);
        };
        let cursor = &mut self.cursors[index];
        let (costs, loading) = (cursor.costs(), Loading::start(&cursor.spans, self.client));
        let blocks: VecDeque<Block> = std::mem::take(&mut cursor.blocks).into();
        if let Some(last) = blocks.back() {
            let next = last.position + 1;
            self.pool.view(|state| cursor.seek(state, next))?;
        }
        for (drive, cost) in &costs {
            *self.backlog.entry(*drive).or_default() += cost;
        }
        let is_last = cursor.blocks.is_empty();
        self.runs.push_back(Run {
            group: cursor.group,
            job: cursor.job.clone(),
            blocks,
            loading: Arc::new(loading),
            costs,
            is_last,
        });
        if is_last {
            self.cursors.remove(index);
        }
        Ok(true)
    }

    fn start_a_block(&mut self) -> Result<bool> {
        let Some(run) = self.runs.front_mut() else {
            return Ok(false);
        };
        let Some(block) = run.blocks.pop_front() else {
            for (drive, cost) in &run.costs {
                self.backlog.entry(*drive).and_modify(|sum| *sum -= cost);
            }
            self.working
                .extend(run.is_last.then_some(Step::End(run.group)));
            self.runs.pop_front();
            return Ok(true);
        };
        if let Some(location) = self.pool.view(|state| locate(state, &block))? {
            let (pool, job, loading) = (self.pool.clone(), run.job.clone(), run.loading.clone());
            let pending = self.pool.scanners.run(move || {
                loading.wait();
                job.run(&pool, location)
            });
            self.working.push_back(Step::Block(run.group, pending));
        }
        Ok(true)
    }
}

/// No job may outlive the scan, or it could write after the pool has closed.
impl<J: BlockJob> Drop for Scan<J> {
    fn drop(&mut self) {
        self.runs.clear();
        for step in self.working.drain(..) {
            if let Step::Block(_, pending) = step {
                drop(pending.wait());
            }
        }
    }
}
