//! What drives of some sizes hold at each width, and which width to give a new pool.

use super::WIDTHS;
use super::placement::{Slots, groups_that_fit};
use crate::coding::Mode;
use crate::ids::DriveId;

/// Wider groups hold a little more, but a rebuild reads from more drives.
const DEFAULT_MAX_WIDTH: usize = 8;
/// Another width is worth it if it holds this many percent more.
pub const WORTHWHILE_GAIN_PERCENT: u64 = 2;

/// The data drives of a pool that is yet to be made.
#[derive(Clone, Copy)]
pub struct Sizes<'a> {
    pub bytes: &'a [u64],
    /// P and Q stay on the last two.
    pub dedicated_parity: bool,
    pub densest_mode: Mode,
}

impl Sizes<'_> {
    /// The most that the columns of all groups can take of the drives.
    fn raw_bytes(&self, width: usize) -> u64 {
        let id = |index: usize| DriveId(index as u32);
        let slots = |(index, total): (usize, &u64)| Slots {
            drive: id(index),
            total: *total,
            used: 0,
        };
        let drives: Vec<Slots> = self.bytes.iter().enumerate().map(slots).collect();
        let parity = self
            .dedicated_parity
            .then(|| [2, 1].map(|back| id(drives.len() - back)));
        groups_that_fit(&drives, width, parity).saturating_mul(width as u64)
    }

    /// What no group can take, as each needs room on so many drives.
    pub fn unused_bytes(&self, width: usize) -> u64 {
        self.bytes
            .iter()
            .fold(0, |sum: u64, bytes| sum.saturating_add(*bytes))
            .saturating_sub(self.raw_bytes(width))
    }

    pub fn data_bytes(&self, width: usize) -> u64 {
        let columns = width as u64;
        let (data, all) = match self.densest_mode {
            Mode::L => (1, 3),
            Mode::M => (columns - 1, 2 * columns),
            Mode::H => (columns - 2, columns),
        };
        self.raw_bytes(width) / all * data
    }

    /// The one that holds most, up to the number of drives or 8. Of those that hold nearly
    /// as much, that widest one stays.
    pub fn best_width(&self) -> usize {
        let widest = self.bytes.len().min(DEFAULT_MAX_WIDTH);
        let enough_bytes = self.data_bytes(widest) / 100 * (100 + WORTHWHILE_GAIN_PERCENT);
        let better =
            (*WIDTHS.start()..widest).filter(|width| self.data_bytes(*width) > enough_bytes);
        better
            .max_by_key(|width| self.data_bytes(*width))
            .unwrap_or(widest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TB: u64 = 1_000_000_000_000;

    #[test]
    fn mixed_drives_get_the_width_that_holds_most() {
        for (tb, width, unused_tb) in [
            (&[2, 2, 4, 4, 4, 6, 6, 8][..], 6, 4),
            (&[1, 8, 8, 8, 8], 4, 0),
            (&[4, 4, 4, 4, 4, 12], 6, 8),
        ] {
            let bytes: Vec<u64> = tb.iter().map(|tb| tb * TB).collect();
            let sizes = Sizes {
                bytes: &bytes,
                dedicated_parity: false,
                densest_mode: Mode::H,
            };
            let found = sizes.best_width();
            assert_eq!(
                (found, sizes.unused_bytes(found) / TB),
                (width, unused_tb),
                "{tb:?}"
            );
        }
    }

    #[test]
    fn equal_drives_get_all_their_number_up_to_eight() {
        for (count, densest_mode) in (4..20).flat_map(|count| Mode::ALL.map(|mode| (count, mode))) {
            let bytes: Vec<u64> = (0..count as u64)
                .map(|index| (4 << 40) + (index << 26))
                .collect();
            for dedicated_parity in [false, true] {
                let sizes = Sizes {
                    bytes: &bytes,
                    dedicated_parity,
                    densest_mode,
                };
                assert_eq!(
                    sizes.best_width(),
                    count.min(8),
                    "{count} in {densest_mode}"
                );
            }
        }
    }
}
