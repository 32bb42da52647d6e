//! Whether a move can finish, and which disks to take from next. It does no I/O.
//!
//! The pool's room now is known. Only what it gains as the sources leave its disks is estimated.

use super::inventory::{Item, Totals};
use super::root::Space;

/// About what a name takes besides its data: its rows in a pool, or half a block on a disk.
pub const NAME_BYTES: u64 = 2 << 10;
/// The pool and its hosts keep back about one part in so many of the room that they gain.
const KEPT_PARTS: u64 = 32;
/// A move is played through in so many steps.
const STEPS: u64 = 1024;
/// A disk has plenty of room with one part in so many free, if that is also so many bytes.
const PLENTY_PARTS: u64 = 16;
const PLENTY_BYTES: u64 = 8 << 30;

/// One disk may get ahead of the others by one part in so many of the least free space.
const LEAD_PARTS: u64 = 4;

/// A disk that files are taken from.
#[derive(Clone, Copy, Debug)]
pub struct Disk {
    /// Its number in the inventory.
    pub number: usize,
    pub filesystem: u64,
    pub space: Space,
    pub totals: Totals,
    /// What the pool may hold on it. `None` unless that grows as its files leave.
    pub budget_bytes: Option<u64>,
}

impl Disk {
    /// Counts a file that is on its way, as the disk will have its room by the next batch.
    pub fn count_as_freed(&mut self, item: &Item) {
        self.budget_bytes = self.budget_bytes.map(|it| it + item.bytes);
    }

    pub fn has_plenty(&self) -> bool {
        self.space.available_bytes >= PLENTY_BYTES.max(self.space.total_bytes / PLENTY_PARTS)
    }

    pub fn needed_bytes(&self) -> u64 {
        self.totals.new_bytes + self.totals.new_names * NAME_BYTES
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Drive {
    pub filesystem: u64,
    pub budget_bytes: u64,
    pub capacity_bytes: Option<u64>,
}

#[derive(Clone, Debug)]
pub struct PoolModel {
    pub available_bytes: u64,
    pub parities: usize,
    pub width: usize,
    pub drives: Vec<Drive>,
}

/// Why a move in can't finish.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortage {
    /// The pool would be full after so many bytes.
    FullAfter(u64),
    /// A file of this size would never fit beside its original.
    FileOf(u64),
}

/// The highest budget that a disk may have if more is to be taken from it now, given the disks that
/// have files left. `None` if they all have plenty of room, since taking from all at once is quickest.
///
/// Blocks of full width take the same from each drive, so the budgets must grow together. Going by
/// free space wouldn't do: the disks that the pool writes to look fullest, and it would then never get
/// room on those that it has to skip.
pub fn budget_limit<'a>(disks: impl Iterator<Item = &'a Disk> + Clone) -> Option<u64> {
    let shared = disks.filter(|it| it.budget_bytes.is_some());
    if shared.clone().all(Disk::has_plenty) {
        return None;
    }
    let lead_bytes = shared.clone().map(|it| it.space.available_bytes).min()? / LEAD_PARTS;
    Some(shared.filter_map(|it| it.budget_bytes).min()? + lead_bytes)
}

impl PoolModel {
    /// What the pool may hold on a filesystem, if freeing room there would add to that.
    pub fn budget_on(&self, filesystem: u64) -> Option<u64> {
        let may_grow = |it: &&Drive| it.capacity_bytes.is_none_or(|most| it.budget_bytes < most);
        let on_it = self.drives.iter().filter(|it| it.filesystem == filesystem);
        on_it.filter(may_grow).map(|it| it.budget_bytes).min()
    }

    /// The data that the drives hold, once so much has been freed on some filesystems.
    fn holds_bytes(&self, freed: &[(u64, u64)]) -> u64 {
        let budget = |drive: &Drive| {
            let sharers = self
                .drives
                .iter()
                .filter(|it| it.filesystem == drive.filesystem);
            let freed = freed.iter().filter(|it| it.0 == drive.filesystem);
            let gained_bytes = freed.map(|it| it.1).sum::<u64>() / sharers.count() as u64;
            (drive.budget_bytes + gained_bytes).min(drive.capacity_bytes.unwrap_or(u64::MAX))
        };
        let mut budgets: Vec<u64> = self.drives.iter().map(budget).collect();
        budgets.sort_unstable_by(|a, b| b.cmp(a));
        // The data must outlive the largest drives, and no block is wider than the pool.
        let width = self.width.max(self.parities + 1) as u64;
        let at_full_width = budgets.iter().sum::<u64>() / width * (width - self.parities as u64);
        at_full_width.min(budgets.iter().skip(self.parities).sum())
    }

