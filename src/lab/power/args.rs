//! The flags of `simulate power`, and their limits.

use std::time::Duration;

use serde::Serialize;

use super::drives::DriveModel;
use crate::coding::Mode;
use crate::lab::{Error, within};
use crate::layout::CLASSIC_WIDTHS;
use crate::units::{parse_duration, parse_size};

pub(super) const BLOCK_BYTES: u64 = 4 << 20;
pub(super) const DAY: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Workload {
    /// A nightly backup, an evening of streaming, and scattered small writes
    Home,
    /// Scattered reads and writes alone
    Poisson,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Layout {
    /// A block spans the drives of its group, as in a pool
    Striped,
    /// Replica r of an item is on drive i + r, as in the paper
    Chained,
}

/// Compares the energy, spin-ups and response time of ways to let drives sleep
#[derive(Clone, Debug, clap::Parser)]
pub struct Args {
    /// The requests of each day
    #[arg(long, value_enum, ignore_case = true, default_value = "home")]
    pub workload: Workload,
    /// Days to simulate (1 to 365, and at most 500000 requests)
    #[arg(long, default_value_t = 1)]
    pub days: u32,
    /// Size of the backup at 03:00 [default: 20G at home, else 0]
    #[arg(long, value_parser = parse_size, value_name = "SIZE")]
    pub backup: Option<u64>,
    /// Bytes a second that the backup offers (1M to 10G)
    #[arg(long, default_value = "80M", value_parser = parse_size, value_name = "SIZE")]
    pub backup_rate: u64,
    /// Streaming that ends at 23:00, up to 23h [default: 3h at home, else 0]
    #[arg(long, value_parser = parse_duration, value_name = "TIME")]
    pub streaming: Option<Duration>,
    /// Bytes a second of the stream (16K to 1G)
    #[arg(long, default_value = "2M", value_parser = parse_size, value_name = "SIZE")]
    pub stream_rate: u64,
    /// Mean rate of scattered writes [default: 4 at home, else 600]
    #[arg(long, value_name = "N")]
    pub writes_per_hour: Option<f64>,
    /// Mean rate of scattered reads [default: 0 at home, else 1]
    #[arg(long, value_name = "N")]
    pub reads_per_hour: Option<f64>,
    /// Size of a scattered request (512 to 4M)
    #[arg(long, default_value = "1M", value_parser = parse_size, value_name = "SIZE")]
    pub request_size: u64,
    /// Items that scattered requests choose from (1 to 1000000)
    #[arg(long, default_value_t = 100_000)]
    pub items: usize,
    /// Zipf exponent of that choice (0, uniform, to 4)
    #[arg(long, default_value_t = 1.0)]
    pub zipf: f64,
    /// How data lies on the data drives
    #[arg(long, value_enum, ignore_case = true, default_value = "striped")]
    pub layout: Layout,
    /// Data drives (4 to 64)
    #[arg(long, default_value_t = 6)]
    pub drives: usize,
    /// Drives that a striped block spans, 4 to 32 [default: the drives, at most 8]
    #[arg(long)]
    pub width: Option<usize>,
    /// Mode of striped blocks: l, m or h
    #[arg(long, default_value = "l")]
    pub mode: Mode,
    /// Data in a group; each group has its own order of drives (4M to 1T)
    #[arg(long, default_value = "1G", value_parser = parse_size, value_name = "SIZE")]
    pub group_size: u64,
    /// Copies of a buffered write, and of chained data (2 to 4)
    #[arg(long, default_value_t = 3)]
    pub replicas: usize,
    /// Cache drives, raised to one for each replica (2 to 16)
    #[arg(long, default_value_t = 3)]
    pub caches: usize,
    /// Size of each region of a write buffer (4M to 1T)
    #[arg(long, default_value = "256M", value_parser = parse_size, value_name = "SIZE")]
    pub region_size: u64,
    /// Size of the read cache
    #[arg(long, default_value = "16G", value_parser = parse_size, value_name = "SIZE")]
    pub read_cache: u64,
    /// Time without I/O after which a data drive stops (1s to 24h)
    #[arg(long, default_value = "10m", value_parser = parse_duration, value_name = "TIME")]
    pub standby: Duration,
    /// Seed of the workload
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    #[command(flatten)]
    pub model: DriveModel,
}

impl Args {
    pub(super) fn width(&self) -> usize {
        self.width.unwrap_or(self.drives.min(8))
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        within("days", self.days, 1..=365)?;
        within("drives", self.drives, 4..=64)?;
        within(
            "width",
            self.width(),
            *CLASSIC_WIDTHS.start()..=self.drives.min(*CLASSIC_WIDTHS.end()),
        )?;
        within("group-size", self.group_size, BLOCK_BYTES..=1 << 40)?;
        within("replicas", self.replicas, 2..=4)?;
        within("caches", self.caches, 2..=16)?;
        within("region-size", self.region_size, BLOCK_BYTES..=1 << 40)?;
        within(
            "standby",
            self.standby.as_secs_f64(),
            1.0..=DAY.as_secs_f64(),
        )?;
        self.model.check()
    }
}
