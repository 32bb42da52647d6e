//! The program under the names that mount(8) and umount(8) look for, with their
//! flags and exit codes, and under the name that a daemon gives its own helpers.
//!
//! The kernel's unmount doesn't wait for a FUSE daemon. The umount helper does,
//! and so systemd keeps the drives mounted until the last commit is on them.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::Parser;

use super::exit::{DONE, Exit, explain_usage, fail};
use super::mount::{Options, Request, Sources, remount};
use super::output::print;
use super::state_dir::StateDir;
use super::{target, unmount};
use crate::drive::GLANCE;
use crate::error::{Error, Result, shown};
use crate::fuse::daemon::mounts::Mount;
use crate::fuse::{CACHE_HELPER, run_cache_helper};

const BAD_INVOCATION: Exit = 1;
const MOUNT_FAILURE: Exit = 32;

/// Mount a mendfs pool for mount(8)
#[derive(Parser)]
#[command(after_help = "\
Examples:
  mount -t mendfs '/mnt/disk*/pool' /srv/pool -o allow_other")]
struct MountArgs {
    /// A pool's name; or directories or globs, with colons between
    drives: OsString,
    mountpoint: PathBuf,
    /// Mount options; `mendfs mount --help` lists them
    #[arg(short)]
    options: Vec<OsString>,
    /// Skip unknown options
    #[arg(short)]
    sloppy: bool,
    /// Check the request, but don't mount
    #[arg(short)]
    fake: bool,
    #[command(flatten)]
    common: CommonArgs,
}

/// Unmount a mendfs pool for umount(8), and wait until all is durable
#[derive(Parser)]
struct UmountArgs {
    mountpoint: PathBuf,
    /// Detach the mount even if it is busy or its daemon is stuck, and don't wait
    #[arg(short, visible_short_alias = 'f', overrides_with = "lazy")]
    lazy: bool,
    /// Has no effect
    #[arg(short = 'r')]
    _read_only: bool,
    #[command(flatten)]
    common: CommonArgs,
}

#[derive(clap::Args)]
struct CommonArgs {
    /// Say what was done
    #[arg(short)]
    verbose: bool,
    /// Has no effect
    #[arg(short = 'n')]
    _no_mtab: bool,
    /// Has no effect
    #[arg(short = 't', value_name = "TYPE")]
    _type: Option<OsString>,
}

/// `None` unless the program was run under a helper's name.
pub fn run(arguments: &[OsString]) -> Option<Exit> {
    let name = Path::new(arguments.first()?).file_name()?.to_str()?;
    let outcome = match name {
        "mount.mendfs" | "mount.fuse.mendfs" => MountArgs::try_parse_from(arguments).map(mount),
        "umount.fuse.mendfs" => UmountArgs::try_parse_from(arguments).map(umount),
        CACHE_HELPER => return Some(run_cache_helper().map_or(BAD_INVOCATION, |()| DONE)),
        _ => return None,
    };
    Some(match outcome {
        Ok(ran) => ran.unwrap_or_else(|error| fail(&error, MOUNT_FAILURE)),
        Err(error) => explain_usage(&error, &format!("{name} --help"), BAD_INVOCATION),
    })
}

fn mount(args: MountArgs) -> Result<Exit> {
    let options = match Options::parse(&args.options, args.sloppy) {
        Ok(options) => options,
        Err(complaint) => return Ok(fail(&complaint, BAD_INVOCATION)),
    };
    let path = shown(&args.mountpoint);
    if options.remount {
        if !args.fake {
            remount(&args.mountpoint, &args.options)?;
        }
        return args.common.done(&format!("remounted {path}"));
    }
    let sources = Sources::from_fstab(&args.drives)?;
    let mut request = Request::new(sources, args.mountpoint, options, StateDir::default(), None)?;
    if is_mounted_already(&mut request)? {
        return args.common.done(&format!("{path} is already mounted"));
    }
    if args.fake {
        request.check()?;
        return args.common.done(&format!("would mount {path}"));
    }
    args.common.done(&format!("mounting {path}"))?;
    request.serve_in_background()
}

/// `mount -a` can't tell, since the mount table names the pool and fstab its drives.
fn is_mounted_already(request: &mut Request) -> Result<bool> {
    let Some(mount) = Mount::at(&request.mountpoint)?.filter(|mount| !mount.is_dead()) else {
        return Ok(false);
    };
    request.find_drives()?;
    let is_same = match target::peek(
        &request.sources.list(),
        request.sources.pool,
        &request.state_dir,
        GLANCE,
    ) {
        Err(Error::InUse { pool, .. }) => pool.is_some_and(|id| id.to_string() == mount.pool),
        Ok(other) => other.close().map(|()| false)?,
        Err(_) => false,
    };
    // That look has started threads, so the refusal can't be left to a daemon.
    if is_same {
        Ok(true)
    } else {
        request.check().map(|()| false)
    }
}

fn umount(args: UmountArgs) -> Result<Exit> {
    let mount = target::mount_at(&args.mountpoint, unmount::WAY_OUT)?;
    // The daemon goes on in both cases, so there is no closing to wait for.
    if args.lazy || unmount::other_mount(&mount)?.is_some() {
        unmount::detach(&mount, args.lazy)?;
    } else {
        // At shutdown the containers are about to stop, and the disks must stay until they have.
        unmount::unmount(&mount, |_| Ok(()))?;
    }
    args.common
        .done(&format!("unmounted {}", shown(&mount.path)))
}

impl CommonArgs {
    fn done(&self, what: &str) -> Result<Exit> {
        if self.verbose {
            print(&format!("mendfs: {what}"))?;
        }
        Ok(DONE)
    }
}
