//! Annealing over *which* columns move, to spread rebuild load and live bytes.
//!
//! Every step keeps the number of columns that each drive gives and takes.

use fastrand::Rng;

use super::board::{Board, ColumnRef};
use crate::layout::placement::{Reads, accepts, strain};

const STEPS_PER_MOVE: usize = 400;
/// Keeps planning to a few seconds on the largest pools, where the law of large
/// numbers does most of the work anyway.
const MAX_STEPS_TIMES_WIDTH: usize = 8_000_000;
const START_TEMPERATURE: f64 = 40.0;
/// How much an uneven load matters, for each measure of a load.
const WEIGHTS: [f64; 4] = [3.0, 3.0, 1.5, 12.0];
/// The cost of a drive's live bytes being one mean column off its share, squared.
const BYTES_COST: f64 = 240.0;

/// Two moves to make instead of two others (or of one, given twice).
struct Step {
    undo: [usize; 2],
    redo: [(ColumnRef, usize); 2],
}

/// Improves the board's pending moves.
pub fn improve(board: &mut Board, rng: &mut Rng) {
    let mut on_drive = vec![Vec::new(); board.drives.len()];
    let mut moves = Vec::new();
    for at in board.column_refs() {
        on_drive[board.origin_of(at)].push(at);
        if board.drive_at(at) != board.origin_of(at) {
            moves.push((at, board.drive_at(at)));
        }
    }
    let mut costs = Costs::new(board);
    let steps = (STEPS_PER_MOVE * moves.len()).min(MAX_STEPS_TIMES_WIDTH / board.width.max(1));
    let mut history = Vec::new();
    for steps_left in (0..steps).rev() {
        let Some(step) = propose(board, &moves, &on_drive, rng) else {
            continue;
        };
        let count = if step.undo[0] == step.undo[1] { 1 } else { 2 };
        let home = step.undo.map(|m| (moves[m].0, board.origin_of(moves[m].0)));
        let mut rise = 0.0;
        for &(at, to) in home[..count].iter().chain(&step.redo[..count]) {
            history.push((at, board.drive_at(at)));
            rise += costs.place(board, at, to);
        }
        if accepts(
            rise,
            START_TEMPERATURE * steps_left as f64 / steps as f64,
            rng,
        ) {
            moves[step.undo[0]] = step.redo[0];
            moves[step.undo[1]] = step.redo[1];
            history.clear();
        }
        while let Some((at, drive)) = history.pop() {
            costs.place(board, at, drive);
        }
    }
}

/// A random step, if the one drawn is valid.
fn propose(
    board: &Board,
    moves: &[(ColumnRef, usize)],
    on_drive: &[Vec<ColumnRef>],
    rng: &mut Rng,
) -> Option<Step> {
    let unmoved = |at: ColumnRef| board.drive_at(at) == board.origin_of(at);
    let (i, j) = (rng.usize(..moves.len()), rng.usize(..moves.len()));
    let ((a, a_to), (b, b_to)) = (moves[i], moves[j]);
    if rng.u8(..4) > 0 {
        // The same drive gives another of its columns.
        let others = &on_drive[board.origin_of(a)];
        let other = others[rng.usize(..others.len())];
        if unmoved(other) && !board.holds(a_to, other.group) {
            return Some(Step {
                undo: [i, i],
                redo: [(other, a_to); 2],
            });
        }
    }
    let redo = if a.group == b.group || a_to != b_to {
        // Two columns trade destinations.
        let valid =
            a.group == b.group || !(board.holds(b_to, a.group) || board.holds(a_to, b.group));
        (i != j && valid).then_some([(a, b_to), (b, a_to)])?
    } else {
        // Two groups trade which drive gives.
        let on_same_drive = |group: usize, at: ColumnRef| {
            let column = board.now[group]
                .iter()
                .position(|&d| d == board.origin_of(at))?;
            Some(ColumnRef { group, column })
        };
        [
            (on_same_drive(a.group, b)?, a_to),
            (on_same_drive(b.group, a)?, b_to),
        ]
    };
    Some(Step { undo: [i, j], redo })
}

