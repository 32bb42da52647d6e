//! Turning dirty data into blocks, on the writer threads.

use parking_lot::MutexGuard;

use super::contents::{new_life, treatment_of};
use super::new_blocks::{Origin, write_blocks};
use crate::coding::Compression;
use crate::error::Result;
use crate::ids::Ino;
use crate::meta::{Coverage, Extent, Queue};
use crate::pool::Pool;
use crate::pool::payload::{Batch, Piece, total_bytes};
use crate::pool::state::State;
use crate::pool::stripe::Ticket;

/// Hands the batches that are due to the writer threads, and lets go of the state lock while it
/// does. With `all`, all dirty data is due.
pub fn dispatch(pool: &Pool, state: &mut MutexGuard<'_, State>, all: bool) {
    let block_bytes = state.settings.block_bytes;
    // After a failure, only the next commit tries again.
    if state.gate.flush_error().is_some() {
        return;
    }
    let State {
        dirty,
        db,
        datasets,
        ..
    } = &mut **state;
    // A failure is met again when the block is recorded.
    let style_of = |ino: Ino| treatment_of(db, datasets, ino).unwrap_or_default().style;
    let batches: Vec<Batch> =
        std::iter::from_fn(|| dirty.take_batch(block_bytes, all, style_of)).collect();
    if batches.is_empty() {
        return;
    }
    let queue = |batch: Batch| {
        let compression = state.capacity().compression_after(0, batch.style);
        state.dirty.compressors().note_queued(compression);
        (batch, compression)
    };
    let batches: Vec<(Batch, Compression)> = batches.into_iter().map(queue).collect();
    MutexGuard::unlocked(state, || {
        let mut order = pool.write_order.lock();
        for (batch, compression) in batches {
            let (shared, ticket) = (pool.shared(), order.take());
            pool.writers
                .run(move || run_batch(&shared, batch, compression, ticket));
        }
    });
}

fn run_batch(pool: &Pool, batch: Batch, compression: Compression, ticket: Ticket) {
    let record =
        |state: &mut MutexGuard<'_, State>, extents: &[Extent]| record(state, &batch, extents);
    let (pieces, ticket) = (batch.pieces.clone(), Some(ticket));
    let written = write_blocks(
        pool,
        pieces,
        Origin::Dirty,
        (batch.style, compression),
        ticket,
        record,
    );
    let mut state = pool.state.lock();
    state.dirty.finish(&batch);
    if let Err(error) = written {
        state.gate.set_flush_error(Some(error.into()));
    }
    pool.progress.notify_all();
}

/// Makes extents of the parts of a new block that weren't overwritten or deleted meanwhile.
fn record(state: &mut State, batch: &Batch, extents: &[Extent]) -> Result<Coverage> {
    let mut coverage = Coverage::default();
    for extent in extents {
        let treatment = treatment_of(&state.db, &state.datasets, extent.ino)?;
        let life = new_life(state, treatment.skips_snapshots);
        if treatment.style != batch.style {
            state.db.queue(Queue::Restyle, extent.ino, Some(0))?;
        }
        let range = extent.start..extent.end();
        let live = state.dirty.take_written(batch, extent.ino, range);
        for run in live.chunk_by(Piece::adjoins) {
            let len_bytes = total_bytes(run) as u64;
            coverage.live_bytes += len_bytes;
            let part = extent.within(run[0].start..run[0].start + len_bytes);
            part.map_or(Ok(()), |part| state.db.add_extent(&Extent { life, ..part }))?;
        }
    }
    Ok(coverage)
}
