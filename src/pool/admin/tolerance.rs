//! How many more drives a pool may lose, going by what is known without reading any data.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::drive::Cause;
use crate::ids::DriveId;
use crate::meta::{Block, Group};
use crate::pool::damage::MAX_COUNTED_BLOCKS;
use crate::pool::members::Member;
use crate::pool::state::State;

/// Whether this user is kept from the drive's files.
pub(super) fn is_denied(member: &Member) -> bool {
    member.obstacle().map(|it| it.cause) == Some(Cause::Permission)
}

/// The most losses that any block has had, if the drives in `absent` give nothing.
fn worst_losses(state: &State, absent: &[DriveId]) -> usize {
    let (groups, damage) = (state.groups(), &state.damage);
    let exposure = |group: &Group| group.exposure(|drive| absent.contains(&drive));
    let worst = groups.rows().map(|group| exposure(group).losses()).max();
    let marked = damage.blocks(&state.db, groups, &state.members);
    let of_block = |block: &Block| Some(block.exposure(exposure(groups.row(block.group).ok()?)));
    // Damage that isn't known in detail is taken to be on yet another drive.
    let has_more = marked.len() >= MAX_COUNTED_BLOCKS || damage.has_overflowed(groups);
    let losses = marked.iter().filter_map(of_block).map(|it| it.losses());
    losses.fold(worst.unwrap_or(0) + usize::from(has_more), usize::max)
}

/// Whether a drive is down, and nothing needs it for its safety.
pub(super) fn is_protected(state: &State, member: &Member) -> bool {
    member.is_written_off() && state.groups().on_drive(member.id()).needed_files == 0
}

/// How many drives may go besides `without`. `None` if too many are gone already.
pub(super) fn losses_tolerated(
    state: &State,
    without: impl IntoIterator<Item = DriveId>,
) -> Option<usize> {
    let (members, without) = (&state.members, Vec::from_iter(without));
    let is_out = |member: &Member| {
        member.is_down()
            || member.is_unrecorded()
            || is_denied(member)
            || without.contains(&member.id())
    };
    let damaged = state.damage.with_bad_metadata(members);
    // Opening a pool counts every drive, whatever it holds, unless it is written off.
    let counts = |it: &Member| !it.is_written_off() && (is_out(it) || damaged.contains(&it.id()));
    let for_opening = members.ids_where(counts).len()
        + state
            .log_budget()
            .lacking_replicas()
            .saturating_sub(damaged.len());
    let absent = members.ids_where(|member| is_out(member) || member.is_stale());
    let worst = for_opening.max(worst_losses(state, &absent));
    // A crash would go back to before the latest patches.
    let redundancy = members.redundancy();
    let for_crash = usize::from(state.space.safety_awaits_commit())
        * members.down_count().max(1).min(redundancy.losses());
    redundancy.left_after(worst.max(for_crash))
}

/// A disk that has several of the drives in use.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SharedDisk {
    pub drives: Vec<DriveId>,
    /// How many more drives could go after it. `None` if the pool wouldn't survive it.
    pub tolerates: Option<usize>,
}

pub(super) fn shared_disks(state: &State) -> Vec<SharedDisk> {
    let mut by_disk: BTreeMap<u64, Vec<DriveId>> = BTreeMap::new();
    for member in state.members.iter().filter(|member| !member.is_down()) {
        if let Some(host) = member.host() {
            let drives = by_disk.entry(host.backing.disk).or_default();
            drives.push(member.id());
        }
    }
    let mut shared: Vec<Vec<DriveId>> = by_disk.into_values().collect();
    shared.retain(|drives| drives.len() > 1);
    shared.sort();
    let judge = |drives: Vec<DriveId>| SharedDisk {
        tolerates: losses_tolerated(state, drives.iter().copied()),
        drives,
    };
    shared.into_iter().map(judge).collect()
}
