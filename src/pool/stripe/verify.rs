//! Checking every cell of a block's columns, and working out the writes that mend them.

use super::fetch::Fault;
use super::location::BlockLocation;
use super::salvage::{PAGE_BYTES, Salvage};
use crate::coding::Cell;
use crate::drive::DriveHandle;
use crate::pool::buffer::Buffer;

/// A block's part of one column as it was read, and what was wrong with each row.
pub struct CheckedColumn {
    column: usize,
    bytes: Buffer,
    faults: Vec<Option<Fault>>,
}

impl CheckedColumn {
    /// If the whole can't be read, each cell is tried by itself.
    pub fn read(location: &BlockLocation, column: usize, drive: &DriveHandle) -> CheckedColumn {
        let (file, position) = (location.file(column), location.position(column));
        let mut bytes = Buffer::new(location.scheme.rows_in(column) * location.symbol_bytes);
        let is_read = drive.read(file, position, &mut bytes).is_ok();
        let check = |(row, bytes): (usize, &mut [u8])| {
            let cell = Cell { column, row };
            if !is_read && let Err(error) = drive.read(file, location.offset_of(cell), bytes) {
                return Some(Fault::of(&error));
            }
            (!location.is_good(location.scheme.symbol_at(cell), bytes)).then_some(Fault::Wrong)
        };
        let rows = bytes.chunks_mut(location.symbol_bytes).enumerate();
        let faults = rows.map(check).collect();
        CheckedColumn {
            column,
            bytes,
            faults,
        }
    }

    pub fn fault_in(&self, row: usize) -> Option<Fault> {
        self.faults[row]
    }

    pub fn faults(&self) -> Vec<(Cell, Fault)> {
        let (column, rows) = (self.column, self.faults.iter().enumerate());
        rows.filter_map(|(row, fault)| Some((Cell { column, row }, (*fault)?)))
            .collect()
    }
}

/// A salvage that starts from the cells that have passed their checksums.
pub fn salvage_from<'a>(
    location: &'a BlockLocation,
    columns: &[Option<CheckedColumn>],
) -> Salvage<'a> {
    let mut salvage = Salvage::new(location);
    for read in columns.iter().flatten() {
        for row in (0..read.faults.len()).filter(|row| read.faults[*row].is_none()) {
            let column = read.column;
            let symbol = location.scheme.symbol_at(Cell { column, row });
            salvage.offer(symbol, &read.bytes[location.span(row)]);
        }
    }
    salvage
}

/// The write that mends a cell: its offset in the column, and its bytes.
///
/// The write covers whole pages if the cell's neighbours are known. Otherwise it covers just the
/// cell, or is `None` if the cell is `unreadable`: to write part of a page, the host must read it.
pub fn page_write(
    location: &BlockLocation,
    salvage: &Salvage<'_>,
    cell: Cell,
    unreadable: bool,
) -> Option<(u64, Vec<u8>)> {
    let (scheme, symbol_bytes) = (location.scheme, location.symbol_bytes);
    let symbol = |row: usize| salvage.symbol(scheme.symbol_at(Cell { row, ..cell }));
    let (own, span) = (symbol(cell.row)?, location.span(cell.row));
    let pages = span.start / PAGE_BYTES * PAGE_BYTES..span.end.next_multiple_of(PAGE_BYTES);
    let end_row = pages.end.div_ceil(symbol_bytes);
    let rows = pages.start / symbol_bytes..end_row.min(scheme.rows_in(cell.column));
    let skip_bytes = pages.start - location.span(rows.start).start;
    let Some(symbols) = rows.map(symbol).collect::<Option<Vec<&[u8]>>>() else {
        return (!unreadable).then(|| (location.offset_of(cell), own.to_vec()));
    };
    let mut bytes = symbols.concat().split_off(skip_bytes);
    bytes.resize(pages.len(), 0);
    Some((location.position(cell.column) + pages.start as u64, bytes))
}
