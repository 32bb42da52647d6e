use std::collections::BTreeSet;

use super::*;

/// A pool's placement, without the pool. Drive `i` has id `i + 1`.
#[derive(Clone)]
pub struct Model {
    pub drives: Vec<Slots>,
    pub groups: Vec<Vec<DriveId>>,
    pub dedicated: Option<[DriveId; 2]>,
}

impl Model {
    pub fn new(sizes: &[u64]) -> Model {
        let mut model = Model {
            drives: Vec::new(),
            groups: Vec::new(),
            dedicated: None,
        };
        for &total in sizes {
            model.add_drive(total);
        }
        model
    }

    pub fn add_drive(&mut self, total: u64) -> DriveId {
        let drive = DriveId(self.drives.len() as u32 + 1);
        self.drives.push(Slots {
            drive,
            total,
            used: 0,
        });
        drive
    }

    pub fn slots(&mut self, drive: DriveId) -> &mut Slots {
        &mut self.drives[drive.0 as usize - 1]
    }

    pub fn partners(&self) -> Partners {
        let mut partners = Partners::default();
        self.groups.iter().for_each(|group| partners.add(group));
        partners
    }

    /// Adds up to `limit` groups, checking each.
    pub fn fill(&mut self, width: usize, limit: u64, seed: u64) {
        let mut partners = self.partners();
        for _ in 0..limit {
            let seed = seed << 32 | self.groups.len() as u64;
            let Some(group) = choose(&self.drives, &partners, width, self.dedicated, seed) else {
                return;
            };
            assert_eq!(group.len(), width);
            assert_eq!(group.iter().collect::<BTreeSet<_>>().len(), width);
            for &drive in &group {
                assert!(self.slots(drive).free() > 0);
                self.slots(drive).used += 1;
            }
            partners.add(&group);
            self.groups.push(group);
        }
    }

    /// The most that one drive supplies to any rebuild, over that rebuild's mean,
    /// for each measure of a [`Load`].
    pub fn worst_over_mean(&self) -> [f64; 4] {
        let partners = self.partners();
        let in_use = || self.drives.iter().filter(|s| s.used > 0).map(|s| s.drive);
        std::array::from_fn(|measure| {
            let ratio = |lost| {
                let sources = in_use().filter(|&source| source != lost);
                let loads: Vec<u32> = sources.map(|s| partners.load(lost, s)[measure]).collect();
                let mean = f64::from(loads.iter().sum::<u32>()) / loads.len() as f64;
                f64::from(*loads.iter().max().unwrap()) / mean
            };
            in_use().map(ratio).fold(0.0, f64::max)
        })
    }
}

/// Always taking the drives with the most free slots is known to be optimal.
fn most_groups(mut free: Vec<u64>, width: usize) -> u64 {
    for groups in 0.. {
        free.sort_unstable_by(|a, b| b.cmp(a));
        if free.get(width - 1).is_none_or(|&slots| slots == 0) {
            return groups;
        }
        free[..width].iter_mut().for_each(|slots| *slots -= 1);
    }
    unreachable!()
}

#[test]
fn any_drives_fill_to_the_best_possible_total() {
    let mut rng = Rng::with_seed(1);
    for seed in 0..60 {
        let width = rng.usize(4..9);
        let size = |_| rng.u64(0..8) * rng.u64(1..5);
        let sizes: Vec<u64> = (0..width - 1 + seed % 6).map(size).collect();
        let mut model = Model::new(&sizes);
        for slots in &mut model.drives {
            slots.used = rng.u64(0..4);
        }
        let best = most_groups(model.drives.iter().map(Slots::free).collect(), width);
        assert_eq!(groups_that_fit(&model.drives, width, None), best);
        model.fill(width, u64::MAX, seed as u64);
        assert_eq!(model.groups.len() as u64, best, "{sizes:?} at {width}");
    }
}

#[test]
fn drives_of_mixed_sizes_fill_in_proportion() {
    let mut model = Model::new(&[32, 32, 64, 64, 64, 96, 96, 128]);
    // The three largest join every group, and still have slots left over.
    assert_eq!(groups_that_fit(&model.drives, 6, None), 85);
    for groups in 1..=85 {
        model.fill(6, 1, 0);
        for slots in &model.drives {
            let share = slots.total.min(85) as f64 * f64::from(groups) / 85.0;
            assert!((slots.used as f64 - share).abs() <= 2.0, "{slots:?}");
        }
    }
}

