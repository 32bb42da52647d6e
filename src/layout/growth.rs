//! Plans for adding a drive, evening drives out, and emptying them.
//!
//! A plan is a list of column copies. Carried out in order, each copy goes to a
//! drive that has a free slot and holds no other column of that group, so a plan
//! may stop anywhere. Planning again from there finishes the job. Columns on
//! dedicated parity drives never move.

mod board;
mod model;
pub mod paper;
mod spread;
#[cfg(test)]
mod tests;

use fastrand::Rng;

use super::placement::Slots;
use crate::coding::Redundancy;
use crate::ids::{DriveId, GroupId};
use board::Board;
pub use model::{Group, Layout, Move};

/// How to empty some drives: first the moves, then the narrowing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Evacuation {
    pub moves: Vec<Move>,
    /// Groups too wide for the drives that remain, emptiest first. Re-encode each
    /// for the drives that remain, and release it before starting on the next.
    pub narrow: Vec<GroupId>,
}

/// Why some drives can't be emptied.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("drive {0} is dedicated to parity; replace it with `repair --onto` instead")]
    Dedicated(DriveId),
    #[error("only {} would remain, and this pool needs {needed}; add a drive first, or lower its redundancy while all its drives work", crate::units::count(*.remaining as u64, "drive"))]
    TooFewDrives { remaining: usize, needed: usize },
    #[error(
        "the other drives are at least {} short of room; delete files or add a drive first",
        crate::units::format_size(*.short_bytes)
    )]
    NoRoom { short_bytes: u64 },
}

/// Gives `new`, which must be among the layout's drives, its share of columns.
///
/// Columns move only onto `new`, and fill no more than 1 - 1/width of it: what
/// stays free there pairs up with the slots freed elsewhere to make new groups.
/// The columns are chosen to spread rebuild load and live bytes evenly.
pub fn add_drive(layout: Layout, new: DriveId, seed: u64) -> Vec<Move> {
    let mut board = Board::new(layout);
    let Some(new) = board.receiver(new) else {
        return Vec::new();
    };
    let mut rng = Rng::with_seed(seed);
    let mut surplus = board.surplus_for_new_drive(new);
    board.settle(&mut surplus, &mut rng);
    // If the drives that owe columns have none left that `new` may take, others give.
    for group in 0..layout.groups.len() {
        if surplus[new] < 0 && board.give_from_fullest(group, new) {
            surplus[new] += 1;
        }
    }
    spread::improve(&mut board, &mut rng);
    board.take_moves()
}

/// Fills the drives in proportion to their size. An even pool needs no moves.
pub fn rebalance(layout: Layout, seed: u64) -> Vec<Move> {
    let mut board = Board::new(layout);
    let mut rng = Rng::with_seed(seed);
    let mut surplus = board.surplus(|_| true, u64::MAX);
    board.settle(&mut surplus, &mut rng);
    spread::improve(&mut board, &mut rng);
    let mut moves = board.take_moves();
    moves.extend(board.relay(&mut surplus));
    moves
}

/// Takes every column off the `leaving` drives, which may be lost already.
///
/// `column_bytes` is the size of a slot. Narrowing is assumed to grow data as it
/// would in Mode-H, which is the most that it can.
pub fn evacuate(
    layout: Layout,
    leaving: &[DriveId],
    redundancy: Redundancy,
    column_bytes: u64,
    seed: u64,
) -> Result<Evacuation, Refusal> {
    if let Some(drive) = layout
        .dedicated
        .into_iter()
        .flatten()
        .find(|d| leaving.contains(d))
    {
        return Err(Refusal::Dedicated(drive));
    }
    let staying = || layout.drives.iter().filter(|s| !leaving.contains(&s.drive));
    let (remaining, needed) = (staying().count(), redundancy.copies());
    if remaining < needed {
        return Err(Refusal::TooFewDrives { remaining, needed });
    }
    let too_wide = |group: &Group| {
        let to_move = group.columns.iter().filter(|d| leaving.contains(d));
        to_move.count()
            > staying()
                .filter(|s| !group.columns.contains(&s.drive))
                .count()
    };
    let (mut narrow, groups): (Vec<Group>, _) = layout.groups.iter().cloned().partition(too_wide);
    narrow.sort_by_key(|group| (group.live_bytes, group.id));

    let mut board = Board::new(Layout {
        groups: &groups,
        ..layout
    });
    let mut rng = Rng::with_seed(seed);
    let mut surplus = board.drain(leaving, &mut rng);
    spread::improve(&mut board, &mut rng);
    let mut moves = board.take_moves();
    moves.extend(board.relay(&mut surplus));

    let stranded: u64 = surplus.iter().map(|&n| n.max(0).unsigned_abs()).sum();
    let mut drives = board.slots();
    drives.retain(|slots| staying().any(|s| s.drive == slots.drive));
    let short_slots = stranded + slots_short_to_narrow(drives, &narrow, redundancy, column_bytes);
    if short_slots > 0 {
        let short_bytes = short_slots.saturating_mul(column_bytes);
        return Err(Refusal::NoRoom { short_bytes });
    }
    Ok(Evacuation {
        moves,
        narrow: narrow.iter().map(|group| group.id).collect(),
    })
}

/// The most slots that `drives` lack at any point while `narrow` is re-encoded,
/// in order, to groups that span them all. A group's own slots are free only
/// once its data is elsewhere.
fn slots_short_to_narrow(
    mut drives: Vec<Slots>,
    narrow: &[Group],
    redundancy: Redundancy,
    column_bytes: u64,
) -> u64 {
    let width = drives.len();
    let group_bytes = u128::from(column_bytes.max(1)) * redundancy.data_columns(width) as u128;
    let (mut data_bytes, mut short_slots) = (0, 0);
    for group in narrow {
        data_bytes +=
            u128::from(group.live_bytes) * redundancy.data_columns(group.columns.len()) as u128;
        let needed = data_bytes.div_ceil(group_bytes) as u64;
        let lacking = drives.iter().map(|s| needed.saturating_sub(s.free()));
        short_slots = short_slots.max(lacking.sum());
        for slots in drives
            .iter_mut()
            .filter(|s| group.columns.contains(&s.drive))
        {
            slots.used = slots.used.saturating_sub(1);
        }
    }
    short_slots
}
