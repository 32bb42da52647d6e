//! How many more drives a pool may lose, going by what is known without reading any data.

use crate::drive::Cause;
use crate::ids::{BlockId, DriveId};
use crate::meta::{BlockCondition, Group};
use crate::pool::members::Member;
use crate::pool::state::State;
use crate::pool::stripe::TOLERATED;

/// No more damaged blocks than this are looked at, or counted.
pub(super) const MAX_COUNTED_BLOCKS: usize = 10_000;

/// Whether this user is kept from the drive's files.
pub(super) fn is_denied(member: &Member) -> bool {
    (member.obstacle()).is_some_and(|obstacle| obstacle.cause == Cause::Permission)
}

/// The most columns that any block lacks, if the drives in `absent` give none.
fn columns_lacking(state: &State, absent: &[DriveId]) -> usize {
    let in_group = |group: &Group| group.missing | group.columns_where(|id| absent.contains(&id));
    let of_groups = state.groups().rows().map(in_group);
    let worst = of_groups.map(u32::count_ones).max().unwrap_or(0);
    let marked = |condition: BlockCondition| {
        (state
            .db
            .blocks_with(condition, BlockId(0), MAX_COUNTED_BLOCKS))
        .unwrap_or_default()
    };
    let marked = [BlockCondition::Missing, BlockCondition::Lost]
        .map(marked)
        .concat();
    let of_blocks = marked.iter().filter_map(|block| {
        let group = state.groups().row(block.group).ok()?;
        Some(((in_group(group) | block.missing) & !block.skipped).count_ones())
    });
    // Damage that isn't known in detail is taken to be on yet another drive.
    let has_more = marked.len() >= MAX_COUNTED_BLOCKS || !state.unrecorded_damage.is_empty();
    of_blocks.fold(worst + u32::from(has_more), u32::max) as usize
}

/// How many drives may go besides `without`. `None` if too many are gone already.
pub(super) fn losses_tolerated(state: &State, without: Option<DriveId>) -> Option<usize> {
    let members = &state.members;
    let is_out = |member: &Member| {
        member.is_down()
            || member.is_unrecorded()
            || is_denied(member)
            || Some(member.id()) == without
    };
    let ids_where = |is_also_out: &dyn Fn(&Member) -> bool| -> Vec<DriveId> {
        let out = members
            .iter()
            .filter(|member| is_out(member) || is_also_out(member));
        out.map(Member::id).collect()
    };
    let damaged = members.with_damaged_metadata();
    // Opening a pool counts every drive, whatever it holds.
    let for_opening = ids_where(&|member| damaged.contains(&member.id())).len()
        + usize::from(damaged.is_empty() && state.log_budget().lacks_replicas());
    TOLERATED.checked_sub(for_opening.max(columns_lacking(state, &ids_where(&Member::is_stale))))
}
