//! Mode-H under row-diagonal parity (Corbett et al., "Row-Diagonal Parity for
//! Double Disk Failure Correction"), which needs only XOR.
//!
//! With a prime p, each column has p - 1 rows. Data columns stand at positions
//! 0, 1, ... and P at p - 1; positions between count as zeros. A row of P is the
//! XOR of that row's data. The cell at (position, row) lies on diagonal
//! `(position - row) mod p`, as in Nakamura and Uehara, "Performance Evaluation
//! of 2FT RAID". Row g of Q is the XOR of diagonal g; the last is not stored.

mod equations;
mod geometry;
mod mix;

use std::cmp::Reverse;
use std::sync::OnceLock;

use self::equations::{Equations, SymbolSet};
use super::read_plan::{Plan, ReachOf};
use super::recipe::{Recipe, XorStep};
use super::scheme::WIDTH_SLOTS;
use super::{Reach, Scheme};

pub(super) fn encoder(scheme: Scheme) -> &'static Recipe {
    static CACHE: [OnceLock<Recipe>; WIDTH_SLOTS] = [const { OnceLock::new() }; WIDTH_SLOTS];
    CACHE[scheme.width()].get_or_init(|| {
        let parity = (scheme.data_symbols()..scheme.symbols()).collect();
        let steps = Equations::of(scheme).solve(parity, parity);
        Recipe::Xor(steps.expect("the data determines the parity"))
    })
}

pub(super) fn plan(scheme: Scheme, reach: ReachOf, wanted: &[usize]) -> Option<Plan> {
    let cell = |symbol| scheme.cells_of(symbol).next();
    let wanted: SymbolSet = wanted.iter().copied().collect();
    let reach_of = |symbol| reach(cell(symbol)?);
    if wanted.len() <= scheme.data_symbols()
        && wanted.iter().all(|s| reach_of(s) == Some(Reach::Ready))
    {
        let reads = wanted.iter().filter_map(cell).collect();
        return Some(Plan::new(scheme, reads, Recipe::Nothing));
    }
    let reaches: Vec<_> = (0..scheme.symbols()).map(reach_of).collect();
    let unread = unread_symbols(scheme, &reaches, wanted);
    let steps = match mix::rebuild_one_column(scheme, unread, wanted) {
        Some(steps) => steps,
        None => Equations::of(scheme).solve(unread, wanted)?,
    };
    let sources: SymbolSet = steps.iter().flat_map(|s| &s.sources).copied().collect();
    let reads = (wanted | sources).without(unread);
    let reads = reads.iter().filter_map(cell).collect();
    Some(Plan::new(scheme, reads, recipe_of(steps)))
}

fn recipe_of(steps: Vec<XorStep>) -> Recipe {
    if steps.is_empty() {
        Recipe::Nothing
    } else {
        Recipe::Xor(steps)
    }
}

/// The lost symbols, and those of every column that the plan can do without and
/// is better off without: the dearest first, and wanted columns last.
fn unread_symbols(scheme: Scheme, reaches: &[Option<Reach>], wanted: SymbolSet) -> SymbolSet {
    let with_reach = |symbols: std::ops::Range<usize>, reach| -> SymbolSet {
        symbols.filter(|&symbol| reaches[symbol] == reach).collect()
    };
    // A ready column is worth dropping only when more than the block is wanted.
    let levels = if wanted.len() > scheme.data_symbols() {
        &[Reach::Slow, Reach::Asleep, Reach::Ready][..]
    } else {
        &[Reach::Slow, Reach::Asleep]
    };
    let mut unread = with_reach(0..scheme.symbols(), None);
    for &level in levels {
        let mut columns: Vec<_> = (0..scheme.width())
            .map(|column| (column, column * scheme.rows()))
            .map(|(column, top)| (column, with_reach(top..top + scheme.rows(), Some(level))))
            .filter(|(_, symbols)| !symbols.is_empty())
            .collect();
        columns.sort_by_key(|&(column, symbols)| ((symbols & wanted).len(), Reverse(column)));
        for (_, symbols) in columns {
            if Equations::of(scheme).determine(unread | symbols, wanted) {
                unread = unread | symbols;
            }
        }
    }
    unread
}
