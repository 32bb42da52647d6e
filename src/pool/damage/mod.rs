//! The damage that a pool knows of. Most of it is marked in the blocks' rows. But `fsck` marks
//! nothing, as upkeep would then mend what it found, and a read-only pool can't mark anything. Such
//! damage is kept here, and in a [`DamageFile`] between two openings.
//!
//! Damage belongs to a drive's token, so a replacement doesn't inherit it. It is forgotten only
//! when the same bytes have been read or written anew, and not because their drive was away.

mod file;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

pub use file::DamageFile;

use super::members::{Member, Members};
use super::space::Groups;
use super::stripe::BlockLocation;
use crate::ids::{BlockId, DriveId, GroupId};
use crate::meta::{Block, BlockCondition, Db, Group, Limit};

/// No more damaged blocks than this are remembered, looked at, or counted.
pub(super) const MAX_COUNTED_BLOCKS: usize = 10_000;

/// What one drive holds of a block: its stripe in a column, or its patch for that column.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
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

    /// Whether the block still relies on this part. A part on a drive that is down doesn't count,
    /// since that drive counts as a loss already.
    fn is_in_use(&self, block: &Block, group: &Group, members: &Members) -> bool {
        let holder = if self.is_patch {
            block.patch.and(group.patch_home())
        } else {
            group.drives.get(self.column).copied()
        };
        let member = members.get(self.drive);
        holder == Some(self.drive)
            && member.is_some_and(|it| it.token() == self.token && !it.is_down())
    }
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
struct BlockDamage {
    /// Where the block was when the damage was found.
    group: GroupId,
    position: u64,
    parts: BTreeSet<Part>,
    is_lost: bool,
}

impl BlockDamage {
    fn is_in(&self, block: &Block) -> bool {
        (self.group, self.position) == (block.group, block.position)
    }
}

/// The damage that no row records.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unrecorded {
    blocks: BTreeMap<BlockId, BlockDamage>,
    /// The groups with damaged blocks that `blocks` had no room for. Each has the value of
    /// `KnownDamage::overflows` at its latest overflow.
    overflow: BTreeMap<GroupId, u64>,
    /// The tokens of the drives whose label, or whose copy of the log, failed a check.
    labels: BTreeSet<u64>,
    logs: BTreeSet<u64>,
    has_contradictions: bool,
}

impl Unrecorded {
    fn is_empty(&self) -> bool {
        *self == Unrecorded::default()
    }

    fn merge(&mut self, more: Unrecorded) {
        self.blocks.extend(more.blocks);
        self.overflow.extend(more.overflow);
        self.labels.extend(more.labels);
        self.logs.extend(more.logs);
        self.has_contradictions |= more.has_contradictions;
    }
}

#[derive(Default)]
pub struct KnownDamage {
    unrecorded: Unrecorded,
    /// How many times a damaged block has been dropped for lack of room.
    overflows: u64,
    has_changed: bool,
}

impl KnownDamage {
    /// Takes up what an earlier opening knew.
    pub fn recall(&mut self, earlier: Unrecorded) {
        self.overflows = earlier.overflow.values().copied().max().unwrap_or(0);
        self.unrecorded.merge(earlier);
    }

    /// All that no row records, if that has changed since the last call.
    pub fn take_if_changed(&mut self) -> Option<Unrecorded> {
        std::mem::take(&mut self.has_changed).then(|| self.unrecorded.clone())
    }

    /// Notes what a read or check found in a block and didn't mark in its row. `verdicts` has the
    /// index of each of the location's columns that was judged, and whether it is bad.
    pub fn note_block(
        &mut self,
        location: &BlockLocation,
        verdicts: impl IntoIterator<Item = (usize, bool)>,
        is_lost: bool,
        members: &Members,
    ) {
        let seen = &location.block;
        let earlier = self.unrecorded.blocks.remove(&seen.id);
        self.has_changed |= earlier.is_some();
        let earlier = earlier.filter(|it| it.is_in(seen));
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
        let damage = BlockDamage {
            group: seen.group,
            position: seen.position,
            parts,
            is_lost,
        };
        self.insert(seen.id, damage);
    }

    fn insert(&mut self, id: BlockId, damage: BlockDamage) {
        // Drop an old entry rather than the new one, since its block may have been freed by now.
        if self.unrecorded.blocks.len() >= MAX_COUNTED_BLOCKS
            && let Some((_, dropped)) = self.unrecorded.blocks.pop_first()
        {
            self.overflows += 1;
            let overflow = &mut self.unrecorded.overflow;
            overflow.insert(dropped.group, self.overflows);
        }
        self.unrecorded.blocks.insert(id, damage);
        self.has_changed = true;
    }

