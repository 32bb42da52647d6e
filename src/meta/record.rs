//! One record of a log: a header, then changes compressed in frames.
//!
//! A record starts on a sector boundary, so writing it can't tear the one
//! before. Its header's checksum is seeded with its pool, log and offset, so a
//! record in any other place is garbage.

use crate::coding::frame::{self, Frame, MAX_FRAME_BYTES};
use crate::coding::{Codec, Compression, checksum};
use crate::drive::Generation;
use crate::ids::PoolId;
use crate::wire::{Reader, Writer};

pub const SECTOR_BYTES: u64 = 4096;
pub const HEADER_BYTES: usize = 48;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Part of the checkpoint. Means nothing until a commit follows.
    Rows = 1,
    /// A commit. Together with the records before it, it gives a state that the pool really had.
    Commit = 2,
    /// A commit after which the pool was shut down in good order.
    Closed = 3,
    /// Starts a log that has no checkpoint, and lists the logs that come before it.
    Bases = 4,
}

impl Kind {
    pub fn is_commit(self) -> bool {
        matches!(self, Kind::Commit | Kind::Closed)
    }
}

/// Where a record belongs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    pub pool: PoolId,
    pub generation: Generation,
    pub offset: u64,
}

impl Address {
    pub fn write(&self, out: &mut Writer) {
        out.word(self.pool.0 as u64)
            .word((self.pool.0 >> 64) as u64);
        out.word(self.generation.epoch).word(self.generation.number);
        out.word(self.generation.nonce.into()).word(self.offset);
    }

    fn seed(&self) -> u64 {
        let mut out = Writer::default();
        self.write(&mut out);
        checksum(0, &out.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub kind: Kind,
    /// Nanoseconds since 1970.
    pub time_nanos: u64,
    /// Where this log's first commit starts, once it has one.
    pub checkpoint_bytes: u64,
    pub body_bytes: u64,
    pub body_checksum: u64,
}

impl Header {
    pub fn encode(&self, at: &Address) -> Vec<u8> {
        let mut out = Writer::default();
        out.word(self.kind as u64)
            .word(self.time_nanos)
            .word(self.checkpoint_bytes);
        out.word(self.body_bytes).word(self.body_checksum);
        out.word(checksum(at.seed(), &out.0));
        out.0
    }

    pub fn decode(bytes: &[u8], at: &Address) -> Option<Header> {
        let mut fields = Reader(bytes);
        let kind = fields.word()?;
        let header = Header {
            kind: [Kind::Rows, Kind::Commit, Kind::Closed]
                .into_iter()
                .chain((at.offset == 0).then_some(Kind::Bases))
                .find(|known| *known as u64 == kind)?,
            time_nanos: fields.word()?,
            checkpoint_bytes: fields.word().filter(|bytes| *bytes <= at.offset)?,
            body_bytes: fields.word().filter(|bytes| *bytes < 1 << 48)?,
            body_checksum: fields.word()?,
        };
        (fields.word()? == checksum(at.seed(), &bytes[..HEADER_BYTES - 8])).then_some(header)
    }

    /// The whole record, with its padding.
    pub fn record(&self, at: &Address, body: Vec<u8>) -> Vec<u8> {
        let mut record = [self.encode(at), body].concat();
        record.resize(self.record_bytes() as usize, 0);
        record
    }

    /// The length of the whole record, with its padding.
    pub fn record_bytes(&self) -> u64 {
        (HEADER_BYTES as u64 + self.body_bytes).next_multiple_of(SECTOR_BYTES)
    }
}

pub fn encode_body(changes: &[u8]) -> Vec<u8> {
    let mut out = Writer::default();
    let mut stored = vec![0; changes.len().min(MAX_FRAME_BYTES)];
    for raw in changes.chunks(MAX_FRAME_BYTES) {
        let frame = frame::pack(Compression::Lz4, raw, &mut stored);
        out.int(frame.raw_bytes)
            .bytes(&stored[..frame.stored_bytes as usize]);
    }
    out.0
}

/// Unpacks a record's body. It allocates a frame at a time, so a bad length can't exhaust memory.
pub fn decode_body(body: &[u8]) -> Option<Vec<u8>> {
    let mut changes = Vec::new();
    decode_body_onto(body, &mut changes, usize::MAX).map(|()| changes)
}

/// Unpacks a body to the end of `changes`, unless that would make those longer than `limit_bytes`.
pub fn decode_body_onto(body: &[u8], changes: &mut Vec<u8>, limit_bytes: usize) -> Option<()> {
    let mut reader = Reader(body);
    while !reader.is_empty() {
        let raw_bytes: u32 = reader.int().filter(|raw| *raw <= MAX_FRAME_BYTES as u32)?;
        let stored = reader.bytes()?;
        let frame = Frame {
            raw_bytes,
            stored_bytes: stored.len().try_into().ok()?,
            checksum: 0,
        };
        let start = changes.len();
        changes.resize(
            Some(start + raw_bytes as usize).filter(|len| *len <= limit_bytes)?,
            0,
        );
        frame
            .unpack(Codec::Lz4, stored, &mut changes[start..])
            .ok()?;
    }
    Some(())
}
