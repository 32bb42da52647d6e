//! Patches, which make a block that has lost a column survive two more losses.
//!
//! In Mode-L a patch is the XOR of the column's three symbols, and in M it is a + 2b over
//! GF(2^8), for the column's a and b. Both are part of the format. Where no such mix would do,
//! the patch is a copy of the column.

use reed_solomon_erasure::galois_8::{div, mul};

use super::kernel::Multiplier;
use super::read_plan::{Plan, Reach, ReachOf};
use super::recipe::Recipe;
use super::{Cell, Mode, Scheme};

/// The symbols that a mixed patch is made of, each with its factor.
fn terms(scheme: Scheme, lost: usize) -> Vec<(usize, u8)> {
    let factor = |cell: Cell| match scheme.mode() {
        Mode::M => 1 + cell.row as u8,
        _ => 1,
    };
    scheme
        .cells_in(lost)
        .map(|cell| (scheme.symbol_at(cell), factor(cell)))
        .collect()
}

/// Makes a mixed patch from the symbols of its column.
pub(super) fn encoder(scheme: Scheme) -> Option<Recipe> {
    let (sources, factors): (Vec<usize>, Vec<u8>) =
        terms(scheme, scheme.patched()?).into_iter().unzip();
    Some(Recipe::Product {
        sources,
        targets: vec![scheme.mixed_symbol()?],
        matrix: Multiplier::new(&factors),
    })
}

/// `plan_plain` plans for a block with no patch.
pub(super) fn plan(
    scheme: Scheme,
    lost: usize,
    reach: ReachOf,
    wanted: &[usize],
    plan_plain: fn(Scheme, ReachOf, &[usize]) -> Option<Plan>,
) -> Option<Plan> {
    let plain = scheme.without_patch();
    if scheme.mixed_symbol().is_some() {
        return match plan_plain(plain, reach, wanted) {
            Some(plan) => Some(Plan::new(scheme, plan.reads, plan.recipe)),
            None => solve(scheme, lost, reach, wanted),
        };
    }
    // A copy stands in for each cell that is easier to read there.
    let source = |cell: Cell| {
        let copy = Cell {
            column: scheme.width(),
            ..cell
        };
        let sources = [Some(cell), (cell.column == lost).then_some(copy)];
        let readable = |cell: Cell| Some((reach(cell)?, cell));
        sources.into_iter().flatten().filter_map(readable).min()
    };
    let plan = plan_plain(plain, &|cell| Some(source(cell)?.0), wanted)?;
    let reads = plan.reads.iter().map(|cell| Some(source(*cell)?.1));
    let reads = reads.collect::<Option<Vec<Cell>>>()?;
    Some(Plan::new(scheme, reads, plan.recipe))
}

/// Adds a multiple of one row to another.
fn add(sum: &mut [u8], factor: u8, row: &[u8]) {
    sum.iter_mut()
        .zip(row)
        .for_each(|(sum, term)| *sum ^= mul(factor, *term));
}

/// A symbol's factor for each data symbol.
fn row_of(scheme: Scheme, lost: usize, symbol: usize) -> Vec<u8> {
    let mut row: Vec<u8> = vec![0; scheme.data_symbols()];
    if Some(symbol) == scheme.mixed_symbol() {
        for (term, factor) in terms(scheme, lost) {
            add(&mut row, factor, &row_of(scheme, lost, term));
        }
    } else if symbol < row.len() {
        row[symbol] = 1;
    } else {
        row.fill(1);
    }
    row
}

/// Gaussian elimination over the symbols that can be read, cheapest first.
///
/// Each row has a factor for each data symbol, and then one for each symbol that was added
/// to make it. So a row that reduces to zeros ends with the way to its symbol.
fn solve(scheme: Scheme, lost: usize, reach: ReachOf, wanted: &[usize]) -> Option<Plan> {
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
        let mut row = row_of(scheme, lost, symbol);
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
