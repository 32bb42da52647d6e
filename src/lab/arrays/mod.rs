//! `simulate arrays`: the benchmark of Nakamura and Uehara, "Performance
//! Evaluation of 2FT RAID", on real bytes in scratch files.
//!
//! Classic update-in-place arrays serve small and large reads and writes with
//! 0, 1 and 2 drives failed. Requests are counted where they reach a drive, and
//! every byte read is checked. Anything that implements `Store` can be a row.

mod args;
mod classic;
mod drives;
mod pooled;
mod report;
#[cfg(test)]
mod tests;
mod workload;

pub use self::args::Args;
use self::classic::{Array, Kind};
use self::pooled::Pooled;
pub use self::report::Report;
pub use self::workload::{Access, Row};
use super::Error;
use crate::coding::Mode;

/// Runs every array, with and without WriteXOR, and then a pool in each mode,
/// through the same accesses.
pub fn run(args: &Args) -> Result<Report, Error> {
    args.check()?;
    let mut rows = Vec::new();
    for kind in Kind::ALL {
        for write_xor in [false, true] {
            let mut array = Array::create(kind, write_xor, args)?;
            rows.extend(workload::measure(&mut array, args)?);
        }
    }
    for mode in Mode::ALL {
        rows.extend(workload::measure(&mut Pooled::create(mode, args)?, args)?);
    }
    Ok(Report::new(args, rows))
}
