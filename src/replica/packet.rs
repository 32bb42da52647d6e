//! Cutting a stream's records into packets, which are compressed and summed.
//!
//! Each sum covers the one before, so a packet that is damaged, dropped or repeated is found before
//! any of it is used.

use super::record::{Record, bad_stream};
use crate::error::Result;
use crate::meta::record::{decode_body_onto, encode_body};
use crate::wire::Writer;

/// The most that a packet holds, before compression.
pub const MAX_PACKET_BYTES: usize = 1 << 20;
/// A record may span packets. The longest is that of a file with all the names that it may have.
const MAX_RECORD_BYTES: usize = 64 << 20;

type Length = [u8; 4];
type Chain = [u8; blake3::OUT_LEN];

fn next_sum(before: &Chain, body: &[u8]) -> Chain {
    blake3::keyed_hash(before, body).into()
}

#[derive(Default)]
pub struct Packer {
    records: Writer,
    packed_bytes: usize,
    sum: Chain,
}

impl Packer {
    pub fn push(&mut self, record: &Record) {
        self.push_with(|out| record.write(out));
    }

    /// Adds whatever `write` writes, as one record.
    pub fn push_with(&mut self, write: impl FnOnce(&mut Writer)) {
        let out = &mut self.records;
        out.0.drain(..std::mem::take(&mut self.packed_bytes));
        out.0.extend(Length::default());
        let start = out.0.len();
        write(out);
        let length: Length = ((out.0.len() - start) as u32).to_le_bytes();
        out.0[start - length.len()..start].copy_from_slice(&length);
    }

    pub fn waiting_bytes(&self) -> usize {
        self.records.0.len() - self.packed_bytes
    }

    /// A packet of up to so many of the waiting bytes, if there are any.
    pub fn pack(&mut self, limit_bytes: usize) -> Option<Vec<u8>> {
        let mut waiting =
            self.records.0[self.packed_bytes..].chunks(limit_bytes.min(MAX_PACKET_BYTES));
        let part = waiting.next()?;
        self.packed_bytes += part.len();
        let mut packet = encode_body(part);
        self.sum = next_sum(&self.sum, &packet);
        packet.extend(self.sum);
        Some(packet)
    }
}

#[derive(Default)]
pub struct Unpacker {
    records: Vec<u8>,
    read_bytes: usize,
    sum: Chain,
}

impl Unpacker {
    /// Takes the next packet, once [`Unpacker::pop`] has given every whole record.
    pub fn push(&mut self, packet: &[u8]) -> Result<()> {
        let parts = packet.split_last_chunk();
        let parts = parts.filter(|(body, sum)| next_sum(&self.sum, body) == **sum);
        let (body, sum) = parts.ok_or_else(|| bad_stream("a packet doesn't match its checksum"))?;
        self.sum = *sum;
        self.records.drain(..std::mem::take(&mut self.read_bytes));
        let limit_bytes = self.records.len() + MAX_PACKET_BYTES;
        decode_body_onto(body, &mut self.records, limit_bytes)
            .ok_or_else(|| bad_stream("a packet can't be unpacked"))
    }

    /// The next record, if all of it has come.
    pub fn pop(&mut self) -> Result<Option<Record>> {
        let Some((length, rest)) = self.records[self.read_bytes..].split_first_chunk() else {
            return Ok(None);
        };
        let len_bytes = u32::from_le_bytes(*length) as usize;
        if len_bytes > MAX_RECORD_BYTES {
            return Err(bad_stream("a record is too long"));
        }
        let Some(bytes) = rest.get(..len_bytes) else {
            return Ok(None);
        };
        self.read_bytes += length.len() + len_bytes;
        let record = Record::read(bytes).ok_or_else(|| bad_stream("a record is malformed"))?;
        Ok(Some(record))
    }
}
