//! `repair` and `scrub`: replacing lost drives, doing without them, and mending damage.

use std::sync::Arc;

use crate::drive::{Directory, Drive};
use crate::error::{Error, Result, shown};
use crate::ids::{DriveId, GroupId};
use crate::meta::{DriveRow, Protection};
use crate::pool::{DriveChange, Pool, Replacement, State, Watch, Whereabouts};
use crate::upkeep::check::{CheckReport, fsck};
use crate::upkeep::healer::{DriveAt, warn_of_shared_disk};
use crate::upkeep::reconcile::change::validate_evacuation;
use crate::upkeep::reconcile::{Goal, Run, validate_protect};

#[derive(Clone)]
pub struct RepairOptions {
    /// Empty directories, each to take the place of a lost drive.
    pub onto: Vec<Arc<dyn Drive>>,
    /// Rebuild lost drives into the free space of the rest.
    pub spread: bool,
    /// For `onto`. Any other repair makes the columns whole.
    pub goal: Goal,
    /// For a look at the recorded path of each drive that is down.
    pub drive_at: DriveAt,
}

impl Default for RepairOptions {
    fn default() -> RepairOptions {
        RepairOptions {
            onto: Vec::new(),
            spread: false,
            goal: Goal::default(),
            drive_at: Arc::new(|path| Directory::at(path)),
        }
    }
}

/// A drive that is down, and where it was found to be.
type Candidate = (Whereabouts, DriveRow);

/// The drives that are down, those that are really gone first.
fn candidates(pool: &Pool, options: &RepairOptions) -> Vec<Candidate> {
    let look = |row: DriveRow| {
        (
            pool.drives().look_for(&row, (options.drive_at)(&row.path)),
            row,
        )
    };
    let down = pool.view(|state| state.members().down());
    let mut found: Vec<Candidate> = down.into_iter().map(look).collect();
    found.sort_by_key(|(whereabouts, _)| *whereabouts);
    found
}

/// For a drive that is about to be given up, and may be sound.
fn warn_if_sound((whereabouts, row): &Candidate, watch: &dyn Watch) {
    let (id, path) = (row.id, shown(&row.path));
    match whereabouts {
        Whereabouts::Gone | Whereabouts::Failed => {}
        Whereabouts::Denied => watch.warn(&format!(
            "drive {id} ({path}) may be sound, but this user has no permission to read it; it is being replaced"
        )),
        Whereabouts::NotNamed => watch.warn(&format!(
            "drive {id} ({path}) is there and seems sound, but isn't in use; it is being replaced"
        )),
    }
}

/// Matches directories with the drives that are down: by old path where it can.
fn pair_up(pool: &Pool, options: &RepairOptions) -> Result<Vec<(Candidate, Arc<dyn Drive>)>> {
    if options.onto.is_empty() {
        return Ok(Vec::new());
    }
    let mut down = candidates(pool, options);
    let mut new: Vec<&Arc<dyn Drive>> = Vec::new();
    for drive in &options.onto {
        // One that has joined already is from a repair that was cut short.
        match pool.drives().member_at(drive)? {
            Some(id) if down.iter().any(|(_, row)| row.id == id) => {
                let path = shown(drive.path());
                return Err(Error::Refused(format!(
                    "{path} is drive {id}, which has failed or wasn't named; name an empty directory"
                )));
            }
            Some(_) => {}
            None => new.push(drive),
        }
    }
    new.sort_by_key(|drive| down.iter().all(|(_, row)| row.path != drive.path()));
    let mut pairs = Vec::new();
    for drive in new {
        if down.is_empty() {
            return Err(Error::Refused(format!(
                "no lost drive is left for {}; to grow the pool, use `mendfs add-drive`",
                shown(drive.path())
            )));
        }
        let at = down.iter().position(|(_, row)| row.path == drive.path());
        pairs.push((down.remove(at.unwrap_or(0)), drive.clone()));
    }
    Ok(pairs)
}

fn replacements(pairs: &[(Candidate, Arc<dyn Drive>)]) -> Vec<Replacement> {
    let pairs = pairs.iter().cloned();
    pairs.map(|((_, row), new)| (row, new)).collect()
}

