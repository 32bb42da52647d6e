//! Covering the columns of drives that are down, and dropping patches that nothing needs.
//!
//! A drive that has come back may hold anything. So patches go only once their column has been
//! written anew, or their group has been read from the disks and found sound.

use std::sync::Arc;

use super::mover::Mover;
use crate::error::Result;
use crate::ids::{DriveId, GroupId};
use crate::meta::Group;
use crate::pool::Pool;
use crate::pool::block::{Checker, Step};
use crate::pool::members::Member;
use crate::pool::state::State;

fn is_whole(member: &Member) -> bool {
    !member.is_down() && !member.is_stale()
}

/// The mask of a group's columns that may lack blocks.
fn doubtful_columns(state: &State, group: &Group) -> u32 {
    group.missing | group.columns_where(|drive| !state.members.get(drive).is_some_and(is_whole))
}

/// Whether the patched column is there again, and no more than `losses` others are in doubt.
///
/// A drive that has come back may have rotted, or may go again. So the patches stay for as long
/// as the rest of the group couldn't make up for it, unless they would go with it.
fn is_restored(state: &State, group: &Group, losses: u32) -> bool {
    let doubtful = doubtful_columns(state, group);
    group.patches.is_some_and(|file| {
        doubtful >> file.column & 1 == 0
            && (doubtful.count_ones() <= losses || file.home == group.drives[file.column])
    })
}

/// Whether a group can do without its patches, if its drives hold what the rows say. Patches are
/// `in_the_way` if a job needs them gone, to patch another column or to use their home. They may then
/// go even though one other column is lost.
fn seem_needless(state: &State, id: GroupId, in_the_way: bool) -> Result<bool> {
    let group = state.groups().row(id).ok();
    let Some(group) = group.filter(|it| it.patches.is_some()) else {
        return Ok(false);
    };
    let is_unused = group.patched() == 0 && doubtful_columns(state, group).count_ones() <= 1;
    let may_go = is_restored(state, group, in_the_way.into()) || (in_the_way && is_unused);
    if !may_go {
        return Ok(false);
    }
    let blocks = state.db.blocks_of(id).collect::<Result<Vec<_>>>()?;
    Ok(blocks
        .iter()
        .all(|it| it.patch.is_none() || it.missing == 0))
}

/// Drops a group's patches if they are for one of the columns in `written`, which have just been
/// made from verified symbols, and nothing else needs them.
pub(super) fn drop_if_rewritten(state: &mut State, id: GroupId, written: u32) -> Result<()> {
    if state.groups().row(id)?.with_patch_file() & written != 0 && seem_needless(state, id, false)?
    {
        state.blocks().drop_patches(id)?;
    }
    Ok(())
}

/// How a [`PatchCheck`] ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Dropped,
    /// It has mended some damage. Only another check shows that the drive kept that.
    Mended,
    Kept,
}

/// Reads and mends a group whose patches seem needless, and drops them if it was sound.
pub struct PatchCheck {
    pool: Arc<Pool>,
    checker: Checker,
    group: GroupId,
    in_the_way: bool,
    /// The mask of the columns that may be unreadable without that keeping the patches.
    written_off: u32,
    /// How often a drive had been taken back when it began.
    returns: u64,
    verdict: Verdict,
}

impl PatchCheck {
    /// `None` if the group has no patches, or is known to need them. With `in_the_way`, they also
    /// go if the group has had just one loss, which they don't stand in for.
    pub fn begin(pool: &Pool, group: GroupId, in_the_way: bool) -> Result<Option<PatchCheck>> {
        let state = pool.lock_writable()?;
        if !seem_needless(&state, group, in_the_way)? {
            return Ok(None);
        }
        let written_off = doubtful_columns(&state, state.groups().row(group)?);
        let returns = state.members.returns();
        drop(state);
        let mut checker = Checker::new(pool, true);
        checker.add(group)?;
        Ok(Some(PatchCheck {
            pool: pool.shared(),
            checker,
            group,
            in_the_way,
            written_off,
            returns,
            verdict: Verdict::Dropped,
        }))
    }

    /// Checks one block. `None` until it has ended.
    pub fn step(&mut self) -> Result<Option<Verdict>> {
        let Some(Step::Block(_, found)) = self.checker.step()? else {
            return self.end().map(Some);
        };
        // Damage that stays is marked in its block's row, where the end of the check sees it.
        if found.unread & !self.written_off != 0 {
            return Ok(Some(Verdict::Kept));
        }
        if found.mended > 0 {
            self.verdict = Verdict::Mended;
        }
        Ok(None)
    }

    fn end(&self) -> Result<Verdict> {
        let state: &mut State = &mut *self.pool.lock_writable()?;
        // A drive that was away meanwhile may no longer hold what was read.
        if state.members.returns() != self.returns
            || !seem_needless(state, self.group, self.in_the_way)?
        {
            return Ok(Verdict::Kept);
        }
        if self.verdict == Verdict::Dropped {
            state.blocks().drop_patches(self.group)?;
            state.refresh();
        }
        Ok(self.verdict)
    }

    fn finish(mut self) -> Result<Verdict> {
        loop {
            if let Some(verdict) = self.step()? {
                return Ok(verdict);
            }
        }
    }
}

impl Mover<'_> {
    /// The groups that have patches for a column which is there again.
    pub fn groups_with_needless_patches(&self) -> Vec<GroupId> {
        let state: &State = &self.pool.state.lock();
        let has_any = |member: &Member| {
            is_whole(member) && state.groups().on_drive(member.id()).patched_columns > 0
        };
        if !state.members.iter().any(has_any) {
            return Vec::new();
        }
        let groups = state.groups().rows();
        let restored = groups.filter(|group| is_restored(state, group, 0));
        restored.map(|group| group.id).collect()
    }

    /// Does a whole [`PatchCheck`], and a second if the first had to mend anything.
    pub fn drop_patches(&self, id: GroupId, in_the_way: bool) -> Result<()> {
        for _ in 0..2 {
            let check = PatchCheck::begin(self.pool, id, in_the_way)?;
            if check.map(PatchCheck::finish).transpose()? != Some(Verdict::Mended) {
                break;
            }
        }
        Ok(())
    }

    /// Records which of a group's columns on some drives every block skips.
    pub fn cover(&self, id: GroupId, drives: &[DriveId]) -> Result<()> {
        let mut state = self.pool.lock_writable()?;
        let Ok(group) = state.groups().row(id) else {
            return Ok(());
        };
        let patched = group.with_patch_file();
        let columns = group.columns_where(|drive| drives.contains(&drive)) & !patched;
        state.blocks().cover(id, columns)
    }
}
