//! Bypassing a drive whose host filesystem has run out of room before the others.
//!
//! New blocks skip such a drive, as they skip a lost one. They are narrower, and
//! survive as many losses as any other. They are widened once the drive has room again.
//!
//! A drive that has reached its `--capacity` is never bypassed: its owner chose that size. Under an
//! automatic width, nor is one that is merely small. It will get no more room, so new groups just
//! do without it.

use super::log_budget::LogBudget;
use super::slots::{DriveSlots, Headroom, in_layers};
use crate::ids::DriveId;
use crate::layout::placement::{Slots, groups_that_fit};
use crate::pool::members::Member;

/// A drive is nearly full with room for fewer columns or bytes than these, besides a share of its size.
const NEARLY_FULL_COLUMNS: u64 = 3;
const NEARLY_FULL_BYTES: u64 = 2 << 20;
const MAX_SHARE_BYTES: u64 = 1 << 30;

fn dirty_held_bytes(member: &Member) -> u64 {
    member.host().map_or(0, |host| host.dirty_held_bytes)
}

/// The room that a drive will have for columns once its blocks are re-encoded and compacted.
/// Bypassing it sooner would strand that room, since those blocks couldn't stay on it.
///
/// It is the same whether or not the drive holds the log, or moving the log off a full
/// drive would make the next one seem full.
fn left_for_columns(log: LogBudget<'_>, member: &Member, may_shrink: bool) -> u64 {
    let used = log.groups.on_drive(member.id());
    let budget_bytes = member.budget_bytes().unwrap_or(0);
    let has_room_to_work = log.used_on(member) + log.settings.block_bytes as u64 <= budget_bytes;
    let can_shrink = may_shrink && has_room_to_work && !member.is_bypassed();
    // A group's sums don't say which blocks skip this drive. Shrinking those frees nothing
    // here, so as much of the gain as they could be isn't counted.
    let gain_bytes = used.shrinkable_bytes.saturating_sub(used.skipped_bytes);
    let least_bytes = used.taken_bytes - gain_bytes * u64::from(can_shrink);
    let held_bytes = dirty_held_bytes(member) * u64::from(member.is_limited_by_host());
    budget_bytes.saturating_sub(least_bytes + log.replica_room_bytes() + held_bytes)
}

/// A drive with less room than this is nearly full. It is more than the pool's reserve takes of one
/// drive, so that a drive is bypassed before it can stop a write.
fn nearly_full_bytes(log: LogBudget<'_>) -> u64 {
    let budgets = log.members.working().filter_map(Member::budget_bytes);
    (NEARLY_FULL_COLUMNS * log.settings.column_bytes).max(NEARLY_FULL_BYTES)
        + (budgets.max().unwrap_or(0) / 256).min(MAX_SHARE_BYTES)
}

/// How much of each column the groups of full width could still fill, with so much left on each drive.
fn whole_groups_bytes(log: LogBudget<'_>, drives: &[(u64, &Member)]) -> u64 {
    let room = |(left_bytes, member): &(u64, &Member)| Slots {
        drive: member.id(),
        total: left_bytes + dirty_held_bytes(member),
        used: 0,
    };
    let rooms: Vec<Slots> = drives.iter().map(room).collect();
    groups_that_fit(
        &rooms,
        DriveSlots(log).full_width(),
        log.members.dedicated(),
    )
}

