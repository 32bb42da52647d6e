//! `mendfs upgrade`.

use std::path::PathBuf;

use clap::ValueHint;

use super::output::Format;
use super::target::Target;
use super::{DONE, Exit, StateDir};
use crate::error::Result;
use crate::upkeep::{Job, UpgradeReport};

/// Bring a pool to the newest format
///
/// It needs every drive, takes a moment, and rewrites no file data. The pool may be mounted. It
/// can't be undone, and an older mendfs refuses the pool afterwards. If it is interrupted, run it
/// again.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs upgrade pool/mnt
  mendfs upgrade pool/d{1..6}")]
pub struct Args {
    /// The pool's name, its mountpoint, one drive to find the others by, or all the drives to use
    #[arg(value_name = "POOL", required = true, value_hint = ValueHint::DirPath)]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args, state_dir: &StateDir) -> Result<Exit> {
    let report: UpgradeReport = Target::find(&args.paths, state_dir)?.run(&Job::Upgrade)?;
    args.format.print(&report, || match report.upgraded {
        true => format!("The pool now has format {}.", report.format),
        false => format!("The pool has format {} already.", report.format),
    })?;
    Ok(DONE)
}
