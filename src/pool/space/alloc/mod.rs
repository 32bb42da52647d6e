//! Finding a stripe for a block: its group, its columns and its position.
//!
//! A block uses only columns whose drives take writes. So one that is written while a drive
//! is lost is narrower, and survives as many further losses as any other. Only where too few drives
//! work does a block have columns on the absent ones, which a rebuild fills in.

mod allocator;
mod overcommit;
mod paper;
mod runs;
mod write_buffers;

pub use allocator::Allocator;
pub use paper::{address_of, pair, surplus_set};
pub use write_buffers::{WriteBuffers, buffer_room_bytes, has_buffers};

use crate::coding::Mode;
use crate::error::Result;
use crate::ids::GroupId;
use crate::layout::pairing::Decision;
use crate::layout::policy::Policy;
use crate::meta::Block;
use crate::pool::stripe::Reservation;

/// Where a block is to go when it is moved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// Wherever it fits best, in this mode.
    Anywhere(Mode),
    /// As `Anywhere`, but only in a group of the pool's width, using all its columns.
    Whole(Mode),
    /// On more drives than it is on now, in the mode that it has.
    Wider,
    /// On as many drives as it is on now, in a denser mode. Like `Wider`, it may stay on drives that
    /// take no new blocks because they are full.
    Denser(Mode),
    /// As `Whole`, even if that takes slots which the drives don't have.
    Overcommit(Mode),
    /// A side of a segment in this set, in this mode.
    Set(GroupId, Mode),
}

/// The two ways in. Both give `None` if no gap is long enough.
impl Allocator<'_> {
    /// A stripe for a block that is being moved.
    pub fn reserve(&mut self, target: Target, block: &Block) -> Result<Option<Reservation>> {
        self.refresh();
        let payload_bytes = block.payload_bytes;
        match target {
            Target::Anywhere(mode) => self.fit_anywhere(mode, payload_bytes),
            Target::Whole(mode) => self.fit(mode, payload_bytes, true, self.is_next_whole()),
            Target::Wider => {
                let group = self.space.groups.row(block.group)?;
                self.widening = self.capacity().widening(group, block.skipped);
                self.fit_anywhere(block.mode, payload_bytes)
            }
            Target::Denser(mode) => {
                let group = self.space.groups.row(block.group)?;
                self.widening = self.capacity().widening(group, block.skipped);
                self.widening.old_width -= 1;
                self.fit_anywhere(mode, payload_bytes)
            }
            Target::Overcommit(mode) => overcommit::fit(self, mode, payload_bytes),
            Target::Set(set, mode) => paper::fit_in_set(self, set, mode, payload_bytes),
        }
    }

    fn fit_anywhere(&mut self, mode: Mode, payload_bytes: usize) -> Result<Option<Reservation>> {
        let adds_first = self.is_next_whole() && !self.capacity().saves_slots();
        match self.fit(mode, payload_bytes, true, adds_first)? {
            None => self.fit(mode, payload_bytes, false, !adds_first),
            whole => Ok(whole),
        }
    }

    /// A stripe for a new block, by the pool's policy. See [`address_of`] for `address`.
    pub fn reserve_new(
        &mut self,
        mode: Mode,
        payload_bytes: usize,
        address: u64,
    ) -> Result<Option<Reservation>> {
        if self.settings.policy == Policy::Paper
            && let Some((set, Decision::Place { mode, offset })) =
                pair(self, address, payload_bytes)?
            && let Some(reservation) = self.take(set, mode, payload_bytes, Some(offset))?
        {
            return Ok(Some(reservation));
        }
        self.refresh();
        self.fit_anywhere(mode, payload_bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::coding::Redundancy;
    use crate::pool::testing::{GIB, SpaceRig, lose};

    const PAYLOAD_BYTES: usize = 1 << 20;

    fn reserve(rig: &mut SpaceRig, mode: Mode) -> Option<Reservation> {
        rig.allocator().reserve_new(mode, PAYLOAD_BYTES, 0).unwrap()
    }

    #[test]
    fn blocks_follow_each_other_and_an_abandoned_stripe_is_used_again() {
        let mut rig = SpaceRig::new(&[GIB; 6], 6);
        let [first, second] = [(); 2].map(|()| reserve(&mut rig, Mode::H).unwrap());
        assert_eq!(
            (second.group, second.position),
            (first.group, first.len_bytes)
        );
        rig.blocks().abandon(first);
        assert_eq!(reserve(&mut rig, Mode::H).unwrap().position, 0);
    }

    #[test]
    fn a_block_skips_a_lost_drive_unless_it_must_be_whole() {
        let mut rig = SpaceRig::new(&[GIB; 6], 6);
        lose(&rig.members, &[3]);
        let narrow = reserve(&mut rig, Mode::H).unwrap();
        assert_eq!((narrow.scheme.width(), narrow.skipped.count_ones()), (5, 1));
        let mut allocator = rig.allocator();
        let whole = allocator.fit(Mode::H, PAYLOAD_BYTES, true, allocator.is_next_whole());
        assert!(whole.unwrap().is_none());
    }

    #[test]
    fn an_automatic_width_gives_blocks_the_sum_of_any_drives_less_the_largest() {
        let mut rng = fastrand::Rng::with_seed(1);
        for redundancy in Redundancy::ALL.repeat(4) {
            let count = rng.usize(redundancy.copies()..=8);
            let mut sizes = Vec::from_iter((0..count).map(|_| rng.u64(GIB..3 * GIB)));
            let mut rig = SpaceRig::new(&sizes, 4).with_auto_width(redundancy);
            let foretold_bytes = rig.capacity(0).room(false).available_bytes;
            let reserve = || rig.allocator().reserve_new(Mode::H, 4 << 20, 0).unwrap();
            let stripes = Vec::from_iter(std::iter::from_fn(reserve));
            let gaps: u64 = rig.space.groups().sums().ready_bytes;
            let held_bytes = ((stripes.len() as u64) << 22) + gaps;
            sizes.sort_unstable();
            let allowed_bytes: u64 = sizes[..count - redundancy.losses()].iter().sum();
            for bytes in [foretold_bytes, held_bytes] {
                assert!(
                    (allowed_bytes / 100 * 95..=allowed_bytes).contains(&bytes),
                    "{sizes:?} at {redundancy}: {bytes}"
                );
            }
        }
    }

    #[test]
    fn no_drive_is_given_more_than_its_capacity() {
        let mut rig = SpaceRig::new(&[GIB, GIB, GIB, 2 * GIB, 2 * GIB], 4);
        while reserve(&mut rig, Mode::L).is_some() {}
        for member in rig.members.iter() {
            let used_bytes = rig.space.groups().on_drive(member.id()).slot_bytes;
            assert!((GIB / 2..=member.capacity_bytes().unwrap()).contains(&used_bytes));
        }
    }
}
