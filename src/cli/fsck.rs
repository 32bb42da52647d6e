//! `mendfs fsck`.

use std::path::PathBuf;

use clap::ValueHint;

use super::check_report;
use super::exit::Exit;
use super::output::Format;
use super::state_dir::StateDir;
use super::target::Target;
use crate::error::Result;
use crate::upkeep::Job;

/// Check a pool's metadata and every stored symbol, and mend nothing
///
/// Names the damaged drives and files, and the command to run next. A pool never needs this after
/// a crash.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs fsck tank
  mendfs fsck pool/d{1..6}

Exit codes:
  0 healthy; 4 damage or a lost drive; 8 couldn't run; 16 usage")]
pub struct Args {
    /// The pool's name, its mountpoint, one drive to find the others by, or all the drives to use
    #[arg(value_name = "POOL", required = true, value_hint = ValueHint::DirPath)]
    dirs: Vec<PathBuf>,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args, state_dir: &StateDir) -> Result<Exit> {
    let target = Target::find(&args.dirs, state_dir)?;
    let job = match target {
        Target::Mounted(_) => Job::FsckMounted,
        Target::Drives { .. } => Job::Fsck,
    };
    check_report::run(&target, &job, &args.format)
}
