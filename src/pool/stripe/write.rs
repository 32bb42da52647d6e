//! Coding a payload, and writing its columns to a reserved stripe.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::location::symbol_checksum;
use super::sequencer::Ticket;
use crate::coding::{Scheme, encode};
use crate::drive::{Client, DriveFile, DriveHandle, Request, WriteMark};
use crate::ids::GroupId;
use crate::pool::buffer::Buffer;

static ZEROS: [u8; 4096] = [0; 4096];

/// A stripe that is set aside for a block about to be written.
#[must_use = "its stripe stays taken until `BlockTable` adds, relocates or abandons it"]
pub struct Reservation {
    pub group: GroupId,
    pub position: u64,
    pub len_bytes: u64,
    /// The mask of the group's columns that the block won't use.
    pub skipped: u32,
    /// The mask of those that it will use, but that are on absent drives and must be rebuilt later.
    pub unwritten: u32,
    pub scheme: Scheme,
    /// The drive of each column that it will use. `None` for those that stay unwritten.
    pub drives: Vec<Option<Arc<DriveHandle>>>,
    /// Taken before its first write, so that a sync can tell whether any was lost.
    pub mark: WriteMark,
}

impl Reservation {
    /// Whether a write to the stripe failed on a bad sector, so that another there would fail too.
    pub fn has_bad_sector(&self) -> bool {
        let file = DriveFile::Column(self.group);
        let mut drives = self.drives.iter().flatten();
        drives.any(|drive| drive.has_bad_sector_at(file, self.position))
    }
}

/// What a block's row needs to know of its write.
pub struct Written {
    pub payload_bytes: usize,
    /// One for each symbol.
    pub checksums: Vec<u64>,
}

/// One column of a block, as slices of a buffer that holds its symbols, padded
/// to the end of its stripe.
pub fn column_parts(
    scheme: Scheme,
    column: usize,
    symbols: &Bytes,
    payload_bytes: usize,
) -> Vec<Bytes> {
    let symbol_bytes = scheme.symbol_bytes(payload_bytes);
    let mut spans: Vec<Range<usize>> = Vec::new();
    for cell in scheme.cells_in(column) {
        let start = scheme.symbol_at(cell) * symbol_bytes;
        match spans.last_mut() {
            Some(last) if last.end == start => last.end += symbol_bytes,
            _ => spans.push(start..start + symbol_bytes),
        }
    }
    let padding_bytes =
        scheme.bytes_in(column, payload_bytes) as usize - scheme.rows_in(column) * symbol_bytes;
    let padding = Bytes::from_static(&ZEROS[..padding_bytes]);
    let parts = spans.into_iter().map(|span| symbols.slice(span));
    parts.chain([padding]).collect()
}

pub fn as_slices(parts: &[Bytes]) -> Vec<&[u8]> {
    parts.iter().map(|part| &part[..]).collect()
}

/// Codes the payload at the start of `buffer`, and writes all its columns at once. `None` if any
/// drive failed. With a `ticket` the writes count as a user's, and otherwise as upkeep's. The
/// ticket is dropped as soon as they are queued.
pub fn write_columns(
    reservation: &Reservation,
    mut buffer: Buffer,
    payload_bytes: usize,
    ticket: Option<Ticket>,
) -> Option<Written> {
    let scheme = reservation.scheme;
    let symbol_bytes = scheme.symbol_bytes(payload_bytes);
    buffer.resize(scheme.symbols() * symbol_bytes, payload_bytes);
    buffer[payload_bytes..scheme.data_symbols() * symbol_bytes].fill(0);
    encode(scheme, &mut buffer);
    let symbols = buffer.freeze();
    let (file, position) = (DriveFile::Column(reservation.group), reservation.position);
    let client = ticket.as_ref().map_or(Client::Upkeep, |_| Client::User);
    let mut requests: Vec<Request<()>> = Vec::with_capacity(reservation.drives.len());
    for (column, drive) in reservation.drives.iter().enumerate() {
        let Some(drive) = drive else { continue };
        let parts = column_parts(scheme, column, &symbols, payload_bytes);
        requests.push(drive.queue_write(move |drive| {
            let _turn = drive.turns.claim(client);
            drive.write(file, position, &as_slices(&parts))
        }));
    }
    drop(ticket);
    let numbered = symbols.chunks(symbol_bytes).enumerate();
    let checksums = numbered.map(|(symbol, bytes)| symbol_checksum(symbol, bytes));
    let checksums: Vec<u64> = checksums.collect();
    let answers = requests.into_iter().map(Request::wait);
    let failures = answers.filter(Result::is_err).count();
    (failures == 0).then_some(Written {
        payload_bytes,
        checksums,
    })
}
