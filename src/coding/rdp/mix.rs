//! Rebuilding one column from a mix of rows and diagonals.
//!
//! Each lost symbol can come from its row or from its diagonal. A row and a
//! diagonal cross in a cell that is then read once for both, so a mix reads up
//! to a quarter less than rows alone: 12 symbols instead of 16 at p = 5.

use super::equations::{Equations, SymbolSet};
use super::geometry::{diagonal, position};
use crate::coding::Scheme;
use crate::coding::read_plan::bits;
use crate::coding::recipe::XorStep;

/// Up to this many free choices (p = 13), every mix is tried. Beyond, a mix is
/// improved until changing no one or two choices helps.
const MAX_EXHAUSTIVE_CHOICES: u32 = 12;

/// The steps that read the least, or `None` unless all of `unknown` lies in one
/// column other than Q.
pub(super) fn rebuild_one_column(
    scheme: Scheme,
    unknown: SymbolSet,
    wanted: SymbolSet,
) -> Option<Vec<XorStep>> {
    let rows = scheme.rows();
    let lost = unknown.first()? / rows;
    if lost == scheme.width() - 1 || unknown.iter().any(|symbol| symbol / rows != lost) {
        return None;
    }
    let rows_in = |set: SymbolSet, column: usize| {
        let members = (0..rows).filter(|row| set.contains(column * rows + row));
        members.fold(0, |mask, row| mask | 1 << row)
    };
    let problem = Problem {
        scheme,
        lost,
        targets: rows_in(wanted & unknown, lost),
        wanted: (0..scheme.width()).map(|c| rows_in(wanted, c)).collect(),
    };
    let by_diagonal = problem.best_mix();
    let equations = Equations::of(scheme);
    let step = |row| {
        let target = lost * rows + row;
        match by_diagonal >> row & 1 {
            1 => equations.along_diagonal(diagonal(scheme, target), target),
            _ => equations.along_row(row, target),
        }
    };
    Some(bits(problem.targets).map(step).collect())
}

/// Sets of rows are bit masks. A mix is the set of targets taken by diagonal.
struct Problem {
    scheme: Scheme,
    lost: usize,
    targets: u64,
    /// For each column, the rows that are read whatever the mix.
    wanted: Vec<u64>,
}

impl Problem {
    fn diagonal_of(&self, row: usize) -> usize {
        diagonal(self.scheme, self.lost * self.scheme.rows() + row)
    }

    /// The symbols read from the other columns, then the columns touched.
    fn cost(&self, mix: u64) -> (u32, u32) {
        let (rows, prime) = (self.scheme.rows(), self.scheme.rows() + 1);
        let q = self.scheme.width() - 1;
        let home = position(self.scheme, self.lost);
        let read_in = |column| {
            if column == q {
                return bits(mix).fold(0, |mask, row| mask | 1 << self.diagonal_of(row));
            }
            // A diagonal moves down one row with each position.
            let shift = (position(self.scheme, column) + prime - home) % prime;
            let crossed = (mix << shift | mix >> (prime - shift)) & ((1 << rows) - 1);
            crossed | self.targets & !mix
        };
        (0..=q)
            .filter(|&column| column != self.lost)
            .map(|column| (read_in(column) | self.wanted[column]).count_ones())
            .fold((0, 0), |sum, read| (sum.0 + read, sum.1 + read.min(1)))
    }

    fn best_mix(&self) -> u64 {
        let free = bits(self.targets)
            .filter(|&row| self.diagonal_of(row) < self.scheme.rows())
            .fold(0u64, |mask, row| mask | 1 << row);
        if free.count_ones() <= MAX_EXHAUSTIVE_CHOICES {
            let next_subset = |&mix: &u64| (mix != free).then(|| mix.wrapping_sub(free) & free);
            return self.cheapest(0, std::iter::successors(Some(0), next_subset));
        }
        let mut mix = 0;
        loop {
            let changes =
                bits(free).flat_map(|a| bits(free >> a << a).map(move |b| 1 << a | 1 << b));
            let better = self.cheapest(mix, changes.map(|change: u64| mix ^ change));
            if better == mix {
                return mix;
            }
            mix = better;
        }
    }

    /// `current` wins a tie.
    fn cheapest(&self, current: u64, others: impl Iterator<Item = u64>) -> u64 {
        let mixes = std::iter::once(current).chain(others);
        mixes.min_by_key(|&mix| self.cost(mix)).unwrap_or(current)
    }
}
