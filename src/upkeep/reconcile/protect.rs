//! Making a pool safe again in its own free space, without the drives that it can't count on. They
//! keep their places.
//!
//! A block that has lost one column gets a patch, where some drive can be its home. Any other
//! is written anew on the drives that work.

use super::exposure::{drives_to_protect, exposed, exposed_columns, ran_out};
use super::rebuild::{Goal, rebuild};
use super::room::make_room;
use crate::drive::Client;
use crate::error::{Error, Result};
use crate::ids::{DriveId, GroupId};
use crate::meta::{Block, BlockCondition, Group, PatchFile, Protection};
use crate::pool::{Copier, Move, Need, Outcome, PatchPlan, Phase, Pool, Progress, State, Watch};
use crate::upkeep::check::Findings;

/// The first round patches. The others re-encode what it couldn't, or what has changed since.
const ROUNDS: usize = 3;

/// Covers the columns of the drives that are marked for it, and then writes those drives off. It
/// doesn't if some group is left exposed, as one is that has a block beyond repair.
pub fn protect(pool: &Pool, findings: &mut Findings, watch: &dyn Watch) -> Result<()> {
    let drives = pool.view(drives_to_protect);
    for round in (0..=ROUNDS).filter(|_| !drives.is_empty()) {
        pool.commit_and_reclaim()?;
        let groups: Vec<(GroupId, u64)> = pool.view(|state| {
            let drives = still_out(state, &drives);
            exposed(state, &drives)
                .map(|(it, _)| (it.id, it.usage.used_bytes))
                .collect()
        });
        if groups.is_empty() {
            return pool.drives().write_off(&drives);
        } else if round == ROUNDS {
            break;
        }
        let mut phase = Phase::new(watch, "protecting", groups.iter().map(|it| it.1).sum());
        let (mut copier, mut groups) = (Copier::new(pool, Client::Rebuild), groups.into_iter());
        loop {
            while copier.wants_group()
                && let Some((id, _)) = groups.next()
            {
                if let Some(file) = cover(pool, id, &drives, round == 0, &mut phase)? {
                    copier.add_patches(id, file)?;
                }
            }
            match copier.step()? {
                Some(Progress::Block {
                    column_bytes,
                    written_bytes,
                    ..
                }) => {
                    findings.patch_bytes += written_bytes;
                    phase.advance(column_bytes)?;
                }
                Some(Progress::End(..)) => pool.tick()?,
                None => break,
            }
        }
    }
    Ok(())
}

/// Those of the drives that haven't come back meanwhile, which clears their mark.
fn still_out(state: &State, drives: &[DriveId]) -> Vec<DriveId> {
    let is_marked = |id: &DriveId| state.members().protection(*id) != Protection::None;
    drives.iter().copied().filter(is_marked).collect()
}

/// Re-encodes the blocks of a group that can have no patch. Returns the file for the others' patches.
fn cover(
    pool: &Pool,
    id: GroupId,
    drives: &[DriveId],
    may_patch: bool,
    phase: &mut Phase<'_>,
) -> Result<Option<PatchFile>> {
    pool.mover().drop_patches(id, true)?;
    let drives = pool.view(|state| still_out(state, drives));
    let Ok(group) = pool.view(|state| state.groups().row(id).cloned()) else {
        return Ok(None);
    };
    let exposed = pool.view(|state| exposed_columns(state, &group, &drives));
    // The patches may take the last slot of a drive, and so a whole group's room.
    let group_bytes =
        group.column_bytes as usize * group.redundancy.data_columns(group.drives.len() - 1);
    let plan = pool.view(|state| match state.groups().row(id) {
        Ok(group)
            if may_patch
                && exposed.is_power_of_two()
                && state.capacity().has_room_for(Need::Data(group_bytes)) =>
        {
            state
                .patch_homes()
                .in_free_space(group, exposed.trailing_zeros() as usize)
        }
        _ => Ok(None),
    })?;
    let mut blocks: Vec<Block> = pool.mover().blocks_of(id).collect::<Result<_>>()?;
    let column_bytes = group.usage.used_bytes / blocks.len().max(1) as u64;
    blocks.retain(|block| exposed & !block.skipped != 0);
    let (file, blocks) = plan.map_or((None, blocks), |PatchPlan { file, homeless }| {
        (Some(file), homeless)
    });
    for block in &blocks {
        if !re_encode(pool, block)? {
            return Err(pool.view(|state| ran_out(state, &drives)));
        }
        phase.advance(column_bytes)?;
    }
    if file.is_none() {
        pool.mover().cover(id, &drives)?;
    }
    Ok(file)
}

/// Writes a block anew on the drives that work. False if there is no room for that.
///
/// A narrower block is larger, so it gets its room as a writer does. If it took the reserve,
/// upkeep could never make room again.
fn re_encode(pool: &Pool, block: &Block) -> Result<bool> {
    let need = Need::Data(block.payload_bytes);
    if !pool.view(|state| state.capacity().admits(need)) {
        match make_room(pool, need) {
            Err(Error::Full) => return Ok(false),
            made => made?,
        }
    }
    if pool
        .view(|state| state.db().still_in_place(block))?
        .is_none()
    {
        return Ok(true);
    }
    let wished = pool.view(|state| {
        state
            .capacity()
            .mode_for(block.payload_bytes, block.style, pool.elapsed())
    });
    let mode = wished
        .max(block.mode)
        .min(pool.view(State::settings).densest_mode());
    let outcome = pool.mover().relocate(block, Move::Evict(mode))?;
    pool.tick()?;
    Ok(outcome != Outcome::NoRoom || block.condition == BlockCondition::Lost)
}

/// Rids the chosen groups of their patches, at no cost in safety.
pub fn vacate_patches(
    pool: &Pool,
    is_chosen: impl Fn(GroupId, PatchFile) -> bool,
    watch: &dyn Watch,
) -> Result<()> {
    let homed = |state: &State| -> Vec<Group> {
        let is_due = |group: &&Group| group.patches.is_some_and(|file| is_chosen(group.id, file));
        state.groups().rows().filter(is_due).cloned().collect()
    };
    if pool.view(homed).iter().any(|group| group.missing != 0) {
        rebuild(pool, Goal::Columns, &mut Findings::default(), watch)?;
    }
    let groups = pool.view(homed);
    let payloads = groups.iter().flat_map(|group| group.usage.payload_bytes);
    let mut phase = Phase::new(watch, "protecting", payloads.sum());
    for group in groups {
        pool.mover().drop_patches(group.id, true)?;
        let blocks: Vec<Block> = pool.mover().blocks_of(group.id).collect::<Result<_>>()?;
        for block in blocks.iter().filter(|block| block.patch.is_some()) {
            if !re_encode(pool, block)? {
                return Err(Error::Full);
            }
            phase.advance(block.payload_bytes as u64)?;
        }
    }
    pool.commit_and_reclaim()
}
