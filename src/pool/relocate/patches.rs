//! Covering the columns of drives that are down, and dropping patches that nothing needs.

use std::sync::Arc;

use crate::error::Result;
use crate::ids::{DriveId, GroupId};
use crate::meta::{Group, Protection};
use crate::pool::Pool;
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

/// Drops a group's patches if it [is restored](is_restored), and none of their blocks is known
/// to be damaged. Returns whether it did.
pub(super) fn drop_if_needless(state: &mut State, id: GroupId, losses: u32) -> Result<bool> {
    if !is_restored(state, state.groups().row(id)?, losses) {
        return Ok(false);
    }
    let blocks = state.db.blocks_in(id, 0, usize::MAX)?;
    if (blocks.iter()).any(|block| block.patch.is_some() && block.missing != 0) {
        return Ok(false);
    }
    state.blocks().drop_patches(id).map(|()| true)
}

impl Pool {
    /// The groups that have patches for a column which is there again.
    pub fn groups_with_needless_patches(&self) -> Vec<GroupId> {
        let state: &State = &self.state.lock();
        let has_any = |member: &Member| {
            is_whole(member) && state.groups().on_drive(member.id()).patched_columns > 0
        };
        if !state.members.iter().any(has_any) {
            return Vec::new();
        }
        let restored = (state.groups().rows()).filter(|group| is_restored(state, group, 0));
        restored.map(|group| group.id).collect()
    }

    /// Drops a group's patches if they are needless. With `in_the_way`, so it does if the group
    /// has had just one loss, which they don't stand in for. Returns whether it did.
    pub fn drop_patches(&self, id: GroupId, in_the_way: bool) -> Result<bool> {
        let state: &mut State = &mut *self.lock_writable()?;
        let is_unused = |group: &Group| {
            group.patched() == 0 && doubtful_columns(state, group).count_ones() <= 1
        };
        let dropped = match state.groups().row(id) {
            Ok(group) if group.patches.is_none() => false,
            Ok(group) if in_the_way && is_unused(group) => {
                state.blocks().drop_patches(id).map(|()| true)?
            }
            Ok(_) => drop_if_needless(state, id, in_the_way.into())?,
            Err(_) => false,
        };
        state.refresh();
        Ok(dropped)
    }

    /// Records which of a group's columns on some drives every block skips.
    pub fn cover(&self, id: GroupId, drives: &[DriveId]) -> Result<()> {
        let mut state = self.lock_writable()?;
        let Ok(group) = state.groups().row(id) else {
            return Ok(());
        };
        let patched = group.with_patch_file();
        let columns = group.columns_where(|drive| drives.contains(&drive)) & !patched;
        state.blocks().cover(id, columns)
    }

    /// Records how far the pool is safe without those of some drives that are still down.
    pub fn note_protection(
        self: &Arc<Self>,
        drives: &[DriveId],
        protection: Protection,
    ) -> Result<()> {
        // A base of the log may count one of them among its copies.
        if protection == Protection::Done && self.journal.lock().chain().has_bases() {
            self.checkpoint()?;
        }
        let mut state = self.lock_writable()?;
        for member in state.members.iter_mut() {
            if drives.contains(&member.id())
                && member.is_down()
                && member.protection() != Protection::Done
            {
                member.set_protection(protection);
            }
        }
        state.space.await_commit_for_safety();
        drop(state);
        self.commit()
    }
}
