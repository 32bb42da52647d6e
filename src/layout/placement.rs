//! Which drives a new group goes on, and in what column order.
//!
//! Three aims, strongest first:
//!
//! 1. No choice lowers the number of groups that the drives can hold in the end.
//! 2. Drives fill in proportion to their size, to within about two slots.
//! 3. Each drive's rebuild load spreads evenly over the others, in every mode.
//!
//! The same inputs and seed always give the same answer.

mod partners;
mod search;
mod slots;
#[cfg(test)]
pub(super) mod tests;

use fastrand::Rng;

pub use partners::Partners;
pub(super) use partners::Reads;
use search::{Candidate, Search};
pub(super) use search::{accepts, strain};
pub use slots::Slots;
use slots::usable;

use crate::ids::DriveId;

/// How far a drive may run ahead of its share, or lag it, for a better spread.
const LEEWAY_SLOTS: f64 = 1.0;
/// The search looks at no more drives than this, the emptiest first.
const MAX_CANDIDATES: usize = 64;
/// How many groups in a row share their neighbours, where any other order would
/// wake more drives. See [`order_for_all_drives`].
const RUN_GROUPS: u64 = 32;

/// The next group's drives in column order, or `None` if no group fits.
///
/// `dedicated` names the drives that always hold the last two columns.
pub fn choose(
    drives: &[Slots],
    partners: &Partners,
    width: usize,
    dedicated: Option<[DriveId; 2]>,
    seed: u64,
) -> Option<Vec<DriveId>> {
    let groups_left = groups_that_fit(drives, width, dedicated);
    if groups_left == 0 {
        return None;
    }
    let reads = Reads::of(width)?;
    let mut rng = Rng::with_seed(seed);
    let (mut data, parity) = split_dedicated(drives, dedicated);
    data.sort_by_key(|slots| slots.drive);
    let pinned = parity
        .iter()
        .map(|slots| Candidate::required(slots, groups_left));
    if drives.len() == width {
        let all = data
            .iter()
            .map(|slots| Candidate::required(slots, groups_left));
        let search = Search::new(all.chain(pinned).collect(), parity.len(), partners, reads);
        let order = order_for_all_drives(&search, data[0].used / RUN_GROUPS, &mut rng);
        return Some(search.drives(&order));
    }
    rng.shuffle(&mut data);
    let wanted = width - parity.len();
    let mut candidates = shortlist(&data, wanted, groups_left);
    let first_pinned = candidates.len();
    candidates.extend(pinned);
    let start = (0..wanted).chain(first_pinned..candidates.len()).collect();
    let search = Search::new(candidates, parity.len(), partners, reads);
    Some(search.drives(&search.anneal(start, &mut rng)))
}

/// How many more groups of `width` the free slots can hold.
pub fn groups_that_fit(drives: &[Slots], width: usize, dedicated: Option<[DriveId; 2]>) -> u64 {
    let (data, parity) = split_dedicated(drives, dedicated);
    if width <= parity.len() || (dedicated.is_some() && parity.len() != 2) {
        return 0;
    }
    let wanted = width - parity.len();
    let mut free: Vec<u64> = data.iter().map(Slots::free).collect();
    free.sort_unstable_by(|a, b| b.cmp(a));
    // A drive holds at most one column of a group. So whichever drives are set
    // aside, the rest must hold the remaining columns; the tightest such bound
    // can always be reached.
    let mut rest: u128 = free.iter().map(|&slots| u128::from(slots)).sum();
    let mut most = parity.iter().map(Slots::free).min().unwrap_or(u64::MAX);
    for set_aside in 0..wanted {
        let bound = rest / (wanted - set_aside) as u128;
        most = most.min(u64::try_from(bound).unwrap_or(u64::MAX));
        rest -= u128::from(free.get(set_aside).copied().unwrap_or(0));
    }
    most
}

/// The drives that aren't dedicated to parity, and those that are, P first.
fn split_dedicated(drives: &[Slots], dedicated: Option<[DriveId; 2]>) -> (Vec<Slots>, Vec<Slots>) {
    let (mut parity, data): (Vec<Slots>, Vec<Slots>) = drives
        .iter()
        .partition(|slots| dedicated.is_some_and(|pair| pair.contains(&slots.drive)));
    parity.sort_by_key(|slots| dedicated.is_some_and(|[_, q]| slots.drive == q));
    (data, parity)
}

/// The drives that may hold the next group's `wanted` columns. The first `wanted`
/// of them are a valid choice, and include every required one.
fn shortlist(data: &[Slots], wanted: usize, groups_left: u64) -> Vec<Candidate> {
    let fill = |slots: &Slots| (slots.used as f64 + 0.5) / usable(slots, groups_left);
    let mut open: Vec<Slots> = data.iter().filter(|s| s.free() > 0).copied().collect();
    open.sort_by(|a, b| fill(a).total_cmp(&fill(b)));

    // A slot taken from a drive that could join every remaining group costs the
    // later groups nothing. Any other comes out of the slots they can spare.
    let later = groups_left - 1;
    let reach: u128 = open.iter().map(|s| u128::from(s.free().min(later))).sum();
    let spare = reach - u128::from(later) * wanted as u128;
    let needed = (wanted as u128).saturating_sub(spare) as usize;
    let roomy = open.extract_if(.., |slots| slots.free() > later);
    let mut candidates: Vec<Candidate> = roomy
        .take(needed)
        .map(|slots| Candidate::required(&slots, groups_left))
        .collect();

    if let Some(last_in_turn) = open[..wanted - needed].last() {
        let level = fill(last_in_turn);
        for slots in open.iter().take(MAX_CANDIDATES.max(wanted) - needed) {
            let lead_slots = (fill(slots) - level) * usable(slots, groups_left);
            // The margin keeps rounding error from deciding between equal drives.
            let outside = lead_slots.abs() > LEEWAY_SLOTS + 1e-6;
            if !outside || lead_slots < 0.0 {
                candidates.push(Candidate {
                    required: outside,
                    lead_slots,
                    ..Candidate::required(slots, groups_left)
                });
            }
        }
    }
    candidates
}

/// The column order of a group that spans every drive.
///
/// A Mode-L column holds three consecutive symbols, so a reader needs only every
/// third column. The drives that it woke for one group should do for the next.
fn order_for_all_drives(search: &Search, run: u64, rng: &mut Rng) -> Vec<usize> {
    let width = search.len();
    let mut order: Vec<usize> = (0..width).collect();
    if width <= 4 {
        // Any two columns hold every symbol.
        return search.anneal(order, rng);
    }
    if width.is_multiple_of(3) {
        // The smallest covers are the three classes of positions modulo 3, so
        // drives may trade places within a class.
        let turned = search.best_turn(&order, rng);
        return search.anneal_within_classes(turned, rng);
    }
    // Only turning or mirroring the ring keeps all of its smallest covers. So the
    // ring itself changes only between runs of groups.
    Rng::with_seed(run).shuffle(&mut order[..search.movable(width)]);
    search.best_turn(&order, rng)
}
