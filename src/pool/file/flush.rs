//! Turning dirty data into blocks, on the writer threads.
//!
//! A batch is packed into frames, given a stripe, coded and written, and then recorded as a
//! block and its extents. Only getting the stripe and recording the result take the lock.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;

use crate::coding::frame::MAX_FRAME_BYTES;
use crate::coding::{Compression, Mode};
use crate::error::Result;
use crate::ids::BlockId;
use crate::meta::{Content, Counter, Extent};
use crate::pool::Pool;
use crate::pool::payload::{Batch, Packed, Piece, pack, split, total_bytes};
use crate::pool::space::address_of;
use crate::pool::state::State;
use crate::pool::stripe::{Reservation, Ticket, Written, write_columns};

/// Hands the batches that are due to the writers. With `all`, all dirty data is due.
/// It lets go of the lock meanwhile.
pub fn dispatch(pool: &Arc<Pool>, state: &mut MutexGuard<'_, State>, all: bool) {
    let block_bytes = state.settings.block_bytes;
    // After a failure, only the next commit tries again.
    if state.gate.flush_error().is_some() {
        return;
    }
    let batches: Vec<Batch> =
        std::iter::from_fn(|| state.dirty.take_batch(block_bytes, all)).collect();
    if batches.is_empty() {
        return;
    }
    let compression = state.capacity().compression();
    MutexGuard::unlocked(state, || {
        let mut order = pool.write_order.lock();
        for batch in batches {
            let (shared, ticket) = (pool.clone(), order.take());
            pool.writers
                .run(move || run_batch(&shared, batch, block_bytes, compression, ticket));
        }
    });
}

fn run_batch(
    pool: &Pool,
    batch: Batch,
    block_bytes: usize,
    compression: Compression,
    ticket: Ticket,
) {
    let written = write_batch(pool, &batch, block_bytes, compression, Some(ticket));
    let mut state = pool.state.lock();
    state.dirty.finish(&batch);
    if let Err(error) = written {
        state.gate.set_flush_error(Some(error.into()));
    }
    pool.progress.notify_all();
}

/// Writes a batch as one block or, where only smaller gaps are left, as several.
fn write_batch(
    pool: &Pool,
    batch: &Batch,
    block_bytes: usize,
    compression: Compression,
    mut ticket: Option<Ticket>,
) -> Result<()> {
    let frame_bytes = MAX_FRAME_BYTES.min(block_bytes.div_ceil(4).next_power_of_two());
    // What is left to write, each part as a block, and the next part last.
    let mut parts: Vec<Vec<Piece>> = vec![batch.pieces.clone()];
    let (mut failures, mut may_exceed_hosts): (usize, bool) = (0, true);
    while let Some(pieces) = parts.pop() {
        let Packed {
            buffer,
            payload_bytes,
            extents,
        } = pack(&pieces, frame_bytes, compression);
        ticket.iter().for_each(Ticket::wait);
        let mut state = pool.state.lock();
        state.refresh();
        let now = pool.elapsed();
        let mode = state.capacity().mode_for(payload_bytes, now);
        let Some(reservation) =
            reserve(&mut state, &pieces, mode, payload_bytes, block_bytes, now)?
        else {
            let fitting_bytes = state
                .allocator()
                .largest_payload(mode)?
                .min(total_bytes(&pieces) - 1);
            if fitting_bytes > 0 {
                parts.extend(split(&pieces, fitting_bytes).into_iter().rev());
            } else if std::mem::take(&mut may_exceed_hosts)
                && state.allocator().new_group_beyond_hosts().is_some()
            {
                parts.push(pieces);
            } else {
                return Err(state.capacity().why_no_room());
            }
            continue;
        };
        let write = || write_columns(&reservation, buffer, payload_bytes, ticket.take());
        if let Some(written) = MutexGuard::unlocked(&mut state, write) {
            state.blocks().note_ingest(payload_bytes, now);
            finish_write(&mut state, batch, extents, reservation, written)?;
            may_exceed_hosts = true;
            continue;
        }
        // The drive that failed is left out of the next try.
        state.blocks().abandon(reservation);
        failures += 1;
        if failures > state.members.count() {
            return Err(state.capacity().why_writes_fail());
        }
        parts.push(pieces);
    }
    Ok(())
}

/// A stripe in a write buffer, or else on the data drives.
fn reserve(
    state: &mut State,
    pieces: &[Piece],
    mode: Mode,
    payload_bytes: usize,
    block_bytes: usize,
    now: Duration,
) -> Result<Option<Reservation>> {
    let address = address_of(pieces[0].ino, pieces[0].start, block_bytes);
    let (buffers, mut allocator) = state.buffers_and_allocator();
    match buffers.reserve(
        &mut allocator,
        payload_bytes,
        total_bytes(pieces),
        address,
        now,
    )? {
        None => allocator.reserve_new(mode, payload_bytes, address),
        buffered => Ok(buffered),
    }
}

/// Records a block that has been written, with extents for the parts of it that weren't
/// overwritten or deleted meanwhile.
fn finish_write(
    state: &mut State,
    batch: &Batch,
    extents: Vec<Extent>,
    reservation: Reservation,
    written: Written,
) -> Result<()> {
    let id = BlockId(state.db.add(Counter::LastBlock, 1));
    let (mut logical_bytes, mut live_bytes): (u64, u64) = (0, 0);
    for mut extent in extents {
        if let Content::Frames { block, .. } = &mut extent.content {
            *block = id;
        }
        logical_bytes += extent.len_bytes as u64;
        let live = state
            .dirty
            .take_written(batch, extent.ino, extent.start..extent.end());
        for run in live.chunk_by(Piece::adjoins) {
            let len_bytes = total_bytes(run) as u64;
            live_bytes += len_bytes;
            let part = extent.within(run[0].start..run[0].start + len_bytes);
            part.map_or(Ok(()), |part| state.db.put(&part))?;
        }
    }
    if live_bytes == 0 {
        state.blocks().abandon(reservation);
        return Ok(());
    }
    state
        .blocks()
        .add(id, reservation, written, logical_bytes, live_bytes)
}
