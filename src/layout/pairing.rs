//! Pair matching: section 4 of Hasegawa and Kaneko, "Repair Bandwidth Reduction
//! of Disk Arrays Using Adaptive Erasure Coding and Data Compression".
//!
//! A block's address fixes its set of segments. A segment is twice as long as
//! the largest Mode-H column (2 k_r), and holds up to two blocks: side A starts
//! at its start, and side B ends at its end. Offsets and lengths are bytes in
//! one column, from the start of the set. Ties go to the first segment, and to
//! side A.

#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::num::NonZeroU64;

use crate::coding::Mode;

/// Segments in a pool's set (N_g).
pub const SEGMENTS: usize = 16;

const A: usize = 0;
const B: usize = 1;

/// The set that holds the block at `address`.
pub fn set_of(address: u64, sets: NonZeroU64) -> u64 {
    address % sets
}

/// What to do with a new block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    /// Steps 3 to 5, and 7: store it in `mode` at `offset`.
    Place { mode: Mode, offset: u64 },
    /// Step 6: re-encode the neighbour with this stripe in Mode-H, on the same
    /// side ([`Set::shrink`]). Then store the new block in Mode-H, where
    /// [`Set::best_fit`] says.
    Shrink { offset: u64, len_bytes: u64 },
    /// No side is free, or none can be made long enough. That takes more than
    /// two blocks a segment, or a Mode-H column of over half a segment.
    Full,
}

/// A stripe that is not a side of a segment, or not in the state expected.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the stripe at offset {offset} does not match a side of a segment")]
pub struct BadExtent {
    pub offset: u64,
}

/// The lengths of the blocks in one set: the paper's vector L.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Set {
    segment_bytes: u64,
    /// 0 for a free side. A segment's two lengths never exceed `segment_bytes`.
    sides: Vec<[u64; 2]>,
}

impl Set {
    /// An empty set of [`SEGMENTS`] segments.
    pub fn new(segment_bytes: u64) -> Self {
        Self::with_segments(segment_bytes, SEGMENTS)
    }

    pub fn with_segments(segment_bytes: u64, segments: usize) -> Self {
        Self {
            segment_bytes,
            sides: vec![[0; 2]; segments],
        }
    }

    /// A set of [`SEGMENTS`] segments that holds these `(offset, length)` stripes.
    pub fn from_stripes(
        segment_bytes: u64,
        stripes: impl IntoIterator<Item = (u64, u64)>,
    ) -> Result<Self, BadExtent> {
        let mut set = Self::new(segment_bytes);
        for (offset, len_bytes) in stripes {
            set.insert(offset, len_bytes)?;
        }
        Ok(set)
    }

    /// Decides for a block whose column would have these lengths, by
    /// [`Mode::index`]. A block that it replaces should be removed first.
    pub fn decide(&self, column_bytes: [u64; 3]) -> Decision {
        for mode in Mode::ALL {
            if let Some(offset) = self.best_fit(column_bytes[mode.index()]) {
                return Decision::Place { mode, offset };
            }
        }
        let half_bytes = self.segment_bytes / 2;
        // The paper's g: the shortest lone block that is longer than k_r.
        let neighbour = self
            .open_segments()
            .filter(|&(_, used_bytes)| used_bytes > half_bytes)
            .min_by_key(|&(_, used_bytes)| used_bytes);
        match neighbour {
            Some((segment, len_bytes)) if column_bytes[Mode::H.index()] <= half_bytes => {
                let side = if self.sides[segment][A] > 0 { A } else { B };
                let offset = self.offset(segment, side, len_bytes);
                Decision::Shrink { offset, len_bytes }
            }
            _ => Decision::Full,
        }
    }

    /// The paper's f: the offset of the free side in the fullest segment with room.
    pub fn best_fit(&self, len_bytes: u64) -> Option<u64> {
        let (segment, _) = self
            .open_segments()
            .filter(|&(_, used_bytes)| len_bytes <= self.segment_bytes - used_bytes)
            .min_by_key(|&(_, used_bytes)| Reverse(used_bytes))?;
        let side = if self.sides[segment][A] == 0 { A } else { B };
        Some(self.offset(segment, side, len_bytes))
    }

    /// Takes a free side.
    pub fn insert(&mut self, offset: u64, len_bytes: u64) -> Result<(), BadExtent> {
        let bad = BadExtent { offset };
        let segment = self.segment_at(offset)?;
        let sides = self.sides[segment];
        if len_bytes == 0 || len_bytes > self.segment_bytes - sides[A] - sides[B] {
            return Err(bad);
        }
        let side = [A, B]
            .into_iter()
            .find(|&side| sides[side] == 0 && self.offset(segment, side, len_bytes) == offset)
            .ok_or(bad)?;
        self.sides[segment][side] = len_bytes;
        Ok(())
    }

    /// Frees the side whose block starts at `offset`.
    pub fn remove(&mut self, offset: u64) -> Result<(), BadExtent> {
        let (segment, side) = self.side_at(offset)?;
        self.sides[segment][side] = 0;
        Ok(())
    }

    /// Shortens the block at `offset`, and returns its new offset: side B's moves.
    pub fn shrink(&mut self, offset: u64, len_bytes: u64) -> Result<u64, BadExtent> {
        let (segment, side) = self.side_at(offset)?;
        if !(1..=self.sides[segment][side]).contains(&len_bytes) {
            return Err(BadExtent { offset });
        }
        self.sides[segment][side] = len_bytes;
        Ok(self.offset(segment, side, len_bytes))
    }

    /// The paper's I(L, 0), each with the bytes it holds.
    fn open_segments(&self) -> impl Iterator<Item = (usize, u64)> {
        let segments = self.sides.iter().enumerate();
        segments
            .filter(|(_, sides)| sides.contains(&0))
            .map(|(segment, sides)| (segment, sides[A] + sides[B]))
    }

    fn offset(&self, segment: usize, side: usize, len_bytes: u64) -> u64 {
        let start = segment as u64 * self.segment_bytes;
        match side {
            A => start,
            _ => start + self.segment_bytes - len_bytes,
        }
    }

    fn segment_at(&self, offset: u64) -> Result<usize, BadExtent> {
        offset
            .checked_div(self.segment_bytes)
            .filter(|&segment| segment < self.sides.len() as u64)
            .map(|segment| segment as usize)
            .ok_or(BadExtent { offset })
    }

    fn side_at(&self, offset: u64) -> Result<(usize, usize), BadExtent> {
        let segment = self.segment_at(offset)?;
        let starts_there = |&side: &usize| {
            let len_bytes = self.sides[segment][side];
            len_bytes > 0 && self.offset(segment, side, len_bytes) == offset
        };
        let side = [A, B].into_iter().find(starts_there);
        Ok((segment, side.ok_or(BadExtent { offset })?))
    }
}
