//! Mode-H under Reed-Solomon: column i holds symbol i, and any `width - 2`
//! columns give the rest.
//!
//! The matrix is reed-solomon-erasure's: the Vandermonde matrix `V[r][c] = r^c`
//! over GF(2^8), times the inverse of its top square. It is part of the format.

use std::sync::OnceLock;

use rusty_erasure::Matrix;

use super::kernel::Multiplier;
use super::read_plan::{Cost, Plan, ReachOf, bits, mask_of};
use super::recipe::Recipe;
use super::scheme::WIDTH_SLOTS;
use super::{Cell, Scheme};

/// Row i gives symbol i from the data symbols.
fn generator(width: usize) -> &'static Matrix {
    static CACHE: [OnceLock<Matrix>; WIDTH_SLOTS] = [const { OnceLock::new() }; WIDTH_SLOTS];
    CACHE[width].get_or_init(|| {
        rusty_erasure::compat::reed_solomon_erasure_matrix(width - 2, 2)
            .expect("every width fits the field")
    })
}

pub(super) fn encoder(width: usize) -> &'static Recipe {
    static CACHE: [OnceLock<Recipe>; WIDTH_SLOTS] = [const { OnceLock::new() }; WIDTH_SLOTS];
    CACHE[width].get_or_init(|| solve(width, (0..width - 2).collect(), vec![width - 2, width - 1]))
}

/// The recipe for `targets` from exactly `width - 2` other symbols.
fn solve(width: usize, sources: Vec<usize>, targets: Vec<usize>) -> Recipe {
    let generator = generator(width);
    let coefficients = generator
        .select_rows(&sources)
        .and_then(|known| generator.select_rows(&targets)?.multiply(&known.invert()?))
        .expect("any width - 2 rows of the generator are independent");
    Recipe::Product {
        sources,
        targets,
        matrix: Multiplier::new(coefficients.as_bytes()),
    }
}

/// There are only two candidates: the wanted columns themselves, or the
/// cheapest `width - 2` columns.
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
        rest => solve(
            scheme.width(),
            bits(to_read).collect(),
            bits(rest).collect(),
        ),
    };
    Some(Plan::new(scheme, bits(to_read).map(cell).collect(), recipe))
}