/// How far loads and bytes are from their fair shares, kept up to date.
struct Costs {
    /// By (lost, source): the load above its fair share.
    excess: Vec<[f64; 4]>,
    /// By drive: its live bytes above their fair share, in mean columns.
    excess_bytes: Vec<f64>,
    /// By drive: how many times fewer columns it ends with than the mean drive.
    scales: Vec<f64>,
    mean_bytes: f64,
}

impl Costs {
    fn new(board: &Board) -> Costs {
        let count = board.drives.len();
        let (mut columns, mut bytes) = (vec![0.0; count], vec![0.0; count]);
        let mut excess = vec![[0.0; 4]; count * count];
        for (group, drives) in board.groups.iter().zip(&board.now) {
            for &drive in drives {
                columns[drive] += 1.0;
                bytes[drive] += group.live_bytes as f64;
            }
            for (lost, source, load) in Reads::of(drives.len()).into_iter().flat_map(Reads::pairs) {
                let sums = &mut excess[drives[lost] * count + drives[source]];
                *sums = std::array::from_fn(|m| sums[m] + f64::from(load[m]));
            }
        }
        let all_columns = columns.iter().sum::<f64>().max(1.0);
        for (lost, row) in excess.chunks_mut(count.max(1)).enumerate() {
            let totals = [0, 1, 2, 3].map(|m| row.iter().map(|load| load[m]).sum::<f64>());
            for (load, held) in row.iter_mut().zip(&columns) {
                let share = held / (all_columns - columns[lost]).max(1.0);
                *load = std::array::from_fn(|m| load[m] - share * totals[m]);
            }
        }
        let mean_bytes = (bytes.iter().sum::<f64>() / all_columns).max(1.0);
        let scale = |&held: &f64| {
            if held > 0.0 {
                all_columns / count as f64 / held
            } else {
                0.0
            }
        };
        Costs {
            excess,
            excess_bytes: bytes
                .iter()
                .zip(&columns)
                .map(|(b, held)| b / mean_bytes - held)
                .collect(),
            scales: columns.iter().map(scale).collect(),
            mean_bytes,
        }
    }

    /// Puts a column on another drive, and returns the rise in cost.
    fn place(&mut self, board: &mut Board, at: ColumnRef, to: usize) -> f64 {
        let mut rise = self.count(board, at, -1.0);
        // Steps keep every drive's count, so only the column itself changes.
        board.now[at.group][at.column] = to;
        rise += self.count(board, at, 1.0);
        rise
    }

    /// Adds what a column contributes, or takes it away if `sign` is negative.
    fn count(&mut self, board: &Board, at: ColumnRef, sign: f64) -> f64 {
        let drives = &board.now[at.group];
        let (drive, count) = (drives[at.column], self.scales.len());
        let before = self.excess_bytes[drive];
        let after = before + sign * board.groups[at.group].live_bytes as f64 / self.mean_bytes;
        self.excess_bytes[drive] = after;
        let mut rise = BYTES_COST * (after * after - before * before);
        let Some(reads) = Reads::of(drives.len()) else {
            return rise;
        };
        for (column, &other) in drives.iter().enumerate() {
            if column != at.column {
                let taken = shift(
                    &mut self.excess[drive * count + other],
                    reads.load(at.column, column),
                    sign,
                );
                let given = shift(
                    &mut self.excess[other * count + drive],
                    reads.load(column, at.column),
                    sign,
                );
                rise += self.scales[other] * (taken + given);
            }
        }
        rise * self.scales[drive]
    }
}

#[inline]
fn shift(excess: &mut [f64; 4], load: [u32; 4], sign: f64) -> f64 {
    let mut rise = 0.0;
    for measure in 0..4 {
        if load[measure] > 0 {
            let before = excess[measure];
            excess[measure] += sign * f64::from(load[measure]);
            rise += WEIGHTS[measure] * (strain(excess[measure]) - strain(before));
        }
    }
    rise
}