/// Refuses what `repair` would refuse, and changes nothing.
pub fn validate_repair(pool: &Pool, options: &RepairOptions) -> Result<()> {
    if options.spread && options.onto.is_empty() {
        return to_spread(pool, options).map(drop);
    }
    pool.drives()
        .validate_replacements(&replacements(&pair_up(pool, options)?))
}

/// Refuses to keep a history at the cost of more drives than the pool survives, unless all its files can be read. They
/// may otherwise both be lost.
pub fn validate_keep(pool: &Pool) -> Result<()> {
    if !pool.view(|state| state.members().are_too_many_stale()) {
        return Ok(());
    }
    log::warn!(
        "more drives are lost or being given up than the pool survives, so every file is read first"
    );
    let report = fsck(pool, &())?;
    match report.lost_files.len() {
        0 if report.locked_lost_blocks > Some(0) => Err(Error::Locked),
        0 => Ok(()),
        lost => Err(Error::Refused(format!(
            "--keep: these drives can't give back {lost} of that copy's files, so nothing was changed; name its other drives too, keep the other copy, or mount with -o rescue"
        ))),
    }
}

/// The drives that are gone or have failed, or if there are none, those that aren't in use. It
/// refuses if the others couldn't take their data.
fn to_spread(pool: &Pool, options: &RepairOptions) -> Result<Vec<Candidate>> {
    let mut down = candidates(pool, options);
    let is_dead = |(whereabouts, _): &Candidate| *whereabouts <= Whereabouts::Failed;
    if down.iter().any(is_dead) {
        down.retain(is_dead);
    }
    let ids: Vec<DriveId> = down.iter().map(|(_, row)| row.id).collect();
    if !ids.is_empty() {
        validate_evacuation(pool, &ids)?;
    }
    Ok(down)
}

/// With drives to rebuild, it reads only what that takes, unless another drive is stale. Otherwise
/// it checks and mends every symbol.
pub fn repair(pool: &Pool, options: &RepairOptions, watch: &dyn Watch) -> Result<CheckReport> {
    let mut run = Run::new(pool, watch);
    let pairs = pair_up(pool, options)?;
    for drive in &options.onto {
        if let Some(id) = pool.drives().member_at(drive)?
            && !pool.view(|state| state.awaits_rebuild(id))
        {
            watch.warn(&format!(
                "{} is already drive {id} of this pool, so it takes no lost drive's place; --onto wants an empty directory",
                shown(drive.path())
            ));
        }
    }
    if !pairs.is_empty() {
        run.replace(&replacements(&pairs))?;
    }
    for (old, _) in &pairs {
        warn_if_sound(old, watch);
        warn_of_shared_disk(pool, old.1.id, watch);
    }
    let only_mends = options.onto.is_empty() && !options.spread;
    let is_degraded = pool.view(|state| state.members().down_count() > 0);
    if only_mends && is_degraded && pool.read_only().is_some() {
        return fsck(pool, watch);
    }
    pool.view(State::check_writable)?;
    if options.spread {
        pool.commit_and_reclaim()?;
        let mut leaving = to_spread(pool, options)?;
        leaving.iter().for_each(|drive| warn_if_sound(drive, watch));
        // The record has room for three drives, and implies those that are written off.
        leaving.sort_by_key(|(_, row)| {
            pool.view(|it| it.members().protection(row.id) == Protection::Done)
        });
        if let Some(last) = leaving.len().checked_sub(1) {
            let ids = [0, 1, 2].map(|index| leaving[last.min(index)].1.id);
            run.wish_change(DriveChange::Spread(ids), None)?;
        }
    }
    run.wish_rebuild(if only_mends || options.spread {
        Goal::Columns
    } else {
        options.goal
    })?;
    if !only_mends {
        return run.wait_and_mend();
    }
    run.wait()?;
    run.scrub(GroupId(0))?;
    run.catch_up()?;
    run.end_repair()
}

/// Makes the pool safe without the drives that it can't count on.
pub fn protect(pool: &Pool, watch: &dyn Watch) -> Result<CheckReport> {
    let mut run = Run::new(pool, watch);
    run.wish_protection(&pool.view(validate_protect)?)?;
    run.wait_and_mend()
}

/// Checks and mends, from where an interrupted scrub stopped.
pub fn scrub(pool: &Pool, watch: &dyn Watch) -> Result<CheckReport> {
    let mut run = Run::new(pool, watch);
    run.scrub(GroupId(u64::MAX))?;
    run.findings.report(pool)
}
