//! The ids of the rows in the counters table that hold something other than a
//! [`Counter`](super::Counter). They are part of the pool format.

use std::ops::Range;

use crate::drive::PoolName;
use crate::ids::DriveId;

/// The rows of the counters table that hold a drive's [`DriveMarks`](super::DriveMarks).
pub(super) fn marks_ids(drive: DriveId) -> [u64; 4] {
    [1 << 32, 2 << 32, PROTECTION_IDS.start, 5 << 32].map(|first| first | u64::from(drive.0))
}

/// The counters that record the pool's protection from the loss of each drive.
pub(super) const PROTECTION_IDS: Range<u64> = 3 << 32..4 << 32;

/// The rows of the counters table that hold the pool's name, a word in each.
pub(super) const NAME_IDS: Range<u64> = 4 << 32..(4 << 32) + PoolName::MAX_BYTES as u64 / 8;

/// An inode in a [`Queue`](super::Queue) has a row with the first of these ids plus its number.
pub(super) const SETTLE_IDS: Range<u64> = 1 << 59..1 << 60;
pub(super) const RESTYLE_IDS: Range<u64> = 2 << 59..3 << 59;
pub(super) const POSTPONED_IDS: Range<u64> = 3 << 59..4 << 59;

/// A file that was written out of order has a row with the first of these ids plus its inode's
/// number. The value is twice the times that it has been put in order, plus 1 if it awaits a look.
pub(super) const SCATTERED_IDS: Range<u64> = 1 << 61..FIRST_UNCOUNTED_ID;

/// A block is marked as uncounted by a row of the counters table with this id plus the block's.
pub(super) const FIRST_UNCOUNTED_ID: u64 = 1 << 62;
