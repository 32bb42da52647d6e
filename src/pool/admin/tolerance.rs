//! How many more drives a pool may lose, going by what is known without reading any data.

use crate::drive::Cause;
use crate::ids::DriveId;
use crate::meta::Group;
use crate::pool::damage::MAX_COUNTED_BLOCKS;
use crate::pool::members::Member;
use crate::pool::state::State;
use crate::pool::stripe::TOLERATED;

/// Whether this user is kept from the drive's files.
pub(super) fn is_denied(member: &Member) -> bool {
    (member.obstacle()).is_some_and(|obstacle| obstacle.cause == Cause::Permission)
}

/// How many of its two losses a block has had, if the drives in `absent` give nothing. With a
/// patch, the loss of its column isn't one, and that of its home is.
fn losses_of(group: &Group, absent: &[DriveId], missing: u32, skipped: u32) -> u32 {
    let out = group.missing | group.columns_where(|id| absent.contains(&id));
    let lacking = (out & !group.covered | missing) & !skipped;
    let is_one_more = |home: DriveId| {
        absent.contains(&home) && lacking & group.columns_where(|id| id == home) == 0
    };
    let needs_patch = out & group.patched() & !skipped != 0;
    lacking.count_ones() + u32::from(needs_patch && group.patch_home().is_some_and(is_one_more))
}

/// The most losses that any block has had, if the drives in `absent` give nothing.
fn columns_lacking(state: &State, absent: &[DriveId]) -> usize {
    let of_groups = (state.groups().rows()).map(|group| losses_of(group, absent, 0, 0));
    let worst = of_groups.max().unwrap_or(0);
    let marked = state
        .damage
        .blocks(&state.db, state.groups(), &state.members);
    let of_blocks = marked.iter().filter_map(|block| {
        let group = state.groups().row(block.group).ok()?;
        Some(losses_of(group, absent, block.missing, block.skipped))
    });
    // Damage that isn't known in detail is taken to be on yet another drive.
    let has_more =
        marked.len() >= MAX_COUNTED_BLOCKS || state.damage.has_overflowed(state.groups());
    of_blocks.fold(worst + u32::from(has_more), u32::max) as usize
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
    let ids_where = |is_also_out: &dyn Fn(&Member) -> bool| -> Vec<DriveId> {
        let out = members
            .iter()
            .filter(|member| is_out(member) || is_also_out(member));
        out.map(Member::id).collect()
    };
    let damaged = state.damage.with_bad_metadata(members);
    // Opening a pool counts every drive, whatever it holds, unless it is written off.
    let written_off = members.down_count() - members.losses();
    let for_opening = ids_where(&|member| damaged.contains(&member.id())).len() - written_off
        + usize::from(damaged.is_empty() && state.log_budget().lacks_replicas());
    let worst = for_opening.max(columns_lacking(state, &ids_where(&Member::is_stale)));
    // A crash would go back to before the latest patches.
    let for_crash =
        usize::from(state.space.safety_awaits_commit()) * members.down_count().clamp(1, TOLERATED);
    TOLERATED.checked_sub(worst.max(for_crash))
}
