//! The geometry of a coded block: its symbols, their size, and their cells.
//!
//! The modes are from Hasegawa and Kaneko, "Repair Bandwidth Reduction of Disk
//! Arrays Using Adaptive Erasure Coding and Data Compression": L and M lay copies
//! round a ring of columns, and H stores every symbol once. In every scheme the
//! block survives the loss of as many columns as its redundancy.

use std::ops::RangeInclusive;

use super::{Code, Mode, Redundancy};

const PAGE_BYTES: usize = 4096;
const CACHE_LINE_BYTES: usize = 64;
/// From this size on, padding a symbol to whole pages wastes at most 3%.
const LARGE_SYMBOL_BYTES: usize = 128 << 10;

/// A place for one symbol. It starts `row * symbol_bytes` into the block's
/// stripe, in its column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cell {
    pub column: usize,
    pub row: usize,
}

/// A mode and code at one redundancy and width.
///
/// A *block buffer* holds the distinct symbols back to back, data first, so its
/// start is the payload.
///
/// A [patch](super::patch) is one more column, after the others. If it mixes symbols, it is
/// also one more symbol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Scheme {
    mode: Mode,
    code: Code,
    redundancy: Redundancy,
    width: u8,
    rows: u8,
    /// The column that a patch stands in for.
    patched: Option<u8>,
}

impl Scheme {
    pub const MAX_WIDTH: usize = 32;

    pub fn widths(redundancy: Redundancy) -> RangeInclusive<usize> {
        redundancy.copies()..=Scheme::MAX_WIDTH
    }

    /// `None` outside [`Scheme::widths`], or for RDP with other than two parities. The code only
    /// matters in Mode-H.
    pub fn new(mode: Mode, code: Code, redundancy: Redundancy, width: usize) -> Option<Scheme> {
        let rows = match (mode, code) {
            _ if !Scheme::widths(redundancy).contains(&width) => return None,
            (Mode::H, Code::Rdp) if redundancy != Redundancy::TWO => return None,
            (Mode::H, Code::Rdp) => prime_for(width) - 1,
            _ => mode.copies(redundancy),
        };
        Some(Scheme {
            mode,
            code,
            redundancy,
            width: width as u8,
            rows: rows as u8,
            patched: None,
        })
    }

    /// The same block with a patch for a column. `None` at the greatest width, as a mask has
    /// no bit for one more column, and with no redundancy.
    pub fn with_patch(self, column: usize) -> Option<Scheme> {
        let may_have = self.width() < Scheme::MAX_WIDTH && self.redundancy.survives(1);
        (may_have && column < self.width()).then_some(Scheme {
            patched: Some(column as u8),
            ..self
        })
    }

    pub fn without_patch(self) -> Scheme {
        Scheme {
            patched: None,
            ..self
        }
    }

    /// The column that the patch stands in for.
    pub fn patched(&self) -> Option<usize> {
        self.patched.map(usize::from)
    }

    /// The patch's own symbol. `None` if there is no patch, or it is a copy of its column:
    /// Mode-H has nothing to mix, and at the least width one symbol wouldn't be enough.
    pub fn mixed_symbol(&self) -> Option<usize> {
        let mixes = self.mode != Mode::H && self.width() > self.redundancy.copies();
        (mixes && self.patched.is_some()).then_some(self.width())
    }

    /// Whether the patch may be on the drive of one of the block's own columns. One loss then
    /// takes both, so the block must be able to do without the patch, whatever else goes.
    pub fn patch_may_join(&self, column: usize) -> bool {
        let apart = self.patched().map_or(0, |lost| lost.abs_diff(column));
        self.mode != Mode::H && apart.min(self.width() - apart) > self.redundancy.losses()
    }

    /// How many columns there are, the patch included.
    pub fn columns(&self) -> usize {
        self.width() + usize::from(self.patched.is_some())
    }

    pub fn rows_in(&self, column: usize) -> usize {
        match self.mixed_symbol() {
            Some(_) if column == self.width() => 1,
            _ => self.rows(),
        }
    }

    pub fn cells_in(&self, column: usize) -> impl Iterator<Item = Cell> + use<> {
        (0..self.rows_in(column)).map(move |row| Cell { column, row })
    }

    pub fn mode(&self) -> Mode {
        self.mode
    }

    pub fn code(&self) -> Code {
        self.code
    }

    pub fn redundancy(&self) -> Redundancy {
        self.redundancy
    }

    pub fn parities(&self) -> usize {
        self.mode.parities(self.redundancy)
    }

    /// Whether each column is the whole payload. The Reed-Solomon parities of a single symbol equal
    /// that symbol, so the block has only the one, and any column can be read for it.
    pub fn is_mirror(&self) -> bool {
        (self.mode, self.code) == (Mode::H, Code::Rs) && self.width() == self.redundancy.copies()
    }

