//! `-o remount`. Only the kernel's flags change, and the daemon goes on as it was.

use std::ffi::OsString;
use std::fs::File;
use std::path::Path;

use rustix::fs::StatVfsMountFlags as Shown;
use rustix::io::Errno;
use rustix::mount::{MountFlags, mount_remount};

use super::Options;
use crate::cli::target::{self, Target};
use crate::cli::unmount::WAY_OUT;
use crate::error::{Error, Result, shown};
use crate::fuse::KernelOptions;
use crate::fuse::daemon::control::Client;
use crate::pool::Status;
use crate::upkeep::{Advised, Job};

/// A flag that `lists` doesn't mention stays as it is.
pub fn remount(mountpoint: &Path, lists: &[OsString]) -> Result<()> {
    let mount = target::mount_at(mountpoint, WAY_OUT)?;
    let refuse = |why: &str| Error::Refused(format!("can't remount {}: {why}", shown(&mount.path)));
    let client = Client::connect(&mount)?;
    let root = File::open(&mount.path).map_err(Error::at(&mount.path))?;
    let now: Shown = rustix::fs::fstatvfs(&root)
        .map_err(Error::at(&mount.path))?
        .f_flag;
    let old = KernelOptions {
        read_only: now.contains(Shown::RDONLY),
        dev: !now.contains(Shown::NODEV),
        suid: !now.contains(Shown::NOSUID),
        exec: !now.contains(Shown::NOEXEC),
        sync: now.contains(Shown::SYNCHRONOUS),
        ..KernelOptions::default()
    };
    let base = Options {
        kernel: old.clone(),
        ..Options::default()
    };
    let new: KernelOptions = base.with(lists, true).map_err(Error::Refused)?.kernel;
    if new.sync != old.sync {
        return Err(refuse(
            "sync and async can't be changed; unmount it, and mount it again",
        ));
    }
    if old.read_only && !new.read_only {
        let status: Advised<Status> = Target::Mounted(mount.clone()).run(&Job::Status)?;
        if let Some(why) = status.report.read_only {
            return Err(refuse(&format!(
                "the pool itself is read-only ({why}); unmount it, and mount it again with rw"
            )));
        }
    }
    let mut flags = MountFlags::NOATIME;
    flags.set(MountFlags::RDONLY, new.read_only);
    flags.set(MountFlags::NODEV, !new.dev);
    flags.set(MountFlags::NOSUID, !new.suid);
    flags.set(MountFlags::NOEXEC, !new.exec);
    flags.set(MountFlags::SYNCHRONOUS, new.sync);
    mount_remount(&mount.path, flags, "").map_err(|errno| match errno {
        Errno::BUSY => refuse(
            "it is busy; close the files that are open for writing (`fuser -vm` lists who has)",
        ),
        Errno::PERM => refuse("only root can"),
        _ => Error::at(&mount.path)(errno),
    })?;
    if new.read_only && !old.read_only {
        // The kernel may still hold pages of a mapping, and its own sync doesn't commit the pool.
        if !client.drain(None)? {
            return Err(refuse(
                "it is read-only now, but a mapped file is still being written; run `sync` on the mountpoint",
            ));
        }
        root.sync_all().map_err(Error::at(&mount.path))?;
    }
    Ok(())
}
