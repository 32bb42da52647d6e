//! How much of a block its extents name, when several may name the same bytes.

use super::extent::{Extent, FrameAddress};

/// In bytes of file data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Coverage {
    /// What any extent names, live or old.
    pub live_bytes: u64,
    /// By how much the extents' lengths add up to more than that.
    pub overlap_bytes: u64,
    /// What only old extents name.
    pub held_bytes: u64,
}

/// Parts of these extents that name each byte once, in the order of their blocks. Each
/// lies in one frame. Inline extents are left out.
pub fn distinct_parts<'a>(extents: impl IntoIterator<Item = &'a Extent>) -> Vec<Extent> {
    let parts = extents.into_iter().flat_map(Extent::by_frame);
    let mut parts: Vec<(FrameAddress, Extent)> =
        (parts.filter_map(|part| Some((part.address()?, part)))).collect();
    parts.sort_by_key(|(address, _)| *address);
    let mut end: Option<FrameAddress> = None;
    let new_part = |(at, part): (FrameAddress, Extent)| {
        let seen_bytes = (end.filter(|end| *end > at)).map_or(0, |end| end.offset - at.offset);
        let offset = at.offset + part.len_bytes;
        end = end.max(Some(FrameAddress { offset, ..at }));
        part.within(part.start + seen_bytes as u64..u64::MAX)
    };
    parts.into_iter().filter_map(new_part).collect()
}

pub fn total_len_bytes<'a>(extents: impl IntoIterator<Item = &'a Extent>) -> u64 {
    (extents.into_iter().map(|extent| extent.len_bytes as u64)).sum()
}

impl Coverage {
    /// Of all the extents that name one block.
    pub fn of(extents: &[Extent]) -> Coverage {
        let live_bytes = total_len_bytes(&distinct_parts(extents));
        let overlap_bytes = total_len_bytes(extents) - live_bytes;
        let in_files = extents.iter().filter(|extent| extent.life.died.is_none());
        let file_bytes = match overlap_bytes {
            0 => total_len_bytes(in_files),
            _ => total_len_bytes(&distinct_parts(in_files)),
        };
        Coverage {
            live_bytes,
            overlap_bytes,
            held_bytes: live_bytes - file_bytes,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::coding::Codec;
    use crate::coding::frame::Frame;
    use crate::ids::{BlockId, Ino, SnapshotId};
    use crate::meta::{Content, Life};

    #[test]
    fn coverage_equals_a_count_of_each_byte() {
        let frame = Frame {
            raw_bytes: 50,
            stored_bytes: 7,
            checksum: 0,
        };
        let whole = Extent {
            ino: Ino(2),
            start: 0,
            len_bytes: 200,
            content: Content::Frames {
                block: BlockId(1),
                position: 0,
                skip_bytes: 0,
                codec: Codec::Lz4,
                frames: vec![frame; 4],
            },
            life: Life::default(),
        };
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let (mut extents, mut all, mut in_files) =
                (Vec::new(), BTreeSet::new(), BTreeSet::new());
            for _ in 0..rng.u8(..6) {
                let start = rng.u64(..200);
                let mut part = whole.within(start..start + rng.u64(1..120)).unwrap();
                all.extend(part.start..part.end());
                match rng.bool() {
                    true => in_files.extend(part.start..part.end()),
                    false => part.life.died = Some(SnapshotId(1)),
                }
                part.start = rng.u64(..1000);
                extents.push(part);
            }
            let expected = Coverage {
                live_bytes: all.len() as u64,
                overlap_bytes: total_len_bytes(&extents) - all.len() as u64,
                held_bytes: (all.len() - in_files.len()) as u64,
            };
            assert_eq!(Coverage::of(&extents), expected);
        }
    }
}
