//! Which work runs next. This is the only list of it. A mounted pool does all of it, a command does
//! only the jobs that it has wished for, and a writer that is out of room runs only [`ROOM`].
//!
//! Safety comes first, then room, the owner's wishes, and tidiness. Work that can't be done now is
//! passed over, and holds up nothing below it.
//!
//! Jobs and tasks are walked separately, and run side by side. So the order ranks jobs against jobs
//! and tasks against tasks, and a job never waits for a task above it. The order only chooses which
//! job to start: `ticket.rs` decides whether that one pauses or pre-empts a job that is running.

use super::exposure::{check_room, drives_to_protect, needs_protection};
use super::rebuild::{drives_to_rebuild, has_columns_to_fill};
use super::tasks::{Step, Tasks};
use crate::error::{Error, Result, shown};
use crate::meta::{DriveRow, Protection};
use crate::pool::{State, Wish};
use WhileAsleep::{Runs, RunsWithBuffers, Waits};
use Work::{Job, Task};

/// Whether a task may run while data drives are asleep. All do when space is short.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WhileAsleep {
    /// It is always called, and itself decides whether its work is worth waking a drive for.
    Runs,
    /// What it writes goes to the write buffers, if there are any.
    RunsWithBuffers,
    Waits,
}

#[derive(Clone, Copy)]
pub enum Work {
    /// Long work, which shows in `status` and can be cancelled. One job runs at a time, on a thread
    /// of its own, and the tasks go on beside it.
    Job(Wish),
    /// Work that comes in short steps, between which anything more urgent goes first.
    Task(WhileAsleep, Step),
}

const SAFETY: &[Work] = &[
    Job(Wish::Rebuild),
    Job(Wish::Protect),
    Task(Runs, Tasks::checkpoint),
    // A snapshot has to wait for this.
    Task(Runs, Tasks::settle_datasets),
    Task(Runs, Tasks::take_snapshot),
    Task(Waits, Tasks::mend),
    Task(Waits, Tasks::recheck_lost),
];

/// The cheapest first. A writer that is out of room runs these tasks itself.
pub const ROOM: &[Work] = &[
    Task(Runs, Tasks::fill_for_writer),
    Task(Runs, Tasks::empty_buffers),
    Task(RunsWithBuffers, Tasks::drain_inline),
    Task(Runs, Tasks::truncate),
    Task(Waits, Tasks::expire_snapshots),
    Task(Waits, Tasks::prune_snapshots),
    Task(Waits, Tasks::recount),
    // This empties the blocks that a scattered file has left sparse, so compacting them can wait.
    Task(Waits, Tasks::put_in_order),
    Task(Waits, Tasks::compact_sparse),
    Task(Waits, Tasks::count_shared),
    Task(Waits, Tasks::settle),
    Task(Waits, Tasks::re_encode),
    Task(Waits, Tasks::widen),
    Task(Waits, Tasks::compact_worn),
    Task(Waits, Tasks::drop_patches),
    Task(Waits, Tasks::merge_tiny),
    Task(Waits, Tasks::even_out_for_writer),
    Task(Waits, Tasks::vacate_narrow),
];

const WISHES: &[Work] = &[
    Job(Wish::Change),
    Job(Wish::Scrub),
    Task(Waits, Tasks::reseal),
    Task(Waits, Tasks::restyle),
];

const TIDINESS: &[Work] = &[Job(Wish::FillIn), Task(Waits, Tasks::sweep)];

pub fn all() -> impl Iterator<Item = Work> {
    [SAFETY, ROOM, WISHES, TIDINESS].concat().into_iter()
}

pub fn wishes() -> impl Iterator<Item = Wish> {
    all().filter_map(|work| match work {
        Job(wish) => Some(wish),
        Task(..) => None,
    })
}

/// Whether the pool is not yet as a wish would have it.
pub fn is_wanted(state: &State, wish: Wish) -> bool {
    match wish {
        // A new drive with no columns may still be owed a copy of the metadata.
        Wish::Rebuild => {
            !drives_to_rebuild(state).is_empty() || state.log_budget().lacks_replicas()
        }
        Wish::Protect => drives_to_protect(state)
            .into_iter()
            .any(|id| needs_protection(state, id)),
        Wish::FillIn => has_columns_to_fill(state),
        Wish::Change => state.jobs().change.is_some(),
        Wish::Scrub => state.jobs().is_scrubbing,
    }
}

/// Fails with what stands in the way of a wish, as far as that is known without trying.
pub fn check(state: &State, wish: Wish) -> Result<()> {
    let members = state.members();
    members.check_quorum()?;
    let blame = |row: Option<DriveRow>, why: &str| match row {
        Some(row) => Err(Error::Refused(format!(
            "drive {} ({}) {why}",
            row.id,
            shown(&row.path)
        ))),
        None => Ok(()),
    };
    match (wish, state.jobs().change) {
        (Wish::Rebuild, _) => {
            let (drives, full) = (drives_to_rebuild(state), state.full_replacements());
            let stuck = drives
                .first()
                .filter(|_| drives.iter().all(|id| full.contains(id)));
            blame(
                stuck.and_then(|id| members.row(*id)),
                "can't be rebuilt, because its disk is full",
            )
        }
        (Wish::Protect, _) => check_room(state, &drives_to_protect(state)),
        // A drive that is down may just be slow to appear, and a plan made without it would move
        // data needlessly. So the change waits, unless that drive is the one leaving, or is written
        // off and isn't the one to be filled.
        (Wish::Change, Some(change)) => {
            let leaving = change.leaving(members);
            let is_late = |row: &DriveRow| {
                let is_given_up = members.protection(row.id) == Protection::Done
                    && change.target() != Some(row.id);
                !leaving.contains(&row.id) && !is_given_up
            };
            blame(members.down().into_iter().find(is_late), "is out of use")
        }
        (Wish::Change | Wish::FillIn | Wish::Scrub, _) => Ok(()),
    }
}
