//! `mendfs status`.

mod prometheus;
mod text;

use std::io::IsTerminal;
use std::path::PathBuf;
use std::time::Duration;

use clap::ValueHint;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde::Serialize;

use super::output::{Format, print};
use super::target::Target;
use super::{DONE, Exit, StateDir, USAGE, exit_for, fail};
use crate::error::Result;
use crate::fuse::daemon::control::Client;
use crate::pool::Status;
use crate::units::json_path;
use crate::upkeep::Job;

const WATCH_EVERY: Duration = Duration::from_secs(2);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

/// Show a pool's health, drives, space and modes, and what a lost drive would cost to repair
///
/// Reads no file data, so it knows only of damage that has been met; fsck and scrub look for more.
/// Given a mountpoint, it wakes no drive.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs status pool/mnt
  mendfs status pool/d{1..6} --json
  mendfs status pool/mnt --watch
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
    /// Show it anew every two seconds, until interrupted; the pool must be mounted
    #[arg(long, conflicts_with = "prometheus")]
    watch: bool,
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
    if !args.watch {
        return show(args, &target, "");
    }
    if let Target::Drives { .. } = target {
        return Ok(fail(
            &"--watch needs a mounted pool; name its mountpoint",
            USAGE,
        ));
    }
    let redraws = std::io::stdout().is_terminal() && !args.format.json;
    while has_reader() {
        show(args, &target, if redraws { CLEAR_SCREEN } else { "" })?;
        std::thread::sleep(WATCH_EVERY);
    }
    Ok(DONE)
}

/// False once standard output is a pipe that nobody reads.
fn has_reader() -> bool {
    let out = std::io::stdout();
    let mut asked = [PollFd::new(&out, PollFlags::empty())];
    poll(&mut asked, Some(&Timespec::default())).is_ok_and(|ready| ready == 0)
}

fn show(args: &Args, target: &Target, before_text: &str) -> Result<Exit> {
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
    if let Target::Mounted(mount) = target {
        report.mountpoint = Some(json_path::encode(&mount.path));
        report.daemon_pid = Client::connect(mount).ok().map(|c| c.daemon_pid());
    }
    match args.prometheus {
        true => print(&prometheus::metrics(&status))?,
        false => args.format.print(&report, || {
            before_text.to_owned() + &text::page(&status, target)
        })?,
    }
    Ok(exit_for(status.health))
}
