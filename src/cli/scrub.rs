//! `mendfs scrub`.

use std::path::PathBuf;

use clap::ValueHint;

use super::detach::Detach;
use super::exit::{COULD_NOT_RUN, DONE, Exit, USAGE, fail};
use super::output::{Format, print, quote_all};
use super::state_dir::StateDir;
use super::target::{self, Target};
use super::{check_report, names};
use crate::error::{Result, shown};
use crate::upkeep::Job;

/// Check and mend a mounted pool
///
/// Reads every stored symbol, and gives way to other I/O. It is safe to interrupt: the next scrub
/// goes on from there.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs scrub pool/mnt
  mendfs scrub --all

Exit codes:
  0 healthy now; 4 damage or a lost drive remains; 8 couldn't run; 16 usage")]
pub struct Args {
    /// Where the pool is mounted, or its name
    #[arg(required_unless_present = "all", value_hint = ValueHint::DirPath)]
    mountpoint: Option<PathBuf>,
    // Taken only to tell someone who names drives what to run instead.
    #[arg(hide = true)]
    more: Vec<PathBuf>,
    /// Scrub every pool that this user has mounted, one after another
    #[arg(long, conflicts_with_all = ["mountpoint", "json"])]
    all: bool,
    #[command(flatten)]
    detach: Detach,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args, state_dir: &StateDir) -> Result<Exit> {
    let scrub = |mount| {
        args.detach.run(
            &Target::Mounted(mount),
            &Job::Scrub,
            &args.format,
            check_report::run,
        )
    };
    if let Some(path) = &args.mountpoint {
        if !args.more.is_empty() {
            let way_out = for_unmounted(&quote_all([path].into_iter().chain(&args.more)));
            let complaint = format!("scrub takes the mountpoint of one mounted pool; {way_out}");
            return Ok(fail(&complaint, USAGE));
        }
        return scrub(target::mounted(path, state_dir, &for_unmounted("POOL"))?);
    }
    let mut mounts = names::own_mounts()?;
    mounts.retain(|mount| mount.owner_uid == rustix::process::geteuid().as_raw());
    let mut worst = DONE;
    for mount in mounts {
        print(&format!("Scrubbing {}", shown(&mount.path)))?;
        worst = worst.max(scrub(mount).unwrap_or_else(|error| fail(&error, COULD_NOT_RUN)));
    }
    Ok(worst)
}

fn for_unmounted(drives: &str) -> String {
    format!(
        "for an unmounted pool use `mendfs repair {drives}`, or `mendfs fsck` to change nothing"
    )
}
