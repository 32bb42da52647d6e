//! Attaching and detaching a mount. Root does both with system calls; anyone
//! else needs the setuid helper `fusermount3`.

use std::collections::BTreeMap;
use std::fs::OpenOptions;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::process::Command;

use fuser::{Config, MountOption, SessionACL};
use rustix::fs::{Access, access};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use crate::error::{Error, Result, shown};
use crate::ids::PoolId;
use crate::units::escape;

pub(super) const POOL_KIND: &str = "mendfs";
pub(super) const SNAPSHOTS_KIND: &str = "mendfs-snapshots";
pub(super) const DEVICE: &str = "/dev/fuse";
const SELINUX: &str = "/sys/fs/selinux/enforce";
const HELPERS: [&str; 2] = ["fusermount3", "fusermount"];

/// The mount options that the kernel is given. It enforces all but `sync` and
/// `dirsync`, which it applies only to writes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KernelOptions {
    pub read_only: bool,
    pub allow_other: bool,
    pub dev: bool,
    pub suid: bool,
    pub exec: bool,
    pub sync: bool,
    pub dirsync: bool,
    /// Whether ID-mapped mounts of it may be made.
    pub idmap: bool,
    /// SELinux's options, such as `context`, each with its label.
    pub contexts: BTreeMap<String, String>,
}

/// As for every FUSE mount: `rw,nodev,nosuid,exec`, for its owner alone.
impl Default for KernelOptions {
    fn default() -> KernelOptions {
        KernelOptions {
            read_only: false,
            allow_other: false,
            dev: false,
            suid: false,
            exec: true,
            sync: false,
            dirsync: false,
            idmap: true,
            contexts: BTreeMap::new(),
        }
    }
}

/// What a request changes: the names in a directory, or one inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Change {
    Directory,
    Inode,
}

impl KernelOptions {
    /// Whether such a change must be durable before it is acknowledged.
    pub(super) fn commits(&self, change: Change) -> bool {
        self.sync || (self.dirsync && change == Change::Directory)
    }

    /// `kind` is the mount's subtype, and with the pool's id makes its source.
    pub(super) fn config(&self, kind: &str, pool: PoolId) -> Config {
        let choose = |is_set, set, unset| if is_set { set } else { unset };
        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::FSName(format!("{kind}:{pool}")),
            // fuser drops `MountOption::Subtype` when it mounts without the helper.
            MountOption::CUSTOM(format!("subtype={kind}")),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
            choose(self.read_only, MountOption::RO, MountOption::RW),
            choose(self.dev, MountOption::Dev, MountOption::NoDev),
            choose(self.suid, MountOption::Suid, MountOption::NoSuid),
            choose(self.exec, MountOption::Exec, MountOption::NoExec),
        ];
        config
            .mount_options
            .extend(self.sync.then_some(MountOption::Sync));
        config
            .mount_options
            .extend(self.dirsync.then_some(MountOption::DirSync));
        // As mount(8) does, since a kernel without SELinux would refuse them.
        for (option, label) in self.contexts.iter().filter(|_| Path::new(SELINUX).exists()) {
            // fuser takes no comma in an option, but joins the options with commas.
            let quoted = format!("{option}=\"{label}\"");
            config.mount_options.extend(
                quoted
                    .split(',')
                    .map(|part| MountOption::CUSTOM(part.into())),
            );
        }
        if self.allow_other {
            config.acl = SessionACL::All;
        }
        config
    }
}

/// Checks, before anything is changed, that this user could mount.
pub fn preflight() -> Result<()> {
    let device = OpenOptions::new().read(true).write(true).open(DEVICE);
    let is_root = rustix::process::geteuid().is_root();
    if !is_root {
        helper()?;
    }
    device.map(drop).map_err(|error| device_error(&error))
}

