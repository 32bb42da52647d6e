//! Turning dirty data into blocks: frames, a place, symbols, columns, extents.
//! Only finding the place and recording the result take the lock.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::MutexGuard;

use super::allocate::Spot;
use super::blocks::symbol_checksum;
use super::dirty::{Batch, Piece};
use super::members::Member;
use super::memory::Buffer;
use super::sets::address_of;
use super::state::Stuck;
use super::turns::Turn;
use super::{Pool, State};
use crate::coding::frame::{self, Frame, MAX_FRAME_BYTES};
use crate::coding::{Cell, Scheme};
use crate::drive::{Condition, DriveFile, Request};
use crate::error::{Error, Result};
use crate::ids::BlockId;
use crate::meta::{Block, Chore, Content, Counter, Extent};

static ZEROS: [u8; 4096] = [0; 4096];

/// Frames back to back, and the extents that they would be if all stayed live.
struct Packed {
    buffer: Buffer,
    payload_bytes: usize,
    extents: Vec<Extent>,
}

fn total_bytes(pieces: &[Piece]) -> usize {
    pieces.iter().map(|piece| piece.data.len()).sum()
}

/// Calls `each` with the bytes of adjoining pieces, `frame_bytes` at a time.
fn for_each_frame(run: &[Piece], frame_bytes: usize, mut each: impl FnMut(&[u8])) {
    let mut partial: Vec<u8> = Vec::new();
    for (index, piece) in run.iter().enumerate() {
        let mut rest: &[u8] = &piece.data;
        while !rest.is_empty() {
            let (part, after) = rest.split_at(rest.len().min(frame_bytes - partial.len()));
            rest = after;
            let ends_frame = partial.len() + part.len() == frame_bytes || index + 1 == run.len();
            if ends_frame && partial.is_empty() {
                each(part);
                continue;
            }
            partial.extend_from_slice(part);
            if ends_frame {
                each(&partial);
                partial.clear();
            }
        }
    }
}

fn pack(pieces: &[Piece], frame_bytes: usize) -> Packed {
    // With room for the parity, so that coding needs no copy.
    let mut buffer = Buffer::new(total_bytes(pieces) * 2);
    let mut payload_bytes = 0;
    let mut extents = Vec::new();
    for run in pieces.chunk_by(Piece::adjoins) {
        let position = payload_bytes;
        let mut frames: Vec<Frame> = Vec::new();
        for_each_frame(run, frame_bytes, |raw| {
            let frame = frame::pack(raw, &mut buffer[payload_bytes..]);
            payload_bytes += frame.stored_bytes as usize;
            frames.push(frame);
        });
        extents.push(Extent {
            ino: run[0].ino,
            start: run[0].start,
            len_bytes: total_bytes(run),
            content: Content::Frames {
                block: BlockId::default(),
                position,
                skip_bytes: 0,
                frames,
            },
        });
    }
    Packed {
        buffer,
        payload_bytes,
        extents,
    }
}

/// The pieces that hold the first `head_bytes`, and the rest.
fn split(pieces: &[Piece], head_bytes: usize) -> [Vec<Piece>; 2] {
    let [mut head, mut tail]: [Vec<Piece>; 2] = Default::default();
    let mut room_bytes = head_bytes as u64;
    for piece in pieces {
        let cut = piece.end().min(piece.start + room_bytes);
        room_bytes -= cut - piece.start;
        head.extend(piece.within(0..cut));
        tail.extend(piece.within(cut..u64::MAX));
    }
    [head, tail]
}

