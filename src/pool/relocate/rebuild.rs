//! Working out one block's part of some columns, or its patch. The planner says what to read,
//! each symbol is verified, and nothing is decompressed or re-encoded.

use bytes::Bytes;

use crate::coding::{Cell, encode_patch};
use crate::drive::Client;
use crate::error::{Error, Result};
use crate::meta::Block;
use crate::pool::Pool;
use crate::pool::block::{BlockJob, heal, with_returned_drives};
use crate::pool::buffer::{Buffer, copy_to_bytes};
use crate::pool::stripe::{
    BlockLocation, ColumnLocation, Fetch, Salvage, column_parts, page_write, symbol_checksum,
};

/// The writes for one column of a block: where each goes, and its bytes.
type Writes = Vec<(u64, Vec<Bytes>)>;

/// What is to be written of one block.
pub struct Rebuilt {
    pub block: Block,
    pub column_bytes: u64,
    /// By the column's place in the group. A patch has no position yet.
    pub columns: Vec<(usize, Writes)>,
    pub patch_checksum: u64,
    /// The mask of those columns that lack a symbol.
    pub incomplete: u32,
}

#[derive(Clone, Copy)]
pub struct Rebuild {
    /// The group's columns that are wanted.
    pub mask: u32,
    /// A patch is wanted in place of the one column.
    pub is_patch: bool,
    pub client: Client,
    /// Whether successive runs of blocks are read from different drives, which helps a group that
    /// is on every drive. In a larger pool, the groups' placement already spreads the reads evenly.
    pub spreads: bool,
}

impl Rebuild {
    fn fetch<'a>(&self, location: &'a BlockLocation) -> Fetch<'a> {
        let fetch = Fetch::new(location, self.client);
        if self.spreads { fetch.spread() } else { fetch }
    }
}

impl BlockJob for Rebuild {
    type Done = Rebuilt;

    fn cells(&self, location: &BlockLocation) -> Vec<Cell> {
        self.fetch(location).cells(&symbols_in(location, self.mask))
    }

    fn run(&self, pool: &Pool, location: BlockLocation) -> Result<Rebuilt> {
        if self.is_patch {
            patch_block(pool, location, self)
        } else {
            rebuild_block(pool, &location, self)
        }
    }
}

/// The block's own columns that are among some of its group's.
fn columns_in(
    location: &BlockLocation,
    mask: u32,
) -> impl Iterator<Item = (usize, &ColumnLocation)> {
    let own = location.columns.iter().take(location.scheme.width());
    own.enumerate()
        .filter(move |(_, at)| mask >> at.index & 1 == 1)
}

fn symbols_in(location: &BlockLocation, mask: u32) -> Vec<usize> {
    let columns = columns_in(location, mask).fold(0, |columns, (column, _)| columns | 1 << column);
    location.scheme.symbols_in(columns)
}

fn patch_block(pool: &Pool, location: BlockLocation, job: &Rebuild) -> Result<Rebuilt> {
    let mask = job.mask;
    let (block, index) = (location.block.clone(), mask.trailing_zeros() as usize);
    let mut rebuilt = Rebuilt {
        column_bytes: location.scheme.column_bytes(block.payload_bytes),
        columns: Vec::new(),
        patch_checksum: 0,
        incomplete: mask & !block.skipped,
        block,
    };
    let Some(location) = location.with_new_patch(index) else {
        return Ok(rebuilt);
    };
    let (scheme, mut fetch) = (location.scheme, job.fetch(&location));
    let symbols = fetch.symbols_or_salvage(&symbols_in(&location, mask));
    heal(pool, &location, fetch.faults());
    let mut symbols = match symbols {
        Err(Error::BeyondRepair(_)) => return Ok(rebuilt),
        symbols => symbols?,
    };
    encode_patch(scheme, &mut symbols);
    if let Some(mixed) = scheme.mixed_symbol() {
        rebuilt.patch_checksum = symbol_checksum(mixed, &symbols[location.span(mixed)]);
    }
    let payload_bytes = location.block.payload_bytes;
    let parts = column_parts(scheme, scheme.width(), &symbols.freeze(), payload_bytes);
    // Copies, so that patches that wait for their drive don't keep whole blocks in memory.
    let parts: Vec<Bytes> = parts.iter().map(|part| copy_to_bytes(part)).collect();
    (rebuilt.columns, rebuilt.incomplete) = (vec![(index, vec![(0, parts)])], 0);
    Ok(rebuilt)
}

/// Works out one block's part of the columns in `mask`, or as much of it as can be had.
fn rebuild_block(pool: &Pool, location: &BlockLocation, job: &Rebuild) -> Result<Rebuilt> {
    let mask = job.mask;
    let (block, scheme) = (&location.block, location.scheme);
    let (listed, wanted) = (|| columns_in(location, mask), symbols_in(location, mask));
    let whole = |symbols: Buffer| -> Vec<(usize, Writes)> {
        let symbols = symbols.freeze();
        let parts = |column: usize| column_parts(scheme, column, &symbols, block.payload_bytes);
        let writes = |column: usize| vec![(block.position, parts(column))];
        let columns = listed().map(|(column, at)| (at.index, writes(column)));
        columns.collect()
    };
    let (mut fetch, mut incomplete) = (job.fetch(location), 0);
    let columns = fetch.symbols(&wanted).map(whole).or_else(|_| {
        let mut salvage = Salvage::new(location);
        if salvage.recover(&wanted) {
            return Ok(whole(salvage.into_symbols()));
        }
        salvage.obstacle().map_or(Ok(()), Err)?;
        if let Some(now) = with_returned_drives(pool, location) {
            let again = rebuild_block(pool, &now, job)?;
            incomplete = again.incomplete;
            return Ok(again.columns);
        }
        let partial = |(column, at): (usize, &ColumnLocation)| {
            let cells = scheme.cells_in(column);
            let known = cells.filter_map(|cell| page_write(location, &salvage, cell, false));
            let writes: Writes = known.map(|(at, bytes)| (at, vec![bytes.into()])).collect();
            incomplete |= u32::from(writes.len() < scheme.rows()) << at.index;
            (at.index, writes)
        };
        Ok::<_, Error>(listed().map(partial).collect())
    });
    heal(pool, location, fetch.faults());
    Ok(Rebuilt {
        block: block.clone(),
        column_bytes: scheme.column_bytes(block.payload_bytes),
        patch_checksum: 0,
        columns: columns?,
        incomplete,
    })
}
