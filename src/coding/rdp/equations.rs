//! RDP as linear equations over GF(2): each row, and each stored diagonal with
//! its symbol of Q, XORs to zero.
//!
//! Two lost columns always yield to the chain: an equation with one unknown,
//! then the next that this opens. Scattered damage can stall the chain while
//! the symbols are still determined, and then elimination finishes the job.

use std::ops::{BitAnd, BitOr, BitXor};
use std::sync::OnceLock;

use super::geometry::diagonal;
use crate::coding::Scheme;
use crate::coding::read_plan::bits;
use crate::coding::recipe::XorStep;
use crate::coding::scheme::WIDTH_SLOTS;

/// Enough for the widest scheme: 32 columns of 30 rows.
const WORDS: usize = 15;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct SymbolSet([u64; WORDS]);

impl SymbolSet {
    pub fn contains(&self, symbol: usize) -> bool {
        self.0[symbol / 64] >> (symbol % 64) & 1 == 1
    }

    fn insert(&mut self, symbol: usize) {
        self.0[symbol / 64] |= 1 << (symbol % 64);
    }

    fn remove(&mut self, symbol: usize) {
        self.0[symbol / 64] &= !(1 << (symbol % 64));
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0 == [0; WORDS]
    }

    pub fn first(&self) -> Option<usize> {
        let index = self.0.iter().position(|&word| word != 0)?;
        Some(index * 64 + self.0[index].trailing_zeros() as usize)
    }

    pub fn iter(self) -> impl Iterator<Item = usize> {
        (0..WORDS).flat_map(move |index| bits(self.0[index]).map(move |bit| index * 64 + bit))
    }

    pub fn without(self, other: SymbolSet) -> SymbolSet {
        self.merge(other, |a, b| a & !b)
    }

    fn merge(mut self, other: SymbolSet, merge: impl Fn(u64, u64) -> u64) -> SymbolSet {
        for index in 0..WORDS {
            self.0[index] = merge(self.0[index], other.0[index]);
        }
        self
    }
}

impl FromIterator<usize> for SymbolSet {
    fn from_iter<I: IntoIterator<Item = usize>>(symbols: I) -> SymbolSet {
        let mut set = SymbolSet::default();
        symbols.into_iter().for_each(|symbol| set.insert(symbol));
        set
    }
}

impl BitAnd for SymbolSet {
    type Output = SymbolSet;

    fn bitand(self, other: SymbolSet) -> SymbolSet {
        self.merge(other, u64::bitand)
    }
}

impl BitOr for SymbolSet {
    type Output = SymbolSet;

    fn bitor(self, other: SymbolSet) -> SymbolSet {
        self.merge(other, u64::bitor)
    }
}

/// The rows, then the stored diagonals.
pub(super) struct Equations(Vec<SymbolSet>);

impl Equations {
    pub fn of(scheme: Scheme) -> &'static Equations {
        static CACHE: [OnceLock<Equations>; WIDTH_SLOTS] = [const { OnceLock::new() }; WIDTH_SLOTS];
        CACHE[scheme.width()].get_or_init(|| {
            let rows = scheme.rows();
            let q_start = scheme.symbols() - rows;
            let row = |row| (row..q_start).step_by(rows).collect();
            let stored_diagonal = |index| {
                let members = (0..q_start).filter(|&symbol| diagonal(scheme, symbol) == index);
                members.chain([q_start + index]).collect()
            };
            Equations(
                (0..rows)
                    .map(row)
                    .chain((0..rows).map(stored_diagonal))
                    .collect(),
            )
        })
    }

    /// Solves row `row` for `target`.
    pub fn along_row(&self, row: usize, target: usize) -> XorStep {
        step(self.0[row], target)
    }

    /// Solves the stored diagonal `index` for `target`.
    pub fn along_diagonal(&self, index: usize, target: usize) -> XorStep {
        step(self.0[self.0.len() / 2 + index], target)
    }

    /// Whether the other symbols determine the wanted ones among `unknown`.
    pub fn determine(&self, unknown: SymbolSet, wanted: SymbolSet) -> bool {
        let missing = wanted & unknown;
        missing.is_empty() || {
            let solved = self.eliminate(unknown).map(|(symbol, _)| symbol);
            missing.without(solved.collect()).is_empty()
        }
    }

    /// The steps that give the wanted symbols among `unknown`, and no others
    /// but those they depend on.
    pub fn solve(&self, mut unknown: SymbolSet, wanted: SymbolSet) -> Option<Vec<XorStep>> {
        let mut solved = Vec::new();
        while !(wanted & unknown).is_empty() {
            // Rows come first, so Q is read only where it must be.
            let Some(link) = self.0.iter().find_map(|&e| sole_unknown(e, unknown)) else {
                solved.extend(self.eliminate(unknown));
                break;
            };
            unknown.remove(link.0);
            solved.push(link);
        }
        let mut needed = wanted;
        let mut steps = Vec::new();
        for &(target, equation) in solved.iter().rev() {
            unknown.remove(target);
            if needed.contains(target) {
                needed = needed | equation;
                steps.push(step(equation, target));
            }
        }
        steps.reverse();
        (wanted & unknown).is_empty().then_some(steps)
    }

    /// Gauss-Jordan elimination. Yields every unknown that is determined, with
    /// an equation in which it is the only one.
    fn eliminate(&self, unknown: SymbolSet) -> impl Iterator<Item = (usize, SymbolSet)> {
        let mut equations = self.0.clone();
        for index in 0..equations.len() {
            let equation = equations[index];
            let Some(pivot) = (equation & unknown).first() else {
                continue;
            };
            for other in equations.iter_mut().filter(|other| other.contains(pivot)) {
                *other = other.merge(equation, u64::bitxor);
            }
            equations[index] = equation;
        }
        equations
            .into_iter()
            .filter_map(move |equation| sole_unknown(equation, unknown))
    }
}

fn sole_unknown(equation: SymbolSet, unknown: SymbolSet) -> Option<(usize, SymbolSet)> {
    let mut open = equation & unknown;
    let symbol = open.first()?;
    open.remove(symbol);
    open.is_empty().then_some((symbol, equation))
}

fn step(equation: SymbolSet, target: usize) -> XorStep {
    let sources = equation.iter().filter(|&s| s != target).collect();
    XorStep { target, sources }
}
