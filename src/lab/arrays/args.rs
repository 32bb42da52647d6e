//! The flags of `simulate arrays`, and their limits.

use std::path::PathBuf;
use std::time::Duration;

use crate::coding::{Code, Mode, Redundancy, Scheme};
use crate::lab::Error;
use crate::units::{format_size, parse_duration, parse_size};

const MAX_ACCESSES: usize = 100_000;
const MAX_LATENCY: Duration = Duration::from_secs(10);

/// The experiment's set-up. The defaults are the paper's.
#[derive(Clone, Debug, clap::Args)]
pub struct Args {
    /// Drives in each array, from 4 to 32
    #[arg(long, value_name = "N", default_value_t = 6)]
    pub drives: usize,
    /// Size of each drive, from 1MB to 1GiB
    #[arg(long, value_name = "SIZE", default_value = "10MB", value_parser = parse_size)]
    pub drive_size: u64,
    /// Size of a small access, from 512 bytes to 64KiB
    #[arg(long, value_name = "SIZE", default_value = "4KiB", value_parser = parse_size)]
    pub block_size: u64,
    /// Random accesses of each kind, at most 100000
    #[arg(long, value_name = "N", default_value_t = 400)]
    pub accesses: usize,
    /// Network delay of each request, such as 2ms; added to the times, not waited for
    #[arg(long, value_name = "TIME", default_value = "0", value_parser = parse_duration)]
    pub latency: Duration,
    /// Where the scratch files go [default: the temporary directory]
    #[arg(long, value_name = "DIR")]
    pub scratch_dir: Option<PathBuf>,
    /// Seed of the accesses and their bytes
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub seed: u64,
}

impl Args {
    /// A drive's share of a stripe: the rows of one RDP array. Every kind of
    /// array uses it, so that their large accesses compare.
    pub(super) fn chunk_bytes(&self) -> usize {
        let rows = Scheme::new(Mode::H, Code::Rdp, Redundancy::TWO, self.drives)
            .map_or(1, |rdp| rdp.rows());
        rows * self.block_size as usize
    }

    pub(super) fn scratch(&self) -> PathBuf {
        self.scratch_dir.clone().unwrap_or_else(std::env::temp_dir)
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        let problem = if !(4..=32).contains(&self.drives) {
            "--drives must be from 4 to 32".to_owned()
        } else if !(1_000_000..=1 << 30).contains(&self.drive_size) {
            "--drive-size must be from 1MB to 1GiB".to_owned()
        } else if !(512..=64 << 10).contains(&self.block_size) {
            "--block-size must be from 512 bytes to 64KiB".to_owned()
        } else if !(1..=MAX_ACCESSES).contains(&self.accesses) {
            format!("--accesses must be from 1 to {MAX_ACCESSES}")
        } else if self.latency > MAX_LATENCY {
            format!("--latency must be at most {MAX_LATENCY:?}; give a unit, as in 2ms")
        } else if self.drive_size < self.chunk_bytes() as u64 {
            let chunk = format_size(self.chunk_bytes() as u64);
            format!(
                "a stripe takes {chunk} of each drive: raise --drive-size or lower --block-size"
            )
        } else {
            return Ok(());
        };
        Err(Error::BadParameter(problem))
    }
}
