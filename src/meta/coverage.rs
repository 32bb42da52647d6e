//! How much of a block its extents name, when several may name the same bytes.

use super::extent::{Extent, FrameAddress};

/// How much of one block is in use, in bytes of file data before compression.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Coverage {
    /// What any extent names, live or old.
    pub live_bytes: u64,
    /// By how much the extents' lengths add up to more than that.
    pub overlap_bytes: u64,
    /// What only old extents name.
    pub held_bytes: u64,
}

pub fn total_len_bytes<'a>(extents: impl IntoIterator<Item = &'a Extent>) -> u64 {
    extents
        .into_iter()
        .map(|extent| extent.len_bytes as u64)
        .sum()
}

/// Counts the bytes that some extents of one block name, each byte once. The extents must be added
/// in the order of their first bytes, so that only the furthest end need be remembered.
#[derive(Clone, Copy, Default)]
pub struct Union {
    end: Option<FrameAddress>,
    len_bytes: u64,
}

impl Union {
    /// Returns how many bytes at the extent's start were named already.
    pub fn add(&mut self, extent: &Extent) -> usize {
        let seen_bytes = self.end.map_or(0, |end| extent.bytes_before(end));
        self.end = self.end.max(extent.end_address());
        self.len_bytes += (extent.len_bytes - seen_bytes) as u64;
        seen_bytes
    }

    pub fn len_bytes(&self) -> u64 {
        self.len_bytes
    }
}

impl Coverage {
    /// The coverage of a block, given all the extents that name it.
    pub fn of(extents: &[Extent]) -> Coverage {
        let mut in_order: Vec<&Extent> = extents.iter().collect();
        in_order.sort_by_key(|extent| extent.address());
        let mut unions = Unions::default();
        in_order.into_iter().for_each(|extent| unions.add(extent));
        unions.coverage(total_len_bytes(extents))
    }

    /// The lengths of the block's extents, added up.
    pub fn named_bytes(&self) -> u64 {
        self.live_bytes.saturating_add(self.overlap_bytes)
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Unions {
    all: Union,
    in_files: Union,
}

impl Unions {
    pub(super) fn add(&mut self, extent: &Extent) {
        self.all.add(extent);
        if extent.life.died.is_none() {
            self.in_files.add(extent);
        }
    }

    /// A block with no live bytes is freed, and a count may be out of date. So the live bytes are 0
    /// only if `named_bytes` is, which is always exact.
    pub(super) fn coverage(&self, named_bytes: u64) -> Coverage {
        let live_bytes = self.all.len_bytes.max(1).min(named_bytes);
        Coverage {
            live_bytes,
            overlap_bytes: named_bytes - live_bytes,
            held_bytes: live_bytes.saturating_sub(self.in_files.len_bytes),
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
    use crate::meta::{BlockWalk, Content, Db, Life, Limit, Tally};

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
                seal: None,
            },
            life: Life::default(),
        };
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let (mut extents, mut all, mut in_files) =
                (Vec::new(), BTreeSet::new(), BTreeSet::new());
            let mut db = Db::in_memory().unwrap();
            // Few starts give many copies of each, which fill whole pages of a walk.
            let (most, step) = rng.choice([(6, 1), (90, 1), (150, 70)]).unwrap();
            for index in 0..rng.u64(..most) {
                let start = rng.u64(..200) / step * step;
                let mut part = whole.within(start..start + rng.u64(1..120)).unwrap();
                all.extend(part.start..part.end());
                if rng.bool() {
                    in_files.extend(part.start..part.end())
                } else {
                    part.life.died = Some(SnapshotId(1))
                }
                part.start = index * 1000;
                db.add_extent(&part).unwrap();
                extents.push(part);
            }
            let expected = Coverage {
                live_bytes: all.len() as u64,
                overlap_bytes: total_len_bytes(&extents) - all.len() as u64,
                held_bytes: (all.len() - in_files.len()) as u64,
            };
            assert_eq!(Coverage::of(&extents), expected);

            let mut tally = Tally::new(BlockId(1));
            while !tally.advance(&db, &mut 1).unwrap() {}
            assert_eq!(tally.coverage(expected.named_bytes()), expected);

            let (mut walk, mut met) = (BlockWalk::new(BlockId(1)), Vec::new());
            while !walk.is_done() {
                met.extend(walk.next_page(&db, Limit::new(3)).unwrap());
            }
            assert!(met.is_sorted_by_key(Extent::address));
            met.sort_by_key(|extent| extent.start);
            assert_eq!(met, extents);
        }
    }
}
