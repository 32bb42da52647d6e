//! Rebuilding the columns that replacement drives lack.
//!
//! The groups that are nearest to losing data go first. Each is recorded as it's finished, so
//! a second run goes on from there.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::watch::{Phase, Watch};
use crate::error::Result;
use crate::ids::{BlockId, DriveId, GroupId};
use crate::meta::{BlockCondition, Group};
use crate::pool::{Pool, State};

/// So many damaged blocks are looked at for the order.
const MAX_MARKED_BLOCKS: usize = 1024;

/// Columns of one group, each with the drive to write it on.
type Columns = Vec<(usize, DriveId)>;

fn down_ids(state: &State) -> Vec<DriveId> {
    state.members().down().iter().map(|row| row.id).collect()
}

/// The missing columns of a group on the drives that are there.
fn missing_columns(group: &Group, down: &[DriveId]) -> Columns {
    (group
        .columns_in(group.missing)
        .filter(|(_, drive)| !down.contains(drive)))
    .collect()
}

pub fn has_columns_to_rebuild(state: &State) -> bool {
    let down = down_ids(state);
    (state.groups().rows()).any(|group| !missing_columns(group, &down).is_empty())
}

/// The bytes that the drives being rebuilt have already, and those that they lack.
fn progress(state: &State) -> (u64, u64) {
    let (down, mut drives, mut left_bytes) = (down_ids(state), BTreeSet::new(), 0);
    for group in state.groups().rows() {
        for (_, drive) in missing_columns(group, &down) {
            drives.insert(drive);
            left_bytes += group.usage.used_bytes;
        }
    }
    let on_them = |group: &Group| {
        let whole = group.columns_where(|drive| drives.contains(&drive)) & !group.missing;
        group.usage.used_bytes * u64::from(whole.count_ones())
    };
    (state.groups().rows().map(on_them).sum(), left_bytes)
}

/// The group with the least redundancy. It is chosen anew each time, as drives come and go.
fn most_urgent(state: &State) -> Result<Option<(GroupId, Columns, u64)>> {
    let down = down_ids(state);
    let mut marked: BTreeMap<GroupId, Vec<u32>> = BTreeMap::new();
    for block in (state.db()).blocks_with(BlockCondition::Missing, BlockId(0), MAX_MARKED_BLOCKS)? {
        marked.entry(block.group).or_default().push(block.missing);
    }
    let lacking = |group: &&Group| {
        let absent = group.missing | group.columns_where(|drive| down.contains(&drive));
        let masks = marked.get(&group.id).into_iter().flatten().chain(&[0]);
        Reverse(masks.map(|mask| (absent | mask).count_ones()).max())
    };
    let is_due = |group: &&Group| group.missing != 0 && !missing_columns(group, &down).is_empty();
    let found = state.groups().rows().filter(is_due).min_by_key(lacking);
    Ok(found.map(|group| {
        (
            group.id,
            missing_columns(group, &down),
            group.usage.used_bytes,
        )
    }))
}

/// Returns how many bytes of columns it rebuilt.
pub fn rebuild(pool: &Arc<Pool>, watch: &dyn Watch) -> Result<u64> {
    let (earlier_bytes, left_bytes) = pool.view(|state| Ok(progress(state)))?;
    let mut phase = Phase::new(watch, "rebuilding", left_bytes).after(earlier_bytes);
    let mut rebuild_all = || -> Result<u64> {
        let mut rebuilt_bytes: u64 = 0;
        while let Some((group, columns, column_bytes)) = pool.view(most_urgent)? {
            watch.note_started();
            pool.write_columns_onto(group, &columns, |bytes| phase.advance(bytes))?;
            rebuilt_bytes += column_bytes * columns.len() as u64;
            pool.tick()?;
        }
        Ok(rebuilt_bytes)
    };
    let (rebuilt, committed) = (rebuild_all(), pool.commit());
    rebuilt.and_then(|bytes| committed.map(|()| bytes))
}
