//! Frames: a piece of one file, compressed alone and checksummed.
//!
//! The stored bytes are one LZ4 block, one zstd frame, or the raw bytes. The [`Frame`]
//! that describes them, and their [`Codec`], live in the metadata.

use std::cell::RefCell;

use lz4_flex::block::get_maximum_output_size;

use super::{Codec, Compression, checksum};

/// The most file bytes in one frame.
pub const MAX_FRAME_BYTES: usize = 128 << 10;

/// Compression must save one byte in this many to be worth undoing on every read.
const MIN_SAVING_DIVISOR: usize = 32;
/// How far back LZ4 can refer.
const LZ4_WINDOW_BYTES: usize = 64 << 10;

/// Shorter frames give too few samples, and simply go through the codec.
const MIN_SAMPLED_FRAME_BYTES: usize = 32 << 10;
const SAMPLE_BYTES: usize = 32;
/// One sample is taken from each stretch of this size.
const STRETCH_BYTES: usize = 2048;
/// A sample of noise has about 30 distinct bytes, and one of text under 20.
const MIN_DISTINCT_BYTES: usize = 25;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Frame {
    pub raw_bytes: u32,
    /// Equal to `raw_bytes` if the frame is stored raw, and otherwise less.
    pub stored_bytes: u32,
    /// Of the stored bytes, seeded with `raw_bytes`. A sealed frame has its tag here instead.
    pub checksum: u128,
}

/// Stored bytes that do not unpack to the frame's length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a frame's stored bytes do not unpack to its recorded length")]
pub struct BadFrame;

thread_local! {
    /// LZ4 demands room for its worst case, which is more than callers have.
    static SCRATCH: RefCell<Vec<u8>> =
        RefCell::new(vec![0; get_maximum_output_size(MAX_FRAME_BYTES)]);
}

/// Writes the stored form of `raw` at the start of `out`, and nothing after it.
///
/// # Panics
/// If `raw` is longer than [`MAX_FRAME_BYTES`], or than `out`.
pub fn pack(compression: Compression, raw: &[u8], out: &mut [u8]) -> Frame {
    assert!(
        raw.len() <= MAX_FRAME_BYTES.min(out.len()),
        "frame too long"
    );
    SCRATCH.with_borrow_mut(|scratch| {
        let stored = compress(compression, raw, scratch).unwrap_or(raw);
        let out = &mut out[..stored.len()];
        out.copy_from_slice(stored);
        Frame {
            raw_bytes: raw.len() as u32,
            stored_bytes: stored.len() as u32,
            checksum: checksum(raw.len() as u64, out).into(),
        }
    })
}

/// `None` where compression does not pay.
fn compress<'a>(compression: Compression, raw: &[u8], scratch: &'a mut [u8]) -> Option<&'a [u8]> {
    if compression == Compression::Off || looks_like_noise(raw) {
        return None;
    }
    let len_bytes = compression.compress(raw, scratch)?;
    (len_bytes < raw.len() - raw.len() / MIN_SAVING_DIVISOR).then(|| &scratch[..len_bytes])
}

/// A guess, much cheaper than LZ4, that the bytes are already compressed or
/// encrypted: samples from end to end are all varied, and the middle and the end
/// repeat nothing before them. A wrong guess costs only space or time.
fn looks_like_noise(raw: &[u8]) -> bool {
    let repeats_before = |end: usize| {
        let needle = &raw[end - SAMPLE_BYTES..end];
        let earlier = &raw[end.saturating_sub(LZ4_WINDOW_BYTES + SAMPLE_BYTES)..end - 1];
        memchr::memmem::find(earlier, needle).is_some()
    };
    // A regular step could miss the padding of fixed-size records every time.
    let mut rng = fastrand::Rng::with_seed(1);
    let sample_is_varied = |stretch: &[u8]| {
        is_varied(&stretch[rng.usize(..=STRETCH_BYTES - SAMPLE_BYTES)..][..SAMPLE_BYTES])
    };
    raw.len() >= MIN_SAMPLED_FRAME_BYTES
        && raw.chunks_exact(STRETCH_BYTES).all(sample_is_varied)
        && !repeats_before(raw.len())
        && !repeats_before(raw.len() / 2)
}

fn is_varied(sample: &[u8]) -> bool {
    let mut seen = [false; 256];
    let is_new = |byte: &&u8| !std::mem::replace(&mut seen[usize::from(**byte)], true);
    sample.iter().filter(is_new).count() >= MIN_DISTINCT_BYTES
}

impl Frame {
    /// Whether the stored bytes are the file's bytes.
    pub fn is_raw(&self) -> bool {
        self.stored_bytes == self.raw_bytes
    }

    /// Whether `stored` is what [`pack`] wrote for this frame.
    pub fn matches(&self, stored: &[u8]) -> bool {
        stored.len() == self.stored_bytes as usize
            && u128::from(checksum(self.raw_bytes.into(), stored)) == self.checksum
    }

    /// Fills `out`, which is `raw_bytes` long, with the file's bytes. It does not
    /// test the checksum, but is safe on any input.
    pub fn unpack(&self, codec: Codec, stored: &[u8], out: &mut [u8]) -> Result<(), BadFrame> {
        if stored.len() != self.stored_bytes as usize || out.len() != self.raw_bytes as usize {
            return Err(BadFrame);
        }
        if self.is_raw() {
            out.copy_from_slice(stored);
            return Ok(());
        }
        match codec.decompress(stored, out) {
            Some(len_bytes) if len_bytes == out.len() => Ok(()),
            _ => Err(BadFrame),
        }
    }
}
