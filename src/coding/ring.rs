//! Planning for modes L and M, whose copies lie round a ring of columns.
//!
//! Both come down to covering a set of symbols with the cheapest columns. With one parity,
//! any one symbol may instead be the XOR of all the others. A mirror is planned in the same way.

use super::read_plan::{Cost, Plan, ReachOf, bits};
use super::recipe::{Recipe, XorStep};
use super::{Cell, Scheme};

/// The equation of Mode-M with one parity, solved for `target`.
pub(super) fn from_the_rest(scheme: Scheme, target: usize) -> Recipe {
    let sources = (0..scheme.symbols()).filter(|&s| s != target).collect();
    Recipe::Xor(vec![XorStep { target, sources }])
}

pub(super) fn plan(scheme: Scheme, reach: ReachOf, wanted: u32) -> Option<Plan> {
    let all = u32::MAX >> (32 - scheme.symbols());
    let mut search = Search {
        scheme,
        reach,
        solved: Vec::new(),
    };
    let computable = if scheme.parities() == 1 && !scheme.is_mirror() {
        wanted
    } else {
        0
    };
    // The copy comes first, so it wins a tie.
    let (_, to_read, computed) = std::iter::once((wanted, None))
        .chain(bits(computable).map(|symbol| (all & !(1 << symbol), Some(symbol))))
        .filter_map(|(to_read, computed)| Some((search.cost(to_read)?, to_read, computed)))
        .min_by_key(|&(cost, ..)| cost)?;
    let recipe = computed.map_or(Recipe::Nothing, |symbol| from_the_rest(scheme, symbol));
    Some(Plan::new(scheme, search.cells(to_read)?, recipe))
}

/// The first column of the cheapest cover of some symbols.
#[derive(Clone, Copy)]
struct Choice {
    column: usize,
    /// The symbols to take from that column.
    taken: u32,
    /// Of the whole cover.
    cost: Cost,
}

/// An exact search. It always covers the lowest symbol next, and a column holds
/// only neighbouring symbols, so it meets a few distinct sets per column.
struct Search<'a> {
    scheme: Scheme,
    reach: ReachOf<'a>,
    solved: Vec<(u32, Option<Choice>)>,
}

impl Search<'_> {
    fn cost(&mut self, symbols: u32) -> Option<Cost> {
        match symbols {
            0 => Some(Cost::default()),
            _ => Some(self.best(symbols)?.cost),
        }
    }

    fn best(&mut self, symbols: u32) -> Option<Choice> {
        if let Some(&(_, known)) = self.solved.iter().rfind(|(set, _)| *set == symbols) {
            return known;
        }
        let best = self
            .scheme
            .cells_of(symbols.trailing_zeros() as usize)
            .filter_map(|cell| self.starting_with(cell, symbols))
            .min_by_key(|choice| choice.cost);
        self.solved.push((symbols, best));
        best
    }

    /// Reads `cell`, and whatever else its column offers at no greater cost.
    fn starting_with(&mut self, cell: Cell, symbols: u32) -> Option<Choice> {
        let paid = (self.reach)(cell)?;
        let taken = self
            .offers(cell.column, symbols)
            .filter(|&other| other == cell || (self.reach)(other).is_some_and(|r| r <= paid))
            .fold(0, |mask, other| mask | 1 << self.scheme.symbol_at(other));
        let cost = Cost::of_column(paid, u32::count_ones(taken)) + self.cost(symbols & !taken)?;
        Some(Choice {
            column: cell.column,
            taken,
            cost,
        })
    }

    /// The cells of a column that hold any of `symbols`.
    fn offers(&self, column: usize, symbols: u32) -> impl Iterator<Item = Cell> {
        (0..self.scheme.rows())
            .map(move |row| Cell { column, row })
            .filter(move |&cell| symbols >> self.scheme.symbol_at(cell) & 1 == 1)
    }

    fn cells(&mut self, mut symbols: u32) -> Option<Vec<Cell>> {
        let mut cells = Vec::new();
        while symbols != 0 {
            let choice = self.best(symbols)?;
            cells.extend(self.offers(choice.column, choice.taken));
            symbols &= !choice.taken;
        }
        Some(cells)
    }
}
