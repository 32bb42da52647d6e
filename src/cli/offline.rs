//! `mendfs offline` and `mendfs online`.

use std::path::PathBuf;

use clap::ValueHint;
use serde::Serialize;

use super::exit::{DONE, Exit};
use super::output::{Format, count};
use super::state_dir::StateDir;
use super::target::{Target, drive_name};
use super::unmount;
use crate::error::Result;
use crate::fuse::daemon::mounts::Mount;
use crate::ids::DriveId;
use crate::pool::{DriveStatus, Health, Status};
use crate::upkeep::Job;

/// Let go of a drive of a mounted pool, so that its disk can be unmounted
///
/// It refuses if some data couldn't be read without the drive, or if too few would be left to
/// write. The drive stays out until `mendfs online` or the next mount, and no spare takes its place.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs offline pool/mnt pool/d3")]
pub struct OfflineArgs {
    /// Where the pool is mounted, or its name
    #[arg(value_hint = ValueHint::DirPath)]
    mountpoint: PathBuf,
    /// The drive's number, directory or serial number, as in `mendfs status`
    #[arg(value_name = "DRIVE", value_hint = ValueHint::DirPath)]
    drive: PathBuf,
    #[command(flatten)]
    format: Format,
}

/// Take a drive back into a mounted pool, also at a new path
///
/// It is for a drive that was taken offline, has failed, or is somewhere that the mount doesn't
/// name. The drive is used at once, and catches up in the background on what it missed.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs online pool/mnt pool/d3")]
pub struct OnlineArgs {
    /// Where the pool is mounted, or its name
    #[arg(value_hint = ValueHint::DirPath)]
    mountpoint: PathBuf,
    /// Where the drive's directory is now; or its number or serial number, if it is where it was
    #[arg(value_name = "DRIVE", value_hint = ValueHint::DirPath)]
    drive: PathBuf,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Report {
    drive: Option<DriveStatus>,
    health: Health,
    tolerates: usize,
}

pub fn offline(args: &OfflineArgs, state_dir: &StateDir) -> Result<Exit> {
    let job = Job::Offline(drive_name(&args.drive)?);
    run(
        unmount::find(&args.mountpoint, state_dir)?,
        &job,
        &args.format,
        "is offline, and its disk may be unmounted",
    )
}

pub fn online(args: &OnlineArgs, state_dir: &StateDir) -> Result<Exit> {
    let job = Job::Online(drive_name(&args.drive)?);
    run(
        unmount::find(&args.mountpoint, state_dir)?,
        &job,
        &args.format,
        "is in use",
    )
}

fn run(mount: Mount, job: &Job, format: &Format, outcome: &str) -> Result<Exit> {
    let (id, status): (DriveId, Status) = Target::Mounted(mount).run(job)?;
    let report = Report {
        drive: status.drives.into_iter().find(|drive| drive.id == id),
        health: status.health,
        tolerates: status.tolerates,
    };
    let tolerates = count(report.tolerates as u64, "more drive");
    format.print(&report, || {
        format!("Drive {id} {outcome}. The pool may lose {tolerates}.")
    })?;
    Ok(DONE)
}
