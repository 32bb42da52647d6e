//! `mendfs status`.

mod prometheus;
mod text;

use std::path::PathBuf;

use clap::ValueHint;
use serde::Serialize;

use super::output::{Format, print};
use super::target::Target;
use super::{Exit, StateDir, exit_for};
use crate::error::Result;
use crate::fuse::daemon::control::Client;
use crate::pool::Status;
use crate::units::json_path;
use crate::upkeep::Job;

/// Show a pool's health, drives, space and modes, and what a lost drive would cost to repair
///
/// Reads no file data, so it knows only of damage that has been met; fsck and scrub look for more.
/// Given a mountpoint, it wakes no drive.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs status pool/mnt
  mendfs status pool/d{1..6} --json
  mendfs status pool/mnt --prometheus

Exit codes:
  0 healthy; 4 degraded or damaged; 8 couldn't run; 16 usage")]
pub struct Args {
    /// The pool's drives, in any order, or its mountpoint
    #[arg(value_name = "DIR|MOUNTPOINT", required = true, value_hint = ValueHint::DirPath)]
    paths: Vec<PathBuf>,
    /// Print metrics for node_exporter's textfile collector
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Report<'a> {
    #[serde(flatten)]
    status: &'a Status,
    mountpoint: Option<String>,
    daemon_pid: Option<i32>,
}

pub fn run(args: &Args, state_dir: &StateDir) -> Result<Exit> {
    let target = Target::find(&args.paths, state_dir)?;
    let mut status: Status = target.run(&Job::Status)?;
    if let Target::Drives { .. } = target {
        // It was opened read-only by this very command, which says nothing of the pool.
        status.read_only = None;
    }
    let mut report = Report {
        status: &status,
        mountpoint: None,
        daemon_pid: None,
    };
    if let Target::Mounted(mount) = &target {
        report.mountpoint = Some(json_path::encode(&mount.path));
        report.daemon_pid = Client::connect(mount).ok().map(|c| c.daemon_pid());
    }
    match args.prometheus {
        true => print(&prometheus::metrics(&status))?,
        false => args
            .format
            .print(&report, || text::page(&status, &target))?,
    }
    Ok(exit_for(status.health))
}
