//! A scratch pool driven through the `mendfs` binary, and the memory that each process takes.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use tempfile::TempDir;

use crate::support::{DRIVES, Result, ensure, timed};

const POLL: Duration = Duration::from_millis(1);
const POLL_MEMORY: Duration = Duration::from_millis(10);

/// The most that a running process has had resident. `None` once it has ended.
pub fn peak_mib(pid: u32) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let peak = status.split_once("VmHWM:")?.1.split_whitespace().next()?;
    Some(peak.parse::<f64>().ok()? / 1024.0)
}

/// The CPU time that a running process has used, or 0 once it has ended.
pub fn cpu_seconds(pid: u32) -> f64 {
    // The kernel gives these times in hundredths of a second, whatever its own tick is.
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    let user_and_system = stat.split(' ').skip(13).take(2);
    user_and_system.flat_map(str::parse::<f64>).sum::<f64>() / 100.0
}

pub struct Scratch {
    root: TempDir,
    pub drives: Vec<PathBuf>,
    pub top: PathBuf,
    daemon: Option<Child>,
    key_file: Option<PathBuf>,
    /// Of all its daemons so far.
    pub peak_mib: f64,
}

impl Scratch {
    pub fn create(dir: &Path, policy: &str) -> Result<Scratch> {
        Scratch::with_cipher(dir, policy, None)
    }

    pub fn mounted(dir: &Path) -> Result<Scratch> {
        let mut scratch = Scratch::create(dir, "h")?;
        scratch.mount().map(|()| scratch)
    }

    pub fn with_cipher(dir: &Path, policy: &str, cipher: Option<&str>) -> Result<Scratch> {
        let root = tempfile::tempdir_in(dir)?;
        let drive = |index| root.path().join(format!("d{index}"));
        let scratch = Scratch {
            drives: (0..DRIVES).map(drive).collect(),
            top: root.path().join("mount"),
            key_file: cipher.map(|_| root.path().join("key")),
            root,
            daemon: None,
            peak_mib: 0.0,
        };
        std::fs::create_dir(&scratch.top)?;
        if let Some(path) = &scratch.key_file {
            std::fs::write(path, [0xff; 32])?;
        }
        let encrypt = cipher.map(|cipher| format!("--encrypt={cipher}"));
        output(
            scratch
                .on_drives("create")
                .args(["--policy", policy])
                .args(encrypt),
        )?;
        Ok(scratch)
    }

    pub fn mendfs(&self, subcommand: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_mendfs"));
        command.env("MENDFS_STATE_DIR", self.root.path().join("state"));
        // Or each command would warn that the drives share a disk.
        command.env("RUST_LOG", "error").arg(subcommand);
        command
    }

    pub fn on_drives(&self, subcommand: &str) -> Command {
        let mut command = self.mendfs(subcommand);
        command.args(&self.drives);
        if let Some(path) = &self.key_file {
            command.arg("--key-file").arg(path);
        }
        command
    }

    pub fn mount(&mut self) -> Result<()> {
        self.start_daemon(&[], &self.top.clone())
    }

    /// Where [`Scratch::mount_with_snapshots`] shows them.
    pub fn snapshots(&self) -> PathBuf {
        self.root.path().join("snapshots")
    }

    pub fn mount_with_snapshots(&mut self) -> Result<()> {
        let snapshots = self.snapshots();
        std::fs::create_dir_all(&snapshots)?;
        self.start_daemon(
            &["-o", &format!("snapshots={}", snapshots.display())],
            &snapshots,
        )
    }

    /// Returns once the pool is mounted, and something is at `awaited` too.
    fn start_daemon(&mut self, options: &[&str], awaited: &Path) -> Result<()> {
        let unmounted = self.top.metadata()?.dev();
        let mut command = self.on_drives("mount");
        let daemon = command.arg("-f").args(options).arg(&self.top).spawn()?;
        let daemon = self.daemon.insert(daemon);
        while self.top.metadata()?.dev() == unmounted || awaited.metadata()?.dev() == unmounted {
            ensure(daemon.try_wait()?.is_none(), "the mount failed")?;
            std::thread::sleep(POLL);
        }
        Ok(())
    }

    pub fn sync(&self) -> Result<()> {
        Ok(std::fs::File::open(&self.top)?.sync_all()?)
    }

    pub fn pid(&self) -> Result<u32> {
        Ok(self.daemon.as_ref().ok_or("it isn't mounted")?.id())
    }

    pub fn unmount(&mut self) -> Result<()> {
        let peak = self.daemon.as_ref().and_then(|child| peak_mib(child.id()));
        self.peak_mib = self.peak_mib.max(peak.ok_or("the daemon has died")?);
        output(self.mendfs("unmount").arg(&self.top))?;
        self.daemon.take().map(|mut child| child.wait());
        Ok(())
    }

    pub fn crash(&mut self) -> Result<()> {
        let mut daemon = self.daemon.take().ok_or("it isn't mounted")?;
        daemon.kill().and_then(|()| daemon.wait())?;
        let detach = |path: &Path| output(Command::new("fusermount3").arg("-uz").arg(path));
        // The snapshots may not have been mounted.
        let _ = detach(&self.snapshots());
        detach(&self.top).map(drop)
    }

    /// The seconds that `work` takes on a new mount, with nothing in the kernel's caches of it.
    pub fn time_mounted(&mut self, work: impl FnOnce(&Path) -> Result<()>) -> Result<f64> {
        self.mount()?;
        let ((), seconds) = timed(|| work(&self.top))?;
        self.unmount()?;
        Ok(seconds)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = self.crash();
    }
}

pub fn output(command: &mut Command) -> Result<Vec<u8>> {
    let output = command.output()?;
    let said = String::from_utf8_lossy(&output.stderr);
    ensure(output.status.success(), &format!("{command:?}: {said}"))?;
    Ok(output.stdout)
}

/// The seconds and the peak MiB of a command that must succeed.
pub fn watch(command: &mut Command) -> Result<(f64, f64)> {
    let (peak, seconds) = timed(|| {
        let mut child = command.stdout(Stdio::null()).spawn()?;
        let mut peak = 0.0;
        while let Some(now) = peak_mib(child.id()) {
            peak = now;
            std::thread::sleep(POLL_MEMORY);
        }
        ensure(child.wait()?.success(), &format!("{command:?} failed"))?;
        Ok(peak)
    })?;
    Ok((seconds, peak))
}
