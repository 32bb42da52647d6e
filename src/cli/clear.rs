//! `mendfs clear`.

use std::path::PathBuf;

use clap::ValueHint;
use serde_json::json;

use super::exit::{DONE, Exit};
use super::output::{Format, count};
use super::state_dir::StateDir;
use super::target::{Target, drive_name};
use crate::error::Result;
use crate::ids::DriveId;
use crate::upkeep::Job;

/// Reset the error counts of a pool's drives, once their cause has been dealt with
///
/// It ends the warnings about those errors, and about the defects that a disk's SMART has reported
/// so far. It mends nothing, and takes no drive back.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs clear tank
  mendfs clear pool/mnt 3")]
pub struct Args {
    /// The pool's name, its mountpoint, or one drive to find the others by
    #[arg(value_hint = ValueHint::DirPath)]
    pool: PathBuf,
    /// The drive's number, directory or serial number [default: every drive]
    #[arg(value_hint = ValueHint::DirPath)]
    drive: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args, state_dir: &StateDir) -> Result<Exit> {
    let job = Job::Clear(args.drive.as_deref().map(drive_name).transpose()?);
    let cleared: Vec<DriveId> =
        Target::find(std::slice::from_ref(&args.pool), state_dir)?.run(&job)?;
    args.format
        .print(&json!({ "cleared": cleared }), || match cleared[..] {
            [id] => format!("The error counts of drive {id} are reset."),
            _ => format!(
                "The error counts of {} are reset.",
                count(cleared.len() as u64, "drive")
            ),
        })?;
    Ok(DONE)
}
