//! The seeded sequence of writes that each policy is given to place.

use std::time::Duration;

use fastrand::Rng;

use super::args::Args;
use crate::lab::Error;
use crate::lab::workload::{Zipf, gauss, poisson_gap};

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
