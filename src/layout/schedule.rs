//! When snapshots are taken by themselves, and which of those are kept.
//!
//! Each rule keeps the first snapshot of each of the latest so many periods that have one.
//! Counting those, and not the time, means that a pool left alone keeps its history. A clock
//! may be wrong at any boot, so periods count only as far as they follow one another.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;
use jiff::tz::Offset;
use serde::{Deserialize, Serialize};

pub const RULES: [&str; 5] = ["hourly", "daily", "weekly", "monthly", "yearly"];
/// The most that all rules may keep together.
pub const MAX_SCHEDULED: u32 = 2048;
const DAY_SECONDS: u64 = 24 * 60 * 60;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Schedule {
    /// How many each rule keeps, from hourly to yearly.
    pub kept: [u16; RULES.len()],
}

/// The periods of each rule that a time lies in. They go by UTC, and a week starts on Monday.
type Periods = [u64; RULES.len()];

fn in_utc(seconds: u64) -> jiff::civil::DateTime {
    let time = i64::try_from(seconds)
        .ok()
        .and_then(|it| Timestamp::from_second(it).ok());
    Offset::UTC.to_datetime(time.unwrap_or(Timestamp::MAX))
}

fn periods(seconds: u64) -> Periods {
    let (day, date) = (seconds / DAY_SECONDS, in_utc(seconds));
    let year = date.year() as u64;
    // 1970 began on a Thursday.
    [
        seconds / 3600,
        day,
        (day + 3) / 7,
        year * 12 + date.month() as u64,
        year,
    ]
}

/// The name that Samba's `shadow_copy2` expects of a snapshot taken at this time.
pub fn name_at(seconds: u64) -> String {
    in_utc(seconds)
        .strftime("@GMT-%Y.%m.%d-%H.%M.%S")
        .to_string()
}

pub fn format_time(seconds: u64) -> String {
    in_utc(seconds)
        .strftime("%Y-%m-%d %H:%M:%S UTC")
        .to_string()
}

/// Of snapshots given by their periods and in the order taken, the places of those that one
/// rule keeps.
///
/// A snapshot's age is the longest run of later and later periods that starts with it. So a date
/// in the past ages no other, and dates that jump back and forth count once. A date in the future
/// would never age, so if it `may_be_future`, it goes once a snapshot that was taken after it is too old.
fn kept_by_rule(periods: &[u64], count: usize, may_be_future: bool) -> Vec<usize> {
    let mut seen: BTreeSet<u64> = BTreeSet::new();
    let firsts: Vec<usize> = (0..periods.len())
        .filter(|index| seen.insert(periods[*index]))
        .collect();
    // The latest period that starts a run of one, of two, and so on.
    let mut starts: Vec<u64> = Vec::new();
    let mut is_young = |index: &usize| {
        let period = periods[*index];
        let is_outlived = may_be_future && starts.len() > count && Some(&period) > periods.last();
        let later = starts.partition_point(|start| *start > period);
        match starts.get_mut(later) {
            Some(start) => *start = period,
            None => starts.push(period),
        }
        later < count && !is_outlived
    };
    firsts.into_iter().rev().filter(&mut is_young).collect()
}

impl Schedule {
    pub fn is_off(&self) -> bool {
        *self == Schedule::default()
    }

    fn rules(&self) -> impl Iterator<Item = (usize, usize)> {
        let all = self.kept.into_iter().map(usize::from).enumerate();
        all.filter(|(_, count)| *count > 0)
    }

    /// Whether any rule has these two times in different periods.
    pub fn separates(&self, one: u64, other: u64) -> bool {
        let (one, other) = (periods(one), periods(other));
        self.rules().any(|(rule, _)| one[rule] != other[rule])
    }

    /// For each snapshot, given by its time and in the order taken, whether it stays.
    pub fn keeps(&self, times: &[u64]) -> Vec<bool> {
        self.judge(times, true)
    }

    /// The same for a replica, whose source may give any dates. Those after `now` stay, and age no
    /// other, since either clock may be the wrong one.
    pub fn keeps_received(&self, times: &[u64], now: u64) -> Vec<bool> {
        let past: Vec<u64> = times.iter().copied().filter(|time| *time <= now).collect();
        let mut verdicts = self.judge(&past, false).into_iter();
        let keeps = |time: &u64| *time > now || verdicts.next() == Some(true);
        times.iter().map(keeps).collect()
    }

    fn judge(&self, times: &[u64], may_be_future: bool) -> Vec<bool> {
        let all: Vec<Periods> = times.iter().copied().map(periods).collect();
        let mut keeps = vec![self.is_off(); times.len()];
        for (rule, count) in self.rules() {
            let periods: Vec<u64> = all.iter().map(|periods| periods[rule]).collect();
            for index in kept_by_rule(&periods, count, may_be_future) {
                keeps[index] = true;
            }
        }
        // The next one is due only if something has changed since this.
        if let Some(newest) = keeps.last_mut() {
            *newest = true;
        }
        keeps
    }
}

impl FromStr for Schedule {
    type Err = String;

