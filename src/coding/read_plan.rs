//! A plan for a read, and the costs by which each code's search compares plans.

use std::ops::Add;

use super::recipe::Recipe;
use super::{Cell, Scheme};

/// What reading a cell costs, cheapest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Reach {
    Ready,
    /// Its drive is better left to other reads, if that costs nothing.
    Busy,
    /// Its drive would have to spin up.
    Asleep,
    /// Its drive is answering late; a last resort.
    Slow,
}

/// Says how a cell can be read, or `None` if it is missing or damaged.
pub(super) type ReachOf<'a> = &'a dyn Fn(Cell) -> Option<Reach>;

/// The cells to read, and the way from them to the wanted symbols.
#[derive(Clone, Debug)]
pub struct Plan {
    /// Sorted by column, then row. No symbol appears twice.
    pub reads: Vec<Cell>,
    symbols: usize,
    pub(super) recipe: Recipe,
}

impl Plan {
    pub(super) fn new(scheme: Scheme, mut reads: Vec<Cell>, recipe: Recipe) -> Plan {
        reads.sort_unstable();
        Plan {
            reads,
            symbols: scheme.symbols(),
            recipe,
        }
    }

    /// Whether the reads are the wanted symbols themselves.
    pub fn is_copy(&self) -> bool {
        matches!(self.recipe, Recipe::Nothing)
    }

    /// Fills in the wanted symbols, given the read ones in their places.
    ///
    /// The buffer holds the same range of every symbol, of any length. Symbols
    /// that were not read may hold anything, and may be set to their true value
    /// along the way.
    ///
    /// # Panics
    /// If the buffer is not a whole number of bytes per symbol.
    pub fn combine(&self, block: &mut [u8]) {
        self.recipe.apply(self.symbols, block);
    }
}

/// The price of some reads. Fields compare in order, which is the preference.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Cost {
    slow_columns: u32,
    woken_columns: u32,
    symbols: u32,
    busy_columns: u32,
    columns: u32,
}

impl Cost {
    pub fn of_column(reach: Reach, symbols: u32) -> Cost {
        Cost {
            slow_columns: (reach == Reach::Slow).into(),
            woken_columns: (reach == Reach::Asleep).into(),
            symbols,
            busy_columns: (reach == Reach::Busy).into(),
            columns: 1,
        }
    }
}

impl Add for Cost {
    type Output = Cost;

    fn add(self, other: Cost) -> Cost {
        Cost {
            slow_columns: self.slow_columns + other.slow_columns,
            woken_columns: self.woken_columns + other.woken_columns,
            symbols: self.symbols + other.symbols,
            busy_columns: self.busy_columns + other.busy_columns,
            columns: self.columns + other.columns,
        }
    }
}

pub(super) fn mask_of(members: &[usize]) -> u32 {
    members.iter().fold(0, |mask, member| mask | 1 << member)
}

/// The positions of the set bits, ascending.
pub(super) fn bits(mask: impl Into<u64>) -> impl Iterator<Item = usize> {
    let mut mask: u64 = mask.into();
    std::iter::from_fn(move || {
        let lowest = (mask != 0).then(|| mask.trailing_zeros() as usize)?;
        mask &= mask - 1;
        Some(lowest)
    })
}
