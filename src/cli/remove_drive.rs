//! `mendfs remove-drive`.

use std::path::PathBuf;

use clap::ValueHint;

use super::detach::Detach;
use super::exit::Exit;
use super::growth_report;
use super::output::Format;
use super::state_dir::StateDir;
use super::target::{Target, drive_name};
use crate::error::Result;
use crate::upkeep::Job;

/// Empty a drive, and retire it
///
/// If fewer drives remain than the pool is wide, it is narrowed. It refuses before it starts if
/// the data won't fit. Given a mountpoint, it runs inside the daemon and the pool stays in use. It
/// is safe to interrupt: a second run goes on from there.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs remove-drive pool/d{1..7} --old pool/d3
  mendfs remove-drive pool/mnt --old /mnt/olddisk/pool")]
pub struct Args {
    /// The pool's name, its mountpoint, one drive to find the others by, or all the drives to use
    #[arg(value_name = "POOL", required = true, value_hint = ValueHint::DirPath)]
    paths: Vec<PathBuf>,
    /// The data or cache drive to retire, by its number, directory or serial number; its directory
    /// is left empty
    #[arg(long, value_name = "DRIVE", value_hint = ValueHint::DirPath)]
    old: PathBuf,
    #[command(flatten)]
    detach: Detach,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args, state_dir: &StateDir) -> Result<Exit> {
    let job = Job::RemoveDrive {
        old: drive_name(&args.old)?,
    };
    let target = Target::find(&args.paths, state_dir)?;
    args.detach
        .run(&target, &job, &args.format, growth_report::run)
}
