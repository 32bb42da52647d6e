//! The systems in the race, each on all of some disks but the last, which is to rebuild onto.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use crate::disk::Disk;
use crate::{Result, output_of, run};

/// Columns are then 64 MiB, so that a small race spans many groups, as a real pool does.
const CAPACITY: &str = "8G";

pub trait System: Sync {
    fn mount(&self) -> Result<()>;
    fn unmount(&self) -> Result<()>;
    /// With the system unmounted, makes the kernel forget all that it has of the disks.
    fn forget(&self) -> Result<()> {
        Ok(())
    }
    fn sync(&self) -> Result<()>;
    /// Leaves the system alone for a while, if it would make use of that.
    fn rest(&self, _: Duration) -> Result<()> {
        Ok(())
    }
    fn scrub(&self) -> Result<()>;
    /// With the system unmounted, wipes one of its disks.
    fn lose_a_disk(&mut self) -> Result<()>;
    /// Returns once any two disks may go again.
    fn rebuild(&self) -> Result<()>;
    fn as_mendfs(&self) -> Option<&Mendfs<'_>> {
        None
    }
}

pub struct Mendfs<'a> {
    disks: &'a [Disk],
    mountpoint: &'a Path,
    /// The next to be lost is the first, and the next to take its place is the last.
    drives: Vec<PathBuf>,
    /// The words that give its key, if it is encrypted.
    unlock: Vec<OsString>,
}

impl<'a> Mendfs<'a> {
    /// `name` is a policy, or `encrypted` for an encrypted pool with the default one.
    pub fn new(disks: &'a [Disk], mountpoint: &'a Path, name: &str) -> Result<Mendfs<'a>> {
        disks.iter().try_for_each(Disk::make_ext4)?;
        let drives: Vec<PathBuf> = disks.iter().map(|disk| disk.dir.join("pool")).collect();
        let mut system = Mendfs {
            disks,
            mountpoint,
            drives,
            unlock: Vec::new(),
        };
        let mut create = system.command("create");
        create.args(&system.drives[..disks.len() - 1]);
        if name == "encrypted" {
            let key_file = mountpoint.with_file_name("key");
            std::fs::write(&key_file, [0xff; 32])?;
            system.unlock = vec!["--key-file".into(), key_file.into()];
            create.arg("--encrypt").args(&system.unlock);
        } else {
            create.args(["--policy", name]);
        }
        if disks.len() == 2 {
            create.args(["--redundancy", "0"]);
        }
        output_of(create.args(["--capacity", CAPACITY]))?;
        Ok(system)
    }

    fn command(&self, name: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_mendfs"));
        command
            .env("MENDFS_STATE_DIR", self.mountpoint.with_file_name("state"))
            .arg(name);
        command
    }

    /// `repair` with these words. It must leave a pool that tolerates two losses.
    fn repair(&self, words: &[OsString]) -> Result<()> {
        let output = self
            .command("repair")
            .arg(self.mountpoint)
            .arg("--json")
            .args(words)
            .output()?;
        match serde_json::from_slice::<serde_json::Value>(&output.stdout) {
            Ok(report) if report["tolerates"] == 2 => Ok(()),
            _ => Err(format!("the repair failed: {output:?}").into()),
        }
    }

    fn onto(&self) -> [OsString; 2] {
        [
            "--onto".into(),
            self.drives[self.disks.len() - 2].clone().into(),
        ]
    }

    pub fn rebuild_in_full(&self) -> Result<()> {
        self.repair(&[&self.onto()[..], &["--full".into()]].concat())
    }

    pub fn protect(&self) -> Result<()> {
        self.repair(&["--protect".into()])
    }

    pub fn replicate(&self, to: &Path) -> Result<()> {
        output_of(self.command("replicate").args([self.mountpoint, to])).map(drop)
    }

    pub fn peak_memory_bytes(&self) -> Result<u64> {
        let status = output_of(self.command("status").arg(self.mountpoint).arg("--json"))?;
        let pid = &serde_json::from_str::<serde_json::Value>(&status)?["daemon_pid"];
        let facts = std::fs::read_to_string(format!("/proc/{pid}/status"))?;
        let peak = facts.lines().find_map(|line| line.strip_prefix("VmHWM:"));
        Ok(peak
            .ok_or("no peak")?
            .trim_end_matches("kB")
            .trim()
            .parse::<u64>()?
            << 10)
    }
}

