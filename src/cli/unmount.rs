//! `mendfs unmount`.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use clap::ValueHint;

use super::exit::{DONE, Exit};
use super::output::quote;
use super::state_dir::StateDir;
use super::target;
use crate::error::{Error, Result, shown};
use crate::fuse;
use crate::fuse::daemon::control::Client;
use crate::fuse::daemon::mounts::Mount;
use crate::fuse::daemon::{snapshots, utab};

/// After this long, say what is being waited for.
const PATIENCE: Duration = Duration::from_secs(30);
/// How long a lazy unmount waits for the pages that the kernel has queued.
const LAZY_PATIENCE: Duration = Duration::from_secs(3);
/// How long another mount namespace gets to let go of its copy of the mount.
const CONTAINER_PATIENCE: Duration = Duration::from_secs(5);

/// Unmount a pool, and wait until all is durable and its drives are released
///
/// Refuses while a program has a file or its working directory in the pool. Also clears the mount
/// that a killed daemon leaves behind.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs unmount pool/mnt")]
pub struct Args {
    /// Where the pool is mounted, or its name
    #[arg(value_hint = ValueHint::DirPath)]
    mountpoint: PathBuf,
}

pub fn run(args: &Args, state_dir: &StateDir) -> Result<Exit> {
    let mount = find(&args.mountpoint, state_dir)?;
    if let Some(other) = other_mount(&mount)?
        && !mount.is_dead()
    {
        return Err(Error::Refused(format!(
            "the pool is also mounted at {}; remove the bind mount with umount first",
            shown(&other.path)
        )));
    }
    unmount(&mount, check_no_container)?;
    Ok(DONE)
}

pub const WAY_OUT: &str = "`mendfs list` shows where pools are mounted";

pub fn find(word: &Path, state_dir: &StateDir) -> Result<Mount> {
    target::mounted(word, state_dir, WAY_OUT)
}

/// Another place where the same daemon serves the same pool.
pub fn other_mount(mount: &Mount) -> Result<Option<Mount>> {
    let mut mounts = Mount::all()?.into_iter();
    Ok(mounts.find(|other| other.device == mount.device && other.path != mount.path))
}

/// The daemon serves a container's copy of the mount for as long as the container runs.
fn check_no_container(mount: &Mount) -> Result<()> {
    let deadline = Instant::now() + CONTAINER_PATIENCE;
    while let Some(why) =
        Mount::in_container(|it| (&it.pool, &it.device) == (&mount.pool, &mount.device))
    {
        if Instant::now() >= deadline {
            return Err(Error::Refused(format!(
                "{} is unmounted here, but the pool's drives stay in use: {why}",
                shown(&mount.path)
            )));
        }
        std::thread::sleep(Duration::from_millis(200));
    }
    Ok(())
}

/// Once the mount is gone, `check` may give up the wait for the daemon.
pub fn unmount(mount: &Mount, check: fn(&Mount) -> Result<()>) -> Result<()> {
    // Our own working directory mustn't be what keeps the mount busy.
    std::env::set_current_dir("/").map_err(Error::at(Path::new("/")))?;
    let followed = Client::connect(mount).and_then(|mut client| {
        client.follow_close()?;
        Ok(client)
    });
    let client = match followed {
        Ok(client) => client,
        Err(_) if mount.is_dead() => return clear_dead(mount),
        Err(error) => return unmount_unheard(mount, &error),
    };
    // A daemon of an older version doesn't know the request, and is unmounted without.
    if let Ok(false) = Client::connect(mount).and_then(|client| client.drain(None)) {
        return Err(Error::Refused(format!(
            "{} is busy; stores to a mapped file are still being written, so try again",
            shown(&mount.path)
        )));
    }
    fuse::unmount(&mount.path, false)?;
    check(mount)?;
    let pid = client.daemon_pid();
    client.await_close(PATIENCE, || {
        log::warn!(
            "still waiting for process {pid}: a drive is slow, or a container has the pool mounted"
        );
    })
}

/// Removes one mount, and doesn't wait for the daemon, which may go on or be stuck.
pub fn detach(mount: &Mount, lazy: bool) -> Result<()> {
    let client = Client::connect(mount);
    let has_daemon = client.is_ok();
    if lazy {
        // If no file is open, the mount ends at once, and the kernel's queue with it.
        _ = client.and_then(|client| client.drain(Some(LAZY_PATIENCE)));
    }
    fuse::unmount(&mount.path, lazy)?;
    utab::remove(mount);
    // Only a dead daemon's are looked at closely, as a stuck one wouldn't answer.
    if has_daemon {
        Ok(())
    } else {
        snapshots::clear_dead(|it| it.pool == mount.pool)
    }
}

fn clear_dead(mount: &Mount) -> Result<()> {
    fuse::unmount(&mount.path, true)?;
    utab::remove(mount);
    snapshots::clear_dead(|it| it.pool == mount.pool)?;
    let path = quote(&mount.path);
    log::warn!("the daemon of {path} had died; the pool is as it was at its last commit");
    Ok(())
}

/// Without the control socket an fsync makes all durable, though nothing tells
/// when the drives are released.
fn unmount_unheard(mount: &Mount, why: &Error) -> Result<()> {
    let user = rustix::process::geteuid();
    if !user.is_root() && user.as_raw() != mount.owner_uid {
        return Err(Error::Refused(why.to_string()));
    }
    let synced = File::open(&mount.path).and_then(|root| {
        rustix::fs::syncfs(&root)?;
        root.sync_all()
    });
    fuse::unmount(&mount.path, false)?;
    log::warn!("unmounted, but the drives may be held a moment longer: {why}");
    synced.map_err(Error::at(&mount.path))
}
