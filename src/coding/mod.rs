//! Frames, modes and codes. Pure: nothing here does I/O.
//!
//! A [`Scheme`] says how a block is cut into symbols and which column holds
//! which. [`plan`] answers every read, healthy or not: which cells to fetch and
//! how to combine them. Symbol placement, the Reed-Solomon matrix, the RDP
//! diagonals, the patches and the checksums are all part of the on-disk format.

mod compression;
mod encoder;
pub mod frame;
pub mod kernel;
mod mode;
mod patch;
mod planner;
mod rdp;
mod read_plan;
mod recipe;
mod redundancy;
mod reed_solomon;
mod ring;
mod scheme;
mod solve;
#[cfg(test)]
mod tests;

pub use compression::{Codec, Compression};
pub use encoder::{encode, encode_patch};
pub use kernel::kernel_name;
pub use mode::{Code, Mode, UnknownName};
pub use planner::{plan, plan_across, share_of_ring};
pub use read_plan::{Plan, Reach};
pub use redundancy::Redundancy;
pub use scheme::{Cell, Scheme};

/// XXH3-64. Seeding it with the place the bytes belong makes misplaced bytes
/// fail like flipped ones.
pub fn checksum(seed: u64, bytes: &[u8]) -> u64 {
    twox_hash::XxHash3_64::oneshot_with_seed(seed, bytes)
}
