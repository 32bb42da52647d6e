//! Where things go: policy, free space, placement. Pure: nothing here does I/O.

pub mod buffers;
pub mod column_map;
pub mod growth;
pub mod pairing;
pub mod placement;
pub mod policy;
pub mod safety;
pub mod schedule;
pub mod width;

use std::ops::RangeInclusive;

use crate::coding::Scheme;

/// The widths of the papers' arrays, and so of a pool that uses RDP, dedicated parity or the
/// `paper` policy.
pub const CLASSIC_WIDTHS: RangeInclusive<usize> = 4..=Scheme::MAX_WIDTH;
