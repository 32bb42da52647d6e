//! Extents: the rows that tie a range of a file to frames of a block.

use std::ops::Range;

use super::Settings;
use super::optional::Optional;
use super::schema::{Fields, Life, Row, TableId, list, place_in};
use crate::coding::Codec;
use crate::coding::frame::{Frame, MAX_FRAME_BYTES};
use crate::ids::{BlockId, Ino, SnapshotId};
use crate::seal::{KeyNumber, Salt};
use crate::wire::{Reader, Writer};

const SEAL_FIELD: usize = 2;
/// A codec is stored as its index in this list.
const CODECS: [Codec; 2] = [Codec::Lz4, Codec::Zstd];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    /// The bytes themselves. A small fsynced write waits here for a block.
    Inline(Vec<u8>),
    /// Data that was beyond repair when it was to be replicated. Reading it fails. It is in no
    /// block, as inline data is.
    Lost,
    /// Consecutive frames of one block.
    Frames {
        block: BlockId,
        /// Where the first frame starts in the block's payload.
        position: usize,
        /// How many bytes of the first frame come before the extent.
        skip_bytes: usize,
        codec: Codec,
        frames: Vec<Frame>,
        /// The master key and the salt that the frames are sealed with, unless they are plain.
        seal: Option<(KeyNumber, Salt)>,
    },
}

/// One byte of a block, before compression.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FrameAddress {
    pub block: BlockId,
    /// Where its frame starts in the payload.
    pub position: usize,
    pub offset: usize,
}

/// A range of a file. A file's extents never overlap; the gaps are holes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extent {
    pub ino: Ino,
    pub start: u64,
    pub len_bytes: usize,
    pub content: Content,
    pub life: Life,
}

impl Extent {
    /// The block id that inline extents have.
    pub const INLINE: BlockId = BlockId(0);
    /// The position that tells a lost extent from an inline one.
    pub(super) const LOST_POSITION: usize = 1;

    pub fn end(&self) -> u64 {
        self.start + self.len_bytes as u64
    }

    pub fn block(&self) -> BlockId {
        match self.content {
            Content::Inline(_) | Content::Lost => Extent::INLINE,
            Content::Frames { block, .. } => block,
        }
    }

    /// The range of its block's payload that its frames take.
    pub fn stored_range(&self) -> Range<usize> {
        let Content::Frames {
            position, frames, ..
        } = &self.content
        else {
            return 0..0;
        };
        let len_bytes: usize = frames.iter().map(|frame| frame.stored_bytes as usize).sum();
        *position..position + len_bytes
    }

    /// Where its first byte lies in its block. `None` if it is inline.
    pub fn address(&self) -> Option<FrameAddress> {
        match self.content {
            Content::Inline(_) | Content::Lost => None,
            Content::Frames {
                block,
                position,
                skip_bytes,
                ..
            } => Some(FrameAddress {
                block,
                position,
                offset: skip_bytes,
            }),
        }
    }

    /// The place in its block just after its last byte. `None` if it is inline.
    pub fn end_address(&self) -> Option<FrameAddress> {
        let mut end = self.address()?;
        end.offset += self.len_bytes;
        for frame in self.frames() {
            if end.offset <= frame.raw_bytes as usize {
                break;
            }
            end.offset -= frame.raw_bytes as usize;
            end.position += frame.stored_bytes as usize;
        }
        Some(end)
    }

    /// How many of its bytes lie before a place in its block.
    pub fn bytes_before(&self, place: FrameAddress) -> usize {
        let Some(first) = self.address().filter(|first| *first < place) else {
            return 0;
        };
        let (mut position, mut raw_bytes) = (first.position, place.offset);
        for frame in self.frames() {
            if position >= place.position {
                break;
            }
            position += frame.stored_bytes as usize;
            raw_bytes += frame.raw_bytes as usize;
        }
        raw_bytes.saturating_sub(first.offset).min(self.len_bytes)
    }

    /// The frames that hold its bytes. An inline extent has none.
    pub fn frames(&self) -> &[Frame] {
        match &self.content {
            Content::Inline(_) | Content::Lost => &[],
            Content::Frames { frames, .. } => frames,
        }
    }

    /// Makes it longer by the bytes of `next`, which must follow its own in their block.
    pub fn append(&mut self, next: &Extent) {
        let shares_frame = next.address().is_some_and(|first| first.offset > 0);
        if let Content::Frames { frames, .. } = &mut self.content {
            frames.extend(next.frames().iter().skip(shares_frame.into()));
            self.len_bytes += next.len_bytes;
        }
    }

    /// Splits the extent at the boundaries of its frames.
    pub fn by_frame(&self) -> Vec<Extent> {
        let Content::Frames {
            skip_bytes, frames, ..
        } = &self.content
        else {
            return vec![self.clone()];
        };
        let (mut start, mut skip_bytes) = (self.start, *skip_bytes as u64);
        let part = |frame: &Frame| {
            let end =
                start + u64::from(frame.raw_bytes).saturating_sub(std::mem::take(&mut skip_bytes));
            self.within(std::mem::replace(&mut start, end)..end)
        };
        frames.iter().filter_map(part).collect()
    }

