//! The damage that a pool knows of. Most is marked in the blocks' rows. What `fsck` finds isn't,
//! as upkeep would then mend it, and a read-only pool can mark nothing. That is kept here, until
//! the pool is closed.

use std::collections::BTreeMap;

use crate::ids::{BlockId, DriveId};
use crate::meta::{Block, BlockCondition, Db};

/// No more damaged blocks than this are remembered, looked at, or counted.
pub(super) const MAX_COUNTED_BLOCKS: usize = 10_000;

#[derive(Default)]
pub struct KnownDamage {
    /// Each block with the marks that its row would have had.
    unrecorded: BTreeMap<BlockId, Block>,
    /// The drives whose label or log failed the last `fsck`.
    metadata: Vec<DriveId>,
}

impl KnownDamage {
    /// Adds to what is known of a block. `missing` is a mask of its group's columns.
    pub fn note(&mut self, seen: &Block, missing: u32, is_lost: bool) {
        let earlier = self.unrecorded.remove(&seen.id);
        if self.unrecorded.len() >= MAX_COUNTED_BLOCKS {
            // Those that are here may have been freed since, and this one hasn't.
            self.unrecorded.pop_first();
        }
        let is_same = |it: &Block| (it.group, it.position) == (seen.group, seen.position);
        let mut block = earlier.filter(is_same).unwrap_or_else(|| seen.clone());
        block.missing |= missing;
        if is_lost {
            block.condition = BlockCondition::Lost;
        }
        self.unrecorded.insert(block.id, block);
    }

    /// For a block of which every symbol has just been checked.
    pub fn forget(&mut self, block: BlockId) {
        self.unrecorded.remove(&block);
    }

    pub fn set_metadata(&mut self, drives: Vec<DriveId>) {
        self.metadata = drives;
    }

    pub fn has_metadata_of(&self, drive: DriveId) -> bool {
        self.metadata.contains(&drive)
    }

    /// The damaged blocks, recorded or not. A block that has since been freed or written elsewhere
    /// has left its damage behind.
    pub fn blocks(&self, db: &Db) -> Vec<Block> {
        let marked = |condition: BlockCondition| {
            (db.blocks_with(condition, BlockId(0), MAX_COUNTED_BLOCKS)).unwrap_or_default()
        };
        let marked = [BlockCondition::Missing, BlockCondition::Lost].map(marked);
        let mut blocks: BTreeMap<BlockId, Block> =
            (marked.into_iter().flatten().map(|it| (it.id, it))).collect();
        for seen in self.unrecorded.values() {
            if !matches!(db.still_in_place(seen), Ok(None)) {
                let block = blocks.entry(seen.id).or_insert_with(|| seen.clone());
                block.missing |= seen.missing;
                if seen.condition == BlockCondition::Lost {
                    block.condition = BlockCondition::Lost;
                }
            }
        }
        blocks.into_values().collect()
    }
}
