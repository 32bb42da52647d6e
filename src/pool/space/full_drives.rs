//! Bypassing a drive whose host filesystem has run out of room before the others.
//!
//! New blocks skip such a drive, as they skip a lost one. They are narrower, and
//! survive two losses like any other. A drive that has reached its `--capacity` is
//! never bypassed: its owner chose that size.

use super::log_budget::LogBudget;
use super::slots::DriveSlots;
use crate::pool::members::Member;
use crate::pool::stripe::TOLERATED;

/// A drive is nearly full with room for fewer columns than this, besides the margins.
const NEARLY_FULL_COLUMNS: u64 = 3;
const NEARLY_FULL_BYTES: u64 = 2 << 20;
const MAX_SHARE_BYTES: u64 = 1 << 30;

fn is_limited_by_host(member: &Member) -> bool {
    member.host_bytes().is_some() && member.budget_bytes() == member.host_bytes()
}

fn is_working_data_drive(member: &&Member) -> bool {
    member.holds_data() && !member.is_down()
}

fn dirty_held_bytes(member: &Member) -> u64 {
    member.host().map_or(0, |host| host.dirty_held_bytes)
}

/// The room left for columns. It is the same whether or not the drive holds the log, or
/// moving the log off a full drive would make the next one seem full.
fn left_for_columns(log: LogBudget<'_>, member: &Member) -> u64 {
    let needed_bytes = log.groups.on_drive(member.id()).taken_bytes
        + log.replica_room_bytes()
        + dirty_held_bytes(member) * u64::from(is_limited_by_host(member));
    member
        .budget_bytes()
        .unwrap_or(0)
        .saturating_sub(needed_bytes)
}

/// This is more than the pool's reserve takes of one drive, so that a drive is bypassed
/// before it can stop a write.
fn nearly_full_bytes(log: LogBudget<'_>) -> u64 {
    let budgets = log
        .members
        .iter()
        .filter(is_working_data_drive)
        .filter_map(Member::budget_bytes);
    NEARLY_FULL_COLUMNS * log.settings.column_bytes
        + (budgets.max().unwrap_or(0) / 256).min(MAX_SHARE_BYTES)
        + NEARLY_FULL_BYTES
}

/// For each member in order, whether to bypass it. Drives that fill up together are all
/// kept in use, and one that is bypassed must gain some room before it is used again.
pub(super) fn drives_to_bypass(log: LogBudget<'_>) -> Vec<bool> {
    let working = log.members.iter().filter(is_working_data_drive);
    let mut lefts: Vec<u64> = working
        .map(|member| left_for_columns(log, member))
        .collect();
    lefts.sort_unstable_by(|a, b| b.cmp(a));
    // A block needs three drives, so bypassing helps only while the third roomiest has room.
    let third_bytes = lefts.get(TOLERATED).copied().unwrap_or(0);
    let low_bytes = nearly_full_bytes(log);
    let is_full = |member: &Member| {
        let left_bytes = left_for_columns(log, member);
        let lags = match member.is_bypassed() {
            true => left_bytes < (2 * low_bytes).min(third_bytes),
            false => left_bytes < low_bytes.min(third_bytes / 2) && third_bytes >= low_bytes,
        };
        lags && is_working_data_drive(&member) && is_limited_by_host(member)
    };
    log.members.iter().map(is_full).collect()
}

/// What narrower blocks will hold on the larger drives, once `new_groups` more groups have
/// filled the smaller. That is all that is then left, but for the two largest remainders,
/// which parity takes.
pub(super) fn room_beyond_groups_bytes(log: LogBudget<'_>, new_groups: u64) -> u64 {
    let working = || log.members.iter().filter(is_working_data_drive);
    if !working().all(is_limited_by_host) {
        return 0;
    }
    let remainder = |member: &Member| {
        // With more drives than the width, a drive is in fewer groups than that.
        let slots = DriveSlots(log).of(member).free().saturating_sub(new_groups);
        let unused_bytes = nearly_full_bytes(log) + dirty_held_bytes(member);
        (slots * log.settings.column_bytes).saturating_sub(unused_bytes)
    };
    let mut remainders: Vec<u64> = working()
        .filter(|member| member.takes_new())
        .map(remainder)
        .collect();
    remainders.sort_unstable_by(|a, b| b.cmp(a));
    remainders.iter().skip(TOLERATED).sum()
}