    /// The part that lies within a range of the file, with only the frames it needs.
    pub fn within(&self, range: Range<u64>) -> Option<Extent> {
        let (start, end) = (range.start.max(self.start), range.end.min(self.end()));
        let len_bytes = end.checked_sub(start).filter(|len| *len > 0)? as usize;
        let before = (start - self.start) as usize;
        let content = match &self.content {
            Content::Lost => Content::Lost,
            Content::Inline(bytes) => Content::Inline(bytes[before..][..len_bytes].to_vec()),
            Content::Frames {
                block,
                position,
                skip_bytes,
                codec,
                frames,
                seal,
            } => {
                let (mut position, mut skip_bytes) = (*position, skip_bytes + before);
                let (mut kept, mut covered): (Vec<Frame>, usize) = (Vec::new(), 0);
                for frame in frames {
                    if kept.is_empty() && skip_bytes >= frame.raw_bytes as usize {
                        skip_bytes -= frame.raw_bytes as usize;
                        position += frame.stored_bytes as usize;
                    } else if covered < skip_bytes + len_bytes {
                        covered += frame.raw_bytes as usize;
                        kept.push(*frame);
                    }
                }
                Content::Frames {
                    block: *block,
                    position,
                    skip_bytes,
                    codec: *codec,
                    frames: kept,
                    seal: *seal,
                }
            }
        };
        Some(Extent {
            ino: self.ino,
            start,
            len_bytes,
            content,
            life: self.life,
        })
    }
}

/// To keep the numbers small, the raw length is stored as its shortfall from a full frame, and the
/// stored length as its shortfall from the raw one.
fn read_frame(reader: &mut Reader<'_>, is_sealed: bool) -> Option<Frame> {
    let raw_bytes = (MAX_FRAME_BYTES as u32).checked_sub(reader.int()?)?;
    Some(Frame {
        raw_bytes,
        stored_bytes: raw_bytes.checked_sub(reader.int()?)?,
        checksum: u128::from(reader.word()?)
            | u128::from(if is_sealed { reader.word()? } else { 0 }) << 64,
    })
}

impl Row for Extent {
    const TABLE: TableId = TableId::Extents;

    fn write(&self, out: &mut Writer) {
        out.int(self.ino.0)
            .int(self.start)
            .int(self.len_bytes as u64)
            .int(self.block().0);
        match &self.content {
            Content::Lost => out.int(Extent::LOST_POSITION as u64).int(0_u8).bytes(&[]),
            Content::Inline(bytes) => out.int(0_u8).int(0_u8).bytes(bytes),
            Content::Frames {
                position,
                skip_bytes,
                frames,
                seal,
                ..
            } => {
                let mut list = Writer::default();
                for frame in frames {
                    list.int(MAX_FRAME_BYTES as u32 - frame.raw_bytes);
                    list.int(frame.raw_bytes - frame.stored_bytes)
                        .word(frame.checksum as u64);
                    if seal.is_some() {
                        list.word((frame.checksum >> 64) as u64);
                    }
                }
                out.int(*position as u64)
                    .int(*skip_bytes as u64)
                    .bytes(&list.0)
            }
        };
    }

    fn write_optional(&self, out: &mut Optional<'_>) {
        if let Content::Frames { codec, seal, .. } = self.content {
            out.ints([place_in(&CODECS, codec)]);
            if let Some((key, salt)) = seal {
                out.bytes(SEAL_FIELD, &Writer(salt.to_vec()).int(key).0);
            }
        }
    }

    fn life(&self) -> Option<Life> {
        Some(self.life)
    }

    /// The query must end with `died`, or with 0 for a live extent.
    fn read(fields: &mut Fields<'_>) -> Option<Extent> {
        let (ino, start) = (Ino(fields.int()?), fields.int::<i64>()? as u64);
        let (len_bytes, block) = (fields.int::<u32>()? as usize, BlockId(fields.int()?));
        let (position, skip_bytes) = (fields.int::<u32>()? as usize, fields.int::<u32>()? as usize);
        let (bytes, codec) = (fields.bytes()?, fields.one_of(&CODECS)?);
        let born = SnapshotId(fields.int()?);
        let seal = match fields.bytes()?.split_first_chunk() {
            Some((salt, key)) => Some((Reader(key).int()?, *salt)),
            None => None,
        };
        let life = Life {
            born,
            died: Some(SnapshotId(fields.int()?)).filter(|died| died.0 > 0),
        };
        let (held_bytes, content) = if (block, position) == (Extent::INLINE, Extent::LOST_POSITION)
        {
            (len_bytes, Content::Lost)
        } else if block == Extent::INLINE {
            (bytes.len(), Content::Inline(bytes.to_vec()))
        } else {
            let frames = list(bytes, |reader| read_frame(reader, seal.is_some()))?;
            let raw_bytes: usize = frames.iter().map(|frame| frame.raw_bytes as usize).sum();
            (
                raw_bytes,
                Content::Frames {
                    block,
                    position,
                    skip_bytes,
                    codec,
                    frames,
                    seal,
                },
            )
        };
        let fits = (skip_bytes + len_bytes..=Settings::MAX_BLOCK_BYTES).contains(&held_bytes);
        fits.then_some(Extent {
            ino,
            start,
            len_bytes,
            content,
            life,
        })
    }
}
