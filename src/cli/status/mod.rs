//! `mendfs status`.

mod prometheus;
mod text;

use std::io::IsTerminal;
use std::path::PathBuf;
use std::time::Duration;

use clap::ValueHint;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde::Serialize;
use serde_json::json;

pub use self::text::message;
use super::exit::{COULD_NOT_RUN, DONE, Exit, USAGE, exit_for, fail};
use super::names;
use super::output::{Format, print};
use super::state_dir::StateDir;
use super::target::Target;
use crate::error::Result;
use crate::fuse::daemon::control::Client;
use crate::pool::Status;
use crate::units::json_path;
use crate::upkeep::{Advice, Advised, Job};

const WATCH_EVERY: Duration = Duration::from_secs(2);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

/// Show a pool's health, drives, space and modes, and what a lost drive would cost to repair
///
/// Reads no file data, so it knows only of damage that has been met; fsck and scrub look for more.
/// Given a mountpoint, it wakes no drive.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs status tank
  mendfs status
  mendfs status pool/d{1..6} --json
  mendfs status pool/mnt --watch
  mendfs status pool/mnt --prometheus

Exit codes:
  0 healthy; 4 degraded or damaged; 8 couldn't run; 16 usage")]
pub struct Args {
    /// The pool's name, its mountpoint, one drive to find the others by, or all the drives to use
    /// [default: every mounted pool]
    #[arg(value_name = "POOL", value_hint = ValueHint::DirPath)]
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
struct Report {
    #[serde(flatten)]
    status: Status,
    #[serde(skip)]
    advice: Advice,
    mountpoint: Option<String>,
    daemon_pid: Option<i32>,
}

impl Report {
    fn for_metrics(&self) -> (&Status, &Advice, &str) {
        (
            &self.status,
            &self.advice,
            self.mountpoint.as_deref().unwrap_or_default(),
        )
    }
}

pub fn run(args: &Args, state_dir: &StateDir) -> Result<Exit> {
    let target = (!args.paths.is_empty())
        .then(|| Target::find(&args.paths, state_dir))
        .transpose()?;
    let show = |before_text: &str| match &target {
        Some(target) => show(args, target, before_text),
        None => show_all(args, before_text),
    };
    if !args.watch {
        return show("");
    }
    if let Some(Target::Drives { .. }) = target {
        return Ok(fail(
            &"--watch needs a mounted pool; name its mountpoint",
            USAGE,
        ));
    }
    let redraws = std::io::stdout().is_terminal() && !args.format.json;
    while has_reader() {
        show(if redraws { CLEAR_SCREEN } else { "" })?;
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

fn ask(target: &Target) -> Result<Report> {
    let Advised { report, advice } = target.run(&Job::Status)?;
    let mut report = Report {
        status: report,
        advice,
        mountpoint: None,
        daemon_pid: None,
    };
    match target {
        // It was opened read-only by this very command, which says nothing of the pool.
        Target::Drives { .. } => report.status.read_only = None,
        Target::Mounted(mount) => {
            report.mountpoint = Some(json_path::encode(&mount.path));
            report.daemon_pid = Client::connect(mount).ok().map(|c| c.daemon_pid());
        }
    }
    Ok(report)
}

fn show(args: &Args, target: &Target, before_text: &str) -> Result<Exit> {
    let report = ask(target)?;
    if args.prometheus {
        print(&prometheus::metrics([report.for_metrics()]))?
    } else {
        args.format.print(&report, || {
            before_text.to_owned() + &text::page(&report.status, &report.advice, target)
        })?
    }
    Ok(exit_for(report.status.health))
}

/// A pool that can't be asked is reported as a failure, and hides no other.
fn show_all(args: &Args, before_text: &str) -> Result<Exit> {
    let (mut reports, mut pages, mut worst) = (Vec::<Report>::new(), Vec::<String>::new(), DONE);
    for target in names::own_mounts()?.into_iter().map(Target::Mounted) {
        match ask(&target) {
            Ok(report) => {
                worst = worst.max(exit_for(report.status.health));
                pages.push(text::page(&report.status, &report.advice, &target));
                reports.push(report);
            }
            Err(error) => worst = fail(&error, COULD_NOT_RUN),
        }
    }
    if pages.is_empty() && worst == DONE {
        pages.push("No pool is mounted. `mendfs list` shows those that this machine knows.".into());
    }
    if args.prometheus {
        print(&prometheus::metrics(
            reports.iter().map(Report::for_metrics),
        ))?
    } else {
        args.format.print(&json!({ "pools": reports }), || {
            before_text.to_owned() + &pages.join("\n")
        })?
    }
    Ok(worst)
}
