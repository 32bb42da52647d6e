//! A scratch pool, driven through the command line as a user would.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use rustix::process::Signal;
use serde_json::Value;

use super::scratch::abort_mounts_under;
use super::{Disk, Format, MENDFS, Outcome, Process, Run, Scratch, Tree};
use super::{eventually, is_mounted, shell, write_noise, write_sample_tree};

pub struct Pool {
    /// What each command is given as `DIR…`. Tests may change it.
    pub drives: Vec<PathBuf>,
    pub mountpoint: PathBuf,
    pub state_dir: PathBuf,
    daemon: Option<Process>,
    pub scratch: Arc<Scratch>,
}

impl Pool {
    /// A new, unmounted pool of six drives; `flags` are those of `create`.
    #[track_caller]
    pub fn create(flags: &[&str]) -> Pool {
        let pool = Pool::plan(&Scratch::new(), "pool", 6);
        pool.offline("create").args(flags).succeeds();
        pool
    }

    /// A new pool, mounted.
    #[track_caller]
    pub fn mounted(flags: &[&str]) -> Pool {
        let mut pool = Pool::create(flags);
        pool.mount();
        pool
    }

    /// A new, unmounted pool that holds the sample tree.
    #[track_caller]
    pub fn filled(flags: &[&str]) -> (Pool, Tree) {
        let mut pool = Pool::mounted(flags);
        let tree = pool.add_sample("sample");
        pool.unmount();
        (pool, tree)
    }

    /// Only names the paths `name/d1`…, `name/state` and `name/mnt`, and makes the last.
    pub fn plan(scratch: &Arc<Scratch>, name: &str, drive_count: usize) -> Pool {
        let home = scratch.dir(name);
        Pool {
            drives: (1..=drive_count)
                .map(|n| home.join(format!("d{n}")))
                .collect(),
            mountpoint: scratch.dir(&format!("{name}/mnt")),
            state_dir: home.join("state"),
            daemon: None,
            scratch: scratch.clone(),
        }
    }

    /// Moves some drives of a planned pool onto disks of their own.
    pub fn put_on_disks(
        &mut self,
        drives: Range<usize>,
        format: Format,
        size_mib: usize,
    ) -> Vec<Disk> {
        let put = |drive: usize| {
            let name = format!("disk{}", drive + 1);
            let disk = Disk::new(&self.scratch, &name, format, size_mib);
            self.drives[drive] = disk.root().join("drive");
            disk
        };
        drives.map(put).collect()
    }

    /// An unmounted pool's twin: the same labels and bytes, in other directories.
    pub fn copy(&self, name: &str) -> Pool {
        let copy = Pool::plan(&self.scratch, name, self.drives.len());
        let mut command = Command::new("cp");
        command.arg("-a").args(&self.drives);
        command.arg(self.scratch.path(name)).succeeds();
        copy
    }

    /// `mendfs VERB`, with this pool's state directory.
    pub fn mendfs(&self, verb: &str) -> Command {
        let mut command = Command::new(MENDFS);
        command.env("PATH", self.scratch.search_path());
        command.arg(verb).env("MENDFS_STATE_DIR", &self.state_dir);
        command
    }

    /// `mendfs VERB DIR…`
    pub fn offline(&self, verb: &str) -> Command {
        let mut command = self.mendfs(verb);
        command.args(&self.drives);
        command
    }

    /// `mendfs VERB MOUNTPOINT`
    pub fn online(&self, verb: &str) -> Command {
        let mut command = self.mendfs(verb);
        command.arg(&self.mountpoint);
        command
    }

    /// `mendfs mount DIR… MOUNTPOINT`
    pub fn mount_command(&self) -> Command {
        let mut command = self.offline("mount");
        command.arg(&self.mountpoint);
        command
    }

    #[track_caller]
    pub fn mount(&mut self) {
        self.mount_with(&[]);
    }

    /// Mounts in the foreground, so that the daemon is our own child.
    #[track_caller]
    pub fn mount_with(&mut self, flags: &[&str]) {
        self.mount_by(self.mount_command().args(flags));
    }

