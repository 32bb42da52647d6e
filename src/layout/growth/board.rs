//! A working copy of a pool's placement, on which plans are drawn up.
//!
//! Drives and groups go by index here. Until [`Board::take_moves`], a drive only
//! gives columns or only takes them, so those moves are valid in any order.
//! A *surplus* says how many columns each drive should give; negative, take.

use std::collections::{BTreeSet, VecDeque};

use fastrand::Rng;

use super::{Group, Layout, Move};
use crate::ids::DriveId;
use crate::layout::placement::{Slots, groups_that_fit};

/// One column of one group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ColumnRef {
    pub group: usize,
    pub column: usize,
}

pub struct Drive {
    pub slots: Slots,
    /// The slots it can ever fill: one much larger than the rest can't use all.
    usable: u64,
    /// Whether it may give and take columns to even the pool out.
    pub open: bool,
}

impl Drive {
    /// How full it would be with `change` more columns.
    fn fill(&self, change: f64) -> f64 {
        (self.slots.used as f64 + change) / self.usable as f64
    }
}

pub struct Board<'a> {
    pub groups: &'a [Group],
    pub drives: Vec<Drive>,
    /// Each column's drive before the pending moves, by group.
    pub origin: Vec<Vec<usize>>,
    /// And after them.
    pub now: Vec<Vec<usize>>,
    /// That of the widest group.
    pub width: usize,
}

