//! Plans read what they should, and no more.

use super::*;
use crate::coding::recipe::Recipe;

fn columns(plan: &Plan) -> Vec<usize> {
    let mut columns: Vec<_> = plan.reads.iter().map(|cell| cell.column).collect();
    columns.dedup();
    columns
}

fn data(scheme: Scheme) -> Vec<usize> {
    (0..scheme.data_symbols()).collect()
}

fn rebuild_reads(scheme: Scheme, lost: u32) -> usize {
    let plan = plan(scheme, &all_but(lost), &scheme.symbols_in(lost));
    plan.unwrap().reads.len()
}

#[test]
fn rebuilds_read_the_designed_share_of_a_block() {
    let designed = [(Mode::L, 50, 80), (Mode::M, 40, 88), (Mode::H, 100, 100)];
    for (mode, single_percent, double_percent) in designed {
        let scheme = scheme(mode, Code::Rs, 6);
        for (count, percent) in [(1, single_percent), (2, double_percent)] {
            let cases: Vec<_> = losses(6).filter(|l| l.count_ones() == count).collect();
            let read: usize = cases.iter().map(|&l| rebuild_reads(scheme, l)).sum();
            assert_eq!(100 * read, percent * cases.len() * scheme.data_symbols());
        }
    }
}

#[test]
fn healthy_reads_are_copies_and_leave_mode_h_parity_alone() {
    for (mode, code) in KINDS {
        for width in WIDTHS {
            let scheme = scheme(mode, code, width);
            let data = data(scheme);
            for wanted in [&data[..], &data[..1], &data[1..], &[]] {
                let plan = plan(scheme, &all_but(0), wanted).unwrap();
                assert!(plan.is_copy() && plan.reads.len() == wanted.len());
                assert!(mode != Mode::H || columns(&plan).iter().all(|&c| c < width - 2));
            }
            assert!(plan(scheme, &all_but(0), &[scheme.symbols()]).is_none());
        }
    }
}

#[test]
fn a_whole_block_wakes_the_fewest_drives_and_reuses_awake_ones() {
    for ((mode, code), needed) in KINDS.into_iter().zip([2, 3, 4, 4]) {
        let scheme = scheme(mode, code, 6);
        let block = encoded(scheme, 2);
        for awake in [None, Some(0), Some(1), Some(2), Some(3), Some(4), Some(5)] {
            let reach = |cell: Cell| {
                if Some(cell.column) == awake {
                    Some(Reach::Ready)
                } else {
                    Some(Reach::Asleep)
                }
            };
            let columns = columns(&recover(scheme, &block, &reach, &data(scheme)).unwrap());
            assert_eq!(columns.len(), needed, "{scheme:?}");
            assert!(awake.is_none_or(|column| columns.contains(&column)));
        }
    }
}

#[test]
fn rdp_repairs_two_columns_in_the_order_of_the_worked_example() {
    let (scheme, lost) = (scheme(Mode::H, Code::Rdp, 6), 1 << 1 | 1 << 3);
    let plan = plan(scheme, &all_but(lost), &scheme.symbols_in(lost)).unwrap();
    let Recipe::Xor(steps) = plan.recipe else {
        panic!("RDP is XOR only");
    };
    // As Nakamura and Uehara list them: (disk, block from 1, diagonal group).
    let order = steps.iter().map(|step| {
        let group = step
            .sources
            .iter()
            .find_map(|symbol| symbol.checked_sub(20));
        (step.target / 4, step.target % 4 + 1, group)
    });
    let example = [(2, 2), (4, 0), (1, 3), (3, 1)]
        .map(|(block, group)| [(3, block, Some(group)), (1, block, None)]);
    assert_eq!(order.collect::<Vec<_>>(), example.concat());
}

#[test]
fn rdp_rebuilds_a_data_column_from_at_most_three_quarters_of_the_block() {
    for width in 4..=32 {
        let scheme = scheme(Mode::H, Code::Rdp, width);
        for column in 0..width - 2 {
            let (read, all) = (rebuild_reads(scheme, 1 << column), scheme.data_symbols());
            assert!(4 * read <= 3 * all, "{read} of {all} at width {width}");
            // With no absent columns, three quarters is the lower bound too.
            assert!(width != scheme.rows() + 2 || 4 * read == 3 * all);
        }
    }
}

/// Whether some cells determine some symbols, judged from the encoder alone.
struct Oracle {
    scheme: Scheme,
    /// For the XOR codes: which data symbols each symbol is the sum of.
    sums: Vec<u64>,
}