fn device_error(error: &io::Error) -> Error {
    Error::Refused(match error.kind() {
        ErrorKind::PermissionDenied => format!(
            "no permission to open {DEVICE}; mount as root, or have root run `chmod 666 {DEVICE}`"
        ),
        _ => format!(
            "there is no FUSE device ({DEVICE}: {error}); run `modprobe fuse`, \
             or start the container with `--device {DEVICE}`"
        ),
    })
}

/// Looks where fuser does.
fn helper() -> Result<PathBuf> {
    let search_path = std::env::var_os("PATH").unwrap_or_default();
    let directories = std::env::split_paths(&search_path).chain(["/bin".into(), "/sbin".into()]);
    let candidates = directories.flat_map(|directory| HELPERS.map(|name| directory.join(name)));
    let chosen = std::env::var_os("FUSERMOUNT_PATH").map(PathBuf::from);
    let missing = "fusermount3 is missing, and only root can mount or unmount without it; \
                   install the fuse3 package";
    chosen
        .into_iter()
        .chain(candidates)
        .find(|path| path.is_file() && access(path, Access::EXEC_OK).is_ok())
        .ok_or_else(|| Error::Refused(missing.into()))
}

/// Explains why fuser couldn't mount. Its errors may hold the helper's output.
pub(super) fn mount_error(mountpoint: &Path, error: &io::Error) -> Error {
    let text = error.to_string();
    let cause = if text.contains("user_allow_other") {
        "`allow_other` needs the line `user_allow_other` in /etc/fuse.conf".into()
    } else if text.contains("no FUSE mount helper") {
        "the kernel refused, and fusermount3 is missing; install the fuse3 package, \
         or give the container CAP_SYS_ADMIN"
            .into()
    } else {
        escape(text.trim().as_bytes())
    };
    Error::Refused(format!("can't mount at {}: {cause}", shown(mountpoint)))
}

/// Detaches a mount. A `lazy` one goes on serving the files that are still open.
pub fn unmount(mountpoint: &Path, lazy: bool) -> Result<()> {
    let mut flags = UnmountFlags::empty();
    flags.set(UnmountFlags::DETACH, lazy);
    match rustix::mount::unmount(mountpoint, flags) {
        Ok(()) => Ok(()),
        Err(Errno::PERM) => unmount_with_helper(mountpoint, lazy),
        Err(Errno::BUSY) => Err(busy(mountpoint)),
        Err(Errno::INVAL) => Err(Error::Refused(format!(
            "nothing is mounted at {}",
            shown(mountpoint)
        ))),
        Err(errno) => Err(Error::at(mountpoint)(errno)),
    }
}

fn unmount_with_helper(mountpoint: &Path, lazy: bool) -> Result<()> {
    let helper = helper()?;
    let mut command = Command::new(&helper);
    command.env("LC_ALL", "C").arg("-u");
    command.args(lazy.then_some("-z")).arg("--").arg(mountpoint);
    let output = command.output().map_err(Error::at(&helper))?;
    let complaint = output.stderr.trim_ascii();
    if output.status.success() {
        Ok(())
    } else if complaint.ends_with(b"busy") {
        Err(busy(mountpoint))
    } else {
        Err(Error::Refused(escape(complaint)))
    }
}

fn busy(mountpoint: &Path) -> Error {
    Error::Refused(format!(
        "{} is busy; close the files in it and leave its directories (`fuser -vm` lists who hasn't)",
        shown(mountpoint)
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn missing_and_forbidden_devices_get_different_advice() {
        let advice = |errno: Errno| device_error(&errno.into()).to_string();
        assert!(advice(Errno::NOENT).contains("modprobe fuse"));
        assert!(advice(Errno::ACCESS).contains("mount as root"));
    }

    #[test]
    fn the_helpers_complaints_become_one_line() {
        let explain = |text| mount_error(Path::new("/m"), &io::Error::other(text)).to_string();
        assert!(explain("only allowed if 'user_allow_other' is set\n").contains("/etc/fuse.conf"));
        assert!(!explain("first\nsecond\n").contains('\n'));
    }
}
