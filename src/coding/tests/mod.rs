//! Tests of the coding layer through its public face, and what they share.

mod format;
mod frames;
mod losses;
mod patches;
mod plans;

use super::*;

pub(super) fn random_bytes(seed: u64, len_bytes: usize) -> Vec<u8> {
    let mut bytes = vec![0; len_bytes];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

const KINDS: [(Mode, Code); 4] = [
    (Mode::L, Code::Rs),
    (Mode::M, Code::Rs),
    (Mode::H, Code::Rs),
    (Mode::H, Code::Rdp),
];

fn scheme(mode: Mode, code: Code, width: usize) -> Scheme {
    Scheme::new(mode, code, Redundancy::TWO, width).unwrap()
}

/// Those of two parities.
const WIDTHS: std::ops::RangeInclusive<usize> = 3..=32;

/// Each redundancy and mode, at each width up to `widest`.
fn all_schemes(widest: usize) -> impl Iterator<Item = Scheme> {
    let kinds = Redundancy::ALL
        .into_iter()
        .flat_map(|level| Mode::ALL.map(|mode| (level, mode)));
    kinds.flat_map(move |(level, mode)| {
        (1..=widest).filter_map(move |width| Scheme::new(mode, Code::Rs, level, width))
    })
}

/// Every loss of up to so many columns, as masks.
fn losses_of(most: usize, width: usize) -> Vec<u32> {
    let mut masks = vec![0_u32];
    for column in 0..width {
        let wider = masks.iter().map(|mask| mask | 1 << column);
        masks.extend(Vec::from_iter(
            wider.filter(|mask| mask.count_ones() as usize <= most),
        ));
    }
    masks
}

fn encoded(scheme: Scheme, stride: usize) -> Vec<u8> {
    let mut block = random_bytes(scheme.width() as u64, scheme.symbols() * stride);
    encode(scheme, &mut block);
    block
}

/// Every single and double loss, as masks of columns.
fn losses(width: usize) -> impl Iterator<Item = u32> {
    (0..width).flat_map(|a| (0..=a).map(move |b| 1 << a | 1 << b))
}

fn all_but(lost: u32) -> impl Fn(Cell) -> Option<Reach> {
    move |cell| (lost >> cell.column & 1 == 0).then_some(Reach::Ready)
}

/// Plans, follows the plan with garbage in every unread symbol, and checks the
/// wanted symbols against `block`.
fn recover(
    scheme: Scheme,
    block: &[u8],
    reach: &dyn Fn(Cell) -> Option<Reach>,
    wanted: &[usize],
) -> Option<Plan> {
    let plan = plan(scheme, reach, wanted)?;
    let stride = block.len() / scheme.symbols();
    let range = |symbol: usize| symbol * stride..(symbol + 1) * stride;
    let mut buffer = random_bytes(99, block.len());
    let mut read = vec![false; scheme.symbols()];
    assert!(plan.reads.is_sorted());
    for &cell in &plan.reads {
        let symbol = scheme.symbol_at(cell);
        assert!(reach(cell).is_some(), "{scheme:?} reads lost {cell:?}");
        assert!(!std::mem::replace(&mut read[symbol], true), "read twice");
        buffer[range(symbol)].copy_from_slice(&block[range(symbol)]);
    }
    assert_eq!(plan.is_copy(), wanted.iter().all(|&symbol| read[symbol]));
    plan.combine(&mut buffer);
    for &symbol in wanted {
        assert!(buffer[range(symbol)] == block[range(symbol)], "{scheme:?}");
    }
    Some(plan)
}
