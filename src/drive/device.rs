//! The block device under a drive, as sysfs shows it. Nothing here does I/O on the device, so it
//! wakes no disk.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::identity::DiskIdentity;

const UDEV_DATABASE: &str = "/run/udev/data";
/// Device-mapper targets stack, but never this deep.
const MAX_LAYERS: usize = 8;
/// The states in which a SCSI, SATA, USB or NVMe disk takes no requests, and isn't expected to.
const DEAD_STATES: [&str; 4] = ["offline", "transport-offline", "deleted", "dead"];
/// A disk that moved data this recently is taken to be turning.
const RECENTLY: Duration = Duration::from_secs(3);

pub struct Device {
    /// The device that the filesystem is on.
    node: PathBuf,
    /// The whole disk under any partition and any mapping of a single device.
    disk: PathBuf,
    pub identity: DiskIdentity,
    /// When the disk's sectors moved were last counted, and how many they were.
    last_count: Mutex<Option<(Instant, u64)>>,
}

fn attribute(node: &Path, name: &str) -> io::Result<String> {
    Ok(fs::read_to_string(node.join(name))?.trim().to_owned())
}

impl Device {
    /// `node` is its directory in sysfs.
    pub fn at(node: &Path) -> Option<Device> {
        let node = node.canonicalize().ok()?;
        let mut disk = node.clone();
        for _ in 0..MAX_LAYERS {
            if disk.join("partition").exists() {
                disk.pop();
            }
            let below = fs::read_dir(disk.join("slaves")).into_iter().flatten();
            match &below.flatten().collect::<Vec<fs::DirEntry>>()[..] {
                [only] => disk = only.path().canonicalize().ok()?,
                _ => break,
            }
        }
        Some(Device {
            identity: DiskIdentity::read(&disk, Path::new(UDEV_DATABASE)),
            node,
            disk,
            last_count: Mutex::default(),
        })
    }

    pub fn disk(&self) -> &Path {
        &self.disk
    }

    /// Fails if the kernel knows that the device can serve no request.
    pub fn check(&self) -> io::Result<()> {
        let dead = |why: &str| Err(io::Error::other(format!("its block device {why}")));
        for node in [&self.node, &self.disk] {
            match attribute(node, "size") {
                Ok(sectors) if sectors == "0" => return dead("has no sectors"),
                Err(error) if error.kind() == ErrorKind::NotFound => return dead("is gone"),
                _ => {}
            }
        }
        match attribute(&self.disk, "device/state") {
            Ok(state) if DEAD_STATES.contains(&state.as_str()) => dead(&format!("is {state}")),
            _ => Ok(()),
        }
    }

    /// Whether a read now would neither wake the disk nor put off its spinning down. That is so
    /// if it doesn't spin, or has been in use since a call of a moment ago.
    pub fn can_be_read_freely(&self) -> bool {
        if attribute(&self.disk, "queue/rotational").is_ok_and(|flag| flag == "0") {
            return true;
        }
        let now = self
            .sectors_moved()
            .map(|sectors| (Instant::now(), sectors));
        let before = std::mem::replace(&mut *self.last_count.lock(), now);
        before
            .zip(now)
            .is_some_and(|(before, now)| now.0 - before.0 < RECENTLY && now.1 > before.1)
    }

    /// Read and written, by anyone.
    fn sectors_moved(&self) -> Option<u64> {
        let stat = attribute(&self.disk, "stat").ok()?;
        let field = |index: usize| stat.split_whitespace().nth(index)?.parse::<u64>().ok();
        Some(field(2)? + field(6)?)
    }
}

#[cfg(test)]
mod tests {
    use tempfile::TempDir;

    use super::*;

    fn set(sysfs: &TempDir, name: &str, value: &str) {
        let path = sysfs.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, format!("{value}\n")).unwrap();
    }

    /// A mapping on a partition of a disk that spins.
    fn stack() -> (TempDir, Device) {
        let sysfs = TempDir::new().unwrap();
        for node in ["dm-0", "sda", "sda/sda1"] {
            set(&sysfs, &format!("{node}/size"), "100");
        }
        set(&sysfs, "sda/sda1/partition", "1");
        set(&sysfs, "sda/device/state", "running");
        set(&sysfs, "sda/queue/rotational", "1");
        set(&sysfs, "sda/stat", "1 0 8 0 1 0 8 0 0");
        let mapping = sysfs.path().join("dm-0");
        fs::create_dir(mapping.join("slaves")).unwrap();
        std::os::unix::fs::symlink("../../sda/sda1", mapping.join("slaves/sda1")).unwrap();
        (sysfs, Device::at(&mapping).unwrap())
    }

    #[test]
    fn a_disk_that_is_offline_empty_or_gone_is_seen_through_a_mapping() {
        let harms: [fn(&TempDir); 3] = [
            |sysfs| set(sysfs, "sda/device/state", "offline"),
            |sysfs| set(sysfs, "sda/size", "0"),
            |sysfs| fs::remove_dir_all(sysfs.path().join("sda")).unwrap(),
        ];
        for harm in harms {
            let (sysfs, device) = stack();
            device.check().unwrap();
            harm(&sysfs);
            device.check().unwrap_err();
        }
    }

    #[test]
    fn a_disk_that_spins_is_read_only_while_others_use_it() {
        let (sysfs, device) = stack();
        assert!(!device.can_be_read_freely() && !device.can_be_read_freely());
        set(&sysfs, "sda/stat", "1 0 8 0 2 0 16 0 0");
        assert!(device.can_be_read_freely());
        assert!(!device.can_be_read_freely());
        set(&sysfs, "sda/queue/rotational", "0");
        assert!(device.can_be_read_freely());
    }
}
