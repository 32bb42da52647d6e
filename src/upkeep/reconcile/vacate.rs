//! Emptying the groups that are narrower than the drives allow, so that wider ones get their slots.

use crate::error::Result;
use crate::ids::GroupId;
use crate::meta::{Block, Group};
use crate::pool::{Move, Outcome, Pool, State};

/// Where drives are equally roomy, it can take a few groups to gain a slot. After this many that
/// have gained none, the rest are taken to be of no use either.
const MAX_FRUITLESS_GROUPS: usize = 16;

#[derive(Default)]
pub struct Vacater {
    /// The groups that have a block which can't be moved.
    stuck: Vec<GroupId>,
    /// What was left to gain at the last look, and how many groups have been emptied since.
    fruitless: (u64, usize),
}

impl Vacater {
    /// Moves up to so many blocks of a group that `may_take` accepts. `None` if none is worth it.
    pub fn step(
        &mut self,
        pool: &Pool,
        blocks: usize,
        may_take: impl Fn(&Group) -> bool,
    ) -> Result<Option<Outcome>> {
        let Some(id) = pool.view(|state| self.next_group(state, may_take)) else {
            return Ok(None);
        };
        let mover = pool.mover();
        for block in mover
            .blocks_of(id)
            .take(blocks)
            .collect::<Result<Vec<Block>>>()?
        {
            match mover.relocate(&block, Move::Vacate)? {
                Outcome::Done => {}
                Outcome::NoRoom => return Ok(Some(Outcome::NoRoom)),
                Outcome::Failed => {
                    self.stuck.push(id);
                    self.fruitless.1 += 1;
                    break;
                }
            }
        }
        // The next group is chosen by the slots that are free.
        if mover.blocks_of(id).next().is_none() {
            self.fruitless.1 += 1;
            pool.commit_and_reclaim()?;
        }
        Ok(Some(Outcome::Done))
    }

    fn next_group(&mut self, state: &State, may_take: impl Fn(&Group) -> bool) -> Option<GroupId> {
        let gainable_bytes = state.capacity().gainable_bytes();
        if gainable_bytes != self.fruitless.0 {
            self.fruitless = (gainable_bytes, 0);
        }
        if gainable_bytes == 0 || self.fruitless.1 >= MAX_FRUITLESS_GROUPS {
            return None;
        }
        let narrow = state.slots().narrow_groups()?;
        narrow.next(|group| !self.stuck.contains(&group.id) && may_take(group))
    }
}