/// One column of a block, as slices of a buffer that holds its symbols, padded
/// to the end of its extent.
pub(super) fn column_parts(
    scheme: Scheme,
    column: usize,
    symbols: &Bytes,
    payload_bytes: usize,
) -> Vec<Bytes> {
    let symbol_bytes = scheme.symbol_bytes(payload_bytes);
    let mut spans: Vec<Range<usize>> = Vec::new();
    for row in 0..scheme.rows() {
        let start = scheme.symbol_at(Cell { column, row }) * symbol_bytes;
        match spans.last_mut() {
            Some(last) if last.end == start => last.end += symbol_bytes,
            _ => spans.push(start..start + symbol_bytes),
        }
    }
    let padding_bytes = scheme.column_bytes(payload_bytes) as usize - scheme.rows() * symbol_bytes;
    let padding = Bytes::from_static(&ZEROS[..padding_bytes]);
    spans
        .into_iter()
        .map(|span| symbols.slice(span))
        .chain([padding])
        .collect()
}

pub(super) fn as_slices(parts: &[Bytes]) -> Vec<&[u8]> {
    parts.iter().map(|part| &part[..]).collect()
}

/// Codes the payload at the start of `buffer`, and writes all its columns at
/// once. Returns the symbols' checksums, or `None` if any drive failed.
/// A turn ends as soon as the writes are queued.
pub(super) fn write_columns(
    spot: &Spot,
    mut buffer: Buffer,
    payload_bytes: usize,
    turn: Option<Turn>,
) -> Option<Vec<u64>> {
    let scheme = spot.scheme;
    let symbol_bytes = scheme.symbol_bytes(payload_bytes);
    buffer.resize(scheme.symbols() * symbol_bytes, payload_bytes);
    buffer[payload_bytes..scheme.data_symbols() * symbol_bytes].fill(0);
    scheme.encode(&mut buffer);
    let symbols = buffer.freeze();
    let (file, position) = (DriveFile::Column(spot.group), spot.position);
    let requests: Vec<Request<()>> = (spot.drives.iter().enumerate())
        .map(|(column, drive)| {
            let parts = column_parts(scheme, column, &symbols, payload_bytes);
            drive.queue_write(move |drive| drive.write(file, position, &as_slices(&parts)))
        })
        .collect();
    drop(turn);
    let checksums = symbols
        .chunks(symbol_bytes)
        .enumerate()
        .map(|(symbol, bytes)| symbol_checksum(symbol, bytes));
    let checksums: Vec<u64> = checksums.collect();
    let failures = requests
        .into_iter()
        .map(Request::wait)
        .filter(Result::is_err)
        .count();
    (failures == 0).then_some(checksums)
}

impl State {
    /// What to answer when one try after another has failed.
    pub(super) fn why_writes_fail(&self) -> Error {
        let is_full = |member: &Member| member.condition() == Condition::Full;
        match self.why_no_room() {
            Error::Full if !self.members.iter().any(is_full) => {
                Error::Unwritable("its drives keep failing; see `mendfs status`".into())
            }
            why => why,
        }
    }

    /// Makes extents of whatever in a written block is still part of its file.
    fn land(
        &mut self,
        batch: &Batch,
        extents: Vec<Extent>,
        spot: Spot,
        payload_bytes: usize,
        checksums: Vec<u64>,
    ) -> Result<()> {
        let id = BlockId(self.db.add(Counter::LastBlock, 1));
        let (mut logical_bytes, mut live_bytes): (u64, u64) = (0, 0);
        for mut extent in extents {
            if let Content::Frames { block, .. } = &mut extent.content {
                *block = id;
            }
            logical_bytes += extent.len_bytes as u64;
            for run in self
                .dirty
                .land(batch, extent.ino, extent.start..extent.end())
                .chunk_by(Piece::adjoins)
            {
                let len_bytes = total_bytes(run) as u64;
                live_bytes += len_bytes;
                extent
                    .within(run[0].start..run[0].start + len_bytes)
                    .map_or(Ok(()), |live| self.db.put(&live))?;
            }
        }
        if live_bytes == 0 {
            self.abandon(spot);
            return Ok(());
        }
        let block = Block {
            id,
            group: spot.group,
            position: spot.position,
            mode: spot.scheme.mode(),
            skipped: spot.skipped,
            missing: 0,
            payload_bytes,
            logical_bytes,
            live_bytes,
            chore: Chore::None,
            checksums: Vec::new(),
        };
        self.install(spot, block, checksums)
    }
}