/// The drives to bypass. Drives that fill up together are all kept in use.
///
/// One that is bypassed must gain a good deal of room before it is used again. With only a
/// little, it would soon limit every write to that, while the others still had more.
///
/// Without `may_shrink`, the drives are judged as they are, since upkeep can do no more.
pub(super) fn drives_to_bypass(log: LogBudget<'_>, may_shrink: bool) -> Vec<DriveId> {
    let with_left = |member| (left_for_columns(log, member, may_shrink), member);
    let mut drives: Vec<(u64, &Member)> = log.members.working().map(with_left).collect();
    drives.sort_by_key(|(left_bytes, _)| *left_bytes);
    // Bypassing helps only while as many drives as a block needs have room.
    let spare_drives = drives
        .len()
        .saturating_sub(log.settings.redundancy.copies());
    // Room that blocks have skipped is no reason to bypass the others: widening those evens it out.
    let beyond_skipped = |(left_bytes, member): &(u64, &Member)| {
        left_bytes
            .saturating_sub(log.groups.on_drive(member.id()).skipped_bytes * u64::from(may_shrink))
    };
    let mut rooms: Vec<u64> = drives.iter().map(beyond_skipped).collect();
    rooms.sort_unstable();
    let needed_bytes = rooms.get(spare_drives).copied().unwrap_or(0);
    let low_bytes = nearly_full_bytes(log);
    // With more drives than a group has, a small one is just left out of further groups. That
    // works until too few have room, or its host can't hold the columns that it has been given.
    let are_enough = may_shrink
        && drives.len() > DriveSlots(log).full_width()
        && whole_groups_bytes(log, &drives) >= low_bytes;
    let is_in_the_way = |member: &Member| {
        let given_bytes = log.groups.on_drive(member.id()).slot_bytes + log.room_on(member);
        let is_just_small = may_shrink && log.settings.has_auto_width && !member.is_crowded();
        !(are_enough || is_just_small)
            || given_bytes > member.budget_bytes().unwrap_or(0) + low_bytes
    };
    let is_full = |(left_bytes, member): &(u64, &Member)| {
        let is_skipped = log.groups.on_drive(member.id()).skipped_bytes > 0;
        let has_less = left_bytes + log.settings.column_bytes < needed_bytes;
        let lags = if member.is_bypassed() {
            *left_bytes < 2 * low_bytes && (is_skipped || has_less)
        } else if is_skipped {
            // A drive that blocks have skipped holds less than the others. If it has less room all
            // the same, it is smaller than they are, however full they look.
            *left_bytes < low_bytes && has_less
        } else {
            *left_bytes < low_bytes.min(needed_bytes / 2)
                && needed_bytes >= low_bytes
                && is_in_the_way(member)
        };
        lags && member.is_limited_by_host()
    };
    let full = drives.into_iter().filter(is_full).take(spare_drives);
    full.map(|(_, member)| member.id()).collect()
}

/// The data that narrow blocks can still hold once no further whole group fits.
///
/// Say that the redundancy is 2, and five drives then have 9, 7, 5, 2 and 0 GiB left. Blocks of width 4 use 2 GiB of
/// each of four, and hold 4 GiB. Blocks of width 3 use 3 GiB more of three, and hold 3 GiB.
/// The total, 7 GiB, is always the sum of all remainders but the two largest.
pub(super) fn room_beyond_groups_bytes(log: LogBudget<'_>, headroom: &Headroom) -> u64 {
    if !log.settings.has_auto_width && !log.members.working().all(Member::is_limited_by_host) {
        return 0;
    }
    let remainder = |member: &Member| {
        // With more drives than the width, a drive is in fewer groups than that.
        let free = DriveSlots(log).of(member).free();
        let slots = free.saturating_sub(headroom.new_groups);
        (slots * log.settings.column_bytes, dirty_held_bytes(member))
    };
    let usable = log.members.working().filter(|member| member.takes_new());
    let mut remainders: Vec<(u64, u64)> = usable.map(remainder).collect();
    remainders.sort_unstable_by(|a, b| b.cmp(a));
    let (parities, low_bytes) = (log.settings.redundancy.losses(), nearly_full_bytes(log));
    let data_drives = remainders.get(parities..).unwrap_or_default();
    let needed_bytes = data_drives.first().map_or(0, |(left_bytes, _)| *left_bytes);
    // A drive that fills well before the last few is bypassed with some room to spare.
    let unused = |(left_bytes, held_bytes): &(u64, u64)| {
        (low_bytes + held_bytes) * u64::from(left_bytes + low_bytes / 2 < needed_bytes)
    };
    let left_bytes: Vec<u64> = remainders
        .iter()
        .map(|(left_bytes, _)| *left_bytes)
        .collect();
    let all_bytes = in_layers(log.settings, headroom.width, &left_bytes);
    if needed_bytes < low_bytes {
        0
    } else {
        all_bytes.saturating_sub(data_drives.iter().map(unused).sum())
    }
}
