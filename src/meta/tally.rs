//! Counting a block's [`Coverage`] from the database, a few pages of extents at a time.

use super::coverage::{Coverage, Unions};
use super::{BlockWalk, Db, Limit};
use crate::error::Result;
use crate::ids::BlockId;

/// A count of one block's coverage that is under way.
#[derive(Clone)]
pub struct Tally {
    walk: BlockWalk,
    unions: Unions,
}

impl Tally {
    /// Pages are short because the count needs only the first of an extent's many copies.
    const PAGE: Limit = Limit::new(16);

    pub fn new(block: BlockId) -> Tally {
        Tally {
            walk: BlockWalk::new(block),
            unions: Unions::default(),
        }
    }

    pub fn block(&self) -> BlockId {
        self.walk.block()
    }

    /// Reads up to `pages` more pages, and subtracts those it read. Returns whether it is done.
    pub fn advance(&mut self, db: &Db, pages: &mut usize) -> Result<bool> {
        while !self.walk.is_done() && *pages > 0 {
            *pages -= 1;
            for extent in self.walk.next_longest(db, Tally::PAGE, |_| true)? {
                self.unions.add(&extent);
            }
        }
        Ok(self.walk.is_done())
    }

    /// The result, for a block whose extents' lengths add up to `named_bytes`.
    pub fn coverage(&self, named_bytes: u64) -> Coverage {
        self.unions.coverage(named_bytes)
    }
}
