//! Making new blocks of file data, whether it is dirty or is being moved.
//!
//! The data is packed into frames, given a stripe, coded and written, and then recorded as a
//! block and its extents. Only getting the stripe and recording the result take the lock.

use std::time::Duration;

use parking_lot::MutexGuard;

use crate::coding::frame::MAX_FRAME_BYTES;
use crate::coding::{Compression, Mode};
use crate::error::{Error, Result};
use crate::ids::BlockId;
use crate::layout::policy::Policy;
use crate::meta::{Content, Counter, Coverage, Extent, Settings, Style};
use crate::pool::Pool;
use crate::pool::payload::{Piece, pack, split, total_bytes};
use crate::pool::space::address_of;
use crate::pool::state::State;
use crate::pool::stripe::{Reservation, Ticket, write_columns};

/// Where the data is now. Only dirty data has been promised room.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Dirty,
    Inline,
    /// Data from other blocks. It is durable already, so it bypasses the write buffers.
    Blocks,
    /// The same, of a file that is being put in order.
    Scattered,
}

/// Writes pieces, in their order, as full blocks or, where only smaller gaps are left, as
/// smaller ones. `record` is given the extents that each block's frames would make. It adds
/// those that are still wanted, and says what they cover.
pub fn write_blocks(
    pool: &Pool,
    pieces: Vec<Piece>,
    origin: Origin,
    (style, compression): (Style, Compression),
    mut ticket: Option<Ticket>,
    mut record: impl FnMut(&mut MutexGuard<'_, State>, &[Extent]) -> Result<Coverage>,
) -> Result<()> {
    let (block_bytes, compressors) = pool.view(|state| {
        let compressors = state.dirty.compressors().clone();
        (state.settings.block_bytes, compressors)
    });
    // A stack of the parts that are left to write. Each is meant to become one block.
    let mut parts: Vec<Vec<Piece>> = vec![pieces];
    let (mut failures, mut may_exceed_hosts): (usize, bool) = (0, true);
    // No commit waits for data that is being moved, so only dirty data counts towards the
    // compressors' queue, and is hurried to a faster level.
    let mut is_queued = origin == Origin::Dirty;
    let for_frame = || match origin {
        Origin::Dirty => compressors.for_frame(compression),
        Origin::Inline | Origin::Blocks | Origin::Scattered => compression,
    };
    while let Some(pieces) = parts.pop() {
        let logical_bytes = total_bytes(&pieces);
        if logical_bytes > block_bytes {
            parts.extend(split(&pieces, block_bytes).into_iter().rev());
            continue;
        }
        let began = pool.elapsed();
        let ring = pool.keys.ring();
        let key = ring.as_ref().map_or(0, |ring| ring.current());
        let packed = pack(
            &pieces,
            frame_bytes(block_bytes),
            ring.as_deref(),
            for_frame,
        );
        let (payload_bytes, packing) = (packed.payload_bytes, pool.elapsed() - began);
        if std::mem::take(&mut is_queued) {
            compressors.note_packed(compression);
        }
        ticket.iter().for_each(Ticket::wait);
        let mut state = pool.state.lock();
        state.refresh();
        let now = pool.elapsed();
        let mode = state.capacity().mode_for(payload_bytes, style, now);
        if origin != Origin::Dirty && !state.capacity().can_spare_block(mode, payload_bytes) {
            return Err(Error::Full);
        }
        let Some(reservation) = reserve(&mut state, &pieces, origin, mode, payload_bytes, now)?
        else {
            let largest_bytes = state.allocator().largest_payload(mode)?;
            let fitting_bytes = largest_bytes.min(logical_bytes - 1);
            if fitting_bytes > 0 {
                parts.extend(split(&pieces, fitting_bytes).into_iter().rev());
            } else if origin == Origin::Dirty
                && std::mem::take(&mut may_exceed_hosts)
                && state.allocator().new_group_beyond_hosts().is_some()
            {
                parts.push(pieces);
            } else {
                return Err(state.capacity().why_no_room());
            }
            continue;
        };
        let write = || write_columns(&reservation, packed.buffer, payload_bytes, ticket.take());
        let Some(written) = MutexGuard::unlocked(&mut state, write) else {
            // The drive that failed, or the stripe with a bad sector, is left out of the next try.
            failures += usize::from(!reservation.has_bad_sector());
            state.blocks().abandon(reservation);
            if failures > state.members.count() {
                return Err(state.capacity().why_writes_fail());
            }
            parts.push(pieces);
            continue;
        };
        may_exceed_hosts = true;
        // No block may get a key that has been replaced, as that may be retired at any moment.
        if key != pool.keys.current() {
            state.blocks().abandon(reservation);
            parts.push(pieces);
            continue;
        }
        if origin == Origin::Dirty {
            state.blocks().note_ingest(payload_bytes, now);
            state.bottleneck.note_block(packing, now..pool.elapsed());
            if state.bottleneck.are_drives_saturated() {
                state.space.note_writer_held(pool.elapsed());
            }
        }
        if matches!(origin, Origin::Dirty | Origin::Inline) {
            mark_scattered(&mut state, &packed.extents, now)?;
        }
        let id = BlockId(state.db.add(Counter::LastBlock, 1));
        let coverage = record(&mut state, &in_block(packed.extents, id))?;
        let mut blocks = state.blocks();
        match coverage.live_bytes {
            0 => blocks.abandon(reservation),
            _ => blocks.add(
                id,
                reservation,
                written,
                logical_bytes as u64,
                coverage,
                (style, key),
            )?,
        }
    }
    Ok(())
}

/// Notes the large files of which a block holds separate parts.
fn mark_scattered(state: &mut State, extents: &[Extent], now: Duration) -> Result<()> {
    let block_bytes = state.settings.block_bytes as u64;
    for of_file in extents.chunk_by(|a, b| a.ino == b.ino) {
        if let [_, .., last] = of_file
            && last.start >= block_bytes
        {
            state.scattered.mark(&mut state.db, last.ino, now)?;
        }
    }
    Ok(())
}

fn frame_bytes(block_bytes: usize) -> usize {
    MAX_FRAME_BYTES.min(block_bytes.div_ceil(4).next_power_of_two())
}

/// The payload of each block that [`write_blocks`] would make of these pieces. It writes nothing.
pub fn trial_payloads(
    pieces: &[Piece],
    block_bytes: usize,
    compression: Compression,
) -> Vec<usize> {
    let (mut payloads, mut rest) = (Vec::new(), pieces.to_vec());
    while !rest.is_empty() {
        let [head, tail] = split(&rest, block_bytes);
        payloads.push(pack(&head, frame_bytes(block_bytes), None, || compression).payload_bytes);
        rest = tail;
    }
    payloads
}

fn in_block(mut extents: Vec<Extent>, id: BlockId) -> Vec<Extent> {
    for extent in &mut extents {
        if let Content::Frames { block, .. } = &mut extent.content {
            *block = id;
        }
    }
    extents
}

/// Reserves a stripe in a write buffer, or else on the data drives.
fn reserve(
    state: &mut State,
    pieces: &[Piece],
    origin: Origin,
    mode: Mode,
    payload_bytes: usize,
    now: Duration,
) -> Result<Option<Reservation>> {
    let Settings {
        block_bytes,
        policy,
        ..
    } = state.settings;
    let (ino, logical_bytes) = (pieces[0].ino, total_bytes(pieces));
    let address = address_of(ino, pieces[0].start, block_bytes);
    let (buffers, mut allocator) = state.buffers_and_allocator();
    let mut reserved = match origin {
        Origin::Blocks | Origin::Scattered => None,
        _ => buffers.reserve(&mut allocator, payload_bytes, logical_bytes, address, now)?,
    };
    let is_of_one_file = logical_bytes == block_bytes && pieces.iter().all(|it| it.ino == ino);
    if reserved.is_none() && is_of_one_file && origin != Origin::Blocks && policy != Policy::Paper {
        let file = (ino, origin == Origin::Scattered);
        reserved = allocator.reserve_in_run(file, mode, payload_bytes, now)?;
    }
    match reserved {
        None => allocator.reserve_new(mode, payload_bytes, address),
        reserved => Ok(reserved),
    }
}
