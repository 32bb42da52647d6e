//! What needs a person, and when to say so.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::reconcile::{JobRunner, waiting};
use crate::pool::{Health, Pool, WarningKind};

/// A trouble is told once it has lasted this long, which a commit or a blip doesn't.
const TELL_AFTER: Duration = Duration::from_secs(3);
const MENDED_AFTER: Duration = Duration::from_secs(6);
const REMIND_EVERY: Duration = Duration::from_secs(24 * 60 * 60);
/// A trouble that comes and goes is told so many times between two daily messages.
const MAX_TELLINGS: u32 = 3;
/// How the name of a trouble starts that is only news: it is told once, and nothing is left to mend.
const NEWS: &str = "SpareUsed";
const RETRY_AFTER: Duration = Duration::from_secs(15 * 60);

/// A name for each of a mounted pool's troubles, which stays the same while its figures change.
///
/// Drives that share a disk are no trouble by themselves: the command that joined them has said
/// so. Nor is a dataset at its quota, which is where a backup program keeps it, or a mount that is
/// read-only, unless the pool isn't healthy.
pub fn troubles(pool: &Pool, runner: &JobRunner) -> BTreeSet<String> {
    let status = pool.status();
    let warnings = status
        .concerns
        .iter()
        .filter(|it| !matches!(it.kind, WarningKind::SharedDisk | WarningKind::Quota));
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
    /// Some troubles have gone and others stay, which only the message for logins need show.
    Update,
    Resolved,
    Test,
}

/// Decides when the owner is told: of each new trouble, again each day, and once when all are gone.
#[derive(Default)]
pub struct Reminders {
    /// Since when each present trouble has lasted.
    since: BTreeMap<String, Duration>,
    /// The troubles that the owner believes the pool to have, each with when it was last there.
    told: BTreeMap<String, Duration>,
    /// How often each has been told since the last daily message, and when the next is due.
    tellings: BTreeMap<String, u32>,
    remind_at: Duration,
    /// The news at the last look.
    news: BTreeSet<String>,
}

impl Reminders {
    /// For a pool whose owner was told of some trouble during an earlier mount.
    pub fn after_trouble(now: Duration) -> Reminders {
        Reminders {
            told: [(String::new(), now)].into(),
            ..Reminders::default()
        }
    }

    pub fn next(&mut self, troubles: BTreeSet<String>, now: Duration) -> Option<Notice> {
        let (news, troubles): (BTreeSet<String>, BTreeSet<String>) =
            troubles.into_iter().partition(|it| it.starts_with(NEWS));
        let has_news = !news.is_subset(&self.news);
        self.news = news;
        let since = |name: String| (name.clone(), self.since.get(&name).copied().unwrap_or(now));
        self.since = troubles.into_iter().map(since).collect();
        for (_, last) in self
            .told
            .iter_mut()
            .filter(|(name, _)| self.since.contains_key(*name))
        {
            *last = now;
        }
        let has_mended = self
            .told
            .extract_if(.., |_, last| now >= *last + MENDED_AFTER)
            .count()
            > 0;
        if now >= self.remind_at {
            self.tellings.clear();
        }
        let is_due = |(name, since): (&String, &Duration)| {
            let is_new =
                !self.told.contains_key(name) && self.tellings.get(name) < Some(&MAX_TELLINGS);
            now >= *since + TELL_AFTER && (is_new || now >= self.remind_at)
        };
        if !has_news && !self.since.iter().any(is_due) {
            let is_fine = self.told.is_empty() && self.since.is_empty();
            // Keep something on the books until all is well, so that this is told too.
            if has_mended && !is_fine && self.told.is_empty() {
                self.told.insert(String::new(), now);
            }
            return has_mended.then_some(if is_fine {
                Notice::Resolved
            } else {
                Notice::Update
            });
        }
        for name in self.since.keys() {
            let is_new = self.told.insert(name.clone(), now).is_none();
            *self.tellings.entry(name.clone()).or_default() += u32::from(is_new);
        }
        // News with no trouble is followed by the word that all is well, which clears the login screen.
        if self.told.is_empty() {
            self.told.insert(String::new(), now);
        }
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
    fn a_blip_is_not_told_and_a_trouble_that_comes_and_goes_only_a_few_times() {
        assert_eq!(
            notices(|second| if second % 100 < 2 { &["degraded"] } else { &[] }),
            []
        );
        let mut told = notices(|second| match second {
            ..DAY if second % 100 >= 50 => &["drive 1", "spare"],
            ..DAY => &["spare"],
            _ => &[],
        });
        told.retain(|(_, notice)| *notice != Notice::Update);
        assert_eq!(
            Vec::from_iter(told.iter().map(|it| it.0)),
            [3, 53, 153, 253, DAY + 5]
        );
    }

    #[test]
    fn a_spare_that_has_taken_over_is_told_once() {
        let told = notices(|second| if second < 10 { &[] } else { &["SpareUsed 7"] });
        assert_eq!(told, [(10, Notice::Attention), (16, Notice::Resolved)]);
    }
}
