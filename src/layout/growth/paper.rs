//! Adding a drive as in Fujii, Chiba, Ohira and Deguchi, "Proposal and Evaluation
//! of a Data Placement Method for Distributed RAID Considering Drive Expansion".
//!
//! Each new group takes one slot on the new drive, and frees its other slots by
//! moving random columns there from the drives chosen least so far. Of many such
//! trials, the one whose busiest pair of drives shares the fewest groups wins.
//! Like the paper, this treats the old drives as equals.

use fastrand::Rng;

use super::board::{Board, ColumnRef};
use super::{Layout, Move};
use crate::ids::DriveId;

/// Random draws of a drive's column before looking through them all.
const DRAWS: usize = 32;

/// The paper's plan for one more drive.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Addition {
    pub moves: Vec<Move>,
    /// The groups that fit in the slots which the moves free.
    pub new_groups: Vec<Vec<DriveId>>,
}

/// The best of `trials` ways to add `new`, moving no more than
/// [`add_drive`](super::add_drive) may.
pub fn add_drive(layout: Layout, new: DriveId, trials: u64, seed: u64) -> Addition {
    let mut board = Board::new(layout);
    let Some(new) = board.receiver(new) else {
        return Addition::default();
    };
    let start = Start::new(&board, layout, new);
    let mut trial = Trial::default();
    let mut seeds = Rng::with_seed(seed);
    let scored = (0..trials.max(1)).map(|_| {
        let seed = seeds.u64(..);
        (trial.run(&start, &board, seed), seed)
    });
    if let Some((_, winner)) = scored.min_by_key(|&(busiest, _)| busiest) {
        trial.run(&start, &board, winner);
    }
    let id = |&drive: &usize| board.drives[drive].slots.drive;
    let mut new_groups: Vec<Vec<DriveId>> = trial
        .new_columns
        .chunks_exact(board.width.max(1))
        .map(|drives| drives.iter().map(id).collect())
        .collect();
    // The paper has no column order. Shuffling is the neutral choice.
    for group in &mut new_groups {
        seeds.shuffle(&mut group[..=start.donors_per_group]);
    }
    for &at in &trial.moved {
        board.place(at, new);
    }
    Addition {
        moves: board.take_moves(),
        new_groups,
    }
}

/// What every trial starts from.
struct Start {
    new: usize,
    dedicated: Vec<usize>,
    donors_per_group: usize,
    moves: usize,
    /// The drives that have columns to give.
    donors: Vec<usize>,
    /// By drive, its columns in groups that `new` isn't in.
    columns: Vec<Vec<ColumnRef>>,
    /// By [`pair`], the groups shared.
    shared: Vec<u32>,
}

/// Where a pair of different drives is in a triangular table.
#[inline]
fn pair(a: usize, b: usize) -> usize {
    let (low, high) = if a < b { (a, b) } else { (b, a) };
    high * (high - 1) / 2 + low
}

fn count_group(shared: &mut [u32], drives: &[usize]) {
    for (i, &a) in drives.iter().enumerate() {
        for &b in &drives[..i] {
            shared[pair(a, b)] += 1;
        }
    }
}

impl Start {
    fn new(board: &Board, layout: Layout, new: usize) -> Start {
        let count = board.drives.len();
        let mut shared = vec![0; count * (count - 1) / 2];
        for drives in &board.now {
            count_group(&mut shared, drives);
        }
        let mut columns = vec![Vec::new(); count];
        for at in board.column_refs().filter(|at| !board.holds(new, at.group)) {
            columns[board.drive_at(at)].push(at);
        }
        let index_of = |id| board.drives.iter().position(|d| d.slots.drive == id);
        let dedicated: Vec<usize> = layout
            .dedicated
            .into_iter()
            .flatten()
            .filter_map(index_of)
            .collect();
        Start {
            new,
            donors_per_group: board.width.saturating_sub(dedicated.len() + 1),
            dedicated,
            moves: board.surplus_for_new_drive(new)[new].unsigned_abs() as usize,
            donors: (0..count)
                .filter(|&d| board.drives[d].open && !columns[d].is_empty())
                .collect(),
            columns,
            shared,
        }
    }
}

/// One trial's outcome. Its buffers are reused by the next.
#[derive(Default)]
struct Trial {
    moved: Vec<ColumnRef>,
    /// The new groups' drives, end to end.
    new_columns: Vec<usize>,
    shared: Vec<u32>,
    /// By group: whether the new drive has joined it.
    joined: Vec<bool>,
    /// The drives chosen least so far.
    due: Vec<usize>,
}

impl Trial {
    /// Returns the most groups that any two drives share afterwards.
    fn run(&mut self, start: &Start, board: &Board, seed: u64) -> u32 {
        let mut rng = Rng::with_seed(seed);
        self.moved.clear();
        self.new_columns.clear();
        self.due.clear();
        self.shared.clone_from(&start.shared);
        self.joined.clear();
        self.joined.resize(board.groups.len(), false);
        while self.moved.len() < start.moves && start.donors_per_group > 0 {
            let first = self.new_columns.len();
            if self.form_group(start, board, &mut rng).is_none() {
                self.new_columns.truncate(first);
                break;
            }
            count_group(&mut self.shared, &self.new_columns[first..]);
        }
        self.shared.iter().fold(0, |most, &groups| most.max(groups))
    }

    /// Frees the slots for one more group, unless moves or columns run out first.
    fn form_group(&mut self, start: &Start, board: &Board, rng: &mut Rng) -> Option<()> {
        let first = self.new_columns.len();
        for _ in 0..start.donors_per_group {
            if self.moved.len() == start.moves {
                return None;
            }
            let donor = self.next_donor(start, first, rng)?;
            let columns = &start.columns[donor];
            let draws = (0..DRAWS).map(|_| columns[rng.usize(..columns.len())]);
            let at = draws
                .chain(columns.iter().copied())
                .find(|s| !self.joined[s.group])?;
            for &other in &board.now[at.group] {
                if other != donor {
                    self.shared[pair(donor, other)] -= 1;
                    self.shared[pair(start.new, other)] += 1;
                }
            }
            self.joined[at.group] = true;
            self.moved.push(at);
            self.new_columns.push(donor);
        }
        self.new_columns.push(start.new);
        self.new_columns.extend(&start.dedicated);
        Some(())
    }

    /// A random drive among the least chosen that isn't yet in the group that
    /// starts at `first`.
    fn next_donor(&mut self, start: &Start, first: usize, rng: &mut Rng) -> Option<usize> {
        if self.due.is_empty() {
            self.due.clone_from(&start.donors);
            rng.shuffle(&mut self.due);
        }
        let group = &self.new_columns[first..];
        let index = self.due.iter().rposition(|drive| !group.contains(drive))?;
        Some(self.due.swap_remove(index))
    }
}
