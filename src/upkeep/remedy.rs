//! Why `status`, `fsck` and `repair` advise what they do.
//!
//! Protecting, replacing and rebalancing are advised only if the check or planner that will judge
//! the command approves. Taking a drive back and mending can't be judged without trying, so they are
//! advised from the drives' states alone.

use serde::{Deserialize, Serialize};

use super::reconcile::change::Shape;
use super::reconcile::{JobRunner, Owner, Ticket, Urgency, validate_protect, waiting};
use crate::coding::Redundancy;
use crate::drive::SmartHealth;
use crate::ids::DriveId;
use crate::meta::Counter;
use crate::pool::{AtPath, DriveState, DriveStatus, Health, Pool, State, Status, WarningKind};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Remedy {
    /// Take back a drive that its owner took offline.
    Online(DriveId),
    /// Use these lost drives again, which are at their old paths.
    Include(Vec<DriveId>),
    /// Copy out what can still be read, as too many drives are lost.
    Rescue,
    /// Unmount the pool, since this mount can't write to it.
    Unmount,
    /// Wait for the running job or stop it, since it would refuse a repair its turn.
    Cancel,
    Protect,
    Replace(Vec<DriveId>),
    /// Delete other files from the disk of this replacement, and then repair.
    FreeDisk(DriveId),
    Mend,
    /// Even out the drives of a healthy pool, whose free room is on too few of them to be used.
    Rebalance,
    /// Replace a drive whose disk is failing, while it still reads: onto the drive that has
    /// joined for that already, if one has.
    HandOver(DriveId, Option<DriveId>),
    Scrub,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Advice {
    pub redundancy: Redundancy,
    /// Whether enough drives are whole to rebuild the others.
    pub can_rebuild: bool,
    /// The best first.
    pub remedies: Vec<Remedy>,
    /// The kind of each of the status's warnings.
    pub warnings: Vec<WarningKind>,
}

/// A job's report, and what to do next.
#[derive(Serialize, Deserialize)]
pub struct Advised<Report> {
    pub report: Report,
    pub advice: Advice,
}

impl Advice {
    pub fn of(pool: &Pool, health: Health, drives: &[DriveStatus]) -> Advice {
        // No drive should be replaced while this process merely can't open it.
        let has_none = health == Health::Healthy || drives.iter().any(|it| it.problem.is_some());
        Advice {
            redundancy: pool.view(|state| state.members().redundancy()),
            warnings: Vec::new(),
            can_rebuild: !pool.drives().are_too_few(),
            remedies: if has_none {
                Vec::new()
            } else {
                remedies(pool, drives)
            },
        }
    }
}

fn remedies(pool: &Pool, drives: &[DriveStatus]) -> Vec<Remedy> {
    let ids = |test: fn(&DriveStatus) -> bool| -> Vec<DriveId> {
        Vec::from_iter(drives.iter().filter(|it| test(it)).map(|it| it.id))
    };
    if let Some(id) = ids(|it| it.state == DriveState::Offline).first() {
        return vec![Remedy::Online(*id)];
    }
    // A drive has a note if the daemon has tried to take it back, and couldn't.
    let back = ids(|it| it.at_path == Some(AtPath::Drive) && it.note.is_none());
    let mut remedies = Vec::from_iter((!back.is_empty()).then_some(Remedy::Include(back)));
    if pool.view(|state| state.members().has_lost_too_many()) {
        return [remedies, vec![Remedy::Rescue]].concat();
    }
    remedies.extend(pool.view(State::needs_reopening).then_some(Remedy::Unmount));
    // A mount of too few drives may be behind the others, so those are never given up while they are there.
    let is_outvoted = pool.view(|state| state.members().lacks_quorum().is_some());
    if is_outvoted && !ids(|it| it.at_path == Some(AtPath::Drive) && it.note.is_some()).is_empty() {
        return vec![Remedy::Unmount];
    }
    let is_protected = |id: &DriveId| ids(|it| it.protected).contains(id);
    let would_protect = pool
        .view(validate_protect)
        .is_ok_and(|out| !out.iter().all(is_protected));
    remedies.extend(would_protect.then_some(Remedy::Protect));
    // The first choice is to replace every drive that is down. That is refused if one of them has
    // failed but can still be read, and the lost ones can't be rebuilt without it. The second
    // choice then replaces only the lost ones.
    let choices = [
        ids(DriveStatus::is_down),
        ids(|it| it.state == DriveState::Lost),
    ];
    let may_go =
        |ids: &Vec<DriveId>| !ids.is_empty() && pool.drives().validate_giving_up(ids).is_ok();
    let full = pool.view(State::full_replacements);
    remedies.push(match (choices.into_iter().find(may_go), full.first()) {
        (Some(drives), _) => Remedy::Replace(drives),
        (None, Some(full)) => Remedy::FreeDisk(*full),
        (None, None) => Remedy::Mend,
    });
    remedies
}

/// What a healthy pool that has no job should be given next.
fn precaution(pool: &Pool, status: &Status, warnings: &[WarningKind]) -> Option<Remedy> {
    let failing = status
        .drives
        .iter()
        .find(|it| it.smart == Some(SmartHealth::Failing));
    if let Some(drive) = failing {
        let [joined, for_drive] = [Counter::JoinedDrive, Counter::JoinedFor]
            .map(|it| pool.view(|state| state.db().counter(it)));
        let is_successor =
            |it: &&DriveStatus| [it.id, drive.id].map(|id| u64::from(id.0)) == [joined, for_drive];
        Some(Remedy::HandOver(
            drive.id,
            status.drives.iter().find(is_successor).map(|it| it.id),
        ))
    } else if Shape::of(pool, &[]).gains_by_evening() {
        Some(Remedy::Rebalance)
    } else {
        warnings
            .contains(&WarningKind::Scrub)
            .then_some(Remedy::Scrub)
    }
}

/// A pool's status, with what its `runner` is doing if it is mounted.
pub fn status(pool: &Pool, runner: Option<&JobRunner>) -> Advised<Status> {
    let mut report = pool.status();
    (report.job, report.waiting) = (runner.and_then(JobRunner::status), waiting(pool, runner));
    let mut advice = Advice::of(pool, report.health, &report.drives);
    let is_at_rest = report.job.is_none() && pool.view(State::jobs).change.is_none();
    advice.warnings = report.concerns.iter().map(|it| it.kind).collect();
    if report.health == Health::Healthy && is_at_rest {
        let remedy = precaution(pool, &report, &advice.warnings);
        let must_unmount = remedy.is_some() && pool.view(State::needs_reopening);
        advice.remedies.extend(
            must_unmount
                .then_some(Remedy::Unmount)
                .into_iter()
                .chain(remedy),
        );
    }
    let is_mending = report.job.as_ref().is_some_and(|job| job.kind == "repair");
    let would_refuse = |urgency: Urgency| {
        runner.is_some_and(|it| it.would_refuse(Ticket::new("repair", urgency, Owner::Command)))
    };
    match advice.remedies.last() {
        Some(Remedy::Mend | Remedy::FreeDisk(_)) if is_mending => advice.remedies.clear(),
        Some(Remedy::Mend | Remedy::FreeDisk(_)) if would_refuse(Urgency::Ordinary) => {
            advice.remedies.insert(0, Remedy::Cancel)
        }
        Some(Remedy::Replace(_)) if would_refuse(Urgency::Rebuild) => {
            advice.remedies.insert(0, Remedy::Cancel)
        }
        _ => {}
    }
    Advised { report, advice }
}
