use super::*;
use crate::layout::placement::groups_that_fit;
use crate::layout::placement::tests::Model;

const COLUMN_BYTES: u64 = 1000;

fn filled(sizes: &[u64], width: usize, groups: u64) -> Model {
    let mut model = Model::new(sizes);
    model.fill(width, groups, 0);
    model
}

/// Plans on `model`, whose group `i` has `live_bytes(i)` in each column.
fn plan_with<T>(
    model: &Model,
    live_bytes: impl Fn(u64) -> u64,
    planner: impl FnOnce(Layout) -> T,
) -> T {
    let group = |(id, columns): (u64, &Vec<DriveId>)| Group {
        id: GroupId(id),
        columns: columns.clone(),
        live_bytes: live_bytes(id),
    };
    let groups: Vec<Group> = (0..).zip(&model.groups).map(group).collect();
    planner(Layout {
        drives: &model.drives,
        groups: &groups,
        dedicated: model.dedicated,
    })
}

fn plan<T>(model: &Model, planner: impl FnOnce(Layout) -> T) -> T {
    plan_with(model, |_| COLUMN_BYTES, planner)
}

/// Carries out `moves` in order, checking that each is safe when its turn comes.
fn apply(model: &mut Model, moves: &[Move]) {
    for step in moves {
        let columns = &mut model.groups[step.group.0 as usize];
        assert_eq!(columns[step.column], step.from);
        assert!(!columns.contains(&step.to), "{step:?} doubles up");
        columns[step.column] = step.to;
        assert!(model.slots(step.to).free() > 0, "{step:?} overfills");
        assert!(
            !model
                .dedicated
                .is_some_and(|pair| pair.contains(&step.from))
        );
        model.slots(step.to).used += 1;
        model.slots(step.from).used -= 1;
    }
}

fn grow(model: &mut Model, total: u64) -> Vec<Move> {
    let new = model.add_drive(total);
    let moves = plan(model, |layout| add_drive(layout, new, 0));
    assert!(moves.iter().all(|step| step.to == new));
    apply(model, &moves);
    moves
}

fn used(model: &Model) -> Vec<u64> {
    model.drives.iter().map(|slots| slots.used).collect()
}

/// Builds a model from groups given as drive ids.
fn by_hand(sizes: &[u64], groups: &[[u32; 4]]) -> Model {
    let mut model = Model::new(sizes);
    for group in groups {
        model.groups.push(group.map(DriveId).to_vec());
        group
            .iter()
            .for_each(|&id| model.slots(DriveId(id)).used += 1);
    }
    model
}

#[test]
fn a_full_pool_moves_what_the_paper_does_and_loses_no_room() {
    let mut model = filled(&[48; 6], 6, u64::MAX);
    for _ in 7..=12 {
        assert_eq!(grow(&mut model, 48).len(), 40);
        assert_eq!(groups_that_fit(&model.drives, 6, None), 8);
        model.fill(6, u64::MAX, 0);
    }
    let worst = model.worst_over_mean();
    assert!(worst.iter().all(|&ratio| ratio <= 1.3), "{worst:?}");
}

#[test]
fn an_emptier_pool_moves_less_and_ends_even() {
    let mut model = filled(&[100; 6], 6, 35);
    assert_eq!(grow(&mut model, 100).len(), 30);
    assert_eq!(used(&model), [30; 7]);
    assert_eq!(grow(&mut model, 50).len(), 14);
}

#[test]
fn live_bytes_end_even_when_groups_differ() {
    let live_bytes = |id: u64| if id.is_multiple_of(3) { 50 } else { 1000 };
    let mut model = filled(&[40; 6], 6, 30);
    for _ in 7..=10 {
        let new = model.add_drive(40);
        let moves = plan_with(&model, live_bytes, |layout| add_drive(layout, new, 0));
        apply(&mut model, &moves);
    }
    let mean = (0..30).map(live_bytes).sum::<u64>() * 6 / 10;
    for slots in &model.drives {
        let held = (0..30).filter(|&id| model.groups[id as usize].contains(&slots.drive));
        let bytes: u64 = held.map(live_bytes).sum();
        assert!(bytes.abs_diff(mean) <= mean / 10, "{bytes} against {mean}");
    }
}

#[test]
fn an_interrupted_addition_finishes_with_the_moves_that_were_left() {
    let mut model = filled(&[48; 8], 6, u64::MAX);
    let new = model.add_drive(48);
    for (left, done) in [(40, 15), (25, 25), (0, 0)] {
        let moves = plan(&model, |layout| add_drive(layout, new, left as u64));
        assert_eq!(moves.len(), left);
        apply(&mut model, &moves[..done]);
    }
}

#[test]
fn the_papers_new_groups_fill_exactly_the_slots_it_frees() {
    let mut model = filled(&[24; 6], 6, u64::MAX);
    for seed in 0..6 {
        let new = model.add_drive(24);
        let addition = plan(&model, |layout| paper::add_drive(layout, new, 5, seed));
        assert_eq!(addition.moves.len(), 20);
        apply(&mut model, &addition.moves);
        for group in addition.new_groups {
            assert!((1..6).all(|i| !group[..i].contains(&group[i])));
            group.iter().for_each(|&drive| model.slots(drive).used += 1);
            model.groups.push(group);
        }
        assert!(used(&model).iter().all(|&slots| slots == 24));
    }
}

