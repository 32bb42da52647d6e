//! `repair`: replacing lost drives, rebuilding their columns, mending damage.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use super::check::{CheckReport, Findings, mend_from};
use super::growth::{evacuate, validate_evacuation, warn_of_shared_disk};
use super::rebuild::{Goal, has_columns_to_rebuild, rebuild};
use super::steps::{blocks_with, move_block};
use super::watch::{Phase, Watch, changing_drives};
use crate::drive::{Directory, Drive};
use crate::error::{Error, Result, shown};
use crate::ids::{BlockId, DriveId, GroupId};
use crate::meta::{Block, BlockCondition, DriveRow};
use crate::pool::{DriveChange, Pool, Replacement, Target, Whereabouts};

/// Gives the directory at a path.
pub type DriveAt = Arc<dyn Fn(&Path) -> Arc<dyn Drive> + Send + Sync>;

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
fn candidates(pool: &Pool, options: &RepairOptions) -> Result<Vec<Candidate>> {
    let look = |row: DriveRow| (pool.look_for(&row, (options.drive_at)(&row.path)), row);
    let down = pool.view(|state| Ok(state.members().down()))?;
    let mut found: Vec<Candidate> = down.into_iter().map(look).collect();
    found.sort_by_key(|(whereabouts, _)| *whereabouts);
    Ok(found)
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
    let mut down = candidates(pool, options)?;
    let mut new: Vec<&Arc<dyn Drive>> = Vec::new();
    for drive in &options.onto {
        // One that has joined already is from a repair that was cut short.
        match pool.member_at(drive)? {
            Some(id) if down.iter().any(|(_, row)| row.id == id) => {
                let path = shown(drive.path());
                return Err(Error::Refused(format!(
                    "{path} is drive {id}, which has failed or wasn't named; name an empty directory"
                )));
            }
            Some(id) => {
                if !pool.view(|state| Ok(state.awaits_rebuild(id)))? {
                    let path = shown(drive.path());
                    log::warn!(
                        "{path} is drive {id} and is whole, so it takes no lost drive's place"
                    );
                }
            }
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
    (pairs
        .iter()
        .map(|((_, row), new)| (row.clone(), new.clone())))
    .collect()
}

/// Refuses what `repair` would refuse, and changes nothing.
pub fn validate_repair(pool: &Pool, options: &RepairOptions) -> Result<()> {
    if options.spread && options.onto.is_empty() {
        return validate_spread(pool, options);
    }
    pool.validate_replacements(&replacements(&pair_up(pool, options)?))
}

/// Refuses to keep a history at the cost of more than two drives, unless all its files can be read. They
/// may otherwise both be lost.
pub fn validate_keep(pool: &Arc<Pool>) -> Result<()> {
    if !pool.view(|state| Ok(state.members().are_too_many_stale()))? {
        return Ok(());
    }
    log::warn!("more than two drives are lost or being given up, so every file is read first");
    match super::fsck(pool, &())?.lost_files.len() {
        0 => Ok(()),
        lost => Err(Error::Refused(format!(
            "--keep: these drives can't give back {lost} of that copy's files, so nothing was changed; name its other drives too, keep the other copy, or mount with -o rescue"
        ))),
    }
}

fn validate_spread(pool: &Pool, options: &RepairOptions) -> Result<()> {
    let leaving = ids(&to_spread(pool, options)?);
    if leaving.is_empty() {
        Ok(())
    } else {
        validate_evacuation(pool, &leaving)
    }
}

fn replace(pool: &Arc<Pool>, options: &RepairOptions, watch: &dyn Watch) -> Result<()> {
    let pairs = pair_up(pool, options)?;
    if pairs.is_empty() {
        return Ok(());
    }
    pool.replace_drives(&replacements(&pairs))?;
    for (old, _) in &pairs {
        warn_if_sound(old, watch);
        warn_of_shared_disk(pool, old.1.id, watch)?;
    }
    Ok(())
}

fn ids(drives: &[Candidate]) -> Vec<DriveId> {
    drives.iter().map(|(_, row)| row.id).collect()
}

/// The drives that are gone or have failed. If there are none, those that aren't in use.
fn to_spread(pool: &Pool, options: &RepairOptions) -> Result<Vec<Candidate>> {
    let mut down = candidates(pool, options)?;
    let is_dead = |(whereabouts, _): &Candidate| *whereabouts <= Whereabouts::Failed;
    if down.iter().any(is_dead) {
        down.retain(is_dead);
    }
    Ok(down)
}

/// Rebuilds the drives that are down into the others, and drops them.
fn spread(pool: &Arc<Pool>, options: &RepairOptions, watch: &dyn Watch) -> Result<()> {
    let leaving = to_spread(pool, options)?;
    if leaving.is_empty() {
        return Ok(());
    }
    leaving.iter().for_each(|drive| warn_if_sound(drive, watch));
    pool.refresh_host_space();
    let leaving = ids(&leaving);
    if watch.is_detached() {
        validate_evacuation(pool, &leaving)?;
    }
    let change = DriveChange::Spread([leaving[0], leaving[leaving.len() - 1]]);
    changing_drives(pool, watch, Some(change), || {
        unless_beyond_repair(evacuate(pool, &leaving, None, watch))
    })
}

/// All else has then been moved, and the report names the files that are in the way.
pub(super) fn unless_beyond_repair(moved: Result<()>) -> Result<()> {
    match moved {
        Err(Error::BeyondRepair(_)) => Ok(()),
        moved => moved,
    }
}

/// Calls `each` for the blocks in a condition, a page at a time.
fn for_each_with(
    pool: &Pool,
    condition: BlockCondition,
    mut each: impl FnMut(&Block) -> Result<()>,
) -> Result<()> {
    let mut after = BlockId(0);
    loop {
        let page = blocks_with(pool, condition, after)?;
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
    for_each_with(pool, BlockCondition::Narrow, |block| {
        total_bytes += block.payload_bytes as u64;
        Ok(())
    })?;
    let mut phase = Phase::new(watch, "catching up", total_bytes);
    for_each_with(pool, BlockCondition::Narrow, |block| {
        move_block(pool, block, Target::Whole(block.mode))?;
        pool.tick()?;
        phase.advance(block.payload_bytes as u64)
    })
}

/// With drives to rebuild, reads only what that takes, unless another drive is stale.
/// Otherwise it checks and mends every symbol.
pub fn repair(pool: &Arc<Pool>, options: &RepairOptions, watch: &dyn Watch) -> Result<CheckReport> {
    let mut findings = Findings::new(pool);
    pool.check_drives();
    replace(pool, options, watch)?;
    let only_mends = options.onto.is_empty() && !options.spread;
    if only_mends
        && pool.read_only().is_some()
        && pool.view(|state| Ok(state.members().down_count() > 0))?
    {
        return super::fsck(pool, watch);
    }
    pool.view(|state| state.check_writable())?;
    let goal = if options.onto.is_empty() || options.spread {
        Goal::Columns
    } else {
        options.goal
    };
    // A rebuild may take hours, which mustn't come before the refusal.
    if options.spread
        && options.onto.is_empty()
        && pool.view(|state| Ok(has_columns_to_rebuild(state, goal)))?
    {
        validate_spread(pool, options)?;
    }
    findings.add_rebuilt(rebuild(pool, goal, watch)?);
    if options.spread {
        let width = || pool.view(|state| Ok(state.settings().width));
        let before = width()?;
        spread(pool, options, watch)?;
        findings.narrowed_to = Some(width()?).filter(|now| *now < before);
    }
    if only_mends {
        mend_from(pool, GroupId(0), watch, &mut findings)?;
        if pool.view(|state| Ok(state.members().all_take_blocks()))? {
            widen(pool, watch)?;
        }
        return finish(pool, findings);
    }
    mend_what_is_known(pool, watch, findings)
}

/// Goes on with a rebuild that was begun. It reads only what that takes.
pub fn resume_rebuild(pool: &Arc<Pool>, watch: &dyn Watch) -> Result<CheckReport> {
    let mut findings = Findings::new(pool);
    findings.add_rebuilt(rebuild(pool, Goal::Safety, watch)?);
    mend_what_is_known(pool, watch, findings)
}

/// Ends a repair, with the blocks that are marked and the drives that are stale.
pub(super) fn mend_what_is_known(
    pool: &Arc<Pool>,
    watch: &dyn Watch,
    mut findings: Findings,
) -> Result<CheckReport> {
    watch.note_started();
    let mut checked: BTreeSet<BlockId> = BTreeSet::new();
    for condition in [BlockCondition::Missing, BlockCondition::Lost] {
        for_each_with(pool, condition, |block| {
            if checked.insert(block.id)
                && let Some(found) = pool.check_block(block.id, true)?
            {
                findings.add(pool, found)?;
            }
            Ok(())
        })?;
    }
    match pool.view(|state| Ok(state.members().first_unchecked_group()))? {
        Some(stale) => mend_from(pool, stale, watch, &mut findings)?,
        None => findings.rescue(pool)?,
    }
    finish(pool, findings)
}

fn finish(pool: &Arc<Pool>, findings: Findings) -> Result<CheckReport> {
    for group in pool.groups_with_needless_patches() {
        pool.drop_patches(group, false)?;
    }
    while pool.checkpoint_step()? {}
    pool.commit()?;
    pool.release_predecessors()?;
    findings.report(pool)
}
