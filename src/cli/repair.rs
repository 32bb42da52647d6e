//! `mendfs repair`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::ValueHint;

use super::check_report;
use super::detach::Detach;
use super::exit::{Exit, USAGE, fail};
use super::link::Reach;
use super::output::{Format, print};
use super::replicate::fetch_lost;
use super::state_dir::StateDir;
use super::system_disk::SystemDisk;
use super::target::{Target, drive_name};
use crate::drive::{Directory, GLANCE, glance_at};
use crate::error::{Error, Result};
use crate::fuse::daemon::paths::absolute;
use crate::host::Host;
use crate::pool::label_at;
use crate::units::format_size;
use crate::upkeep::{Job, RepairJob};

/// Mend damage, and rebuild lost drives
///
/// With no flag it mends the drives that are there. Given a mountpoint, it runs inside the daemon
/// and the pool stays in use. It is safe to interrupt: a second run goes on from there.
#[derive(clap::Args)]
#[command(mut_group("Reach", |flags| flags.requires("from")))]
#[command(after_help = "\
Examples:
  mendfs repair pool/d{1..6}
  mendfs repair pool/d{1..6} --onto pool/d3
  mendfs repair pool/mnt --onto /mnt/newdisk/pool --detach
  mendfs repair pool/mnt --onto /mnt/newdisk/pool --replace /mnt/olddisk/pool
  mendfs repair pool/mnt --protect
  mendfs repair tank --from backup
  mendfs repair pool/d{1..6} --keep pool/d1

Exit codes:
  0 healthy now; 4 damage or a lost drive remains; 8 couldn't run; 16 usage")]
pub struct Args {
    /// The pool's name, its mountpoint, one drive to find the others by, or all the drives to use
    #[arg(value_name = "POOL", required = true, value_hint = ValueHint::DirPath)]
    paths: Vec<PathBuf>,
    /// Rebuild a lost drive into this empty directory, which may be at the old path; may be repeated
    #[arg(long, value_name = "NEWDIR", value_hint = ValueHint::DirPath)]
    onto: Vec<PathBuf>,
    /// Say which drive the one --onto replaces, by its number, directory or serial number; one that
    /// works stays in use until it has been copied, and is then left empty
    #[arg(long, value_name = "DRIVE", value_hint = ValueHint::DirPath)]
    #[arg(requires = "onto", conflicts_with = "spread")]
    replace: Option<PathBuf>,
    /// Rebuild lost drives into the free space of the rest; with fewer drives left than the width,
    /// the pool gets narrower
    #[arg(long)]
    spread: bool,
    /// Rebuild all of the drive in one pass, which reads the least in all; without this, --onto
    /// writes just enough to be safe, which is sooner, and the mounted pool fills in the rest later
    #[arg(long)]
    full: bool,
    /// Make the pool safe again in its own free space, and keep the lost drives' places; exits 4,
    /// as they are still lost
    #[arg(long, conflicts_with_all = ["onto", "spread", "full"])]
    protect: bool,
    /// End a split between two copies of the pool: keep the history that this drive has, and give up
    /// what was written only to the others; the pool must not be mounted
    #[arg(long, value_name = "DRIVE", value_hint = ValueHint::DirPath)]
    #[arg(conflicts_with_all = ["replace", "protect", "detach"])]
    keep: Option<PathBuf>,
    /// Fetch what is beyond repair from this replica, which may be HOST:POOL, as far as a snapshot
    /// that both have holds it
    #[arg(long, value_name = "REPLICA", value_hint = ValueHint::DirPath)]
    #[arg(conflicts_with_all = ["onto", "spread", "protect", "keep", "detach"])]
    from: Option<PathBuf>,
    #[command(flatten)]
    system_disk: SystemDisk,
    #[command(flatten)]
    detach: Detach,
    #[command(flatten)]
    format: Format,
    #[command(flatten, next_help_heading = "With --from")]
    reach: Reach,
}

pub fn run(args: &Args, state_dir: &StateDir) -> Result<Exit> {
    let onto = args.onto.iter().map(|dir| Ok(absolute(dir)?.into()));
    let onto: Vec<OsString> = onto.collect::<Result<_>>()?;
    if args.replace.is_some() && onto.len() != 1 {
        return Ok(fail(
            &"--replace takes one --onto; replace one drive at a time",
            USAGE,
        ));
    }
    let target = Target::find(&args.paths, state_dir)?;
    let keep = args
        .keep
        .as_deref()
        .map(|word| kept_drive(word, &target))
        .transpose()?;
    let repair = RepairJob {
        onto,
        replace: args.replace.as_deref().map(drive_name).transpose()?,
        full: args.full,
        spread: args.spread,
        keep,
        allow_system_disk: args.system_disk.is_allowed,
    };
    let job = if args.protect {
        Job::Protect
    } else {
        Job::Repair(repair)
    };
    if let Some(replica) = &args.from {
        let fetch = || {
            fetch_lost(
                Target::find(&args.paths, state_dir)?,
                replica,
                &args.reach,
                state_dir,
            )
        };
        let mut fetched_bytes = fetch()?;
        // Damage that nothing has met yet must be found first.
        if fetched_bytes == 0 {
            target.run::<serde_json::Value>(&job)?;
            fetched_bytes = fetch()?;
        }
        if !args.format.json {
            print(&format!(
                "Fetched {} from the replica.",
                format_size(fetched_bytes)
            ))?;
        }
    }
    args.detach
        .run(&target, &job, &args.format, check_report::run)
}

/// A pool that is split can't be opened, so a number or serial is looked for among the directories.
fn kept_drive(word: &Path, target: &Target) -> Result<OsString> {
    let Target::Drives { dirs, .. } = target else {
        let why = "--keep needs the pool unmounted; unmount it, and name its drives";
        return Err(Error::Refused(why.into()));
    };
    let look = |dir: &PathBuf| {
        let label = label_at(&Directory::at(dir), &Host::default(), 10 * GLANCE)?.ok()?;
        let disk = glance_at(dir, |dir| Directory::at(dir).disk());
        Some((label.drive, disk.unwrap_or_default(), absolute(dir).ok()?))
    };
    let name = drive_name(word)?;
    let picked = name.pick(dirs.iter().filter_map(look))?;
    Ok(picked.map_or(name.path, |(_, dir)| dir.into()))
}
