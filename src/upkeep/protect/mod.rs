//! `repair --protect`: making a pool safe again without the drives that are down, in its own
//! free space. They keep their places.
//!
//! A block that has lost one column gets a patch, where some drive can be its home. Any other
//! is written anew on the drives that work.

mod exposure;

use std::sync::Arc;

use self::exposure::{check_room, exposed_columns, ran_out};
use super::check::{CheckReport, Findings};
use super::rebuild::{Goal, rebuild};
use super::repair::mend_what_is_known;
use super::room::make_room;
use super::steps::{compact, move_block};
use super::watch::{Phase, Watch};
use crate::drive::Client;
use crate::error::{Error, Result};
use crate::ids::{DriveId, GroupId};
use crate::meta::{Block, BlockCondition, Group, PatchFile, Protection};
use crate::pool::{Copier, Need, Outcome, PatchPlan, Pool, Progress, State, Target};

/// The first round patches. The others re-encode what it couldn't, or what has changed since.
const ROUNDS: usize = 3;

fn still_down(state: &State, drives: &[DriveId]) -> Vec<DriveId> {
    let down = state.members().down_ids().into_iter();
    down.filter(|id| drives.contains(id)).collect()
}

/// Each with the bytes in one of its columns.
fn exposed_groups(state: &State, drives: &[DriveId]) -> Vec<(GroupId, u64)> {
    let down = still_down(state, drives);
    let exposed = (state.groups().rows()).filter(|group| exposed_columns(group, &down) != 0);
    exposed
        .map(|group| (group.id, group.usage.used_bytes))
        .collect()
}

/// Whether the pool isn't yet safe without a drive that is down.
pub fn needs_protection(state: &State, drive: DriveId) -> bool {
    state.members().protection(drive) != Protection::Done
        || state.groups().on_drive(drive).needed_files > 0
}

fn validate(pool: &Pool, drives: &[DriveId]) -> Result<()> {
    pool.view(|state| match state.members().lacks_quorum() {
        Some(why) => Err(Error::Unwritable(why)),
        None => check_room(state, drives),
    })
}

/// Refuses what [`protect`] would, and changes nothing.
pub fn validate_protect(pool: &Pool) -> Result<()> {
    match pool.view(|state| Ok(state.members().down_ids()))? {
        down if down.is_empty() => Ok(()),
        down => validate(pool, &down),
    }
}

/// Protects the pool from the loss of `only` these drives, or else of all that are down.
pub fn protect(
    pool: &Arc<Pool>,
    only: Option<&[DriveId]>,
    watch: &dyn Watch,
) -> Result<CheckReport> {
    let mut findings = Findings::new(pool);
    pool.check_drives();
    pool.refresh_host_space();
    let drives = pool.view(|state| {
        Ok(only.map_or_else(
            || state.members().down_ids(),
            |only| still_down(state, only),
        ))
    })?;
    if !drives.is_empty() {
        validate(pool, &drives)?;
        pool.note_protection(&drives, Protection::Begun)?;
        watch.note_started();
    }
    pool.view(|state| state.check_writable())?;
    let covered = rebuild(pool, Goal::Safety, watch).and_then(|rebuilt| {
        findings.add_rebuilt(rebuilt);
        cover_all(pool, &drives, &mut findings, watch)
    });
    let noted = pool.note_protection(
        &drives,
        match covered {
            Ok(true) => Protection::Done,
            Err(Error::Interrupted) if watch.is_postponed() => Protection::Begun,
            Ok(false) | Err(_) => Protection::None,
        },
    );
    covered.and(noted)?;
    mend_what_is_known(pool, watch, findings)
}

/// Returns whether no group is left exposed. One is if it has a block that is beyond repair.
fn cover_all(
    pool: &Arc<Pool>,
    drives: &[DriveId],
    findings: &mut Findings,
    watch: &dyn Watch,
) -> Result<bool> {
    for round in 0..=ROUNDS {
        pool.commit_and_reclaim()?;
        let groups = pool.view(|state| Ok(exposed_groups(state, drives)))?;
        if groups.is_empty() || round == ROUNDS {
            return Ok(groups.is_empty());
        }
        let total_bytes: u64 = groups.iter().map(|(_, bytes)| bytes).sum();
        let mut cover = Cover {
            pool,
            drives,
            may_patch: round == 0,
            copier: Copier::new(pool, Client::Rebuild),
            phase: Phase::new(watch, "protecting", total_bytes),
        };
        findings.patch_bytes += cover.run(groups.into_iter().map(|(id, _)| id))?;
    }
    Ok(false)
}

/// One round over the exposed groups.
struct Cover<'a> {
    pool: &'a Arc<Pool>,
    drives: &'a [DriveId],
    may_patch: bool,
    copier: Copier,
    phase: Phase<'a>,
}

