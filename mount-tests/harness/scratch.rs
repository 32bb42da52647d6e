//! A test's own directory and mount namespace.
//!
//! Whatever the test's thread and its children mount is invisible to the machine
//! and to other tests, and is undone at the end, or when the test hangs.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::{io, thread};

use rustix::mount::{MountFlags, MountPropagationFlags, UnmountFlags};
use rustix::mount::{mount, mount_bind, mount_change, unmount};
use tempfile::TempDir;

use super::{Run, shell, timeout};

/// The program under test.
pub const MENDFS: &str = env!("CARGO_BIN_EXE_mendfs");

const LOGIN_DIR: &str = "/run/motd.d";
const UTAB_DIR: &str = "/run/mount";

pub struct Scratch {
    root: PathBuf,
    _dir: TempDir,
    _watchdog: Sender<()>,
}

impl Scratch {
    /// Call it first in a test, and once: it moves the calling thread.
    pub fn new() -> Arc<Scratch> {
        isolate_thread();
        let dir = TempDir::with_prefix("mendfs-test-").unwrap();
        // Some tests act as another user.
        fs::set_permissions(&dir, Permissions::from_mode(0o755)).unwrap();
        let root = dir.path().canonicalize().unwrap();
        let scratch = Scratch {
            _watchdog: start_watchdog(root.clone()),
            _dir: dir,
            root,
        };
        // No test's pool may mail the machine's own root, or ask its disks.
        scratch.program("sendmail", r#"cat >>"$0.log""#);
        scratch.program("smartctl", "exit 2");
        Arc::new(scratch)
    }

    /// Puts a shell script on [`Scratch::search_path`].
    pub fn program(&self, name: &str, script: &str) {
        let path = self.dir("bin").join(name);
        fs::write(&path, format!("#!/bin/sh\n{script}\n")).unwrap();
        fs::set_permissions(path, Permissions::from_mode(0o755)).unwrap();
    }

    /// It has this test's programs, and `mendfs`.
    pub fn search_path(&self) -> String {
        let (own, built) = (self.path("bin"), Path::new(MENDFS).parent().unwrap());
        format!(
            "{}:{}:{}",
            own.display(),
            built.display(),
            std::env::var("PATH").unwrap()
        )
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    /// Like `path`, but makes the directory.
    pub fn dir(&self, name: &str) -> PathBuf {
        fs::create_dir_all(self.path(name)).unwrap();
        self.path(name)
    }

    /// A directory that is a filesystem of its own, like a disk.
    pub fn disk(&self, name: &str, size_mib: usize) -> PathBuf {
        let dir = self.dir(name);
        let script = format!("mount -t tmpfs -o size={size_mib}m,mode=700 disk {name}");
        self.shell(&script).succeeds();
        dir
    }

    /// A script run here, with `mendfs` on its PATH.
    pub fn shell(&self, script: &str) -> Command {
        let mut command = shell(&self.root, script);
        command.env("PATH", self.search_path());
        command.env("MENDFS_STATE_DIR", self.path("state"));
        command
    }

    /// Puts `ours` in the place of a file or directory of the system, for this test.
    pub fn substitute(&self, ours: &Path, system: &str) {
        mount_bind(ours, system).unwrap();
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        abort_mounts_under(&self.root);
    }
}

fn isolate_thread() {
    // With shared descriptors, a child of another test would hold our open files
    // until its exec, and an unmount could find the mount busy.
    // SAFETY: no descriptor opened after this call leaves the test's own threads.
    let failed = unsafe { libc::unshare(libc::CLONE_NEWNS | libc::CLONE_FILES) } != 0;
    let error = io::Error::last_os_error();
    assert!(
        !failed,
        "mount tests need root ({error}); use mount-tests/run"
    );
    mount_change(
        "/",
        MountPropagationFlags::PRIVATE | MountPropagationFlags::REC,
    )
    .unwrap();
    // A daemon that is killed leaves its line in utab and its message for logins, so each test
    // has its own of both.
    for dir in [UTAB_DIR, LOGIN_DIR] {
        fs::create_dir_all(dir).unwrap();
        mount("own", dir, "tmpfs", MountFlags::empty(), c"mode=755").unwrap();
    }
    // Our copies of the machine's own pools would keep those from unmounting.
    for mount in mounts() {
        let needed = [Path::new(MENDFS), &std::env::temp_dir()]
            .iter()
            .any(|path| path.starts_with(&mount.point));
        if mount.kind == "fuse.mendfs" && !needed {
            let _ = unmount(&mount.point, UnmountFlags::DETACH);
        }
    }
}

/// Turns a hang inside a mount into an error. Dropping the result calls it off.
fn start_watchdog(root: PathBuf) -> Sender<()> {
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || {
        if receiver.recv_timeout(timeout()) == Err(RecvTimeoutError::Timeout) {
            eprintln!("the test is out of time; aborting its mounts");
            abort_mounts_under(&root);
        }
    });
    sender
}

/// Fails every call that waits on these mounts, and removes them.
pub(super) fn abort_mounts_under(root: &Path) {
    for mount in mounts().iter().rev() {
        if mount.point.starts_with(root) {
            let _ = unmount(&mount.point, UnmountFlags::FORCE | UnmountFlags::DETACH);
        }
    }
}

pub struct MountEntry {
    pub point: PathBuf,
    pub kind: String,
    pub options: Vec<String>,
}

fn mounts() -> Vec<MountEntry> {
    let table = fs::read("/proc/thread-self/mounts").unwrap();
    let parse = |line: &str| {
        let fields: Vec<&str> = line.split(' ').collect();
        MountEntry {
            point: fields[1].replace("\\040", " ").into(),
            kind: fields[2].to_owned(),
            options: fields[3].split(',').map(str::to_owned).collect(),
        }
    };
    String::from_utf8_lossy(&table).lines().map(parse).collect()
}

pub fn mount_entry(point: &Path) -> Option<MountEntry> {
    mounts().into_iter().rfind(|mount| mount.point == point)
}

pub fn is_mounted(point: &Path) -> bool {
    mount_entry(point).is_some()
}
