//! Which filesystem, and which disk, a directory is on.
//!
//! `st_dev` doesn't tell: each btrfs subvolume and each ZFS dataset has its own,
//! though they share free space and disks. The mount table does.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use twox_hash::XxHash3_64;

use super::device::Device;

/// The `f_type` of the hosts that need special care.
pub(super) const BTRFS: u32 = 0x9123_683e;
pub(super) const ZFS: u32 = 0x2fc1_2fc1;
const EXT4: u32 = 0xef53;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Backing {
    /// Equal for directories that share their free space.
    pub filesystem: u64,
    /// Equal for directories that one failure would take together, as far as is known.
    pub disk: u64,
}

impl Backing {
    /// A filesystem that has a disk to itself.
    pub fn alone(number: u64) -> Backing {
        Backing {
            filesystem: number,
            disk: number,
        }
    }

    pub(super) fn of(dir: &File) -> std::io::Result<Backing> {
        let Some(mount) = mount_of(dir) else {
            return Ok(Backing::alone(dir.metadata()?.dev()));
        };
        let number = |name: &[u8]| XxHash3_64::oneshot(name);
        let filesystem = number(mount.filesystem().as_bytes());
        Ok(Backing {
            filesystem,
            disk: mount.block_device().map_or(filesystem, |device| {
                number(device.disk().as_os_str().as_encoded_bytes())
            }),
        })
    }
}

/// The `f_type` of a directory's filesystem.
pub(super) fn kind_of(dir: &File) -> Option<u32> {
    Some(rustix::fs::fstatfs(dir).ok()?.f_type as u32)
}

pub(super) fn device_of(dir: &File) -> Option<Device> {
    mount_of(dir)?.block_device()
}

/// Whether it is on an ext4 that refuses writes after an error. New kernels say so only among
/// its options, and don't mark it as read-only.
pub(super) fn is_emergency_read_only(dir: &File) -> bool {
    let has_option = |mount: MountLine| mount.options.split(',').any(|it| it == "emergency_ro");
    kind_of(dir) == Some(EXT4) && mount_of(dir).is_some_and(has_option)
}

/// Four fields of a line of `/proc/self/mountinfo`.
struct MountLine {
    /// `major:minor` of the superblock, which all subvolumes share.
    device: String,
    kind: String,
    source: String,
    /// Those of the filesystem, and not of this mount of it.
    options: String,
}

fn mount_of(dir: &File) -> Option<MountLine> {
    let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", dir.as_raw_fd())).ok()?;
    let id = info.lines().find_map(|line| line.strip_prefix("mnt_id:"))?;
    let table = fs::read("/proc/self/mountinfo").ok()?;
    MountLine::find(&String::from_utf8_lossy(&table), id.trim())
}

impl MountLine {
    fn find(table: &str, id: &str) -> Option<MountLine> {
        let mut lines = table.lines();
        let line = lines.find(|line| line.split(' ').next() == Some(id))?;
        let mut after_dash = line.split_once(" - ")?.1.split(' ');
        Some(MountLine {
            device: line.split(' ').nth(2)?.to_owned(),
            kind: after_dash.next()?.to_owned(),
            source: after_dash.next()?.to_owned(),
            options: after_dash.next()?.to_owned(),
        })
    }

    fn filesystem(&self) -> String {
        match self.source.split('/').next() {
            Some(zpool) if self.kind == "zfs" => format!("zfs {zpool}"),
            _ => self.device.clone(),
        }
    }

    fn block_device(&self) -> Option<Device> {
        let by_number = |device: &str| Device::at(&Path::new("/sys/dev/block").join(device));
        // btrfs and FUSE filesystems have a number of their own, which sysfs doesn't know.
        by_number(&self.device).or_else(|| {
            let source = Some(&self.source).filter(|source| source.starts_with("/dev/"))?;
            let number = fs::metadata(source).ok()?.rdev();
            let (major, minor) = (rustix::fs::major(number), rustix::fs::minor(number));
            by_number(&format!("{major}:{minor}"))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn subvolumes_and_datasets_of_one_disk_are_one_filesystem() {
        let table = "\
            1 9 0:40 /a /m/a rw shared:1 - btrfs /dev/sda rw\n\
            2 9 0:40 /b /m/b rw - btrfs /dev/sda rw\n\
            3 9 0:41 / /m/c rw - zfs tank/c rw\n\
            4 9 0:42 / /m/d rw - zfs tank rw\n\
            5 9 0:43 / /m/e rw - zfs tank2/e rw\n\
            11 9 0:44 / /m/f rw - tmpfs tank rw";
        let of = |id| MountLine::find(table, id).unwrap().filesystem();
        assert_eq!(of("1"), of("2"));
        assert_eq!(of("3"), of("4"));
        assert_ne!(of("4"), of("5"));
        assert_ne!(of("4"), of("11"));
        assert_ne!(of("1"), of("11"));
    }
}