    /// Plays a move in through, always taking from the disk with the least budget. `freed` is what
    /// each filesystem gains beforehand.
    pub fn shortage(&self, disks: &[Disk], freed: &[(u64, u64)]) -> Option<Shortage> {
        let start_bytes = self.holds_bytes(&[]);
        let part = |bytes: u64, steps: u64| {
            (u128::from(bytes) * u128::from(steps) / u128::from(STEPS)) as u64
        };
        let mut steps: Vec<u64> = vec![0; disks.len()];
        // The most room that the pool has had while each disk still had files.
        let mut most_bytes: Vec<u64> = vec![0; disks.len()];
        loop {
            let freed_on = |n: usize| {
                (
                    disks[n].filesystem,
                    part(disks[n].totals.freed_bytes, steps[n]),
                )
            };
            let freed: Vec<(u64, u64)> = (0..disks.len())
                .map(freed_on)
                .chain(freed.iter().copied())
                .collect();
            let gained_bytes = self.holds_bytes(&freed).saturating_sub(start_bytes);
            let moved = disks
                .iter()
                .zip(&steps)
                .map(|(it, steps)| part(it.needed_bytes(), *steps));
            let moved_bytes: u64 = moved.sum();
            let whole_bytes = self.available_bytes + gained_bytes - gained_bytes / KEPT_PARTS;
            let Some(room_bytes) = whole_bytes.checked_sub(moved_bytes) else {
                return Some(Shortage::FullAfter(whole_bytes));
            };
            let unfinished: Vec<usize> = (0..disks.len()).filter(|n| steps[*n] < STEPS).collect();
            for &n in &unfinished {
                most_bytes[n] = most_bytes[n].max(room_bytes);
            }
            let budget = |n: &usize| {
                let budget_bytes = self.budget_on(disks[*n].filesystem);
                budget_bytes.map_or(u64::MAX, |it| it + freed[*n].1)
            };
            match unfinished.into_iter().min_by_key(budget) {
                Some(n) => steps[n] += 1,
                None => break,
            }
        }
        let largest = disks
            .iter()
            .map(|it| it.totals.largest_bytes)
            .zip(most_bytes);
        let too_large = largest.filter(|(bytes, most_bytes)| bytes > most_bytes);
        too_large
            .map(|(bytes, _)| bytes)
            .max()
            .map(Shortage::FileOf)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GIB: u64 = 1 << 30;

    /// Disks of 100 GiB with a drive each. Each has so much free, and so much in files to move.
    fn array(parities: usize, gibs: &[(u64, u64)]) -> (PoolModel, Vec<Disk>) {
        let drive = |(n, (free, _)): (usize, &(u64, u64))| Drive {
            filesystem: n as u64,
            budget_bytes: free * GIB,
            capacity_bytes: None,
        };
        let disk = |(n, (free, files)): (usize, &(u64, u64))| Disk {
            number: n,
            filesystem: n as u64,
            space: Space {
                total_bytes: 100 * GIB,
                available_bytes: free * GIB,
            },
            totals: Totals {
                new_bytes: files * GIB,
                freed_bytes: files * GIB,
                largest_bytes: GIB.min(files * GIB),
                ..Totals::default()
            },
            budget_bytes: Some(free * GIB),
        };
        let mut pool = PoolModel {
            available_bytes: 0,
            parities,
            width: gibs.len(),
            drives: gibs.iter().enumerate().map(drive).collect(),
        };
        pool.available_bytes = pool.holds_bytes(&[]);
        (pool, gibs.iter().enumerate().map(disk).collect())
    }

    #[test]
    fn full_disks_fit_once_as_many_are_freed_as_there_are_parities() {
        for parities in 1..=3 {
            let gibs = [vec![(10, 90); 4], vec![(10, 0); parities]].concat();
            let (pool, disks) = array(parities, &gibs);
            let freed: Vec<(u64, u64)> = (4..).take(parities).map(|n| (n, 90 * GIB)).collect();
            assert_eq!(pool.shortage(&disks, &freed), None);
            let shortage = pool.shortage(&disks, &freed[1..]);
            assert!(
                matches!(shortage, Some(Shortage::FullAfter(_))),
                "{parities}"
            );
        }
    }

    #[test]
    fn a_file_needs_room_beside_its_original() {
        let (pool, mut disks) = array(1, &[(10, 90), (10, 90), (100, 0)]);
        disks[0].totals.largest_bytes = 19 * GIB;
        assert_eq!(pool.shortage(&disks, &[]), None);
        disks[0].totals.largest_bytes = 30 * GIB;
        assert_eq!(pool.shortage(&disks, &[]), Some(Shortage::FileOf(30 * GIB)));
    }

    #[test]
    fn a_drive_gains_nothing_beyond_its_capacity() {
        let (mut pool, disks) = array(1, &[(10, 90), (10, 90), (100, 0)]);
        pool.drives[0].capacity_bytes = Some(50 * GIB);
        assert!(matches!(
            pool.shortage(&disks, &[]),
            Some(Shortage::FullAfter(_))
        ));
    }

    #[test]
    fn while_room_is_short_only_the_disks_with_the_least_budgets_are_taken_from() {
        let mut disks = array(2, &[(10, 90), (12, 88), (40, 60)]).1;
        assert_eq!(budget_limit(disks.iter()), None);
        // The pool has filled the second disk, and has had to skip the first.
        disks[1].space.available_bytes = 4 * GIB;
        assert_eq!(budget_limit(disks.iter()), Some(11 * GIB));
    }
}
