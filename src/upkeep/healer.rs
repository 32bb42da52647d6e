//! Keeping watch over a mounted pool's drives: taking back those that were down, and backing off from
//! those that keep dropping out. When one stays away, the healer does what the owner would: it gives
//! its place to a spare, or records the wish to be safe without it. The reconciler does the rest.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::checkups::Checkups;
use super::reconcile::JobRunner;
use crate::drive::{Directory, Drive, Stage};
use crate::error::{Error, Result, shown};
use crate::ids::DriveId;
use crate::meta::Role;
use crate::pool::{Absence, AtPath, DriveChange, Event, Pool, State, Watch, Wish};
use crate::units::format_duration;

pub const DEFAULT_HEAL_AFTER: Duration = Duration::from_secs(15 * 60);

/// An idle pool does no I/O that would show a loss, so its drives are looked at this often.
const CHECK_EVERY: Duration = Duration::from_secs(2);
/// A drive may drop out so often without being backed off.
const FREE_LOSSES: u32 = 3;
/// Its count starts over once it has stayed this long.
const STEADY_AFTER: Duration = Duration::from_secs(60 * 60);
/// It doubles with each further loss. A drive that failed a write always waits this long.
const FIRST_BACK_OFF: Duration = Duration::from_secs(60);
const MAX_BACK_OFF: Duration = Duration::from_secs(60 * 60);
/// How soon a lost drive that couldn't be taken back, or a spare, is tried again.
const RETRY_AFTER: Duration = Duration::from_secs(5);
/// The same for a drive that still fails its writes.
const RETRY_FAILED_AFTER: Duration = Duration::from_secs(10 * 60);

/// Gives the directory at a path.
pub type DriveAt = Arc<dyn Fn(&Path) -> Arc<dyn Drive> + Send + Sync>;

#[derive(Clone)]
pub struct HealOptions {
    /// The directories that the mount names now. A drive may come back in any of them.
    pub places: Arc<dyn Fn() -> Vec<PathBuf> + Send + Sync>,
    pub spares: Vec<PathBuf>,
    /// Whether a spare may be on the system's disk, though no drive is.
    pub allow_system_disk: bool,
    /// `None` for never.
    pub heal_after: Option<Duration>,
    pub drive_at: DriveAt,
}

impl Default for HealOptions {
    fn default() -> HealOptions {
        HealOptions {
            places: Arc::new(Vec::new),
            spares: Vec::new(),
            allow_system_disk: false,
            heal_after: Some(DEFAULT_HEAL_AFTER),
            drive_at: Arc::new(|path| Directory::at(path)),
        }
    }
}

/// One drive's time away.
struct Away {
    since: Duration,
    next_try: Duration,
    last_try: Option<Duration>,
    /// Why the last try failed, so that it is logged once.
    complaint: Option<String>,
}

/// How often a drive has dropped out, and when it was last seen to be down.
#[derive(Default)]
struct Losses {
    count: u32,
    last_down: Duration,
}

fn back_off(losses: u32) -> Duration {
    match losses.checked_sub(FREE_LOSSES + 1) {
        None => Duration::ZERO,
        Some(doublings) => (FIRST_BACK_OFF * (1 << doublings.min(16))).min(MAX_BACK_OFF),
    }
}

#[derive(Default)]
pub struct Healer {
    options: HealOptions,
    /// Where this mount has had drives. One that was left off its line isn't looked for.
    known_paths: BTreeSet<PathBuf>,
    away: BTreeMap<DriveId, Away>,
    losses: BTreeMap<DriveId, Losses>,
    spare_resting_until: Duration,
    /// What is wrong with each spare, so that it is logged once.
    spare_complaints: BTreeMap<PathBuf, String>,
    checkups: Checkups,
    /// The failing drives that have been given a spare. One whose job was cancelled gets no other.
    handed_over: BTreeSet<DriveId>,
    next_check: Duration,
    /// Since when each replacement has been too full to be rebuilt.
    full_since: BTreeMap<DriveId, Duration>,
    /// The drives that the pool was last asked to be safe without.
    given_up: Vec<DriveId>,
    /// How often a drive had been taken back when it last looked.
    returns: u64,
    /// When a drive last came into use, unless any that was stale has had its scrub asked for.
    arrival: Option<Duration>,
}

