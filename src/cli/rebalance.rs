//! `mendfs rebalance`.

use std::path::PathBuf;

use clap::ValueHint;

use super::detach::Detach;
use super::exit::Exit;
use super::growth_report;
use super::output::Format;
use super::state_dir::StateDir;
use super::target::Target;
use crate::error::Result;
use crate::layout::width::Width;
use crate::upkeep::Job;

/// Even out the drives, or change the width
///
/// Moves data until the drives are filled in proportion to their size. Given a mountpoint, it
/// runs inside the daemon and the pool stays in use. It is safe to interrupt: a second run goes on
/// from there.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs rebalance pool/d{1..8} --dry-run
  mendfs rebalance pool/mnt --width auto")]
pub struct Args {
    /// The pool's name, its mountpoint, one drive to find the others by, or all the drives to use
    #[arg(value_name = "POOL", required = true, value_hint = ValueHint::DirPath)]
    paths: Vec<PathBuf>,
    /// Re-encode all data across K drives, up to 32, even on a full pool; or with auto, let the pool
    /// widen its data when it needs the room
    #[arg(long, value_name = "K")]
    width: Option<Width>,
    /// Print the plan, and change nothing
    #[arg(long, conflicts_with = "detach")]
    dry_run: bool,
    #[command(flatten)]
    detach: Detach,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args, state_dir: &StateDir) -> Result<Exit> {
    let job = Job::Rebalance {
        width: args.width,
        dry_run: args.dry_run,
    };
    let target = Target::find(&args.paths, state_dir)?;
    args.detach
        .run(&target, &job, &args.format, growth_report::run)
}
