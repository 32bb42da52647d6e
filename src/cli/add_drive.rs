//! `mendfs add-drive`.

use std::path::PathBuf;

use clap::ValueHint;

use super::detach::Detach;
use super::exit::Exit;
use super::growth_report;
use super::output::Format;
use super::state_dir::StateDir;
use super::system_disk::SystemDisk;
use super::target::Target;
use crate::coding::Redundancy;
use crate::error::Result;
use crate::fuse::daemon::paths::absolute;
use crate::units::parse_size;
use crate::upkeep::{AddOptions, Job};

/// Add a drive, and copy its share of the data onto it
///
/// Data moves only to the new drive, and is not re-encoded unless the redundancy changes. Given a mountpoint, it runs inside the
/// daemon and the pool stays in use. It is safe to interrupt: a second run goes on from there.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs add-drive pool/d{1..6} --new pool/d7
  mendfs add-drive pool/mnt --new /mnt/newdisk/pool --capacity 4TB
  mendfs add-drive tank --new /mnt/disk4/pool --redundancy 2
  mendfs add-drive pool/mnt --new /mnt/ssd/pool --cache")]
pub struct Args {
    /// The pool's name, its mountpoint, one drive to find the others by, or all the drives to use
    #[arg(value_name = "POOL", required = true, value_hint = ValueHint::DirPath)]
    paths: Vec<PathBuf>,
    /// An empty directory on the new drive; it is made if it's missing
    #[arg(long, value_name = "NEWDIR", value_hint = ValueHint::DirPath)]
    new: PathBuf,
    /// Use at most this much of it, metadata included [default: all that is free]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    capacity: Option<u64>,
    /// Copy nothing onto it; at a fixed width, a full pool then gains no space until `mendfs rebalance`
    #[arg(long)]
    no_rebalance: bool,
    /// Also re-encode the data, so that N drives may be lost
    #[arg(long, value_name = "N", conflicts_with_all = ["cache", "no_rebalance"])]
    redundancy: Option<Redundancy>,
    /// Add it as a cache drive
    #[arg(long)]
    cache: bool,
    #[command(flatten)]
    system_disk: SystemDisk,
    #[command(flatten)]
    detach: Detach,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args, state_dir: &StateDir) -> Result<Exit> {
    let job = Job::AddDrive {
        new: absolute(&args.new)?.into(),
        options: AddOptions {
            capacity_bytes: args.capacity,
            no_rebalance: args.no_rebalance,
            cache: args.cache,
            redundancy: args.redundancy,
        },
        allow_system_disk: args.system_disk.is_allowed,
    };
    let target = Target::find(&args.paths, state_dir)?;
    args.detach
        .run(&target, &job, &args.format, growth_report::run)
}