#[test]
fn rebalancing_fills_in_proportion_and_then_rests() {
    let mut model = filled(&[60; 4], 4, 45);
    for total in [30, 30, 60] {
        model.add_drive(total);
    }
    let moves = plan(&model, |layout| rebalance(layout, 0));
    assert_eq!(moves.len(), 60);
    apply(&mut model, &moves);
    assert_eq!(used(&model), [30, 30, 30, 30, 15, 15, 30]);
    assert_eq!(plan(&model, |layout| rebalance(layout, 1)), []);
}

#[test]
fn a_full_drive_passes_a_column_on_to_make_room() {
    // Only drive 6 has room, and it is already in drive 1's group.
    let mut model = by_hand(&[1, 2, 2, 1, 1, 2], &[[1, 2, 3, 6], [2, 3, 4, 5]]);
    let evacuation = plan(&model, |l| {
        evacuate(l, &[DriveId(1)], Redundancy::TWO, COLUMN_BYTES, 0)
    })
    .unwrap();
    assert_eq!(evacuation.moves.len(), 2);
    apply(&mut model, &evacuation.moves);
    assert_eq!(used(&model), [0, 2, 2, 1, 1, 2]);
}

#[test]
fn a_lost_drive_is_spread_evenly_over_the_rest() {
    let mut model = filled(&[80; 13], 6, 130);
    let evacuation = plan(&model, |layout| {
        let drives = &layout.drives[1..];
        evacuate(
            Layout { drives, ..layout },
            &[DriveId(1)],
            Redundancy::TWO,
            COLUMN_BYTES,
            0,
        )
    });
    apply(&mut model, &evacuation.unwrap().moves);
    assert!(used(&model)[1..].iter().all(|n| n.abs_diff(65) <= 1));
    let worst = model.worst_over_mean();
    assert!(worst.iter().all(|&ratio| ratio <= 1.3), "{worst:?}");
}

#[test]
fn groups_narrow_when_too_few_drives_remain_and_only_if_that_fits() {
    let narrow = |groups| {
        plan(&filled(&[13; 6], 6, groups), |l| {
            evacuate(l, &[DriveId(2)], Redundancy::TWO, COLUMN_BYTES, 0)
        })
    };
    // Nine groups of four data columns make twelve of three, and one is in transit.
    let evacuation = narrow(9).unwrap();
    assert_eq!(evacuation.narrow.len(), 9);
    assert_eq!(evacuation.moves, []);
    assert_eq!(
        narrow(10),
        Err(Refusal::NoRoom {
            short_bytes: 10 * COLUMN_BYTES
        })
    );
}

#[test]
fn a_pool_keeps_four_drives_and_its_parity_drives() {
    let mut model = filled(&[9; 4], 4, 2);
    let remove = |model: &Model| {
        plan(model, |l| {
            evacuate(l, &[DriveId(4)], Redundancy::TWO, COLUMN_BYTES, 0)
        })
    };
    let with_three = plan(&model, |l| {
        evacuate(l, &[DriveId(4)], Redundancy::THREE, COLUMN_BYTES, 0)
    });
    assert_eq!(
        with_three,
        Err(Refusal::TooFewDrives {
            remaining: 3,
            needed: 4
        })
    );
    model.dedicated = Some([DriveId(3), DriveId(4)]);
    assert_eq!(remove(&model), Err(Refusal::Dedicated(DriveId(4))));
}

#[test]
fn plans_are_safe_on_any_pool_and_refuse_only_what_cannot_fit() {
    for seed in 0..150 {
        let mut rng = Rng::with_seed(seed);
        let width = rng.usize(4..7);
        let sizes: Vec<u64> = (0..width + rng.usize(..4))
            .map(|_| rng.u64(1..14))
            .collect();
        let mut model = Model::new(&sizes);
        model.dedicated = (seed % 4 == 0).then_some([DriveId(1), DriveId(2)]);
        let mixed_widths = seed % 3 == 0;
        if mixed_widths {
            model.fill(4, 2, seed);
        }
        model.fill(width, rng.u64(..14), seed);

        let new = model.add_drive(rng.u64(..30));
        let by_paper = plan(&model, |layout| paper::add_drive(layout, new, 2, seed));
        apply(&mut model.clone(), &by_paper.moves);
        let added = plan(&model, |layout| add_drive(layout, new, seed));
        apply(&mut model.clone(), &added);
        let evened = plan(&model, |layout| rebalance(layout, seed));
        apply(&mut model, &evened);
        assert_eq!(
            plan(&model, |layout| rebalance(layout, 0)),
            [],
            "seed {seed}"
        );

        let old = DriveId(3);
        let others = model.drives.iter().filter(|slots| slots.drive != old);
        let emptied: Vec<Slots> = others.map(|&slots| Slots { used: 0, ..slots }).collect();
        let fits = groups_that_fit(&emptied, width, model.dedicated) >= model.groups.len() as u64;
        match plan(&model, |layout| {
            evacuate(layout, &[old], Redundancy::TWO, COLUMN_BYTES, seed)
        }) {
            Ok(evacuation) => {
                apply(&mut model, &evacuation.moves);
                assert_eq!(model.slots(old).used, 0, "seed {seed}");
                assert!(fits || mixed_widths, "seed {seed}");
            }
            Err(refusal) => assert!(!fits, "seed {seed}: {refusal}"),
        }
    }
}
