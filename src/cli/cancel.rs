//! `mendfs cancel`.

use std::path::PathBuf;

use clap::ValueHint;
use serde::Serialize;

use super::exit::{DONE, Exit};
use super::output::{Format, defuse};
use super::state_dir::StateDir;
use super::unmount;
use crate::error::Result;
use crate::fuse::daemon::control::Client;

/// Stop the job that a mounted pool is running, or one that is waiting
///
/// Returns once it has stopped. What it has done is kept, and its command goes on from there. A
/// rebuild also goes on at the next mount. If no job is running, it drops one that `mendfs status`
/// shows as waiting.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs cancel pool/mnt")]
pub struct Args {
    /// Where the pool is mounted, or its name
    #[arg(value_hint = ValueHint::DirPath)]
    mountpoint: PathBuf,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Report {
    cancelled: Option<String>,
}

pub fn run(args: &Args, state_dir: &StateDir) -> Result<Exit> {
    let cancelled = Client::connect(&unmount::find(&args.mountpoint, state_dir)?)?.cancel()?;
    let report = Report { cancelled };
    args.format.print(&report, || match &report.cancelled {
        Some(kind) => format!("The {} has stopped.", defuse(kind)),
        None => "No job is running.".to_owned(),
    })?;
    Ok(DONE)
}