impl System for Mendfs<'_> {
    fn mount(&self) -> Result<()> {
        let there = self.drives.iter().filter(|drive| drive.exists());
        let mut mount = self.command("mount");
        output_of(mount.args(&self.unlock).args(there).arg(self.mountpoint)).map(drop)
    }

    fn unmount(&self) -> Result<()> {
        output_of(self.command("unmount").arg(self.mountpoint)).map(drop)
    }

    fn forget(&self) -> Result<()> {
        self.disks
            .iter()
            .try_for_each(|disk| disk.unmount().and_then(|()| disk.mount()))
    }

    fn sync(&self) -> Result<()> {
        run!("sync", self.mountpoint).map(drop)
    }

    fn rest(&self, time: Duration) -> Result<()> {
        std::thread::sleep(time);
        Ok(())
    }

    fn scrub(&self) -> Result<()> {
        output_of(self.command("scrub").arg(self.mountpoint)).map(drop)
    }

    fn lose_a_disk(&mut self) -> Result<()> {
        std::fs::remove_dir_all(&self.drives[0])?;
        self.drives.rotate_left(1);
        Ok(())
    }

    fn rebuild(&self) -> Result<()> {
        self.repair(&self.onto())
    }

    fn as_mendfs(&self) -> Option<&Mendfs<'_>> {
        Some(self)
    }
}

/// The kernel's raid6, with three copies of its metadata, or on two disks its raid1.
pub struct Btrfs<'a> {
    /// Those that it has, and then the spare.
    disks: &'a [Disk],
    mountpoint: &'a Path,
    is_degraded: bool,
}

impl<'a> Btrfs<'a> {
    pub fn new(disks: &'a [Disk], mountpoint: &'a Path) -> Result<Btrfs<'a>> {
        let (own, mut make) = (&disks[..disks.len() - 1], Command::new("mkfs.btrfs"));
        let [data, metadata] = if own.len() == 2 {
            ["raid1"; 2]
        } else {
            ["raid6", "raid1c3"]
        };
        make.args([
            "--quiet",
            "--nodiscard",
            "--data",
            data,
            "--metadata",
            metadata,
        ]);
        output_of(make.args(own.iter().map(|disk| &disk.device)))?;
        Ok(Btrfs {
            disks,
            mountpoint,
            is_degraded: false,
        })
    }
}

impl System for Btrfs<'_> {
    fn mount(&self) -> Result<()> {
        let own = &self.disks[..self.disks.len() - 1];
        let mut options: Vec<String> = own
            .iter()
            .map(|disk| format!("device={}", disk.device))
            .collect();
        options.push("noatime,nossd,nodiscard".into());
        options.extend(self.is_degraded.then(|| "degraded".into()));
        run!(
            "mount",
            "-o",
            options.join(","),
            &own[0].device,
            self.mountpoint
        )
        .map(drop)
    }

    fn unmount(&self) -> Result<()> {
        run!("umount", self.mountpoint).map(drop)
    }

    fn sync(&self) -> Result<()> {
        run!("sync", "--file-system", self.mountpoint).map(drop)
    }

    fn scrub(&self) -> Result<()> {
        run!("btrfs", "scrub", "start", "-B", self.mountpoint).map(drop)
    }

    fn lose_a_disk(&mut self) -> Result<()> {
        run!("wipefs", "--all", "--quiet", &self.disks[0].device)?;
        run!("btrfs", "device", "scan", "--forget", &self.disks[0].device)?;
        (self.disks, self.is_degraded) = (&self.disks[1..], true);
        Ok(())
    }

    fn rebuild(&self) -> Result<()> {
        let spare = &self.disks[self.disks.len() - 1].device;
        run!(
            "btrfs",
            "replace",
            "start",
            "-B",
            "--nodiscard",
            "1",
            spare,
            self.mountpoint
        )
        .map(drop)
    }
}