    /// Mounts with a `mount_command` that the test has changed or wrapped.
    #[track_caller]
    pub fn mount_by(&mut self, command: &mut Command) {
        assert!(self.daemon.is_none(), "already mounted");
        let mut daemon = command.arg("-f").start();
        eventually("the mount appears", || {
            is_mounted(&self.mountpoint) || daemon.has_ended()
        });
        assert!(!daemon.has_ended(), "can't mount: {}", daemon.wait());
        self.daemon = Some(daemon);
        fs::metadata(&self.mountpoint).unwrap();
    }

    pub fn daemon(&self) -> &Process {
        self.daemon.as_ref().expect("not mounted")
    }

    #[track_caller]
    pub fn unmount(&mut self) {
        self.online("unmount").succeeds();
        self.await_exit().exits(0);
    }

    /// Waits for a daemon that has been told to end.
    #[track_caller]
    pub fn await_exit(&mut self) -> Outcome {
        let outcome = self.daemon.take().expect("not mounted").wait();
        assert!(!outcome.stderr.contains("panicked"), "{outcome}");
        outcome
    }

    /// `kill -9`, and then clears the dead mount away.
    #[track_caller]
    pub fn kill(&mut self) {
        self.daemon().signal(Signal::KILL);
        self.await_exit();
        abort_mounts_under(&self.mountpoint);
    }

