//! Which drives should hold a replica of the log.

use std::cmp::Reverse;
use std::sync::Arc;

use super::log_budget::LogBudget;
use crate::drive::DriveHandle;
use crate::pool::members::Member;

fn free_on(log: LogBudget<'_>, member: &Member) -> u64 {
    member
        .budget_bytes()
        .unwrap_or(0)
        .saturating_sub(log.used_on(member))
}

/// Whether a drive lacks room for one more copy of the log.
fn is_cramped(log: LogBudget<'_>, member: &Member) -> bool {
    free_on(log, member) < log.len_bytes()
}

/// The drives for a new log: cache drives first, then those that hold the log already, then
/// the roomiest. Full drives make up the number, as each holds room on its host for a log.
pub fn choose_replicas<'a>(log: LogBudget<'a>, except: &[Arc<DriveHandle>]) -> Vec<&'a Member> {
    let is_fit =
        |member: &&Member| !member.is_down() && !member.is_leaving() && !member.is_among(except);
    let mut fit: Vec<&Member> = log.members.iter().filter(is_fit).collect();
    fit.sort_by_key(|member| {
        (
            !member.takes_new(),
            is_cramped(log, member),
            member.holds_data(),
            !member.holds_log(),
            Reverse(free_on(log, member)),
        )
    });
    fit.truncate(log.members.wanted_replicas());
    fit
}

/// Whether a checkpoint would give the log more replicas, or better ones. This must be
/// false after that checkpoint, or upkeep would take one after another.
pub fn log_is_misplaced(log: LogBudget<'_>) -> bool {
    let holds_log = |member: &&Member| member.holds_log() && !member.is_down();
    let current: Vec<&Member> = log.members.iter().filter(holds_log).collect();
    let chosen = choose_replicas(log, &[]);
    let on_data = |drives: &[&Member]| drives.iter().filter(|member| member.holds_data()).count();
    let has_newcomer = chosen
        .iter()
        .any(|member| !member.holds_log() && !is_cramped(log, member));
    let lets_drives_sleep = on_data(&chosen) < on_data(&current) && on_data(&chosen) < chosen.len();
    let would_gain = (current.len() < chosen.len() && has_newcomer)
        || current.iter().any(|member| member.is_bypassed())
        || lets_drives_sleep;
    (would_gain && chosen.iter().all(|member| member.takes_new()))
        || current.iter().any(|member| member.is_leaving())
}
