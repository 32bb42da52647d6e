//! The search for one group's drives and their order: a short run of annealing.
//!
//! A group's cost is how much it raises the strain on its pairs of drives, which
//! grows as a pair's rebuild load leaves its fair share. An order lists
//! candidates by index.

use fastrand::Rng;

use super::slots::{Slots, usable};
use super::{Partners, Reads};
use crate::ids::DriveId;

/// Bounds the time that one group takes, since a step costs about its width.
const STEPS_TIMES_WIDTH: usize = 24_000;
const START_TEMPERATURE: f64 = 30.0;
/// The cost of a drive's being one slot ahead of its share.
const LEAD_COST: f64 = 4.0;
/// The cost of a drive's being ahead of its share of P (or Q) columns.
const PARITY_COST: f64 = 16.0;

/// How much an uneven load matters, for each measure of a load.
const WEIGHTS: [f64; 4] = [4.0, 5.0, 1.0, 6.0];
/// How much worse it is to be above the fair share than below.
const PEAK_COST: f64 = 1.0;

/// A drive that may join the group.
pub struct Candidate {
    pub drive: DriveId,
    pub size_slots: f64,
    /// How far ahead of its share the drive is.
    pub lead_slots: f64,
    /// The group must include it.
    pub required: bool,
}

impl Candidate {
    pub fn required(slots: &Slots, groups_left: u64) -> Candidate {
        Candidate {
            drive: slots.drive,
            size_slots: usable(slots, groups_left),
            lead_slots: 0.0,
            required: true,
        }
    }
}

/// The ways in which a pair's cost depends on which columns it holds: supplying
/// one or two symbols in Mode-L, the same in M, or being left out in H.
const TERMS: usize = 5;

/// The costs of an ordered pair of drives: one lost, the other its source.
#[derive(Clone, Copy, Default)]
struct PairCosts {
    /// Of both being in the group and supplying each other in Mode-H.
    together: f64,
    terms: [f64; TERMS],
}

pub struct Search {
    candidates: Vec<Candidate>,
    /// How many of the last columns must stay as they are.
    pinned: usize,
    pairs: Vec<PairCosts>,
    parity: Vec<[f64; 2]>,
    /// (lost column, source column, term) for each term that applies at this width.
    terms: Vec<(usize, usize, usize)>,
}

/// The cost of a load that is `excess` above its fair share, or below it.
#[inline]
pub fn strain(excess: f64) -> f64 {
    excess * excess * (0.5 + PEAK_COST * excess.max(0.0))
}

/// Whether annealing takes a step that raises the cost by `rise`.
pub fn accepts(rise: f64, temperature: f64, rng: &mut Rng) -> bool {
    // A falling tail without `exp`, whose last bit differs between systems.
    rise <= 0.0 || rise < 4.0 * temperature * rng.f64() * rng.f64()
}

/// The costs of every ordered pair. `scales` says how much smaller than the mean
/// each candidate is; a pair's fair share is in proportion to both sizes.
fn pair_costs(candidates: &[Candidate], scales: &[f64], partners: &Partners) -> Vec<PairCosts> {
    let count = candidates.len();
    let mut pairs = vec![PairCosts::default(); count * count];
    for (a, lost) in candidates.iter().enumerate() {
        let loads: Vec<_> = candidates
            .iter()
            .map(|c| partners.load(lost.drive, c.drive))
            .collect();
        let others = || (0..count).filter(|&b| b != a);
        let sizes: f64 = others().map(|b| 1.0 / scales[b]).sum();
        let fair =
            [0, 1, 2, 3].map(|m| others().map(|b| f64::from(loads[b][m])).sum::<f64>() / sizes);
        for b in others() {
            let rise = |measure: usize, symbols: f64| {
                let excess = f64::from(loads[b][measure]) - fair[measure] / scales[b];
                WEIGHTS[measure]
                    * scales[a]
                    * scales[b]
                    * (strain(excess + symbols) - strain(excess))
            };
            let in_h = rise(2, 1.0);
            pairs[a * count + b].terms = [
                rise(0, 1.0),
                rise(0, 2.0),
                rise(1, 1.0),
                rise(1, 2.0),
                -in_h,
            ];
            let together = in_h + rise(3, 1.0);
            pairs[a * count + b].together += together;
            pairs[b * count + a].together += together;
        }
    }
    pairs
}

/// The cost of each candidate's holding P, and Q: steeper the further it is from
/// its fair number of them. Pinned candidates have no choice, and don't count.
fn parity_costs(
    candidates: &[Candidate],
    scales: &[f64],
    pinned: usize,
    partners: &Partners,
) -> Vec<[f64; 2]> {
    let held = |c: usize, role: usize| f64::from(partners.parity(candidates[c].drive)[role]);
    let movable = || 0..candidates.len() - pinned;
    let sizes: f64 = movable().map(|c| 1.0 / scales[c]).sum();
    let fair = [0, 1].map(|role| movable().map(|c| held(c, role)).sum::<f64>() / sizes);
    let cost = |c: usize, role: usize| {
        let excess = (held(c, role) + 0.5) * scales[c] - fair[role];
        PARITY_COST * excess * (1.0 + excess.abs())
    };
    (0..candidates.len())
        .map(|c| [cost(c, 0), cost(c, 1)])
        .collect()
}

fn terms(reads: &Reads) -> Vec<(usize, usize, usize)> {
    let mut terms = Vec::new();
    for (lost, source, [l, m, h, _]) in reads.pairs() {
        let applies: [bool; TERMS] = [l == 1, l > 1, m == 1, m > 1, h == 0];
        terms.extend(
            (0..TERMS)
                .filter(|&t| applies[t])
                .map(|t| (lost, source, t)),
        );
    }
    terms
}

