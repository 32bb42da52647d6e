//! Keeping count of which bytes of shared blocks are still named.
//!
//! When an extent leaves a shared block, only the block's other extents can tell whether any
//! bytes have died. Until they have been read, its row keeps an estimate whose live bytes are
//! too high, if anything. A commit does that reading, within a budget. It marks in the metadata
//! the blocks that it has no time for, and upkeep counts those in steps.

use std::collections::BTreeSet;

use crate::error::Result;
use crate::ids::BlockId;
use crate::meta::{Db, Settings, Tally};

/// Counting waits for a commit, or until so many blocks have changed.
const MAX_CHANGED_BLOCKS: usize = 256;
/// So many pages of a [`Tally`] are read under one hold of the lock.
const MAX_PAGES: usize = 2048;

/// The pages that are read of one block at a time. They suffice for an extent in each KiB.
fn pages_per_block(settings: &Settings) -> usize {
    (settings.block_bytes >> 14).max(4)
}

#[derive(Default)]
pub struct Census {
    /// The blocks whose coverage has become an estimate since the last count.
    changed: BTreeSet<BlockId>,
    /// The marked block that upkeep is counting.
    tally: Option<Tally>,
    /// That block has changed since its count began, so it must be counted once more.
    is_outdated: bool,
}

impl Census {
    pub fn is_exact(&self, db: &Db, id: BlockId) -> Result<bool> {
        Ok(!self.changed.contains(&id) && !db.is_uncounted(id)?)
    }

    /// Notes that a block's extents have changed. With `stays_exact`, its row needs no new count.
    pub(super) fn note_change(&mut self, id: BlockId, stays_exact: bool) {
        self.is_outdated |= self.tally.as_ref().is_some_and(|tally| tally.block() == id);
        if !stays_exact {
            self.changed.insert(id);
        }
    }

    /// Notes that extents have come to name bytes of a block which none did. A count that is
    /// under way may have passed those, so it starts again.
    pub(super) fn note_new_bytes(&mut self, id: BlockId) {
        self.tally.take_if(|tally| tally.block() == id);
        self.changed.insert(id);
    }

    pub(super) fn is_overdue(&self) -> bool {
        self.changed.len() > MAX_CHANGED_BLOCKS
    }

    /// Counts the changed blocks that the budget allows, and marks the others.
    pub(super) fn count_changed(&mut self, db: &mut Db, settings: &Settings) -> Result<Vec<Tally>> {
        let (mut counted, mut pages_left) = (Vec::new(), MAX_PAGES);
        for id in std::mem::take(&mut self.changed) {
            if db.is_uncounted(id)? || db.block(id)?.is_none() {
                continue;
            }
            let allowed = pages_per_block(settings).min(pages_left);
            let (mut tally, mut unused) = (Tally::new(id), allowed);
            if tally.advance(db, &mut unused)? {
                counted.push(tally);
            } else {
                db.mark_uncounted(id)?;
            }
            pages_left -= allowed - unused;
        }
        Ok(counted)
    }

    /// Counts some more of a marked block. Returns the count once it is complete.
    pub(super) fn count_marked(
        &mut self,
        db: &mut Db,
        settings: &Settings,
        next: BlockId,
    ) -> Result<Option<Tally>> {
        self.is_outdated &= self.tally.is_some();
        let mut tally = self.tally.take().unwrap_or_else(|| Tally::new(next));
        if !tally.advance(db, &mut pages_per_block(settings))? {
            self.tally = Some(tally);
            return Ok(None);
        }
        if !self.is_outdated {
            db.unmark_uncounted(tally.block())?;
        }
        Ok(Some(tally))
    }
}
