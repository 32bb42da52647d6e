//! The damage that a pool knows of. Most is marked in the blocks' rows. What `fsck` finds isn't,
//! as upkeep would then mend it, and a read-only pool can mark nothing. That is kept here, until
//! the pool is closed.
//!
//! Damage belongs to a drive's token, so a replacement doesn't inherit it. It is forgotten only
//! when the same bytes have been read or written anew, and not because their drive was away.

use std::collections::{BTreeMap, BTreeSet};

use super::members::Members;
use super::space::Groups;
use super::stripe::BlockLocation;
use crate::ids::{BlockId, DriveId};
use crate::meta::{Block, BlockCondition, Db, Group};

/// No more damaged blocks than this are remembered, looked at, or counted.
pub(super) const MAX_COUNTED_BLOCKS: usize = 10_000;

/// What one drive holds of a block: its stripe in a column, or its patch for that column.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Part {
    drive: DriveId,
    token: u64,
    column: usize,
    is_patch: bool,
}

impl Part {
    /// `place` is an index into the location's columns.
    fn of(location: &BlockLocation, place: usize, members: &Members) -> Option<Part> {
        let at = &location.columns[place];
        Some(Part {
            drive: at.drive,
            token: members.get(at.drive)?.token(),
            column: at.index,
            is_patch: location.is_patch(place),
        })
    }

    /// Whether the block still relies on it. A drive that is down counts as a loss already.
    fn is_in_use(&self, block: &Block, group: &Group, members: &Members) -> bool {
        let holder = match self.is_patch {
            true => block.patch.and(group.patch_home()),
            false => group.drives.get(self.column).copied(),
        };
        holder == Some(self.drive)
            && (members.get(self.drive)).is_some_and(|it| it.token() == self.token && !it.is_down())
    }
}

struct BlockDamage {
    /// The block's row when the damage was found.
    seen: Block,
    parts: BTreeSet<Part>,
    is_lost: bool,
}

#[derive(Default)]
pub struct KnownDamage {
    unrecorded: BTreeMap<BlockId, BlockDamage>,
    /// The tokens of the drives whose label, or whose copy of the log, failed a check.
    labels: BTreeSet<u64>,
    logs: BTreeSet<u64>,
}

impl KnownDamage {
    /// Notes what a read or check of a block left unrecorded. `verdicts` has each place in the
    /// location that it learned about, and whether that is bad.
    pub fn note_block(
        &mut self,
        location: &BlockLocation,
        verdicts: impl IntoIterator<Item = (usize, bool)>,
        is_lost: bool,
        members: &Members,
    ) {
        let seen = &location.block;
        let is_same =
            |it: &BlockDamage| (it.seen.group, it.seen.position) == (seen.group, seen.position);
        let earlier = self.unrecorded.remove(&seen.id).filter(is_same);
        let mut parts = earlier.map(|it| it.parts).unwrap_or_default();
        for (place, is_bad) in verdicts {
            match Part::of(location, place, members) {
                Some(part) if is_bad => _ = parts.insert(part),
                Some(part) => _ = parts.remove(&part),
                None => {}
            }
        }
        if parts.is_empty() {
            return;
        }
        if self.unrecorded.len() >= MAX_COUNTED_BLOCKS {
            // Those that are here may have been freed since, and this one hasn't.
            self.unrecorded.pop_first();
        }
        let damage = BlockDamage {
            seen: seen.clone(),
            parts,
            is_lost,
        };
        self.unrecorded.insert(seen.id, damage);
    }

    /// The damaged blocks, each with the marks that its row has or would have had.
    pub fn blocks(&self, db: &Db, groups: &Groups, members: &Members) -> Vec<Block> {
        let marked = |condition: BlockCondition| {
            (db.blocks_with(condition, BlockId(0), MAX_COUNTED_BLOCKS)).unwrap_or_default()
        };
        let marked = [BlockCondition::Missing, BlockCondition::Lost].map(marked);
        let mut blocks: BTreeMap<BlockId, Block> =
            (marked.into_iter().flatten().map(|it| (it.id, it))).collect();
        for damage in self.unrecorded.values() {
            let (Ok(Some(mut block)), Ok(group)) = (
                db.still_in_place(&damage.seen),
                groups.row(damage.seen.group),
            ) else {
                continue;
            };
            let bad = (damage.parts.iter()).filter(|part| part.is_in_use(&block, group, members));
            let missing: u32 = bad.fold(0, |mask, part| mask | 1 << part.column);
            if missing != 0 {
                block.missing |= missing;
                if damage.is_lost {
                    block.condition = BlockCondition::Lost;
                }
                blocks.insert(block.id, block);
            }
        }
        blocks.into_values().collect()
    }

    /// For a label that has just been checked or written.
    pub fn note_label(&mut self, token: u64, is_bad: bool) {
        mark(&mut self.labels, token, is_bad);
    }

    /// For a copy of the log that has just been checked.
    pub fn note_log(&mut self, token: u64, is_bad: bool) {
        mark(&mut self.logs, token, is_bad);
    }

    /// A checkpoint replaces every copy of the log.
    pub fn note_checkpoint(&mut self) {
        self.logs.clear();
    }

    /// The drives whose label or log is bad, as found when the pool was opened or since.
    pub fn with_bad_metadata(&self, members: &Members) -> Vec<DriveId> {
        let at_opening = members.with_damaged_metadata();
        let failed = |token: u64| self.labels.contains(&token) || self.logs.contains(&token);
        (members.iter())
            .filter(|it| at_opening.contains(&it.id()) || (!it.is_down() && failed(it.token())))
            .map(|member| member.id())
            .collect()
    }
}

fn mark(tokens: &mut BTreeSet<u64>, token: u64, is_bad: bool) {
    match is_bad {
        true => tokens.insert(token),
        false => tokens.remove(&token),
    };
}
