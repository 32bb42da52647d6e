//! Emptying the groups that are narrower than the drives allow, so that wider ones get their slots.

use std::collections::BTreeSet;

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
    patience: Patience,
}

/// Tells progress from going round in a circle, in which a block moves from one narrow group to another.
#[derive(Default)]
struct Patience {
    /// Each amount that has been left to gain.
    seen: BTreeSet<u64>,
    /// How many groups have been emptied since a new one was seen.
    fruitless: usize,
}

impl Patience {
    fn lasts(&mut self, gainable_bytes: u64) -> bool {
        if self.seen.insert(gainable_bytes) {
            self.fruitless = 0;
        }
        gainable_bytes > 0 && self.fruitless < MAX_FRUITLESS_GROUPS
    }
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
                    self.patience.fruitless += 1;
                    break;
                }
            }
        }
        // The next group is chosen by the slots that are free.
        if mover.blocks_of(id).next().is_none() {
            self.patience.fruitless += 1;
            pool.commit_and_reclaim()?;
        }
        Ok(Some(Outcome::Done))
    }

    /// Has any change from here count as worth another try. That is not for a writer that waits, whose
    /// own checkpoints are such changes.
    pub fn start_afresh(&mut self, pool: &Pool) {
        self.patience.seen = [pool.view(|state| state.capacity().gainable_bytes())].into();
    }

    fn next_group(&mut self, state: &State, may_take: impl Fn(&Group) -> bool) -> Option<GroupId> {
        if !self.patience.lasts(state.capacity().gainable_bytes()) {
            return None;
        }
        let narrow = state.slots().narrow_groups()?;
        narrow.next(|group| !self.stuck.contains(&group.id) && may_take(group))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_goes_on_while_it_gains_and_stops_in_a_circle() {
        let mut patience = Patience::default();
        let mut groups_emptied = |amounts: Vec<u64>| {
            let empty = |amount: &u64| {
                patience
                    .lasts(*amount)
                    .then(|| patience.fruitless += 1)
                    .is_some()
            };
            amounts.into_iter().take_while(empty).count()
        };
        assert_eq!(groups_emptied(Vec::from_iter((9..=100).rev())), 92);
        assert_eq!(groups_emptied([7, 8].repeat(100)), 1 + MAX_FRUITLESS_GROUPS);
        assert_eq!(groups_emptied(vec![7]) + groups_emptied(vec![8]), 0);
        assert_eq!(groups_emptied(vec![6, 5, 0]), 2);
    }
}
