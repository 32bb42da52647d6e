//! How many drives may be lost, and how many have been. The rules for counting losses and for the
//! quorum are here, and nothing here does I/O.
//!
//! [`Redundancy`] is the number of drives that may go. [`Exposure`] counts how much of that a
//! group or one of its blocks has used up. [`Attendance`] counts a pool's drives for a quorum.
//!
//! The pool gathers the facts that these rules judge. `Members::losses` counts the drives that are
//! down and not written off, and `Members::are_too_many_stale` adds the stale ones.
//! `pool/admin/tolerance.rs` takes the worst count over the drives, the groups and the damaged
//! blocks, which gives the number of further losses that `status` shows.

use crate::coding::Redundancy;

/// The log is kept on this many more drives than a commit needs. A rescue then finds every file's
/// name even after one loss too many.
pub const SPARE_REPLICAS: usize = 1;

/// The least share of a pool's drives that may be written to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Quorum {
    /// More than half, so that two parts of a pool never go separate ways.
    #[default]
    Majority,
    /// Exactly half will do too, as this machine can tell that the other half hasn't gone on.
    Half,
    /// Any, at the owner's word.
    Any,
}

impl Quorum {
    pub fn is_met_by(self, some: usize, all: usize) -> bool {
        match self {
            Quorum::Majority => some * 2 > all,
            Quorum::Half => some * 2 >= all,
            Quorum::Any => some > 0,
        }
    }
}

/// How many of a pool's drives are in each state that matters to a quorum.
#[derive(Clone, Copy, Debug, Default)]
pub struct Attendance {
    pub all: usize,
    /// Those that are lost, or take no more writes.
    pub down: usize,
    /// Those of `down` without which the pool has been made safe again.
    pub written_off: usize,
    /// Those that were written off and work again, but that no commit has taken back yet.
    pub returned: usize,
}

impl Attendance {
    /// Whether the drives that work may be written to.
    ///
    /// A drive is *written off* once the pool has been made safe without it, and is then no longer
    /// a loss. If it comes back, it is left out of the majority until a commit has taken it in.
    /// While it was away, the drives that are down now may have replaced it and formed a majority
    /// of their own, and counting it here would allow a second one.
    pub fn has_quorum(self, redundancy: Redundancy, quorum: Quorum) -> bool {
        let quorum = match quorum {
            Quorum::Half if self.returned > 0 => Quorum::Majority,
            quorum => quorum,
        };
        let counted = self.all - self.returned;
        redundancy.survives(self.down - self.written_off)
            && quorum.is_met_by(counted - self.down, counted)
    }

    /// Whether the losses that the pool survives could leave exactly half of its drives.
    pub fn may_tie(self, redundancy: Redundancy) -> bool {
        self.all.is_multiple_of(2) && self.all / 2 <= redundancy.losses() + self.written_off
    }
}

/// What a group lacks while some drives give nothing. A mask has one bit for each column.
#[derive(Clone, Copy, Debug, Default)]
pub struct Exposure {
    pub redundancy: Redundancy,
    /// The columns on the drives that give nothing.
    pub absent: u32,
    /// The columns that are yet to be rebuilt on a replacement.
    pub missing: u32,
    /// The columns that no block needs, since each block skips them or has a patch for them.
    pub covered: u32,
    /// The covered column that patches stand in for, if any.
    pub patched: u32,
    /// `Some` if the drive that holds those patches, their *home*, is absent. The home may also hold
    /// a column of this group, and losing both counts as one loss. So the value is the mask of that
    /// column, or 0 if the home has none.
    pub absent_home: Option<u32>,
    /// For one block: the columns that it uses, but that don't hold it.
    pub damaged: u32,
    /// For one block: the columns that it doesn't use.
    pub skipped: u32,
}

impl Exposure {
    /// How many losses it has had. Losing a column that has patches costs nothing. Losing their
    /// home then costs one, whether or not the home had a column too.
    pub fn losses(&self) -> usize {
        let out = self.absent | self.missing;
        let lacking = (out & !self.covered | self.damaged) & !self.skipped;
        let needs_patch = out & self.patched & !self.skipped != 0;
        let lacks_patch = needs_patch && self.absent_home.is_some_and(|own| own & lacking == 0);
        lacking.count_ones() as usize + usize::from(lacks_patch)
    }

    pub fn is_readable(&self) -> bool {
        self.redundancy.survives(self.losses())
    }