impl<'a> Board<'a> {
    pub fn new(layout: Layout<'a>) -> Board<'a> {
        let width = layout
            .groups
            .iter()
            .map(|g| g.columns.len())
            .max()
            .unwrap_or(0);
        let emptied = layout
            .drives
            .iter()
            .map(|&slots| Slots { used: 0, ..slots });
        let most_groups = groups_that_fit(&emptied.collect::<Vec<_>>(), width, layout.dedicated)
            .max(layout.groups.len() as u64);
        let present = |&slots: &Slots| Drive {
            slots,
            usable: slots.total.min(most_groups),
            open: !layout
                .dedicated
                .is_some_and(|pair| pair.contains(&slots.drive)),
        };
        let mut drives: Vec<Drive> = layout.drives.iter().map(present).collect();
        let mut index_of = |&drive: &DriveId| {
            drives
                .iter()
                .position(|d| d.slots.drive == drive)
                .unwrap_or_else(|| {
                    let slots = Slots {
                        drive,
                        total: 0,
                        used: 0,
                    };
                    drives.push(Drive {
                        slots,
                        usable: 0,
                        open: false,
                    });
                    drives.len() - 1
                })
        };
        let indices = |group: &Group| group.columns.iter().map(&mut index_of).collect();
        let origin: Vec<Vec<usize>> = layout.groups.iter().map(indices).collect();
        Board {
            groups: layout.groups,
            drives,
            now: origin.clone(),
            origin,
            width,
        }
    }

    /// The index of `drive`, if it can take columns.
    pub fn receiver(&self, drive: DriveId) -> Option<usize> {
        self.drives
            .iter()
            .position(|d| d.open && d.slots.drive == drive)
    }

    pub fn slots(&self) -> Vec<Slots> {
        self.drives.iter().map(|drive| drive.slots).collect()
    }

    pub fn column_refs(&self) -> impl Iterator<Item = ColumnRef> {
        let of_group = |(group, drives): (usize, &Vec<usize>)| {
            (0..drives.len()).map(move |column| ColumnRef { group, column })
        };
        self.now.iter().enumerate().flat_map(of_group)
    }

    pub fn drive_at(&self, at: ColumnRef) -> usize {
        self.now[at.group][at.column]
    }

    pub fn origin_of(&self, at: ColumnRef) -> usize {
        self.origin[at.group][at.column]
    }

    pub fn holds(&self, drive: usize, group: usize) -> bool {
        self.now[group].contains(&drive)
    }

    pub fn place(&mut self, at: ColumnRef, to: usize) {
        let from = std::mem::replace(&mut self.now[at.group][at.column], to);
        self.drives[from].slots.used = self.drives[from].slots.used.saturating_sub(1);
        self.drives[to].slots.used += 1;
    }

    /// The pending moves, which then count as done.
    pub fn take_moves(&mut self) -> Vec<Move> {
        let moved = self
            .column_refs()
            .filter(|&s| self.drive_at(s) != self.origin_of(s));
        moved
            .collect::<Vec<_>>()
            .into_iter()
            .map(|at| self.commit(at))
            .collect()
    }

    fn commit(&mut self, at: ColumnRef) -> Move {
        let to = self.drive_at(at);
        let from = std::mem::replace(&mut self.origin[at.group][at.column], to);
        Move {
            group: self.groups[at.group].id,
            column: at.column,
            from: self.drives[from].slots.drive,
            to: self.drives[to].slots.drive,
            live_bytes: self.groups[at.group].live_bytes,
        }
    }

    fn open_drives(&self) -> impl Iterator<Item = usize> {
        (0..self.drives.len()).filter(|&drive| self.drives[drive].open)
    }

    /// What evens the drives out best in at most `limit` moves onto those that
    /// `may_take`.
    pub fn surplus(&self, may_take: impl Fn(usize) -> bool, limit: u64) -> Vec<i64> {
        let mut surplus = vec![0i64; self.drives.len()];
        for _ in 0..limit {
            let fill = |d: usize, change: f64| (self.drives[d].fill(change - surplus[d] as f64), d);
            let has_room = |&d: &usize| {
                let Slots { used, total, .. } = self.drives[d].slots;
                used.saturating_add_signed(-surplus[d]) < total.min(self.groups.len() as u64)
            };
            let by_fill = |a: &(f64, usize), b: &(f64, usize)| a.0.total_cmp(&b.0);
            let givers = self.open_drives().map(|d| fill(d, -0.5));
            let takers = self.open_drives().filter(|&d| may_take(d)).filter(has_room);
            match (
                givers.max_by(by_fill),
                takers.map(|d| fill(d, 0.5)).min_by(by_fill),
            ) {
                (Some((high, giver)), Some((low, taker))) if high > low => {
                    surplus[giver] += 1;
                    surplus[taker] -= 1;
                }
                _ => break,
            }
        }
        surplus
    }

    /// What gives `new` its share, leaving 1/width of it free.
    pub fn surplus_for_new_drive(&self, new: usize) -> Vec<i64> {
        let Slots { total, used, .. } = self.drives[new].slots;
        let limit = total - total / self.width.max(1) as u64;
        self.surplus(|drive| drive == new, limit.saturating_sub(used))
    }

    /// Works off as much of `surplus` as direct moves can, serving the largest
    /// debts first so that few are left stuck.
    pub fn settle(&mut self, surplus: &mut [i64], rng: &mut Rng) {
        let mut groups: Vec<usize> = (0..self.groups.len()).collect();
        rng.shuffle(&mut groups);
        // A group stays in the list for as long as it has something to give.
        while !groups.is_empty() {
            groups.retain(|&group| {
                let members = self.now[group].iter().copied().enumerate();
                let giver = members.max_by_key(|&(_, drive)| surplus[drive]);
                let outside = self.open_drives().filter(|&d| !self.holds(d, group));
                match (giver, outside.min_by_key(|&drive| surplus[drive])) {
                    (Some((column, from)), Some(to)) if surplus[from] > 0 && surplus[to] < 0 => {
                        self.place(ColumnRef { group, column }, to);
                        surplus[from] -= 1;
                        surplus[to] += 1;
                        true
                    }
                    _ => false,
                }
            });
        }
    }

    /// Moves one of `group`'s columns to `to`, if that leaves the two more even.
    pub fn give_from_fullest(&mut self, group: usize, to: usize) -> bool {
        let members = self.now[group].iter().map(|&d| &self.drives[d]).enumerate();
        let fills = members
            .filter(|(_, d)| d.open)
            .map(|(column, d)| (d.fill(-0.5), column));
        match fills.max_by(|a, b| a.0.total_cmp(&b.0)) {
            Some((fill, column)) if fill > self.drives[to].fill(0.5) && !self.holds(to, group) => {
                self.place(ColumnRef { group, column }, to);
                true
            }
            _ => false,
        }
    }

    /// Moves each column of the `leaving` drives to the emptiest drive that can
    /// take it. Returns the columns still stuck, against the slots still free.
    pub fn drain(&mut self, leaving: &[DriveId], rng: &mut Rng) -> Vec<i64> {
        let leaves = |drive: &Drive| leaving.contains(&drive.slots.drive);
        for drive in &mut self.drives {
            drive.open &= !leaves(drive);
        }
        let on_leaving = |&at: &ColumnRef| leaves(&self.drives[self.drive_at(at)]);
        let mut column_refs: Vec<ColumnRef> = self.column_refs().filter(on_leaving).collect();
        rng.shuffle(&mut column_refs);
        let mut surplus = vec![0i64; self.drives.len()];
        for at in column_refs {
            let fits = |&d: &usize| self.drives[d].slots.free() > 0 && !self.holds(d, at.group);
            let by_fill = |&a: &usize, &b: &usize| {
                self.drives[a]
                    .fill(0.5)
                    .total_cmp(&self.drives[b].fill(0.5))
            };
            match self.open_drives().filter(fits).min_by(by_fill) {
                Some(to) => self.place(at, to),
                None => surplus[self.drive_at(at)] += 1,
            }
        }
        for drive in self.open_drives() {
            surplus[drive] = -i64::try_from(self.drives[drive].slots.free()).unwrap_or(i64::MAX);
        }
        surplus
    }

    /// Works off the rest of `surplus` through other drives: one passes a column
    /// on to make room for another. These moves are valid only in order. Whatever
    /// is left afterwards, no sequence of moves could have placed.
    pub fn relay(&mut self, surplus: &mut [i64]) -> Vec<Move> {
        let mut held = vec![BTreeSet::new(); self.drives.len()];
        for at in self.column_refs() {
            held[self.drive_at(at)].insert(at);
        }
        let mut moves = Vec::new();
        while let Some(chain) = self.shortest_chain(surplus, &held) {
            for (at, to) in chain {
                let from = self.drive_at(at);
                held[from].remove(&at);
                held[to].insert(at);
                surplus[from] -= 1;
                surplus[to] += 1;
                self.place(at, to);
                moves.push(self.commit(at));
            }
        }
        moves
    }

    /// The fewest hops from a drive that should give to one that should take,
    /// last hop first.
    fn shortest_chain(
        &self,
        surplus: &[i64],
        held: &[BTreeSet<ColumnRef>],
    ) -> Option<Vec<(ColumnRef, usize)>> {
        let mut queue: VecDeque<usize> = (0..surplus.len()).filter(|&d| surplus[d] > 0).collect();
        let mut reached_by: Vec<Option<ColumnRef>> = vec![None; surplus.len()];
        while let Some(from) = queue.pop_front() {
            for to in self.open_drives().filter(|&to| surplus[to] <= 0) {
                if reached_by[to].is_some() {
                    continue;
                }
                reached_by[to] = held[from]
                    .iter()
                    .copied()
                    .find(|s| !self.holds(to, s.group));
                let Some(at) = reached_by[to] else { continue };
                if surplus[to] < 0 {
                    let hop_before = |&(at, _): &(ColumnRef, usize)| {
                        let drive = self.drive_at(at);
                        Some((reached_by[drive]?, drive))
                    };
                    return Some(std::iter::successors(Some((at, to)), hop_before).collect());
                }
                queue.push_back(to);
            }
        }
        None
    }
}