impl Oracle {
    fn new(scheme: Scheme) -> Oracle {
        let units = (0..scheme.symbols()).map(|symbol| 1u64 << symbol);
        let mut block: Vec<_> = units.flat_map(u64::to_le_bytes).collect();
        encode(scheme, &mut block);
        let sums = block.as_chunks().0.iter().map(|&b| u64::from_le_bytes(b));
        let sums = sums.collect();
        Oracle { scheme, sums }
    }

    fn determines(&self, cells: impl Iterator<Item = Cell>, wanted: &[usize]) -> bool {
        let known: Vec<_> = cells.map(|cell| self.scheme.symbol_at(cell)).collect();
        if self.scheme.rows() == 1 {
            return known.len() >= self.scheme.data_symbols()
                || wanted.iter().all(|symbol| known.contains(symbol));
        }
        let reduce = |basis: &[u64], sum: u64| basis.iter().fold(sum, |s, b| s.min(s ^ b));
        let mut basis = Vec::new();
        for symbol in known {
            basis.push(reduce(&basis, self.sums[symbol]));
        }
        wanted.iter().all(|&s| reduce(&basis, self.sums[s]) == 0)
    }
}

fn cells(scheme: Scheme) -> impl Iterator<Item = Cell> {
    (0..scheme.symbols()).flat_map(move |symbol| scheme.cells_of(symbol))
}

fn some_symbols(rng: &mut fastrand::Rng, scheme: Scheme) -> Vec<usize> {
    let count = rng.usize(1..=scheme.symbols());
    (0..count).map(|_| rng.usize(..scheme.symbols())).collect()
}

#[test]
fn scattered_damage_is_recovered_exactly_when_it_can_be() {
    let mut rng = fastrand::Rng::with_seed(3);
    for (mode, code) in KINDS {
        let mut outcomes = [0, 0];
        for scheme in (3..=8).map(|width| scheme(mode, code, width)) {
            let (oracle, block) = (Oracle::new(scheme), encoded(scheme, 5));
            for _ in 0..1000 {
                let (damage, mixed) = (rng.f32() * 0.6, rng.bool());
                let levels = [Reach::Ready, Reach::Asleep, Reach::Slow];
                let alive: std::collections::HashMap<_, _> = cells(scheme)
                    .map(|cell| (cell, levels[usize::from(mixed) * rng.usize(..3)], rng.f32()))
                    .filter_map(|(cell, reach, luck)| (luck > damage).then_some((cell, reach)))
                    .collect();
                let wanted = some_symbols(&mut rng, scheme);
                let plan = recover(scheme, &block, &|c| alive.get(&c).copied(), &wanted);
                let possible = oracle.determines(alive.keys().copied(), &wanted);
                assert_eq!(plan.is_some(), possible, "{scheme:?} {alive:?} {wanted:?}");
                outcomes[usize::from(possible)] += 1;
            }
        }
        assert!(outcomes.iter().all(|&count| count > 200), "{outcomes:?}");
    }
}

#[test]
fn no_choice_of_columns_is_less_slow_or_wakes_fewer() {
    let mut rng = fastrand::Rng::with_seed(4);
    let states = [Reach::Ready, Reach::Asleep, Reach::Slow].map(Some);
    for (mode, code) in KINDS {
        for scheme in (3..=7).map(|width| scheme(mode, code, width)) {
            let (oracle, block) = (Oracle::new(scheme), encoded(scheme, 1));
            for _ in 0..200 {
                let pick = |_| states.get(rng.usize(..7) / 2).copied().flatten();
                let state: Vec<_> = (0..scheme.width()).map(pick).collect();
                let wanted = some_symbols(&mut rng, scheme);
                let price = |used: u32| {
                    let count = |r| read_plan::bits(used).filter(|&c| state[c] == r).count();
                    (count(Some(Reach::Slow)), count(Some(Reach::Asleep)))
                };
                let suffices = |&used: &u32| {
                    let usable = |c: &Cell| used >> c.column & 1 == 1 && state[c.column].is_some();
                    oracle.determines(cells(scheme).filter(usable), &wanted)
                };
                let best = (0..1 << scheme.width()).filter(suffices).map(price).min();
                let plan = recover(scheme, &block, &|cell| state[cell.column], &wanted);
                let paid = plan.map(|plan| price(read_plan::mask_of(&columns(&plan))));
                assert_eq!(paid, best, "{scheme:?} {state:?} {wanted:?}");
            }
        }
    }
}
