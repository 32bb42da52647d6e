//! Where a stored block is, in a form that can be used without the pool's lock.

use std::ops::Range;
use std::sync::Arc;

use crate::coding::{Cell, Scheme, checksum};
use crate::drive::{DriveFile, DriveHandle};
use crate::error::{Error, Result};
use crate::ids::DriveId;
use crate::meta::{Block, Group};

/// Held by every read in progress. Space that is freed while a pin is the current one
/// is not reused until every clone of that pin has been dropped.
pub type Pin = Arc<()>;

/// One of the columns that a block uses, or its patch.
pub struct ColumnLocation {
    /// Its place in the group. A patch has that of the column that it stands in for.
    pub index: usize,
    pub drive: DriveId,
    /// `None` if the drive is lost, or the column is yet to be rebuilt.
    pub handle: Option<Arc<DriveHandle>>,
    /// The column is yet to be rebuilt, so its drive isn't expected to hold it.
    pub awaits_rebuild: bool,
    /// Where else some of it may be: on a replacement drive that is still being
    /// rebuilt, and on the drive that was replaced.
    pub last_resorts: Vec<Arc<DriveHandle>>,
}

/// All that it takes to read a block. While this lives, the block's stripe is not reused.
pub struct BlockLocation {
    pub block: Block,
    pub scheme: Scheme,
    pub symbol_bytes: usize,
    /// Any patch comes last.
    pub columns: Vec<ColumnLocation>,
    _pin: Pin,
}

impl BlockLocation {
    pub fn new(
        block: Block,
        scheme: Scheme,
        columns: Vec<ColumnLocation>,
        pin: Pin,
    ) -> BlockLocation {
        debug_assert_eq!(columns.len(), scheme.columns());
        BlockLocation {
            symbol_bytes: scheme.symbol_bytes(block.payload_bytes),
            block,
            scheme,
            columns,
            _pin: pin,
        }
    }

    /// A copy without the pin and the drives, for a job in a drive's queue. The caller's own pin
    /// protects the stripe while it waits. A job that hangs for good must hold no pin, or freed
    /// space would never be reused.
    pub fn unpinned(&self) -> BlockLocation {
        BlockLocation {
            block: self.block.clone(),
            columns: Vec::new(),
            _pin: Pin::default(),
            ..*self
        }
    }

    /// The location that the block would have with a patch for its group's column `index`. The
    /// patch has no drive handle yet. `None` if the block skips that column, or can have no patch.
    pub fn with_new_patch(mut self, index: usize) -> Option<BlockLocation> {
        let column = self.columns.iter().position(|at| at.index == index)?;
        self.scheme = self.scheme.with_patch(column)?;
        self.columns.truncate(self.scheme.width());
        self.columns.push(ColumnLocation {
            handle: None,
            last_resorts: Vec::new(),
            ..self.columns[column]
        });
        Some(self)
    }

    /// Whether this location has a drive handle that `earlier` lacks, as after a drive's return.
    pub fn has_drive_besides(&self, earlier: &BlockLocation) -> bool {
        let is_new = |new: &Arc<DriveHandle>| !earlier.handles().any(|old| Arc::ptr_eq(old, new));
        self.handles().any(is_new)
    }

    pub fn handles(&self) -> impl Iterator<Item = &Arc<DriveHandle>> {
        self.columns.iter().flat_map(|at| &at.handle)
    }

    /// The data symbols that hold a range of the payload.
    pub fn symbols_under(&self, range: &Range<usize>) -> Range<usize> {
        range.start / self.symbol_bytes..range.end.div_ceil(self.symbol_bytes)
    }

    pub fn is_patch(&self, column: usize) -> bool {
        column == self.scheme.width()
    }

    pub fn file(&self, column: usize) -> DriveFile {
        if self.is_patch(column) {
            DriveFile::Patches(self.block.group)
        } else {
            DriveFile::Column(self.block.group)
        }
    }

    /// Where the block's part of a column starts in its file.
    pub fn position(&self, column: usize) -> u64 {
        let patch = self.block.patch.filter(|_| self.is_patch(column));
        patch.map_or(self.block.position, |patch| patch.position)
    }

    pub fn offset_of(&self, cell: Cell) -> u64 {
        self.position(cell.column) + (cell.row * self.symbol_bytes) as u64
    }

    /// Whether a column is known to lack some of the block, whatever a read may say.
    pub fn is_missing(&self, column: usize) -> bool {
        !self.is_patch(column) && self.block.missing >> self.columns[column].index & 1 == 1
    }

    /// Where a symbol lies in a buffer that holds them all.
    pub fn span(&self, symbol: usize) -> Range<usize> {
        symbol * self.symbol_bytes..(symbol + 1) * self.symbol_bytes
    }

    /// Whether bytes pass a symbol's checksum.
    pub fn is_good(&self, symbol: usize, bytes: &[u8]) -> bool {
        let of_patch = self.block.patch.map(|patch| patch.checksum);
        self.block.checksums.get(symbol).copied().or(of_patch)
            == Some(symbol_checksum(symbol, bytes))
    }

    pub fn data_symbols(&self) -> Vec<usize> {
        (0..self.scheme.data_symbols()).collect()
    }
}

pub fn symbol_checksum(symbol: usize, bytes: &[u8]) -> u64 {
    checksum(symbol as u64, bytes)
}

/// How a block is coded. Its width is that of its group, less the columns that it skips.
pub fn scheme_of(group: &Group, block: &Block) -> Result<Scheme> {
    let width = (group.all_columns() & !block.skipped).count_ones() as usize;
    // Formats 1 and 2 stored a checksum for each copy of a mirror's one symbol.
    let is_stored_so = |scheme: &Scheme| {
        let checksums = block.checksums.len();
        checksums == scheme.symbols() || (scheme.is_mirror() && checksums == width)
    };
    group
        .scheme(block.mode, width)
        .filter(is_stored_so)
        .ok_or_else(|| Error::Corrupt(format!("block {} doesn't match its group", block.id)))
}

/// A column's place among those that a block uses. `None` if the block skips it.
pub fn place_in_ring(block: &Block, index: usize) -> Option<usize> {
    let skipped_before = (block.skipped & ((1 << index) - 1)).count_ones() as usize;
    (block.skipped >> index & 1 == 0).then_some(index - skipped_before)
}
