//! Making room for a writer that waits.

use super::agenda::{ROOM, Work};
use super::tasks::{Asker, Tasks};
use crate::error::Result;
use crate::pool::{Need, Outcome, Pool, State};

/// Other users' changes can make one checkpoint after another seem worth trying.
const MAX_CHECKPOINTS: usize = 3;
/// How many groups one writer empties for the log.
const MAX_SLOTS: usize = 64;
/// How often one writer has full drives bypassed. One may be taken back into use meanwhile.
const MAX_BYPASSES: usize = 4;

/// Frees a slot on a drive whose log has outgrown its room, if that is all that `need` waits for.
/// It gains the data nothing, and a checkpoint can undo it.
fn give_slot_to_log(pool: &Pool, need: Need) -> Result<bool> {
    if pool.view(|state| state.capacity().has_room_for(need)) {
        for group in pool.view(|state| state.log_budget().groups_in_the_way()) {
            if pool.mover().empty_group(group)? {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

/// Does one round of the cheapest task that gains room. False if there is none.
fn free_some(pool: &Pool, tasks: &mut Tasks) -> Result<bool> {
    for work in ROOM {
        if let Work::Task(_, step) = work
            && step(tasks, pool)? == Some(Outcome::Done)
        {
            return Ok(true);
        }
    }
    Ok(false)
}

/// For a change that was refused by what `df` shows, which leaves out the room that widening blocks
/// will give. Does one round of that, if room is short. Returns whether there was any to do.
pub fn widen_for_writer(pool: &Pool) -> Result<bool> {
    let may_gain = |state: &State| {
        state.groups().skipped_bytes() > 0
            && state.members().down_count() == 0
            && state.room().is_low()
    };
    if !pool.view(may_gain) {
        return Ok(false);
    }
    let mover = pool.mover();
    let (_upkeep, _through) = (pool.lock_upkeep(), mover.write_through());
    pool.commit_and_reclaim()?;
    Ok(mover.fill_for_writer()
        || Tasks::for_asker(Asker::Writer).widen(pool)? == Some(Outcome::Done))
}

/// Does whatever it takes for `need` to be admitted, or fails with `Error::Full`. A writer that
/// outruns the background work is slowed here, and not refused.
pub fn make_room(pool: &Pool, need: Need) -> Result<()> {
    let mover = pool.mover();
    let (_upkeep, _through) = (pool.lock_upkeep(), mover.write_through());
    let is_admitted = || pool.view(|state| state.capacity().admits(need));
    let refusal = || Err(pool.view(|state| state.capacity().why_no_room()));
    if !is_admitted() && mover.is_still_refused(need) {
        return refusal();
    }
    let mut tasks = Tasks::for_asker(Asker::Writer);
    let (mut checkpoints, mut slots, mut bypasses): (usize, usize, usize) = (0, 0, 0);
    while !is_admitted() {
        pool.commit_and_reclaim()?;
        pool.drives().measure_hosts();
        let is_cheap = pool.view(|state| state.capacity().checkpoint_is_cheapest());
        if is_admitted() || (is_cheap && pool.shorten_log()? && is_admitted()) {
            break;
        }
        if slots < MAX_SLOTS && give_slot_to_log(pool, need)? {
            slots += 1;
        } else if free_some(pool, &mut tasks)? {
            checkpoints = 0;
        } else if checkpoints < MAX_CHECKPOINTS && pool.shorten_log()? {
            checkpoints += 1;
        } else if bypasses < MAX_BYPASSES && mover.bypass_full_drives() {
            bypasses += 1;
        } else if !is_admitted() {
            mover.note_refused(need);
            return refusal();
        }
    }
    Ok(())
}