#[test]
fn no_drive_of_twelve_supplies_much_more_than_the_mean() {
    for seed in 0..4 {
        let mut model = Model::new(&[1000; 12]);
        model.fill(6, 50, seed);
        for _ in 0..6 {
            model.fill(6, 10, seed);
            let worst = model.worst_over_mean();
            assert!(worst[..3].iter().all(|&ratio| ratio <= 1.3), "{worst:?}");
        }
    }
}

#[test]
fn every_drive_takes_its_turn_at_p_and_q() {
    for (drives, width) in [(4, 4), (5, 5), (6, 6), (8, 8), (9, 6)] {
        let mut model = Model::new(&vec![1000; drives]);
        model.fill(width, 10 * drives as u64, 0);
        let partners = model.partners();
        for slots in &model.drives {
            let held = partners.parity(slots.drive);
            assert!(held.iter().all(|n| (8..=12).contains(n)), "{held:?}");
        }
    }
}

#[test]
fn dedicated_drives_hold_the_last_two_columns_and_bound_the_total() {
    let pair = [DriveId(3), DriveId(1)];
    for (drives, width) in [(4, 4), (6, 6), (7, 7), (9, 6)] {
        let mut model = Model::new(&vec![20; drives]);
        model.dedicated = Some(pair);
        model.slots(pair[0]).total = 15;
        model.fill(width, u64::MAX, 0);
        assert_eq!(model.groups.len(), 15);
        assert!(model.groups.iter().all(|group| group.ends_with(&pair)));
        assert_eq!(groups_that_fit(&model.drives[1..], 4, Some(pair)), 0);
    }
}

#[test]
fn the_drives_that_cover_one_mode_l_group_cover_the_next() {
    let covers = |group: &[DriveId], awake: u32| {
        let is_awake = |column: usize| awake >> (group[column % group.len()].0 - 1) & 1 == 1;
        (0..group.len()).all(|symbol| (symbol..symbol + 3).any(is_awake))
    };
    for width in 4..=10usize {
        for dedicated in [None, Some([DriveId(2), DriveId(4)])] {
            let mut model = Model::new(&vec![100; width]);
            model.dedicated = dedicated;
            let groups = if width % 3 == 0 { 100 } else { RUN_GROUPS };
            model.fill(width, groups, 0);
            let smallest =
                (0..1u32 << width).filter(|s| s.count_ones() as usize == width.div_ceil(3));
            for awake in smallest.filter(|&awake| covers(&model.groups[0], awake)) {
                assert!(model.groups.iter().all(|group| covers(group, awake)));
            }
        }
    }
}

#[test]
fn neighbours_vary_when_every_group_spans_every_drive() {
    let mut model = Model::new(&[48; 6]);
    model.fill(6, u64::MAX, 0);
    let worst = model.worst_over_mean();
    // One of a drive's five partners is in its class, and never its neighbour.
    assert!(worst.iter().all(|&ratio| ratio <= 1.35), "{worst:?}");

    let mut model = Model::new(&[8 * RUN_GROUPS; 8]);
    model.fill(8, u64::MAX, 0);
    // A fixed ring would give 3.5.
    assert!(model.worst_over_mean()[1] < 3.0);
}

#[test]
fn removing_a_group_undoes_adding_it() {
    let group = [1, 2, 3, 4, 5].map(DriveId);
    let mut partners = Partners::default();
    partners.add(&group);
    let supplied = |measure: usize| {
        group
            .iter()
            .map(|&d| partners.load(group[1], d)[measure])
            .sum::<u32>()
    };
    assert_eq!([0, 1, 2, 3].map(supplied), [3, 2, 3, 4]);
    partners.remove(&group);
    assert_eq!(partners.load(group[1], group[0]), [0; 4]);
    assert_eq!(partners.parity(group[4]), [0; 2]);
}

#[test]
fn extreme_sizes_and_widths_do_not_overflow() {
    let mut model = Model::new(&[u64::MAX; 100]);
    assert_eq!(groups_that_fit(&model.drives, 32, None), u64::MAX);
    assert_eq!(groups_that_fit(&model.drives, 0, None), 0);
    assert_eq!(groups_that_fit(&model.drives, 101, None), 0);
    model.fill(32, 4, 0);
    assert_eq!(model.groups.len(), 4);
}