    fn from_str(text: &str) -> Result<Schedule, String> {
        let (text, mut schedule) = (text.trim().to_lowercase(), Schedule::default());
        if text == "off" {
            return Ok(schedule);
        }
        let mut total: u32 = 0;
        for part in text.split(',').map(str::trim) {
            let Some((name, count)) = part.split_once(':') else {
                return Err(format!(
                    "{part:?} is not a rule; write snapshots=hourly:24,daily:30 or snapshots=off"
                ));
            };
            let (name, count) = (name.trim(), count.trim());
            let rule = RULES
                .iter()
                .position(|rule| *rule == name)
                .ok_or_else(|| format!("{name:?} is not a period; use {}", RULES.join(", ")))?;
            let count: u32 = count
                .parse()
                .ok()
                .filter(|count| *count > 0)
                .ok_or_else(|| {
                    format!("{count:?} is not a number of snapshots to keep; give 1 or more")
                })?;
            total = total.saturating_add(count);
            if total > MAX_SCHEDULED {
                return Err(format!(
                    "a schedule may keep at most {MAX_SCHEDULED} snapshots in all"
                ));
            }
            if std::mem::replace(&mut schedule.kept[rule], count as u16) > 0 {
                return Err(format!("{name} is given twice"));
            }
        }
        Ok(schedule)
    }
}

impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rules: Vec<String> = self
            .rules()
            .map(|(rule, count)| format!("{}:{count}", RULES[rule]))
            .collect();
        if self.is_off() {
            f.write_str("off")
        } else {
            f.write_str(&rules.join(","))
        }
    }
}

impl From<Schedule> for String {
    fn from(schedule: Schedule) -> String {
        schedule.to_string()
    }
}

impl TryFrom<String> for Schedule {
    type Error = String;

    fn try_from(text: String) -> Result<Schedule, String> {
        text.parse()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Midnight before Monday, 2024-01-01.
    const START: u64 = 1_704_067_200;

    #[test]
    fn each_rule_keeps_the_first_of_its_latest_periods() {
        let schedule: Schedule = "hourly:3, Daily:2,weekly:1,monthly:2".parse().unwrap();
        let mut kept: Vec<u64> = Vec::new();
        for hour in 0..=24 * 65 + 5 {
            kept.push(START + hour * 3600);
            let mut keeps = schedule.keeps(&kept).into_iter();
            kept.retain(|_| keeps.next().unwrap());
        }
        let names: Vec<String> = kept.into_iter().map(name_at).collect();
        let hours = [
            "02.01-00", "03.01-00", "03.04-00", "03.05-00", "03.06-00", "03.06-03", "03.06-04",
            "03.06-05",
        ];
        assert_eq!(names, hours.map(|hour| format!("@GMT-2024.{hour}.00.00")));
    }

    /// Runs a schedule through these times, and gives those that are left.
    fn left_of(schedule: &str, times: impl IntoIterator<Item = u64>) -> Vec<u64> {
        let (schedule, mut kept): (Schedule, Vec<u64>) = (schedule.parse().unwrap(), Vec::new());
        for time in times {
            if kept
                .last()
                .is_none_or(|last| schedule.separates(*last, time))
            {
                kept.push(time);
                let mut keeps = schedule.keeps(&kept).into_iter();
                kept.retain(|_| keeps.next().unwrap());
            }
        }
        kept
    }

    #[test]
    fn a_wrong_date_takes_one_place_however_often_it_comes() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let rule = rng.choice(["daily:7", "weekly:5", "monthly:12"]).unwrap();
            let wrong = rng.u64(..2 * START);
            let right: Vec<u64> = (0..rng.u64(1..500))
                .map(|day| START + day * DAY_SECONDS)
                .collect();
            let mut shown = Vec::new();
            for time in &right {
                shown.extend((rng.u8(..4) == 0).then_some(wrong));
                shown.push(*time);
            }
            let (wanted, left) = (left_of(rule, right), left_of(rule, shown));
            let lost = wanted.iter().filter(|time| !left.contains(time)).count();
            assert!(lost <= 1, "{rule}, with {wrong}: {lost} lost");
            assert!(left.len() <= wanted.len() + 2, "{rule}, with {wrong}");
        }
    }

    #[test]
    fn dates_that_are_wrong_in_another_way_at_each_boot_expire_nothing() {
        let month = |index: u64| START + index * 31 * DAY_SECONDS;
        let mut times: Vec<u64> = (0..10).map(month).collect();
        for boot in 0..50 {
            times.extend([START - (boot + 1) * 40 * DAY_SECONDS, month(9) + boot * 60]);
        }
        let left = left_of("monthly:12", times);
        assert!((0..10).all(|index| left.contains(&month(index))));
    }

    #[test]
    fn a_date_far_ahead_neither_stops_the_schedule_nor_stays_for_ever() {
        let days = (1..=5).map(|day| START + day * DAY_SECONDS);
        let left = left_of(
            "daily:3",
            [START, 2 * START].into_iter().chain(days.clone()),
        );
        assert_eq!(left, days.skip(2).collect::<Vec<u64>>());
    }

    #[test]
    fn no_schedule_expires_nothing() {
        assert_eq!(Schedule::default().keeps(&[START, START + 1]), [true, true]);
    }

    #[test]
    fn a_bad_schedule_is_refused_with_its_cause() {
        for (text, cause) in [
            ("", "is not a rule"),
            ("hourly", "is not a rule"),
            ("often:3", "is not a period"),
            ("daily:0", "1 or more"),
            ("daily:-1", "1 or more"),
            ("daily:1,daily:2", "given twice"),
            ("daily:2000,hourly:49", "at most 2048"),
            ("daily:65537", "at most 2048"),
        ] {
            let why = text.parse::<Schedule>().unwrap_err();
            assert!(why.contains(cause), "{text}: {why}");
        }
    }
}
