//! What drives of some sizes hold at each width, and which width to give a new pool.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::CLASSIC_WIDTHS;
use super::placement::{Slots, groups_that_fit};
use crate::coding::{Mode, Redundancy};
use crate::ids::DriveId;

/// Wider groups hold a little more, but a rebuild reads from more drives.
pub const DEFAULT_MAX_WIDTH: usize = 8;
/// Another width is worth it if it holds this many percent more.
pub const WORTHWHILE_GAIN_PERCENT: u64 = 2;

/// How many drives the owner wants each group to have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Width {
    /// All that have room, up to [`DEFAULT_MAX_WIDTH`].
    Auto,
    Fixed(usize),
}

impl FromStr for Width {
    type Err = String;

    fn from_str(text: &str) -> Result<Width, String> {
        match text.trim().parse() {
            Ok(width) => Ok(Width::Fixed(width)),
            Err(_) if text.trim().eq_ignore_ascii_case("auto") => Ok(Width::Auto),
            Err(_) => Err(format!(
                "{text:?} is not a width; give auto, or a number of drives"
            )),
        }
    }
}

/// What some free slots come to, once they are all made into groups.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Forecast {
    pub groups: u64,
    /// The slots that would hold data in Mode-H, and not parity.
    pub data_slots: u64,
}

impl Forecast {
    pub fn at_width(
        drives: &[Slots],
        redundancy: Redundancy,
        width: usize,
        dedicated: Option<[DriveId; 2]>,
    ) -> Forecast {
        let groups = groups_that_fit(drives, width, dedicated);
        Forecast {
            groups,
            data_slots: groups.saturating_mul(redundancy.data_columns(width) as u64),
        }
    }

    /// For groups that each take a slot on every drive that has one, up to `widest`. With no more
    /// drives than that, the data gets all slots but those of the roomiest drives, as many as the
    /// redundancy.
    pub fn automatic(drives: &[Slots], redundancy: Redundancy, widest: usize) -> Forecast {
        let mut free: Vec<u64> = drives.iter().map(Slots::free).collect();
        free.sort_unstable_by(|a, b| b.cmp(a));
        let until_too_few = free.get(redundancy.losses()).copied().unwrap_or(0);
        let groups = until_too_few.max(groups_that_fit(drives, widest, None));
        let slots: u64 = free.iter().map(|slots| groups.min(*slots)).sum();
        Forecast {
            groups,
            data_slots: slots.min(groups.saturating_mul(widest as u64))
                - groups * redundancy.losses() as u64,
        }
    }
}

/// The data drives of a pool that is yet to be made.
#[derive(Clone, Copy)]
pub struct Sizes<'a> {
    pub bytes: &'a [u64],
    /// P and Q stay on the last two.
    pub dedicated_parity: bool,
    pub densest_mode: Mode,
    pub redundancy: Redundancy,
}

impl Sizes<'_> {
    /// Each byte is counted as a slot.
    fn forecast(&self, width: Width) -> Forecast {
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
        match width {
            Width::Auto => Forecast::automatic(&drives, self.redundancy, DEFAULT_MAX_WIDTH),
            Width::Fixed(width) => Forecast::at_width(&drives, self.redundancy, width, parity),
        }
    }

    /// What no group can take, as each needs room on so many drives.
    pub fn unused_bytes(&self, width: Width) -> u64 {
        let Forecast { groups, data_slots } = self.forecast(width);
        self.bytes.iter().sum::<u64>() - data_slots - groups * self.redundancy.losses() as u64
    }

    pub fn data_bytes(&self, width: Width) -> u64 {
        let Forecast { groups, data_slots } = self.forecast(width);
        let (copies, saved) = (
            self.densest_mode.copies(self.redundancy),
            self.redundancy.losses() - self.densest_mode.parities(self.redundancy),
        );
        (data_slots + groups * saved as u64) / copies as u64
    }

    /// The fixed width that holds most, up to the number of drives or 8. Of those that hold nearly
    /// as much, that widest one stays.
    pub fn best_width(&self) -> usize {
        let widest = self.bytes.len().min(DEFAULT_MAX_WIDTH);
        let holds = |width: &usize| self.data_bytes(Width::Fixed(*width));
        let enough_bytes = holds(&widest) / 100 * (100 + WORTHWHILE_GAIN_PERCENT);
        let better = (*CLASSIC_WIDTHS.start()..widest).filter(|width| holds(width) > enough_bytes);
        better.max_by_key(holds).unwrap_or(widest)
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
                redundancy: Redundancy::TWO,
            };
            let found = sizes.best_width();
            assert_eq!(
                (found, sizes.unused_bytes(Width::Fixed(found)) / TB),
                (width, unused_tb),
                "{tb:?}"
            );
        }
    }

    #[test]
    fn an_automatic_width_holds_the_sum_less_the_largest() {
        for (tb, losses, expected_tb) in [
            (&[4, 8, 8][..], 1, 12),
            (&[4, 4, 12, 12, 12], 2, 20),
            (&[2, 2, 4, 4, 4, 6, 6, 8], 2, 22),
            (&[3, 9], 0, 12),
            (&[4, 4, 4], 3, 0),
            (&[8; 12], 3, 60),
        ] {
            let bytes: Vec<u64> = tb.iter().map(|tb| tb * TB).collect();
            let sizes = Sizes {
                bytes: &bytes,
                dedicated_parity: false,
                densest_mode: Mode::H,
                redundancy: Redundancy::ALL[losses],
            };
            assert_eq!(sizes.data_bytes(Width::Auto), expected_tb * TB, "{tb:?}");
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
                    redundancy: Redundancy::TWO,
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
