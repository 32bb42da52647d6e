//! `mendfs create`.

use std::path::PathBuf;

use clap::{ValueEnum, ValueHint};
use serde_json::json;

use super::output::{Format, count, quote_all};
use super::{DONE, Exit, StateDir, target};
use crate::coding::{Code, Compression};
use crate::error::Result;
use crate::host::Host;
use crate::ids::PoolId;
use crate::layout::policy::Policy;
use crate::pool::{self, CreateOptions};
use crate::units::{json_path, parse_size};

/// Make a pool from four or more empty directories, one per drive
///
/// Directories that don't exist are made. One that holds anything but lost+found is refused, and
/// then nothing is changed.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs create /mnt/disk{1..6}/pool
  mendfs create --capacity 500M --policy h trial/d{1..6}")]
pub struct Args {
    /// One directory on each drive
    #[arg(value_name = "DIR", required = true, value_hint = ValueHint::DirPath)]
    dirs: Vec<PathBuf>,
    #[command(flatten)]
    shape: Shape,
    #[command(flatten)]
    format: Format,
}

/// The flags that `create` and `mount --create` share.
#[derive(clap::Args, Default)]
#[group(id = "shape")]
pub struct Shape {
    /// Drives that each block is coded across, from 4 to 32 [default: all of them, at most 8]
    #[arg(long, value_name = "K")]
    width: Option<usize>,
    /// Most bytes to use in each directory, metadata included: one size for all, or one each
    #[arg(long, value_name = "SIZE", value_delimiter = ',', value_parser = parse_size)]
    capacity: Vec<u64>,
    /// How blocks get their mode: adaptive (by free space), paper (by pair matching), or always l,
    /// m or h [default: adaptive]
    #[arg(long)]
    policy: Option<Policy>,
    /// How data is compressed: lz4, zstd, zstd:LEVEL (1 to 22) or off [default: lz4]
    #[arg(long, value_name = "KIND")]
    compression: Option<Compression>,
    /// The code of Mode-H: rs (Reed-Solomon) or rdp (row-diagonal parity) [default: rs]
    #[arg(long)]
    code: Option<Code>,
    /// Whether parity moves from drive to drive, or stays on the last two [default: rotating]
    #[arg(long, ignore_case = true)]
    parity: Option<Parity>,
    /// A directory on an always-on cache drive, which lets the others sleep; may be repeated
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub cache: Vec<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Parity {
    Rotating,
    Dedicated,
}

impl Shape {
    pub fn create(&self, dirs: &[PathBuf]) -> Result<PoolId> {
        let options = CreateOptions {
            width: self.width,
            capacities: self.capacity.clone(),
            policy: self.policy.unwrap_or_default(),
            code: self.code.unwrap_or(Code::Rs),
            dedicated_parity: self.parity == Some(Parity::Dedicated),
            compression: self.compression.unwrap_or_default(),
            ..CreateOptions::default()
        };
        let (drives, caches) = (target::drives(dirs), target::drives(&self.cache));
        pool::create(&drives, &caches, &options, &Host::default())
    }
}

pub fn run(args: &Args, state_dir: &StateDir) -> Result<Exit> {
    let all = [&args.dirs[..], &args.shape.cache].concat();
    target::check_state_dir(&all, &state_dir.path()?)?;
    let pool = args.shape.create(&args.dirs)?.to_string();
    let paths: Vec<_> = all.iter().map(json_path::encode).collect();
    args.format.print(&json!({ "pool": pool, "paths": paths }), || {
        let drives = count(all.len() as u64, "drive");
        let words = quote_all(&all);
        format!("Made pool {pool} on {drives}.\n\nNext, mount it:\n  mendfs mount {words} MOUNTPOINT")
    })?;
    Ok(DONE)
}
