//! Which drives should hold a replica of the log, and which a mirror of it.

use std::cmp::Reverse;
use std::sync::Arc;

use super::log_budget::LogBudget;
use crate::drive::DriveHandle;
use crate::layout::safety::SPARE_REPLICAS;
use crate::pool::members::Member;

/// So many data drives keep a copy of the log, since cache drives are often of one make and age,
/// and may wear out together.
const COPIES_ON_DATA_DRIVES: usize = 2;

fn free_on(log: LogBudget<'_>, member: &Member) -> u64 {
    let budget_bytes = member.budget_bytes().unwrap_or(0);
    budget_bytes.saturating_sub(log.used_on(member))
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

/// The data drives that should hold a mirror, so that a rescue finds the metadata after one loss
/// too many, and after that of every cache drive.
pub fn choose_mirrors(log: LogBudget<'_>) -> Vec<&Member> {
    if log.members.iter().all(Member::holds_data) {
        return Vec::new();
    }
    let working = || log.members.iter().filter(|member| !member.is_down());
    let replicas = || working().filter(|member| member.holds_log());
    let on_data = replicas().filter(|member| member.holds_data()).count();
    let copies = log.settings.redundancy.copies() + SPARE_REPLICAS;
    let lacking = copies.saturating_sub(replicas().count());
    let wanted = lacking.max(COPIES_ON_DATA_DRIVES.saturating_sub(on_data));
    let is_fit = |member: &&Member| {
        let may_begin = member.takes_new() && !is_cramped(log, member);
        let may_go_on = member.holds_mirror() && !member.is_leaving();
        member.holds_data() && !member.holds_log() && (may_begin || may_go_on)
    };
    let mut fit: Vec<&Member> = working().filter(is_fit).collect();
    fit.sort_by_key(|member| (!member.holds_mirror(), Reverse(free_on(log, member))));
    fit.truncate(wanted);
    fit
}

/// Whether a checkpoint would give the log more replicas, or better ones. This must be
/// false after that checkpoint, or upkeep would take one after another.
pub fn log_is_misplaced(log: LogBudget<'_>) -> bool {
    let holds_log = |member: &&Member| member.holds_log() && !member.is_down();
    let current: Vec<&Member> = log.members.iter().filter(holds_log).collect();
    let chosen = choose_replicas(log, &[]);
    let on_data = |drives: &[&Member]| drives.iter().filter(|member| member.holds_data()).count();
    let is_newcomer = |member: &&Member| !member.holds_log() && !is_cramped(log, member);
    let lets_drives_sleep = on_data(&chosen) < on_data(&current) && on_data(&chosen) < chosen.len();
    let would_gain = (current.len() < chosen.len() && chosen.iter().any(is_newcomer))
        || current.iter().any(|member| member.is_bypassed())
        || lets_drives_sleep;
    (would_gain && chosen.iter().all(|member| member.takes_new()))
        || current.iter().any(|member| member.is_leaving())
}