impl Pool {
    /// Hands the batches that are due to the writers. With `all`, all are.
    pub(super) fn dispatch(self: &Arc<Self>, state: &mut MutexGuard<'_, State>, all: bool) {
        let block_bytes = state.settings.block_bytes;
        if state.stuck.is_some() {
            return;
        }
        let batches: Vec<Batch> =
            std::iter::from_fn(|| state.dirty.take_batch(block_bytes, all)).collect();
        if batches.is_empty() {
            return;
        }
        MutexGuard::unlocked(state, || {
            let mut turns = self.write_turns.lock();
            for batch in batches {
                let (pool, turn) = (self.clone(), turns.take());
                self.writers
                    .run(move || pool.run_batch(batch, block_bytes, turn));
            }
        });
    }

    fn run_batch(&self, batch: Batch, block_bytes: usize, turn: Turn) {
        let written = self.write_batch(&batch, block_bytes, Some(turn));
        let mut state = self.state.lock();
        state.dirty.finish(&batch);
        match written {
            Ok(()) => {}
            Err(Error::Full) => state.stuck = Some(Stuck::Full),
            Err(Error::Unwritable(why)) => state.stuck = Some(Stuck::Failed(why)),
            Err(error) => state.stuck = Some(Stuck::Failed(error.to_string())),
        }
        self.progress.notify_all();
    }

    /// Writes a batch as one block or, where only smaller gaps are left, as several.
    fn write_batch(&self, batch: &Batch, block_bytes: usize, mut turn: Option<Turn>) -> Result<()> {
        let frame_bytes = MAX_FRAME_BYTES.min(block_bytes.div_ceil(4).next_power_of_two());
        let mut parts: Vec<Vec<Piece>> = vec![batch.pieces.clone()];
        let (mut failures, mut may_exceed_hosts) = (0, true);
        while let Some(pieces) = parts.pop() {
            let Packed {
                buffer,
                payload_bytes,
                extents,
            } = pack(&pieces, frame_bytes);
            turn.iter().for_each(Turn::wait);
            let mut state = self.state.lock();
            state.reckon();
            let now = self.elapsed();
            let mode = state.mode_for(payload_bytes, now);
            let address = address_of(pieces[0].ino, pieces[0].start, block_bytes);
            let spot =
                match state.reserve_in_buffer(payload_bytes, total_bytes(&pieces), address, now)? {
                    None => state.reserve_new(mode, payload_bytes, address)?,
                    buffered => buffered,
                };
            let Some(spot) = spot else {
                let fitting_bytes = state.largest_payload(mode)?.min(total_bytes(&pieces) - 1);
                if fitting_bytes == 0 {
                    if !std::mem::take(&mut may_exceed_hosts)
                        || state.new_group_beyond_hosts().is_none()
                    {
                        return Err(state.why_no_room());
                    }
                    parts.push(pieces);
                    continue;
                }
                parts.extend(split(&pieces, fitting_bytes).into_iter().rev());
                continue;
            };
            match MutexGuard::unlocked(&mut state, || {
                write_columns(&spot, buffer, payload_bytes, turn.take())
            }) {
                Some(checksums) => {
                    state.ingest.record(now, payload_bytes as u64);
                    state.land(batch, extents, spot, payload_bytes, checksums)?;
                    may_exceed_hosts = true;
                }
                // The drive that failed is left out of the next try.
                None => {
                    state.abandon(spot);
                    failures += 1;
                    if failures > state.members.iter().count() {
                        return Err(state.why_writes_fail());
                    }
                    parts.push(pieces);
                }
            }
        }
        Ok(())
    }
}
