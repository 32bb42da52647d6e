//! Packing file data into frames, and getting an extent's bytes back from them.

use bytes::Bytes;

use super::dirty::Piece;
use crate::coding::Compression;
use crate::coding::frame::{self, Frame};
use crate::ids::BlockId;
use crate::meta::{Content, Extent, Life};
use crate::pool::buffer::Buffer;

/// A block's payload, ready to be coded.
pub struct Packed {
    /// Starts with the frames, back to back.
    pub buffer: Buffer,
    pub payload_bytes: usize,
    /// The extents that the frames make, if none is overwritten meanwhile. They name no block yet.
    pub extents: Vec<Extent>,
}

pub fn total_bytes(pieces: &[Piece]) -> usize {
    pieces.iter().map(|piece| piece.data.len()).sum()
}

/// Calls `each` with the bytes of adjoining pieces, `frame_bytes` at a time.
fn for_each_frame(run: &[Piece], frame_bytes: usize, mut each: impl FnMut(&[u8])) {
    let mut partial: Vec<u8> = Vec::new();
    for (index, piece) in run.iter().enumerate() {
        let mut rest: &[u8] = &piece.data;
        while !rest.is_empty() {
            let (part, after) = rest.split_at(rest.len().min(frame_bytes - partial.len()));
            rest = after;
            let ends_frame = partial.len() + part.len() == frame_bytes || index + 1 == run.len();
            if ends_frame && partial.is_empty() {
                each(part);
                continue;
            }
            partial.extend_from_slice(part);
            if ends_frame {
                each(&partial);
                partial.clear();
            }
        }
    }
}

/// Cuts pieces into frames and compresses each. Those that adjoin share frames. `compression` is
/// asked for each frame, and may change its level but not its codec.
pub fn pack(pieces: &[Piece], frame_bytes: usize, compression: impl Fn() -> Compression) -> Packed {
    // Leave room for the parity, so that coding needs no copy.
    let mut buffer = Buffer::new(total_bytes(pieces) * 2);
    let mut payload_bytes = 0;
    let mut extents = Vec::new();
    for run in pieces.chunk_by(Piece::adjoins) {
        let position = payload_bytes;
        let mut frames: Vec<Frame> = Vec::new();
        for_each_frame(run, frame_bytes, |raw| {
            let frame = frame::pack(compression(), raw, &mut buffer[payload_bytes..]);
            payload_bytes += frame.stored_bytes as usize;
            frames.push(frame);
        });
        extents.push(Extent {
            ino: run[0].ino,
            start: run[0].start,
            len_bytes: total_bytes(run),
            content: Content::Frames {
                block: BlockId::default(),
                position,
                skip_bytes: 0,
                codec: compression().codec(),
                frames,
            },
            life: Life::default(),
        });
    }
    Packed {
        buffer,
        payload_bytes,
        extents,
    }
}

/// The pieces that hold the first `head_bytes`, and the rest.
pub fn split(pieces: &[Piece], head_bytes: usize) -> [Vec<Piece>; 2] {
    let [mut head, mut tail]: [Vec<Piece>; 2] = Default::default();
    let mut room_bytes = head_bytes as u64;
    for piece in pieces {
        let cut = piece.end().min(piece.start + room_bytes);
        room_bytes -= cut - piece.start;
        head.extend(piece.within(0..cut));
        tail.extend(piece.within(cut..u64::MAX));
    }
    [head, tail]
}

/// An extent's bytes, given its frames as stored. `None` if any is wrong.
pub fn unpack(extent: &Extent, stored: Bytes) -> Option<Bytes> {
    let (skip_bytes, codec, frames) = match &extent.content {
        Content::Inline(bytes) => return Some(Bytes::copy_from_slice(bytes)),
        Content::Frames {
            skip_bytes,
            codec,
            frames,
            ..
        } => (*skip_bytes, *codec, frames),
    };
    let raw_bytes: usize = frames.iter().map(|frame| frame.raw_bytes as usize).sum();
    let mut unpacked = (!frames.iter().all(Frame::is_raw)).then(|| Buffer::new(raw_bytes));
    let (mut rest, mut filled): (&[u8], usize) = (&stored, 0);
    for frame in frames {
        let bytes = rest.split_off(..frame.stored_bytes as usize);
        let bytes = bytes.filter(|bytes| frame.matches(bytes))?;
        if let Some(unpacked) = &mut unpacked {
            let into = &mut unpacked[filled..][..frame.raw_bytes as usize];
            frame.unpack(codec, bytes, into).ok()?;
        }
        filled += frame.raw_bytes as usize;
    }
    let raw = unpacked.map_or(stored, Buffer::freeze);
    Some(raw.slice(skip_bytes..skip_bytes + extent.len_bytes))
}

/// An extent that has passed its checksums.
pub struct Verified {
    /// Its frames as they are on the drives.
    pub stored: Bytes,
    pub contents: Bytes,
}

impl Verified {
    /// `None` if any frame is wrong.
    pub fn new(extent: &Extent, stored: Bytes) -> Option<Verified> {
        let contents = unpack(extent, stored.clone())?;
        Some(Verified { stored, contents })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::Ino;
    use crate::pool::payload::Dirty;

    /// Two adjoining pieces of one file, and a piece of another.
    fn pieces() -> Vec<Piece> {
        let mut dirty = Dirty::default();
        dirty.insert(Ino(2), 0, vec![7; 3000].into());
        dirty.insert(Ino(2), 3000, (0..=255).collect::<Vec<u8>>().into());
        dirty.insert(Ino(3), 10, "other".into());
        dirty.take_waiting()
    }

    #[test]
    fn adjoining_pieces_become_one_extent_that_reads_back() {
        let packed = pack(&pieces(), 1024, || Compression::Lz4);
        let read = |extent: &Extent| {
            unpack(
                extent,
                Bytes::copy_from_slice(&packed.buffer[extent.stored_range()]),
            )
            .unwrap()
        };
        let [first, second] = &packed.extents[..] else {
            panic!("{:?}", packed.extents)
        };
        assert_eq!(read(first), [vec![7; 3000], (0..=255).collect()].concat());
        assert_eq!(read(&first.within(2999..3002).unwrap()), [7, 0, 1][..]);
        assert_eq!((second.start, read(second)), (10, "other".into()));
    }

    #[test]
    fn a_frame_with_a_flipped_bit_gives_nothing() {
        let packed = pack(&pieces(), 1024, || Compression::Lz4);
        let mut stored = packed.buffer[packed.extents[1].stored_range()].to_vec();
        stored[0] ^= 1;
        assert_eq!(unpack(&packed.extents[1], stored.into()), None);
    }

    #[test]
    fn a_split_may_fall_inside_a_piece() {
        let [head, tail] = split(&pieces(), 3100);
        assert_eq!((total_bytes(&head), total_bytes(&tail)), (3100, 161));
        assert_eq!(tail[0].start, 3100);
    }
}