impl Healer {
    pub fn new(pool: &Pool, options: HealOptions) -> Healer {
        let known_paths = pool.drives().paths_in_use().into_iter().collect();
        let arrival = Some(pool.elapsed());
        Healer {
            options,
            known_paths,
            arrival,
            ..Healer::default()
        }
    }

    fn is_overdue(&self, since: Duration, now: Duration) -> bool {
        self.options
            .heal_after
            .is_some_and(|time| now - since >= time)
    }

    /// Call it a few times a second.
    pub fn step(&mut self, pool: &Pool, runner: &JobRunner) -> Result<()> {
        if pool.elapsed() >= self.next_check {
            self.next_check = pool.elapsed() + CHECK_EVERY;
            pool.drives().watch();
        }
        let spares = Vec::from_iter(self.options.spares.iter().map(|path| self.at(path)));
        self.checkups
            .step(pool, &spares, self.options.allow_system_disk);
        let has_spared =
            self.look_after_absent(pool)? || self.relieve_failing(pool, runner, &spares)?;
        let returns = pool.view(|state| state.members().returns());
        if std::mem::replace(&mut self.returns, returns) != returns || has_spared {
            self.arrival = Some(pool.elapsed());
            runner.try_again(None);
        }
        // Another spare may be waiting for the next drive.
        if !has_spared && pool.read_only().is_none() {
            self.record_wishes(pool, runner)?;
        }
        Ok(())
    }

    /// Asks for protection from the drives that have been of no use for `heal_after`, and for a scrub
    /// of any that has been stale for as long.
    fn record_wishes(&mut self, pool: &Pool, runner: &JobRunner) -> Result<()> {
        let (full, now) = (pool.view(State::full_replacements), pool.elapsed());
        let since = |id: DriveId| (id, self.full_since.get(&id).copied().unwrap_or(now));
        self.full_since = full.into_iter().map(since).collect();
        let away = self.away.iter().map(|(id, away)| (id, &away.since));
        let unusable = away.chain(&self.full_since);
        let overdue = unusable.filter(|(_, since)| self.is_overdue(**since, now));
        let drives: Vec<DriveId> = overdue.map(|(id, _)| *id).collect();
        pool.drives().wish_protection(&drives);
        if drives.iter().any(|id| !self.given_up.contains(id)) {
            // No job commits the wish while it has to wait for room.
            pool.commit()?;
            runner.try_again(Some(Wish::Protect));
        }
        self.given_up = drives;
        let is_due = self.arrival.is_some_and(|it| self.is_overdue(it, now));
        if self.arrival.take_if(|_| is_due).is_some() && pool.view(|it| it.members().has_stale()) {
            pool.record_jobs(|record| record.is_scrubbing = true);
            runner.try_again(Some(Wish::Scrub));
        }
        Ok(())
    }

    fn at(&self, path: &Path) -> Arc<dyn Drive> {
        (self.options.drive_at)(path)
    }

    /// Returns whether a spare has taken a drive's place.
    fn look_after_absent(&mut self, pool: &Pool) -> Result<bool> {
        self.known_paths.extend(pool.drives().paths_in_use());
        let absences = self.take_stock(pool);
        for absence in absences.iter().filter(|absence| absence.was_in_use) {
            self.known_paths.insert(absence.row.path.clone());
        }
        if pool.drives().wants_predecessors()? {
            for path in self.unused_paths(pool) {
                pool.drives().take_back_predecessor(&self.at(&path))?;
            }
        }
        if absences.is_empty() {
            return Ok(false);
        }
        self.take_back(pool, &absences)?;
        let absences = self.take_stock(pool);
        self.use_spare(pool, &absences)
    }

    /// The drives that are down, but for those that their owner took offline.
    fn take_stock(&mut self, pool: &Pool) -> Vec<Absence> {
        let (mut absences, now) = (pool.drives().absences(), pool.elapsed());
        absences.retain(|absence| absence.stage != Stage::Offline);
        let is_absent = |id: &DriveId| absences.iter().any(|absence| absence.row.id == *id);
        self.away.retain(|id, _| is_absent(id));
        for absence in &absences {
            let losses = self.losses.entry(absence.row.id).or_default();
            self.away.entry(absence.row.id).or_insert_with(|| {
                let is_fresh = now >= losses.last_down + STEADY_AFTER;
                losses.count = if is_fresh { 1 } else { losses.count + 1 };
                report_flapping(pool, absence, losses.count);
                Away {
                    since: now,
                    next_try: now + back_off(losses.count),
                    last_try: None,
                    complaint: None,
                }
            });
            losses.last_down = now;
        }
        absences
    }

