//! `mendfs fsck`.

use std::path::PathBuf;

use clap::ValueHint;

use super::output::{Format, quote};
use super::target::Target;
use super::{Exit, StateDir, check_report};
use crate::error::{Error, Result};
use crate::upkeep::Job;

/// Check an unmounted pool's metadata and every stored symbol, and change nothing
///
/// Names the damaged drives and files, and the command to run next. A pool never needs this after
/// a crash.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs fsck pool/d{1..6}

Exit codes:
  0 healthy; 4 damage or a lost drive; 8 couldn't run; 16 usage")]
pub struct Args {
    /// The pool's drives, in any order
    #[arg(value_name = "DIR", required = true, value_hint = ValueHint::DirPath)]
    dirs: Vec<PathBuf>,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args, state_dir: &StateDir) -> Result<Exit> {
    let target = Target::find(&args.dirs, state_dir)?;
    if let Target::Mounted(mount) = &target {
        let path = quote(&mount.path);
        return Err(Error::Refused(format!(
            "fsck takes the drives of an unmounted pool; check this one with `mendfs scrub {path}`"
        )));
    }
    check_report::run(&target, &Job::Fsck, &args.format)
}
