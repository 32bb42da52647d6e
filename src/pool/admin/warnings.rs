//! What `status` warns of besides the pool's health.

use crate::ids::Ino;
use crate::layout::schedule::format_time;
use crate::meta::Time;
use crate::pool::state::State;

/// Clocks that are merely being corrected stay within this.
const CLOCK_SLACK_SECONDS: u64 = 10 * 60;

pub(super) fn warnings(state: &State, now: Time) -> Vec<String> {
    let unfinished = state.rollback().map(|_| {
        "A rollback is unfinished. If the pool isn't mounted, or is read-only, a writable mount will finish it.".to_owned()
    });
    let behind = clock_behind(state, now.since_1970());
    behind.into_iter().chain(unfinished).collect()
}

/// Warns if the clock is behind the dates of the pool's creation and snapshots. It goes by the
/// second latest, since one snapshot may have been taken while the clock was far ahead.
fn clock_behind(state: &State, now: u64) -> Option<String> {
    let root = state.db.inode(Ino::ROOT).ok().flatten();
    let made = root.and_then(|root| root.btime).map(Time::since_1970);
    let mut dates: Vec<u64> = state.catalog.iter().map(|it| it.created).collect();
    dates.extend(made);
    dates.sort_unstable();
    let known = dates.iter().rev().take(2).copied().min().max(made)?;
    (now + CLOCK_SLACK_SECONDS < known).then(|| {
        format!(
            "This machine's clock says {}, but the pool was already in use at {}. If the clock is behind, set it: files and snapshots get its date.",
            format_time(now),
            format_time(known)
        )
    })
}
