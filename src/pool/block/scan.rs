//! Going through a group's blocks in the order they lie on the disks, a few at a time.

use std::collections::VecDeque;

use crate::error::Result;
use crate::host::Pending;
use crate::ids::GroupId;
use crate::meta::Block;
use crate::pool::Pool;
use crate::pool::state::State;
use crate::pool::stripe::BlockLocation;

/// How many blocks are being worked on at once.
const WINDOW_BLOCKS: usize = 4;
/// How many rows are looked up at once.
const PAGE_BLOCKS: usize = 64;

/// `None` if the block has been freed or moved since its row was read.
fn locate(state: &State, block: &Block) -> Result<Option<BlockLocation>> {
    let now = state.db.still_in_place(block)?;
    now.map(|block| state.locate(block)).transpose()
}

/// Runs `job` for each block on the scanner threads, and passes the results to `each` in order.
pub fn scan_group<T: Send + 'static>(
    pool: &Pool,
    group: GroupId,
    job: impl Fn(BlockLocation) -> Result<T> + Clone + Send + 'static,
    mut each: impl FnMut(T) -> Result<()>,
) -> Result<()> {
    let mut window: VecDeque<Pending<Result<T>>> = VecDeque::new();
    let mut scan = || -> Result<()> {
        let mut position: u64 = 0;
        loop {
            let page = pool.view(|state| state.db.blocks_in(group, position, PAGE_BLOCKS))?;
            let Some(last) = page.last() else { break };
            position = last.position + 1;
            for block in &page {
                let Some(location) = pool.view(|state| locate(state, block))? else {
                    continue;
                };
                let job = job.clone();
                window.push_back(pool.scanners.run(move || job(location)));
                if window.len() >= WINDOW_BLOCKS
                    && let Some(oldest) = window.pop_front()
                {
                    each(oldest.wait()?)?;
                }
            }
        }
        std::iter::from_fn(|| window.pop_front()).try_for_each(|pending| each(pending.wait()?))
    };
    let scanned = scan();
    // No job may outlive the scan, or it could write after the pool has closed.
    window.into_iter().for_each(|pending| drop(pending.wait()));
    scanned
}
