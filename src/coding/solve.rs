//! Planning for Modes L and M by linear algebra, where copies and one XOR aren't enough.

use reed_solomon_erasure::galois_8::{div, mul};

use super::kernel::Multiplier;
use super::read_plan::{Plan, Reach, ReachOf};
use super::recipe::Recipe;
use super::{Cell, Mode, Scheme, reed_solomon};

/// The factor of a Mode-M column's second symbol in its patch, by the block's parities. With two
/// parities, a factor of 2 would add nothing to them at widths 8, 12 and 16.
const M_FACTORS: [u8; 3] = [1, 2, 4];

/// The symbols that a mixed patch is made of, each with its factor.
pub(super) fn patch_terms(scheme: Scheme, lost: usize) -> Vec<(usize, u8)> {
    let factor = |cell: Cell| match (scheme.mode(), cell.row) {
        (Mode::M, 1) => M_FACTORS[scheme.parities()],
        _ => 1,
    };
    let cells = scheme.cells_in(lost);
    cells
        .map(|cell| (scheme.symbol_at(cell), factor(cell)))
        .collect()
}

/// Adds a multiple of one row to another.
fn add(sum: &mut [u8], factor: u8, row: &[u8]) {
    sum.iter_mut()
        .zip(row)
        .for_each(|(sum, term)| *sum ^= mul(factor, *term));
}

/// A symbol's factor for each data symbol.
fn row_of(scheme: Scheme, symbol: usize) -> Vec<u8> {
    let mut row: Vec<u8> = vec![0; scheme.data_symbols()];
    if let Some(lost) = scheme
        .patched()
        .filter(|_| Some(symbol) == scheme.mixed_symbol())
    {
        for (term, factor) in patch_terms(scheme, lost) {
            add(&mut row, factor, &row_of(scheme, term));
        }
    } else if symbol < row.len() {
        row[symbol] = 1;
    } else if scheme.parities() == 1 {
        row.fill(1);
    } else {
        row = reed_solomon::row_of(scheme, symbol);
    }
    row
}

/// Gaussian elimination over the symbols that can be read, cheapest first.
///
/// Each row has a factor for each data symbol, and then one for each symbol that was added
/// to make it. So a row that reduces to zeros ends with the way to its symbol.
pub(super) fn solve(scheme: Scheme, reach: ReachOf, wanted: &[usize]) -> Option<Plan> {
    let (data, symbols) = (scheme.data_symbols(), scheme.symbols());
    let cells = (0..scheme.columns()).flat_map(|column| scheme.cells_in(column));
    let mut readable: Vec<(Reach, Cell)> = cells
        .filter_map(|cell| Some((reach(cell)?, cell)))
        .collect();
    readable.sort_unstable();
    let cell_of = |symbol: usize| {
        let mut cells = readable.iter().map(|(_, cell)| *cell);
        cells.find(|cell| scheme.symbol_at(*cell) == symbol)
    };
    let reduce = |basis: &[(usize, Vec<u8>)], symbol: usize| {
        let mut row = row_of(scheme, symbol);
        row.resize(data + symbols, 0);
        for (pivot, known) in basis {
            let factor = div(row[*pivot], known[*pivot]);
            add(&mut row, factor, known);
        }
        row
    };
    let mut basis: Vec<(usize, Vec<u8>)> = Vec::new();
    for symbol in readable.iter().map(|(_, cell)| scheme.symbol_at(*cell)) {
        let mut row = reduce(&basis, symbol);
        row[data + symbol] ^= 1;
        if let Some(pivot) = row[..data].iter().position(|factor| *factor != 0) {
            basis.push((pivot, row));
        }
    }

    let targets: Vec<usize> = (0..symbols)
        .filter(|symbol| wanted.contains(symbol) && cell_of(*symbol).is_none())
        .collect();
    let rows: Vec<Vec<u8>> = targets
        .iter()
        .map(|target| reduce(&basis, *target))
        .collect();
    if rows
        .iter()
        .any(|row| row[..data].iter().any(|factor| *factor != 0))
    {
        return None;
    }
    let sources: Vec<usize> = (0..symbols)
        .filter(|symbol| rows.iter().any(|row| row[data + symbol] != 0))
        .collect();
    let factors: Vec<u8> = rows
        .iter()
        .flat_map(|row| sources.iter().map(|source| row[data + source]))
        .collect();
    let reads = (0..symbols)
        .filter(|symbol| sources.contains(symbol) || wanted.contains(symbol))
        .filter_map(cell_of)
        .collect();
    let recipe = if targets.is_empty() {
        Recipe::Nothing
    } else {
        Recipe::Product {
            sources,
            targets,
            matrix: Multiplier::new(&factors),
        }
    };
    Some(Plan::new(scheme, reads, recipe))
}