    /// Forgets the blocks that have been freed or written elsewhere.
    pub fn forget_freed(&mut self, db: &Db) {
        let blocks = &mut self.unrecorded.blocks;
        let count = blocks.len();
        blocks.retain(|id, damage| match db.block(*id) {
            Ok(block) => block.is_some_and(|block| damage.is_in(&block)),
            Err(_) => true,
        });
        self.has_changed |= blocks.len() < count;
    }

    /// A check reads this as it begins, and passes it to [`KnownDamage::note_group`].
    pub fn overflows(&self) -> u64 {
        self.overflows
    }

    /// Notes that a check has read all of a group. The check has then found again any damage that
    /// overflowed before it began, so such an overflow is forgotten.
    pub fn note_group(&mut self, group: GroupId, overflows_before: u64) {
        let overflow = &mut self.unrecorded.overflow;
        if matches!(overflow.get(&group), Some(number) if *number <= overflows_before) {
            overflow.remove(&group);
            self.has_changed = true;
        }
    }

    /// Whether some damaged blocks are missing from [`KnownDamage::blocks`].
    pub fn has_overflowed(&self, groups: &Groups) -> bool {
        let mut overflowed = self.unrecorded.overflow.keys();
        overflowed.any(|group| groups.row(*group).is_ok())
    }

    /// The damaged blocks, with their unrecorded damage marked as if their rows had it.
    pub fn blocks(&self, db: &Db, groups: &Groups, members: &Members) -> Vec<Block> {
        let marked = |condition: BlockCondition| {
            db.blocks_with(condition, BlockId(0), Limit::new(MAX_COUNTED_BLOCKS))
                .unwrap_or_default()
        };
        let marked = [BlockCondition::Missing, BlockCondition::Lost].map(marked);
        let mut blocks: BTreeMap<BlockId, Block> =
            marked.into_iter().flatten().map(|it| (it.id, it)).collect();
        for (id, damage) in &self.unrecorded.blocks {
            let block = db.block(*id).ok().flatten().filter(|it| damage.is_in(it));
            let (Some(mut block), Ok(group)) = (block, groups.row(damage.group)) else {
                continue;
            };
            let parts = damage.parts.iter();
            let bad = parts.filter(|part| part.is_in_use(&block, group, members));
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

    /// Notes the state of a label that has just been checked or written.
    pub fn note_label(&mut self, token: u64, is_bad: bool) {
        self.has_changed |= mark(&mut self.unrecorded.labels, token, is_bad);
    }

    /// Notes the state of a copy of the log that has just been checked.
    pub fn note_log(&mut self, token: u64, is_bad: bool) {
        self.has_changed |= mark(&mut self.unrecorded.logs, token, is_bad);
    }

    /// Forgets the bad copies of the log, since a checkpoint replaces them all.
    pub fn note_checkpoint(&mut self) {
        self.has_changed |= !std::mem::take(&mut self.unrecorded.logs).is_empty();
    }

    pub fn note_contradictions(&mut self, has_any: bool) {
        self.has_changed |= self.unrecorded.has_contradictions != has_any;
        self.unrecorded.has_contradictions = has_any;
    }

    /// Whether the last `fsck` found rows that contradict each other.
    pub fn has_contradictions(&self) -> bool {
        self.unrecorded.has_contradictions
    }

    /// The working drives whose label or log is bad, as found when the pool was opened or since.
    pub fn with_bad_metadata(&self, members: &Members) -> Vec<DriveId> {
        let at_opening = members.with_damaged_metadata();
        let Unrecorded { labels, logs, .. } = &self.unrecorded;
        let failed = |token: u64| labels.contains(&token) || logs.contains(&token);
        let is_bad =
            |it: &&Member| !it.is_down() && (at_opening.contains(&it.id()) || failed(it.token()));
        members.iter().filter(is_bad).map(Member::id).collect()
    }
}

/// Adds a bad token to the set, or removes a good one. Returns whether the set changed.
fn mark(tokens: &mut BTreeSet<u64>, token: u64, is_bad: bool) -> bool {
    if is_bad {
        tokens.insert(token)
    } else {
        tokens.remove(&token)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damage_that_there_is_no_room_for_counts_until_a_later_check_has_read_its_group() {
        let (mut known, group) = (KnownDamage::default(), GroupId(7));
        let first_check = known.overflows();
        for id in 0..=MAX_COUNTED_BLOCKS as u64 {
            let damage = BlockDamage {
                group,
                position: id,
                parts: BTreeSet::new(),
                is_lost: false,
            };
            known.insert(BlockId(id), damage);
        }
        known.note_group(group, first_check);

        let mut reopened = KnownDamage::default();
        reopened.recall(known.take_if_changed().unwrap());
        assert!(reopened.unrecorded.overflow.contains_key(&group));
        reopened.note_group(group, reopened.overflows());
        assert!(reopened.unrecorded.overflow.is_empty());
    }
}