    /// A path inside the mount.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.mountpoint.join(name)
    }

    /// A script run inside the mount.
    pub fn shell(&self, script: &str) -> Command {
        shell(&self.mountpoint, script)
    }

    /// Writes the sample tree under `name`, durably, and returns all the pool should hold.
    pub fn add_sample(&self, name: &str) -> Tree {
        let source = self.scratch.path(&format!("source-{name}"));
        if !source.exists() {
            write_sample_tree(&source);
        }
        self.copy_in(&source, name);
        self.sync();
        Tree::read(&self.mountpoint)
    }

    /// Writes files of noise named `prefix0`…, durably, and returns all the pool should hold.
    #[track_caller]
    pub fn add_noise(&self, prefix: &str, count: usize, len_mib: usize) -> Tree {
        for n in 0..count {
            write_noise(&self.path(format!("{prefix}{n}")), len_mib);
        }
        self.sync();
        Tree::read(&self.mountpoint)
    }

    /// The free space that `df` shows.
    pub fn available_bytes(&self) -> u64 {
        let space = rustix::fs::statvfs(&self.mountpoint).unwrap();
        space.f_bavail * space.f_frsize
    }

    /// Copies with rsync, and checks the copy.
    #[track_caller]
    pub fn copy_in(&self, source: &Path, name: &str) {
        let mut rsync = Command::new("rsync");
        // By default rsync leaves a time alone if it is right to the second.
        rsync.arg("--modify-window=-1");
        rsync.arg("-aHAX").arg(source.join("")).arg(self.path(name));
        rsync.succeeds();
        Tree::read(source).assert_matches(&self.path(name));
    }

    /// Makes every closed file durable: any fsync commits the whole pool.
    pub fn sync(&self) {
        fs::File::open(&self.mountpoint)
            .unwrap()
            .sync_all()
            .unwrap();
    }

    /// Mounts read-only, compares everything, and unmounts.
    #[track_caller]
    pub fn assert_holds(&mut self, tree: &Tree) {
        self.mount_with(&["-o", "ro"]);
        tree.assert_matches(&self.mountpoint);
        self.unmount();
    }

    /// Like `assert_holds`, without these drives or the state directory.
    #[track_caller]
    pub fn assert_survives_losing(&mut self, drives: &[usize], tree: &Tree) {
        self.pull(drives);
        self.forget_state();
        self.assert_holds(tree);
        self.put_back(drives);
    }

    /// Takes drives away, by their index in `drives`.
    pub fn pull(&self, drives: &[usize]) {
        for &drive in drives {
            fs::rename(&self.drives[drive], self.shelf(drive)).unwrap();
        }
    }

    pub fn put_back(&self, drives: &[usize]) {
        for &drive in drives {
            fs::rename(self.shelf(drive), &self.drives[drive]).unwrap();
        }
    }

    fn shelf(&self, drive: usize) -> PathBuf {
        self.drives[drive].with_extension("pulled")
    }

    /// Loses drives for good.
    pub fn destroy(&self, drives: &[usize]) {
        for &drive in drives {
            // In two steps, as a running daemon may be adding files.
            self.pull(&[drive]);
            self.discard(drive);
        }
    }

    /// Deletes a drive that has been pulled.
    pub fn discard(&self, drive: usize) {
        eventually("the drive is deleted", || {
            fs::remove_dir_all(self.shelf(drive)).is_ok()
        });
    }

    pub fn forget_state(&self) {
        if self.state_dir.exists() {
            fs::remove_dir_all(&self.state_dir).unwrap();
        }
    }

    /// `mendfs VERB`, on the mountpoint if the pool is mounted, else on the drives.
    pub fn either_way(&self, verb: &str) -> Command {
        if is_mounted(&self.mountpoint) {
            self.online(verb)
        } else {
            self.offline(verb)
        }
    }

    /// The report, after checking that the exit code agrees with it.
    #[track_caller]
    pub fn status(&self) -> Value {
        let outcome = self.either_way("status").arg("--json").run();
        let healthy = outcome.json()["health"] == "healthy";
        outcome.exits(if healthy { 0 } else { 4 }).json()
    }

    /// The entry for one of `drives` in a report.
    #[track_caller]
    pub fn drive_in<'a>(&self, report: &'a Value, drive: usize) -> &'a Value {
        let path = self.drives[drive].to_str().unwrap();
        let mut entries = report["drives"].as_array().unwrap().iter();
        let entry = entries.find(|entry| entry["path"] == path);
        entry.unwrap_or_else(|| panic!("no drive {path} in {report:#}"))
    }

    #[track_caller]
    pub fn await_state(&self, drive: usize, state: &str) {
        let path = self.drives[drive].to_str().unwrap();
        eventually(&format!("{path} is {state}"), || {
            let status = self.status();
            let mut entries = status["drives"].as_array().unwrap().iter();
            entries.any(|entry| entry["path"] == path && entry["state"] == state)
        });
    }

    /// Waits until it is healthy and runs no job, and returns the report.
    #[track_caller]
    pub fn await_health(&self) -> Value {
        eventually("the pool is healthy", || {
            let status = self.status();
            status["health"] == "healthy" && status["job"].is_null()
        });
        self.status()
    }

    /// Requires the exit code, and returns the report.
    #[track_caller]
    pub fn fsck(&self, code: i32) -> Value {
        self.offline("fsck").arg("--json").run().exits(code).json()
    }

    /// A `repair` that rebuilds the given drives at their old paths.
    pub fn repair_command(&self, onto: &[usize]) -> Command {
        let mut command = self.either_way("repair");
        for &drive in onto {
            fs::create_dir_all(&self.drives[drive]).unwrap();
            command.arg("--onto").arg(&self.drives[drive]);
        }
        command.arg("--json");
        command
    }

    /// Requires a healthy pool afterwards, and returns the report.
    #[track_caller]
    pub fn repair(&self, onto: &[usize]) -> Value {
        let report = self.repair_command(onto).succeeds().json();
        assert_eq!(report["health"], "healthy", "{report:#}");
        report
    }

    /// Every byte on the drives, to show that a command changed nothing.
    pub fn drive_trees(&self) -> Vec<Tree> {
        let present = self.drives.iter().filter(|drive| drive.exists());
        present.map(|drive| Tree::read(drive)).collect()
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        abort_mounts_under(&self.mountpoint);
    }
}

/// A count in a JSON report.
#[track_caller]
pub fn number(report: &Value, field: &str) -> u64 {
    let value = report[field].as_u64();
    value.unwrap_or_else(|| panic!("no number {field} in {report:#}"))
}
