//! `simulate repair`: what a rebuild reads and writes under each policy, and how soon the
//! pool is safe again.
//!
//! This is section 5 of Hasegawa and Kaneko's paper. The pool's own policies
//! place a seeded sequence of writes, and its read planner then prices the loss
//! of every drive and every pair of drives.

mod array;
mod report;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use super::workload::{Zipf, gauss, poisson_gap};
use super::{Error, within};
use crate::layout::WIDTHS;
use crate::layout::pairing::SEGMENTS;
use crate::layout::policy::Policy;
use crate::units::parse_size;
use array::Array;
pub use report::{Outcome, Report, Safety, Traffic};

const MAX_ADDRESSES: usize = 1 << 16;
/// The chart has a point at each tenth of the addresses used.
const CURVE_POINTS: u32 = 10;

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

    fn check(&self) -> Result<(), Error> {
        within("drives", self.drives, WIDTHS)?;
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

/// One whole block, written.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Write {
    pub at: Duration,
    /// Below [`Args::addresses`].
    pub address: usize,
    /// Compressed size over original size.
    pub ratio: f64,
}

/// The writes of an experiment, in order: the used addresses once each, at
/// random, and then Zipf-distributed overwrites of them.
pub fn workload(args: &Args) -> Result<Vec<Write>, Error> {
    args.check()?;
    let mut rng = Rng::with_seed(args.seed);
    let mut used: Vec<usize> = (0..args.addresses()).collect();
    rng.shuffle(&mut used);
    used.truncate(((used.len() as f64 * args.used).round() as usize).max(1));
    let zipf = Zipf::new(used.len(), args.zipf);
    let count = used.len() + (used.len() as f64 * args.overwrites) as usize;
    let mut at = Duration::ZERO;
    let write = |index: usize| {
        at += poisson_gap(&mut rng, args.rate);
        let address = *used
            .get(index)
            .unwrap_or_else(|| &used[zipf.draw(&mut rng)]);
        let ratio = gauss(&mut rng, args.ratio_mean, args.ratio_deviation)
            .clamp(args.ratio_min, args.ratio_max);
        Write { at, address, ratio }
    };
    Ok((0..count).map(write).collect())
}

/// Runs the experiment at `--used`, and at each tenth for the chart.
pub fn run(args: &Args) -> Result<Report, Error> {
    args.check()?;
    let array = Array::new(args)?;
    let outcomes = |used: f64| -> Result<_, Error> {
        let writes = workload(&Args {
            used,
            ..args.clone()
        })?;
        Ok(array.outcomes(&writes))
    };
    let policies = outcomes(args.used)?;
    let [mut curves, mut safety_curves]: [BTreeMap<String, Vec<(f64, f64)>>; 2] =
        Default::default();
    for used in (1..=CURVE_POINTS).map(|point| f64::from(point) / f64::from(CURVE_POINTS)) {
        for (name, outcome) in outcomes(used)? {
            safety_curves
                .entry(name.clone())
                .or_default()
                .push((used, outcome.time_to_safety));
            curves.entry(name).or_default().push((used, outcome.single));
        }
    }
    let names = Policy::ALL.iter().map(Policy::to_string);
    Ok(Report {
        drives: args.drives,
        used: args.used,
        seed: args.seed,
        does_not_fit: names.filter(|name| !policies.contains_key(name)).collect(),
        policies,
        curves,
        safety_curves,
    })
}
