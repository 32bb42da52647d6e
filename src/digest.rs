//! A checksum of a file's contents that doesn't depend on which of its zeros are holes, or on the
//! pieces that it is read in. So a sparse file of any size is summed without reading its holes.

use std::hash::Hasher;

use twox_hash::XxHash3_64;

pub const PAGE_BYTES: usize = 4096;
static ZEROS: [u8; PAGE_BYTES] = [0; PAGE_BYTES];

/// Whether up to a page of bytes are all zeros.
pub fn is_blank(page: &[u8]) -> bool {
    *page == ZEROS[..page.len()]
}

/// It sums each page that isn't all zeros, with that page's number.
#[derive(Default)]
pub struct Digest {
    hasher: XxHash3_64,
    /// The number of the page that is being put together, and its bytes so far.
    number: u64,
    partial: Vec<u8>,
}

impl Digest {
    /// Adds the bytes at `offset`, which must lie after all that were added before.
    pub fn add(&mut self, mut offset: u64, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (number, start) = (offset / PAGE_BYTES as u64, offset as usize % PAGE_BYTES);
            let (part, rest) = bytes.split_at(bytes.len().min(PAGE_BYTES - start));
            if number != self.number {
                self.end_page();
                self.number = number;
            }
            if part.len() == PAGE_BYTES {
                sum_page(&mut self.hasher, number, part);
            } else {
                debug_assert!(self.partial.len() <= start);
                self.partial.resize(start, 0);
                self.partial.extend_from_slice(part);
            }
            (offset, bytes) = (offset + part.len() as u64, rest);
        }
    }

    pub fn finish(mut self, size_bytes: u64) -> u64 {
        self.end_page();
        self.hasher.write(&size_bytes.to_le_bytes());
        self.hasher.finish()
    }

    fn end_page(&mut self) {
        if !self.partial.is_empty() {
            self.partial.resize(PAGE_BYTES, 0);
            sum_page(&mut self.hasher, self.number, &self.partial);
            self.partial.clear();
        }
    }
}

fn sum_page(hasher: &mut XxHash3_64, number: u64, page: &[u8]) {
    if !is_blank(page) {
        hasher.write(&number.to_le_bytes());
        hasher.write(page);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of_whole(bytes: &[u8]) -> u64 {
        let mut digest = Digest::default();
        digest.add(0, bytes);
        digest.finish(bytes.len() as u64)
    }

    #[test]
    fn only_the_contents_count_and_not_their_pieces_or_holes() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut bytes, mut digest) = (Vec::<u8>::new(), Digest::default());
            for _ in 0..rng.usize(1..12) {
                let mut piece: Vec<u8> = vec![0; rng.usize(1..3 * PAGE_BYTES)];
                let (is_hole, is_noise) = (rng.bool(), rng.bool());
                if !is_hole {
                    if is_noise {
                        rng.fill(&mut piece);
                    }
                    digest.add(bytes.len() as u64, &piece);
                }
                bytes.extend(piece);
            }
            let sum = digest.finish(bytes.len() as u64);
            assert_eq!(sum, of_whole(&bytes), "seed {seed}");
            assert_ne!(sum, of_whole(&[&bytes[..], &[0]].concat()), "seed {seed}");
            let place = rng.usize(..bytes.len());
            bytes[place] ^= 1;
            assert_ne!(sum, of_whole(&bytes), "seed {seed}");
        }
    }

    #[test]
    fn the_same_page_in_another_place_differs() {
        let (page, hole) = ([7; PAGE_BYTES], ZEROS);
        assert_ne!(
            of_whole([page, hole].as_flattened()),
            of_whole([hole, page].as_flattened())
        );
    }
}