impl Search {
    pub fn new(
        candidates: Vec<Candidate>,
        pinned: usize,
        partners: &Partners,
        reads: &Reads,
    ) -> Search {
        let mean_slots =
            candidates.iter().map(|c| c.size_slots).sum::<f64>() / candidates.len() as f64;
        let scale = |candidate: &Candidate| mean_slots / candidate.size_slots;
        let scales: Vec<f64> = candidates.iter().map(scale).collect();
        Search {
            parity: parity_costs(&candidates, &scales, pinned, partners),
            pairs: pair_costs(&candidates, &scales, partners),
            terms: terms(reads),
            candidates,
            pinned,
        }
    }

    pub fn len(&self) -> usize {
        self.candidates.len()
    }

    /// How many of the first `count` columns or candidates aren't pinned.
    pub fn movable(&self, count: usize) -> usize {
        count - self.pinned
    }

    pub fn drives(&self, order: &[usize]) -> Vec<DriveId> {
        order.iter().map(|&c| self.candidates[c].drive).collect()
    }

    /// Improves `order` by reordering it and by bringing in other candidates.
    pub fn anneal(&self, order: Vec<usize>, rng: &mut Rng) -> Vec<usize> {
        let columns = self.movable(order.len());
        self.descend(order, rng, |order, rng| {
            let (i, j) = (rng.usize(..columns), rng.usize(..columns));
            let newcomer = rng.usize(..self.movable(self.len()));
            if rng.bool() && !self.candidates[order[i]].required && !order.contains(&newcomer) {
                let leaver = std::mem::replace(&mut order[i], newcomer);
                let cost = |drive| self.joining_cost(drive, order, i);
                return cost(newcomer) - cost(leaver);
            }
            let span = &mut order[i.min(j)..=i.max(j)];
            match rng.u8(..4) {
                0 => span.reverse(),
                1 => span.rotate_left(1),
                _ => order.swap(i, j),
            }
            0.0
        })
    }

    /// Improves `order`, keeping together the drives whose positions are equal
    /// modulo 3.
    pub fn anneal_within_classes(&self, order: Vec<usize>, rng: &mut Rng) -> Vec<usize> {
        let columns = self.movable(order.len());
        self.descend(order, rng, |order, rng| {
            let (i, j) = (rng.usize(..columns), rng.usize(..columns));
            if i % 3 == j % 3 {
                order.swap(i, j);
            } else if self.pinned == 0 && rng.bool() {
                order.chunks_mut(3).for_each(|c| c.swap(i % 3, j % 3));
            }
            0.0
        })
    }

    /// The rotation or mirror image of `order` whose P and Q are most due.
    pub fn best_turn(&self, order: &[usize], rng: &mut Rng) -> Vec<usize> {
        let mut turns = vec![order.to_vec()];
        if self.pinned == 0 {
            let mirror: Vec<usize> = order.iter().rev().copied().collect();
            let turn = |ring: &[usize], by: usize| [&ring[by..], &ring[..by]].concat();
            let both = |by| [turn(order, by), turn(&mirror, by)];
            turns = (0..order.len()).flat_map(both).collect();
            rng.shuffle(&mut turns);
        }
        let cheaper =
            |a: &Vec<usize>, b: &Vec<usize>| self.parity_cost(a).total_cmp(&self.parity_cost(b));
        turns.into_iter().min_by(cheaper).unwrap_or_default()
    }

    /// Anneals with `change`, which alters an order and returns the change in
    /// its members' joining costs.
    fn descend(
        &self,
        mut order: Vec<usize>,
        rng: &mut Rng,
        change: impl Fn(&mut [usize], &mut Rng) -> f64,
    ) -> Vec<usize> {
        // A few candidates have few arrangements to try.
        let steps = (STEPS_TIMES_WIDTH / order.len()).min(self.len().pow(4));
        let mut order_cost = self.order_cost(&order);
        let (mut best, mut above_best) = (order.clone(), 0.0);
        let mut trial = order.clone();
        for steps_left in (0..steps).rev() {
            trial.copy_from_slice(&order);
            let joining_rise = change(&mut trial, rng);
            let trial_cost = self.order_cost(&trial);
            let rise = joining_rise + trial_cost - order_cost;
            let temperature = START_TEMPERATURE * steps_left as f64 / steps as f64;
            if accepts(rise, temperature, rng) {
                std::mem::swap(&mut order, &mut trial);
                order_cost = trial_cost;
                above_best += rise;
                if above_best < 0.0 {
                    best.copy_from_slice(&order);
                    above_best = 0.0;
                }
            }
        }
        best
    }

    fn pair(&self, a: usize, b: usize) -> &PairCosts {
        &self.pairs[a * self.candidates.len() + b]
    }

    /// The cost of `drive` being in the group, in the place of column `column`.
    fn joining_cost(&self, drive: usize, order: &[usize], column: usize) -> f64 {
        let mut cost = LEAD_COST * self.candidates[drive].lead_slots;
        for (index, &other) in order.iter().enumerate() {
            if index != column {
                cost += self.pair(drive, other).together;
            }
        }
        cost
    }

    fn parity_cost(&self, order: &[usize]) -> f64 {
        let &[.., p, q] = order else { return 0.0 };
        self.parity[p][0] + self.parity[q][1]
    }

    /// The part of the cost that depends on the columns' order.
    fn order_cost(&self, order: &[usize]) -> f64 {
        let mut cost = self.parity_cost(order);
        for &(lost, source, term) in &self.terms {
            cost += self.pair(order[lost], order[source]).terms[term];
        }
        cost
    }
}
