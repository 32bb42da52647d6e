//! Which drives should hold the log.

use std::cmp::Reverse;
use std::sync::Arc;

use super::State;
use super::members::Member;
use crate::drive::DriveHandle;

impl State {
    fn free_on(&self, member: &Member) -> u64 {
        member
            .budget_bytes()
            .unwrap_or(0)
            .saturating_sub(self.used_on(member))
    }

    fn is_cramped(&self, member: &Member) -> bool {
        self.free_on(member) < self.reckoning.log_bytes
    }

    /// Cache drives first, then those that hold it already, then the roomiest. Drives
    /// that are full make up the number, as the room that they hold is for the log.
    pub(super) fn choose_holders(&self, except: &[Arc<DriveHandle>]) -> Vec<&Member> {
        let is_allowed = |drive: &_| !except.iter().any(|other| Arc::ptr_eq(other, drive));
        let mut fit: Vec<&Member> = self
            .members
            .iter()
            .filter(|member| !member.is_down() && !member.leaving)
            .filter(|member| member.handle.iter().all(is_allowed))
            .collect();
        fit.sort_by_key(|member| {
            (
                !member.takes_new(),
                self.is_cramped(member),
                member.holds_data(),
                !member.holds_log,
                Reverse(self.free_on(member)),
            )
        });
        fit.truncate(self.members.wanted_holders());
        fit
    }

    /// Whether a checkpoint would give the log more holders, or better ones. It
    /// must not say so of anything that a checkpoint would leave as it is.
    pub(super) fn log_is_misplaced(&self) -> bool {
        let holders: Vec<&Member> = self
            .members
            .iter()
            .filter(|member| member.holds_log && !member.is_down())
            .collect();
        let chosen = self.choose_holders(&[]);
        let on_data =
            |drives: &[&Member]| drives.iter().filter(|member| member.holds_data()).count();
        let has_recruit = chosen
            .iter()
            .any(|member| !member.holds_log && !self.is_cramped(member));
        let could_sleep = on_data(&chosen) < on_data(&holders) && on_data(&chosen) < chosen.len();
        let would_gain = (holders.len() < chosen.len() && has_recruit)
            || holders.iter().any(|member| member.is_gone_round)
            || could_sleep;
        (would_gain && chosen.iter().all(|member| member.takes_new()))
            || holders.iter().any(|member| member.leaving)
    }
}
