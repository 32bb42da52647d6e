//! File data on its way into and out of a block's payload. Nothing here does I/O.

mod compressors;
mod dirty;
mod frames;

pub use compressors::HURRY_AFTER;
pub use dirty::{Batch, Dirty, MAX_DIRTY_BLOCKS, Piece};
pub use frames::{FrameCheck, Verified, pack, split, total_bytes, unpack};