    /// The number of columns, without any patch.
    pub fn width(&self) -> usize {
        self.width.into()
    }

    /// Symbols per column.
    pub fn rows(&self) -> usize {
        self.rows.into()
    }

    /// Distinct symbols, parity included.
    pub fn symbols(&self) -> usize {
        match self.mode {
            Mode::L | Mode::M => self.width() + usize::from(self.mixed_symbol().is_some()),
            Mode::H if self.is_mirror() => 1,
            Mode::H => self.width() * self.rows(),
        }
    }

    /// How many symbols the payload is cut into. They are numbered first.
    pub fn data_symbols(&self) -> usize {
        match self.mode {
            Mode::L | Mode::M => self.width() - self.parities(),
            Mode::H => (self.width() - self.parities()) * self.rows(),
        }
    }

    /// The symbol that a cell holds.
    pub fn symbol_at(&self, cell: Cell) -> usize {
        debug_assert!(cell.column < self.columns() && cell.row < self.rows_in(cell.column));
        if let Some(column) = self.patched().filter(|_| cell.column == self.width()) {
            return self
                .mixed_symbol()
                .unwrap_or_else(|| self.symbol_at(Cell { column, ..cell }));
        }
        match self.mode {
            Mode::L | Mode::M => {
                (cell.column + cell.row + self.width() + 1 - self.rows()) % self.width()
            }
            Mode::H if self.is_mirror() => 0,
            Mode::H => cell.column * self.rows() + cell.row,
        }
    }

    /// Every cell that holds a symbol, outside any patch.
    pub fn cells_of(&self, symbol: usize) -> impl Iterator<Item = Cell> + use<> {
        let (mode, width, rows) = (self.mode, self.width(), self.rows());
        let copies = match mode {
            Mode::H if self.is_mirror() => width,
            Mode::H => 1,
            _ => rows * usize::from(symbol < width),
        };
        (0..copies).map(move |copy| match mode {
            Mode::L | Mode::M => Cell {
                column: (symbol + rows - 1 - copy) % width,
                row: copy,
            },
            Mode::H => Cell {
                column: symbol / rows + copy,
                row: symbol % rows,
            },
        })
    }

    /// The distinct symbols, ascending, in the columns whose bits are set.
    pub fn symbols_in(&self, columns: u32) -> Vec<usize> {
        let chosen = (0..self.columns()).filter(|column| columns >> column & 1 == 1);
        let cells = chosen.flat_map(|column| self.cells_in(column));
        let mut symbols: Vec<usize> = cells.map(|cell| self.symbol_at(cell)).collect();
        symbols.sort_unstable();
        symbols.dedup();
        symbols
    }

    /// The size of each symbol of a block with this payload.
    pub fn symbol_bytes(&self, payload_bytes: usize) -> usize {
        let bytes = payload_bytes.div_ceil(self.data_symbols());
        bytes.next_multiple_of(symbol_alignment(bytes))
    }

    /// The length of such a block's stripe: what it takes in each column.
    pub fn column_bytes(&self, payload_bytes: usize) -> u64 {
        self.bytes_in(0, payload_bytes)
    }

    /// What such a block takes in one column, which may be the patch.
    pub fn bytes_in(&self, column: usize, payload_bytes: usize) -> u64 {
        let bytes = self.rows_in(column) as u64 * self.symbol_bytes(payload_bytes) as u64;
        bytes.next_multiple_of(PAGE_BYTES as u64)
    }

    /// The largest payload that fits a stripe. Every smaller one fits too.
    pub fn max_payload(&self, column_bytes: u64) -> usize {
        let column_bytes = usize::try_from(column_bytes).unwrap_or(usize::MAX);
        let bytes = (column_bytes - column_bytes % PAGE_BYTES) / self.rows();
        (bytes - bytes % symbol_alignment(bytes)).saturating_mul(self.data_symbols())
    }
}

/// RDP's prime: the smallest odd one with a position for every column but Q.
fn prime_for(width: usize) -> usize {
    let primes = [3, 5, 7, 11, 13, 17, 19, 23, 29];
    primes
        .into_iter()
        .find(|prime| prime + 1 >= width)
        .unwrap_or(31)
}

fn symbol_alignment(symbol_bytes: usize) -> usize {
    if symbol_bytes >= LARGE_SYMBOL_BYTES {
        PAGE_BYTES
    } else {
        CACHE_LINE_BYTES
    }
}

/// A slot for each width, to cache what depends on nothing else.
pub(super) const WIDTH_SLOTS: usize = Scheme::MAX_WIDTH + 1;
