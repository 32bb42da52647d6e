//! Hand-worked cases on six drives with K = 200, so k_r = 50 and a segment is 100.

use super::*;

/// 3 k_l, 2 k_m and k_h, by formulas (3), (2) and (1).
fn lens(compressed: u64) -> [u64; 3] {
    [
        3 * compressed.div_ceil(6),
        2 * compressed.div_ceil(5),
        compressed.div_ceil(4),
    ]
}

fn set(sides: &[[u64; 2]]) -> Set {
    Set {
        segment_bytes: 100,
        sides: sides.to_vec(),
    }
}

fn place(mode: Mode, offset: u64) -> Decision {
    Decision::Place { mode, offset }
}

#[test]
fn step_2_gives_the_lengths_used_below() {
    assert_eq!(lens(120), [60, 48, 30]);
}

#[test]
fn step_3_takes_l_in_an_empty_segment_over_a_tighter_m() {
    let set = set(&[[52, 0], [0, 0], [0, 0]]);
    assert_eq!(set.decide(lens(120)), place(Mode::L, 100));
}

#[test]
fn step_4_takes_m_when_l_fits_nowhere() {
    let set = set(&[[10, 10], [41, 0], [52, 0], [53, 0]]);
    assert_eq!(set.decide(lens(120)), place(Mode::M, 252));
}

#[test]
fn step_5_takes_h_when_m_fits_nowhere() {
    let set = set(&[[53, 0], [71, 0], [0, 70]]);
    assert_eq!(set.decide(lens(120)), place(Mode::H, 200));
}

#[test]
fn step_6_shrinks_the_shortest_lone_neighbour() {
    let mut set = set(&[[90, 0], [55, 5], [0, 75], [78, 0]]);
    let (offset, len_bytes) = (225, 75);
    let decision = set.decide(lens(120));
    assert_eq!(decision, Decision::Shrink { offset, len_bytes });
    // 75 is Mode-L of K' = 150, whose Mode-H takes 38.
    assert_eq!(set.shrink(offset, lens(150)[2]), Ok(262));
    assert_eq!(set.best_fit(30), Some(200));
}

#[test]
fn step_7_takes_the_free_side_of_the_fullest_segment_with_room() {
    let mut set = set(&[[0, 0], [20, 0], [0, 40], [41, 0]]);
    for offset in [200, 140, 0] {
        assert_eq!(set.decide(lens(120)), place(Mode::L, offset));
        set.insert(offset, 60).unwrap();
    }
    assert_eq!(set.sides, [[60, 0], [20, 60], [60, 40], [41, 0]]);
}

#[test]
fn set_is_full_without_a_free_side_or_for_an_oversized_block() {
    assert_eq!(set(&[[1, 1]]).decide(lens(6)), Decision::Full);
    assert_eq!(set(&[[60, 0]]).decide(lens(204)), Decision::Full);
}

#[test]
fn stripes_rebuild_the_set() {
    let built = Set::from_stripes(100, [(170, 30), (0, 100), (100, 70), (1599, 1)]).unwrap();
    assert_eq!(built.sides[..2], [[100, 0], [70, 30]]);
    assert_eq!(built.sides[15], [0, 1]);
}

#[test]
fn stripes_that_are_not_free_sides_are_refused() {
    let wrong = [(110, 20), (150, 60), (0, 10), (50, 50), (1600, 1), (100, 0)];
    for stripe in wrong.into_iter().chain([(u64::MAX, 1), (100, u64::MAX)]) {
        let offset = stripe.0;
        let built = Set::from_stripes(100, [(0, 60), stripe]);
        assert_eq!(built, Err(BadExtent { offset }));
    }
    assert!(Set::from_stripes(0, [(0, 1)]).is_err());
    assert!(set(&[[60, 0]]).remove(60).is_err());
    assert!(set(&[[60, 0]]).shrink(0, 61).is_err());
}

#[test]
fn two_blocks_a_segment_always_fit_and_never_overlap() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut set = Set::new(100);
    let mut blocks: [Option<(u64, u64, u64)>; 2 * SEGMENTS] = [None; _];
    for _ in 0..5000 {
        let address = rng.usize(..blocks.len());
        if let Some((offset, ..)) = blocks[address].take() {
            set.remove(offset).unwrap();
        }
        let new = lens(rng.u64(4..=200));
        let (offset, len_bytes) = match set.decide(new) {
            Decision::Place { mode, offset } => (offset, new[mode.index()]),
            Decision::Shrink { offset, .. } => {
                let old = blocks.iter_mut().flatten().find(|b| b.0 == offset).unwrap();
                *old = (set.shrink(offset, old.2).unwrap(), old.2, old.2);
                (set.best_fit(new[2]).unwrap(), new[2])
            }
            Decision::Full => panic!("no room in {set:?}"),
        };
        set.insert(offset, len_bytes).unwrap();
        blocks[address] = Some((offset, len_bytes, new[2]));
        let mut stripes: Vec<_> = blocks.iter().flatten().collect();
        stripes.sort();
        assert!(stripes.windows(2).all(|e| e[0].0 + e[0].1 <= e[1].0));
    }
}
