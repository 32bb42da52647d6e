//! Finding a block its place in its file's [run](crate::pool::space::runs).

use std::ops::Range;
use std::time::Duration;

use super::allocator::Allocator;
use crate::coding::Mode;
use crate::error::Result;
use crate::ids::Ino;
use crate::meta::GroupKind;
use crate::pool::space::runs::Claim;
use crate::pool::space::sums::GroupSpace;
use crate::pool::stripe::Reservation;

const RUN_BLOCKS: u64 = 16;
/// A group is made for the sake of a run only while more than this many could still be made, and
/// more than one in so many of those that there are.
const KEPT_GROUPS: u64 = 8;

impl Allocator<'_> {
    /// A stripe for a block that is all of one file, in that file's run. `None` if it may as well go
    /// where it fits best: no run can be had, or no other file has come between its blocks, and
    /// it doesn't `insist`.
    pub fn reserve_in_run(
        &mut self,
        (ino, insist): (Ino, bool),
        mode: Mode,
        payload_bytes: usize,
        now: Duration,
    ) -> Result<Option<Reservation>> {
        let (claim, was_interrupted) = self.space.runs.take(ino, now);
        let is_wanted = insist || was_interrupted || claim.is_some();
        let mut place = claim
            .as_ref()
            .and_then(|it| self.in_claim(it, mode, payload_bytes));
        if is_wanted && place.is_none() {
            place = self.new_run(mode, payload_bytes)?;
        }
        let take = |(id, run): &Claim| self.take(*id, mode, payload_bytes, Some(run.start));
        let taken = place.as_ref().map(take).transpose()?.flatten();
        let rest = |(it, (_, run)): (&Reservation, (_, Range<u64>))| {
            (it.group, it.position + it.len_bytes..run.end)
        };
        let claim = taken.as_ref().zip(place).map(rest);
        self.space.runs.note_block(ino, claim, now);
        Ok(taken)
    }

    /// What a block takes of each column in a group, if it would be as wide there as anywhere.
    fn stripe_bytes(&self, group: &GroupSpace, mode: Mode, payload_bytes: usize) -> Option<u64> {
        let scheme = self.scheme_in(group, mode)?;
        let suits = group.row.kind == GroupKind::Data
            && scheme.width() >= self.space.headroom.next_width
            && (self.is_whole(group) || !self.is_next_whole());
        suits.then(|| scheme.column_bytes(payload_bytes))
    }

    /// The next place in a file's run. A run that has come to its end goes on if the room is free.
    fn in_claim(&self, (id, claim): &Claim, mode: Mode, payload_bytes: usize) -> Option<Claim> {
        let group = self.space.groups.get(*id).ok()?;
        let len_bytes = self.stripe_bytes(group, mode, payload_bytes)?;
        let fits = |it: &Range<u64>| {
            (claim.start..=claim.end.max(claim.start)).contains(&it.start)
                && it.start + len_bytes <= it.end
        };
        let gap = self.space.runs.unclaimed(group).into_iter().find(fits)?;
        let is_over = gap.start + len_bytes > claim.end;
        let end = if is_over {
            gap.start + RUN_BLOCKS * len_bytes
        } else {
            claim.end
        };
        Some((*id, gap.start..end.min(gap.end)))
    }

    /// The start of the shortest gap that holds a run, in a new group if need be.
    fn new_run(&mut self, mode: Mode, payload_bytes: usize) -> Result<Option<Claim>> {
        let run_bytes = |this: &Self, group: &GroupSpace| {
            let len_bytes = this.stripe_bytes(group, mode, payload_bytes)?;
            let run_bytes = (RUN_BLOCKS * len_bytes).min(group.row.column_bytes);
            (len_bytes..=group.longest_gap_bytes())
                .contains(&run_bytes)
                .then_some(run_bytes)
        };
        let find = |this: &Self| {
            let offers = this.space.groups.loaded().filter_map(|group| {
                let run_bytes = run_bytes(this, group)?;
                let gaps = this.space.runs.unclaimed(group).into_iter();
                let gap = gaps
                    .filter(|it| it.end - it.start >= run_bytes)
                    .min_by_key(|it| it.end - it.start)?;
                Some((
                    gap.end - gap.start,
                    (group.row.id, gap.start..gap.start + run_bytes),
                ))
            });
            offers
                .min_by_key(|(len_bytes, _)| *len_bytes)
                .map(|(_, run)| run)
        };
        if let Some(run) = find(self) {
            return Ok(Some(run));
        }
        let unloaded = self
            .space
            .groups
            .iter()
            .filter(|it| it.map.is_none() && run_bytes(self, it).is_some());
        let emptiest = unloaded
            .max_by_key(|it| it.free_bytes())
            .map(|it| it.row.id);
        let has_slots = self.space.headroom.new_groups
            > KEPT_GROUPS.max(self.space.groups.sums().groups / KEPT_GROUPS);
        if let Some(id) =
            emptiest.or_else(|| has_slots.then(|| self.new_group(GroupKind::Data, 0))?)
        {
            self.space.groups.load(self.db, id)?;
        }
        Ok(find(self))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pool::testing::{GIB, SpaceRig};

    /// Places a block for each of these files in turn. Returns how often a block doesn't follow the
    /// last one of its file.
    fn jumps(files: &[u64]) -> usize {
        let (mut rig, mut ends) = (
            SpaceRig::new(&[8 * GIB; 6], 6),
            std::collections::BTreeMap::new(),
        );
        let jumps = files.iter().filter(|ino| {
            let mut allocator = rig.allocator();
            let in_run =
                allocator.reserve_in_run((Ino(**ino), false), Mode::H, 1 << 20, Duration::ZERO);
            let taken = in_run
                .unwrap()
                .or_else(|| allocator.reserve_new(Mode::H, 1 << 20, 0).unwrap())
                .unwrap();
            let end = ends.insert(**ino, (taken.group, taken.position + taken.len_bytes));
            end.is_some_and(|end| end != (taken.group, taken.position))
        });
        jumps.count()
    }

    #[test]
    fn files_that_are_written_together_each_get_long_runs() {
        let files = Vec::from_iter((0..4 * 33).map(|block| 2 + block % 4));
        assert!(jumps(&files) <= 4 * 2, "{}", jumps(&files));
    }
}