    /// A pool that can't write without a drive doesn't back off from it.
    fn is_due(&self, absence: &Absence, is_needed: bool, now: Duration) -> bool {
        let away = &self.away[&absence.row.id];
        let has_rested = |time: Duration| away.last_try.is_none_or(|last| now >= last + time);
        match absence.stage {
            _ if absence.is_hung || !has_rested(RETRY_AFTER) => false,
            _ if is_needed => true,
            Stage::Lost => now >= away.next_try,
            Stage::Failed => {
                now >= away.next_try.max(away.since + FIRST_BACK_OFF)
                    && has_rested(RETRY_FAILED_AFTER)
            }
            Stage::Online | Stage::Demoted | Stage::Offline => false,
        }
    }

    /// Where a drive that isn't in use may turn up.
    fn unused_paths(&self, pool: &Pool) -> BTreeSet<PathBuf> {
        let mut paths = self.known_paths.clone();
        paths.extend((self.options.places)());
        paths.extend(self.options.spares.clone());
        &paths - &pool.drives().paths_in_use().into_iter().collect()
    }

    fn take_back(&mut self, pool: &Pool, absences: &[Absence]) -> Result<()> {
        let is_needed = pool.view(|state| state.members().lacks_quorum().is_some());
        let is_due = |absence: &&Absence| self.is_due(absence, is_needed, pool.elapsed());
        let due: Vec<&Absence> = absences.iter().filter(is_due).collect();
        let mut paths: BTreeSet<PathBuf> = BTreeSet::new();
        if due.iter().any(|absence| absence.stage == Stage::Lost) {
            paths = self.unused_paths(pool);
        }
        let failed = due.iter().filter(|absence| absence.stage != Stage::Lost);
        paths.extend(failed.map(|absence| absence.row.path.clone()));
        for path in paths {
            let drive = self.at(&path);
            let is_due = |id: &DriveId| due.iter().any(|absence| absence.row.id == *id);
            let found = pool.drives().glance_at(&drive).filter(is_due);
            if let Some((id, away)) = found.and_then(|id| Some((id, self.away.get_mut(&id)?))) {
                let is_its_place = |it: &&Absence| it.row.path == path && !it.row.is_path_foreign;
                let taken = if pool.drives().is_older_copy(&drive) && !due.iter().any(is_its_place)
                {
                    Err(Error::Refused(format!(
                        "{} is an older copy of it, and may belong to a backup; `mendfs online` takes it all the same",
                        shown(&path)
                    )))
                } else {
                    pool.drives().take_back(&drive)
                };
                match taken {
                    Ok(_) => _ = self.away.remove(&id),
                    Err(error) => {
                        let why = format!("it can't be taken back: {error}");
                        if away.complaint.replace(why.clone()).as_ref() != Some(&why) {
                            log::warn!("drive {id} is there, but {why}");
                        }
                        away.last_try = Some(pool.elapsed());
                        pool.drives().explain_absence(id, why);
                    }
                }
            }
        }
        Ok(())
    }

    fn use_spare(&mut self, pool: &Pool, absences: &[Absence]) -> Result<bool> {
        let now = pool.elapsed();
        let is_overdue = |absence: &&Absence| {
            self.is_overdue(self.away[&absence.row.id].since, now)
                && absence.row.role != Role::Cache
                && !absence.is_leaving
        };
        // Without a quorum, the absent drives may be in use as the pool on another machine.
        let may_heal = now >= self.spare_resting_until
            && pool.view(|it| it.check_writable().and(it.members().check_quorum()).is_ok());
        let due: Vec<&Absence> = absences.iter().filter(is_overdue).collect();
        if !may_heal || due.is_empty() || self.options.spares.is_empty() {
            return Ok(false);
        }
        self.spare_resting_until = now + RETRY_AFTER;
        let Some(Absence { row, .. }) = due.into_iter().find(|it| !self.was_left_out(pool, it))
        else {
            return Ok(false);
        };
        for path in self.options.spares.clone() {
            let spare = self.at(&path);
            if pool.drives().glance_at(&spare).is_some() {
                continue;
            }
            let pair = [(row.clone(), spare.clone())];
            let (checked, name) = (
                self.checkups
                    .check_spare(pool, &spare, self.options.allow_system_disk),
                shown(&path),
            );
            match checked.and_then(|()| pool.drives().replace(&pair)) {
                Ok(()) => {
                    log::warn!("the spare {name} takes the place of drive {}", row.id);
                    pool.drives().note_spare_used(row.id, row);
                    self.away.remove(&row.id);
                    self.losses.remove(&row.id);
                    self.spare_resting_until = now;
                    warn_of_shared_disk(pool, row.id, &());
                    return Ok(true);
                }
                Err(error) => {
                    let why = format!("the spare {name} can't be used: {error}");
                    if self.spare_complaints.insert(path, why.clone()).as_ref() != Some(&why) {
                        log::warn!("{why}");
                    }
                    pool.drives().explain_absence(row.id, why);
                }
            }
        }
        Ok(false)
    }

