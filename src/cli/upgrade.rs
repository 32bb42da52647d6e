//! `mendfs upgrade`.

use std::path::PathBuf;

use clap::ValueHint;

use super::exit::{DONE, Exit};
use super::output::Format;
use super::state_dir::StateDir;
use super::target::Target;
use crate::error::Result;
use crate::upkeep::{Job, UpgradeReport};

/// Bring a pool to the newest format
///
/// A writable mount, and any command that writes to the pool, does the same first. It takes a
/// moment, rewrites no file data, and works with drives missing. It can't be undone, and an older
/// mendfs refuses the pool afterwards.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs upgrade tank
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
    args.format.print(&report, || {
        if report.upgraded {
            format!("The pool is now up to date, in format {}.", report.format)
        } else {
            format!(
                "The pool is up to date already, in format {}.",
                report.format
            )
        }
    })?;
    Ok(DONE)
}