    /// The columns that the group's blocks must leave, or get patches for, to be safe without the
    /// absent drives. There are no patches of patches, so after a further loss that includes the
    /// column which has some.
    pub fn columns_to_cover(&self) -> u32 {
        let uncovered = self.absent & !self.covered;
        if uncovered != 0 || self.absent_home.is_some() {
            uncovered | self.patched
        } else {
            0
        }
    }

    /// The missing columns that can be written now, as their drives are there.
    pub fn columns_to_fill(&self) -> u32 {
        self.missing & !self.absent
    }

    /// Those of [`Exposure::columns_to_fill`] that safety can't wait for. A column that has patches
    /// can wait, until its group has had another loss.
    pub fn columns_to_rebuild(&self) -> u32 {
        let is_urgent = self.missing & !self.patched != 0 || self.columns_to_cover() != 0;
        if is_urgent { self.columns_to_fill() } else { 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Column 0 has patches.
    const PATCHED: Exposure = Exposure {
        redundancy: Redundancy::TWO,
        absent: 0,
        missing: 0,
        covered: 0b1,
        patched: 0b1,
        absent_home: None,
        damaged: 0,
        skipped: 0,
    };

    #[test]
    fn each_column_that_a_block_needs_and_lacks_is_one_loss() {
        // Absent, missing, covered, damaged and skipped columns, and the losses.
        for (absent, missing, covered, damaged, skipped, losses) in [
            (0, 0, 0, 0, 0, 0),
            (0b001, 0b010, 0, 0b100, 0, 3),
            (0b001, 0b001, 0, 0b001, 0, 1),
            (0b011, 0, 0b001, 0, 0, 1),
            (0b011, 0b100, 0, 0, 0b110, 1),
        ] {
            let exposure = Exposure {
                absent,
                missing,
                covered,
                damaged,
                skipped,
                ..Exposure::default()
            };
            assert_eq!(exposure.losses(), losses, "{exposure:?}");
            assert_eq!(exposure.is_readable(), losses < 3);
        }
    }

    #[test]
    fn patches_make_up_for_their_column_while_their_home_is_there() {
        // Absent and missing columns and the absent home; then losses, and columns to cover and
        // to rebuild.
        for (absent, missing, absent_home, expected) in [
            (0b0001, 0, None, (0, 0, 0)),
            (0, 0b0001, None, (0, 0, 0)),
            (0b0001, 0, Some(0), (1, 0b0001, 0)),
            (0b1001, 0, Some(0b1000), (1, 0b1001, 0)),
            (0b0001, 0b0001, Some(0b0001), (1, 0b0001, 0)),
            (0b0010, 0b0001, None, (1, 0b0011, 0b0001)),
            (0, 0b0011, None, (1, 0, 0b0011)),
            (0, 0, Some(0), (0, 0b0001, 0)),
        ] {
            let it = Exposure {
                absent,
                missing,
                absent_home,
                ..PATCHED
            };
            assert_eq!(
                (it.losses(), it.columns_to_cover(), it.columns_to_rebuild()),
                expected,
                "{it:?}"
            );
        }
    }

    #[test]
    fn writing_takes_a_quorum_and_no_more_losses_than_the_redundancy() {
        use Quorum::{Any, Half, Majority};
        // The redundancy; all drives, those down, written off and returned; and the strictest
        // quorum under which they may be written.
        for (losses, [all, down, written_off, returned], expected) in [
            (2, [4, 1, 0, 0], Some(Majority)),
            (2, [4, 2, 1, 0], Some(Half)),
            (2, [5, 2, 0, 0], Some(Majority)),
            (2, [5, 2, 0, 1], Some(Any)),
            (2, [16, 3, 0, 0], None),
            (2, [16, 3, 1, 0], Some(Majority)),
            (2, [16, 7, 5, 0], Some(Majority)),
            (2, [16, 8, 8, 0], Some(Half)),
            (0, [1, 0, 0, 0], Some(Majority)),
            (0, [3, 1, 0, 0], None),
            (1, [2, 1, 0, 0], Some(Half)),
            (2, [3, 2, 0, 0], Some(Any)),
            (3, [4, 3, 0, 0], Some(Any)),
        ] {
            let drives = Attendance {
                all,
                down,
                written_off,
                returned,
            };
            let suffices = |quorum: &Quorum| drives.has_quorum(Redundancy::ALL[losses], *quorum);
            assert_eq!(
                [Majority, Half, Any].into_iter().find(suffices),
                expected,
                "{drives:?}"
            );
        }
    }
}
