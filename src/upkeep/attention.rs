//! What needs a person, and when to say so.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::reconcile::{JobRunner, waiting};
use crate::pool::{Health, Pool, WarningKind};

/// A trouble is told once it has lasted this long, which a commit or a blip doesn't.
const TELL_AFTER: Duration = Duration::from_secs(3);
const MENDED_AFTER: Duration = Duration::from_secs(6);
const REMIND_EVERY: Duration = Duration::from_secs(24 * 60 * 60);
const RETRY_AFTER: Duration = Duration::from_secs(15 * 60);

/// A name for each of a mounted pool's troubles, which stays the same while its figures change.
///
/// Drives that share a disk are no trouble by themselves: the command that joined them has said
/// so. Nor is a mount that is read-only, unless the pool isn't healthy.
pub fn troubles(pool: &Pool, runner: &JobRunner) -> BTreeSet<String> {
    let status = pool.status();
    let warnings = status
        .concerns
        .iter()
        .filter(|it| it.kind != WarningKind::SharedDisk);
    let mut names: BTreeSet<String> = warnings
        .map(|it| format!("{:?} {}", it.kind, it.subject))
        .collect();
    let down = status
        .drives
        .iter()
        .filter(|drive| drive.is_down() || drive.problem.is_some());
    names.extend(down.map(|drive| format!("drive {}", drive.id)));
    names.extend(waiting(pool, Some(runner)).into_iter().map(|it| it.kind));
    if status.health != Health::Healthy {
        names.insert(status.health.to_string());
        names.extend(status.read_only.map(|_| "read-only".to_owned()));
    }
    names
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    Attention,
    Resolved,
    Test,
}

/// Decides when the owner is told: of each new trouble, again each day, and once when all are gone.
#[derive(Default)]
pub struct Reminders {
    /// Since when each present trouble has lasted.
    since: BTreeMap<String, Duration>,
    /// The troubles told since the last daily message, and when the next is due.
    told: BTreeSet<String>,
    remind_at: Duration,
    last_trouble: Duration,
}

impl Reminders {
    pub fn next(&mut self, troubles: BTreeSet<String>, now: Duration) -> Option<Notice> {
        let since = |name: String| (name.clone(), self.since.get(&name).copied().unwrap_or(now));
        self.since = troubles.into_iter().map(since).collect();
        if self.since.is_empty() {
            let is_mended = !self.told.is_empty() && now >= self.last_trouble + MENDED_AFTER;
            return is_mended
                .then(|| self.told.clear())
                .map(|()| Notice::Resolved);
        }
        self.last_trouble = now;
        let mut lasting = self
            .since
            .iter()
            .filter(|(_, since)| now >= **since + TELL_AFTER);
        if !lasting.any(|(name, _)| !self.told.contains(name) || now >= self.remind_at) {
            return None;
        }
        if now >= self.remind_at {
            self.told.clear();
        }
        self.told.extend(self.since.keys().cloned());
        self.remind_at = now + REMIND_EVERY;
        Some(Notice::Attention)
    }

    /// Has the last message sent again soon, as when the mail server wasn't up yet.
    pub fn note_failure(&mut self, now: Duration) {
        self.remind_at = now + RETRY_AFTER;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: u64 = 24 * 60 * 60;

    /// The notices of three days, each with its second.
    fn notices(troubles_at: impl Fn(u64) -> &'static [&'static str]) -> Vec<(u64, Notice)> {
        let mut reminders = Reminders::default();
        let notice = |second: u64| {
            let troubles = troubles_at(second)
                .iter()
                .map(|name| name.to_string())
                .collect();
            Some((
                second,
                reminders.next(troubles, Duration::from_secs(second))?,
            ))
        };
        (0..3 * DAY).filter_map(notice).collect()
    }

    #[test]
    fn a_trouble_is_told_at_once_then_each_day_and_once_when_it_is_mended() {
        let told = notices(|second| {
            if (10..2 * DAY).contains(&second) {
                &["drive 1"]
            } else {
                &[]
            }
        });
        assert_eq!(
            told,
            [
                (13, Notice::Attention),
                (DAY + 13, Notice::Attention),
                (2 * DAY + 5, Notice::Resolved)
            ]
        );
    }

    #[test]
    fn a_further_trouble_is_told_and_a_blip_or_one_that_comes_and_goes_is_not() {
        assert_eq!(
            notices(|second| if second % 100 < 2 { &["degraded"] } else { &[] }),
            []
        );
        let told = notices(|second| match second {
            ..DAY if second % 100 >= 50 => &["drive 1", "space"],
            ..DAY => &["drive 1"],
            _ => &[],
        });
        assert_eq!(Vec::from_iter(told.iter().map(|it| it.0)), [3, 53, DAY + 5]);
    }
}
