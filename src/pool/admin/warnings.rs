//! What `status` warns of besides the pool's health.

use serde::{Deserialize, Serialize};

use super::datasets::DatasetReport;
use super::tolerance::SharedDisk;
use crate::drive::SmartHealth;
use crate::error::{Error, shown, ways_to_make_room};
use crate::ids::Ino;
use crate::layout::schedule::format_time;
use crate::meta::{Peer, Time};
use crate::pool::members::Member;
use crate::pool::state::State;
use crate::units::{count, format_size};

/// Clocks that are merely being corrected stay within this.
const CLOCK_SLACK_SECONDS: u64 = 10 * 60;
/// A dataset is nearly full once less than one part in this many of its quota is left.
const NEAR_QUOTA_PARTS: u64 = 10;
const DAY_SECONDS: u64 = 24 * 60 * 60;
/// The package scrubs each month, so two scrubs have been missed by then.
const SCRUB_WITHIN_DAYS: u64 = 62;
const REPLICATE_WITHIN_DAYS: u64 = 7;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum WarningKind {
    FailingDisk,
    Defects,
    Errors,
    Spare,
    SpareUsed,
    Space,
    Quota,
    Scrub,
    Clock,
    Rollback,
    Replication,
    SharedDisk,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Concern {
    pub kind: WarningKind,
    /// What tells it from others of its kind.
    pub subject: String,
    pub text: String,
}

fn concern(kind: WarningKind, subject: impl ToString, text: Option<String>) -> Option<Concern> {
    text.map(|text| Concern {
        kind,
        subject: subject.to_string(),
        text,
    })
}

/// The gravest first.
pub(super) fn concerns(
    state: &State,
    now: Time,
    shared_disks: &[SharedDisk],
    datasets: &[DatasetReport],
) -> Vec<Concern> {
    let in_use = state.members.iter().filter(|member| !member.is_down());
    let mut all: Vec<Option<Concern>> = in_use.flat_map(of_drive).collect();
    let spares = state.members.spares.iter();
    all.extend(spares.map(|it| concern(WarningKind::Spare, it.path.display(), it.warning())));
    let unfinished = state.rollback().map(|_| {
        "A rollback is unfinished. If the pool isn't mounted, or is read-only, a writable mount will finish it.".to_owned()
    });
    all.extend([
        concern(WarningKind::Space, "", low_space(state)),
        concern(
            WarningKind::Scrub,
            "",
            overdue_scrub(state, now.since_1970()),
        ),
        concern(
            WarningKind::Clock,
            "",
            clock_behind(state, now.since_1970()),
        ),
        concern(WarningKind::Rollback, "", unfinished),
    ]);
    all.extend(
        datasets
            .iter()
            .map(|it| concern(WarningKind::Quota, it.top, near_quota(it))),
    );
    all.extend(
        shared_disks
            .iter()
            .map(|it| concern(WarningKind::SharedDisk, "", Some(shared(it)))),
    );
    for peer in state.db.peers().unwrap_or_default() {
        let text = stopped_backup(&peer, now.since_1970());
        all.push(concern(WarningKind::Replication, peer.pool, text));
    }
    all.into_iter().flatten().collect()
}

fn of_drive(member: &Member) -> [Option<Concern>; 4] {
    let (row, id) = (member.row(), member.id());
    let disk = row
        .disk
        .describe()
        .map(|it| format!(" on {it},"))
        .unwrap_or_default();
    let name = format!("{}{disk}", member.name().replacen('d', "D", 1));
    let is_failing = member
        .smart
        .is_some_and(|it| it.health == SmartHealth::Failing);
    let failing = is_failing.then(|| {
        format!("{name} is failing, says its SMART. Replace it while it still reads, by `mendfs repair` with --replace {id} and --onto.")
    });
    let defects = member
        .smart
        .map(|it| it.defects)
        .filter(|it| *it > row.known_defects && !is_failing);
    let defects = defects.map(|defects| {
        format!("{name} has {} by its SMART. Replace it if they rise; `mendfs clear` accepts those so far.", count(defects, "defect"))
    });
    let errors = row.read_errors + row.write_errors + row.checksum_errors;
    let errors = (errors > 0).then(|| {
        format!("{name} has had {}. Check its cable and power, and replace it if they go on; `mendfs clear` resets the count.", count(errors, "error"))
    });
    let used = row.replaced.map(|old| {
        format!("The spare {} has taken the place of {old}. Once that drive is no longer in `mendfs status`, this pool doesn't need its disk, which may be pulled. Set up a new spare; `mendfs clear` ends this warning.", shown(&row.path))
    });
    [
        (WarningKind::SpareUsed, used),
        (WarningKind::FailingDisk, failing),
        (WarningKind::Defects, defects),
        (WarningKind::Errors, errors),
    ]
    .map(|(kind, text)| concern(kind, id, text))
}

/// Drives that are down or can't be written also leave no room, but that isn't low space.
fn low_space(state: &State) -> Option<String> {
    let has_drives =
        matches!(state.capacity().why_no_room(), Error::Full) && !state.members.has_lost_too_many();
    let advice = || ways_to_make_room(state.snapshot_bytes());
    (has_drives && state.room().is_low()).then(|| format!("The pool is nearly full; {}.", advice()))
}

fn near_quota(dataset: &DatasetReport) -> Option<String> {
    let quota_bytes = dataset.quota_bytes?;
    (dataset.used_bytes >= quota_bytes - quota_bytes / NEAR_QUOTA_PARTS).then(|| {
        format!(
            "Dataset '{}' uses {} of its quota of {}; delete files in it, or raise that with `mendfs dataset set`.",
            shown(dataset.path.as_ref()),
            format_size(dataset.used_bytes),
            format_size(quota_bytes)
        )
    })
}

fn created(state: &State) -> Option<u64> {
    let root = state.db.inode(Ino::ROOT).ok().flatten();
    root.and_then(|root| root.btime).map(Time::since_1970)
}

fn overdue_scrub(state: &State, now: u64) -> Option<String> {
    let days = now.saturating_sub(state.jobs.last_scrub.or_else(|| created(state))?) / DAY_SECONDS;
    (days >= SCRUB_WITHIN_DAYS && !state.jobs.is_scrubbing).then(|| {
        format!("The pool has had no scrub for {days} days, so damage may have gone unseen; `mendfs scrub` looks for it.")
    })
}

fn stopped_backup(peer: &Peer, now: u64) -> Option<String> {
    let days = now.saturating_sub(peer.last_success.unwrap_or(peer.since)) / DAY_SECONDS;
    (days >= REPLICATE_WITHIN_DAYS).then(|| {
        format!("Replication with pool {} hasn't succeeded for {days} days. Run `mendfs replicate` to see why; if that pool is gone, `mendfs replica forget` frees the snapshots that are held for it.", peer.word())
    })
}

fn shared(disk: &SharedDisk) -> String {
    let ids: Vec<String> = disk.drives.iter().map(ToString::to_string).collect();
    let cost = match disk.tolerates {
        None => "is more than the pool can survive".to_owned(),
        Some(0) => "would leave no redundancy".to_owned(),
        Some(more) => format!(
            "would leave redundancy for {}",
            count(more as u64, "more drive")
        ),
    };
    format!(
        "Drives {} share a disk, and losing that disk {cost}.",
        ids.join(", ")
    )
}

/// Warns if the clock is behind the dates of the pool's creation and snapshots. It goes by the
/// second latest, since one snapshot may have been taken while the clock was far ahead.
fn clock_behind(state: &State, now: u64) -> Option<String> {
    let made = created(state);
    let mut dates: Vec<u64> = state.catalog.iter().map(|it| it.created).collect();
    dates.extend(made);
    dates.sort_unstable();
    let known = dates.iter().rev().take(2).copied().min().max(made)?;
    (now + CLOCK_SLACK_SECONDS < known).then(|| {
        format!(
            "This machine's clock says {}, but the pool was already in use at {}. If the clock is behind, set it: files and snapshots get its date.",
            format_time(now),
            format_time(known)
        )
    })
}
