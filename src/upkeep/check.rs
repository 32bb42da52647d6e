//! `fsck` and `scrub`: reading every stored symbol once, group by group.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use serde::{Deserialize, Serialize};

use crate::drive::Counters;
use crate::error::Result;
use crate::ids::{BlockId, DriveId, GroupId, Ino};
use crate::meta::paths::paths_of;
use crate::meta::{BlockCondition, Counter, Life, Limit, Version};
use crate::pool::{CheckResult, Checker, DriveStatus, Health, Phase, Pool, State, Step, Watch};
use crate::units::json_path;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DriveReport {
    #[serde(flatten)]
    pub status: DriveStatus,
    pub damaged_symbols: u64,
    pub damaged_metadata: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CheckReport {
    /// As the job left the pool.
    pub health: Health,
    pub bytes_read: u64,
    pub bytes_written: u64,
    /// What it left out because an interrupted scrub had read it.
    pub earlier_bytes: u64,
    /// Found on the drives that are there, mended or not.
    pub damaged_symbols: u64,
    pub mended_symbols: u64,
    /// Written to replacement drives.
    pub rebuilt_bytes: u64,
    /// Written as patches, to those drives or to others.
    pub patch_bytes: u64,
    /// What upkeep has yet to fill in, of the columns that patches stand in for.
    pub unfilled_bytes: u64,
    /// As in `status`.
    pub tolerates: Option<usize>,
    /// The pool's new width, if too few drives were left for the old one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub narrowed_to: Option<usize>,
    /// Files of which some part is beyond repair, from the pool's root. Those of a snapshot
    /// follow the others, as `NAME://PATH`.
    #[serde(with = "json_path::list")]
    pub lost_files: Vec<OsString>,
    /// If the pool is locked, so that no file can be named: how many blocks are beyond repair.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub locked_lost_blocks: Option<u64>,
    pub metadata_problems: Vec<String>,
    pub drives: Vec<DriveReport>,
}

/// What a job has found so far.
#[derive(Default)]
pub struct Findings {
    pub traffic_before: Counters,
    damaged: BTreeMap<DriveId, u64>,
    mended: u64,
    /// The size of the groups that an earlier run had read. `None` until groups are checked.
    earlier_bytes: Option<u64>,
    pub rebuilt_bytes: u64,
    pub patch_bytes: u64,
    pub narrowed_to: Option<usize>,
    /// The blocks that are beyond repair, each with its count of damaged symbols that weren't
    /// mended.
    lost: BTreeMap<BlockId, u64>,
    damaged_metadata: Vec<DriveId>,
    metadata_problems: Vec<String>,
}

impl Findings {
    pub fn new(pool: &Pool) -> Findings {
        Findings {
            traffic_before: pool.traffic_before_job(),
            ..Findings::default()
        }
    }

    /// Counts a block's result. If the block couldn't be mended in place, it is first written
    /// elsewhere.
    pub fn add(&mut self, pool: &Pool, mut result: CheckResult) -> Result<()> {
        pool.mover().mend_elsewhere(&mut result)?;
        if result.lost {
            let unmended = result.damaged.values().sum::<u64>() - result.mended;
            *self.lost.entry(result.block).or_default() += unmended;
        }
        for (drive, symbols) in result.damaged {
            *self.damaged.entry(drive).or_default() += symbols;
        }
        self.mended += result.mended;
        Ok(())
    }

    /// Checks and mends the blocks that are known to need it.
    pub fn mend_marked(&mut self, pool: &Pool) -> Result<()> {
        let mut checked: BTreeSet<BlockId> = BTreeSet::new();
        let conditions = [BlockCondition::Missing, BlockCondition::Lost].into_iter();
        for block in conditions.flat_map(|it| pool.mover().blocks_with(it)) {
            let id = block?.id;
            if checked.insert(id)
                && let Some(found) = pool.checks().block(id, true)?
            {
                self.add(pool, found)?;
            }
        }
        Ok(())
    }

    /// Moves what can be read out of the blocks that are beyond repair. A block whose
    /// damage was all in parts that no file needs is then gone, and so is that damage.
    pub fn rescue(&mut self, pool: &Pool) -> Result<()> {
        let mover = pool.mover();
        for block in mover.blocks_with(BlockCondition::Lost) {
            self.lost.entry(block?.id).or_default();
        }
        if is_locked(pool) {
            return Ok(());
        }
        for (id, unmended) in std::mem::take(&mut self.lost) {
            mover.with_room(|| mover.rescue_frames(id))?;
            match pool.view(|state| state.db().block(id))? {
                Some(_) => _ = self.lost.insert(id, unmended),
                None => self.mended += unmended,
            }
        }
        Ok(())
    }

    /// A lost block may still have frames that read, so each extent is tried.
    fn lost_files(&self, pool: &Pool) -> Result<Vec<OsString>> {
        let mut files: BTreeSet<(Ino, Life)> = BTreeSet::new();
        for block in self.lost.keys() {
            files.extend(pool.checks().files_lost_in(*block)?);
        }
        // A file isn't beyond repair while some copy of it couldn't be tried.
        if let Some(obstacle) = pool.view(|state| state.members().obstacle())
            && !files.is_empty()
        {
            return Err(obstacle.into());
        }
        let never_arrived = pool.view(|state| state.db().lost_extents(Limit::MAX))?;
        files.extend(never_arrived.iter().map(|it| (it.ino, it.life)));
        let mut paths: BTreeSet<(Version, OsString)> = BTreeSet::new();
        for (ino, life) in files {
            paths.extend(pool.view(|state| lost_paths(state, ino, life))?);
        }
        Ok(paths.into_iter().map(|(_, path)| path).collect())
    }

    pub fn report(self, pool: &Pool) -> Result<CheckReport> {
        let lost_files = if is_locked(pool) {
            Vec::new()
        } else {
            self.lost_files(pool)?
        };
        let (status, traffic) = (pool.status(), pool.traffic());
        let damaged_symbols: u64 = self.damaged.values().sum();
        let sound = damaged_symbols == self.mended
            && self.lost.is_empty()
            && self.metadata_problems.is_empty();
        let drive = |status: DriveStatus| DriveReport {
            damaged_symbols: self.damaged.get(&status.id).copied().unwrap_or(0),
            damaged_metadata: self.damaged_metadata.contains(&status.id),
            status,
        };
        Ok(CheckReport {
            health: if sound {
                status.health
            } else {
                Health::Damaged
            },
            bytes_read: traffic
                .bytes_read
                .saturating_sub(self.traffic_before.bytes_read),
            bytes_written: traffic
                .bytes_written
                .saturating_sub(self.traffic_before.bytes_written),
            earlier_bytes: self.earlier_bytes.unwrap_or(0),
            damaged_symbols,
            mended_symbols: self.mended,
            rebuilt_bytes: self.rebuilt_bytes,
            patch_bytes: self.patch_bytes,
            unfilled_bytes: status.unfilled_bytes,
            // Damage that was only found isn't in the status.
            tolerates: sound.then_some(status.tolerates),
            narrowed_to: self.narrowed_to,
            lost_files,
            locked_lost_blocks: is_locked(pool).then_some(self.lost.len() as u64),
            drives: status.drives.into_iter().map(drive).collect(),
            metadata_problems: self.metadata_problems,
        })
    }
}

fn is_locked(pool: &Pool) -> bool {
    pool.view(|state| state.db().keys().is_locked())
}

/// The paths of a file in each version that has an extent of this life.
fn lost_paths(state: &State, ino: Ino, life: Life) -> Result<Vec<(Version, OsString)>> {
    // In the middle of a step, a replica's live tree needn't hang together, and nobody sees it.
    let is_live = life.died.is_none() && state.db().step().is_none();
    let live = is_live.then_some((Version::Live, Vec::new()));
    let snapshots = state.snapshots().iter().filter(|it| life.is_seen_by(it.id));
    let snapshots = snapshots.map(|it| (Version::Snapshot(it.id), [&it.name[..], b"://"].concat()));
    let mut found: Vec<(Version, OsString)> = Vec::new();
    for (version, prefix) in live.into_iter().chain(snapshots) {
        for path in paths_of(state.db(), version, ino)? {
            let path = OsString::from_vec([&prefix, path.as_bytes()].concat());
            found.push((version, path));
        }
    }
    Ok(found)
}

/// Checks the groups from `first` on. `done` hears of each that is finished, in their order. It is
/// also told how often a drive had been taken back when that group was begun, and whether all of
/// the group could be read.
fn check_groups(
    pool: &Pool,
    first: GroupId,
    mend: bool,
    watch: &dyn Watch,
    findings: &mut Findings,
    mut done: impl FnMut(GroupId, u64, bool) -> Result<()>,
) -> Result<()> {
    let mut groups: Vec<(GroupId, u64)> = pool.view(|state| {
        let all = state.groups().rows();
        all.map(|group| (group.id, group.usage.raw_bytes)).collect()
    });
    let earlier = groups.extract_if(.., |(id, _)| *id < first);
    let earlier_bytes: u64 = earlier.map(|(_, raw_bytes)| raw_bytes).sum();
    let least_bytes = findings.earlier_bytes.unwrap_or(u64::MAX);
    findings.earlier_bytes = Some(least_bytes.min(earlier_bytes));
    let left_bytes: u64 = groups.iter().map(|(_, raw_bytes)| raw_bytes).sum();
    let mut phase = Phase::new(watch, "checking", left_bytes).after(earlier_bytes);
    let (mut checker, mut groups) = (Checker::new(pool, mend), groups.into_iter());
    let (mut begun, mut ended) = (VecDeque::<(GroupId, u64)>::new(), BTreeSet::new());
    loop {
        while checker.wants_group()
            && let Some((group, _)) = groups.next()
        {
            begun.push_back((group, pool.view(|state| state.members().returns())));
            checker.add(group)?;
        }
        match checker.step()? {
            Some(Step::Block(_, result)) => {
                let raw_bytes = result.raw_bytes;
                findings.add(pool, result)?;
                phase.advance(raw_bytes)?;
            }
            Some(Step::End(group)) => _ = ended.insert(group),
            None => return Ok(()),
        }
        while let Some((group, returns)) = begun.pop_front_if(|(group, _)| ended.remove(group)) {
            done(group, returns, checker.has_read_all_of(group))?;
        }
    }
}

/// Changes nothing on the drives. The pool should be open with `Access::Check`.
pub fn fsck(pool: &Pool, watch: &dyn Watch) -> Result<CheckReport> {
    // A pool that turned read-only in use has uncommitted rows. Their sums are brought up to date
    // only by a commit, so they would seem contradictory, and the last commit is checked instead.
    if pool.view(|state| state.db().has_changes()) {
        return fsck_mounted(pool, watch);
    }
    let mut findings = Findings::new(pool);
    findings.damaged_metadata = pool.view(|state| state.members().with_damaged_metadata());
    findings.metadata_problems = pool.view(|state| state.db().contradictions())?;
    let has_problems = !findings.metadata_problems.is_empty();
    pool.checks().note_contradictions(has_problems);
    // Opening the pool has read every copy, but doesn't say whether a label or a log was bad.
    if pool.checks().has_bad_metadata() {
        pool.checks().metadata(|_, _| Ok(()))?;
    }
    check_data(pool, watch, findings)
}

/// The same for a pool that is in use, which is checked as its last commit has it.
pub fn fsck_mounted(pool: &Pool, watch: &dyn Watch) -> Result<CheckReport> {
    let mut findings = Findings::new(pool);
    if pool.read_only().is_none() {
        pool.commit()?;
    }
    findings.damaged_metadata = pool.checks().metadata(|done_bytes, total_bytes| {
        watch.report("checking metadata", done_bytes, total_bytes)
    })?;
    findings.metadata_problems = pool.checks().audit_metadata()?;
    let is_damaged = !findings.damaged_metadata.is_empty();
    let mut report = check_data(pool, watch, findings)?;
    if is_damaged {
        (report.health, report.tolerates) = (Health::Damaged, None);
    }
    Ok(report)
}

fn check_data(pool: &Pool, watch: &dyn Watch, mut findings: Findings) -> Result<CheckReport> {
    // A pool that takes writes lacks a copy only until its next checkpoint, which is no damage.
    if pool.read_only().is_some() && pool.view(|state| state.log_budget().lacks_replicas()) {
        let problem = "a copy of the metadata is missing";
        findings.metadata_problems.push(problem.into());
    }
    check_groups(pool, GroupId(0), false, watch, &mut findings, |_, _, _| {
        Ok(())
    })?;
    findings.report(pool)
}

/// One reading of the whole pool, which may take several runs of a scrub.
struct Pass {
    /// In seconds since 1970.
    began: u64,
    /// The first group that hasn't been read in full since then.
    first_gap: Option<GroupId>,
}

impl Pass {
    /// The pass that a run from `first` belongs to.
    fn starting_at(pool: &Pool, first: GroupId) -> Pass {
        let recorded = pool.view(|state| state.db().counter(Counter::ScrubBegan));
        let is_resumed = first > GroupId(0);
        let earlier = recorded.checked_sub(1).filter(|_| is_resumed);
        Pass {
            began: earlier.unwrap_or_else(|| pool.now().since_1970()),
            first_gap: (is_resumed && earlier.is_none()).then_some(GroupId(0)),
        }
    }

    /// Checks and mends the metadata, and the groups from `first` on.
    fn run(
        &mut self,
        pool: &Pool,
        first: GroupId,
        watch: &dyn Watch,
        findings: &mut Findings,
    ) -> Result<()> {
        let damaged = pool.checks().mend_metadata(|done_bytes, total_bytes| {
            watch.report("checking metadata", done_bytes, total_bytes)
        })?;
        findings.damaged_metadata.extend(damaged);
        let mut since = (first, pool.view(|state| state.members().returns()));
        let checks = pool.checks();
        let done = |group: GroupId, returns: u64, is_complete: bool| {
            let next = GroupId(group.0 + 1);
            let (from, _) = std::mem::replace(&mut since, (next, returns));
            if !is_complete {
                self.first_gap.get_or_insert(group);
            }
            checks.note_checked(from, Some(next), returns)?;
            checks.note_scrub_place(next, self.first_gap.is_none().then_some(self.began))?;
            pool.tick()
        };
        check_groups(pool, first, true, watch, findings, done)?;
        checks.note_checked(since.0, None, since.1)
    }
}

/// Checks and mends the metadata, and the groups from `first` on. It starts earlier if an
/// interrupted scrub stopped there, or a stale drive is unchecked there. It counts as a scrub only
/// if it has left nothing unread.
pub fn mend_from(
    pool: &Pool,
    first: GroupId,
    watch: &dyn Watch,
    findings: &mut Findings,
) -> Result<()> {
    let place = GroupId(pool.view(|state| state.db().counter(Counter::ScrubGroup)));
    let stale = pool.view(|state| state.members().first_unchecked_group());
    let first = stale.into_iter().fold(first.min(place), GroupId::min);
    let mut pass = Pass::starting_at(pool, first);
    pass.run(pool, first, watch, findings)?;
    // If a drive was away and is back, the groups that it missed are read again. That is done only
    // once, since the drive may keep dropping out.
    if pool.view(|state| state.members().losses() == 0)
        && let Some(gap) = pass.first_gap.take()
    {
        pass.run(pool, gap, watch, findings)?;
    }
    pool.checks().note_scrub_place(GroupId(0), None)?;
    if pass.first_gap.is_none() {
        // The clock may have been set back meanwhile.
        let began = pass.began.min(pool.now().since_1970());
        pool.record_jobs(|record| record.last_scrub = Some(began));
    }
    findings.rescue(pool)
}
