//! Failing over and back, and the chores of a pool that no daemon looks after.

use std::ffi::OsString;
use std::sync::Arc;

use super::apply::Applier;
use super::check::settle_datasets;
use crate::error::{Error, Result, shown};
use crate::fs::Fs;
use crate::layout::schedule::name_at;
use crate::meta::{Counter, Cursor, Limit, Step, Version};
use crate::pool::snapshots::SnapshotTimer;
use crate::pool::{Pool, Replication, State, Watch};
use crate::upkeep::create_snapshot;

/// Makes a replica writable, with the tree of its newest snapshot. Returns whether it was a replica.
pub fn promote(pool: &Pool, watch: &dyn Watch) -> Result<bool> {
    let (is_replica, step) = pool.view(|state| (state.db().is_replica(), state.db().step()));
    if !is_replica {
        return Ok(false);
    }
    // The snapshot that the live tree came from may have been deleted. If all were, that tree stays.
    let is_ahead = |state: &State| {
        let newest = state.snapshots().newest();
        newest.map_or(Ok(false), |id| state.db().has_changed_since(id))
    };
    if step.is_some() || pool.view(is_ahead)? {
        let to_newest = |state: &State| {
            let base = state.snapshots().newest().unwrap_or_default();
            Ok(Step {
                snapshot: None,
                base,
                cursor: Cursor::START,
            })
        };
        let mut applier = Applier::new(pool, watch, Replication(pool).begin_step(None, to_newest)?);
        applier.undo()?;
        settle_datasets(&applier)?;
    }
    Replication(pool).promote().map(|()| true)
}

/// Makes an unmounted pool a replica. Returns the snapshot that keeps its own changes, if it has any.
pub fn demote(pool: &Arc<Pool>) -> Result<Option<OsString>> {
    if pool.view(|state| state.db().is_replica()) {
        return Ok(None);
    }
    // This finishes a rollback, and deletes the files that have no name.
    drop(Fs::new(pool.clone())?);
    while pool.datasets().settle_step()? {}
    for dataset in pool
        .datasets()
        .list()?
        .iter()
        .filter(|it| it.snapshots == "off")
    {
        let first = pool.view_tree(Version::Live, |tree| {
            tree.entries_after(dataset.top, 0, Limit::ONE)
        })?;
        if !first.is_empty() {
            return Err(Error::Refused(format!(
                "dataset '{}' has snapshots=off, so no snapshot would keep its files; mount the pool, and set snapshots=on or delete them",
                shown(dataset.path.as_ref())
            )));
        }
    }
    let mut kept: Option<OsString> = None;
    if pool.view(has_diverged)? {
        let names =
            (pool.now().since_1970()..).map(|time| name_at(time).replace("@GMT", "diverged"));
        let name = pool.view(|state| {
            names
                .into_iter()
                .find(|it| state.snapshots().find(it.as_bytes()).is_none())
        });
        kept = Some(create_snapshot(pool, name.as_deref().map(str::as_bytes))?.name);
    }
    Replication(pool).demote(|_| Ok(()))?;
    pool.commit().map(|()| kept)
}

/// Whether the live tree may have something that a peer lacks. The snapshots that were taken since
/// don't count, as they may expire.
fn has_diverged(state: &State) -> Result<bool> {
    let db = state.db();
    match db.peers()?.iter().map(|peer| peer.common).min() {
        Some(common) if common.0 > 0 => db.has_changed_since(common),
        _ => Ok(db.counter(Counter::Inodes) > 1),
    }
}

/// Expires a replica's snapshots, and frees what deleted snapshots held, as a mount would.
pub fn tidy(pool: &Pool, watch: &dyn Watch) -> Result<()> {
    if pool.read_only().is_some() {
        return Ok(());
    }
    if pool.view(|state| state.db().is_replica()) {
        let mut timer = SnapshotTimer::default();
        timer.look_at_clock(pool);
        timer.take_if_due(pool)?;
        timer.expire(pool)?;
    }
    while pool.snapshots().prune_step()? {
        watch.report("deleting", 0, 0)?;
    }
    Ok(())
}
