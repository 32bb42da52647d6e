//! What planning is told of a pool, and the moves that its plans are made of.

use crate::ids::{DriveId, GroupId};
use crate::layout::placement::Slots;

/// A group, as planning sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    pub id: GroupId,
    /// Its drives, in column order.
    pub columns: Vec<DriveId>,
    /// The live bytes in each column.
    pub live_bytes: u64,
}

/// A pool, as planning sees it.
#[derive(Clone, Copy, Debug)]
pub struct Layout<'a> {
    /// The drives that are there. Columns on any other stay where they are,
    /// unless that drive is being evacuated.
    pub drives: &'a [Slots],
    pub groups: &'a [Group],
    pub dedicated: Option<[DriveId; 2]>,
}

/// One column to copy. Its slot on `from` is free afterwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Move {
    pub group: GroupId,
    pub column: usize,
    pub from: DriveId,
    pub to: DriveId,
    pub live_bytes: u64,
}
