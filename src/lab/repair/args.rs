//! The flags of `simulate repair`, and their limits.

use crate::lab::{Error, within};
use crate::layout::CLASSIC_WIDTHS;
use crate::layout::pairing::SEGMENTS;
use crate::units::parse_size;

const MAX_ADDRESSES: usize = 1 << 16;

/// Compares the repair traffic and time to safety of the policies with RAID-6's
#[derive(Clone, Debug, clap::Parser)]
pub struct Args {
    /// Drives in the array (4 to 32)
    #[arg(long, default_value_t = 6)]
    pub drives: usize,
    /// Sets of segments (at most 32768 segments in all)
    #[arg(long, default_value_t = 256)]
    pub sets: usize,
    /// Segments in a set, each for two blocks (1 to 64)
    #[arg(long, default_value_t = SEGMENTS)]
    pub segments: usize,
    /// Size of a block before compression (64K to 64M)
    #[arg(long, default_value = "4M", value_parser = parse_size, value_name = "SIZE")]
    pub block_size: u64,
    /// Share of the addresses that hold a block (0.01 to 1)
    #[arg(long, default_value_t = 0.7)]
    pub used: f64,
    /// Overwrites after filling, as a multiple of the blocks held (0 to 20)
    #[arg(long, default_value_t = 1.0)]
    pub overwrites: f64,
    /// Mean writes a second (0.001 to 10000)
    #[arg(long, default_value_t = 3.0)]
    pub rate: f64,
    /// Zipf exponent of the overwritten addresses (0, uniform, to 4)
    #[arg(long, default_value_t = 1.0)]
    pub zipf: f64,
    /// Mean of compressed size over original size (0.01 to 1)
    #[arg(long, default_value_t = 0.6)]
    pub ratio_mean: f64,
    /// Standard deviation of that ratio (0 to 1)
    #[arg(long, default_value_t = 0.2)]
    pub ratio_deviation: f64,
    /// Lower ratios are raised to this (0.01 to 1)
    #[arg(long, default_value_t = 0.3)]
    pub ratio_min: f64,
    /// Higher ratios are lowered to this (--ratio-min to 1)
    #[arg(long, default_value_t = 1.0)]
    pub ratio_max: f64,
    /// What a drive reads or writes in a second, in MB (1 to 100000)
    #[arg(long, default_value_t = 100.0)]
    pub mbps: f64,
    /// Time of a seek, in milliseconds (0 to 1000)
    #[arg(long, default_value_t = 8.0)]
    pub seek_ms: f64,
    /// Seed of the workload
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
}

impl Args {
    /// The uncompressed blocks that the array holds as RAID-6.
    pub fn addresses(&self) -> usize {
        2 * self.sets * self.segments
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        within("drives", self.drives, CLASSIC_WIDTHS)?;
        within("segments", self.segments, 1..=64)?;
        within("sets", self.sets, 1..=MAX_ADDRESSES / 2 / self.segments)?;
        within("block-size", self.block_size, 64 << 10..=64 << 20)?;
        within("used", self.used, 0.01..=1.0)?;
        within("overwrites", self.overwrites, 0.0..=20.0)?;
        within("rate", self.rate, 0.001..=10_000.0)?;
        within("zipf", self.zipf, 0.0..=4.0)?;
        within("mbps", self.mbps, 1.0..=100_000.0)?;
        within("seek-ms", self.seek_ms, 0.0..=1000.0)?;
        within("ratio-mean", self.ratio_mean, 0.01..=1.0)?;
        within("ratio-deviation", self.ratio_deviation, 0.0..=1.0)?;
        within("ratio-min", self.ratio_min, 0.01..=1.0)?;
        within("ratio-max", self.ratio_max, self.ratio_min..=1.0)
    }
}
