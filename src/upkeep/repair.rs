//! `repair`: replacing lost drives, rebuilding their columns, mending damage.

use std::sync::Arc;

use super::check::{CheckReport, Findings, mend_from};
use super::growth::{evacuate, vet_evacuation};
use super::steps::{blocks_needing, move_block};
use super::watch::{Phase, Watch};
use crate::drive::Drive;
use crate::error::{Error, Result, shown};
use crate::ids::{BlockId, DriveId, GroupId};
use crate::meta::{Block, Chore, DriveRow};
use crate::pool::{Pool, State, Target};

#[derive(Clone, Default)]
pub struct RepairOptions {
    /// Empty directories, each to take the place of a lost drive.
    pub onto: Vec<Arc<dyn Drive>>,
    /// Rebuild lost drives into the free space of the rest.
    pub spread: bool,
}

/// Matches directories with the drives that are down: by old path where it can.
fn pair_up(pool: &Pool, onto: &[Arc<dyn Drive>]) -> Result<Vec<(DriveRow, Arc<dyn Drive>)>> {
    let mut down = pool.view(|state| Ok(state.down_drives()))?;
    let mut new: Vec<&Arc<dyn Drive>> = Vec::new();
    for drive in onto {
        // One that has joined already is from a repair that was cut short.
        match pool.member_at(drive)? {
            Some(id) if down.iter().any(|row| row.id == id) => {
                let path = shown(drive.path());
                return Err(Error::Refused(format!(
                    "{path} is drive {id}, which has failed or wasn't named; name an empty directory"
                )));
            }
            Some(id) => {
                if !down.is_empty() && !pool.view(|state| Ok(state.awaits_rebuild(id)))? {
                    let path = shown(drive.path());
                    log::warn!(
                        "{path} is drive {id} and is whole, so it takes no lost drive's place"
                    );
                }
            }
            None => new.push(drive),
        }
    }
    new.sort_by_key(|drive| down.iter().all(|row| row.path != drive.path()));
    let mut pairs = Vec::new();
    for drive in new {
        if down.is_empty() {
            return Err(Error::Refused(format!(
                "no lost drive is left for {}; to grow the pool, use `mendfs add-drive`",
                shown(drive.path())
            )));
        }
        let at = down.iter().position(|row| row.path == drive.path());
        pairs.push((down.remove(at.unwrap_or(0)), drive.clone()));
    }
    Ok(pairs)
}

/// Refuses what `repair` would refuse of these directories, and changes nothing.
pub fn vet_onto(pool: &Pool, onto: &[Arc<dyn Drive>]) -> Result<()> {
    pool.vet_replacements(&pair_up(pool, onto)?).map(drop)
}

/// Columns of one group, each with the drive to write it on.
type Rebuild = (GroupId, Vec<(usize, DriveId)>);

/// The missing columns of the drives that are there, and their size in bytes.
fn missing_columns(state: &State) -> (Vec<Rebuild>, u64) {
    let down = state.down_drives();
    let (mut work, mut total_bytes) = (Vec::new(), 0);
    for group in state.all_groups() {
        let mut columns = Vec::new();
        for (index, &drive) in group.drives.iter().enumerate() {
            if group.missing >> index & 1 == 1 && down.iter().all(|row| row.id != drive) {
                columns.push((index, drive));
                total_bytes += group.usage.used_bytes;
            }
        }
        if !columns.is_empty() {
            work.push((group.id, columns));
        }
    }
    (work, total_bytes)
}

/// Rebuilds the missing columns, and returns how much that was. Each group is
/// recorded as it's finished, so a second run goes on from there.
fn rebuild(pool: &Arc<Pool>, watch: &dyn Watch) -> Result<u64> {
    let (work, total_bytes) = pool.view(|state| Ok(missing_columns(state)))?;
    let mut phase = Phase::new(watch, "rebuilding", total_bytes);
    let rebuilt = work.iter().try_for_each(|(group, columns)| {
        pool.write_columns_onto(*group, columns, |bytes| phase.advance(bytes))?;
        pool.tick()
    });
    let committed = pool.commit();
    rebuilt.and(committed).map(|()| total_bytes)
}

fn down_ids(pool: &Pool) -> Result<Vec<DriveId>> {
    pool.view(|state| Ok(state.down_drives().iter().map(|row| row.id).collect()))
}

/// Refuses what spreading the drives that are down would, and changes nothing.
pub fn vet_spread(pool: &Pool) -> Result<()> {
    match &down_ids(pool)?[..] {
        [] => Ok(()),
        down => vet_evacuation(pool, down),
    }
}

/// Rebuilds the drives that are down into the others, and drops them.
fn spread(pool: &Arc<Pool>, watch: &dyn Watch) -> Result<()> {
    let down = down_ids(pool)?;
    if down.is_empty() {
        return Ok(());
    }
    pool.ask_hosts();
    match evacuate(pool, &down, None, watch) {
        // All else is rebuilt, and the report names the files that are in the way.
        Err(Error::BeyondRepair(_)) => Ok(()),
        spread => spread,
    }
}

/// Calls `each` for the blocks that need a chore, a page at a time.
fn for_each_needing(
    pool: &Pool,
    chore: Chore,
    mut each: impl FnMut(&Block) -> Result<()>,
) -> Result<()> {
    let mut after = BlockId(0);
    loop {
        let page = blocks_needing(pool, chore, after)?;
        let Some(last) = page.last() else {
            return Ok(());
        };
        after = last.id;
        page.iter().try_for_each(&mut each)?;
    }
}

/// Gives a drive that was away its share of the blocks written without it.
fn widen(pool: &Arc<Pool>, watch: &dyn Watch) -> Result<()> {
    let mut total_bytes: u64 = 0;
    for_each_needing(pool, Chore::Narrow, |block| {
        total_bytes += block.payload_bytes as u64;
        Ok(())
    })?;
    let mut phase = Phase::new(watch, "catching up", total_bytes);
    for_each_needing(pool, Chore::Narrow, |block| {
        pool.yield_to_users();
        move_block(pool, block, Target::Whole(block.mode))?;
        pool.tick()?;
        phase.advance(block.payload_bytes as u64)
    })
}

/// With drives to rebuild, reads only what that takes. Otherwise it checks and
/// mends every symbol.
pub fn repair(pool: &Arc<Pool>, options: &RepairOptions, watch: &dyn Watch) -> Result<CheckReport> {
    let mut findings = Findings::new(pool);
    pool.check_drives();
    let pairs = pair_up(pool, &options.onto)?;
    if !pairs.is_empty() {
        pool.replace_drives(&pairs)?;
    }
    let only_mends = options.onto.is_empty() && !options.spread;
    if only_mends && pool.read_only().is_some() && !down_ids(pool)?.is_empty() {
        return super::fsck(pool, watch);
    }
    pool.view(|state| state.check_writable())?;
    findings.rebuilt_bytes = rebuild(pool, watch)?;
    if options.spread {
        let width = || pool.view(|state| Ok(state.settings().width));
        let before = width()?;
        spread(pool, watch)?;
        findings.narrowed_to = Some(width()?).filter(|now| *now < before);
    }
    if only_mends {
        mend_from(pool, GroupId(0), watch, &mut findings)?;
        if down_ids(pool)?.is_empty() {
            widen(pool, watch)?;
        }
    } else {
        for_each_needing(pool, Chore::Missing, |block| {
            pool.yield_to_users();
            if let Some(verdict) = pool.check_block(block.id, true)? {
                findings.add(verdict);
            }
            Ok(())
        })?;
    }
    while pool.checkpoint_step()? {}
    pool.commit()?;
    findings.report(pool)
}
