//! Keeping the sums of the datasets and of the reserved room in step with the rows that they count.

use crate::error::Result;
use crate::ids::{DatasetId, Ino};
use crate::meta::{Dataset, Db, Inode, Queue, Version, xattr_cost_bytes};
use crate::pool::state::State;

pub(super) fn xattrs_cost_bytes(db: &Db, ino: Ino) -> Result<u64> {
    let sizes = db.at(Version::Live).xattr_sizes(ino)?;
    Ok(sizes
        .iter()
        .map(|(name, len_bytes)| xattr_cost_bytes(name, *len_bytes))
        .sum())
}

/// For an xattr that is about to get a value of this length, or with `None` be deleted.
pub(super) fn note_xattr(
    state: &mut State,
    ino: Ino,
    name: &[u8],
    len_bytes: Option<usize>,
) -> Result<()> {
    if !state.datasets.is_empty()
        && let Some(inode) = state.db.inode(ino)?
    {
        let old_bytes = state
            .db
            .at(Version::Live)
            .xattr(ino, name)?
            .map(|old| old.value.len());
        let [old, new] =
            [old_bytes, len_bytes].map(|it| it.map_or(0, |it| xattr_cost_bytes(name, it) as i64));
        state.datasets.count(inode.treatment.dataset, new - old, 0);
    }
    Ok(())
}

/// For an inode that is about to be stored, or with `None` deleted.
pub(super) fn note_inode(state: &mut State, ino: Ino, new: Option<&Inode>) -> Result<()> {
    if state.datasets.is_empty() && !state.db.has_reservations() {
        return Ok(());
    }
    let old = state.db.inode(ino)?;
    state.db.note_reserved(old.as_ref(), new);
    let [from, to] =
        [old.as_ref(), new].map(|it| it.map_or(DatasetId::NONE, |it| it.treatment.dataset));
    let xattrs_bytes = if from == to {
        0
    } else {
        xattrs_cost_bytes(&state.db, ino)?
    };
    state.datasets.note_change(old.as_ref(), new, xattrs_bytes);
    let nlink = new.map_or(0, |new| new.nlink);
    match state.datasets.at(ino) {
        // A step that a replica is receiving may yet be given up.
        Some(&Dataset { id, .. }) if nlink == 0 && !state.db.is_replica() => {
            state.datasets.remove(&mut state.db, id)
        }
        // The names that it has left may all be in one dataset.
        _ if from == DatasetId::SEVERAL && old.is_some_and(|old| old.nlink > nlink) => {
            state.db.queue(Queue::Settle, ino, Some(0))
        }
        _ => Ok(()),
    }
}
