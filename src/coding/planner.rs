//! The read planner: given which cells can be had, and at what cost, what to
//! read and how to combine it. Reads, scrub, repair and the simulations all ask
//! here; each code's own search is in its module.

use super::read_plan::{Plan, Reach, mask_of};
use super::recipe::Recipe;
use super::solve::solve;
use super::{Cell, Code, Mode, Scheme, patch, rdp, reed_solomon, ring};

/// Plans how to get the `wanted` symbols, data or parity. `reach` returns `None`
/// for a cell that is missing or damaged.
///
/// The plan uses the fewest slow columns, then wakes the fewest, then reads the
/// fewest symbols, then keeps off busy columns, then touches the fewest columns.
/// A mixed patch, or the two parities of Mode-M, are used only if there is no other way. (Under RDP, with cells lost
/// in several columns, it is a good plan rather than the best.) There is none
/// only if the surviving cells do not determine the wanted symbols, or the
/// scheme has no such symbol.
pub fn plan(
    scheme: Scheme,
    reach: &dyn Fn(Cell) -> Option<Reach>,
    wanted: &[usize],
) -> Option<Plan> {
    if wanted.iter().any(|&symbol| symbol >= scheme.symbols()) {
        return None;
    }
    if let Some(lost) = scheme.patched() {
        return patch::plan(scheme, lost, reach, wanted, plan);
    }
    if let [symbol] = *wanted
        && let Some(cell) = scheme
            .cells_of(symbol)
            .find(|&c| reach(c) == Some(Reach::Ready))
    {
        return Some(Plan::new(scheme, vec![cell], Recipe::Nothing));
    }
    match (scheme.mode(), scheme.code()) {
        (Mode::M, _) if scheme.parities() > 1 => {
            ring::plan(scheme, reach, mask_of(wanted)).or_else(|| solve(scheme, reach, wanted))
        }
        (Mode::L | Mode::M, _) => ring::plan(scheme, reach, mask_of(wanted)),
        _ if scheme.is_mirror() => ring::plan(scheme, reach, mask_of(wanted)),
        (Mode::H, Code::Rs) => reed_solomon::plan(scheme, reach, mask_of(wanted)),
        (Mode::H, Code::Rdp) => rdp::plan(scheme, reach, wanted),
    }
}

/// A plan that reads each symbol from a column of its own, which is the quickest for one block of
/// Mode L or M. `None` unless all those cells are ready.
pub fn plan_across(
    scheme: Scheme,
    reach: &dyn Fn(Cell) -> Option<Reach>,
    wanted: &[usize],
) -> Option<Plan> {
    let first = |symbol: &usize| {
        scheme
            .cells_of(*symbol)
            .next()
            .filter(|cell| reach(*cell) == Some(Reach::Ready))
    };
    let cells: Vec<Cell> = wanted.iter().map(first).collect::<Option<_>>()?;
    Some(Plan::new(scheme, cells, Recipe::Nothing))
}

/// The mask of a few columns that hold all of a block. It moves round the ring with each
/// `turn`, so that the turns together use every drive alike. Mode-H has no such choice, unless it is a mirror.
pub fn share_of_ring(scheme: Scheme, turn: u64) -> u32 {
    let (width, first) = (scheme.width(), (turn % scheme.width() as u64) as usize);
    if scheme.is_mirror() {
        return 1 << first;
    } else if scheme.mode() == Mode::H {
        return u32::MAX;
    }
    let columns = (first..first + width).step_by(scheme.rows());
    columns.fold(0, |mask, column| mask | 1 << (column % width))
}
