//! Patches, which give a block that has lost a column its redundancy back.
//!
//! In Mode-L a patch is the XOR of the column's symbols. In M it is a + cb over GF(2^8), for the
//! column's a and b. Both are part of the format. Where no such mix
//! would do, the patch is a copy of the column.

use super::kernel::Multiplier;
use super::read_plan::{Plan, ReachOf};
use super::recipe::Recipe;
use super::solve::{patch_terms, solve};
use super::{Cell, Scheme};

/// Makes a mixed patch from the symbols of its column.
pub(super) fn encoder(scheme: Scheme) -> Option<Recipe> {
    let (sources, factors): (Vec<usize>, Vec<u8>) =
        patch_terms(scheme, scheme.patched()?).into_iter().unzip();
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
            None => solve(scheme, reach, wanted),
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
