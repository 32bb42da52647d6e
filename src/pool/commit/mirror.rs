//! Bringing the mirrors of the log up to date. Only the mirrors' own lock is held while a drive is
//! waited for, so a slow data drive holds up no commit.

use std::sync::Arc;
use std::time::Duration;

use crate::drive::DriveHandle;
use crate::meta::chain::Chain;
use crate::pool::Pool;
use crate::pool::journal::remove_mirrors;
use crate::pool::members::Member;
use crate::pool::space::choose_mirrors;

/// Copies a piece of `chain`, and returns whether it did. With the time in `if_in_use`, it writes
/// only to drives that are in use anyway.
pub fn mirror_step(pool: &Pool, chain: &Chain, if_in_use: Option<Duration>) -> bool {
    let mut mirrors = pool.mirrors.lock();
    let mut state = pool.state.lock();
    let chosen = choose_mirrors(state.log_budget()).into_iter();
    let chosen: Vec<Arc<DriveHandle>> = chosen.filter_map(Member::handle).cloned().collect();
    mirrors.place_on(&chosen);
    let (has_changed, former) = state.members.set_mirrors(&chosen, mirrors.are_whole(chain));
    if has_changed {
        state.refresh();
    }
    drop(state);
    for drive in former {
        remove_mirrors(&drive, &Chain::empty(pool.id));
    }
    mirrors.step(chain, if_in_use)
}
