//! Changing and surveying a file's bytes. Sizes and times are the caller's affair.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use super::State;
use super::dirty::Piece;
use crate::error::Result;
use crate::ids::{BlockId, Ino};
use crate::meta::{Content, Counter, Extent};

/// How many extents are in memory at once.
const PAGE_EXTENTS: usize = 256;

impl State {
    /// Returns how many of these bytes were holes before. The change must have
    /// been admitted with `Need::Data`.
    pub fn write(&mut self, ino: Ino, offset: u64, data: Bytes) -> Result<u64> {
        let len_bytes = data.len() as u64;
        let replaced_bytes = self.punch(ino, offset..offset + len_bytes)?;
        if len_bytes > 0 {
            self.dirty.insert(ino, offset, data);
        }
        Ok(len_bytes - replaced_bytes)
    }

    /// Makes a range a hole. Returns how many bytes of data it held.
    pub fn punch(&mut self, ino: Ino, range: Range<u64>) -> Result<u64> {
        if range.is_empty() {
            return Ok(0);
        }
        let mut removed_bytes = self.dirty.cut(ino, range.clone()) as u64;
        loop {
            let extents = self.db.extents(ino, range.clone(), PAGE_EXTENTS)?;
            let mut dead_bytes: BTreeMap<BlockId, u64> = BTreeMap::new();
            for extent in &extents {
                self.db.delete_extent(extent)?;
                for kept in [0..range.start, range.end..u64::MAX] {
                    extent
                        .within(kept)
                        .map_or(Ok(()), |kept| self.db.put(&kept))?;
                }
                *dead_bytes.entry(extent.block()).or_default() +=
                    extent.end().min(range.end) - extent.start.max(range.start);
            }
            for (block, dead_bytes) in dead_bytes {
                removed_bytes += dead_bytes;
                match block {
                    Extent::INLINE => _ = self.db.add(Counter::InlineBytes, -(dead_bytes as i64)),
                    _ => self.drop_live(block, dead_bytes)?,
                }
            }
            if extents.len() < PAGE_EXTENTS {
                return Ok(removed_bytes);
            }
        }
    }

    /// The first offset from `offset` on that holds data.
    pub fn next_data(&self, ino: Ino, offset: u64) -> Result<Option<u64>> {
        let stored = self
            .db
            .extents(ino, offset..u64::MAX, 1)?
            .pop()
            .map(|extent| extent.start.max(offset));
        Ok(stored
            .into_iter()
            .chain(self.dirty.next_data(ino, offset))
            .min())
    }

    /// The first offset in `range` that holds no data, or else its end.
    pub fn next_hole(&self, ino: Ino, range: Range<u64>) -> Result<u64> {
        let mut offset = range.start;
        while offset < range.end {
            let here = offset..offset + 1;
            let dirty = self
                .dirty
                .overlapping(ino, here.clone())
                .next()
                .map(Piece::end);
            offset = match dirty {
                Some(end) => end,
                None => match self.db.extents(ino, here, 1)?.pop() {
                    Some(extent) => extent.end(),
                    None => return Ok(offset),
                },
            };
        }
        Ok(range.end)
    }

    /// Moves the waiting data into the metadata, so that one log record makes it
    /// durable and no block is padded for it.
    pub(super) fn inline_waiting(&mut self) -> Result<()> {
        for run in self.dirty.take_waiting().chunk_by(Piece::adjoins) {
            let bytes: Vec<u8> = run
                .iter()
                .map(|piece| &piece.data[..])
                .collect::<Vec<&[u8]>>()
                .concat();
            self.db.add(Counter::InlineBytes, bytes.len() as i64);
            // No extent may be longer than a block.
            let mut start = run[0].start;
            for part in bytes.chunks(self.settings.block_bytes) {
                self.db.put(&Extent {
                    ino: run[0].ino,
                    start,
                    len_bytes: part.len(),
                    content: Content::Inline(part.to_vec()),
                })?;
                start += part.len() as u64;
            }
        }
        Ok(())
    }
}