    /// Whether a drive is sound at its recorded path, and this mount only doesn't name that.
    fn was_left_out(&self, pool: &Pool, absence: &Absence) -> bool {
        let row = &absence.row;
        let was_tried = absence.was_in_use || self.away[&row.id].complaint.is_some();
        !was_tried && pool.drives().at_recorded_path(row, &self.at(&row.path)) == AtPath::Drive
    }

    /// Has a spare join in the place of a drive whose disk is failing, while that still reads.
    /// Returns whether one did.
    fn relieve_failing(
        &mut self,
        pool: &Pool,
        runner: &JobRunner,
        spares: &[Arc<dyn Drive>],
    ) -> Result<bool> {
        let mut failing = pool.drives().failing();
        failing.retain(|row| !self.handed_over.contains(&row.id));
        let is_free = |state: &State| {
            state.check_writable().is_ok()
                && state.jobs().change.is_none()
                && state.members().down_count() == 0
        };
        let may_heal =
            self.options.heal_after.is_some() && pool.elapsed() >= self.spare_resting_until;
        let Some(row) = failing.first().filter(|_| may_heal && pool.view(is_free)) else {
            return Ok(false);
        };
        if runner.status().is_some_and(|job| job.kind != "scrub") {
            return Ok(false);
        }
        self.spare_resting_until = pool.elapsed() + RETRY_AFTER;
        let suits = |it: &&Arc<dyn Drive>| {
            self.checkups.is_fit(it) && pool.drives().validate_successor(it, row).is_ok()
        };
        let Some(spare) = spares.iter().find(suits) else {
            return Ok(false);
        };
        let (old, new) = (
            row.id,
            pool.drives()
                .join(spare, row.role, row.capacity_bytes, Some(row.id))?,
        );
        self.handed_over.insert(old);
        pool.drives().note_spare_used(new, row);
        warn_of_shared_disk(pool, new, &());
        log::warn!(
            "the spare {} takes over from drive {old}, whose disk is failing",
            shown(spare.path())
        );
        pool.record_jobs(|it| {
            (it.change, it.is_change_passing) = (Some(DriveChange::Replace { old, new }), false)
        });
        pool.commit().map(|()| true)
    }
}

/// Warns if a new drive is on the same disk as another.
pub fn warn_of_shared_disk(pool: &Pool, new: DriveId, watch: &dyn Watch) {
    if let Some(warning) = pool.view(|state| state.members().shared_disk_warning(new)) {
        watch.warn(&warning);
    }
}

fn report_flapping(pool: &Pool, absence: &Absence, losses: u32) {
    let (drive, path, back_off) = (absence.row.id, absence.row.path.clone(), back_off(losses));
    if !back_off.is_zero() {
        let why = format!(
            "it is flapping: it has dropped out {losses} times, so it is left out for {}; check its cable and power",
            format_duration(back_off)
        );
        log::warn!("drive {drive} ({}): {why}", shown(&path));
        pool.drives().explain_absence(drive, why);
        pool.raise(Event::DriveFlapping {
            drive,
            path,
            back_off,
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_back_off_doubles_after_three_losses_up_to_an_hour() {
        let minutes = [1, 3, 4, 5, 6, 10, u32::MAX].map(|losses| back_off(losses).as_secs() / 60);
        assert_eq!(minutes, [0, 0, 1, 2, 4, 60, 60]);
    }
}
