//! Packing file data into frames, and getting an extent's bytes back from them.

use bytes::Bytes;

use super::dirty::Piece;
use crate::coding::Compression;
use crate::coding::frame::{self, Frame};
use crate::ids::BlockId;
use crate::meta::{Content, Extent, Life};
use crate::pool::buffer::Buffer;
use crate::seal::{KeyNumber, Keyring, Keys, Opener, Salt, random};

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
/// asked for each frame, and may change its level but not its codec. With a `ring`, each is then
/// sealed, with its position as the nonce.
pub fn pack(
    pieces: &[Piece],
    frame_bytes: usize,
    ring: Option<&Keyring>,
    compression: impl Fn() -> Compression,
) -> Packed {
    // Leave room for the parity, so that coding needs no copy.
    let mut buffer = Buffer::new(total_bytes(pieces) * 2);
    let mut payload_bytes = 0;
    let mut extents = Vec::new();
    let seal: Option<(KeyNumber, Salt)> = ring.map(|ring| (ring.current(), random()));
    let opener = ring
        .zip(seal)
        .and_then(|(ring, (key, salt))| ring.for_frames(key, &salt));
    for run in pieces.chunk_by(Piece::adjoins) {
        let position = payload_bytes;
        let mut frames: Vec<Frame> = Vec::new();
        for_each_frame(run, frame_bytes, |raw| {
            let mut frame = frame::pack(compression(), raw, &mut buffer[payload_bytes..]);
            if let Some(opener) = &opener {
                let stored = &mut buffer[payload_bytes..][..frame.stored_bytes as usize];
                frame.checksum = u128::from_le_bytes(opener.seal(payload_bytes as u64, stored));
            }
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
                seal,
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

/// Tells an extent's frames from any other bytes.
pub struct FrameCheck(Option<Opener>);

impl FrameCheck {
    /// `None` if its key is unknown.
    pub fn of(extent: &Extent, keys: &Keys) -> Option<FrameCheck> {
        Some(FrameCheck(match &extent.content {
            Content::Frames {
                seal: Some((key, salt)),
                ..
            } => Some(keys.ring()?.for_frames(*key, salt)?),
            _ => None,
        }))
    }

    /// A frame's bytes as they were compressed. Those of a sealed one are decrypted into `out`, and
    /// never in place, since the stored bytes may go to the read cache.
    fn open<'a>(
        &self,
        frame: &Frame,
        position: usize,
        stored: &'a [u8],
        out: &'a mut [u8],
    ) -> Option<&'a [u8]> {
        let Some(opener) = &self.0 else {
            return frame.matches(stored).then_some(stored);
        };
        let out = out.get_mut(..frame.stored_bytes as usize)?;
        opener
            .open(position as u64, &frame.checksum.to_le_bytes(), stored, out)
            .map(|()| &*out)
    }

    pub fn passes(&self, frame: &Frame, position: usize, stored: &[u8]) -> bool {
        self.open(frame, position, stored, &mut Buffer::new(stored.len()))
            .is_some()
    }
}

/// An extent's bytes, given its frames as stored. `None` if any is wrong.
pub fn unpack(extent: &Extent, stored: Bytes, keys: &Keys) -> Option<Bytes> {
    let (mut position, skip_bytes, codec, frames) = match &extent.content {
        Content::Lost => return None,
        Content::Inline(bytes) => return Some(Bytes::copy_from_slice(bytes)),
        Content::Frames {
            position,
            skip_bytes,
            codec,
            frames,
            ..
        } => (*position, *skip_bytes, *codec, frames),
    };
    let check = FrameCheck::of(extent, keys)?;
    let (is_sealed, is_packed) = (check.0.is_some(), !frames.iter().all(Frame::is_raw));
    let raw_bytes: usize = frames.iter().map(|frame| frame.raw_bytes as usize).sum();
    let mut unpacked = (is_packed || is_sealed).then(|| Buffer::new(raw_bytes));
    let mut scratch = (is_packed && is_sealed).then(|| Buffer::new(frame::MAX_FRAME_BYTES));
    let (mut rest, mut filled): (&[u8], usize) = (&stored, 0);
    for frame in frames {
        let bytes = rest.split_off(..frame.stored_bytes as usize)?;
        match unpacked
            .as_mut()
            .map(|it| &mut it[filled..][..frame.raw_bytes as usize])
        {
            Some(into) if !(is_sealed && frame.is_raw()) => {
                let opened = check.open(
                    frame,
                    position,
                    bytes,
                    scratch.as_deref_mut().unwrap_or_default(),
                )?;
                frame.unpack(codec, opened, into).ok()?;
            }
            into => _ = check.open(frame, position, bytes, into.unwrap_or_default())?,
        }
        (filled, position) = (filled + frame.raw_bytes as usize, position + bytes.len());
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
    pub fn new(extent: &Extent, stored: Bytes, keys: &Keys) -> Option<Verified> {
        let contents = unpack(extent, stored.clone(), keys)?;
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
        let packed = pack(&pieces(), 1024, None, || Compression::Lz4);
        let read = |extent: &Extent| {
            unpack(
                extent,
                Bytes::copy_from_slice(&packed.buffer[extent.stored_range()]),
                &Keys::default(),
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
    fn a_sealed_frame_opens_only_unchanged_in_its_place_and_under_its_key() {
        use crate::seal::Cipher;
        for cipher in [Cipher::Aes, Cipher::Chacha] {
            let [keys, others] = [(); 2].map(|()| Keys::default());
            [&keys, &others]
                .iter()
                .for_each(|it| it.set_ring(Keyring::new(cipher, false)));
            let packed = pack(&pieces(), 1024, keys.ring().as_deref(), || Compression::Off);
            let mut extent = packed.extents[0].clone();
            let mut stored = packed.buffer[extent.stored_range()].to_vec();
            let opens = |extent: &Extent, stored: &[u8], keys: &Keys| {
                unpack(extent, stored.to_vec().into(), keys).is_some()
            };
            assert!(opens(&extent, &stored, &keys) && !opens(&extent, &stored, &others));
            stored[1500] ^= 1;
            assert!(!opens(&extent, &stored, &keys));
            stored[1500] ^= 1;
            stored[..2048].rotate_left(1024);
            if let Content::Frames { frames, .. } = &mut extent.content {
                frames.swap(0, 1);
            }
            assert!(!opens(&extent, &stored, &keys));
        }
    }

    #[test]
    fn a_frame_with_a_flipped_bit_gives_nothing() {
        let packed = pack(&pieces(), 1024, None, || Compression::Lz4);
        let mut stored = packed.buffer[packed.extents[1].stored_range()].to_vec();
        stored[0] ^= 1;
        assert_eq!(
            unpack(&packed.extents[1], stored.into(), &Keys::default()),
            None
        );
    }

    #[test]
    fn a_split_may_fall_inside_a_piece() {
        let [head, tail] = split(&pieces(), 3100);
        assert_eq!((total_bytes(&head), total_bytes(&tail)), (3100, 161));
        assert_eq!(tail[0].start, 3100);
    }
}
