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

/// The mask of the patched column, if that is there again.
fn restored_column(state: &State, group: &Group) -> Option<u32> {
    let column = group.patches?.column;
    let is_there = state
        .members
        .get(group.drives[column])
        .is_some_and(is_whole);
    (is_there && group.missing >> column & 1 == 0).then_some(1 << column)
}

/// Drops a group's patches if their column holds every block. Returns whether it did.
pub(super) fn drop_if_needless(state: &mut State, id: GroupId) -> Result<bool> {
    let Some(mask) = restored_column(state, state.groups().row(id)?) else {
        return Ok(false);
    };
    let blocks = state.db.blocks_in(id, 0, usize::MAX)?;
    if (blocks.iter()).any(|block| block.patch.is_some() && block.missing & mask != 0) {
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
        let restored =
            (state.groups().rows()).filter(|group| restored_column(state, group).is_some());
        restored.map(|group| group.id).collect()
    }

    /// Drops a group's patches if their column holds every block. With `also_unused`, so it does
    /// if they don't count. Returns whether it did.
    pub fn drop_patches(&self, id: GroupId, also_unused: bool) -> Result<bool> {
        let state: &mut State = &mut *self.lock_writable()?;
        let dropped = match state.groups().row(id) {
            Ok(group) if group.patches.is_none() => false,
            Ok(group) if also_unused && group.patched() == 0 => {
                state.blocks().drop_patches(id).map(|()| true)?
            }
            Ok(_) => drop_if_needless(state, id)?,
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
        let patched = group.patches.map_or(0, |file| 1 << file.column);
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
