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

/// How many drives a group may have. Only a block that skips some is narrower.
pub const WIDTHS: RangeInclusive<usize> = 4..=*Scheme::WIDTHS.end();
