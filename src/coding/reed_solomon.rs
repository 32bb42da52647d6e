//! Mode-H under Reed-Solomon: column i holds symbol i, and as many columns as hold data give
//! the rest. Mode-M uses the same code if it has two parities.
//!
//! The matrix is reed-solomon-erasure's: the Vandermonde matrix `V[r][c] = r^c`
//! over GF(2^8), times the inverse of its top square. It is part of the format.

use std::sync::OnceLock;

use rusty_erasure::Matrix;

use super::kernel::Multiplier;
use super::read_plan::{Cost, Plan, ReachOf, bits, mask_of};
use super::recipe::Recipe;
use super::scheme::WIDTH_SLOTS;
use super::{Cell, Redundancy, Scheme};

/// A slot for each number of parities, and each width.
type Cache<T> = [[OnceLock<T>; WIDTH_SLOTS]; Redundancy::ALL.len()];

/// Row i gives symbol i from the data symbols.
fn generator(scheme: Scheme) -> &'static Matrix {
    static CACHE: Cache<Matrix> = [const { [const { OnceLock::new() }; _] }; _];
    CACHE[scheme.parities()][scheme.width()].get_or_init(|| {
        rusty_erasure::compat::reed_solomon_erasure_matrix(scheme.data_symbols(), scheme.parities())
            .expect("every width fits the field")
    })
}

/// A symbol's factor for each data symbol.
pub(super) fn row_of(scheme: Scheme, symbol: usize) -> Vec<u8> {
    let data = scheme.data_symbols();
    generator(scheme).as_bytes()[symbol * data..][..data].to_vec()
}

pub(super) fn encoder(scheme: Scheme) -> &'static Recipe {
    static CACHE: Cache<Recipe> = [const { [const { OnceLock::new() }; _] }; _];
    let (data, width) = (scheme.data_symbols(), scheme.width());
    CACHE[scheme.parities()][width]
        .get_or_init(|| solve(scheme, (0..data).collect(), (data..width).collect()))
}

/// The recipe for `targets` from exactly as many other symbols as hold data.
fn solve(scheme: Scheme, sources: Vec<usize>, targets: Vec<usize>) -> Recipe {
    let generator = generator(scheme);
    let coefficients = generator
        .select_rows(&sources)
        .and_then(|known| generator.select_rows(&targets)?.multiply(&known.invert()?))
        .expect("so many rows of the generator are independent");
    Recipe::Product {
        sources,
        targets,
        matrix: Multiplier::new(coefficients.as_bytes()),
    }
}

/// There are only two candidates: the wanted columns themselves, or the
/// cheapest that determine the block.
pub(super) fn plan(scheme: Scheme, reach: ReachOf, wanted: u32) -> Option<Plan> {
    let cell = |column| Cell { column, row: 0 };
    let cost = |columns: u32| {
        bits(columns).try_fold(Cost::default(), |sum, column| {
            Some(sum + Cost::of_column(reach(cell(column))?, 1))
        })
    };
    let mut usable: Vec<_> = (0..scheme.width())
        .filter_map(|column| Some((reach(cell(column))?, wanted >> column & 1 == 0, column)))
        .collect();
    usable.sort_unstable();
    let cheapest = usable.get(..scheme.data_symbols()).map(|usable| {
        let columns: Vec<_> = usable.iter().map(|&(.., column)| column).collect();
        mask_of(&columns)
    });
    let (_, to_read) = std::iter::once(wanted)
        .chain(cheapest)
        .filter_map(|columns| Some((cost(columns)?, columns)))
        .min_by_key(|&(cost, _)| cost)?;
    let recipe = match wanted & !to_read {
        0 => Recipe::Nothing,
        rest => solve(scheme, bits(to_read).collect(), bits(rest).collect()),
    };
    Some(Plan::new(scheme, bits(to_read).map(cell).collect(), recipe))
}