impl Cover<'_> {
    /// Returns the bytes of patches that it wrote.
    fn run(&mut self, mut groups: impl Iterator<Item = GroupId>) -> Result<u64> {
        let mut patch_bytes: u64 = 0;
        loop {
            while self.copier.wants_group()
                && let Some(id) = groups.next()
            {
                self.begin(id)?;
            }
            match self.copier.step()? {
                Some(Progress::Block {
                    column_bytes,
                    written_bytes,
                    ..
                }) => {
                    patch_bytes += written_bytes;
                    self.phase.advance(column_bytes)?;
                }
                Some(Progress::End(..)) => self.pool.tick()?,
                None => return Ok(patch_bytes),
            }
        }
    }

    /// Re-encodes the blocks of a group that can have no patch, and begins the patches.
    fn begin(&mut self, id: GroupId) -> Result<()> {
        let (pool, down) = (
            self.pool,
            self.pool.view(|state| Ok(still_down(state, self.drives)))?,
        );
        pool.drop_patches(id, true)?;
        let (file, blocks, column_bytes) = pool.view(|state| {
            let Ok(group) = state.groups().row(id) else {
                return Ok((None, Vec::new(), 0));
            };
            let exposed = exposed_columns(group, &down);
            // The patches may take the last slot of a drive, and so a whole group's room.
            let group_bytes = group.column_bytes as usize * group.drives.len().saturating_sub(3);
            let has_room = state.capacity().has_room_for(Need::Data(group_bytes));
            let plan = if self.may_patch && has_room && exposed.is_power_of_two() {
                (state.patch_homes()).in_free_space(group, exposed.trailing_zeros() as usize)?
            } else {
                None
            };
            let mut blocks = state.db().blocks_of(id).collect::<Result<Vec<_>>>()?;
            let column_bytes = group.usage.used_bytes / blocks.len().max(1) as u64;
            blocks.retain(|block| exposed & !block.skipped != 0);
            Ok(match plan {
                Some(PatchPlan { file, homeless }) => (Some(file), homeless, column_bytes),
                None => (None, blocks, column_bytes),
            })
        })?;
        for block in &blocks {
            if re_encode(pool, block)? == Outcome::NoRoom {
                return Err(pool.view(|state| Ok(ran_out(state, &down)))?);
            }
            pool.tick()?;
            self.phase.advance(column_bytes)?;
        }
        match file {
            Some(file) => self.copier.add_patches(id, file),
            None => pool.cover(id, &down),
        }
    }
}

/// Writes a block anew on the drives that work: in its mode while there is room for that, and
/// cut up if no gap holds it.
///
/// A narrower block is larger, so it gets its room as a writer does. If it took the reserve,
/// upkeep could never make room again.
fn re_encode(pool: &Arc<Pool>, block: &Block) -> Result<Outcome> {
    let need = Need::Data(block.payload_bytes);
    if !pool.view(|state| Ok(state.capacity().admits(need)))? {
        match make_room(pool, need) {
            Err(Error::Full) => return Ok(Outcome::NoRoom),
            made => made?,
        }
    }
    if pool
        .view(|state| state.db().still_in_place(block))?
        .is_none()
    {
        return Ok(Outcome::Done);
    }
    let now = pool.elapsed();
    let (wished, densest) = pool.view(|state| {
        let wished = state.capacity().mode_for(block.payload_bytes, now);
        Ok((wished, state.settings().densest_mode()))
    })?;
    for mode in [wished.max(block.mode).min(densest), densest] {
        match move_block(pool, block, Target::Anywhere(mode))? {
            Outcome::NoRoom if block.condition != BlockCondition::Lost => {}
            Outcome::NoRoom => return Ok(Outcome::Failed),
            outcome => return Ok(outcome),
        }
    }
    compact(pool, block)
}

/// Rids the chosen groups of their patches, at no cost in safety.
pub fn vacate_patches(
    pool: &Arc<Pool>,
    is_chosen: impl Fn(GroupId, PatchFile) -> bool,
    watch: &dyn Watch,
) -> Result<()> {
    let homed = |state: &State| -> Result<Vec<Group>> {
        let is_due = |group: &&Group| group.patches.is_some_and(|file| is_chosen(group.id, file));
        Ok(state.groups().rows().filter(is_due).cloned().collect())
    };
    if pool.view(homed)?.is_empty() {
        return Ok(());
    }
    if pool.view(homed)?.iter().any(|group| group.missing != 0) {
        rebuild(pool, Goal::Columns, watch)?;
    }
    let groups = pool.view(homed)?;
    let total_bytes: u64 = groups
        .iter()
        .flat_map(|group| group.usage.payload_bytes)
        .sum();
    let mut phase = Phase::new(watch, "protecting", total_bytes);
    for group in groups {
        pool.drop_patches(group.id, true)?;
        let blocks =
            pool.view(|state| state.db().blocks_of(group.id).collect::<Result<Vec<_>>>())?;
        for block in blocks.iter().filter(|block| block.patch.is_some()) {
            if re_encode(pool, block)? == Outcome::NoRoom {
                return Err(Error::Full);
            }
            pool.tick()?;
            phase.advance(block.payload_bytes as u64)?;
        }
    }
    pool.commit_and_reclaim()
}
